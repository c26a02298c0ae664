"""How the command ends when it cannot finish: with a short message and an exit status.

The status is 0 when the work is done, and 3 when it is done but did not converge. The others are
below. This module imports nothing heavy, because it also reports a failure of the imports.
"""

import errno
import os
import re
import signal
import sys
import traceback
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from jaxblup.exceptions import InputError

REFUSED = 2  # bad input, a file that cannot be read or written, or too little memory
UNFORESEEN = 4
INTERRUPTED = 130

_INTERRUPTION = "interrupted; earlier results are unchanged"
_LONGEST_DETAIL = 300
_XLA_OUT_OF_MEMORY = re.compile(r"RESOURCE_EXHAUSTED|Out of memory")
_SIZE_ASKED_FOR = re.compile(r"allocat\w+ (?:request for )?(\d[\d.]*) ?(bytes|B|[KMGTPE]iB)")


def printable(text: str) -> str:
    """Without the control characters that a file's labels might hold."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def is_failure(error: BaseException) -> bool:
    """Whether the command should report it. A panic of polars is no subclass of `Exception`."""
    is_panic = type(error).__name__ == "PanicException"
    return is_panic or isinstance(error, Exception | KeyboardInterrupt)


def report_failure(error: BaseException, arguments: Namespace | None) -> int:
    """Say on standard error what went wrong, and return the exit status."""
    shows_traceback = arguments is not None and arguments.traceback
    if shows_traceback:
        traceback.print_exception(error)
    if isinstance(error, KeyboardInterrupt):
        status, message = INTERRUPTED, _INTERRUPTION
    elif _is_out_of_memory(error):
        is_fit = arguments is not None and arguments.command == "fit"
        status, message = REFUSED, f"error: {_out_of_memory(error, is_fit)}"
    elif isinstance(error, InputError | OSError):
        status, message = REFUSED, f"error: {error}"
    else:
        status, message = UNFORESEEN, f"error: {_unforeseen(error)}"
        if not shows_traceback:
            message += " Run the command again with --traceback to see where it arose."
    print(printable(message), file=sys.stderr)
    return status


@contextmanager
def exit_on_interrupt(wanted: bool) -> Iterator[None]:
    """Let Ctrl-C end the process at once, in a block that leaves nothing to clean up.

    A compiled module that is interrupted while it is imported may swallow the KeyboardInterrupt,
    or turn it into an ImportError.
    """
    if not wanted or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def stop(*_: object) -> None:
        print(_INTERRUPTION, file=sys.stderr, flush=True)
        os._exit(INTERRUPTED)

    try:
        signal.signal(signal.SIGINT, stop)
    except ValueError:  # only the main thread may set a handler, and only it is interrupted
        yield
        return
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    if isinstance(error, InputError):  # its message may quote anything from the user's files
        return False
    return isinstance(error, MemoryError) or bool(_XLA_OUT_OF_MEMORY.search(str(error)))


def _out_of_memory(error: BaseException, is_fit: bool) -> str:
    """NumPy and XLA state the size of the array that they could not make, each in its own units."""
    request = "a step asked for more than was free"
    if size := _SIZE_ASKED_FOR.search(str(error)):
        power = "KMGTPE".find(size[2][0]) + 1
        gigabytes = float(size[1]) * 1024**power / 1e9
        shown = f"{gigabytes:,.0f}" if gigabytes >= 100 else f"{gigabytes:.3g}"
        request = f"a step asked for {shown} GB at once"
    advice = "Use a machine with more memory, or fewer data."
    if is_fit:
        advice += " A lower --memory makes the batches of samples smaller, and --float32 the model."
    return f"The memory ran out: {request}. {advice}"


def _unforeseen(error: BaseException) -> str:
    first_line = str(error).strip().partition("\n")[0][:_LONGEST_DETAIL]
    detail = type(error).__name__ + f": {first_line}" * bool(first_line)
    return f"jaxblup met an error that it did not foresee ({detail}). Please report it."
