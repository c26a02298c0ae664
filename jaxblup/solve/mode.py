"""The posterior mode of a model with traits that are not Gaussian, by Newton's method.

Each step solves the working model from the last step's solution, and only as closely as the next
step needs. A Newton step's result does not change with its start at the mode, so the mode's
derivatives are those of one step from there, to any order.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxblup.arrays import Scalar, on_device, take
from jaxblup.model.liabilities import Liabilities, Point, Responses, Step
from jaxblup.model.model import Model
from jaxblup.model.variances import Variances
from jaxblup.solve.cg import Progress, Status
from jaxblup.solve.equations import Equations, Location, set_up, zero_location
from jaxblup.solve.implicit import solve
from jaxblup.solve.programs import program
from jaxblup.solve.solution import Solution, location_of, solution_from

MOST_STEPS = 100
_LOOSEST = 1e-2  # tolerance of a step's solve
_FOR_THRESHOLDS = 1e-3  # their columns set only the pace
_SHORT = 0.5
_AHEAD = 3e-3  # the tolerance after a step of length 1


class _Inputs(NamedTuple):
    model: Model
    variances: Variances


class _Options(eqx.Module):
    left_out: Bool[Array, "records traits"]
    tol: Scalar
    max_iterations: Array
    start: Solution | None
    peeled: bool = eqx.field(static=True)


class _Mode(NamedTuple):
    point: Point
    location: Location


class _State(NamedTuple):
    point: Point
    columns: Location  # with a first axis: the solution, and its change with each threshold
    moves: Responses  # of t, by each of those
    length: Scalar  # of the last step
    tol: Scalar  # of the next step
    progress: Progress
    steps: Int[Array, ""]
    is_near: Bool[Array, ""]


def near_enough(tol: Any) -> Any:
    """The length of a last step, which leaves an error of about its square."""
    return tol**0.5 / 10


@program("peeled")
def solve_mode(
    model: Model,
    variances: Variances,
    left_out: Bool[Array, "records traits"],
    tol: Scalar,
    max_iterations: Array,
    start: Solution | None,
    peeled: bool,
) -> Solution:
    """Its thresholds are by the number of their trait."""
    options = _Options(left_out, jnp.asarray(tol, model.y.dtype), max_iterations, start, peeled)
    mode, progress = _mode(_Inputs(model, variances), lax.stop_gradient(options))
    thresholds = Liabilities.of(model, variances, left_out).reported(mode.point.thresholds)
    return solution_from(model, mode.location, progress).with_thresholds(thresholds)


@eqx.filter_custom_jvp
def _mode(inputs: _Inputs, options: _Options) -> tuple[_Mode, Progress]:
    model, variances = inputs
    liabilities = Liabilities.of(model, variances, options.left_out)

    def goes_on(state: _State) -> Array:
        has_failed = state.progress.status[0] >= Status.ITERATIONS
        return ~(state.is_near | has_failed) & (state.steps < MOST_STEPS)

    def newton(state: _State) -> _State:
        quadratic = liabilities.quadratic(liabilities.slopes(state.point))
        left = options.max_iterations - state.progress.iterations[0]
        working = liabilities.working(quadratic)
        equations = set_up(working, variances, state.tol, left, options.peeled)
        responses = liabilities.responses(state.point, quadratic)
        columns, alpha, progress = _each_column(equations, responses, state)
        moves = liabilities.moves(quadratic, alpha)
        is_solved = jnp.arange(moves.shape[-1]) < _columns_to_solve(state)
        step = Step.of(quadratic, jnp.where(is_solved[None, None], moves, state.moves))
        length = step.length(quadratic)
        status = jnp.where(jnp.isfinite(length), progress.status, Status.NOT_FINITE)
        iterations = state.progress.iterations + progress.iterations

        def with_solution(x: Array) -> Array:
            return x.at[0].set(step.combined(jnp.moveaxis(x, 0, -1)))

        return _State(
            point=liabilities.cautiously(state.point, step),
            columns=jax.tree.map(with_solution, columns),
            moves=step.moves,
            length=length,
            tol=jnp.clip(_AHEAD * length**3, options.tol, _LOOSEST),
            progress=Progress(iterations, progress.residual, jnp.maximum(progress.status, status)),
            steps=state.steps + 1,
            is_near=(length < near_enough(options.tol)) & (state.tol <= options.tol),
        )

    last = lax.while_loop(goes_on, newton, _first(liabilities, options))
    status = jnp.maximum(last.progress.status, jnp.where(last.is_near, 0, Status.ITERATIONS))
    location = jax.tree.map(lambda x: x[0], last.columns)
    return _Mode(last.point, location), last.progress._replace(status=status.astype(jnp.int32))


def _first(liabilities: Liabilities, options: _Options) -> _State:
    model, start = liabilities.model, options.start
    point, location, tol = liabilities.start(), zero_location(model, 1), _LOOSEST
    if start is not None:
        given = liabilities.at(take(start.fitted, model.order), start.thresholds)
        is_sound = liabilities.are_in_order(given.thresholds)
        point = jax.tree.map(lambda a, b: jnp.where(is_sound, a, b), given, point)
        location, tol = location_of(model, start), 0.0
    further = ((0, len(point.thresholds)), (0, 0), (0, 0), (0, 0))
    nothing = jnp.zeros(1, jnp.int32)
    return _State(
        point=on_device(point),
        columns=jax.tree.map(lambda x: jnp.pad(x[None], further), location),
        moves=jnp.zeros((*point.t.shape, len(point.thresholds) + 1), model.y.dtype),
        length=jnp.array(jnp.inf, model.y.dtype),
        tol=jnp.maximum(options.tol, tol),
        progress=Progress(nothing, nothing.astype(model.y.dtype), nothing),
        steps=nothing[0],
        is_near=jnp.array(False),
    )


def _columns_to_solve(state: _State) -> Array:
    """After a short step, the thresholds move t as they did."""
    return jnp.where(state.length < _SHORT, 1, state.moves.shape[-1])


def _each_column(
    equations: Equations, responses: Responses, state: _State
) -> tuple[Location, Responses, Progress]:
    """One after another, since each has its own tolerance. The progress is the first's."""

    def one(column: Array, done: tuple[Location, Array, Progress]) -> tuple[Any, ...]:
        tol = jnp.where(column == 0, equations.tol, jnp.maximum(equations.tol, _FOR_THRESHOLDS))
        start, y = jax.tree.map(lambda x: x[column], done[0]), responses[:, :, column, None]
        solved, progress = replace(equations, tol=tol).solve(y, start=start)
        return (
            jax.tree.map(lambda x, own: x.at[column].set(own), done[0], solved.location),
            done[1].at[:, :, column].set(solved.alpha[:, :, 0]),
            jax.tree.map(lambda a, b: jnp.where(column == 0, a, b), progress, done[2]),
        )

    first = (state.columns, jnp.zeros_like(responses), state.progress)
    return lax.fori_loop(0, _columns_to_solve(state), one, first)


@_mode.def_jvp
def _mode_jvp(primals: Any, tangents: Any) -> Any:
    inputs, options = primals
    mode, progress = _mode(inputs, options)

    def one_step(inputs: _Inputs) -> _Mode:
        model, variances = inputs
        liabilities = Liabilities.of(model, variances, options.left_out)
        quadratic = liabilities.quadratic(liabilities.slopes(mode.point))
        working = liabilities.working(quadratic)
        equations = set_up(working, variances, options.tol, options.max_iterations, options.peeled)
        solved, _ = solve(
            working, variances, equations, liabilities.responses(mode.point, quadratic)
        )
        step = liabilities.step(quadratic, solved.alpha)
        location = jax.tree.map(lambda x: step.combined(x)[..., None], solved.location)
        return _Mode(step.after(mode.point), location)

    _, tangent = eqx.filter_jvp(one_step, (inputs,), (tangents[0],))
    return (mode, progress), (tangent, jax.tree.map(lambda _: None, progress))
