"""The two ways to a PEV, exact and sampled, each with its own options."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxblup.arrays import is_concrete, namespace, to_host
from jaxblup.exact.planning import exact_route
from jaxblup.exceptions import InputError, at_least
from jaxblup.keys import words_of
from jaxblup.model.fingerprint import EQUATIONS, fingerprint_of
from jaxblup.model.model import Model
from jaxblup.model.named import structure_values
from jaxblup.model.padding import padded
from jaxblup.model.variances import Variances
from jaxblup.reliability import guided
from jaxblup.reliability.exact_errors import error_blocks
from jaxblup.reliability.resuming import Resumed, resume
from jaxblup.reliability.runs import OutdoneError, Run, Scatter, Watcher
from jaxblup.reliability.views import Estimated, Quantity, Targets, Views, priors_of
from jaxblup.sampling.prepared import Prepared
from jaxblup.sampling.schedule import Resources
from jaxblup.sampling.store import OtherOriginError, Store
from jaxblup.sampling.tally import Drawn, Tally
from jaxblup.solve.blup import tolerance
from jaxblup.solve.cg import Status
from jaxblup.solve.equations import is_large

_TOLERANCE = 1e-4
_GUIDED_SAMPLES, _PUBLISHED_SAMPLES = 32, 300
_NF2_INSTEAD = 400  # samples, where it beats the guided estimator
_FEWEST_GUIDED = 8  # fewer would not show their own error
_FIRST_LOOK = 32  # samples before a precision is first judged


class Outcome(NamedTuple):
    method: str
    estimates: dict[Quantity, Estimated]
    priors: dict[Quantity, Targets]
    status: Int[Array, ""]
    tally: Tally | None


def exact_pev(model: Model, variances: Variances, views: Views, memory: float | None) -> Outcome:
    needed = {(view.term, view.mendelian) for view in views.values()}
    if is_concrete((model, variances)):
        factorised = exact_route(model, memory).factorise(jax.tree.map(to_host, variances))
        blocks: dict[Any, Any] = {which: factorised.error_blocks(*which) for which in needed}
    else:
        blocks = {which: error_blocks((model, variances), which=which) for which in needed}
    estimates = {}
    for quantity, view in views.items():
        values = view.of_blocks(blocks[view.term, view.mendelian])
        estimates[quantity] = Estimated(values, 0 * abs(values))
    # Under a transformation, invalid variances leave NaN.
    is_finite = [namespace(own).isfinite(own).all() for own in blocks.values()]
    xp = namespace(is_finite)
    status = xp.where(xp.stack(is_finite).all(), 0, Status.INVALID_VARIANCES)
    priors = priors_of(model, variances, views)
    return Outcome("exact", estimates, priors, status.astype(jnp.int32), None)


def precompile_guided(
    model: Model, variances: Variances, views: Views, key: PRNGKeyArray, resources: Resources
) -> None:
    """Compile its samples with the default options, without drawing any."""
    schedule = resources.schedule(model, _GUIDED_SAMPLES, _TOLERANCE)
    equations = Prepared(padded(model).model, variances, _TOLERANCE).shapes_at(schedule)
    guided.sample.precompile(equations, views, key, 0, 0, schedule.strides_a_call, schedule)


@dataclass(frozen=True)
class Sampling:
    """The options of a sampled PEV, as `pev` describes them."""

    key: PRNGKeyArray | None
    samples: int | None
    precision: float | None
    error: str
    replicates: int
    tol: float | None
    moments: Tally | None
    checkpoints: Store | None
    callback: Watcher | None
    is_automatic: bool  # whether the method was left to us
    afresh: bool = False  # whether the checkpoint is of a method that we gave up

    def estimate(
        self, method: str, model: Model, variances: Variances, views: Views, resources: Resources
    ) -> Outcome:
        task, instead = (model, variances, views, resources), replace(self, samples=_NF2_INSTEAD)
        try:
            return self._estimate(method, *task)
        except OutdoneError:
            instead = replace(instead, afresh=True)
        except OtherOriginError:  # the run may have come to NF2 before it was interrupted
            if self.is_automatic and method == "guided" and not model.is_peeled:
                with suppress(OtherOriginError):  # or have begun with it, in an earlier release
                    return self._estimate("nf2", *task)
            if not (self.is_automatic and self._is_open(method, model)):
                raise
        return instead._estimate("nf2", *task)

    def _estimate(
        self, method: str, model: Model, variances: Variances, views: Views, resources: Resources
    ) -> Outcome:
        self._check_moments(method, views)
        drawn, total = self._origin(model, variances), self._total(method)
        tol = tolerance(model, _TOLERANCE if self.tol is None else self.tol)
        schedule = resources.schedule(model, self._longest_run(total), tol)
        priors = priors_of(model, variances, views)
        shape = padded(model, variances, self.key, tol)
        run = Run(method, shape, variances, views, priors, self.key, tol, schedule, self.callback)
        run, tally, total = self._start(run, total)
        tally, scatter = self._draw(run, tally, total)
        estimates = run.estimates(tally, self.error, scatter)
        return Outcome(method, estimates, priors, tally.status, tally._replace(drawn=drawn))

    @property
    def _done(self) -> int:
        return 0 if self.moments is None else int(self.moments.samples)

    def _total(self, method: str) -> int:
        default = _GUIDED_SAMPLES if method == "guided" else _PUBLISHED_SAMPLES
        total = (self._done or default) if self.samples is None else self.samples
        fewest = {"asymptotic": 2, "jackknife": 4, "replicates": 3 * self.replicates}
        at_least("samples", total, fewest[self.error])
        if self.key is None and (total > self._done or self.precision is not None):
            raise InputError(
                f"The {method} method draws samples, so it needs key=jax.random.key(seed)."
            )
        return total

    def _longest_run(self, total: int) -> int:
        if self.error != "replicates":
            return total
        return math.ceil(total / at_least("replicates", self.replicates, 2))

    def _is_open(self, method: str, model: Model) -> bool:
        """Whether the number of samples is ours to choose, as it goes."""
        is_asked = self.samples or self._done or self.precision is not None
        return method == "guided" and (self.is_automatic or is_large(model)) and not is_asked

    def _start(self, run: Run, total: int) -> Resumed:
        if self.precision is not None and not (self.samples or self._done):
            total = _FIRST_LOOK
        resumed = Resumed(run, self.moments, total)
        is_open = self._is_open(run.method, run.shape.true)
        if self.checkpoints is not None:
            if self.error != "asymptotic" or self.moments is not None:
                raise InputError(
                    "Checkpoints go only with error='asymptotic', and without moments."
                )
            resumed = resume(run, self.checkpoints, total, self.precision, self.afresh)
        if resumed.tally is None:
            starts_low = is_open and is_large(run.shape.true)
            return resumed._replace(total=_FEWEST_GUIDED) if starts_low else resumed
        total = resumed.total if is_open else max(resumed.total, total)
        return Resumed(resumed.run.continuing(resumed.tally), resumed.tally, total)

    def _draw(self, run: Run, tally: Tally | None, total: int) -> tuple[Tally, Scatter | None]:
        if self._is_open(run.method, run.shape.true):
            return run.outdo(tally, total, _PUBLISHED_SAMPLES, self.is_automatic), None
        if self.precision is not None:
            tally = run.reach(tally, total, self.precision)
            total = int(tally.samples)
        if self.error == "replicates":
            return run.replicates(total, self.replicates)
        tally = run.extend(tally, total)
        return tally, run.jackknife(tally, total) if self.error == "jackknife" else None

    def _check_moments(self, method: str, views: Views) -> None:
        if self.moments is None:
            return
        labels = set(map(guided.quantity_of, self.moments.moments))
        same_quantities = labels == {quantity.label for quantity in views}
        if guided.made(self.moments) != (method == "guided") or not same_quantities:
            raise InputError("These moments come from another kind of method, or other quantities.")
        if self.error != "asymptotic":
            raise InputError(
                f"error='{self.error}' needs the samples themselves, so it cannot start from "
                "moments."
            )

    def _origin(self, model: Model, variances: Variances) -> Drawn:
        """That of the result's samples. Earlier moments must have the same."""
        keys = jnp.zeros((0, 2), jnp.uint32) if self.key is None else words_of(self.key)[None]
        earlier = None if self.moments is None else self.moments.drawn
        variances = variances | structure_values(model)
        # A working model stands for traits that are not Gaussian, and depends on their values.
        of_mode = ["response"] * (model.residual.working is not None)
        fingerprint = fingerprint_of(model, *EQUATIONS, *of_mode)
        if earlier is None:
            return Drawn(fingerprint, variances, keys)
        earlier.require_same(fingerprint, variances)
        return earlier.with_keys(keys)
