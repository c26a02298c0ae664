"""The most merit under limits on quadratic forms.

At the limit, the optimum is the least of ½ c' Q c − μ g' c for one μ. Two limits are one, on the
mixture of their forms at which both hold alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxblup.arrays import HostVector
from jaxblup.selection.quadratic import Product, UnsolvedError, least
from jaxblup.selection.region import Region

_CLOSE = 1e-8  # a limit is met to this share, from below
_STRIDE = 6.0  # of μ
_STRIDES = 9  # downward, before μ = 0 is tried


class Limit(NamedTuple):
    times: Product
    most: float  # of c' Q c

    def share(self, c: HostVector) -> float:
        return float(c @ self.times(c)) / self.most

    def mixed(self, other: "Limit", weight: float) -> "Limit":
        """On this one's scale."""
        if not weight:
            return self
        scale = weight * self.most / other.most
        return Limit(lambda c: (1 - weight) * self.times(c) + scale * other.times(c), self.most)


class InfeasibleError(Exception):
    def __init__(self, limit: int, least: float) -> None:
        self.limit, self.least = limit, least


class Optimiser:
    """Each search starts where the last one ended."""

    def __init__(self, merits: HostVector, region: Region) -> None:
        self.merits, self.region = (merits - merits.max()) / (np.ptp(merits) or 1), region
        self.c, self.mu = region.best(merits), 0.5

    def under(self, limit: Limit) -> HostVector:
        best = self.region.best(self.merits)
        if limit.share(best) <= 1:
            return best

        def excess(squared: float) -> float:
            """On one face of the region it is linear in μ²."""
            self.c = least(limit.times, squared**0.5 * self.merits, self.region, self.c)
            return _rounded(limit.share(self.c) - (1 - 2 * _CLOSE))

        def can_gain() -> bool:
            return self.merits @ (best - self.c) > 1e-12 * abs(self.merits @ self.c)

        tried = [(self.mu**2, excess(self.mu**2))]
        while tried[0][1] > 0 and tried[-1][1] > 0 and tried[-1][0]:
            squared = tried[-1][0] / _STRIDE**2 * (len(tried) < _STRIDES)
            tried.append((squared, excess(squared)))
        while tried[0][1] < 0 and tried[-1][1] < 0 and can_gain():
            if len(tried) > 4 * _STRIDES:
                raise UnsolvedError
            squared = tried[-1][0] * _STRIDE**2
            tried.append((squared, excess(squared)))
        if tried[0][1] * tried[-1][1] < 0:
            self.mu = _root(excess, *tried[-2:]) ** 0.5 or self.mu
        elif limit.share(self.c) > 1 + _CLOSE:
            raise InfeasibleError(0, limit.share(self.c) * limit.most)
        return self.c

    def under_both(self, first: Limit, second: Limit) -> HostVector:
        def imbalance(weight: float) -> float:
            self.c = self.under(first.mixed(second, weight))
            shares = first.share(self.c), second.share(self.c)
            return 0.0 if max(shares) <= 1 else shares[0] - shares[1]

        at_zero = imbalance(0)
        try:
            if at_zero and (at_one := imbalance(1)):
                _root(imbalance, (0, at_zero), (1, at_one))
        except InfeasibleError:
            raise InfeasibleError(1, self._least_of_second(first, second)) from None
        return self.c

    def _least_of_second(self, first: Limit, second: Limit) -> float:
        """While the first holds."""

        def excess(weight: float) -> float:
            self.c = least(first.mixed(second, weight).times, 0 * self.merits, self.region, self.c)
            return _rounded(first.share(self.c) - 1)

        if (at_one := excess(1)) > 0 and (at_zero := excess(0)) < 0:
            _root(excess, (0, at_zero), (1, at_one))
        return second.share(self.c) * second.most


def _rounded(excess: float) -> float:
    return 0.0 if abs(excess) < _CLOSE else excess


def _root(function: Callable[[float], float], *ends: tuple[float, float]) -> float:
    """From the values at two ends. The function's last call is at the root."""
    known = dict(ends)
    root = brentq(lambda x: known[x] if x in known else function(x), *known, xtol=1e-30, rtol=1e-12)
    function(root)
    return root
