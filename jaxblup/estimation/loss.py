"""A loss for optax, whose gradient is that of minus the restricted log-likelihood.

    −ℓ = ½ y' P y + ½ log |V| + ½ log |X' V⁻¹ X| + constant

With the solutions held still, each part has a cheap stand-in with the same gradient:
α' (y − X β̂) − ½ α' V α for the first, and for the determinants the mean over drawn responses
of ½ α*' V α* + (R⁻¹ e*)' X β̂*. No solve is differentiated.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxblup.arrays import Index, Scalar
from jaxblup.derivatives import first_order
from jaxblup.estimation.evidence import SAMPLE_TOLERANCE
from jaxblup.estimation.sampled_likelihood import Inputs
from jaxblup.estimation.stand_ins import Data, fixed_part, half_of_ypy, half_variance
from jaxblup.exceptions import InputError
from jaxblup.kernels.draws import signs
from jaxblup.model.model import Model
from jaxblup.model.named import at_variances
from jaxblup.model.simulate import realise, standard_draws
from jaxblup.model.variances import GivenVariances
from jaxblup.sampling.loop import accumulate, only_used, sample_equations
from jaxblup.sampling.moments import Moments
from jaxblup.sampling.schedule import Schedule, schedule_for
from jaxblup.sampling.tally import Tally
from jaxblup.solve.blup import report_status, tolerance


def reml_loss(
    model: Model,
    variances: GivenVariances,
    *,
    key: PRNGKeyArray,
    samples: int = 8,
    tol: float | None = None,
    batch: int | None = None,
) -> Scalar:
    """A pure loss whose gradient is an unbiased estimate of that of minus the restricted
    log-likelihood. It suits stochastic gradient steps; an optimiser that looks at the value needs
    `log_likelihood`.

    The gradient holds in the variances, the response, the weights, the covariates and a structure's
    own parameters. The value is ½ y' P y, not the likelihood, and second derivatives are an error.
    If a solve fails, the value and the gradient are NaN; outside a transformation that also warns.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.
        key: From `jax.random.key(seed)`.
        samples: For the trace.
        tol: The relative residual of each sample's solve; 1e-4 by default.
        batch: The samples that a device solves at once.

    Returns:
        A scalar.

    Example:
        >>> gradient = jax.grad(lambda v: jb.reml_loss(model, v, key=key))(variances)
        >>> sorted(gradient)
        ['animal', 'residual']
    """
    sample_tol = tolerance(model, SAMPLE_TOLERANCE if tol is None else tol)
    if model.residual.replaced_by:
        raise InputError("reml_loss does not work with ar1(nugget=false); log_likelihood does.")
    model.require_gaussian("reml_loss")
    model, matrices = at_variances(model, variances)
    schedule = schedule_for(model, samples, batch)
    inputs = Inputs(model, matrices, key, jnp.asarray(sample_tol, model.y.dtype))
    loss, status = _loss(inputs, samples, schedule)
    report_status(status, "A solve for the loss")
    return loss


def _stand_in(inputs: Inputs, count: int, schedule: Schedule) -> tuple[Scalar, Array]:
    model, variances, key, tol = inputs
    equations = sample_equations(model, variances, tol)
    solved = Data.of(model, variances, tol)
    data, data_status = half_of_ypy(model, variances, solved), solved.solution.status

    def run(samples: Index, used: Bool[Array, " batch"]) -> Tally:
        frozen = equations.model
        draws = only_used(standard_draws(frozen, key, samples, signs), used)
        drawn = realise(frozen, equations.roots, draws)
        own, progress = equations.solve(drawn.y)
        noise = frozen.residual.weigh(lax.stop_gradient(variances), drawn.residuals)
        values = half_variance(model, variances, own.alpha)
        values += (noise * fixed_part(model, own.location)).sum(axis=(0, 1))
        moments = {"logdet": Moments.of(values[None], used)}
        return Tally.of(moments, progress)

    # Over several batches the backward pass solves again, so that it need not keep them.
    steps = schedule.steps(count)
    tally = accumulate(jax.checkpoint(run) if steps > 1 else run, 0, count, steps, schedule)
    logdet, status = tally.moments["logdet"].mean[0], jnp.maximum(data_status, tally.status)
    sound = jnp.where(status == 0, jnp.ones_like(data), jnp.nan)
    return sound * (data + (logdet - lax.stop_gradient(logdet))), status


_loss = first_order(
    jax.jit(_stand_in, static_argnums=(1, 2)),
    _stand_in,
    "reml_loss has first derivatives only. log_likelihood has second ones, with method='exact'.",
)
