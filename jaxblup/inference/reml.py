"""`reml`: choose an algorithm, run it, and say what it found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxblup.arrays import HostMask, is_concrete
from jaxblup.estimation.algorithm import MONTE_CARLO, Algorithm
from jaxblup.estimation.centred_problem import centred_problem
from jaxblup.estimation.driver import Driver, RoundWatcher
from jaxblup.estimation.parameters import Parameters
from jaxblup.estimation.rounds import SAMPLES, SAMPLES_IF_LARGE, RemlState, first_state
from jaxblup.estimation.saving import Saver, restore_any
from jaxblup.estimation.stopping import Round, StoppingRule, Verdict
from jaxblup.exact.planning import exact_is_cheap, exact_route, sampling_is_quicker
from jaxblup.exceptions import (
    AliasingWarning,
    ConvergenceWarning,
    InputError,
    at_least,
    choose,
    listing,
    warn,
)
from jaxblup.inference.centred_fit import in_given_coordinates
from jaxblup.inference.connection import explain_connection, without_unsupported_covariances
from jaxblup.inference.fit import Fit
from jaxblup.inference.non_gaussian import approximation_for, check_method, warn_of_bias
from jaxblup.inference.overdispersion import warn_of_overdispersion
from jaxblup.inference.uncertainty import assess
from jaxblup.keys import from_words
from jaxblup.model.model import Model
from jaxblup.model.variances import GivenVariances
from jaxblup.sampling.dense_checkpoints import resuming_dense
from jaxblup.sampling.schedule import Resources, least_of_all
from jaxblup.sampling.store import OtherOriginError, Store
from jaxblup.solve.cg import Status
from jaxblup.solve.equations import is_large

if TYPE_CHECKING:
    import optax

METHODS = ("auto", "exact", "laplace", *MONTE_CARLO)
WITHOUT_DRAWS = ("exact", "laplace")
_TOLERANCE = {"exact": 2e-3, "laplace": 2e-4, "ai": 0.05, "em": 0.1, "gradient": 0.1}
_FLOAT32_TOLERANCE = 0.05
_ROUNDS_WITH_PARAMETERS = 300  # their likelihood can have long, curved ridges
_MAX_ROUNDS = {"exact": 100, "laplace": 100, "ai": 100, "em": 5_000, "gradient": 2_000}


@resuming_dense
def reml(
    model: Model,
    *,
    key: PRNGKeyArray | None = None,
    method: str = "auto",
    samples: int | None = None,
    start: GivenVariances | None = None,
    fixed: GivenVariances | None = None,
    tol: float | None = None,
    max_rounds: int | None = None,
    callback: RoundWatcher | None = None,
    checkpoints: Store | None = None,
    draws: str = "fixed",
    formulation: str = "gc1",
    optimiser: optax.GradientTransformation | None = None,
    solver_tol: float | None = None,
    batch: int | None = None,
    memory: float | None = None,
    mesh: Mesh | None = None,
    float32: bool | None = None,
) -> Fit:
    """Estimate the variance components by restricted maximum likelihood.

    With classes or counts, "exact" and "ai" approximate it by expectation propagation. A method
    that draws no samples passes over the options that concern them.

    Args:
        model: From `build_model`.
        key: From `jax.random.key(seed)`; needed for the Monte Carlo algorithms.
        method: "exact" (average information, with the likelihood), the Monte Carlo algorithms "ai",
            "em" and "gradient", or "auto": exact where that is cheap, else ai. With a key it is
            also ai for most large models of over 25,000 equations. For classes and counts alone,
            "laplace" maximises the Laplace likelihood, as lme4 does; it is "auto" without random
            terms.
        samples: For each round's traces; by default 64, or 32 for a large model. The Monte Carlo
            error is about one standard error / √samples.
        start: Starting values for some or all terms and parameters; by default they come from the
            data.
        fixed: Values to hold, by term; NaN or None in a matrix marks an entry to estimate. A
            parameter has a key like "spatial.col", or stands in a dict under its term.
        tol: Stop this near the optimum, in standard errors.
        max_rounds: Stop there, with a warning.
        callback: Called after each round with its number, and the distance that it found.
        checkpoints: A `Checkpoints`, to save in and to resume from.
        draws: "fixed" for the same draws in every round, or "fresh".
        formulation: Of the trace: any of the published methods of `pev`.
        optimiser: From optax, for method="gradient"; Adam by default.
        solver_tol: The relative residual of each sample's solve; 1e-4 by default.
        batch: The samples that a device solves at once.
        memory: The bytes for the exact route, or for a batch of samples.
        mesh: The devices that share the samples.
        float32: Solve the samples in single precision; by default for large models.

    Returns:
        A `Fit`.

    Example:
        >>> fit = jb.reml(model, key=key)
        >>> fit.converged, fit.variances["animal"].shape
        (True, (1, 1))
    """
    if not is_concrete((model, key, start, fixed)):
        raise InputError(
            "reml stops on the host, so it cannot be traced; reml_rounds and log_likelihood can."
        )
    given_model = model
    centring, model, centred_start, centred_fixed = centred_problem(model, start, fixed)
    choices = _choices(model, choose("REML method", method, METHODS), samples, key, memory, mesh)
    method, samples = choices[0]
    algorithm = Algorithm(method, samples, draws, formulation, optimiser, solver_tol)
    resources = Resources(batch, memory, mesh, float32)
    if method in WITHOUT_DRAWS:
        algorithm, resources = algorithm.without_draws(model), Resources(memory=memory)
        choices[0] = (method, algorithm.samples)
    check_method(model, method, algorithm.draws, algorithm.formulation)
    route = exact_route(model, memory) if method in WITHOUT_DRAWS else None
    if key is None and not route:
        raise InputError(
            f"The {method} method draws samples, so it needs key=jax.random.key(seed)."
        )

    key = from_words(np.zeros(2, np.uint32)) if key is None else key
    state = first_state(model, key, algorithm, centred_start, centred_fixed, resources)
    if method == "laplace":  # its information is the true curvature
        state = replace(state, secants=None)
    saver = None
    rounds: tuple[Round, ...] = ()
    if checkpoints is not None:
        savers = _savers(checkpoints, model, choices, state)
        try:
            saver, (state, rounds) = restore_any(savers)
        except OtherOriginError:
            if not centring.bases:
                raise
            # A checkpoint of this fit without centring is accepted, but its rounds are made anew.
            uncentred = first_state(given_model, key, algorithm, start, fixed, resources)
            uncentred = replace(uncentred, secants=state.secants)
            restore_any(_savers(checkpoints, given_model, choices, uncentred))
            saver = savers[0]
        if saver.method != method:  # the checkpoint is of an exact fit
            method, route = saver.method, exact_route(model, memory)

    rule = _stopping_rule(method, state, tol, max_rounds)
    approximation = approximation_for(model, method, memory, rule.tol)
    state, rounds = Driver(model, route, rule, saver, callback, approximation).run(state, rounds)
    fit = _conclude(model, method, state, rounds, rule.verdict(rounds))
    if approximation:
        found = approximation.thresholds(fit.layout.variances(fit.uncertainty.values), state)
        warn_of_overdispersion(fit, approximation, state)
        fit = replace(fit, cuts={model.traits[t]: own.tolist() for t, own in found.items()})
    fit = without_unsupported_covariances(fit)
    of_connection = explain_connection(fit)
    fit = in_given_coordinates(fit, centring, given_model)
    _warn_of_weaknesses(fit, of_connection)
    return fit


def _choices(
    model: Model,
    method: str,
    samples: int | None,
    key: PRNGKeyArray | None,
    memory: float | None,
    mesh: Mesh | None,
) -> list[tuple[str, int]]:
    """The method and the samples to use, then the others that a checkpoint may have begun with."""
    if method != "auto":
        methods = [method]
    elif not model.terms and len(model.non_gaussian) == len(model.traits):
        methods = ["laplace"]  # which is then the exact likelihood
    elif key is not None and sampling_is_quicker(model):
        methods = ["ai", "exact"]
    else:
        methods = ["exact" if least_of_all(exact_is_cheap(model, memory), mesh) else "ai"]

    def counts(method: str) -> list[int]:
        if samples is not None:
            return [samples]
        return [SAMPLES_IF_LARGE, SAMPLES] if method != "exact" and is_large(model) else [SAMPLES]

    return [(own, count) for own in methods for count in counts(own)]


def _savers(
    store: Store, model: Model, choices: Sequence[tuple[str, int]], first: RemlState
) -> list[Saver]:
    """One for each method and number of samples that a checkpoint may have begun with."""
    return [
        Saver(store, model, method, replace(first, settings=replace(first.settings, samples=count)))
        for method, count in choices
    ]


def _stopping_rule(
    method: str, state: RemlState, tol: float | None, max_rounds: int | None
) -> StoppingRule:
    if tol is None:
        is_single = state.theta.dtype == np.float32
        tol = max(_TOLERANCE[method], _FLOAT32_TOLERANCE if is_single else 0)
    if max_rounds is None:
        has_named = bool(state.parameters.layout.named)
        max_rounds = max(_MAX_ROUNDS[method], _ROUNDS_WITH_PARAMETERS * has_named)
    return StoppingRule(
        tol=tol,
        max_rounds=at_least("max_rounds", max_rounds, 1),
        fresh=state.settings.fresh and method != "exact",
        newton=method == "ai",
        free=np.asarray(state.parameters.free),
    )


def _conclude(
    model: Model, method: str, state: RemlState, rounds: Sequence[Round], verdict: Verdict
) -> Fit:
    status, parameters = Status(int(state.status)), state.parameters
    if status:
        reason = f"a solve failed: {status.advice}"
    elif verdict.converged:
        reason = f"within {verdict.distance:.1g} standard errors of the optimum"
    else:
        reason = f"out of rounds, {verdict.distance:.2g} standard errors from the optimum"

    def recorded(one: Round) -> dict[str, Any]:
        variances = parameters.on_host(Parameters.variances, one.theta)
        loglik = None if np.isnan(one.loglik) else one.loglik
        return {"variances": variances, "distance": one.distance, "loglik": loglik}

    return Fit(
        model=model,
        method=method,
        converged=verdict.converged and not status,
        reason=reason,
        samples=None if method in WITHOUT_DRAWS else state.settings.samples,
        exact_loglik=None if np.isnan(verdict.summary.loglik) else verdict.summary.loglik,
        key=np.asarray(state.key),
        history=[recorded(one) for one in rounds],
        layout=parameters.whole,
        free=_free(parameters),
        uncertainty=assess(parameters, verdict.summary),
    )


def _free(parameters: Parameters) -> HostMask:
    """Among all that is reported. A G that follows from parameters counts only by those."""
    nothing = parameters.whole.matrices(np.zeros(parameters.whole.count, bool))
    return parameters.whole.packed(
        nothing | parameters.layout.unpacked(np.asarray(parameters.free))
    )


def _warn_of_weaknesses(fit: Fit, of_connection: str) -> None:
    if not fit.converged:
        warn(f"REML did not converge in {fit.rounds} round(s): {fit.reason}.", ConvergenceWarning)
    if fit.unidentified:
        warn(
            f"The data cannot separate {listing(fit.unidentified, 20)}. Their values are one "
            "choice among many that fit equally well"
            + (f".{of_connection}" if of_connection else "; drop a term or fix a parameter."),
            AliasingWarning,
        )
    for message in fit.boundary.values():
        warn(f"On the boundary: {message}.", ConvergenceWarning)
    warn_of_bias(fit)
