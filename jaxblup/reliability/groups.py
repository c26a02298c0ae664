"""What fixed genetic groups add to a PEV.

They have no prior variance to sample, but Var(Q ĝ + û − Q g − u) exceeds the PEV of u by
Q C_gg Q' + 2 Q C_gu. Those columns of C⁻¹ take one solve for each group and effect.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jaxtyping import Array, Int

from jaxblup.arrays import HostIndex, HostMatrix, HostVector, Scalar
from jaxblup.exact.solution import with_groups
from jaxblup.model.functions import Functions, fixed_size, in_parts
from jaxblup.model.model import Model
from jaxblup.model.variances import Variances
from jaxblup.reliability.inverse import Inverse
from jaxblup.reliability.views import Quantity, Targets, Views
from jaxblup.solve.equations import set_up, zero_location
from jaxblup.solve.implicit import solve

Additions = dict[Quantity, Targets]


@partial(jax.jit, static_argnames="batch")
def group_uncertainty(
    model: Model, variances: Variances, views: Views, tol: Scalar, batch: int
) -> tuple[Additions, Int[Array, ""]]:
    """The addition for each view of a term with groups, and the worst status of the solves."""
    views = _grouped_views(model, views)
    equations, free = set_up(model, variances, tol), model.fixed.free
    numbers = np.arange(free.size).reshape(free.shape)  # of the cells of β
    batches = _in_batches(_group_cells(model), batch)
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


def exact_group_uncertainty(
    model: Model, variances: Variances, views: Views, memory: float | None
) -> dict[Quantity, HostMatrix]:
    """The same additions from the factor that gave an exact PEV, so that nothing is compiled."""
    views, cells = _grouped_views(model, views), _group_cells(model)
    cells = cells[np.asarray(model.fixed.free).ravel()[cells]]
    every_fixed = sp.eye_array(fixed_size(model), format="csr")
    units = Functions.of(model, every_fixed[model.fixed.absorbed_free.size + cells], {})
    inverse = Inverse(model, variances, is_exact=True, tol=0.0, memory=memory, batch=len(cells))
    total: dict[Quantity, Any] = dict.fromkeys(views, 0.0)
    for images in inverse.images(units, [groups.term for groups in model.fixed.groups]):
        for unit, column in zip(units[images.chosen].columns().T, images.columns.T):
            fractions = _through_groups(model, unit)  # this column of Q
            covariances = _through_groups(model, column)  # of Q C_gg + 2 C_ug
            for quantity, view in views.items():
                products = (view.of_effects(x[view.term]) for x in (fractions, covariances))
                total[quantity] += np.multiply(*products)
    return total


def _through_groups(model: Model, unknowns: HostVector) -> dict[str, HostMatrix]:
    """Q g + 2 u for each term, from a vector of all the unknowns."""
    fixed, effects = in_parts(model, unknowns[:, None])
    return with_groups(model, fixed[..., 0], {name: 2 * u[..., 0] for name, u in effects.items()})


def _grouped_views(model: Model, views: Views) -> Views:
    """The views that fixed groups enter. A Mendelian term is free of them."""
    grouped = [groups.term for groups in model.fixed.groups]
    return {q: view for q, view in views.items() if view.term in grouped and not view.mendelian}


def _group_cells(model: Model) -> HostIndex:
    """The places of the groups among the cells of β, which are numbered row by row."""
    numbers = np.arange(model.fixed.free.size).reshape(model.fixed.free.shape)
    by_effect = [
        numbers[groups.rows(place), trait]
        for groups in model.fixed.groups
        for place, trait in groups.cells
    ]
    return np.concatenate(by_effect)


def _in_batches(cells: HostIndex, batch: int) -> Int[np.ndarray, "batches batch"]:
    """The cells in rows of equal length. The last is filled up with -1."""
    batch = min(batch, len(cells))
    return np.pad(cells, (0, -len(cells) % batch), constant_values=-1).reshape(-1, batch)
