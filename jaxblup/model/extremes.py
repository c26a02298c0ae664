"""Fixed levels whose records all lie in a trait's lowest or highest class, or all count zero.

Their estimates are infinite. In that limit their records fit perfectly whatever the other effects
are, so the rest of the mode is that of the data without them. That can make further levels extreme.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from jax import ensure_compile_time_eval, lax
from jaxtyping import Array, Int

from jaxblup.arrays import HostMatrix, is_concrete, namespace, off_device, sum_by
from jaxblup.exceptions import InputError
from jaxblup.model.description import Description
from jaxblup.model.digest import cache_key
from jaxblup.model.fixed import Fixed
from jaxblup.model.masking import settled
from jaxblup.model.model import Model
from jaxblup.model.outcomes import values_and_sizes
from jaxblup.model.terms import Family

INFINITE = 20.0  # in a solution's arrays, whose derivatives ∞ would spoil


class Extremes(NamedTuple):
    """−1 for the lowest class, 1 for the highest, and 0 for all that is not extreme."""

    records: Int[Array | np.ndarray, "records traits"]  # as stored
    levels: Int[Array | np.ndarray, "columns traits"]  # as in a solution's fixed effects


_KNOWN: WeakKeyDictionary[Description, tuple[bytes, Fixed | None, Extremes]] = WeakKeyDictionary()


class _Factor(NamedTuple):
    index: Any
    rows: slice  # in a solution's fixed effects
    is_fitted: Any  # by trait


def _factors(fixed: Fixed) -> Iterator[_Factor]:
    first = len(fixed.absorbed_free)
    yield _Factor(fixed.absorbed, slice(0, first), fixed.absorbed_free.any(axis=0))
    for term in (term for term in fixed.terms if term.values is None):
        rows = slice(first + term.rows.start, first + term.rows.stop)
        yield _Factor(term.index, rows, fixed.free[term.rows].any(axis=0))


def _has_any(factor: _Factor, chosen: Any) -> Any:
    """For each level."""
    levels = factor.rows.stop - factor.rows.start
    if namespace(factor.index, chosen) is np:
        return np.bincount(factor.index, chosen, levels) > 0
    return sum_by(chosen.astype(np.int32), factor.index, levels) > 0


def _of_trait(model: Model, trait: int, family: Family) -> tuple[Any, Any]:
    y, size = values_and_sizes(model, trait)
    fixed, residual, y, size = off_device((model.fixed, model.residual, y, size))
    xp = namespace(fixed, residual, y)
    seen, factors = xp.asarray(residual.seen)[residual.pattern, trait], list(_factors(fixed))

    def sweep(state: tuple[Any, list[Any], Any]) -> tuple[Any, list[Any], Any]:
        before, by_factor, _ = state
        records, levels = before, []
        for factor, known in zip(factors, by_factor):
            left, lowest, highest = seen & (records == 0), 0, size
            if family.name == "ordinal":
                lowest, highest = xp.where(left, y, np.inf).min(), xp.where(left, y, -np.inf).max()
            above = _has_any(factor, left & (y > lowest))
            below = _has_any(factor, left & ((y < highest) | (family.name == "poisson")))
            sides = above.astype(np.int8) - below.astype(np.int8)
            sides = xp.where(factor.is_fitted[trait], sides, 0)
            records = records + xp.where(left, sides[factor.index], 0)
            levels.append(known + sides)
        return records, levels, (records != before).any()

    none = [xp.zeros(factor.rows.stop - factor.rows.start, np.int8) for factor in factors]
    state = (xp.zeros(len(y), np.int8), none, xp.asarray(True))
    if xp is not np:
        state = lax.while_loop(lambda state: state[2], sweep, state)
    while xp is np and state[2]:
        state = sweep(state)
    columns = len(fixed.absorbed_free) + len(fixed.free)
    by_factor = zip((factor.rows for factor in factors), state[1])
    return state[0], sum(xp.pad(own, (at.start, columns - at.stop)) for at, own in by_factor)


def extremes_of(model: Model) -> Extremes:
    model = model if is_concrete(model) else lax.stop_gradient(model)
    columns = len(model.fixed.absorbed_free) + len(model.fixed.free)
    found = {trait: _of_trait(model, trait, own) for trait, own in model.non_gaussian.items()}
    none = (np.zeros(len(model.y), np.int8), np.zeros(columns, np.int8))
    by_trait = [found.get(trait, none) for trait in range(len(model.traits))]
    return Extremes(*(namespace(by_trait).stack(own, axis=1) for own in zip(*by_trait)))


def without_extremes(model: Model) -> tuple[Model, Extremes]:
    """The model whose fixed columns are those that the other records can estimate: a factor's first
    level cannot be its base if it is extreme. Under a transformation they stay as they are."""
    if not model.families or not is_concrete(model):
        return model, extremes_of(model)
    grouped = [model.term(groups.term).incidences for groups in model.fixed.groups]
    key = cache_key((model.y, model.sizes, model.order, model.residual, model.fixed, grouped))
    known = _KNOWN.get(model.description)
    if known is None or key != known[0]:
        extremes = extremes_of(model)
        with ensure_compile_time_eval():  # a program may close over the model
            known = (key, _fixed_without(model, extremes), extremes)
        _KNOWN[model.description] = known
    _, fixed, extremes = known
    return model if fixed is None else replace(model, fixed=fixed), extremes


def _fixed_without(model: Model, extremes: Extremes) -> Fixed | None:
    """None if they stay as they are."""
    residual = off_device(model.residual)
    left = residual.seen[residual.pattern] & (extremes.records == 0)
    for trait, family in model.non_gaussian.items():
        y = values_and_sizes(model, trait)[0][left[:, trait]]
        if not len(y) or (family.name == "ordinal" and y.min() == y.max()):
            raise InputError(
                f"The fixed effects explain '{model.traits[trait]}' fully: without the levels "
                "whose records all lie in one extreme class, no two classes are left. Join levels, "
                "or make the factor random."
            )
        if family.name == "ordinal":
            _require_finite_classes(model, trait, left[:, trait])
    if not extremes.records.any() or not len(model.fixed.free):
        return None
    return settled(model, left * residual.weights, keep_base=True)


def _require_finite_classes(model: Model, trait: int, left: Any) -> None:
    """A middle class is infinitely wide if no level of a factor has records on both its sides."""
    family, about = model.non_gaussian[trait], model.description.fixed
    place = family.places(values_and_sizes(model, trait)[0])[left]
    codings = [own for own, term in zip(about.codings, model.fixed.terms) if term.values is None]
    for coding, factor in zip([about.absorbed, *codings], _factors(off_device(model.fixed))):
        has = np.zeros((factor.rows.stop - factor.rows.start, len(family.classes)), bool)
        has[factor.index[left], place] = True
        for middle in np.flatnonzero(has.any(axis=0))[1:-1] if factor.is_fitted[trait] else ():
            if (
                coding
                and not (has[:, :middle].any(axis=1) & has[:, middle + 1 :].any(axis=1)).any()
            ):
                raise InputError(
                    f"No level of {coding.name} has records of '{model.traits[trait]}' both below "
                    f"and above the class {family.classes[middle]}, so its thresholds have no "
                    "finite estimate. Join classes or levels, or make the factor random."
                )


def values_of_levels(model: Model, extremes: Extremes) -> HostMatrix:
    """The class in which each extreme level's records lie, and NaN for the other levels."""
    values = np.full(extremes.levels.shape, np.nan)
    for trait, factor in product(model.non_gaussian, _factors(off_device(model.fixed))):
        y, sides = values_and_sizes(model, trait)[0], extremes.levels[factor.rows, trait]
        is_own = (extremes.records[:, trait] == sides[factor.index]) & (sides[factor.index] != 0)
        innermost = np.full(len(sides), np.nan)
        np.fmin.at(innermost, factor.index[is_own], (y * sides[factor.index])[is_own])
        values[factor.rows, trait] = innermost * sides
    return values
