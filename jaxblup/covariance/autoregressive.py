"""First-order autocorrelation on a grid: K[i, j] = Π ρ ** |i − j| over the axes.

Along one axis K⁻¹ = ((1 + ρ²) I − ρ H) / (1 − ρ²), where H has ones beside its diagonal and ρ at
that diagonal's two ends. The exact route uses this inverse, and the solver its eigenvectors.
"""

import math
from functools import partial, reduce
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jaxtyping import Array, Float
from scipy.linalg import solve_banded

from jaxblup import limits
from jaxblup.arrays import (
    Blocks,
    Columns,
    HostMatrix,
    HostVector,
    Scalar,
    Square,
    Vector,
    contract,
    per_row,
    to_host,
)
from jaxblup.covariance.base import Basis, Covariance
from jaxblup.covariance.parameters import parameter

_APART = 0.45  # below ½, so that what is left of each eigenvalue is positive after rounding too


class Autoregressive(Covariance):
    """The levels are the cells of the grid, with the last axis running fastest."""

    on_host: ClassVar[bool] = True
    axes: tuple[str, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    correlations: dict[str, Scalar] = parameter(-1, 1)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def has_modes(self) -> bool:
        """Whether each axis is short enough for its eigenvectors."""
        return max(self.shape) <= limits.GRID_SIDE

    def colour(self, z: Columns) -> Columns:
        grid = z.reshape(*self.shape, -1)
        for axis, (correlation, _) in enumerate(self._by_axis):
            along = _recursion(correlation.astype(z.dtype), jnp.moveaxis(grid, axis, 0))
            grid = jnp.moveaxis(along, 0, axis)
        return grid.reshape(z.shape)

    def diagonal(self) -> Vector:
        return jnp.full(self.size, 1.0)

    def basis(self, information: Blocks) -> Basis:
        return self._less(0.0).basis(information) if self.has_modes else super().basis(information)

    def split(self) -> tuple[Scalar, Covariance]:
        """d and K − d I, where d is a good part of K's least eigenvalue, and smooth in ρ."""
        least = math.prod(_APART * (1 - rho**2) / (1 + rho**2) for rho, _ in self._by_axis)
        return jnp.asarray(least), self._less(least)

    def sparse_precision(self) -> tuple[sp.csr_array, float]:
        inverses, logdet = [], 0.0
        for correlation, length in self._by_axis:
            above, diagonal, below = _inverse_bands(float(correlation), length)
            inverses.append(sp.diags_array([below[:-1], diagonal, above[1:]], offsets=(-1, 0, 1)))
            logdet += (self.size - self.size / length) * math.log1p(-(float(correlation) ** 2))
        # In its default format, kron stores the zeros of a matrix that is at least half full.
        return sp.csr_array(reduce(partial(sp.kron, format="csr"), inverses)), logdet

    def host_matvec(self, x: HostMatrix) -> HostMatrix:
        grid = to_host(x).reshape(*self.shape, -1)
        for axis, (correlation, length) in enumerate(self._by_axis):
            along, bands = np.moveaxis(grid, axis, 0), _inverse_bands(float(correlation), length)
            solved = solve_banded((1, 1), bands, along.reshape(length, -1))
            grid = np.moveaxis(solved.reshape(along.shape), 0, axis)
        return grid.reshape(x.shape)

    def host_diagonal(self) -> HostVector:
        return np.ones(self.size)

    @property
    def _by_axis(self) -> list[tuple[Scalar, int]]:
        return [(self.correlations[axis], length) for axis, length in zip(self.axes, self.shape)]

    def _less(self, amount: Any) -> "Modes":
        values, vectors = zip(*(_eigenpairs(*axis) for axis in self._by_axis))
        return Modes(vectors, jnp.sqrt(reduce(jnp.kron, values) - amount))


class Modes(Covariance):
    """L = (⊗ vectors) · deviations. Its columns are orthogonal, so on a full grid the default
    preconditioner is exact."""

    vectors: tuple[Float[Array, "length length"], ...]
    deviations: Vector

    @property
    def size(self) -> int:
        return len(self.deviations)

    def colour(self, z: Columns) -> Columns:
        return self._turned("ij,ajb->aib", per_row(self.deviations, z) * z)

    def colour_transpose(self, x: Columns) -> Columns:
        return per_row(self.deviations, x) * self._turned("ji,ajb->aib", x)

    def diagonal(self) -> Vector:
        squares = Modes(tuple(own**2 for own in self.vectors), self.deviations**2)
        return squares.colour(jnp.ones((self.size, 1, 1), self.deviations.dtype))[:, 0, 0]

    def column_norms(self) -> Vector:
        return self.deviations**2

    def _turned(self, subscripts: str, x: Columns) -> Columns:
        before, grid = 1, x
        for own in self.vectors:
            grid = contract(subscripts, own, grid.reshape(before, len(own), -1))
            before *= len(own)
        return grid.reshape(x.shape)


def _recursion(correlation: Scalar, z: Float[Array, "length ..."]) -> Float[Array, "length ..."]:
    def step(previous: Array, deviate: Array) -> tuple[Array, Array]:
        value = correlation * previous + jnp.sqrt(1 - correlation**2) * deviate
        return value, value

    return jnp.concatenate([z[:1], lax.scan(step, z[0], z[1:])[1]])


def _ends(length: int) -> HostVector:
    """How many ends of the axis each position is."""
    return np.bincount([0, length - 1], minlength=length).astype(np.float32)


def _inverse_bands(correlation: float, length: int) -> Float[np.ndarray, "3 length"]:
    beside = np.full(length, -correlation)
    diagonal = 1 + correlation**2 * (1 - to_host(_ends(length)))
    return np.array([beside, diagonal, beside]) / (1 - correlation**2)


def _eigenpairs(correlation: Scalar, length: int) -> tuple[Vector, Square]:
    """Of K along one axis, from H, whose eigenvalues are distinct even at ρ = 0."""
    beside = jnp.eye(length, k=1, dtype=correlation.dtype)
    ends = correlation * _ends(length).astype(correlation.dtype)
    values, vectors = jnp.linalg.eigh(beside + beside.T + jnp.diag(ends))
    signed = jnp.where(vectors[:1] < 0, -vectors, vectors)  # so they are smooth in ρ
    return (1 - correlation**2) / (1 + correlation**2 - correlation * values), signed
