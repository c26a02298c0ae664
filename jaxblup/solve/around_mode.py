"""What comes before and after the search for a mode, on either route."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxblup.arrays import is_concrete, namespace, off_device, on_device
from jaxblup.exceptions import AliasingWarning, listing, warn
from jaxblup.model.extremes import INFINITE, Extremes
from jaxblup.model.liabilities import Liabilities, Point
from jaxblup.model.model import Model
from jaxblup.solve.solution import Solution

_CERTAIN = {"probit": 5.0, "logit": 14.0, "log": 14.0}  # distances with odds of about 1e-6


def numbered(model: Model, thresholds: Mapping[str, Any]) -> dict[int, Any]:
    """By the number of their trait, since a padded model has no labels."""
    return {model.traits.index(trait): own for trait, own in thresholds.items()}


def point_of(liabilities: Liabilities, solution: Solution) -> Point:
    model = liabilities.model
    fitted, order = off_device((solution.fitted, model.order))
    return liabilities.at(fitted[order], numbered(model, solution.thresholds))


def finished(model: Model, extremes: Extremes, solution: Solution) -> Solution:
    """With labels for its thresholds, and with what is extreme at ±INFINITE."""
    fixed, fitted, order, extremes = off_device(
        (solution.fixed, solution.fitted, model.order, extremes)
    )
    xp = namespace(fixed, fitted, order, extremes)
    sides = _in_given_order(extremes.records, order)
    fixed = xp.where(extremes.levels != 0, INFINITE * extremes.levels.astype(fixed.dtype), fixed)
    fitted = xp.where(sides != 0, INFINITE * sides.astype(fitted.dtype), fitted)
    thresholds = {model.traits[trait]: own for trait, own in solution.thresholds.items()}
    if is_concrete((model, solution)) and solution.converged:
        _warn_of_separation(model, np.where(sides == 0, fitted, np.nan), solution.thresholds)
    solution = solution._replace(**on_device({"fixed": fixed, "fitted": fitted}))
    return solution.with_thresholds(on_device(thresholds))


def _in_given_order(stored: Any, order: Any) -> Any:
    if namespace(stored, order) is not np:
        return namespace(stored, order).zeros_like(stored).at[order].set(stored)
    given = np.empty_like(stored)
    given[order] = stored
    return given


def _warn_of_separation(model: Model, fitted: Any, thresholds: Mapping[int, Any]) -> None:
    """A covariate or a group can have an infinite estimate too. Its search ends where the records
    that it moves no longer pull."""
    sizes, order = off_device((model.sizes, model.order))
    sizes = np.ones_like(fitted) if sizes is None else _in_given_order(sizes, order)
    for trait, family in model.non_gaussian.items():
        t, edges = fitted[:, trait], np.asarray(thresholds.get(trait, [0.0]))
        edges = edges[np.isfinite(edges)]
        if family.name == "poisson":
            distance = -t - np.log(sizes[:, trait])
        else:
            distance = np.maximum(edges.min(initial=0) - t, t - edges.max(initial=0))
        certain = (distance > _CERTAIN[family.link]) & ~np.isnan(np.asarray(model.y)[:, trait])
        if certain.any():
            warn(
                f"{certain.sum():,} record(s) of '{model.traits[trait]}' are fitted as certain "
                f"(rows {listing(model.rows[certain] + 1, 5)} of the table). If a covariate or a "
                "genetic group separates the classes, its estimate is infinite, and the value "
                "shown for it, or for that group's animals, is arbitrary.",
                AliasingWarning,
            )
