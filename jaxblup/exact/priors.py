"""How a term enters the sparse equations: its effects are B x, and x has the sparse precision Q.

    A sparse K⁻¹                      B = I        Q = K⁻¹
    A sparse root with short rows     B = L        Q = I
    Any other sparse root             B = [I 0]    Q = [0 I; I −K]

A long row of L would join all its columns in the equations. The last form avoids that: Q⁻¹ is
[K I; I 0], so the effects have the covariance K, though K is never inverted and may be singular.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxblup.arrays import HostIndex
from jaxblup.covariance.base import Covariance
from jaxblup.covariance.parameters import Neighbours, declared, neighbours

_SHORT_ROW = 16


class Prior(NamedTuple):
    loading: sp.csr_array  # B
    precision: sp.csr_array  # Q
    logdet: float  # −log |det Q|
    follows: HostIndex  # see `order_equations`
    slopes: tuple[tuple[sp.csr_array, float], ...] = ()  # of Q and logdet, by each parameter

    @property
    def pattern(self) -> sp.csr_array:
        """Where Q has entries, or would have at nearby parameters."""
        return sum((abs(slope) for slope, _ in self.slopes), abs(self.precision))


def sparse_prior(structure: Covariance) -> Prior | None:
    """From the structure's sparse inverse or, failing that, its sparse root. One with parameters
    needs the inverse."""
    if (inverse := structure.sparse_precision()) is not None:
        identity = sp.eye_array(structure.size, format="csr")
        slopes = tuple(map(_slopes, neighbours(structure)))
        return Prior(identity, *inverse, np.full(structure.size, -1), slopes)
    if declared(structure) or (given := structure.sparse_root()) is None:
        return None
    root = sp.csr_array(given, dtype=np.float64)
    row_pairs = (np.diff(root.indptr).astype(float) ** 2).sum()
    column_pairs = (np.bincount(root.indices).astype(float) ** 2).sum()
    if row_pairs > max(_SHORT_ROW * root.nnz, column_pairs / 5):
        return _saddle(root @ root.T)
    rank = root.shape[1]
    return Prior(root, sp.eye_array(rank, format="csr"), 0.0, np.full(rank, -1))


def _slopes(pair: Neighbours[Any]) -> tuple[sp.csr_array, float]:
    of_precision = pair.slope(lambda own: sp.csr_array(own.sparse_precision()[0]))
    return of_precision, pair.slope(lambda own: float(own.sparse_precision()[1]))


def _saddle(kinship: sp.csr_array) -> Prior:
    """With the multipliers shifted by D times the effects, so that no pivot is zero:

        Q = [2D − D K D    I − D K]
            [I − K D          −K  ]

    D holds the reciprocals of K's absolute row sums, which makes the first block positive
    definite. A multiplier's pivot is then negative if it follows its effect.
    """
    size, spread = kinship.shape[0], np.sqrt(kinship.diagonal())
    entries = kinship.tocoo()
    real = abs(entries.data) > 1e-14 * spread[entries.row] * spread[entries.col]  # not L's fill
    lower = real & (entries.row > entries.col)
    below = sp.csr_array(
        (entries.data[lower], (entries.row[lower], entries.col[lower])), kinship.shape
    )
    kinship = below + below.T + sp.diags_array(spread**2)
    sums = abs(kinship).sum(axis=1)
    shift, identity = sp.diags_array(1 / np.where(sums > 0, sums, 1)), sp.eye_array(size)
    coupling = identity - shift @ kinship
    blocks = [[shift + coupling @ shift, coupling], [coupling.T, -kinship]]
    follows = np.concatenate([np.full(size, -1), np.arange(size)])
    loading = sp.eye_array(size, 2 * size, format="csr")
    return Prior(loading, sp.block_array(blocks, format="csr"), 0.0, follows)
