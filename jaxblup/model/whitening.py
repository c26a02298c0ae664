"""Keep the fixed effects' preconditioner F true when weights or covariates change greatly.

The solver measures its residual through F. One that is wrong by orders of magnitude would let it
stop early, and report convergence. After a smaller change F stays, which costs nothing and keeps
the sampled likelihood smooth.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxblup.arrays import Columns, Index, Square, is_concrete, namespace, off_device, take
from jaxblup.kernels.blocks import square_root
from jaxblup.model.fixed import Fixed, FixedTerm
from jaxblup.model.random import RandomTerm

if TYPE_CHECKING:
    from jaxblup.model.model import Model

Whitening = Float[Array, "traits dense dense"]

_GREAT = 100.0  # a factor on a weight, or on a covariate's variance or mean square
_COLUMNS_AT_ONCE = 32


def rewhitened(old: Model, new: Model) -> Model:
    if not len(new.fixed.free):
        return new
    is_stale = has_changed_greatly(old, new)
    if is_concrete(is_stale) and not is_stale:
        return new
    models, kept = lax.stop_gradient((old, new)), (new.fixed.whitening, new.fixed.scaling)
    if is_concrete(is_stale):
        whitening, scaling = _anew(*models)
    else:
        whitening, scaling = lax.cond(in_any_element(is_stale), _anew, lambda *_: kept, *models)
    return replace(new, fixed=replace(new.fixed, whitening=whitening, scaling=scaling))


@jax.custom_batching.custom_vmap
def in_any_element(flag: Array) -> Array:
    """One answer for a whole `vmap`, under which `cond` would otherwise run both branches."""
    return flag


@in_any_element.def_vmap
def _over_the_batch(size: int, mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_element(flags.any()), False


def regressors(model: Model) -> list[Any]:
    """The values in the fixed columns. A genetic group's column has its term's."""
    grouped = [part for g in model.fixed.groups for part in model.term(g.term).incidences]
    return [term.values for term in model.fixed.terms] + [part.values for part in grouped]


def has_changed_greatly(old: Model, new: Model) -> Any:
    pairs = []
    if new.residual is not old.residual:
        pairs.append(off_device((old.residual.weights, new.residual.weights)))
    for was, now in zip(regressors(old), regressors(new)):
        if was is not now:
            before, after = off_device((was, now))
            pairs.append((before.var(axis=0), after.var(axis=0)))
            pairs.append(((before**2).mean(axis=0), (after**2).mean(axis=0)))
    great = [((a > _GREAT * b) | (b > _GREAT * a)).any() for a, b in pairs]
    return namespace(great).asarray(great, bool).any()


@jax.jit
def _anew(old: Model, new: Model) -> tuple[Whitening, Array]:
    """Undo each column's change of scale, and then whiten what is left."""
    fixed = new.fixed
    start, scaling = rescaled(fixed, column_squares(old), column_squares(new))
    if not fixed.whitening.shape[1]:
        return fixed.whitening, scaling
    whitening, is_empty = whitened(new, start)
    # A column that has become aliased is rounding error, which must not be enlarged.
    return jnp.where(is_empty.any(axis=1)[:, None, None], fixed.whitening, whitening), scaling


def rescaled(fixed: Fixed, before: Array, after: Array) -> tuple[Whitening, Array]:
    """F for the small columns and for the large, given each column's squares before and after."""
    is_known = (before > 0) & (after > 0)
    factors, dense = jnp.sqrt(jnp.where(is_known, before / after, 1)), fixed.whitening.shape[1]
    return factors[:dense].T[:, :, None] * fixed.whitening, factors[dense:] * fixed.scaling


def whitened(model: Model, start: Whitening) -> tuple[Whitening, Bool[Array, "traits dense"]]:
    """F from a rough one, and the free columns of which the earlier ones leave nothing. It takes
    two passes, since one gains only half the digits."""
    fixed = model.fixed

    def improved(whitening: Array, _: None) -> tuple[Array, Array]:
        gram = _whitened_gram(model, replace(fixed, whitening=whitening))
        return jax.vmap(_whitened_further)(whitening, gram, fixed.precedence)

    whitening, only_ridge = lax.scan(improved, start, length=2)
    return whitening, only_ridge[-1] & fixed.free[: start.shape[1]].T


def _weights(model: Model) -> Columns:
    return (model.residual.observed.astype(model.y.dtype) * model.residual.weights)[:, :, None]


def _absorbed(fixed: Fixed, weights: Columns, x: Columns) -> Columns:
    """x without its weighted mean in each absorbed level."""
    totals = fixed.absorbed_sums(weights)
    totals = jnp.where(fixed.absorbed_free[:, :, None] & (totals > 0), totals, jnp.inf)
    return x - take(fixed.absorbed_sums(weights * x) / totals, fixed.absorbed)


def column_squares(model: Model) -> Float[Array, "columns traits"]:
    """Weighted, and rough: only their ratio between two models is used."""
    fixed, weights = model.fixed, _weights(model)
    squared = [replace(t, values=None if t.values is None else t.values**2) for t in fixed.terms]
    squares = replace(fixed, terms=tuple(squared)).transpose(weights)[:, :, 0]
    for groups in fixed.groups:
        for effect, (place, trait) in enumerate(groups.cells):
            own = _regressor_squares(model.term(groups.term), effect)
            squares = squares.at[groups.rows(place), trait].set((weights[:, trait, 0] * own).sum())
    for term in fixed.terms:
        if term.offset >= fixed.whitening.shape[1] and term.values is not None:
            left = _left_by_absorption(fixed, term, term.values, weights)
            is_rounding = left <= np.finfo(left.dtype).eps ** 1.5 * squares[term.rows]
            squares = squares.at[term.rows].set(jnp.where(is_rounding, 0, left))
    return squares


def _regressor_squares(term: RandomTerm, effect: int) -> Any:
    return sum(
        1.0 if part.values is None else part.values[:, c] ** 2
        for part in term.incidences
        for _, linked, c in part.links
        if linked == effect
    )


def _left_by_absorption(
    fixed: Fixed, term: FixedTerm, values: Float[Array, "records width"], weights: Columns
) -> Float[Array, "columns traits"]:
    """The squares of a large term's columns. Its levels are absorbed together, with random signs;
    that is exact if each absorbed level lies within one of them."""
    signs = np.random.default_rng(0).choice([-1, 1], term.levels).astype(values.dtype)
    signed = take(jnp.asarray(signs), term.index)[:, None] * values
    left = _absorbed(fixed, weights, signed[:, None, :])
    by_level = replace(term, values=None).transpose(weights * left**2)
    return by_level.swapaxes(1, 2).reshape(-1, weights.shape[1])


def _whitened_further(whitening: Square, gram: Square, order: Index) -> tuple[Square, Array]:
    """F L⁻ᵀ, where L L' is F' X' W X F with a small ridge, and the columns whose pivot is little
    more than that ridge. F stays triangular in `order`."""
    ridge = np.sqrt(np.finfo(gram.dtype).eps) * jnp.maximum(jnp.diagonal(gram), 1)
    root = square_root((gram + jnp.diag(ridge))[order][:, order])
    pivots = jnp.zeros_like(ridge).at[order].set(jnp.diagonal(root) ** 2)
    root += jnp.diag(jnp.diagonal(root) == 0).astype(root.dtype)
    columns = solve_triangular(root, whitening[:, order].T, lower=True).T
    return whitening.at[:, order].set(columns), pivots < 3 * ridge


def _whitened_gram(model: Model, fixed: Fixed) -> Float[Array, "traits dense dense"]:
    """F' X' W X F, after absorption."""
    weights, dense = _weights(model), fixed.whitening.shape[1]
    batch = min(dense, _COLUMNS_AT_ONCE)
    no_effects = {t.name: jnp.zeros((t.size, t.effects, batch), weights.dtype) for t in model.terms}

    def columns(chosen: Index) -> Columns:
        is_chosen = jnp.arange(len(fixed.free))[:, None, None] == chosen[None, None]
        units = (is_chosen & fixed.free[:, :, None]).astype(weights.dtype)
        x = _absorbed(fixed, weights, model.apply(fixed.whiten(units), no_effects))
        sums, _ = model.transpose(weights * x)
        return fixed.whiten(sums, transposed=True)[:dense]

    by_batch = lax.map(columns, np.arange(dense + -dense % batch).reshape(-1, batch))
    return by_batch.transpose(2, 1, 0, 3).reshape(weights.shape[1], dense, -1)[:, :, :dense]
