"""Expectation propagation's step for one record (Minka 2001), on the host.

A site is the Gaussian factor that stands for one copy's likelihood. The cavity is what everything
else says of the record's t. The new site gives the product of the two the mean and the variance
that the cavity has with the true likelihood, which is the tilted distribution.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxblup.model.likelihoods import Bounds, Slopes
from jaxblup.model.outcomes import Classes, Outcome, Thresholds

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_MOST_LOG_WEIGHT = 50.0


class Cavity(NamedTuple):
    """Of one copy of each part, as (parts, records)."""

    t: Any  # the posterior mean
    pull: Any  # the slope there of the site that was taken out
    variance: Any

    @classmethod
    def of(cls, outcome: Outcome, sites: Slopes, t: Any, of_record: Any) -> "Cavity":
        """`of_record` is the variance of t without any of the record's copies."""
        taken = np.minimum(outcome.copies, 1)
        left = (outcome.copies * sites.curvature).sum(axis=0) - taken * sites.curvature
        return cls(t[None], taken * sites.slope, of_record / (1 + of_record * left))


def renewed(
    outcome: Outcome, sites: Slopes, cavity: Cavity, thresholds: Thresholds, spread: Any
) -> Slopes:
    """The new sites, with their slopes at the cavity's t."""
    if outcome.family.link == "probit":
        offset, at_mean = _of_probit(outcome, cavity, thresholds, spread)
    else:
        offset, at_mean = _by_quadrature(outcome, sites, cavity, thresholds)
    slope, bounds = at_mean.slope + at_mean.curvature * offset, at_mean.bounds
    if bounds:
        bounds = bounds._replace(slope=bounds.slope + bounds.cross * offset)
    return at_mean._replace(slope=slope, bounds=bounds)


def moved(outcome: Outcome, sites: Slopes, move: Any, old: Thresholds, new: Thresholds) -> Slopes:
    """The same sites, with their slopes in t at a point that has moved."""
    slope = sites.slope - sites.curvature * move
    if isinstance(outcome, Classes) and sites.bounds:
        shift = outcome.edges(new) - outcome.edges(old)
        lower, upper = sites.bounds.cross
        slope = slope - lower * shift[outcome.rank] - upper * shift[outcome.rank + 1]
    return sites._replace(slope=slope)


def _of_probit(
    outcome: Outcome, cavity: Cavity, thresholds: Thresholds, spread: Any
) -> tuple[Any, Slopes]:
    """The tilted mean less t, and the site there. The cavity only widens the probit."""
    t, pull, variance = cavity
    blurred = outcome.slopes(t - variance * pull, thresholds, np.sqrt(spread**2 + variance))
    assert blurred.bounds
    slope, cross, curvature = map(np.array, blurred.bounds)
    sharpening = 1 / (1 - variance * blurred.curvature)
    curvature = curvature + variance * sharpening * cross[:, None] * cross[None]
    site = blurred._replace(
        curvature=sharpening * blurred.curvature,
        bounds=Bounds(slope, sharpening * cross, curvature),
    )
    return variance * (blurred.slope - pull), site


def _by_quadrature(
    outcome: Outcome, sites: Slopes, cavity: Cavity, thresholds: Thresholds
) -> tuple[Any, Slopes]:
    """The same, with nodes where the old site puts the mass. A site's curvature is the regression
    of the likelihood's slope on t, so it cannot come out negative."""
    t, pull, variance = cavity
    width = variance / (1 + variance * sites.curvature)
    centre = width * (sites.slope - pull)

    def at(node: float) -> tuple[Any, Slopes, Any]:
        d = centre + np.sqrt(width) * node
        own = outcome.slopes(t + d, thresholds, 1.0)
        return d, own, own.value - pull * d - d**2 / (2 * variance) + node**2 / 2

    _, middle, reference = at(0.0)
    has_thresholds = isinstance(outcome, Classes) and len(outcome.counts) > 2
    sums: dict[str, Any] = {}
    for node, weight in zip(_NODES, _WEIGHTS):
        d, own, log_weight = at(node)
        values = {"mass": 1.0, "d": d, "dd": d**2, "g": own.slope, "gd": own.slope * d}
        if has_thresholds and own.bounds:
            by, bend = np.array(own.bounds.slope), np.array(own.bounds.curvature)
            values |= {"by": by, "byd": by * d, "bend": bend - by[:, None] * by[None]}
        weight = weight * np.exp(np.minimum(log_weight - reference, _MOST_LOG_WEIGHT))
        sums = {name: sums.get(name, 0) + weight * x for name, x in values.items()}
    mean = jax.tree.map(lambda x: x / sums["mass"], sums)
    scatter = np.maximum(mean["dd"] - mean["d"] ** 2, 1e-3 * width)
    curvature, bounds = np.maximum(mean["g"] * mean["d"] - mean["gd"], 0) / scatter, None
    if has_thresholds:
        by, cross = mean["by"], (mean["by"] * mean["d"] - mean["byd"]) / scatter
        bend = mean["bend"] + by[:, None] * by[None] + scatter * cross[:, None] * cross[None]
        bounds = Bounds(by, cross, bend)
    return mean["d"], Slopes(middle.value, mean["g"], curvature, bounds)
