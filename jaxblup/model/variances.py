"""The user's variances: a dict from term name to a scalar or a matrix."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxblup.arrays import HostMatrix, Square, contract, is_concrete
from jaxblup.exceptions import InputError, listing
from jaxblup.kernels.blocks import square_root
from jaxblup.model.dispersion import with_required_entries
from jaxblup.model.model import RESIDUAL, Model

Variances = dict[str, Square]  # by term
# By term: a number, a matrix, or a diagonal term's vector. By "term.name": a parameter.
GivenVariances = Mapping[str, Any]


def as_matrices(model: Model, variances: GivenVariances) -> Variances:
    """Symmetric matrices of the model's precision. Values are checked unless they are traced."""
    names = model.variance_names
    if model.residual.replaced_by:
        variances = {**variances, RESIDUAL: no_residual(model, variances.get(RESIDUAL, 0))}
    if len(model.non_gaussian) == len(model.traits):
        variances = {RESIDUAL: np.eye(len(model.traits)), **variances}
    if absent := [name for name in names if name not in variances]:
        raise InputError(f"No variance is given for {listing(absent)}.")
    return {name: _matrix(model, name, variances[name]) for name in names}


def no_residual(model: Model, given: Any) -> Any:
    """Zeros. A traced value that is not zero makes them NaN."""
    zeros = np.zeros((len(model.traits),) * 2, model.y.dtype)
    if not is_concrete(given):
        return jnp.where(jnp.any(jnp.asarray(given) != 0), jnp.nan, zeros)
    if np.any(np.asarray(given) != 0):
        terms = listing(model.residual.replaced_by or ())
        raise InputError(f"With nugget=false the residual is {terms}, so 'residual' must be zero.")
    return zeros


def is_diagonal(model: Model, name: str) -> bool:
    return name not in model.residual.names and model.term(name).diagonal


def _matrix(model: Model, name: str, given: Any) -> Square:
    labels, diagonal = model.effects(name), is_diagonal(model, name)
    size, concrete = len(labels), is_concrete(given)
    order = f"Its effects are, in order: {', '.join(labels)}."
    xp: Any = np if concrete else jnp
    try:
        matrix = xp.asarray(given, np.float64 if concrete else model.y.dtype)
    except (TypeError, ValueError):
        raise InputError(f"The variance of '{name}' is not a matrix of numbers. {order}") from None
    if matrix.size == size and matrix.ndim < 2 and (size == 1 or diagonal):
        matrix = xp.diag(matrix.reshape(size))
    if matrix.shape != (size, size):
        raise InputError(
            f"The variance of '{name}' must be {size} × {size}, not shape {matrix.shape}. {order}"
        )
    if model.families and name in model.residual.names:
        matrix = with_required_entries(model, name, matrix)
    if concrete and (problem := _problem(model, name, matrix)):
        raise InputError(f"The variance of '{name}' {problem}. {order}")
    if diagonal and not concrete:  # as any other invalid variance does, covariances give NaN
        matrix = matrix * jnp.where((matrix != jnp.diag(jnp.diag(matrix))).any(), jnp.nan, 1)
    matrix = xp.diag(xp.diag(matrix)) if diagonal else (matrix + matrix.T) / 2
    return jax.device_put(matrix.astype(model.y.dtype)) if concrete else matrix


def _problem(model: Model, name: str, matrix: HostMatrix) -> str | None:
    if not np.isfinite(matrix).all():
        return "holds a value that is not finite"
    scale = np.sqrt(np.abs(np.diag(matrix)))
    bound = np.outer(scale, scale)
    if (abs(matrix - matrix.T) > 1e-3 * bound).any():
        return "is not symmetric"
    if is_diagonal(model, name) and (matrix != np.diag(np.diag(matrix))).any():
        return 'has covariances, but the term is cov="diagonal"'
    correlation = (matrix + matrix.T) / 2 / np.where(bound > 0, bound, 1)
    lowest = np.linalg.eigvalsh(correlation)[0]
    if lowest < -_slack(model) or (matrix[bound == 0] != 0).any():
        in_own_units = np.linalg.eigvalsh(matrix)[0]
        return f"is not positive semi-definite (lowest eigenvalue {in_own_units:.3g})"
    residual = model.residual
    if (
        name in (residual.replaced_by or residual.names)
        and lowest <= 1e-12
        and is_concrete(residual)
    ):
        place = 0 if residual.replaced_by else residual.names.index(name)
        patterns = np.asarray(residual.seen)[np.asarray(residual.pattern_class) == place]
        for seen in patterns[patterns.any(axis=1)]:
            if np.linalg.eigvalsh(correlation[np.ix_(seen, seen)])[0] <= 1e-12:
                advice = "; for none, write ar1(..., nugget=false)"
                is_nugget = model.has_grid and not residual.replaced_by
                return (
                    "is singular, and the mixed-model equations need its inverse"
                    + advice * is_nugget
                )
    return None


def are_usable(model: Model, variances: Mapping[str, HostMatrix]) -> bool:
    return not any(_problem(model, name, matrix) for name, matrix in variances.items())


def _slack(model: Model) -> float:
    """How far below zero rounding may leave an eigenvalue of a correlation matrix."""
    return max(1e-7, 100 * float(np.finfo(model.y.dtype).eps))


def correlations_of(matrix: HostMatrix) -> HostMatrix:
    """Zero for an effect without variance."""
    variance = np.where(np.diag(matrix) > 0, np.diag(matrix), np.inf)
    return matrix / np.sqrt(np.outer(variance, variance))


def roots_of(variances: Variances) -> Variances:
    return {name: square_root(matrix) for name, matrix in variances.items()}


def are_valid(variances: Variances, roots: Variances) -> Bool[Array, ""]:
    """The check for traced values: only a positive semi-definite matrix has a square root."""
    valid = jnp.array(True)
    for name, matrix in variances.items():
        scale = jnp.sqrt(jnp.diagonal(matrix))
        error = jnp.abs(contract("ac,bc->ab", roots[name], roots[name]) - matrix)
        valid &= (error <= 1e-3 * jnp.outer(scale, scale)).all()
    return valid
