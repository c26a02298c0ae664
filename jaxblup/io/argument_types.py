"""Refuse an argument of the wrong type by its name, before it fails somewhere inside."""

import functools
import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeVar, cast

from jaxblup.exceptions import InputError

Function = TypeVar("Function", bound=Callable[..., Any])


class Kind(NamedTuple):
    """What an argument may be: in words for a message, and as a test."""

    words: str
    holds: Callable[[Any], bool]


def instance_of(words: str, classes: Any) -> Kind:
    return Kind(words, lambda value: isinstance(value, classes))


def dict_of(words: str, holds: Callable[[Any], bool]) -> Kind:
    """A dict whose keys are text, and whose values pass a test."""

    def is_such_a_dict(value: Any) -> bool:
        is_dict = isinstance(value, Mapping)
        return is_dict and all(isinstance(key, str) and holds(x) for key, x in value.items())

    return Kind(words, is_such_a_dict)


COLUMN = instance_of("the name of one column", str)
LABELS = instance_of("a list of labels", Iterable)
NUMBER = Kind("a number", lambda x: isinstance(x, Real) or getattr(x, "shape", None) == ())
PATH = instance_of("a path", str | os.PathLike)
WORDS = instance_of("a word or a number, or a list of them", Real | Iterable)


def require(name: str, value: Any, kind: Kind) -> None:
    if not kind.holds(value):
        raise InputError(f"{name} must be {kind.words}, not {_shown(value)}.")


def takes(**kinds: Kind) -> Callable[[Function], Function]:
    """Check these arguments of a function. Where the default is empty, None and [] pass too."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def checked(*arguments: Any, **options: Any) -> Any:
            given = dict(zip(signature.parameters, arguments)) | options
            for name in (name for name in kinds if name in given):
                if not (_is_empty(given[name]) and _is_empty(signature.parameters[name].default)):
                    require(name, given[name], kinds[name])
            return function(*arguments, **options)

        return cast(Function, checked)

    return decorate


def _is_empty(value: Any) -> bool:
    return value is None or (isinstance(value, list | tuple) and not value)


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 and "\n" not in text else f"this {type(value).__name__}"
