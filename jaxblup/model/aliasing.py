"""Find the fixed columns that earlier ones span, without forming a dense X.

Columns stand in one order: the absorbed factor, other large terms, then the small ones. A
column in the span of earlier columns is aliased, and any set of such columns can go together.
Each large factor is compared with each other one, and with all the small columns. A dependence
that needs two large factors and a third term is not found; the equations are then singular but
consistent, and conjugate gradients still gives the right breeding values.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jaxblup.arrays import HostIndex, HostMask, HostMatrix, HostVector

_SPANNED = 1e-10  # share of a column's sum of squares that is left after projection


@dataclass(frozen=True)
class Rank:
    """For one trait: the columns to keep, and F with F F' ≈ (X' X)⁻¹ after absorption."""

    free: HostMask
    whitening: HostMatrix
    scaling: HostVector


def analyse(
    absorbed: sp.csr_array,
    small: sp.csr_array,
    order: HostIndex,
    large: list[tuple[sp.csr_array, bool]],
) -> Rank:
    """The matrices hold one trait's records, times the square roots of their weights.

    `order` ranks the small columns, and each large term says whether it is a plain factor.
    """
    gram = (small.T @ small).toarray()
    free = np.ones(len(gram), bool)
    bases, large_free, scaling = [absorbed], [], []
    for matrix, is_factor in large:
        squares = _squares(matrix)
        left = squares - _squares(_projected(absorbed, matrix))
        keep = left > _SPANNED * squares
        if is_factor:
            for base in bases:
                keep &= ~_first_of_each_component(base, matrix)
            bases.append(matrix)
        large_free.append(keep)
        scaling.append(keep / np.sqrt(np.where(keep, left, 1)))
    for base in reversed(bases):
        projected = _projected(base, small)
        left = gram - (projected.T @ projected).toarray()
        kept, factor = _cholesky_in_order(left, np.diag(gram), order[free[order]])
        free = np.isin(np.arange(len(gram)), kept)
    whitening = np.zeros_like(gram)
    if len(kept):
        inverse = scipy.linalg.solve_triangular(factor, np.eye(len(kept)), lower=True)
        whitening[np.ix_(kept, kept)] = inverse.T
    return Rank(np.concatenate([free, *large_free]), whitening, np.concatenate([[], *scaling]))


def _squares(matrix: sp.csr_array) -> HostVector:
    return np.bincount(matrix.indices, matrix.data**2, matrix.shape[1])


def _projected(factor: sp.csr_array, matrix: sp.csr_array) -> sp.csr_array:
    """The coordinates of the matrix's columns on the factor's normalised columns."""
    squares = _squares(factor)
    scale = sp.diags_array(1 / np.sqrt(np.where(squares > 0, squares, 1)))
    return sp.csr_array(scale @ sp.csr_array(factor.T) @ matrix)


def _first_of_each_component(base: sp.csr_array, factor: sp.csr_array) -> HostMask:
    """Two crossed factors lose one rank in each connected set of levels."""
    first = np.zeros(factor.shape[1], bool)
    if base.nnz:
        cross = base.T @ factor
        component = connected_components(sp.block_array([[None, cross], [cross.T, None]]), False)[1]
        first[np.unique(component[base.shape[1] :], return_index=True)[1]] = True
    return first


def _cholesky_in_order(
    gram: HostMatrix, squares: HostVector, order: HostIndex
) -> tuple[HostIndex, HostMatrix]:
    """Take the columns in order, skipping those with nothing left: the kept, and their factor."""
    gram = gram[np.ix_(order, order)]
    kept: list[int] = []
    rows = np.zeros_like(gram)
    for j, column in enumerate(order):
        done = rows[: len(kept)]
        rest = gram[j, j:] - done[:, j] @ done[:, j:]
        if rest[0] > _SPANNED * squares[column]:
            rows[len(kept), j:] = rest / np.sqrt(rest[0])
            kept.append(j)
    return order[kept], rows[: len(kept), kept].T
