"""The Gaussian model that stands for one with other traits at its mode, and gives its errors.

The thresholds are uncertain too. With X the change of the effects with them, and S their
information once the effects are eliminated, the errors' covariance gains X S⁻¹ X'.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxblup.arrays import (
    Columns,
    Scalar,
    contract,
    is_concrete,
    namespace,
    off_device,
    on_device,
    to_host,
)
from jaxblup.exact.mode import exact_mode, exact_projection, newton_step
from jaxblup.exact.solution import exact_effects
from jaxblup.model.extremes import without_extremes
from jaxblup.model.liabilities import Liabilities, Point, Responses
from jaxblup.model.model import Model
from jaxblup.model.named import structure_values
from jaxblup.model.predictor import Effects
from jaxblup.model.variances import Variances
from jaxblup.reliability.views import View
from jaxblup.solve.around_mode import point_of
from jaxblup.solve.blup import blup
from jaxblup.solve.equations import default_tolerance, set_up
from jaxblup.solve.implicit import solve
from jaxblup.solve.programs import program
from jaxblup.solve.solution import Solution, require_solves


class Further(NamedTuple):
    """Columns whose products add to the errors' covariance."""

    fixed: Columns  # as in a solution
    effects: Effects  # with genetic groups

    def variances(self, model: Model, view: View) -> Any:
        """What they add to the PEV of a view's targets."""
        beta = self.fixed[len(model.fixed.absorbed_free) :]
        effects = model.with_groups(-beta, self.effects) if view.mendelian else self.effects
        return (off_device(view.of(model, effects)) ** 2).sum(axis=-1)


class Linearised(NamedTuple):
    model: Model
    further: Further | None
    status: Int[Array, ""] | int


def _near(model: Model, variances: Variances, solution: Solution) -> tuple[Liabilities, Point, Any]:
    require_solves(model, solution)
    model, extremes = without_extremes(model)
    liabilities = Liabilities.of(model, variances, extremes.records != 0)
    point = point_of(liabilities, solution)
    return liabilities, point, liabilities.quadratic(liabilities.slopes(point))


def working_at(model: Model, variances: Variances, solution: Solution) -> tuple[Model, Columns]:
    """The working model, and the response that gives it this solution, as stored."""
    if not model.families:
        return model, model.response()
    liabilities, point, quadratic = _near(model, variances, solution)
    y = liabilities.responses(point, quadratic)[:, :, :1]
    return on_device((liabilities.working(quadratic), y))


def linearised(
    model: Model,
    variances: Variances,
    solution: Solution | None,
    exact: bool = False,
    memory: float | None = None,
) -> Linearised:
    """A Gaussian model stays as it is. The mode is found if it is not given."""
    if not model.families:
        return Linearised(model, None, 0)
    exact = exact and is_concrete((model, variances, solution))
    if solution is None and exact:
        solution = exact_mode(model, variances, memory)
    elif solution is None:
        solution = blup(model, variances | structure_values(model))
    matrices: Any = jax.tree.map(to_host, variances) if exact else variances
    liabilities, point, quadratic = _near(model, matrices, solution)
    working, status = liabilities.working(quadratic), solution.status
    working = working if exact else on_device(working)
    if not len(point.thresholds):
        return Linearised(working, None, status)
    responses = liabilities.responses(point, quadratic)
    if exact:
        taken = newton_step(liabilities, point, quadratic, exact_projection(matrices, memory))
        changes, step = _exact_changes(working, matrices, responses, memory), taken.step
    else:
        tol = default_tolerance(model)
        changes, alpha, solved = _changes(working, variances, on_device(responses[:, :, 1:]), tol)
        # The first response has no part in the thresholds' information.
        step = liabilities.step(quadratic, jnp.pad(alpha, ((0, 0), (0, 0), (1, 0))))
        status = jnp.maximum(status, solved)
    xp = namespace(step.information)
    root = xp.linalg.inv(xp.linalg.cholesky(step.information))
    further = jax.tree.map(lambda x: contract("rek,lk->rel", x, root), changes)
    return Linearised(working, further, status)


def _exact_changes(
    working: Model, variances: Any, responses: Responses, memory: float | None
) -> Further:
    columns = np.moveaxis(responses[:, :, 1:], -1, 0)
    each = [exact_effects(working, variances, y, memory) for y in columns]
    return Further(*jax.tree.map(lambda *own: np.stack(own, axis=-1), *each))


@program()
def _changes(
    working: Model, variances: Variances, responses: Columns, tol: Scalar
) -> tuple[Further, Columns, Int[Array, ""]]:
    solved, progress = solve(working, variances, set_up(working, variances, tol), responses)
    absorbed, beta, effects = solved.location
    further = Further(jnp.concatenate([absorbed, beta]), working.with_groups(beta, effects))
    return further, solved.alpha, progress.status.max()
