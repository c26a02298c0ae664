"""Standard errors of the fixed effects."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxblup.arrays import HostMatrix, Index, is_concrete, to_host
from jaxblup.exact.planning import exact_is_cheap, exact_route
from jaxblup.exceptions import InputError, at_least, choose
from jaxblup.kernels.draws import signs
from jaxblup.model.extremes import without_extremes
from jaxblup.model.model import Model
from jaxblup.model.named import at_variances
from jaxblup.model.simulate import realise, standard_draws
from jaxblup.model.variances import GivenVariances, Variances
from jaxblup.reliability.linearised import linearised
from jaxblup.sampling.loop import accumulate, only_used, sample_equations
from jaxblup.sampling.moments import Moments
from jaxblup.sampling.schedule import Schedule, schedule_for
from jaxblup.sampling.tally import Tally
from jaxblup.solve.blup import report_status
from jaxblup.solve.solution import Solution


def fixed_standard_errors(
    model: Model,
    variances: GivenVariances,
    *,
    key: PRNGKeyArray | None = None,
    method: str = "auto",
    samples: int = 200,
    memory: float | None = None,
    solution: Solution | None = None,
) -> HostMatrix:
    """Standard errors of the fixed effects, under the constraint that `fixed_effects` states.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.
        key: From `jax.random.key(seed)`; needed for sampling.
        method: "exact", "sampled", or "auto": exact where that is cheap.
        samples: A sampled error is good to 1 / √(2 · samples) of its value.
        memory: The bytes for the exact route, or for a batch of samples.
        solution: As in `pev`.

    Returns:
        An array in the layout of `Solution.fixed`, (columns, traits). An infinite estimate has an
        infinite error.

    Example:
        >>> errors = jb.fixed_standard_errors(model, variances)
        >>> jb.fixed_effects(model, solution, errors)["std_error"].len()
        2
    """
    model, matrices = at_variances(model, variances)
    if not is_concrete((model, matrices, key, solution)):
        raise InputError(
            "fixed_standard_errors works on the host, so it cannot be traced by jit, vmap or "
            "grad. The errors of random effects can, in pev and contrasts."
        )
    choose("method", method, ("auto", "exact", "sampled"))
    is_exact = method == "exact" or (method == "auto" and exact_is_cheap(model, memory))
    if key is None and not is_exact:
        raise InputError("Sampled standard errors need key=jax.random.key(seed).")
    working, further, status = linearised(model, matrices, solution, is_exact, memory)
    if is_exact:
        route = exact_route(working, memory)
        factorised = route.factorise(jax.tree.map(to_host, matrices))
        squares = np.zeros(route.design.free.shape)
        squares[route.design.free] = factorised.fixed_variances()
    else:
        count = at_least("samples", samples, 2)
        tally = _sample(working, matrices, key, count, schedule_for(model, count, memory=memory))
        squares = to_host(tally.moments["fixed"].covariance)[0, 0]
        status = max(int(status), int(tally.status))
    report_status(status, "A solve for the standard errors")
    if further is not None:
        squares = squares + (to_host(further.fixed) ** 2).sum(axis=-1)
    return np.where(without_extremes(model)[1].levels != 0, np.inf, np.sqrt(squares))


@jax.jit(static_argnames=("count", "schedule"))
def _sample(
    model: Model, variances: Variances, key: PRNGKeyArray, count: int, schedule: Schedule
) -> Tally:
    """The true fixed effects of a drawn response are zero, so its estimates are their errors."""
    equations = sample_equations(model, variances, 1e-4)

    def run(samples: Index, used: Bool[Array, " batch"]) -> Tally:
        draws = only_used(standard_draws(model, key, samples, signs), used)
        solved, progress = equations.solve(realise(model, equations.roots, draws).y)
        estimates = jnp.concatenate([solved.location.absorbed, solved.location.beta])
        moments = Moments.of(estimates[None], used)
        return Tally.of({"fixed": moments}, progress)

    return accumulate(run, 0, count, schedule.steps(count), schedule)
