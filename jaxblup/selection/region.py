"""The contributions that are allowed: each within its bounds, and each sex's with a given sum."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from jaxblup.arrays import HostIndex, HostMask, HostVector


@dataclass(frozen=True)
class Region:
    lower: HostVector
    upper: HostVector
    groups: list[HostIndex]
    totals: list[float]

    def best(self, values: HostVector) -> HostVector:
        """The contributions with the highest sum of these values."""
        c = self.lower.copy()
        for members, total in zip(self.groups, self.totals):
            ranked = members[np.argsort(-values[members], kind="stable")]
            room = (self.upper - self.lower)[ranked]
            left = total - self.lower[members].sum() - (np.cumsum(room) - room)
            c[ranked] += np.clip(left, 0, room)
        return c

    def nearest(self, x: HostVector) -> HostVector:
        c = self.lower.copy()
        for members, total in zip(self.groups, self.totals):
            c[members] = _shifted(x[members], self.lower[members], self.upper[members], total)
        return c

    def face(self, c: HostVector) -> "Region":
        """With those that are on a bound held there."""
        is_free = self.is_free(c)
        groups = [members[is_free[members]] for members in self.groups]
        lower, upper = (np.where(is_free, bound, c) for bound in (self.lower, self.upper))
        groups = [members for members in groups if len(members)]
        return replace(
            self, lower=lower, upper=upper, groups=groups, totals=[c[m].sum() for m in groups]
        )

    def is_free(self, c: HostVector) -> HostMask:
        return (self.lower < c) & (c < self.upper)

    def centred(self, gradient: HostVector, c: HostVector) -> HostVector:
        """Less its mean over each group's free members. No move feels that, but its rounding."""
        centred, is_free = gradient.copy(), self.is_free(c)
        for members in self.groups:
            free = members[is_free[members]]
            centred[members] -= gradient[free].mean() if len(free) else 0
        return centred

    def along(self, x: HostVector) -> HostVector:
        """The part of a move that keeps the sums."""
        kept = np.zeros_like(x)
        for members in self.groups:
            own = x[members]
            kept[members] = own - own.mean()
        return kept


def _shifted(x: HostVector, lower: HostVector, upper: HostVector, total: float) -> HostVector:
    """x less one number, cut to the bounds, with this sum."""

    def excess(shift: float) -> float:
        return np.clip(x - shift, lower, upper).sum() - total

    low, high = (x - upper).min(), (x - lower).max()
    if excess(low) <= 0 or excess(high) >= 0:
        return upper if excess(low) <= 0 else lower
    c = np.clip(x - brentq(excess, low, high, xtol=1e-18, maxiter=500), lower, upper)
    is_free = (lower < c) & (c < upper)
    return np.clip(c + is_free * (total - c.sum()) / max(is_free.sum(), 1), lower, upper)
