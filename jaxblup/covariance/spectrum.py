"""The directions in which records say most about a term's draws z, for the preconditioner.

They are the leading eigenvectors V of S = L' W L, with W what the records would say at a guessed
heritability, and come from a Nyström sketch (Frangella, Tropp and Udell 2023). An orthogonal Q has
them as its first columns. L Q is another root of K, in which S is nearer to a diagonal.
"""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import lapack

from jaxblup.arrays import (
    Blocks,
    Columns,
    HostBlocks,
    HostMatrix,
    HostVector,
    Scalar,
    Vector,
    contract,
    to_device,
)
from jaxblup.covariance.base import Basis, Covariance, Latent, Point, Whitened, plus_identity
from jaxblup.kernels.blas import safe_blas
from jaxblup.kernels.blocks import invert

DIRECTIONS = 128
_PROBES = 16  # of what the directions leave
_ROUNDING = 1e-6  # of the sketch, which is made in float32


class Spectrum(eqx.Module):
    reflectors: Float[Array, "rank directions"]  # Y, with Q = I − Y T Y'
    triangle: Float[Array, "directions directions"]  # T
    norms: Vector  # the diagonal of Q' S Q, or a value that stands for it
    information: Scalar  # the sum of the guessed information

    def rotate(self, z: Latent, back: bool = False) -> Latent:
        """Q z, or Q' z."""
        along = contract("rd,r...->d...", self.reflectors, z)
        along = contract("cd,d...->c...", self.triangle.T if back else self.triangle, along)
        return z - contract("rd,d...->r...", self.reflectors, along)

    def basis(self, structure: Covariance, information: Blocks) -> Basis:
        ratio = information.sum(axis=0, keepdims=True) / self.information
        return Rotated(invert(plus_identity(self.norms[:, None, None] * ratio)), structure, self)


class Rotated(Whitened):
    """v = L Q z."""

    spectrum: Spectrum

    def expand(self, z: Latent) -> Columns:
        return super().expand(self.spectrum.rotate(z))

    def reduce(self, t: Columns, point: Point | None = None) -> Latent:
        reduced = self.spectrum.rotate(super().reduce(t), back=True)
        return reduced if point is None else reduced + point.z

    def untraced(self, z: Latent) -> Latent:
        return z

    def variance(self) -> HostBlocks:
        return np.zeros((self.structure.size, *self.inverse_pivot.shape[1:]))


def sketched(times: Callable[[HostMatrix], HostMatrix], rank: int, information: float) -> Spectrum:
    """From products with S."""
    count, random = min(DIRECTIONS, rank), np.random.RandomState(0)
    tests = random.standard_normal((rank, count))
    with safe_blas(count):
        vectors, values = _nystrom(tests, times(tests))
        factored, triangle, _ = lapack.dgeqrt(count, vectors)
    reflectors = np.tril(factored, -1) + np.eye(rank, count)

    def left(x: HostMatrix) -> HostMatrix:
        return x - vectors @ (vectors.T @ x)

    # The rest gets the mean of its eigenvalues, each weighted by itself.
    probes = left(random.standard_normal((rank, _PROBES)))
    images = left(times(probes))
    trace = np.vdot(probes, images)
    rest = np.vdot(images, images) / trace if trace > _ROUNDING * values[0] else 0.0
    norms = np.concatenate([values + rest, np.full(rank - count, rest)])
    return Spectrum(*map(to_device, (reflectors, np.triu(triangle), norms, information)))


def _nystrom(tests: HostMatrix, images: HostMatrix) -> tuple[HostMatrix, HostVector]:
    """The eigenvectors and eigenvalues of images · (tests' images)⁺ · images'."""
    values, vectors = np.linalg.eigh(tests.T @ images)
    is_real = values > _ROUNDING * max(values[-1], np.finfo(float).tiny)
    root = images @ (vectors * is_real / np.sqrt(np.where(is_real, values, 1)))
    directions, singular, _ = np.linalg.svd(root, full_matrices=False)
    return directions, singular**2
