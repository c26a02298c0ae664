"""What a class's or a count's own randomness adds to the phenotypic variance.

On the observed scale the additive variance is Ψ² σ²a, where Ψ is the mean slope of the expected
record in the predictor (de Villemereuil et al. 2016). For a probit that is the formula of Dempster
and Lerner (1950). The records' own shares or mean stand for the fixed effects.
"""

from typing import NamedTuple

import numpy as np

from jaxblup.model.outcomes import Classes, Counts, Outcome

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(101)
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
    link, weights = outcome.link, _WEIGHTS / _WEIGHTS.sum()
    at, step = np.zeros(len(shares)), 20 * (1 + deviation)
    for _ in range(_HALVINGS):
        below = np.exp(link.log_cdf(at[:, None] - deviation * _NODES)) @ weights
        at, step = at + step * np.sign(shares - below), step / 2
    return np.exp(link.log_density(at[:, None] - deviation * _NODES)) @ weights
