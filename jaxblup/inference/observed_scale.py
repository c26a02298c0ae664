"""What a class's or a count's own randomness adds to the phenotypic variance.

On the observed scale the additive variance is Ψ² σ²a, where Ψ is the mean slope of the expected
record in the predictor (de Villemereuil et al. 2016). For a probit that is the formula of Dempster
and Lerner (1950). The records' own shares or mean stand for the fixed effects.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxblup.model.likelihoods import LINKS
from jaxblup.model.outcomes import Classes, Counts, Outcome

_GRID = np.linspace(-30, 30, 241)
_HALVINGS = 60


class Total(NamedTuple):
    """A phenotypic variance over Ψ², as linear in the random terms' variance near its estimate."""

    slope: float
    intercept: float


def on_the_link(outcome: Outcome) -> float:
    """The residual's variance. A count's is the lognormal one of Nakagawa and Schielzeth (2010)."""
    if isinstance(outcome, Classes):
        return outcome.link.variance
    return float(np.log1p(1 / _mean_count(outcome)))


def as_observed(outcome: Outcome, random: float) -> Total:
    if isinstance(outcome, Counts):
        slope = float(np.exp(random))
        return Total(slope, slope * (1 - random) - 1 + 1 / _mean_count(outcome))
    shares = np.asarray(outcome.counts / outcome.counts.sum())
    scores = np.array(outcome.family.values or (0, 1))
    variance = shares @ (scores - shares @ scores) ** 2
    steepness = np.diff(scores) @ _densities(outcome, np.cumsum(shares)[:-1], random**0.5)
    slope = variance / steepness**2 / (random + outcome.link.variance)
    return Total(slope, slope * outcome.link.variance)


def _mean_count(outcome: Counts) -> float:
    return float((outcome.copies * outcome.count).sum() / outcome.copies.sum())


def _densities(outcome: Classes, shares: np.ndarray, deviation: float) -> np.ndarray:
    """Of the liability, where so much of it lies below."""
    link, at, step = outcome.link, np.zeros(len(shares)), 20 * (1 + deviation)
    # The sum is over the narrower of the residual and the random effects.
    summed, other, scale, width = LINKS["probit"], link, deviation, 1.0
    if deviation > 1:
        summed, other, scale, width = link, LINKS["probit"], 1.0, deviation
    weights = np.exp(summed.log_density(_GRID))

    def mean(logarithm: Callable[..., Any]) -> np.ndarray:
        return np.exp(logarithm((at[:, None] - scale * _GRID) / width)) @ weights / weights.sum()

    for _ in range(_HALVINGS):
        at, step = at + step * np.sign(shares - mean(other.log_cdf)), step / 2
    return mean(other.log_density) / width
