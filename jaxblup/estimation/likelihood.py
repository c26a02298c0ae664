"""`log_likelihood`: choose a method, and keep it off the boundary."""

from __future__ import annotations

import jax
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray

from jaxblup import limits
from jaxblup.arrays import Scalar, Square, namespace, off_device, on_device
from jaxblup.estimation.exact_likelihood import exact_likelihood
from jaxblup.estimation.sampled_likelihood import Inputs, sampled_likelihood
from jaxblup.exact.planning import exact_is_small
from jaxblup.exceptions import InputError, choose
from jaxblup.model.model import Model
from jaxblup.model.named import at_variances
from jaxblup.model.padding import padded
from jaxblup.model.random import RandomTerm
from jaxblup.model.variances import GivenVariances, Variances
from jaxblup.sampling.schedule import Schedule, schedule_for
from jaxblup.solve.blup import report_status, tolerance

METHODS = ("auto", "exact", "sampled")
_TOLERANCE = {np.dtype("float64"): 1e-7, np.dtype("float32"): 1e-4}
_NUDGE = 1e-10
_ROUNDINGS = 32  # a positive variance needs so many to move at all
_SHARE_OF_MEMORY = 1 / 16  # a gradient holds four times the arrays that a batch is planned for


def log_likelihood(
    model: Model,
    variances: GivenVariances,
    key: PRNGKeyArray | None = None,
    method: str = "auto",
    samples: int = 32,
    *,
    tol: float | None = None,
    batch: int | None = None,
) -> Scalar:
    """The restricted log-likelihood, as lme4 reports it. Pure.

    It is differentiable in the variances, the response, the weights, the covariates and a
    structure's parameters. For a given key the sampled value is a smooth function, and its gradient
    is that function's own. The exact one also has second derivatives; those of the sampled one are
    an error. Under a transformation, invalid variances or a failed solve give NaN.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.
        key: From `jax.random.key(seed)`; needed for sampling.
        method: "exact", "sampled", or "auto": exact without a key or for a small model.
        samples: The probes of the sampled log-determinant.
        tol: The relative residual of each probe's solve: 1e-7 by default, or 1e-4 in float32.
        batch: The probes that are solved at once.

    Returns:
        A scalar.

    Example:
        >>> value, gradient = jax.value_and_grad(lambda v: jb.log_likelihood(model, v))(variances)
        >>> sampled = jb.log_likelihood(model, variances, key, method="sampled")
        >>> bool(abs(sampled - value) < 1)
        True
    """
    model.require_gaussian("log_likelihood", "A fit by method='laplace' has a likelihood.")
    model, matrices = at_variances(model, variances)
    if choose("likelihood method", method, METHODS) == "auto":
        method = "exact" if key is None or exact_is_small(model) else "sampled"
    if method == "exact":
        return exact_likelihood(model, _inside(model, matrices))
    if key is None:
        raise InputError(
            "The sampled likelihood draws samples, so it needs key=jax.random.key(seed)."
        )
    value, probed = sampled_likelihood(*probe_arguments(model, matrices, key, samples, tol, batch))
    report_status(probed.status, "A solve for the likelihood")
    return value


def probe_arguments(
    model: Model,
    variances: Variances,
    key: PRNGKeyArray,
    samples: int,
    tol: float | None = None,
    batch: int | None = None,
) -> tuple[Inputs, int, Schedule]:
    """For `sampled_likelihood`."""
    tol = tolerance(model, _TOLERANCE[model.y.dtype] if tol is None else tol)
    schedule = schedule_for(model, samples, batch, _SHARE_OF_MEMORY * limits.machine_memory())
    inside = _inside(model, variances)
    larger = padded(model, inside, key, tol).model
    inputs = Inputs(larger, inside, key, jax.numpy.asarray(tol, model.y.dtype))
    return inputs, samples, schedule


def _inside(model: Model, variances: Variances) -> Variances:
    """Both methods work with a square root of G, whose derivative is lost where G is singular."""
    variances = off_device(variances)
    nudged = {term.name: _nudged(model, term, variances) for term in model.terms}
    return on_device(variances | nudged)


def _nudged(model: Model, term: RandomTerm, variances: Variances) -> Square:
    """A variance of zero takes its scale from its trait's residual and its regressor."""
    matrix = variances[term.name]
    residual = variances[(model.residual.replaced_by or model.residual.names)[0]].diagonal()[
        np.array(term.traits)
    ]
    reach: list = [1.0] * term.effects
    for part in term.incidences:
        if part.values is not None:
            squares = (off_device(part.values) ** 2).mean(axis=0)
            for _, effect, c in part.links:
                reach[effect] = squares[c]
    xp = namespace(variances, reach)
    from_residual = residual / xp.maximum(xp.asarray(reach), 1)
    share = max(_NUDGE, _ROUNDINGS * float(np.finfo(matrix.dtype).eps))
    amounts = xp.where(matrix.diagonal() > 0, share * matrix.diagonal(), _NUDGE * from_residual)
    nudge = xp.diag(amounts).astype(matrix.dtype)
    return matrix + (nudge if xp is np else lax.stop_gradient(nudge))
