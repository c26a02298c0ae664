"""Independent levels: K = I."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxblup.arrays import Blocks, Columns, HostBlocks, HostMatrix, HostVector, Vector, to_host
from jaxblup.covariance.base import (
    Basis,
    Covariance,
    Whitened,
    native_ascent,
    native_descent,
    plus_identity,
)
from jaxblup.kernels.blocks import invert
from jaxblup.kernels.cpu import iteration as native


class Identity(Covariance):
    is_peeled: ClassVar[bool] = True
    has_guide: ClassVar[bool] = True
    on_host: ClassVar[bool] = True
    levels: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.levels

    def colour(self, z: Columns) -> Columns:
        return z

    def colour_transpose(self, x: Columns) -> Columns:
        return x

    def diagonal(self) -> Vector:
        return jnp.full(self.levels, 1.0)  # weakly typed, so it takes the model's precision

    def basis(self, information: Blocks) -> Basis:
        return _Independent(invert(plus_identity(information)), self)

    def sparse_precision(self) -> tuple[sp.csr_array, float]:
        return sp.eye_array(self.levels, format="csr"), 0.0

    def padded(self, size: int) -> Covariance:
        return Identity(size)

    def host_matvec(self, x: HostMatrix) -> HostMatrix:
        return to_host(x)

    def host_diagonal(self) -> HostVector:
        return np.ones(self.levels)


class _Independent(Whitened):
    descend = native_descent(native.independent_descent)
    ascend = native_ascent(native.independent_ascent)

    def coordinates(self, v: Columns) -> Columns:
        return v

    def variance(self) -> HostBlocks:
        return to_host(self.inverse_pivot)
