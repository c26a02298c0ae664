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
from jaxblup.reliability.views import Quantity, Targets, Views
from jaxblup.solve.equations import set_up, zero_location
from jaxblup.solve.implicit import solve

Additions = dict[Quantity, Targets]


@partial(jax.jit, static_argnames="batch")
def group_uncertainty(
    model: Model, variances: Variances, views: Views, tol: Scalar, batch: int
) -> tuple[Additions, Int[Array, ""]]:
    """The addition for each view of a term with groups, and the worst status of the solves."""
    grouped = [groups.term for groups in model.fixed.groups]
    views = {q: view for q, view in views.items() if view.term in grouped and not view.mendelian}
    equations, free = set_up(model, variances, tol), model.fixed.free
    numbers = np.arange(free.size).reshape(free.shape)  # of the cells of β
    batches = _in_batches(model, numbers, batch)
    nothing = zero_location(model, batches.shape[1])

    def add(total: Additions, cells: Array) -> tuple[Additions, Array]:
        is_chosen = numbers[:, :, None] == cells[None, None]
        unit = (is_chosen & free[:, :, None]).astype(model.y.dtype)
        forcing = nothing._replace(beta=unit)
        solved, progress = solve(model, variances, equations, None, forcing=forcing)
        fractions = model.with_groups(unit, nothing.effects)  # these columns of Q
        doubled = {name: 2 * u for name, u in solved.location.effects.items()}
        covariances = model.with_groups(solved.location.beta, doubled)  # of Q C_gg + 2 C_ug
        more = {
            quantity: (view.of(model, fractions) * view.of(model, covariances)).sum(axis=-1)
            for quantity, view in views.items()
        }
        return jax.tree.map(jnp.add, total, more), progress.status.max()

    empty = {q: jnp.zeros_like(view.prior(model, variances)) for q, view in views.items()}
    total, status = lax.scan(add, empty, jnp.asarray(batches))
    return total, status.max()


def _in_batches(model: Model, numbers: np.ndarray, batch: int) -> Int[np.ndarray, "batches batch"]:
    """The numbers of the groups' cells. The last batch is filled up with -1."""
    by_effect = [
        numbers[groups.rows(place), trait]
        for groups in model.fixed.groups
        for place, trait in groups.cells
    ]
    cells = np.concatenate(by_effect)
    batch = min(batch, len(cells))
    return np.pad(cells, (0, -len(cells) % batch), constant_values=-1).reshape(-1, batch)
