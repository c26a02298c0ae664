"""The quantities whose PEV is wanted. Each is a linear combination of one level's effects, so
every estimator needs only its scalar form. Covariances follow by polarisation:
Cov(a, b) = (Var(a + b) − Var(a − b)) / 4.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxblup.arrays import Blocks, Columns, Square, contract, multiply
from jaxblup.model.model import Effects, Model
from jaxblup.model.variances import Variances

Targets = Float[Array, "levels targets"]


class View(eqx.Module):
    combinations: Float[Array, "targets effects"] | None  # None: each effect by itself
    term: str = eqx.field(static=True)
    mendelian: bool = eqx.field(static=True, default=False)

    def of(self, model: Model, effects: Effects) -> Columns:
        u, relationship = effects[self.term], model.term(self.term).structure.pedigree()
        u = relationship.mendelian(u) if self.mendelian and relationship else u
        return u if self.combinations is None else multiply(self.combinations, u)

    def of_blocks(self, blocks: Blocks) -> Targets:
        """The variances of the targets, from the covariances of the effects."""
        if self.combinations is None:
            return jnp.diagonal(blocks, axis1=1, axis2=2)
        return contract("qa,lab,qb->lq", self.combinations, blocks, self.combinations)

    def prior(self, model: Model, variances: Variances) -> Targets:
        levels = model.term(self.term).structure.prior(self.mendelian)
        return levels[:, None] * self.of_blocks(variances[self.term][None])


def _scale(variance: Square) -> Float[Array, " effects"]:
    diagonal = jnp.diagonal(variance)
    return jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))


def pairs(variance: Square) -> Float[Array, "targets effects"]:
    """The sum of each pair of standardised effects, then each difference."""
    units = jnp.diag(1 / _scale(variance))
    a, b = np.triu_indices(len(variance), 1)
    return jnp.concatenate([units[a] + units[b], units[a] - units[b]])


def blocks_from(diagonal: Targets, of_pairs: Targets, variance: Square) -> Blocks:
    """Covariance blocks, from the variances of the effects and of their `pairs`."""
    size, scale = len(variance), _scale(variance)
    a, b = np.triu_indices(size, 1)
    covariances = (of_pairs[:, : len(a)] - of_pairs[:, len(a) :]) / 4 * (scale[a] * scale[b])[None]
    blocks = diagonal[:, :, None] * jnp.eye(size, dtype=diagonal.dtype)[None]
    return blocks.at[:, a, b].set(covariances).at[:, b, a].set(covariances)
