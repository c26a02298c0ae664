"""What fixed genetic groups add to a PEV.

They have no prior variance to sample, but Var(Q ĝ + û − Q g − u) exceeds the PEV of u by
Q C_gg Q' + 2 Q C_gu. Those columns of C⁻¹ take one solve for each group and effect.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxblup.arrays import Scalar
from jaxblup.model.model import Model
from jaxblup.model.variances import Variances
from jaxblup.pev.views import Targets, View
from jaxblup.solve.equations import set_up, zero_location


@partial(jax.jit, static_argnames="batch")
def group_uncertainty(
    model: Model, variances: Variances, views: dict[str, View], tol: Scalar, batch: int
) -> tuple[dict[str, Targets], Int[Array, ""]]:
    """The addition for each view of a term with groups, and the worst status of the solves."""
    equations, (columns, traits) = set_up(model, variances, tol), model.fixed.free.shape
    grouped = [groups.term for groups in model.fixed.groups]
    views = {
        name: view for name, view in views.items() if view.term in grouped and not view.mendelian
    }
    cells = np.concatenate(
        [
            np.arange(columns)[g.rows(place)] * traits + trait
            for g in model.fixed.groups
            for place, trait in g.cells
        ]
    )
    batch = min(batch, len(cells))
    batches = np.pad(cells, (0, -len(cells) % batch), constant_values=-1).reshape(-1, batch)
    nothing = zero_location(model, batch)

    def add(total: dict[str, Targets], cell: Array) -> tuple[dict[str, Targets], Array]:
        unit = jnp.arange(columns * traits).reshape(columns, traits, 1) == cell[None, None]
        unit = (unit & model.fixed.free[:, :, None]).astype(model.y.dtype)
        solved, progress = equations.solve(None, nothing._replace(beta=unit))
        _, beta, u = solved.location
        q = model.with_groups(unit, nothing.effects)
        column = model.with_groups(beta, {name: 2 * effects for name, effects in u.items()})
        parts = {
            name: (view.of(model, q) * view.of(model, column)).sum(-1)
            for name, view in views.items()
        }
        return jax.tree.map(jnp.add, total, parts), progress.status.max()

    empty = {name: jnp.zeros_like(view.prior(model, variances)) for name, view in views.items()}
    total, status = lax.scan(add, empty, jnp.asarray(batches))
    return total, status.max()
