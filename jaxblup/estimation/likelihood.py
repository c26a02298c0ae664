"""`log_likelihood`: choose a method, and centre any regressors that lie far from zero."""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxblup import limits
from jaxblup.arrays import Scalar, on_device
from jaxblup.estimation.exact_likelihood import exact_likelihood
from jaxblup.estimation.nudge import off_the_boundary
from jaxblup.estimation.sampled_likelihood import Inputs, sampled_likelihood
from jaxblup.exact.planning import exact_is_small
from jaxblup.exceptions import InputError, choose
from jaxblup.model.centring import Centring
from jaxblup.model.model import Model
from jaxblup.model.named import at_variances
from jaxblup.model.padding import padded
from jaxblup.model.variances import GivenVariances, Variances
from jaxblup.sampling.schedule import Schedule, schedule_for
from jaxblup.solve.blup import report_status, tolerance

METHODS = ("auto", "exact", "sampled")
_TOLERANCE = {np.dtype("float64"): 1e-7, np.dtype("float32"): 1e-4}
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
        return exact_likelihood(*_centred(model, matrices))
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
    model, variances = _centred(model, variances)
    inside = off_the_boundary(model, variances)
    larger = padded(on_device(model), inside, key, tol).model
    inputs = Inputs(larger, inside, key, jax.numpy.asarray(tol, model.y.dtype))
    return inputs, samples, schedule


def _centred(model: Model, variances: Variances) -> tuple[Model, Variances]:
    centring = Centring.of(model)
    return centring.model(model), on_device(centring.to_centred(variances))
