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
from scipy.linalg import lapack, solve_triangular

from jaxblup.arrays import (
    Blocks,
    Columns,
    HostIndex,
    HostMatrix,
    HostVector,
    Index,
    Vector,
    add_at,
    contract,
    sum_by,
    take,
    to_device,
    to_host,
)
from jaxblup.covariance.additive import Additive, peel
from jaxblup.covariance.base import Basis, Covariance, plus_identity
from jaxblup.covariance.genotypes import Genotypes
from jaxblup.covariance.matrix import check_dense_size
from jaxblup.errors import InputError
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.pedigree.relationship import Relationship
from jaxblup.table import positions

Dense = Float[Array, "genotyped genotyped"]
_COLUMNS_AT_ONCE = 32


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
        inner = peel(self.relationship, plus_identity(information, extra))
        return _Corrected(inner.inverse_pivot, inner, self.genotyped, self.correction)

    def sparse_precision(self) -> tuple[sp.csr_array, float]:
        inverse, logdet = Additive(self.relationship).sparse_precision()
        pick = sp.eye_array(self.size, format="csr")[np.asarray(self.genotyped)]
        return sp.csr_array(
            inverse + pick.T @ sp.csr_array(to_host(self.correction)) @ pick
        ), logdet + self.logdet_ratio


def _on_block(matrix: Dense, genotyped: Index, x: Columns) -> Columns:
    return add_at(
        jnp.zeros_like(x), genotyped, contract("ij,j...->i...", matrix, take(x, genotyped))
    )


class _Corrected(Basis):
    inner: Basis
    genotyped: Index
    correction: Dense

    def expand(self, z: Columns) -> Columns:
        return self.inner.expand(z)

    def reduce(self, t: Columns, point: tuple[Columns, Columns] | None = None) -> Columns:
        return self.inner.reduce(
            t if point is None else t + _on_block(self.correction, self.genotyped, point[1]), point
        )

    def coordinates(self, v: Columns) -> Columns:
        return self.inner.coordinates(v)


def single_step(pedigree: Pedigree, genotypes: Genotypes, blend: float, tune: bool) -> SingleStep:
    """G is first blended with A22, then shifted and scaled to A22's mean diagonal and mean."""
    check_dense_size("the genotyped block of single step", len(genotypes), copies=8)
    rows, count = positions(genotypes.labels, pedigree.labels), len(genotypes)
    a, g, share = _relationships_among(pedigree, rows), genotypes.dense_relationship(), 1 - blend
    g *= share
    g += blend * a
    if tune and count > 1:
        slope = (a.trace() / count - a.mean()) / (g.trace() / count - g.mean())
        g *= slope
        g += a.mean() - g.mean()
        share *= slope
    root_a, root_g = _cholesky(a), _cholesky(g)
    del a, g
    logdet_ratio = 2 * float(np.log(np.diag(root_g) / np.diag(root_a)).sum())
    inverse_a = _inverse(root_a)
    correction = to_device(_inverse(root_g) - inverse_a)
    moved = solve_triangular(root_a, root_g.T, trans="T", lower=True).T
    moved[np.diag_indices(count)] -= 1
    shift = to_device(inverse_a @ moved)
    del root_a, moved
    # H − A = A·2 (A22⁻¹ G A22⁻¹ − A22⁻¹) A2·
    middle = inverse_a @ root_g
    middle = middle @ middle.T - inverse_a
    diagonal = 1 + pedigree.inbreeding + _extra_variance(pedigree.relationship, rows, middle)
    arrays = (to_device(rows), correction, shift, to_device(inverse_a), to_device(diagonal))
    return SingleStep(pedigree.relationship, *arrays, logdet_ratio, float(share))


def _cholesky(matrix: HostMatrix) -> HostMatrix:
    diagonal = np.diag(matrix).copy()
    root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed or (np.diag(root) ** 2 < 1e-10 * diagonal).any():
        raise InputError("G is singular; raise blend, as in single_step(id, blend=0.05).")
    return root


def _inverse(root: HostMatrix) -> HostMatrix:
    inverse = lapack.dpotri(root, lower=True)[0]
    inverse += np.tril(inverse, -1).T
    return inverse


def _column_batches(count: int) -> list[HostIndex]:
    """Equal batches of 0 … count, the last filled up with -1."""
    width = min(count, _COLUMNS_AT_ONCE)
    return list(
        np.pad(np.arange(count), (0, -count % width), constant_values=-1).reshape(-1, width)
    )


@jax.jit
def _columns_of_a(
    relationship: Relationship, rows: Index, x: Float[Array, "genotyped batch"]
) -> Array:
    """A·2 x."""
    return relationship.matvec(sum_by(x, rows, relationship.size))


def _relationships_among(pedigree: Pedigree, rows: HostIndex) -> HostMatrix:
    """A22, by sweeps over these animals' ancestors alone."""
    relationship, places = pedigree.ancestry(rows)
    among, device_places = np.empty((len(rows), len(rows))), to_device(places)
    for batch in _column_batches(len(rows)):
        unit = _units(len(rows), batch)
        among[batch[batch >= 0]] = np.asarray(_columns_of_a(relationship, device_places, unit))[
            places
        ].T[batch >= 0]
    return among


@jax.jit
def _products(relationship: Relationship, rows: Index, x: Array, y: Array) -> Vector:
    return (_columns_of_a(relationship, rows, x) * _columns_of_a(relationship, rows, y)).sum(axis=1)


def _extra_variance(relationship: Relationship, rows: HostIndex, middle: HostMatrix) -> HostVector:
    """diag(A·2 · middle · A2·)."""
    total, device_rows = np.zeros(relationship.size), to_device(rows)
    for batch in _column_batches(len(rows)):
        total += _products(
            relationship, device_rows, _units(len(rows), batch), to_device(middle[batch].T)
        )
    return total


def _units(count: int, batch: HostIndex) -> Array:
    return to_device(1.0 * (np.arange(count)[:, None] == batch))
