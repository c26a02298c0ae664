"""Run an estimator's samples: in one call when traced, else a stride at a time on the host."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise, product
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxblup import limits
from jaxblup.arrays import HostVector, is_concrete, is_traced, on_device, to_host
from jaxblup.exceptions import InputError
from jaxblup.model.padding import Padded
from jaxblup.model.variances import Variances
from jaxblup.reliability import guided, sampled
from jaxblup.reliability.formulations import SINGLE
from jaxblup.reliability.guide import guide
from jaxblup.reliability.views import Estimated, Quantity, Targets, Views
from jaxblup.sampling.loop import in_strides
from jaxblup.sampling.moments import Moments
from jaxblup.sampling.prepared import Prepared
from jaxblup.sampling.schedule import Schedule
from jaxblup.sampling.tally import Tally, merge

Watcher = Callable[[Tally, int], None]  # gets the moments so far, and the samples to reach
Scatter = dict[str, Moments]  # of the jackknife's or the replicates' estimates
_MOST_GROWTH = 4  # of the samples, before the precision is looked at again
_MARGIN = 0.7  # of a rival's mean squared error, since reported errors can be a tenth too small
_NEGLIGIBLE = 0.002  # an error of reliabilities; that of NF2 vanishes where they are near zero
_ROUND = 8  # samples


class OutdoneError(Exception):
    """The worst effect errs more by guided samples than any would by as many of NF2."""


@dataclass(frozen=True)
class Run:
    method: str
    shape: Padded
    variances: Variances
    views: Views
    priors: dict[Quantity, Targets]
    key: PRNGKeyArray | None
    tol: float
    schedule: Schedule
    watch: Watcher | None
    _guessed: dict[bool, dict[Quantity, Targets]] = field(default_factory=dict, init=False)
    _latest: dict[int, dict[Quantity, Estimated]] = field(default_factory=dict, init=False)

    def continuing(self, tally: Tally) -> "Run":
        """The run whose samples can join these."""
        model = guided.as_sampled(self.shape.model, tally)
        return replace(self, shape=replace(self.shape, model=model))

    def extend(self, tally: Tally | None, stop: int) -> Tally:
        """Add samples until there are `stop` of them."""
        first = 0 if tally is None else int(tally.samples)
        return self._cut(self._draw(first, stop, tally and self._grow(tally)))

    def reach(self, tally: Tally | None, total: int, precision: float) -> Tally:
        """Go on past `total` until the largest standard error of a reliability is `precision`."""
        if not 0 < precision < 1 or not is_concrete((self.shape.true, self.variances, self.key)):
            raise InputError("A precision lies between 0 and 1, and cannot be used under jit.")
        while True:
            tally = self.extend(tally, total)
            done, worst = int(tally.samples), self._worst_error(tally)
            if not worst > precision:
                return tally
            needed = math.ceil(done * (worst / precision) ** 2) + 1
            limits.enforce("samples for this precision", needed, limits.SAMPLES)
            total = min(needed, _MOST_GROWTH * done)

    def outdo(self, tally: Tally | None, total: int, rival: int, may_give_up: bool) -> Tally:
        """Go on past `total` until every effect's reliabilities err less than with so many samples
        of NF2, or until there are that many."""
        while True:
            tally = self.extend(tally, total)
            done = int(tally.samples)
            ours, of_nf2 = self._squared_errors(tally)
            if may_give_up and done * ours.max() > max(of_nf2.max(), rival * _NEGLIGIBLE**2):
                raise OutdoneError
            goals = np.maximum(_MARGIN * of_nf2 / rival, _NEGLIGIBLE**2)
            needed = done * (ours / goals).max()
            if not needed > done or done >= rival:
                return tally
            total = min(_ROUND * math.ceil(needed / _ROUND), _MOST_GROWTH * done, rival)

    def jackknife(self, tally: Tally, samples: int) -> Scatter:
        """A second pass over the same draws, since they are not kept."""
        unwatched = replace(self, watch=None)
        return unwatched._draw(0, samples, full=self._grow(tally), method=self.method).moments

    def replicates(self, samples: int, count: int) -> tuple[Tally, Scatter]:
        """All the samples, and the moments of the estimates from `count` equal shares of them."""
        edges = np.linspace(0, samples, count + 1).round().astype(int).tolist()
        unwatched, total = replace(self, watch=None), None
        scatter: Scatter = {}
        for first, stop in pairwise(edges):
            tally = unwatched._draw(first, stop)
            total = tally if total is None else merge(total, tally)
            for quantity, prior in self._padded_priors.items():
                label = quantity.label
                one = sampled.one_replicate(self.method, tally.moments[label], prior)
                scatter[label] = _merge_moments(scatter[label], one) if label in scatter else one
        assert total is not None
        return self._cut(total), scatter

    def estimates(
        self, tally: Tally, error: str = "asymptotic", scatter: Scatter | None = None
    ) -> dict[Quantity, Estimated]:
        if self.method == "guided":
            return self._guided_estimates(tally)
        grown, estimates = self._grow(tally), {}
        for quantity, prior in self._padded_priors.items():
            moments, own = grown.moments[quantity.label], scatter and scatter[quantity.label]
            both = sampled.estimate(self.method, error, moments, prior, own)
            estimates[quantity] = Estimated(*(self.shape.cut(x, quantity.term) for x in both))
        return estimates

    def _guided_estimates(self, tally: Tally) -> dict[Quantity, Estimated]:
        """They take long, and the last look at the precision has already found them."""
        if (samples := int(tally.samples)) not in self._latest:
            self._latest.clear()
            self._latest[samples] = {
                q: guided.estimate(self.shape.model, tally, q.label, guess, self.priors[q])
                for q, guess in self._guesses().items()
            }
        return self._latest[samples]

    def _draw(self, first: int, stop: int, tally: Tally | None = None, **options: Any) -> Tally:
        published = partial(sampled.sample, self.shape.model, self.variances, **options)
        sample: Callable[..., Tally] = guided.sample if self.method == "guided" else published
        prepared = self._prepared

        def run(first: int, stop: int, steps: int, schedule: Schedule) -> Tally:
            inputs = (prepared.at(schedule), self.views, self.key)
            return sample(*inputs, first, stop, steps, schedule)

        inputs = (self.shape.model, self.variances, self.views, self.key, self.tol)
        traced = is_traced(inputs)
        return in_strides(
            run, first, stop, self.schedule, traced, tally, self.watch and self._report
        )

    def _report(self, tally: Tally, stop: int) -> None:
        if self.watch:
            self.watch(self._cut(tally), stop)

    def _cut(self, tally: Tally) -> Tally:
        return self._resized(tally, self.shape.cut)

    def _grow(self, tally: Tally) -> Tally:
        return self._resized(tally._replace(drawn=None), self.shape.grow)

    def _resized(self, tally: Tally, resize: Callable[..., Any]) -> Tally:
        """The programs have padded levels, and everyone else the true ones."""
        moments = dict(tally.moments)
        for quantity in self.views:
            size, *arrays = moments[quantity.label]
            moments[quantity.label] = Moments(size, *(resize(x, quantity.term, -2) for x in arrays))
        return tally._replace(moments=moments)

    @cached_property
    def _prepared(self) -> Prepared:
        return Prepared(self.shape.model, self.variances, self.tol)

    @cached_property
    def _padded_priors(self) -> dict[Quantity, Targets]:
        return on_device({q: self.shape.grow(prior, q.term) for q, prior in self.priors.items()})

    def _worst_error(self, tally: Tally) -> float:
        """The largest standard error of a reliability."""
        relative = [
            to_host(estimated.standard_error) / np.maximum(to_host(self.priors[quantity]), 1e-300)
            for quantity, estimated in self.estimates(tally).items()
            if quantity.kind == "pev"
        ]
        return max(errors.max() for errors in relative)

    def _squared_errors(self, tally: Tally) -> tuple[HostVector, HostVector]:
        """By effect and stratum, the reliabilities' mean squared error, and one NF2 sample's."""
        pairs: list[tuple[Any, Any]] = [(0.0, 0.0)]
        for quantity, (pev, error) in self.estimates(tally).items():
            priors = to_host(self.priors[quantity]).T if quantity.kind == "pev" else ()
            strata = self.shape.true.term(quantity.term).structure.strata()
            of_effects = zip(priors, np.asarray(pev).T, np.asarray(error).T)
            for own, stratum in product(of_effects, range(strata.max() + 1)):
                prior, value, deviation = (x[(own[0] > 0) & (strata == stratum)] for x in own)
                if len(prior):
                    of_nf2 = SINGLE["nf2"].variance(np.clip(1 - value / prior, 0, 1))
                    pairs.append((np.mean((deviation / prior) ** 2), of_nf2.mean()))
        ours, theirs = np.transpose(pairs)
        return ours, theirs

    def _guesses(self) -> dict[Quantity, Targets]:
        """In float64 once a sample has needed that."""
        single = self.schedule.single and not self._prepared.has_double
        if single not in self._guessed:
            guesses = guide(self._prepared.at(replace(self.schedule, single=single)), self.views)
            self._guessed[single] = {q: self.shape.cut(x, q.term) for q, x in guesses.items()}
        return self._guessed[single]


_merge_moments = jax.jit(Moments.merge)
