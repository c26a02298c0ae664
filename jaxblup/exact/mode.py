"""The posterior mode by exact factors, for which nothing is compiled."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxblup.arrays import HostBlocks, to_device, to_host
from jaxblup.exact.design import HostVariances
from jaxblup.exact.planning import exact_route
from jaxblup.exact.route import Route
from jaxblup.exact.solution import exact_solution, with_status
from jaxblup.model.extremes import without_extremes
from jaxblup.model.liabilities import Liabilities, Point, Quadratic, Step
from jaxblup.model.model import Model
from jaxblup.model.variances import Variances
from jaxblup.solve.around_mode import finished
from jaxblup.solve.cg import Status
from jaxblup.solve.mode import MOST_STEPS, near_enough
from jaxblup.solve.solution import Solution

# P y of a working model, for (records, traits, columns) responses.
Projection = Callable[[Model, HostBlocks], HostBlocks]
_TOLERANCE = 1e-10


class Taken(NamedTuple):
    """A Newton step, with where it was taken from."""

    point: Point
    quadratic: Quadratic
    step: Step

    @property
    def length(self) -> float:
        return float(self.step.length(self.quadratic))

    def model(self, liabilities: Liabilities) -> Model:
        """The working model whose solution is where the step ends."""
        stored = self.step.combined(liabilities.responses(self.point, self.quadratic))
        y = np.empty_like(stored)
        y[np.asarray(liabilities.model.order)] = stored
        return replace(liabilities.working(self.quadratic), y=y)


def projected(route: Route, variances: HostVariances, y: HostBlocks) -> HostBlocks:
    seen = (y * route.design.observed[:, :, None]).reshape(-1, y.shape[-1])
    centred = seen - np.column_stack([route.design.means(column) for column in seen.T])
    return route.factorise(variances).project(centred).reshape(y.shape)


def exact_projection(variances: HostVariances, memory: float | None) -> Projection:
    return lambda working, y: projected(exact_route(working, memory), variances, y)


def newton_step(
    liabilities: Liabilities, point: Point, quadratic: Quadratic, project: Projection
) -> Taken:
    alpha = project(liabilities.working(quadratic), liabilities.responses(point, quadratic))
    return Taken(point, quadratic, liabilities.step(quadratic, alpha))


def last_step(liabilities: Liabilities, project: Projection, near: float) -> Taken:
    """The first one that is shorter than `near`, if one is."""
    point = liabilities.start()
    for _ in range(MOST_STEPS):
        quadratic = liabilities.quadratic(liabilities.slopes(point))
        taken = newton_step(liabilities, point, quadratic, project)
        if not taken.length > near:
            break
        point = liabilities.cautiously(point, taken.step)
    return taken


def status_after(length: float, near: float) -> Status:
    if not np.isfinite(length):
        return Status.NOT_FINITE
    return Status.ITERATIONS if length > near else Status.CONVERGED


def exact_mode(model: Model, variances: Variances, memory: float | None) -> Solution:
    (model, extremes), matrices = without_extremes(model), jax.tree.map(to_host, variances)
    liabilities = Liabilities.of(model, matrices, extremes.records != 0)
    taken = last_step(liabilities, exact_projection(matrices, memory), near_enough(_TOLERANCE))
    solution = exact_solution(taken.model(liabilities), variances, memory)
    status = status_after(taken.length, near_enough(_TOLERANCE))
    solution = with_status(solution._replace(residual=to_device(taken.length)), status)
    thresholds = liabilities.reported(taken.step.after(taken.point).thresholds)
    return finished(model, extremes, solution.with_thresholds(thresholds))
