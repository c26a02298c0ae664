"""The log-likelihood ℓ of a class or a count, and its derivatives in the predictor t.

A class has the probability F((upper − t) / s) − F((lower − t) / s), between two thresholds. All of
this takes NumPy and JAX arrays alike.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxblup.arrays import namespace

Values = Float[Array | np.ndarray, "..."]
_FAR = -11.0
BEYOND = 1e3  # a threshold that stands for infinity, whose derivatives would be NaN


class Bounds(NamedTuple):
    """Derivatives in a class's lower and upper threshold γ, as pairs."""

    slope: Any
    cross: Any  # −∂²ℓ / ∂t ∂γ
    curvature: Any  # −∂²ℓ / ∂γ ∂γ', as a pair of pairs


class Slopes(NamedTuple):
    value: Values
    slope: Values
    curvature: Values  # −∂²ℓ / ∂t²
    bounds: Bounds | None


def special(*values: Any) -> Any:
    """The special functions for these arrays. They take long to import."""
    if namespace(values) is np:
        import scipy.special

        return scipy.special
    import jax.scipy.special

    return jax.scipy.special


class Link(NamedTuple):
    """The distribution of a liability's residual, which is symmetric."""

    log_cdf: Callable[[Values], Values]
    log_density: Callable[[Values], Values]
    bend: Callable[[Values], Values]  # the slope of the log-density
    quantile: Callable[[Values], Values]
    variance: float


def _log_normal(x: Values) -> Values:
    """log Φ, to an absolute precision, in a third of the libraries' time. Where erfc would
    underflow in float32, the tail's asymptotic series takes over."""
    xp, is_far = namespace(x), x < _FAR
    inverse, series = 1 / xp.minimum(x, _FAR), 1.0
    for odd in range(15, 0, -2):
        series = 1 - odd * inverse**2 * series
    near = special(x).erfc(-xp.maximum(x, 2 * _FAR) * 0.5**0.5) / 2
    factor = xp.where(is_far, -inverse * series * (2 * math.pi) ** -0.5, near)
    return xp.log(factor) - xp.where(is_far, x**2 / 2, 0)


def _log_logistic(x: Values) -> Values:
    return -namespace(x).logaddexp(0, -x)


LINKS = {
    "probit": Link(
        log_cdf=_log_normal,
        log_density=lambda x: -(x**2 + math.log(2 * math.pi)) / 2,
        bend=lambda x: -x,
        quantile=lambda p: special(p).ndtri(p),
        variance=1.0,
    ),
    "logit": Link(
        log_cdf=_log_logistic,
        log_density=lambda x: 2 * _log_logistic(x) - x,
        bend=lambda x: -namespace(x).tanh(x / 2),
        quantile=lambda p: special(p).logit(p),
        variance=math.pi**2 / 3,
    ),
}


def log_probability(link: Link, a: Values, b: Values) -> Values:
    """log (F(b) − F(a)), found in the lower tail, where F keeps its digits."""
    xp, is_high = namespace(a, b), a + b > 0
    low, high = link.log_cdf(xp.where(is_high, -b, a)), link.log_cdf(xp.where(is_high, -a, b))
    return high + xp.log1p(-xp.exp(low - high))


def of_class(link: Link, lower: Values, upper: Values, t: Values, spread: Any) -> Slopes:
    xp, a, b = namespace(lower, t, spread), (lower - t) / spread, (upper - t) / spread
    value = log_probability(link, a, b)
    at_lower = -xp.exp(link.log_density(a) - value) / spread
    at_upper = xp.exp(link.log_density(b) - value) / spread
    of_lower = at_lower * (at_lower - link.bend(a) / spread)
    of_upper = at_upper * (at_upper - link.bend(b) / spread)
    of_both = at_lower * at_upper
    bounds = Bounds(
        slope=(at_lower, at_upper),
        cross=(-of_lower - of_both, -of_upper - of_both),
        curvature=((of_lower, of_both), (of_both, of_upper)),
    )
    return Slopes(value, -at_lower - at_upper, of_lower + 2 * of_both + of_upper, bounds)


def of_count(count: Values, t: Values) -> Slopes:
    """Without log count!."""
    mean = namespace(count, t).exp(t)
    return Slopes(count * t - mean, count - mean, mean, None)
