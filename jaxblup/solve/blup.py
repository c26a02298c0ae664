"""Best linear unbiased prediction."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxblup.arrays import Columns, Scalar, is_concrete
from jaxblup.exceptions import ConvergenceWarning, InputError, at_least, choose, warn
from jaxblup.model.extremes import without_extremes
from jaxblup.model.model import RESIDUAL, Model
from jaxblup.model.named import at_variances
from jaxblup.model.padding import padded
from jaxblup.model.variances import GivenVariances, Variances
from jaxblup.solve.around_mode import finished, numbered
from jaxblup.solve.cg import Status
from jaxblup.solve.equations import MAX_ITERATIONS, default_tolerance, set_up
from jaxblup.solve.implicit import solve
from jaxblup.solve.mode import solve_mode
from jaxblup.solve.programs import program
from jaxblup.solve.solution import Solution, location_of, require_shapes, solution_from, tied_to


def blup(
    model: Model,
    variances: GivenVariances,
    *,
    tol: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    start: Solution | None = None,
    preconditioner: str = "peeled",
) -> Solution:
    """Solve the mixed-model equations. Pure: jit, vmap, grad, jvp and export all apply.

    With traits that are not Gaussian it finds the posterior mode, thresholds included.
    Outside a transformation, failure to converge is a warning.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.
        tol: The solver's relative residual: 1e-8 by default, or 1e-5 in float32.
        max_iterations: Stop there, unconverged.
        start: An earlier solution of the same model.
        preconditioner: "peeled", or "diagonal" for comparison.

    Returns:
        A `Solution`, with a (levels, effects) array for each term.

    Example:
        >>> solution = jb.blup(model, {"animal": 1.0, "residual": 3.0})
        >>> solution.effects["animal"].shape, bool(solution.converged)
        ((200, 1), True)
    """
    peeled = choose("preconditioner", preconditioner, ("peeled", "diagonal")) == "peeled"
    if is_concrete(max_iterations):
        at_least("max_iterations", max_iterations, 0)
    if start is not None:
        require_shapes(model, start, "The start")
    model, matrices = at_variances(model, variances)
    tol = tolerance(model, tol)
    solver = _mode if model.families else _solution
    solution = solver(model, matrices, tol, max_iterations, start, peeled)
    report_status(solution.status, "The solver")
    return tied_to(model, solution)


def _solution(
    model: Model, matrices: Variances, tol: float, most: int, start: Solution | None, peeled: bool
) -> Solution:
    shape = padded(model, matrices, tol, most, start)
    if start is not None:
        start = _resized(start, shape.grow, shape.grow_fixed)
    solution, _ = solve_data(shape.model, matrices, tol, most, start, peeled)
    return _resized(solution, shape.cut, shape.cut_fixed)


def _mode(
    model: Model, matrices: Variances, tol: float, most: int, start: Solution | None, peeled: bool
) -> Solution:
    model, extremes = without_extremes(model)
    shape = padded(model, matrices, tol, most, start)
    if start is not None:
        start = _resized(start, shape.grow, shape.grow_fixed)
        start = start.with_thresholds(numbered(model, start.thresholds))
    left_out = shape.grow(extremes.records != 0, RESIDUAL)
    solution = solve_mode(shape.model, matrices, left_out, tol, most, start, peeled)
    return finished(model, extremes, _resized(solution, shape.cut, shape.cut_fixed))


def _resized(
    solution: Solution, rows: Callable[..., Array], fixed: Callable[..., Array]
) -> Solution:
    return solution._replace(
        effects={name: rows(u, name) for name, u in solution.effects.items()},
        fixed=fixed(solution.fixed),
        fitted=rows(solution.fitted, RESIDUAL),
    )


def tolerance(model: Model, tol: float | None) -> float:
    if tol is not None and is_concrete(tol) and not 0 < tol < 1:
        raise InputError(f"The tolerance must lie between 0 and 1, not {tol}.")
    return default_tolerance(model) if tol is None else tol


def report_status(status: Int[ArrayLike, "..."], who: str) -> None:
    if is_concrete(status) and (worst := Status(np.max(np.asarray(status), initial=0))):
        warn(f"{who} did not converge: {worst.advice}.", ConvergenceWarning)


@program("peeled")
def solve_data(
    model: Model,
    variances: Variances,
    tol: Scalar,
    max_iterations: Array,
    start: Solution | None,
    peeled: bool,
) -> tuple[Solution, Columns]:
    """The solution, and α = P y."""
    equations = set_up(model, variances, tol, max_iterations, peeled)
    first = None if start is None else location_of(model, start)
    solved, progress = solve(model, variances, equations, model.response(), first)
    return solution_from(model, solved.location, progress), solved.alpha
