"""The records of one trait that is not Gaussian, as stored.

A record stands for some copies of one or two parts: its frequency of its class or count, or its
cases and its other trials. All of this takes NumPy and JAX arrays alike.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxblup.arrays import namespace, off_device
from jaxblup.model.likelihoods import BEYOND, LINKS, Link, Slopes, Values, of_class, of_count
from jaxblup.model.model import Model
from jaxblup.model.terms import Family

ByPart = Float[Array | np.ndarray, "parts records"]
# Of all ordinal traits together, without each one's first, which is zero.
Thresholds = Float[Array | np.ndarray, " thresholds"]


@dataclass(frozen=True)
class Classes:
    """A class that has no records takes no room, so its thresholds coincide or are infinite."""

    trait: int
    family: Family
    copies: ByPart
    rank: Int[Array | np.ndarray, "parts records"]  # among the classes that have records
    counts: Float[Array | np.ndarray, " classes"]
    first: int  # the place of its thresholds
    trials: ByPart | None = None  # of a binomial trait with several: the others, and the cases

    @property
    def link(self) -> Link:
        return LINKS[self.family.link]

    @property
    def places(self) -> slice:
        return slice(self.first, self.first + len(self.counts) - 2)

    @property
    def is_used(self) -> Bool[Array | np.ndarray, " thresholds"]:
        return np.arange(len(self.counts) - 2) < (self.counts > 0).sum() - 2

    @property
    def is_single(self) -> bool:
        """Whether each record is one copy. It is for the host."""
        return bool(np.isin(self.copies.sum(axis=0), (0, 1)).all())

    def edges(self, thresholds: Thresholds) -> Float[Array | np.ndarray, " edges"]:
        """The class of rank r lies between the edges r and r + 1."""
        xp = namespace(thresholds, self.counts)
        free = xp.where(self.is_used, thresholds[self.places], BEYOND)
        return xp.concatenate([xp.asarray([-BEYOND, 0], free.dtype), free, xp.full(1, BEYOND)])

    def reported(self, thresholds: Thresholds) -> Float[Array | np.ndarray, " thresholds"]:
        """Between each class and the next."""
        xp = namespace(thresholds, self.counts)
        above = self.edges(thresholds)[xp.cumsum(self.counts > 0)[:-1]]
        return xp.where(abs(above) == BEYOND, np.inf * xp.sign(above + 0.5), above)

    def free_among(self, reported: Any) -> Thresholds:
        """The reverse of `reported`."""
        xp = namespace(reported, self.counts)
        with_records = xp.argsort(self.counts[:-1] == 0, stable=True)
        return xp.where(self.is_used, reported[with_records][1:], 0)

    def start(self) -> tuple[Values, Thresholds]:
        """The predictor and the thresholds that give the classes their shares."""
        xp = namespace(self.counts)
        counts = self.counts[xp.argsort(self.counts == 0, stable=True)]
        shares = xp.clip(xp.cumsum(counts)[:-1] / counts.sum(), 1e-6, 1 - 1e-6)
        quantiles = self.link.quantile(shares) + 1e-3 * xp.arange(len(shares), dtype=shares.dtype)
        return xp.full_like(self.copies[0], -quantiles[0]), quantiles[1:] - quantiles[0]

    def slopes(self, t: ByPart, thresholds: Thresholds, spread: Any) -> Slopes:
        """Of one copy."""
        edges = self.edges(thresholds)
        return of_class(self.link, edges[self.rank], edges[self.rank + 1], t, spread)

    def touches(self, count: int) -> list[Bool[Array | np.ndarray, "records thresholds"]]:
        """Which of all thresholds is a record's lower one, and which its upper."""
        own = np.arange(count) - self.first
        is_used = (own >= 0) & (own < (self.counts > 0).sum() - 2)
        return [(self.rank.T - edge == own[None]) & is_used[None] for edge in (2, 1)]


@dataclass(frozen=True)
class Counts:
    trait: int
    family: Family
    copies: ByPart
    count: ByPart
    exposure: ByPart

    @property
    def log_rate(self) -> Any:
        """Over all records. It is finite even if they count nothing."""
        xp, count = namespace(self.count), (self.copies * self.count).sum()
        return xp.log(xp.maximum(count, 0.5) / (self.copies * self.exposure).sum())

    def start(self) -> tuple[Values, Thresholds]:
        """Each record's own rate, shrunk toward the mean."""
        xp = namespace(self.count)
        shrunk = (self.count + 1) / (self.exposure + xp.exp(-self.log_rate))
        return xp.log(shrunk)[0], self.count[0, :0]

    def slopes(self, t: ByPart, thresholds: Thresholds, spread: Any) -> Slopes:
        return of_count(self.count, t + namespace(self.exposure).log(self.exposure))


Outcome = Classes | Counts


def values_and_sizes(model: Model, trait: int) -> tuple[Values, Values]:
    """y, which is zero where it was not seen; and the trials or the exposure."""
    y, order, sizes, residual = off_device((model.y, model.order, model.sizes, model.residual))
    xp = namespace(y, order, residual)
    seen = xp.asarray(residual.seen)[residual.pattern, trait]
    values = xp.where(seen, xp.asarray(y)[order, trait], 0)
    return values, xp.ones_like(values) if sizes is None else sizes[:, trait]


def outcomes_of(model: Model, left_out: Any) -> list[Outcome]:
    """`left_out` is (records, traits). A value that its trait cannot have makes its copies NaN."""
    residual, left_out = off_device((model.residual, left_out))
    xp = namespace(residual, left_out, off_device(model.y))
    is_used = xp.asarray(residual.seen)[residual.pattern] & ~left_out
    outcomes: list[Outcome] = []
    first = 0
    for trait, family in model.non_gaussian.items():
        y, size = (_at_most_double(x) for x in values_and_sizes(model, trait))
        weights = xp.broadcast_to(residual.weights, is_used.shape)[:, trait]
        frequency = xp.where(family.can_be(y.astype(model.y.dtype), size), weights, np.nan)
        frequency = _at_most_double(xp.where(is_used[:, trait], frequency, 0))
        if family.name == "poisson":
            outcomes.append(Counts(trait, family, frequency[None], y[None], size[None]))
        elif family.size:
            trials = xp.stack([size - y, y])
            copies = frequency[None] * trials
            rank = xp.broadcast_to(xp.arange(2)[:, None], copies.shape)
            outcomes.append(Classes(trait, family, copies, rank, copies.sum(axis=1), first, trials))
        else:
            outcomes.append(_classes(trait, family, y, frequency, first))
            first += len(family.values) - 2
    return outcomes


def _at_most_double(values: Any) -> Any:
    """The host works in float64."""
    return values.astype(np.float64) if isinstance(values, np.ndarray) else values


def _classes(trait: int, family: Family, y: Values, frequency: Values, first: int) -> Classes:
    xp, place = namespace(y, frequency), family.places(y)
    counts = xp.stack([xp.where(place == c, frequency, 0).sum() for c in range(len(family.values))])
    rank = xp.clip(xp.cumsum(counts > 0) - 1, 0, None) if family.name == "ordinal" else None
    return Classes(
        trait,
        family,
        frequency[None],
        (place if rank is None else rank[place])[None],
        counts,
        first,
    )
