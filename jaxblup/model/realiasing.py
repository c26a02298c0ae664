"""Find the aliased fixed columns again when a covariate gets other values.

With concrete values the host does it, as when the model was built. With traced values it is done on
the device, since a callback would slow every step of a loop and could not be exported. There the
search runs only if a covariate's spread changes greatly, as when it is or becomes constant, or if
the model has lost a column that its formula allows.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxblup.arrays import held_still, is_traced, off_device, to_device
from jaxblup.model import whitening
from jaxblup.model.masking import settled

if TYPE_CHECKING:
    from jaxblup.model.model import Model

Free = Bool[Array, "columns traits"]


class _Found(NamedTuple):
    """The fields of `Fixed` that follow from the aliasing."""

    free: Free
    whitening: Array
    scaling: Array
    precedence: Array


def realiased(old: Model, new: Model) -> Model:
    """`new`, which has other covariates than `old`, with the fixed columns that it can estimate and
    their preconditioner."""
    pairs = zip(whitening.regressors(old), whitening.regressors(new))
    if all(before is after for before, after in pairs):
        return new
    models = held_still((old, new))
    found = (_when_traced if is_traced(models) else _on_the_host)(*models)
    return replace(new, fixed=replace(new.fixed, **found._asdict()))


def _on_the_host(old: Model, new: Model) -> _Found:
    residual = off_device(new.residual)
    allowed = replace(new.fixed, free=to_device(new.description.fixed.present))
    weights = residual.host_observed * residual.weights
    fixed = settled(replace(new, fixed=allowed), weights, keep_base=False)
    before, after = (fixed.estimable(np.asarray(one.free)) for one in (old.fixed, fixed))
    if np.array_equal(before, after):  # a preconditioner that stays keeps the likelihood smooth
        fixed = whitening.rewhitened(old, new).fixed
    return _Found(fixed.free, fixed.whitening, fixed.scaling, fixed.precedence)


def _when_traced(old: Model, new: Model) -> _Found:
    fixed, most_free = new.fixed, new.description.fixed.most_free
    needs_search = jnp.asarray(whitening.has_changed_greatly(old, new))
    if most_free is not None:
        needs_search |= (fixed.free.sum(axis=0) < np.array(most_free)).any()
    kept = _Found(fixed.free, fixed.whitening, fixed.scaling, fixed.precedence)
    return lax.cond(whitening.in_any_element(needs_search), _searched, lambda *_: kept, old, new)


@jax.jit
def _searched(old: Model, new: Model) -> _Found:
    """Take back every column that may have a use, and drop those that whitening finds empty."""
    fixed, dense = new.fixed, new.fixed.whitening.shape[1]
    before, after = whitening.column_squares(old), whitening.column_squares(new)
    tried = _candidates(new, before) & ~fixed.free & (after > 0)
    free = (fixed.free | tried) & (after > 0)
    units = jnp.where(tried, lax.rsqrt(jnp.where(tried, after, 1)), 0)
    rescaled, scaling = whitening.rescaled(fixed, before, after)
    scaling = jnp.where(free[dense:], scaling + units[dense:], 0)
    if not dense:
        return _Found(free, fixed.whitening, scaling, fixed.precedence)
    tried_units = jax.vmap(jnp.diag)(units[:dense].T)
    # In float32 a column that was free may only seem empty. It stays, and the solver copes.
    may_drop = tried[:dense] | (new.y.dtype == jnp.float64)

    def within(matrices: Array, free: Free) -> Array:
        small = free[:dense].T
        return jnp.where(small[:, :, None] & small[:, None, :], matrices, 0)

    def without_empty(free: Free, _: None) -> tuple[Free, Any]:
        model = replace(new, fixed=replace(fixed, free=free))
        found, is_empty = whitening.whitened(model, within(rescaled + tried_units, free))
        left = free.at[:dense].set(free[:dense] & ~(is_empty.T & may_drop))
        return left, (free, found, is_empty.any(axis=1))

    # The second round whitens the columns that the first has left.
    free, found, has_alias = (x[-1] for x in lax.scan(without_empty, free, length=2)[1])
    unwhitened = within(fixed.whitening + tried_units, free)
    found = jnp.where(has_alias[:, None, None], unwhitened, found)
    return _Found(free, found, scaling, fixed.precedence)


def _candidates(model: Model, squares_before: Array) -> Free:
    """The columns that may become free. Whitening judges the small ones. A genetic group or a
    column of a large term comes back only if it was empty, for any other is a reference level."""
    fixed, present = model.fixed, model.description.fixed.present.copy()
    is_judged = np.arange(len(present))[:, None] < np.full(present.shape, fixed.whitening.shape[1])
    for groups in fixed.groups:
        for place, trait in groups.cells:
            present[groups.rows(place), trait], is_judged[groups.rows(place), trait] = True, False
    return present & (is_judged | (squares_before == 0))
