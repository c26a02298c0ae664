"""How a term enters the sparse equations: its effects are B x, and x has the sparse precision Q.

    A sparse K⁻¹                      B = I        Q = K⁻¹
    A sparse root with short rows     B = L        Q = I
    Any other sparse root             B = [I 0]    Q = [0 I; I −K]

A long row of L would join all its columns in the equations. The last form avoids that: Q⁻¹ is
[K I; I 0], so the effects have the covariance K, though K is never inverted and may be singular.

After many generations of selfing a Mendelian variance d is almost zero. A⁻¹ then holds entries of
1 / d that cancel in the factor, and take its digits with them. For such an animal x holds the
Mendelian term in place of the effect, so that 1 / d stands alone on the diagonal of Q.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxblup.arrays import HostIndex, to_host
from jaxblup.covariance.additive import Additive
from jaxblup.covariance.base import Covariance
from jaxblup.covariance.parameters import Neighbours, declared, neighbours
from jaxblup.covariance.replicated import Replicated

_SHORT_ROW = 16
_SMALL_MENDELIAN_VARIANCE = 1e-5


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
    if (inbred := _of_inbred_lines(structure)) is not None:
        return inbred
    if (inverse := structure.sparse_precision()) is not None:
        identity = sp.eye_array(structure.size, format="csr")
        slopes = tuple(map(_slopes, neighbours(structure)))
        precision = _without_stored_zeros(inverse[0])
        return Prior(identity, precision, inverse[1], np.full(structure.size, -1), slopes)
    if declared(structure) or (given := structure.sparse_root()) is None:
        return None
    root = _without_stored_zeros(given)
    row_pairs = (np.diff(root.indptr).astype(float) ** 2).sum()
    column_pairs = (np.bincount(root.indices).astype(float) ** 2).sum()
    if row_pairs > max(_SHORT_ROW * root.nnz, column_pairs / 5):
        return _saddle(root @ root.T)
    rank = root.shape[1]
    return Prior(root, sp.eye_array(rank, format="csr"), 0.0, np.full(rank, -1))


def _without_stored_zeros(matrix: sp.sparray) -> sp.csr_array:
    """A copy. The factor has room only for entries that are not zero."""
    copy = sp.csr_array(matrix, dtype=np.float64, copy=True)
    copy.sum_duplicates()
    copy.eliminate_zeros()
    return copy


def _of_inbred_lines(structure: Covariance) -> Prior | None:
    """The prior of a pedigree in which some Mendelian variances are small, and otherwise None.

    With S selecting those animals, B = (I − S P)⁻¹, and the Mendelian terms are (I − P) B x.
    """
    copies = 1
    if isinstance(structure, Replicated):
        copies = structure.copies
        structure = structure.inner
    if not isinstance(structure, Additive):
        return None
    relationship = structure.relationship
    is_small = to_host(relationship.mendelian_variance) < _SMALL_MENDELIAN_VARIANCE
    if not is_small.any():
        return None
    shares, identity = relationship.links.host_shares(), sp.eye_array(structure.size, format="csr")
    inherited = _without_stored_zeros(sp.diags_array(1.0 * is_small) @ shares)
    loading, power = identity, inherited
    while power.nnz:  # I + M + M² + … = (I + M)(I + M²)(I + M⁴)…
        loading, power = loading + loading @ power, power @ power
    mendelian = identity - (shares - inherited) @ loading
    precision = mendelian.T @ relationship._host_precision() @ mendelian
    loading, precision = (sp.kron(m, sp.eye_array(copies), "csr") for m in (loading, precision))
    logdet, follows = copies * relationship.host_logdet(), np.full(precision.shape[0], -1)
    return Prior(loading, _without_stored_zeros(precision), logdet, follows)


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
