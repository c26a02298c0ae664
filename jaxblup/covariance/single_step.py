"""Pedigree and genotypes together: H⁻¹ = A⁻¹ + (G⁻¹ − A22⁻¹) on the genotyped block.

To draw from H, draw a from A and replace its genotyped part a2 by L_G L_A⁻¹ a2, which has the
covariance G. The others follow by regression: u = a + A·2 A22⁻¹ (L_G L_A⁻¹ − I) a2.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float
from scipy.linalg import blas, lapack

from jaxblup import limits
from jaxblup.arrays import (
    Blocks,
    Columns,
    HostIndex,
    HostMatrix,
    HostVector,
    Index,
    Scalar,
    Vector,
    add_at,
    contract,
    float_dtype,
    places_of,
    sum_by,
    take,
    to_device,
    to_host,
)
from jaxblup.covariance.additive import peel
from jaxblup.covariance.base import Basis, Covariance, Point, plus_identity
from jaxblup.covariance.blending import Moments, Recipe
from jaxblup.exceptions import InputError
from jaxblup.genotypes.genotypes import Genotypes
from jaxblup.kernels.blas import safe_blas
from jaxblup.kernels.vectors import PerColumn, inner
from jaxblup.pedigree.metafounders import ancestry
from jaxblup.pedigree.relationship import Relationship

Dense = Float[Array, "genotyped genotyped"]
_COLUMNS_AT_ONCE = 32


class SingularBlockError(InputError):
    def __str__(self) -> str:
        return "G is singular; raise blend, as in single_step(id, blend=0.05)."


class SingleStep(Covariance):
    relationship: Relationship
    genotyped: Index
    correction: Dense  # G⁻¹ − A22⁻¹
    shift: Dense  # A22⁻¹ (L_G L_A⁻¹ − I)
    pedigree_inverse: Dense  # A22⁻¹
    self_relationship: Vector
    logdet_ratio: float = eqx.field(static=True)  # log |G| − log |A22|
    marker_share: float = eqx.field(static=True)  # of Z Z' / scale in G

    @property
    def size(self) -> int:
        return self.relationship.size

    @property
    def dense_levels(self) -> int:
        return len(self.genotyped)

    def colour(self, z: Columns) -> Columns:
        a = self.relationship.colour(z)
        return a + self.relationship.matvec(_on_block(self.shift, self.genotyped, a))

    def colour_transpose(self, x: Columns) -> Columns:
        shifted = _on_block(self.shift.T, self.genotyped, self.relationship.matvec(x))
        return self.relationship.colour_transpose(x + shifted)

    def diagonal(self) -> Vector:
        return self.self_relationship

    def genotyped_dual(self, dual: Columns) -> Columns:
        """G⁻¹ u2, given H⁻¹ u. Both equal A22⁻¹ (A · dual)2."""
        related = take(self.relationship.matvec(dual), self.genotyped)
        return contract("ij,j...->i...", self.pedigree_inverse, related)

    def basis(self, information: Blocks) -> Basis:
        """The peeled pedigree, where a genotype counts as information on its animal."""
        extra = sum_by(jnp.maximum(jnp.diagonal(self.correction), 0), self.genotyped, self.size)
        peeled = peel(self.relationship, plus_identity(information, extra))
        return _Corrected(peeled.inverse_pivot, peeled, self.genotyped, self.correction)

    def basis_logdet(self) -> Scalar:
        return self.relationship.logdet() + self.logdet_ratio

    def sparse_precision(self) -> tuple[sp.csr_array, float]:
        rows, correction = np.asarray(self.genotyped), to_host(self.correction)
        return _with_block(self.relationship, rows, correction, self.logdet_ratio)


def _with_block(
    relationship: Relationship, rows: HostIndex, correction: HostMatrix, logdet_ratio: float
) -> tuple[sp.csr_array, float]:
    pick = sp.eye_array(relationship.size, format="csr")[rows]
    inverse = relationship.sparse_inverse() + pick.T @ sp.csr_array(correction) @ pick
    return sp.csr_array(inverse), relationship.host_logdet() + logdet_ratio


def corrected_precision(
    relationship: Relationship, rows: HostIndex, g: HostMatrix, a: HostMatrix
) -> tuple[sp.csr_array, float]:
    """H⁻¹ and log |H|, from G and A22, which are overwritten."""
    with safe_blas(len(rows)):
        root_g, root_a = _cholesky(g), _cholesky(a)
        logdet_ratio = _logdet_ratio(root_g, root_a)
        return _with_block(relationship, rows, _inverse(root_g) - _inverse(root_a), logdet_ratio)


def _on_block(matrix: Dense, genotyped: Index, x: Columns) -> Columns:
    product = contract("ij,j...->i...", matrix, take(x, genotyped))
    return add_at(jnp.zeros_like(x), genotyped, product)


class _Corrected(Basis):
    inner: Basis
    genotyped: Index
    correction: Dense

    def expand(self, z: Columns) -> Columns:
        return self.inner.expand(z)

    def reduce(self, t: Columns, point: Point | None = None) -> Columns:
        if point is not None:
            t = t + _on_block(self.correction, self.genotyped, point.v)
        return self.inner.reduce(t, point)

    def prior_energy(self, point: Point) -> PerColumn:
        corrected = _on_block(self.correction, self.genotyped, point.v)
        return self.inner.prior_energy(point) + inner(point.v, corrected)

    def coordinates(self, v: Columns) -> Columns:
        return self.inner.coordinates(v)


def require_room(count: int) -> None:
    advice = 'The marker form has no such limit, with sampled PEV and REML: form="markers".'
    limits.enforce("rows in the genotyped block of single step", count, limits.SINGLE_STEP, advice)
    needed = limits.BYTES_PER_GENOTYPED_PAIR * count**2
    limits.enforce_memory("The genotyped block of single step", needed, advice)


def dense_step(
    relationship: Relationship, rows: HostIndex, genotypes: Genotypes, recipe: Recipe
) -> SingleStep:
    require_room(len(rows))
    with safe_blas(len(rows)):
        return _build(relationship, rows, genotypes, recipe)


def _build(
    relationship: Relationship, rows: HostIndex, genotypes: Genotypes, recipe: Recipe
) -> SingleStep:
    """LAPACK overwrites each matrix with the next, so that no more than four are held."""
    g = genotypes.dense_relationship(recipe.from_half)
    a = _relationships_among(relationship, rows)
    shares = recipe.shares(*(Moments(x.trace() / len(x), x.mean()) for x in (g, a)))
    g *= shares.markers
    g += shares.pedigree * a
    g += shares.constant
    root_a, root_g = _cholesky(a), _cholesky(g)
    logdet_ratio = _logdet_ratio(root_g, root_a)

    # With W = L_A⁻¹ and M = L_G' A22⁻¹: A22⁻¹ = W'W, and H − A = A·2 (M'M − W'W) A2·.
    w = lapack.dtrtri(root_a, lower=True, overwrite_c=True)[0]
    inverse_a = _mirrored(lapack.dlauum(w, lower=True)[0])
    m = blas.dtrmm(1.0, root_g, inverse_a, lower=True, trans_a=True)
    extra_variance = _explained(relationship, rows, m) - _explained(relationship, rows, w)
    diagonal = to_host(relationship.diagonal()) + extra_variance

    shift = blas.dtrmm(1.0, w, m, lower=True, trans_a=True, overwrite_b=True)  # transposed
    shift -= inverse_a
    correction = _inverse(root_g)
    correction -= inverse_a
    on_host = [correction, shift, inverse_a]
    del a, g, root_a, root_g, w, m, correction, shift, inverse_a
    return SingleStep(
        relationship=relationship,
        genotyped=to_device(rows),
        correction=_transposed_on_device(on_host.pop(0)),  # each is freed in turn
        shift=_transposed_on_device(on_host.pop(0)),
        pedigree_inverse=_transposed_on_device(on_host.pop(0)),
        self_relationship=to_device(diagonal),
        logdet_ratio=logdet_ratio,
        marker_share=shares.markers,
    )


def _logdet_ratio(root_g: HostMatrix, root_a: HostMatrix) -> float:
    return 2 * float(np.log(np.diag(root_g) / np.diag(root_a)).sum())


def _inverse(root: HostMatrix) -> HostMatrix:
    return _mirrored(lapack.dpotri(root, lower=True, overwrite_c=True)[0])


def _cholesky(matrix: HostMatrix) -> HostMatrix:
    diagonal = np.diag(matrix).copy()
    root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed or (np.diag(root) ** 2 < 1e-10 * diagonal).any():
        raise SingularBlockError
    return root


def _mirrored(lower: HostMatrix) -> HostMatrix:
    """A lower triangle, made symmetric in place."""
    for first in range(0, len(lower), _COLUMNS_AT_ONCE):
        band = slice(first, first + _COLUMNS_AT_ONCE)
        lower[band, first:] += np.tril(lower[first:, band], -1).T
    return lower


def _transposed_on_device(matrix: HostMatrix) -> Dense:
    """LAPACK's columns are the device's rows, so this takes one copy at most."""
    return jax.block_until_ready(jax.device_put(matrix.T.astype(float_dtype(), copy=False)))


def _column_batches(count: int) -> list[HostIndex]:
    """Equal batches of 0 … count, the last filled up with -1."""
    width = min(count, _COLUMNS_AT_ONCE)
    padded = np.pad(np.arange(count), (0, -count % width), constant_values=-1)
    return list(padded.reshape(-1, width))


@jax.jit
def _columns_of_a(
    relationship: Relationship, rows: Index, x: Float[Array, "genotyped batch"]
) -> Array:
    """A·2 x."""
    return relationship.matvec(sum_by(x, rows, relationship.size))


def _relationships_among(whole: Relationship, rows: HostIndex) -> HostMatrix:
    """A22, by sweeps over these animals' ancestors alone."""
    relationship, kept = ancestry(whole, rows)
    places = places_of(kept, whole.size)[rows]
    among, device_places = np.empty((len(rows), len(rows))), to_device(places)
    for batch in _column_batches(len(rows)):
        unit = _units(len(rows), batch)
        columns = np.asarray(_columns_of_a(relationship, device_places, unit))
        among[batch[batch >= 0]] = columns[places].T[batch >= 0]
    return among


@jax.jit
def _squares(relationship: Relationship, rows: Index, x: Float[Array, "genotyped batch"]) -> Vector:
    return (_columns_of_a(relationship, rows, x) ** 2).sum(axis=1)


def _explained(relationship: Relationship, rows: HostIndex, factor: HostMatrix) -> HostVector:
    """diag(A·2 · factor' factor · A2·)."""
    total, device_rows = np.zeros(relationship.size), to_device(rows)
    for batch in _column_batches(len(rows)):
        columns = factor[batch].T * (batch >= 0)
        total += to_host(_squares(relationship, device_rows, to_device(columns)))
    return total


def _units(count: int, batch: HostIndex) -> Array:
    return to_device(1.0 * (np.arange(count)[:, None] == batch))
