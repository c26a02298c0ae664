"""Leave observations out of a model, and settle its fixed columns as building it anew would."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool

from jaxblup.arrays import is_concrete, namespace, off_device, on_device, to_host
from jaxblup.exceptions import InputError
from jaxblup.model.estimability import TraitDesign
from jaxblup.model.fixed import Fixed
from jaxblup.model.random import RandomTerm

if TYPE_CHECKING:
    from jaxblup.model.model import Model

Seen = Bool[Array | np.ndarray, "records traits"]
_SETTLED = ("absorbed_free", "free", "whitening", "scaling", "precedence")


def masked(model: Model, mask: Seen, keep_base: bool = False) -> Model:
    """`mask` is in the table's order. Each record gets a pattern of its own. With `keep_base`, the
    genetic group that is the base stays so."""
    y, mask_of_y = off_device((model.y, mask))
    residual, order, mask = off_device((model.residual, model.order, mask))
    xp = namespace(residual, mask)
    seen = xp.asarray(residual.seen)[residual.pattern] & xp.asarray(mask)[order]
    if is_concrete(seen):
        for trait in np.array(model.traits)[~np.asarray(seen).any(axis=0)]:
            raise InputError(f"The mask leaves no value of '{trait}'.")
    classes = xp.asarray(residual.pattern_class)[residual.pattern]
    patterns = np.arange(len(seen))
    own = on_device({"pattern": patterns, "seen": seen, "pattern_class": classes})
    return replace(
        model,
        y=on_device(namespace(y).where(mask_of_y, y, np.nan)),
        residual=replace(model.residual, **own),
        fixed=settled(model, xp.where(seen, residual.weights, 0), keep_base),
    )


def settled(model: Model, weights: Any, keep_base: bool) -> Fixed:
    """It is the host's work, so anything traced takes a callback."""
    fixed = model.fixed
    grouped = [model.term(groups.term) for groups in fixed.groups]
    settle = partial(_settle, model.description.group_fractions, keep_base)
    if is_concrete((fixed, grouped, weights)):
        return replace(fixed, **on_device(settle(fixed, grouped, weights)))
    shapes = {name: jax.eval_shape(lambda x: x, getattr(fixed, name)) for name in _SETTLED}
    inputs = jax.lax.stop_gradient((fixed, grouped, weights))
    return replace(fixed, **jax.pure_callback(settle, shapes, *inputs, vmap_method="sequential"))


def _settle(
    fractions: sp.csr_array | None,
    keep_base: bool,
    fixed: Fixed,
    grouped: list[RandomTerm],
    weights: Any,
) -> dict[str, Any]:
    """A column that was aliased stays so. Only the groups choose their base again."""
    fixed, grouped = off_device((fixed, grouped))
    was_free = np.vstack([fixed.absorbed_free, fixed.free])
    absorbed_free, ranks = [], []
    for trait, own in enumerate(to_host(weights).T):
        design = TraitDesign.of(fixed, grouped, fractions, trait, fixed.whitening.shape[1])
        allowed = was_free[:, trait] | (design.is_group & (not keep_base))
        absorbed_free.append((allowed & (design.totals(own) > 0))[: design.levels])
        ranks.append(design.constrained(own, allowed))
    settled = {
        "absorbed_free": np.column_stack(absorbed_free),
        "free": np.column_stack([rank.free for rank in ranks]),
        "whitening": np.array([rank.whitening for rank in ranks]),
        "scaling": np.column_stack([rank.scaling for rank in ranks]),
        "precedence": np.array([rank.order for rank in ranks]),
    }
    return {name: x.astype(getattr(fixed, name).dtype) for name, x in settled.items()}
