"""Checks of single arguments, which name the argument that fails."""

from typing import Any, TypeVar

import numpy as np

from jaxblup.exceptions import InputError, at_least

Options = TypeVar("Options")


def _is_number(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return False
    scalar = np.asarray(value)
    return scalar.ndim == 0 and scalar.dtype.kind in "biuf" and bool(np.isfinite(scalar))


def whole(what: str, value: Any, least: int) -> int:
    # A seed may be too long for NumPy's integers.
    if not (isinstance(value, int) or _is_number(value)):
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return at_least(what, value, least)


def between(what: str, value: Any, least: float, most: float) -> float:
    if not (_is_number(value) and least <= value <= most):
        raise InputError(f"{what} must be a number from {least} to {most}, not {value!r}.")
    return float(value)


def age_range(what: str, ages: Any) -> tuple[int, int]:
    if not (isinstance(ages, tuple | list) and len(ages) == 2):
        raise InputError(f"{what} must be the youngest and the oldest age, not {ages!r}.")
    youngest = whole(f"The youngest of {what}", ages[0], 1)
    oldest = whole(f"The oldest of {what}", ages[1], youngest)
    return youngest, oldest


def given_or_default(what: str, given: Any, kind: type[Options]) -> Options:
    if given is None:
        return kind()
    if not isinstance(given, kind):
        raise InputError(f"{what} must be a jaxblup.{kind.__name__}, not {given!r}.")
    return given
