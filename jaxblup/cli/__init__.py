"""The `jaxblup` command. Exit status: 0 done, 2 bad input, 3 not converged."""

import atexit
import gc
import importlib
import sys
from collections.abc import Sequence

from jaxblup.cli.arguments import parser
from jaxblup.cli.heap import keep_freed_memory
from jaxblup.exceptions import InputError


def main(words: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(words)
    if words is None and arguments.command == "fit":
        keep_freed_memory()
    gc.disable()  # imports make many objects and no garbage
    from jaxblup.cli.cache import use_program_cache
    from jaxblup.cli.console import Console
    from jaxblup.cli.devices import configure_jax
    from jaxblup.cli.inputs import memory_from
    from jaxblup.limits import memory_allowed

    command = importlib.import_module(f"jaxblup.cli.{arguments.command}")
    gc.enable()
    if words is None:  # the process is ours, and need not search its modules again, even at exit
        gc.freeze()
        atexit.register(gc.freeze)
        gc.set_threshold(20_000)  # tracing, too, makes many objects that last
        if arguments.command == "fit":
            use_program_cache()

    try:
        with Console() as console, memory_allowed(memory_from(arguments)):
            configure_jax(arguments)
            return command.run(arguments, console)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted; earlier results are unchanged", file=sys.stderr)
        return 130
