"""What the genotyped animals' values say of all others under A.

The core is the genotyped animals (2) and their ancestors (1). The ancestors' expected values are
−(A¹¹)⁻¹ A¹² x, and every other animal's is its parent average. A¹¹ is solved by conjugate
gradients, peeled with the genotyped held at zero: its factor would have a large dense block.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxblup.arrays import (
    Blocks,
    Columns,
    HostIndex,
    Index,
    Scalar,
    Vector,
    per_row,
    places_of,
    take,
    to_device,
)
from jaxblup.covariance.additive import Peeled, pinned_gains, with_gains
from jaxblup.covariance.base import Ascent, Point
from jaxblup.kernels.cg import conjugate_gradients
from jaxblup.kernels.forms import LONGEST_AXIS
from jaxblup.kernels.links import Links
from jaxblup.kernels.rows import gather, scatter
from jaxblup.kernels.sweeps import down, up
from jaxblup.kernels.vectors import PerColumn, Search, inner
from jaxblup.pedigree.metafounders import ancestry
from jaxblup.pedigree.relationship import Relationship

_TOLERANCE = {4: 5e-7, 8: 1e-12}  # by the bytes of a float; the outer solver takes it for exact
_MOST_ITERATIONS = 2_000


def embedded(x: Columns, rows: Index, size: int) -> Columns:
    return scatter(jnp.zeros((size, *x.shape[1:]), x.dtype), rows, x)


class Imputation(eqx.Module):
    """E = A·2 A22⁻¹."""

    core: Relationship
    core_rows: Index  # in the whole pedigree
    genotyped: Index  # in the core
    is_ancestor: Vector  # 0 or 1, for the core
    gain: Blocks
    descent: Links  # in which the core's animals are founders

    @property
    def rows(self) -> Index:
        """Of the genotyped, in the whole pedigree."""
        return take(self.core_rows, self.genotyped)

    def on_core(self, x: Columns) -> Columns:
        """Zeros for the ancestors."""
        return embedded(x, self.genotyped, self.core.size)

    def extend(self, x: Columns) -> Columns:
        """E x."""
        known = self.on_core(x)
        core = known - self._for_ancestors(self.core.solve(known))
        return down(self.descent, embedded(core, self.core_rows, self.descent.size))

    def gathered(self, t: Columns) -> Columns:
        """E' t."""
        core = gather(up(self.descent, t), self.core_rows)
        return gather(core - self.core.solve(self._for_ancestors(core)), self.genotyped)

    def pivots_logdet(self) -> Scalar:
        """With `whitened`, −log |A¹¹| = this − log |S|."""
        inverse_pivots = self.gain[:, 0, 0] * self.core.mendelian_variance
        return jnp.log(jnp.where(self.is_ancestor > 0, inverse_pivots, 1)).sum()

    def whitened(self, z: Columns) -> Columns:
        """S z, where S is A¹¹ after peeling, and the identity for the genotyped."""
        basis, columns = with_gains(self.core, self.gain), z.reshape(len(z), 1, -1)
        root = jnp.sqrt(basis.inverse_pivot)
        image = root * basis.reduce(jnp.zeros_like(columns), basis.at(root * columns))
        return image.reshape(z.shape) + per_row(1 - self.is_ancestor, z) * z

    def _for_ancestors(self, b: Columns) -> Columns:
        """(A¹¹)⁻¹ b1, with zeros for the genotyped."""
        mask, passes = per_row(self.is_ancestor, b), _Passes(with_gains(self.core, self.gain))

        def matvec(x: Columns) -> Columns:
            return mask * self.core.solve(mask * x) + (1 - mask) * x

        def solve(_: object, b: Columns) -> Columns:
            if b[0].size <= LONGEST_AXIS:
                return passes.solve(b.reshape(len(b), 1, -1)).reshape(b.shape) + (1 - mask) * b
            by_effect = lax.map(passes.solve, b.swapaxes(0, 1)[:, :, None])
            return by_effect[:, :, 0].swapaxes(0, 1) + (1 - mask) * b

        return mask * lax.custom_linear_solve(matvec, mask * b, solve, symmetric=True)


class _Passes(NamedTuple):
    """Of an iteration on the prior alone."""

    basis: Peeled

    def descend(self, search: Search) -> tuple[Columns, Columns, PerColumn, Point]:
        x, point, energy = self.basis.descend(search)
        return x, point.z, energy, point

    def ascend(self, image: Point, residual: Columns, length: PerColumn) -> Ascent:
        return self.basis.ascend(jnp.zeros_like(residual), image, residual, length)

    def solve(self, b: Columns) -> Columns:
        """NaN if it runs out of iterations, which the outer solver then reports."""
        residual = self.basis.reduce(b)
        energy = inner(residual, self.basis.precondition(residual))
        goal, most = _TOLERANCE[b.dtype.itemsize] ** 2 * energy, jnp.int32(_MOST_ITERATIONS)
        x, iterations = conjugate_gradients(self, jnp.zeros_like(b), residual, energy, goal, most)
        return jnp.where(iterations[None, None] < most, self.basis.expand(x), jnp.nan)


def imputation(relationship: Relationship, rows: HostIndex) -> Imputation:
    core, core_rows = ancestry(relationship, rows)
    genotyped = places_of(core_rows, relationship.size)[rows]
    is_ancestor = np.ones(core.size)
    is_ancestor[genotyped] = 0
    nothing = to_device(np.zeros((core.size, 1, 1)))
    is_outside = places_of(core_rows, relationship.size)[:-1] < 0
    return Imputation(
        core=core,
        core_rows=to_device(core_rows),
        genotyped=to_device(genotyped),
        is_ancestor=to_device(is_ancestor),
        gain=jax.jit(pinned_gains)(core, nothing, to_device(is_ancestor)),
        descent=relationship.links.only_of(is_outside),
    )
