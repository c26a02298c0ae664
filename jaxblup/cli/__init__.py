"""The `jaxblup` command. `failures.py` lists its exit statuses."""

import atexit
import gc
import importlib
from argparse import Namespace
from collections.abc import Sequence

from jaxblup.cli.failures import exit_on_interrupt, is_failure, report_failure


def main(words: Sequence[str] | None = None) -> int:
    """Run the command with these words, or as a process of its own with those of `sys.argv`."""
    arguments = None
    try:
        from jaxblup.cli.arguments import parser

        arguments = parser().parse_args(words)
        return _run(arguments, owns_process=words is None)
    except BaseException as error:
        if not is_failure(error):
            raise
        return report_failure(error, arguments)


def _run(arguments: Namespace, owns_process: bool) -> int:
    gc.disable()  # imports make many objects and no garbage
    try:
        with exit_on_interrupt(owns_process):
            from jaxblup.cli.heap import keep_freed_memory

            if owns_process and arguments.command == "fit":
                keep_freed_memory()
            from jaxblup.cli.cache import use_program_cache
            from jaxblup.cli.console import Console
            from jaxblup.cli.devices import configure_jax
            from jaxblup.cli.inputs import memory_from
            from jaxblup.limits import memory_allowed

            command = importlib.import_module(f"jaxblup.cli.{arguments.command}")
    finally:
        gc.enable()
    if owns_process:  # it need not search its modules again, even at exit
        gc.freeze()
        atexit.register(gc.freeze)
        gc.set_threshold(20_000)  # tracing, too, makes many objects that last
        if arguments.command == "fit":
            use_program_cache()

    with Console() as console, memory_allowed(memory_from(arguments)):
        configure_jax(arguments)
        return command.run(arguments, console)
