"""Independent copies of a structure, one for each environment: K ⊗ I.

A level's copies stand together, so they join the batch axis at no cost.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxblup.arrays import (
    Blocks,
    Columns,
    HostBlocks,
    HostIndex,
    HostMatrix,
    HostVector,
    Scalar,
    Vector,
)
from jaxblup.covariance.base import Basis, Covariance, Latent, Point
from jaxblup.covariance.genomic import Markers
from jaxblup.covariance.parameters import UNNAMED
from jaxblup.kernels.vectors import PerColumn


def _folded(x: Columns, copies: int) -> Columns:
    """(rows × copies, effects, batch) to (rows, effects, copies × batch)."""
    _, effects, batch = x.shape
    return x.reshape(-1, copies, effects, batch).swapaxes(1, 2).reshape(-1, effects, copies * batch)


def _unfolded(x: Columns, copies: int) -> Columns:
    rows, effects, _ = x.shape
    return x.reshape(rows, effects, copies, -1).swapaxes(1, 2).reshape(rows * copies, effects, -1)


class Replicated(Covariance):
    inner: Covariance = eqx.field(metadata=UNNAMED)
    copies: int = eqx.field(static=True)

    @property
    def is_peeled(self) -> bool:  # type: ignore[override]
        return self.inner.is_peeled

    @property
    def has_guide(self) -> bool:  # type: ignore[override]
        return self.inner.has_guide

    @property
    def on_host(self) -> bool:  # type: ignore[override]
        return self.inner.on_host

    @property
    def size(self) -> int:
        return self.inner.size * self.copies

    @property
    def rank(self) -> int:
        return self.inner.rank * self.copies

    @property
    def dense_levels(self) -> int:
        return self.inner.dense_levels * self.copies

    @property
    def holds_dense_block(self) -> bool:
        return self.inner.holds_dense_block

    def colour(self, z: Latent) -> Columns:
        return _unfolded(self.inner.colour(_folded(z, self.copies)), self.copies)

    def colour_transpose(self, x: Columns) -> Latent:
        return _unfolded(self.inner.colour_transpose(_folded(x, self.copies)), self.copies)

    def diagonal(self) -> Vector:
        return jnp.repeat(self.inner.diagonal(), self.copies)

    def basis(self, information: Blocks) -> Basis:
        return self._shared(self.inner.basis(self._mean(information)))

    def diagonal_basis(self, information: Blocks) -> Basis:
        return self._shared(self.inner.diagonal_basis(self._mean(information)))

    def adapted(self, information: HostVector) -> Covariance:
        mean = information.reshape(-1, self.copies).mean(axis=1)
        return Replicated(self.inner.adapted(mean), self.copies)

    def markers(self) -> Markers | None:
        return self.inner.markers()

    def strata(self) -> HostIndex:
        return np.repeat(self.inner.strata(), self.copies)

    def sparse_precision(self) -> tuple[sp.csr_array, float] | None:
        own = self.inner.sparse_precision()
        return None if own is None else (self._repeated(own[0]), own[1] * self.copies)

    def sparse_root(self) -> sp.csr_array | None:
        root = self.inner.sparse_root()
        return None if root is None else self._repeated(root)

    def host_matvec(self, x: HostMatrix) -> HostMatrix:
        return self.inner.host_matvec(x.reshape(self.inner.size, -1)).reshape(x.shape)

    def host_diagonal(self) -> HostVector:
        return np.repeat(self.inner.host_diagonal(), self.copies)

    def basis_logdet(self) -> Scalar | float:
        return self.copies * self.inner.basis_logdet()

    def basis_remainder(self, z: Latent) -> Latent | None:
        own = self.inner.basis_remainder(_folded(z, self.copies))
        return None if own is None else _unfolded(own, self.copies)

    def _repeated(self, matrix: sp.csr_array) -> sp.csr_array:
        return sp.kron(matrix, sp.eye_array(self.copies), "csr")

    def _mean(self, information: Blocks) -> Blocks:
        return information.reshape(-1, self.copies, *information.shape[1:]).mean(axis=1)

    def _shared(self, basis: Basis) -> Basis:
        pivots = jnp.repeat(basis.inverse_pivot, self.copies, axis=0)
        return _Shared(pivots, basis, self.copies)


class _Shared(Basis):
    """One basis for every copy, made for their mean information."""

    inner: Basis
    copies: int = eqx.field(static=True)

    def expand(self, z: Latent) -> Columns:
        return _unfolded(self.inner.expand(_folded(z, self.copies)), self.copies)

    def at(self, z: Latent) -> Point:
        return self._of_each(z, self.inner.at(_folded(z, self.copies)))

    def drawn(self, structure: Covariance, z: Latent) -> Point:
        assert isinstance(structure, Replicated)
        return self._of_each(z, self.inner.drawn(structure.inner, _folded(z, self.copies)))

    def untraced(self, z: Latent) -> Latent | None:
        own = self.inner.untraced(_folded(z, self.copies))
        return None if own is None else _unfolded(own, self.copies)

    def reduce(self, t: Columns, point: Point | None = None) -> Latent:
        point = None if point is None else point.parts
        return _unfolded(self.inner.reduce(_folded(t, self.copies), point), self.copies)

    def prior_energy(self, point: Point) -> PerColumn:
        return self.inner.prior_energy(point.parts).reshape(self.copies, -1).sum(axis=0)

    def coordinates(self, v: Columns) -> Latent:
        return _unfolded(self.inner.coordinates(_folded(v, self.copies)), self.copies)

    def variance(self) -> HostBlocks:
        return np.repeat(self.inner.variance(), self.copies, axis=0)

    def _of_each(self, z: Latent, of_all: Point) -> Point:
        return Point(z, _unfolded(of_all.v, self.copies), of_all)
