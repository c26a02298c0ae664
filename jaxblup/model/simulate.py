"""Draws from the model: u = (L_G ⊗ L_K) z, so a pedigree is sampled by its Mendelian terms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxblup.arrays import Columns, Index, per_row
from jaxblup.kernels.blocks import multiply
from jaxblup.kernels.draws import Distribution, normal, source
from jaxblup.model.dispersion import with_implied_covariances
from jaxblup.model.model import RESIDUAL, Effects, Model
from jaxblup.model.named import at_variances
from jaxblup.model.padding import padded
from jaxblup.model.scales import on_own_scales, scales_of
from jaxblup.model.variances import GivenVariances, Variances, are_valid, roots_of


class Simulation(NamedTuple):
    """A draw from a model, with no trait missing.

    Attributes:
        effects: The true effects by term, each (levels, effects).
        y: (records, traits).

    Example:
        >>> effects, y = jb.simulate(model, variances, key=key)
    """

    effects: dict[str, Float[Array, "levels effects"]]
    y: Float[Array, "records traits"]


def standard_draws(
    model: Model,
    key: PRNGKeyArray,
    samples: Index,
    distribution: Distribution = normal,
    stream: tuple[Index | int, ...] = (),
) -> Effects:
    """Independent deviates for each term and the residual. Sample i depends only on the key, the
    stream and i."""
    shapes = {term.name: (term.structure.rank, term.effects) for term in model.terms}
    shapes[RESIDUAL] = (model.y.shape[0], model.y.shape[1])
    return {
        name: drawn(model, name, shape, distribution, key, (*stream, samples, place))
        for place, (name, shape) in enumerate(shapes.items())
    }


def drawn(
    model: Model,
    name: str,
    shape: tuple[int, int],
    distribution: Distribution,
    key: PRNGKeyArray,
    path: tuple[Index | int, ...],
) -> Columns:
    """For the rows of this name, with zeros for any padding."""
    z = distribution(source(key, path, model.plan.is_made), shape, model.y.dtype)
    if model.filled is None or name not in model.filled:
        return z
    is_true = jnp.arange(len(z), dtype=jnp.int32) < model.filled[name]
    return jnp.where(per_row(is_true, z), z, 0)


def residual_draw(model: Model, roots: Variances, draws: Effects) -> Columns:
    residual = model.residual
    e = multiply(residual.roots(roots), draws[RESIDUAL])
    return e / residual.root_weights


class Realised(NamedTuple):
    effects: Effects
    residuals: Columns
    y: Columns


def realise(model: Model, roots: Variances, draws: Effects) -> Realised:
    """y = Z u + e, from standard draws."""
    effects = {
        term.name: multiply(roots[term.name], term.structure.colour(draws[term.name]))
        for term in model.terms
    }
    e = residual_draw(model, roots, draws)
    parts = (term.apply(effects[term.name], e.shape[1]) for term in model.terms)
    return Realised(effects, e, sum(parts, e))


def simulate(
    model: Model,
    variances: GivenVariances,
    *,
    key: PRNGKeyArray,
    mean: Mapping[str, ArrayLike] | None = None,
    thresholds: Mapping[str, ArrayLike] | None = None,
) -> Simulation:
    """Draw true effects and a response. Pure; traced variances that are invalid give NaN.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.
        key: From `jax.random.key(seed)`.
        mean: By trait, X β on the scale of its link: a number, or one for each record. By default
            it is zero for a Gaussian trait; for others it gives the data's shares or rate where the
            random effects are zero.
        thresholds: By ordinal trait, those between its classes; by default from the same shares.

    Returns:
        A `Simulation`.

    Example:
        >>> drawn = jb.simulate(model, variances, key=key)
        >>> replicate = model.with_response(drawn.y)
        >>> drawn.effects["animal"].shape
        (200, 1)
    """
    model, matrices = at_variances(model, variances)
    shape, scales = padded(model, matrices, key), scales_of(model, mean or {}, thresholds or {})
    effects, y, e = _simulate(shape.model, with_implied_covariances(model, matrices), key)
    effects = {name: shape.cut(u, name) for name, u in effects.items()}
    y, e = shape.cut(y, RESIDUAL), shape.cut(e, RESIDUAL)
    return Simulation(effects, on_own_scales(model, scales, y, e, key) if scales else y)


@jax.jit
def _simulate(
    model: Model, variances: Variances, key: PRNGKeyArray
) -> tuple[Effects, Array, Array]:
    """The effects, y and its residuals."""
    roots = roots_of(variances)
    truth = realise(model, roots, standard_draws(model, key, jnp.arange(1)))
    columns = (truth.effects, *map(model.in_given_order, (truth.y, truth.residuals)))
    valid = are_valid(variances, roots)
    return jax.tree.map(lambda x: jnp.where(valid, x[..., 0], jnp.nan), columns)
