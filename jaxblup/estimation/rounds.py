"""One REML round as a pure function, and a fixed number of them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Int, PRNGKeyArray, UInt32

from jaxblup.arrays import Scalar, is_concrete, is_traced, on_device, to_device
from jaxblup.derivatives import without_derivatives
from jaxblup.estimation.algorithm import Algorithm, Settings
from jaxblup.estimation.centred_problem import centred_problem
from jaxblup.estimation.curvature import Secants
from jaxblup.estimation.evidence import (
    Evidence,
    FromData,
    combine,
    from_data,
    sample_traces,
)
from jaxblup.estimation.newton import Step, newton_step
from jaxblup.estimation.parameters import Parameters, Theta
from jaxblup.estimation.rates import Rates
from jaxblup.estimation.start import starting_point
from jaxblup.estimation.updates import Update
from jaxblup.keys import from_words, words_of
from jaxblup.model.centring import Centring
from jaxblup.model.model import Model
from jaxblup.model.named import with_parameters
from jaxblup.model.padding import padded
from jaxblup.model.variances import GivenVariances, Variances
from jaxblup.sampling.loop import in_strides
from jaxblup.sampling.prepared import Prepared
from jaxblup.sampling.schedule import Resources, Schedule
from jaxblup.sampling.tally import Tally
from jaxblup.solve.blup import solve_data
from jaxblup.solve.equations import MAX_ITERATIONS
from jaxblup.solve.programs import Program
from jaxblup.threads import meanwhile

if TYPE_CHECKING:
    import optax

SAMPLES = 64
SAMPLES_IF_LARGE = 32  # the Monte Carlo error is then a fifth of a standard error
FEW_SAMPLES = 8
_NO_DERIVATIVES = (
    "REML rounds have no derivatives; log_likelihood has. To take their estimates as constants, "
    "pass their inputs through jax.lax.stop_gradient."
)


class RemlState(eqx.Module):
    """Where a Monte Carlo fit stands. It is a pytree.

    Attributes:
        rounds: How many were run.
        distance: Of the last round's starting point from the optimum, in standard errors.
        status: The worst `Status` of the last round's solves.

    Example:
        >>> int(jb.reml_init(model, key=key).rounds)
        0
    """

    parameters: Parameters
    theta: Theta
    memory: Any
    secants: Secants | None  # with named parameters or classes, if the scores are of fixed draws
    rounds: Int[Array, ""]
    distance: Scalar
    status: Int[Array, ""]
    key: UInt32[Array, " words"]
    update: Update
    settings: Settings = eqx.field(static=True)
    centring: Centring | None = None  # if θ is of the model with centred regressors

    @property
    def variances(self) -> Variances:
        """By term, each (effects, effects); and the parameters of the structures, by key."""
        variances = self.parameters.variances(self.theta)
        return variances if self.centring is None else on_device(self.centring.to_given(variances))


def reml_init(
    model: Model,
    *,
    key: PRNGKeyArray,
    method: str = "ai",
    samples: int = SAMPLES,
    start: GivenVariances | None = None,
    fixed: GivenVariances | None = None,
    draws: str = "fixed",
    formulation: str = "gc1",
    optimiser: optax.GradientTransformation | None = None,
    solver_tol: float | None = None,
    batch: int | None = None,
    memory: float | None = None,
    mesh: Mesh | None = None,
    float32: bool | None = None,
) -> RemlState:
    """The state before the first Monte Carlo round. Pure.

    Args:
        model: From `build_model`.
        key: From `jax.random.key(seed)`.
        method: "ai", "em" or "gradient".
        samples, start, fixed, draws, formulation, optimiser, solver_tol: As in `reml`.
        batch, memory, mesh, float32: As in `reml`.

    Returns:
        A `RemlState`.

    Example:
        >>> state = jb.reml_init(model, key=key, samples=8)
        >>> state.variances["animal"].shape
        (1, 1)
    """
    model.require_gaussian("reml_init", "Use reml.")
    algorithm = Algorithm(method, samples, draws, formulation, optimiser, solver_tol)
    resources = Resources(batch, memory, mesh, float32)
    return _centred_state(model, key, algorithm, start, fixed, resources)


def _centred_state(
    model: Model,
    key: PRNGKeyArray,
    algorithm: Algorithm,
    start: GivenVariances | None,
    fixed: GivenVariances | None,
    resources: Resources,
) -> RemlState:
    """The first state for a caller who will pass the model as it was built to each round."""
    centring, model, start, fixed = centred_problem(model, start, fixed)
    state = first_state(model, key, algorithm, start, fixed, resources)
    return replace(state, centring=centring) if centring.bases else state


def first_state(
    model: Model,
    key: PRNGKeyArray,
    algorithm: Algorithm,
    start: GivenVariances | None,
    fixed: GivenVariances | None,
    resources: Resources,
) -> RemlState:
    update, settings = algorithm.update(), algorithm.settings(model, resources)
    parameters, theta = starting_point(model, start, fixed)
    is_curved = bool(parameters.layout.named or model.families)
    return RemlState(
        parameters=parameters,
        theta=theta,
        memory=_first_memory(update, parameters, theta),
        secants=_no_secants(theta) if is_curved and not settings.fresh else None,
        rounds=to_device(0),
        distance=to_device(float("inf")),
        status=to_device(0),
        key=words_of(key),
        update=update,
        settings=settings,
    )


def sampled_evidence(model: Model, state: RemlState, rough: bool = False) -> Evidence:
    """If `rough`, from a few loosely solved samples, which far from the optimum steer as well."""
    settings = state.settings
    if rough:
        settings = replace(settings, samples=FEW_SAMPLES, tol=10 * settings.tol)
    if state.centring is not None:
        model = on_device(state.centring.model(model))
    values, rates, key = _inputs(state)
    traced, variances = is_traced((model, state)), {n: values[n] for n in model.variance_names}
    model = padded(with_parameters(model, values), state).model
    prepared = Prepared(model, variances, settings.tol)
    is_shared = settings.schedule.threads > 1 and not traced

    def of_data() -> tuple[FromData, Int[Array, ""]]:
        tight = min(settings.tol, 1e-6 if model.y.dtype == jnp.float64 else 1e-5)
        solve = partial(solve_data, model, variances, tight, MAX_ITERATIONS, None, True)
        # It solves once for each parameter, so all wider batches share one program.
        batch = min(settings.schedule.batch, rates.layout.count)
        schedule = replace(settings.schedule, mesh=None, batch=batch)
        with meanwhile(solve, is_shared) as solved:
            if is_shared:
                like = jax.ShapeDtypeStruct((*model.y.shape, 1), model.y.dtype)
                from_data.precompile(model, rates, like, prepared.at(schedule), schedule)
            solution, alpha = solved()
        data = from_data(model, rates, alpha, prepared.at(schedule), schedule)
        if schedule.single and not traced and data.status:
            schedule = replace(schedule, single=False)
            data = from_data(model, rates, alpha, prepared.at(schedule), schedule)
        return data, solution.status

    def run(first: int, stop: int, steps: int, schedule: Schedule) -> Tally:
        point = (prepared.at(schedule), rates, key)
        return sample_traces(*point, first, stop, steps, schedule, settings.formulation)

    with meanwhile(of_data, is_shared) as data:
        tally = in_strides(run, 0, settings.samples, settings.schedule, traced)
        return combine(*data(), tally)


@Program
def _first_memory(update: Update, parameters: Parameters, theta: Theta) -> Any:
    return update.init(parameters, theta)


_no_secants = Program(Secants.none)


@Program
def _inputs(state: RemlState) -> tuple[Variances, Rates, PRNGKeyArray]:
    key = jax.random.fold_in(from_words(state.key), state.rounds if state.settings.fresh else 0)
    return state.parameters.variances(state.theta), state.parameters.rates(state.theta), key


class _Position(NamedTuple):
    """The fields of a `RemlState` that a round changes."""

    theta: Theta
    memory: Any
    secants: Secants | None
    rounds: Int[Array, ""]
    distance: Scalar
    status: Int[Array, ""]


def advance(state: RemlState, evidence: Evidence) -> tuple[RemlState, Step]:
    position, step = _advance(*_inputs_of_step(state), evidence)
    return replace(state, **position._asdict()), step


def _inputs_of_step(state: RemlState) -> tuple[Parameters, Update, _Position]:
    """All that the step reads. It needs no names of terms or traits unless a parameter refers to
    them, so models whose matrices have the same sizes share one program."""
    parameters, layout = state.parameters, state.parameters.whole
    if not (layout.named or parameters.covs):
        names = tuple(map(str, range(len(layout.names))))
        labels = tuple(("",) * len(effects) for effects in layout.labels)
        parameters = replace(parameters, whole=replace(layout, names=names, labels=labels))
    position = _Position(*(getattr(state, field) for field in _Position._fields))
    return parameters, state.update, position


@Program
def _advance(
    parameters: Parameters, update: Update, last: _Position, evidence: Evidence
) -> tuple[_Position, Step]:
    # Far from the optimum the quadratic model is poor, and a matrix may only shrink tenfold.
    keep = jnp.minimum(last.distance / 100, 0.1)
    secants = last.secants and last.secants.after(parameters, last.theta, evidence)
    step = newton_step(parameters, last.theta, evidence, keep, secants)
    theta, memory = update(parameters, last.theta, last.memory, evidence, step)
    return _Position(theta, memory, secants, last.rounds + 1, step.distance, evidence.status), step


def precompile_advance(state: RemlState) -> None:
    def like(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, state.theta.dtype)

    count = len(state.theta)
    square = like(count, count)
    sizes = dict(zip(state.parameters.whole.names, map(len, state.parameters.whole.labels)))
    by_entries = {name: like(sizes[name], sizes[name]) for name in state.parameters.covs}
    evidence = Evidence(like(count), square, square, like(), state.status, by_entries)
    _advance.precompile(*_inputs_of_step(state), evidence)


def reml_round(model: Model, state: RemlState) -> RemlState:
    """One Monte Carlo round. Pure, but without derivatives.

    Args:
        model: From `build_model`.
        state: From `reml_init`, or from an earlier round.

    Returns:
        The next `RemlState`.

    Example:
        >>> state = jb.reml_round(model, jb.reml_init(model, key=key, samples=8))
        >>> int(state.rounds)
        1
    """
    model.require_gaussian("reml_round", "Use reml.")
    if not is_concrete((model, state)):
        model, state = without_derivatives((model, state), message=_NO_DERIVATIVES)
    return advance(state, sampled_evidence(model, state))[0]


def reml_rounds(
    model: Model,
    rounds: int,
    *,
    key: PRNGKeyArray,
    method: str = "ai",
    samples: int = SAMPLES,
    start: GivenVariances | None = None,
    fixed: GivenVariances | None = None,
    draws: str = "fixed",
    formulation: str = "gc1",
    optimiser: optax.GradientTransformation | None = None,
    solver_tol: float | None = None,
    batch: int | None = None,
    memory: float | None = None,
    mesh: Mesh | None = None,
    float32: bool | None = None,
) -> RemlState:
    """`reml_init` and so many rounds, with no test of convergence: look at `distance`. Pure.

    Args:
        model: From `build_model`.
        rounds: How many.
        key: From `jax.random.key(seed)`.
        method: "ai", "em" or "gradient".
        samples, start, fixed, draws, formulation, optimiser, solver_tol: As in `reml`.
        batch, memory, mesh, float32: As in `reml`.

    Returns:
        The last `RemlState`.

    Example:
        >>> state = jb.reml_rounds(model, 6, key=key, samples=8)
        >>> bool(state.distance < 0.5)
        True
    """
    model.require_gaussian("reml_rounds", "Use reml.")
    algorithm = Algorithm(method, samples, draws, formulation, optimiser, solver_tol)
    resources = Resources(batch, memory, mesh, float32)
    return _repeat(model, _centred_state(model, key, algorithm, start, fixed, resources), rounds)


@jax.jit
def _repeat(model: Model, state: RemlState, rounds: int) -> RemlState:
    return lax.fori_loop(0, rounds, lambda _, state: reml_round(model, state), state)
