"""Sampled PEV: draw u and e, solve for û with y = Z u + e, and keep the moments of û and u − û."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxblup.arrays import Index
from jaxblup.model.model import Model
from jaxblup.model.simulate import realise, standard_draws
from jaxblup.model.variances import Variances, roots_of
from jaxblup.reliability.formulations import (
    Spread,
    asymptotic_estimate,
    asymptotic_variance,
    components,
    ratio,
    weighted_estimate,
)
from jaxblup.reliability.views import Estimated, Targets, Views
from jaxblup.sampling.loop import accumulate, only_used
from jaxblup.sampling.moments import Moments
from jaxblup.sampling.schedule import Schedule
from jaxblup.sampling.tally import Tally
from jaxblup.solve.equations import Equations
from jaxblup.solve.implicit import solve
from jaxblup.solve.programs import program


@program("steps", "schedule", "method")
def sample(
    model: Model,
    variances: Variances,
    equations: Equations,
    views: Views,
    key: PRNGKeyArray,
    first: Array,
    stop: Array,
    steps: int,
    schedule: Schedule,
    full: Tally | None = None,
    method: str | None = None,
) -> Tally:
    """The moments of (û, u − û). Given the `full` tally of these same samples, the moments of
    the `method`'s leave-one-out estimates instead."""
    model, variances, views, full = schedule.narrow((model, variances, views, full))
    equations, roots = replace(equations, drawn=True), roots_of(variances)

    def run(samples: Index, used: Bool[Array, " batch"]) -> Tally:
        draws = only_used(standard_draws(model, key, samples), used)
        truth = realise(model, roots, draws)
        solved, progress = solve(model, variances, equations, truth.y)
        moments = {}
        for quantity, view in views.items():
            prediction = view.of(model, solved.location.effects)
            values = jnp.stack([prediction, view.of(model, truth.effects) - prediction])
            if full is not None and method is not None:
                prior = view.prior(model, variances)
                spread = _without_each(full.moments[quantity.label], values, prior)
                values = components(method, spread)
            moments[quantity.label] = Moments.of(values, used)
        return Tally.of(moments, progress)

    return accumulate(run, first, stop, steps, schedule)


def _spread(covariance: Float[Array, "2 2 ..."], prior: Float[Array, "..."]) -> Spread:
    return Spread(*(ratio(covariance[a, b], prior) for a, b in ((0, 0), (1, 1), (0, 1))))


def _without_each(
    full: Moments, values: Float[Array, "2 levels targets batch"], prior: Targets
) -> Spread:
    n, deviation = full.size, values - full.mean[..., None]
    comoment = full.comoment[..., None] - n / (n - 1) * deviation[:, None] * deviation[None]
    return _spread(comoment / (n - 2), prior[..., None])


@partial(jax.jit, static_argnames="method")
def one_replicate(method: str, moments: Moments, prior: Targets) -> Moments:
    """A replicate's estimates, as one observation to merge with the other replicates'."""
    parts = components(method, _spread(moments.covariance, prior))
    return Moments.of(parts[..., None], jnp.ones(1, bool))


@partial(jax.jit, static_argnames=("method", "error"))
def estimate(
    method: str, error: str, moments: Moments, prior: Targets, scatter: Moments | None
) -> Estimated:
    """`scatter` holds the moments of the jackknife's or the replicates' estimates."""
    spread, n = _spread(moments.covariance, prior), moments.size
    if scatter is None:
        reliability = asymptotic_estimate(method, spread)
        variance = asymptotic_variance(method, reliability) / (n - 1)
    else:
        if error == "jackknife":
            covariance = scatter.comoment * (n - 1) / n
        else:
            covariance = scatter.covariance / scatter.size
        reliability, variance = weighted_estimate(components(method, spread), covariance)
    is_certain = variance <= 0  # the root has no finite derivative there
    deviation = jnp.where(is_certain, 0, jnp.sqrt(jnp.where(is_certain, 1, variance)))
    return Estimated(prior * (1 - reliability), prior * deviation)
