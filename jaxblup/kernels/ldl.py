"""Sparse factorisation and selected inverse of a symmetric matrix.

The matrix is positive definite, or a saddle-point system whose ordering knows the sign of each
pivot. The leading columns are L D L'. The dense tail goes to LAPACK, as C S C' with signs in S.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, solve_triangular

from jaxblup.arrays import HostIndex, HostMatrix, HostVector
from jaxblup.exceptions import SingularError
from jaxblup.kernels import elimination
from jaxblup.kernels.blas import safe_blas
from jaxblup.kernels.ordering import Ordering


class Factor:
    """The factor of a matrix whose pattern lies within the ordering's."""

    def __init__(self, ordering: Ordering, matrix: sp.sparray) -> None:
        self.ordering = ordering
        starts, rows = ordering.layout
        self.lead, dense = len(starts) - 1, len(ordering.tail)
        self.positive = int((~ordering.negative[self.lead :]).sum())  # of the tail's pivots
        self.storage = np.zeros(len(rows) + dense**2)
        upper = sp.triu(sp.csr_array(matrix), format="coo")
        self.storage[ordering.locate(upper.row, upper.col)] = upper.data
        values, tail = self._parts(self.storage)
        elimination.eliminate(starts, rows, values, tail)
        with safe_blas(dense):
            _signed_cholesky(self.tail_root, self.positive)
        leading = np.where(ordering.negative[: self.lead], -1, 1) * values[starts[:-1]]
        self.pivots = np.concatenate([leading, np.diagonal(tail) ** 2])  # without their signs
        if not (self.pivots > 1e-14 * abs(matrix.diagonal()[ordering.order])).all():
            raise SingularError
        self.logdet = float(np.log(self.pivots).sum())

    @property
    def tail_root(self) -> HostMatrix:
        """C."""
        return self._parts(self.storage)[1].T

    def multipliers(self) -> sp.coo_array:
        """The leading columns of L below its diagonal, in the order of elimination."""
        starts, rows = self.ordering.layout
        columns = np.repeat(np.arange(self.lead), np.diff(starts))
        values = self._parts(self.storage)[0]
        kept = (rows != columns) & (values != 0)
        return sp.coo_array((values[kept], (rows[kept], columns[kept])), (len(self.pivots),) * 2)

    def solve(self, b: HostMatrix) -> HostMatrix:
        values = self._parts(self.storage)[0]
        x = np.ascontiguousarray(b[self.ordering.order], np.float64)
        elimination.substitute(*self.ordering.layout, values, x, False)
        with safe_blas(len(self.tail_root)):
            half = _divide(self.tail_root, x[self.lead :])
            half[self.positive :] *= -1
            x[self.lead :] = _divide(self.tail_root, half, "T")
        elimination.substitute(*self.ordering.layout, values, x, True)
        return x[self.ordering.position]

    def inverse_at(self, i: HostIndex, j: HostIndex) -> HostVector:
        """Entries of the inverse, where the pattern has them."""
        return self._inverse[self.ordering.locate(i, j)]

    def inverse_forms(self, left: sp.csr_array, right: sp.csr_array) -> HostVector:
        """The diagonal of left · inverse · right', for rows whose columns meet in the pattern."""
        position = self.ordering.position
        sides = [(m.indptr.astype(np.int64), position[m.indices], m.data) for m in (left, right)]
        forms = elimination.forms(*self.ordering.layout, len(position), self._inverse, *sides)
        assert not np.isnan(forms).any(), "an entry outside the analysed pattern"
        return forms

    @cached_property
    def _inverse(self) -> HostVector:
        inverse = self.storage.copy()
        values, tail = self._parts(inverse)
        dense = len(tail)
        with safe_blas(dense):
            if dense:
                lapack.dpotri(tail.T, lower=True, overwrite_c=True)
            if dense > self.positive:  # that took every sign as positive
                units = np.eye(dense, dense - self.positive, -self.positive)
                negative = _divide(self.tail_root, units, "T")
                tail -= (2 * negative) @ negative.T
        elimination.select_inverse(*self.ordering.layout, values, tail)
        return inverse

    def _parts(self, storage: HostVector) -> tuple[HostVector, HostMatrix]:
        split, dense = len(self.ordering.layout[1]), len(self.ordering.order) - self.lead
        return storage[:split], storage[split:].reshape(dense, dense)


def _signed_cholesky(lower: HostMatrix, positive: int) -> None:
    """C in place of the lower triangle of C S C', where the first `positive` signs are +1."""
    first, rest = slice(positive), slice(positive, None)
    lower[first, first] = _cholesky(lower[first, first])
    if positive < len(lower):
        coupling = _divide(lower[first, first], lower[rest, first].T).T
        lower[rest, first] = coupling
        lower[rest, rest] = _cholesky(np.tril(coupling @ coupling.T - lower[rest, rest]))


def _cholesky(lower: HostMatrix) -> HostMatrix:
    if not len(lower):
        return lower
    root, failed = lapack.dpotrf(lower, lower=True, clean=False, overwrite_a=True)
    if failed:
        raise SingularError
    return root


def _divide(lower: HostMatrix, b: HostMatrix, trans: str = "N") -> HostMatrix:
    return solve_triangular(lower, b, trans, lower=True, check_finite=False) if b.size else b
