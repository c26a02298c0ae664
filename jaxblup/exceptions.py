"""The package's exceptions and warnings, the wording they share, and checks of arguments."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """A file, formula or argument that cannot be used. The message says where and why.

    Example:
        >>> try:
        ...     jb.blup(model, {"animal": 1.0})
        ... except jb.InputError as error:
        ...     print(error)
        No variance is given for residual.
    """


class FormulaError(InputError):
    """A formula that cannot be parsed or does not fit the records."""


class PedigreeError(InputError):
    """A pedigree with loops or contradictions."""


class LimitError(InputError):
    """A job past a stated limit, or too large for the chosen method."""


class SingularError(InputError):
    """A pivot of an exact factorisation vanished, or had the wrong sign."""

    def __str__(self) -> str:
        return (
            "The equations are singular to working precision, so they have no exact route. "
            "Remove confounded terms, or use a Monte Carlo method, such as --reml ai and "
            "--pev nf2 (method=)."
        )


class JaxblupWarning(UserWarning):
    """The base of every warning of the package.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jb.JaxblupWarning)
        ...     strict = jb.build_model("weight ~ sex", records)
    """


class DataWarning(JaxblupWarning):
    """Data that were dropped, filled in or look miscoded."""


class PedigreeWarning(JaxblupWarning):
    """A pedigree that can be used but looks wrong or incomplete."""


class ModelWarning(JaxblupWarning):
    """A term that may not mean what was intended."""


class AliasingWarning(JaxblupWarning):
    """Effects or variances that the data cannot separate."""


class ConvergenceWarning(JaxblupWarning):
    """An iteration that stopped short of its tolerance, or on a boundary."""


Receiver = Callable[[str, type[JaxblupWarning]], None]
_RECEIVER: ContextVar[Receiver | None] = ContextVar("receiver of warnings", default=None)


@contextmanager
def warnings_to(receiver: Receiver) -> Iterator[None]:
    """Hand it this thread's warnings. Python's own filters are shared, so that one thread's
    `catch_warnings` could swallow another's."""
    token = _RECEIVER.set(receiver)
    try:
        yield
    finally:
        _RECEIVER.reset(token)


def warn(message: str, category: type[JaxblupWarning]) -> None:
    """Warn from the first frame outside the package, unless there is a receiver."""
    if (receiver := _RECEIVER.get()) is not None:
        receiver(message, category)
        return
    home, frame, level = os.path.dirname(__file__), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(home):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(names: Iterable[object], most: int = 8) -> str:
    """The first few names, and a count of the rest."""
    items = list(names)
    shown = ", ".join(str(item)[:80] for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def suggestion(name: str, known: Sequence[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    folded = {candidate.lower(): candidate for candidate in known}
    near = difflib.get_close_matches(name.lower(), folded, n=1, cutoff=0.6)
    return f"Did you mean '{folded[near[0]]}'?" if near else f"There are: {listing(known, 20)}."


def choose(what: str, name: str, known: Sequence[str]) -> str:
    """`name`, if it is one of `known`."""
    if name not in known:
        raise InputError(f"No {what} '{name}'. {suggestion(str(name), known)}")
    return name


def one_of(what: str, name: str | None, known: Sequence[str]) -> str:
    """Likewise for the argument called `what`, which may be left out if there is no choice."""
    if name is None and len(known) > 1:
        raise InputError(f"Say with {what}= which of {listing(known, 20)} is meant.")
    return choose(what, name or known[0], known)


def at_least(what: str, value: int, least: int) -> int:
    """`value`, if it is a whole number of `least` or more."""
    if value != int(value) or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value}.")
    return int(value)


def flag(what: str, value: object) -> bool:
    """`value` as True or False. Text is refused, since "no" would count as true."""
    is_single = getattr(value, "shape", None) == () or not isinstance(value, Iterable)
    if isinstance(value, str) or not is_single:
        shown = repr(value) if isinstance(value, str) else f"this {type(value).__name__}"
        raise InputError(f"{what} must be True or False, not {shown}.")
    return bool(value)
