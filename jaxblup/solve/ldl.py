"""Sparse factorisation and selected inverse of a positive definite matrix.

METIS orders the equations. In a pedigree most of the factor then lies in a trailing block of
widely used ancestors; that block is dense and goes to LAPACK.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymetis
import scipy.sparse as sp
from scipy.linalg import lapack

from jaxblup.arrays import HostIndex, HostMatrix, HostVector
from jaxblup.errors import InputError
from jaxblup.solve import ldl_kernels as kernels

# Rough seconds for a factor and its inverse. They only weigh one layout or route against another.
_PER_SPARSE_PAIR = 3e-9
PER_DENSE_FLOP = 1 / 5e10


@dataclass(frozen=True)
class Ordering:
    """An elimination order, and what a factor in that order would cost."""

    pattern: sp.csr_array
    order: HostIndex
    counts: HostIndex  # entries in each leading column
    memory: float
    seconds: float

    @cached_property
    def position(self) -> HostIndex:
        return np.argsort(self.order)

    @cached_property
    def layout(self) -> tuple[HostIndex, HostIndex]:
        """The starts and rows of the leading columns."""
        starts = np.concatenate([[0], np.cumsum(self.counts)])
        return starts, kernels.factor_rows(*_permuted(self.pattern, self.order), starts)

    def locate(self, i: HostIndex, j: HostIndex) -> HostIndex:
        places = kernels.locate(*self.layout, len(self.order), self.position[i], self.position[j])
        assert places.min(initial=0) >= 0, "an entry outside the analysed pattern"
        return places


def _permuted(pattern: sp.csr_array, order: HostIndex) -> tuple[HostIndex, HostIndex]:
    permuted = pattern[order][:, order]
    return permuted.indptr.astype(np.int64), permuted.indices.astype(np.int64)


def order_equations(pattern: sp.csr_array, budget: float) -> Ordering:
    """Counting stops early once the factor cannot fit `budget` bytes; `memory` then exceeds it."""
    graph = sp.csr_array(sp.triu(pattern, 1) + sp.tril(pattern, -1))
    size, order = pattern.shape[0], np.arange(pattern.shape[0])
    if graph.nnz:
        order = np.array(
            pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))[0]
        )
    counts, peak = kernels.column_counts(*_permuted(pattern, order), budget / 12)

    def seconds(leading: np.ndarray) -> float:
        pairs = (counts[leading].astype(float) ** 2).sum() / 2
        return pairs * _PER_SPARSE_PAIR + float(size - leading.sum()) ** 3 * PER_DENSE_FLOP

    # `peak` grows up the elimination tree, so columns above any height can move to the end.
    leading = min((peak <= 1.5**power for power in range(28)), key=seconds)
    memory = (
        20.0 * counts[leading].sum() + 16.0 * float(size - leading.sum()) ** 2 + 60.0 * pattern.nnz
    )
    order = np.concatenate([order[leading], order[~leading]])
    return Ordering(
        pattern, order, counts[leading], max(memory, 12.0 * counts.sum()), seconds(leading)
    )


class Factor:
    """L D L' of a matrix whose pattern lies within the ordering's."""

    def __init__(self, ordering: Ordering, matrix: sp.sparray) -> None:
        self.ordering = ordering
        starts, rows = ordering.layout
        self.lead, dense = len(starts) - 1, len(ordering.order) - len(starts) + 1
        self.storage = np.zeros(len(rows) + dense**2)
        upper = sp.triu(sp.csr_array(matrix), format="coo")
        self.storage[ordering.locate(upper.row, upper.col)] = upper.data
        values, tail = self._parts(self.storage)
        kernels.eliminate(starts, rows, values, tail)
        failed = dense and lapack.dpotrf(tail.T, lower=True, clean=False, overwrite_a=True)[1]
        pivots = np.concatenate([values[starts[:-1]], np.diagonal(tail) ** 2])
        if failed or not (pivots > 1e-14 * matrix.diagonal()[ordering.order]).all():
            raise InputError(
                "The equations are singular to working precision, so they have no exact route. "
                "Remove confounded terms, or use a Monte Carlo method."
            )
        self.logdet = float(np.log(pivots).sum())

    def solve(self, b: HostMatrix) -> HostMatrix:
        values, tail = self._parts(self.storage)
        x = np.ascontiguousarray(b[self.ordering.order], np.float64)
        kernels.substitute(*self.ordering.layout, values, x, False)
        if len(tail):
            x[self.lead :] = lapack.dpotrs(tail.T, x[self.lead :], lower=True)[0]
        kernels.substitute(*self.ordering.layout, values, x, True)
        return x[self.ordering.position]

    def inverse_at(self, i: HostIndex, j: HostIndex) -> HostVector:
        """Entries of the inverse, where the pattern has them."""
        return self._inverse[self.ordering.locate(i, j)]

    def inverse_forms(self, left: sp.csr_array, right: sp.csr_array) -> HostVector:
        """The diagonal of left · inverse · right', for rows whose columns meet in the pattern."""
        forms, widths = np.zeros(left.shape[0]), np.diff(right.indptr)
        pairs = np.diff(left.indptr).astype(np.int64) * widths
        for rows in np.array_split(np.arange(len(forms)), pairs.sum() // 5_000_000 + 1):
            row = np.repeat(rows, pairs[rows])
            within = np.arange(len(row)) - np.repeat(
                np.cumsum(pairs[rows]) - pairs[rows], pairs[rows]
            )
            a, b = (
                left.indptr[row] + within // widths[row],
                right.indptr[row] + within % widths[row],
            )
            products = (
                left.data[a] * right.data[b] * self.inverse_at(left.indices[a], right.indices[b])
            )
            forms += np.bincount(row, products, len(forms))
        return forms

    @cached_property
    def _inverse(self) -> HostVector:
        inverse = self.storage.copy()
        values, tail = self._parts(inverse)
        if len(tail):
            lapack.dpotri(tail.T, lower=True, overwrite_c=True)
        kernels.select_inverse(*self.ordering.layout, values, tail)
        return inverse

    def _parts(self, storage: HostVector) -> tuple[HostVector, HostMatrix]:
        split, dense = len(self.ordering.layout[1]), len(self.ordering.order) - self.lead
        return storage[:split], storage[split:].reshape(dense, dense)
