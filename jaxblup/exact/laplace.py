"""The Laplace likelihood, at its maximum over the fixed effects and the thresholds.

    log L = ℓ(t) − ½ û' G⁻¹ û − ½ log |I + G Z' W Z|

W holds the curvatures τ at the conditional mode û, so the determinant pulls on each record's t with
a = −½ S τ', where S is the variance of t given the fixed effects. With that pull added, a Newton
step of the joint mode gives the fixed effects; less S a, it gives t.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from jaxblup.arrays import HostMatrix, HostVector, to_host
from jaxblup.exact.design import HostVariances
from jaxblup.exact.mode import Taken, newton_step, projected, status_after
from jaxblup.exact.planning import exact_route
from jaxblup.exact.solution import as_solution, fixed_estimates, predicted, with_status
from jaxblup.model.extremes import without_extremes
from jaxblup.model.liabilities import Liabilities, Point, Quadratic
from jaxblup.model.model import Model
from jaxblup.model.named import with_parameters
from jaxblup.model.outcomes import Counts, Outcome
from jaxblup.solve.around_mode import finished
from jaxblup.solve.cg import Status
from jaxblup.solve.solution import Solution

_MOST_STEPS = 300
_SHORTEST = 1e-9  # step; differences of the score need it
_CERTAIN = 1e-11  # A record of less curvature is fitted as certain, and its t never settles.
_NUDGE = 1e-4  # of t, for third derivatives


class Maximum(NamedTuple):
    conditional: Model  # the working model without fixed effects, whose α is the slope of ℓ
    fixed: HostMatrix  # as in a solution
    thresholds: dict[int, Any]
    slope: HostVector
    pull: HostVector  # a − W S a, which is what the determinant adds to the slope
    loglik: float
    status: Status


class Laplace:
    """The Laplace likelihood of a model. Each search starts at `point`, where the last ended."""

    def __init__(self, model: Model, memory: float | None) -> None:
        self.model, self.extremes = without_extremes(model)
        self.memory, fixed = memory, self.model.fixed
        nothing = {
            name: np.asarray(getattr(fixed, name)) & False for name in ("absorbed_free", "free")
        }
        self._no_fixed = replace(fixed, **nothing)
        self.route = exact_route(self.model, memory)
        bare = replace(self.model, fixed=self._no_fixed)
        self.conditional = exact_route(bare, memory) if model.terms else None
        self.point: Point | None = None

    def maximum(self, values: dict[str, Any]) -> Maximum:
        variances = {name: to_host(values[name]) for name in self.model.variance_names}
        model = with_parameters(self.model, values)
        left_out = self.extremes.records != 0
        liabilities = Liabilities.of(model, variances, left_out)
        point = self.point or liabilities.start()
        for _ in range(_MOST_STEPS):
            quadratic = liabilities.quadratic(liabilities.slopes(point))
            taken, aside, pull = self._step(liabilities, variances, point, quadratic)
            moves = taken.step.moves.copy()
            moves[:, :, 0] -= aside
            # No likelihood holds the t of a record in an extreme level, so it would drift for ever.
            moves[left_out[:, liabilities.traits]] = 0
            step = taken.step._replace(moves=moves)
            curvature = quadratic.curvature * (quadratic.curvature > _CERTAIN)
            if not (length := step.length(quadratic._replace(curvature=curvature))) > _SHORTEST:
                break
            point = liabilities.cautiously(point, step)
        self.point, status = point, status_after(length, _SHORTEST)
        return self._at(liabilities, variances, taken, quadratic, pull, status)

    def solution(self, values: dict[str, Any]) -> Solution:
        """The fixed effects at the maximum, with the conditional modes."""
        best, model = self.maximum(values), with_parameters(self.model, values)
        effects = predicted(model, self.route.design, values, best.slope)
        solution = as_solution(model, best.fixed, effects).with_thresholds(best.thresholds)
        return finished(model, self.extremes, with_status(solution, best.status))

    def _step(
        self, liabilities: Liabilities, variances: HostVariances, point: Point, quadratic: Quadratic
    ) -> tuple[Taken, HostMatrix, HostMatrix]:
        """With S a, and a − W S a."""
        working, curvature = liabilities.working(quadratic), quadratic.curvature
        self.route, aside, pull = self.route.at(working), 0 * curvature, 0 * curvature
        if self.conditional:
            self.conditional = self.conditional.at(working)
            blocks = self.conditional.factorise(variances).record_blocks()
            spread = np.maximum(1 - np.einsum("raa->ra", blocks) / curvature, 0) / curvature
            on_t, on_thresholds = _pulls(liabilities, point, spread)
            pull = projected(self.conditional, variances, (on_t / curvature)[:, :, None])[:, :, 0]
            aside = (on_t - pull) / curvature
            quadratic = quadratic._replace(
                slope=quadratic.slope + on_t,
                threshold_slope=quadratic.threshold_slope + on_thresholds,
            )
        route = self.route
        taken = newton_step(
            liabilities, point, quadratic, lambda _, y: projected(route, variances, y)
        )
        return taken, aside, pull

    def _at(
        self,
        liabilities: Liabilities,
        variances: HostVariances,
        taken: Taken,
        quadratic: Quadratic,
        pull: HostMatrix,
        status: Status,
    ) -> Maximum:
        point, working, design = taken.point, taken.model(liabilities), self.route.design
        fixed = fixed_estimates(working, self.route, variances, design.response(working))
        random = point.t - (design.X @ fixed[design.free]).reshape(point.t.shape)
        y = np.empty_like(random)
        y[np.asarray(working.order)] = random + quadratic.slope / quadratic.curvature
        each = zip(liabilities.outcomes, liabilities.slopes(point))
        loglik = sum((own.copies * slopes.value).sum() + _constant(own) for own, slopes in each)
        if self.conditional:
            logdet = self.conditional.factorise(variances).logdet
            logdet += np.log(quadratic.curvature[design.observed]).sum()
            loglik -= ((quadratic.slope * random).sum() + logdet) / 2
        return Maximum(
            conditional=replace(working, y=y, fixed=self._no_fixed),
            fixed=fixed,
            thresholds=liabilities.reported(point.thresholds),
            slope=np.ravel(quadratic.slope),
            pull=pull.ravel(),
            loglik=float(loglik),
            status=status,
        )


def _pulls(liabilities: Liabilities, point: Point, spread: HostMatrix) -> tuple[Any, Any]:
    """The slopes of −½ Σ S τ, by each t and by the thresholds. ∂τ/∂γ is the cross term's ∂/∂t."""
    ahead, behind = (
        liabilities.quadratic(liabilities.slopes(point._replace(t=point.t + nudge)))
        for nudge in (_NUDGE, -_NUDGE)
    )
    weight = -spread / (4 * _NUDGE)
    on_thresholds = np.einsum("ro,rok->k", weight, ahead.cross - behind.cross)
    return weight * (ahead.curvature - behind.curvature), on_thresholds


def _constant(outcome: Outcome) -> float:
    """The part of ℓ that no effect changes."""
    if isinstance(outcome, Counts):
        return -(outcome.copies * gammaln(outcome.count + 1)).sum()
    if outcome.trials is None:
        return 0.0
    frequency = outcome.copies.sum(axis=0) / outcome.trials.sum(axis=0)
    return frequency @ (
        gammaln(outcome.trials.sum(axis=0) + 1) - gammaln(outcome.trials + 1).sum(axis=0)
    )
