"""Fixed levels whose records all lie in a trait's lowest or highest class, or all count zero.

Their estimates are infinite. In that limit their records fit perfectly whatever the other effects
are, so the rest of the mode is that of the data without them. That can make further levels extreme.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxblup.arrays import is_concrete, namespace, off_device, sum_by
from jaxblup.exceptions import InputError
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
            sides = (above.astype(np.int8) - below) * factor.is_fitted[trait]
            records = records + sides[factor.index] * left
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
    extremes = extremes_of(model)
    if not is_concrete((model, extremes)) or not extremes.records.any():
        return model, extremes
    fixed, residual = off_device((model.fixed, model.residual))
    seen = residual.seen[residual.pattern]
    left = seen & (extremes.records == 0)
    for trait in np.array(model.traits)[~left.any(axis=0)]:
        raise InputError(
            f"The fixed effects explain '{trait}' fully: every record is in a level whose records "
            "all lie in one extreme class. Join levels, or make the factor random."
        )
    _, *others = _factors(fixed)
    emptied = (
        (_has_any(factor, seen[:, trait]) != _has_any(factor, left[:, trait])).any()
        for factor in others
        for trait in model.non_gaussian
    )
    if not len(fixed.free) or (model.plan.is_made and not any(emptied)):
        return model, extremes
    return replace(model, fixed=settled(model, left * residual.weights, keep_base=True)), extremes
