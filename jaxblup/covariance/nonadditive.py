"""Dense kernels on the markers: dominance, epistasis and the Gaussian kernel."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxblup.arrays import (
    Blocks,
    Columns,
    HostIndex,
    HostMatrix,
    HostVector,
    Scalar,
    Square,
    Vector,
    contract,
    namespace,
    to_device,
    to_host,
)
from jaxblup.covariance.base import Basis, Covariance
from jaxblup.covariance.parameters import parameter
from jaxblup.covariance.spectral import Spectral, check_dense_size, spectral
from jaxblup.exceptions import InputError, listing
from jaxblup.genotypes.genotypes import Genotypes
from jaxblup.kernels.blas import safe_blas

_ROUNDINGS = 8  # on the diagonal, so that clones leave a Cholesky factor


def genomic_dominance(genotypes: Genotypes, ridge: float) -> Covariance:
    """W W' / Σ (2pq)², after Vitezica et al. (2013). A dose of 0, 1 or 2 has the code −2p², 2pq or
    −2q², and a missing one 0. A poorly called animal gets the variance (2pq)² of each missing code
    on its diagonal. A VCF's call that is missing stays so, even if it has a fractional DS."""
    genotypes.require_diploid("genomic_dominance()")
    check_dense_size("a dense dominance matrix", len(genotypes), 4)
    genotypes = genotypes.without_filled_calls()
    frequencies, heterozygotes = genotypes.means / 2, 0
    total = np.zeros((len(genotypes), len(genotypes)))
    for rows, doses, called in genotypes.blocks(least=1024):
        used, p = called & genotypes.kept[rows, None], frequencies[rows, None]
        _require_calls(genotypes, rows, used & (abs(doses - np.round(doses)) > 1e-3))
        by_dose = np.hstack([-2 * p**2, 2 * p * (1 - p), -2 * (1 - p) ** 2])
        whole = np.round(doses * used).astype(int)
        codes = used * np.take_along_axis(by_dose, whole, axis=1)
        heterozygotes += int(np.count_nonzero(whole == 1))
        with safe_blas(len(total)):
            total += codes.T @ codes
    if not heterozygotes:
        raise InputError("genomic_dominance() needs heterozygotes, and the genotypes have none.")
    variances = (2 * frequencies * (1 - frequencies)) ** 2
    total[np.diag_indices(len(total))] += genotypes.sum_where_missing(genotypes.kept * variances)
    scale = genotypes.kept @ variances
    return _with_ridge(total / scale, ridge, "the dominance matrix")


def _require_calls(genotypes: Genotypes, rows: slice, is_fractional: Any) -> None:
    if is_fractional.any():
        markers = genotypes.markers[rows].filter(is_fractional.any(axis=1))
        raise InputError(
            "genomic_dominance() needs called genotypes, since a fractional dose does not tell "
            f"how likely a heterozygote is. These markers have such doses: {listing(markers)}. "
            "--vcf-field GT takes only the calls of a VCF."
        )


def epistasis(genotypes: Genotypes, ridge: float) -> Covariance:
    """G ∘ G, with a mean diagonal of 1."""
    check_dense_size("a dense matrix of epistasis", len(genotypes), 4)
    squares = genotypes.dense_relationship() ** 2
    return _with_ridge(squares / squares.diagonal().mean(), ridge, "the matrix of epistasis")


def _with_ridge(matrix: HostMatrix, ridge: float, name: str) -> Covariance:
    matrix[np.diag_indices(len(matrix))] += ridge
    return spectral(matrix, name, overwrite=True)


class GaussianKernel(Covariance):
    """exp(−bandwidth · distances), centred as G is, and scaled to a mean diagonal of 1. Otherwise a
    low bandwidth would put most of the variance in a constant, which no record can show."""

    on_host: ClassVar[bool] = True
    distances: Square  # squared, with a mean of 1 between different animals
    bandwidth: Scalar = parameter(0.01, closed=True)  # there it is all but G

    @property
    def size(self) -> int:
        return len(self.distances)

    def colour(self, z: Columns) -> Columns:
        return self._factored().colour(z)

    def colour_transpose(self, x: Columns) -> Columns:
        return self._factored().colour_transpose(x)

    def matvec(self, x: Columns) -> Columns:
        return contract("ij,j...->i...", _centred(self.distances, self.bandwidth), x)

    def diagonal(self) -> Vector:
        return jnp.diagonal(_centred(self.distances, self.bandwidth))

    def basis(self, information: Blocks) -> Basis:
        return self._factored().basis(information)

    def host_matvec(self, x: HostMatrix) -> HostMatrix:
        with safe_blas(self.size):
            return self._on_host() @ x

    def host_columns(self, levels: HostIndex) -> HostMatrix:
        return self._on_host()[:, levels]

    def host_diagonal(self) -> HostVector:
        return self._on_host().diagonal().copy()

    def _on_host(self) -> HostMatrix:
        return _centred(to_host(self.distances), float(self.bandwidth))

    def _factored(self) -> Spectral:
        kernel = jnp.exp(-self.bandwidth * self.distances)
        rounding = _ROUNDINGS * float(jnp.finfo(kernel.dtype).eps) * self.size**0.5
        root = jnp.linalg.cholesky(kernel + rounding * jnp.eye(self.size, dtype=kernel.dtype))
        mean_diagonal = -jnp.expm1(-self.bandwidth * self.distances).mean()
        return Spectral((root - root.mean(axis=0, keepdims=True)) / jnp.sqrt(mean_diagonal))


def _centred(distances: Any, bandwidth: Any) -> Any:
    kernel = namespace(distances, bandwidth).expm1(-bandwidth * distances)
    means = kernel.mean(axis=0, keepdims=True)
    return (kernel - means - means.T + means.mean()) / -means.mean()


def gaussian_kernel(genotypes: Genotypes) -> Covariance:
    check_dense_size("a Gaussian kernel", len(genotypes), 6)
    relationship, size = genotypes.dense_relationship(), len(genotypes)
    own = relationship.diagonal()
    distances = np.maximum(own[:, None] + own[None] - 2 * relationship, 0)
    if not distances.sum() > 1e-9 * size**2:
        raise InputError("kernel() needs genotypes that differ.")
    return GaussianKernel(
        to_device(distances * size * (size - 1) / distances.sum()), to_device(1.0)
    )
