"""Each record's leverage, and the variance of its estimated residual, exact or sampled.

The residual's variance is R = D + B, where D = R P R is that of its estimate ê and B that of the
error ê − e. The leverages are the diagonal of B R⁻¹.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxblup.arrays import HostMatrix, Index, on_device, to_host
from jaxblup.exact.planning import exact_route
from jaxblup.kernels.draws import signs
from jaxblup.model.model import RESIDUAL, Model
from jaxblup.model.padding import padded
from jaxblup.model.simulate import realise, standard_draws
from jaxblup.model.variances import Variances
from jaxblup.sampling.loop import accumulate, in_strides, only_used
from jaxblup.sampling.moments import Moments
from jaxblup.sampling.prepared import Prepared
from jaxblup.sampling.schedule import Resources, Schedule
from jaxblup.sampling.tally import Tally
from jaxblup.solve.blup import report_status, tolerance
from jaxblup.solve.equations import Equations
from jaxblup.solve.programs import program

_TOLERANCE = 1e-4


class Leverages(NamedTuple):
    """(records, traits), as stored. Where a trait was not seen they mean nothing."""

    leverage: HostMatrix
    variance: HostMatrix


def exact_leverages(model: Model, variances: Variances, memory: float | None) -> Leverages:
    route, matrices = exact_route(model, memory), jax.tree.map(to_host, variances)
    residual = route.design.residual_blocks(matrices)
    left = residual @ route.factorise(matrices).record_blocks()
    return Leverages(1 - np.einsum("raa->ra", left), np.einsum("rab,rba->ra", left, residual))


def sampled_leverages(
    model: Model, variances: Variances, key: PRNGKeyArray, samples: int, memory: float | None
) -> Leverages:
    """As NF2 does, it takes only the shares of D and B from the samples."""
    shape, tol = padded(on_device(model)), tolerance(model, _TOLERANCE)
    prepared = Prepared(shape.model, variances, tol)

    def run(first: int, stop: int, steps: int, schedule: Schedule) -> Tally:
        return _sample(prepared.at(schedule), variances, key, first, stop, steps, schedule)

    tally = in_strides(
        run, 0, samples, Resources(memory=memory).schedule(model, samples, tol), False
    )
    report_status(tally.status, "A solve for the leverages")
    means = {name: shape.cut(to_host(own.mean)[0], RESIDUAL) for name, own in tally.moments.items()}
    with np.errstate(invalid="ignore"):
        leverage = means["error, weighed"] / (means["error, weighed"] + means["estimate, weighed"])
        share = means["estimate"] / (means["estimate"] + means["error"])
    return Leverages(leverage, share * residual_variances(model, variances))


def residual_variances(model: Model, variances: Variances) -> HostMatrix:
    residual = model.residual
    if residual.working is not None:
        return np.einsum("raa->ra", to_host(residual.working)) / to_host(residual.weights)
    by_class = np.array([to_host(variances[name]).diagonal() for name in residual.names])
    classes = np.asarray(residual.pattern_class)[np.asarray(residual.pattern)]
    return by_class[classes] / to_host(residual.weights)


@program("steps", "schedule")
def _sample(
    equations: Equations,
    variances: Variances,
    key: PRNGKeyArray,
    first: Any,
    stop: Any,
    steps: int,
    schedule: Schedule,
) -> Tally:
    model, equations = equations.model, replace(equations, drawn=True)
    variances = schedule.narrow(variances)

    def run(samples: Index, used: Bool[Array, " batch"]) -> Tally:
        drawn = realise(
            model, equations.roots, only_used(standard_draws(model, key, samples, signs), used)
        )
        solved, progress = equations.solve(drawn.y)
        estimate = model.residual.matvec(variances, solved.alpha)
        error = estimate - drawn.residuals
        squares = {"estimate": estimate**2, "error": error**2}
        squares["estimate, weighed"] = estimate * solved.alpha
        squares["error, weighed"] = error * model.residual.weigh(variances, error)
        moments = {name: Moments.of(own[None], used) for name, own in squares.items()}
        return Tally.of(moments, progress)

    return accumulate(run, first, stop, steps, schedule)
