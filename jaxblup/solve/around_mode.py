"""What comes before and after the search for a mode, on either route."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxblup.arrays import is_concrete, namespace, off_device, on_device
from jaxblup.model.extremes import INFINITE, Extremes
from jaxblup.model.liabilities import Liabilities, Point
from jaxblup.model.model import Model
from jaxblup.model.separation import warn_of_separation
from jaxblup.solve.solution import Solution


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
    if is_concrete((model, solution)):
        warn_of_separation(model, extremes, fitted[order], solution.thresholds)
    solution = solution._replace(**on_device({"fixed": fixed, "fitted": fitted}))
    return solution.with_thresholds(on_device(thresholds))


def _in_given_order(stored: Any, order: Any) -> Any:
    if namespace(stored, order) is not np:
        return namespace(stored, order).zeros_like(stored).at[order].set(stored)
    given = np.empty_like(stored)
    given[order] = stored
    return given
