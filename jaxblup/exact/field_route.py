"""The sparse route for a model whose residual is a field, as with ar1(nugget=false).

Such a model has R = 0, so Henderson's equations do not exist. Let w hold all unknowns, with the
prior precision Q and the incidence W. The records are then the constraint W w = y, which fixes the
field wherever it was observed: there it is the record less all other effects. So

    w = N x + J y,        W N = 0,        W J = I,

where x holds the other effects, and the field where it was not observed. The equations are

    N' Q N x = −N' Q J y,

and P y = J' Q w. The errors of w have the covariance N (N' Q N)⁻¹ N'. A small nugget in place of
the constraint would bias the results where K is nearly singular, and lose digits where it is not.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxblup.arrays import HostBlocks, HostIndex, HostMatrix, HostVector
from jaxblup.exact.design import HostVariances
from jaxblup.exact.route import Factorised
from jaxblup.exact.sparse_route import SparseFactorised, SparseRoute, covariance_root
from jaxblup.kernels.ldl import Factor

# The field's G may be singular among traits that no record has together, but it must be inverted.
# This is the least eigenvalue that its correlation matrix is given.
_LEAST_EIGENVALUE = 1e-10


class FieldRoute(SparseRoute):
    def substitution(
        self, incidence: sp.csr_array, inverse_roots: HostVariances
    ) -> tuple[sp.csr_array, sp.csr_array]:
        """N and J, given W and the inverse of the root of each field's G.

        x keeps the numbering of w, so N has an empty column for each observed value of a field.
        """
        size, no_fixed = incidence.shape[1], sp.csr_array(self.design.X.shape)
        placed, standardising = [no_fixed], []
        is_field = np.zeros(size, bool)
        for name, z in self.Z.items():
            if name in inverse_roots:
                levels = sp.eye_array(self.design.terms[name].size)
                standardising.append(sp.kron(levels, inverse_roots[name], "csr"))
                is_field[self.offsets[name] : self.offsets[name] + z.shape[1]] = True
            else:
                standardising.append(sp.eye_array(z.shape[1]))
            placed.append(z if name in inverse_roots else sp.csr_array(z.shape))
        to_unknowns = sp.block_diag([sp.eye_array(no_fixed.shape[1]), *standardising], format="csr")
        observed_cells = sp.hstack(placed, format="csr")
        from_records = sp.csr_array(to_unknowns @ observed_cells.T)
        kept = to_unknowns @ sp.diags_array(1.0 * (observed_cells.sum(axis=0) == 0))
        from_free = sp.csr_array(kept - from_records @ incidence @ sp.diags_array(1.0 * ~is_field))
        from_free.eliminate_zeros()
        return from_free, from_records

    def _as_factorised(self, pattern: sp.csr_array) -> sp.csr_array:
        full = {name: np.ones((term.effects,) * 2) for name, term in self.design.terms.items()}
        of_fields = {name: full[name] for name in self.design.replaced_by}
        reach = abs(self.substitution(abs(self.incidence(full, absolute=True)), of_fields)[0])
        return sp.csr_array(reach.T @ pattern @ reach + sp.eye_array(pattern.shape[0]))

    def _factorise(self, variances: HostVariances) -> Factorised:
        return _FieldFactorised(self, variances)


class _SubstitutedInverse:
    """N (N' Q N)⁻¹ N', which stands where other models have the inverse of their equations."""

    def __init__(self, factor: Factor, from_free: sp.csr_array) -> None:
        self.factor, self.from_free = factor, from_free

    def solve(self, b: HostMatrix) -> HostMatrix:
        return self.from_free @ self.factor.solve(self.from_free.T @ b)

    def inverse_at(self, i: HostIndex, j: HostIndex) -> HostVector:
        return self.factor.inverse_forms(self.from_free[i], self.from_free[j])

    def inverse_forms(self, left: sp.csr_array, right: sp.csr_array) -> HostVector:
        return self.factor.inverse_forms(left @ self.from_free, right @ self.from_free)


class _FieldFactorised(SparseFactorised):
    def __init__(self, route: FieldRoute, variances: HostVariances) -> None:
        self.route, design = route, route.design
        self.roots = {
            name: covariance_root(variances[name], _LEAST_EIGENVALUE * (name in design.replaced_by))
            for name in design.Z
        }
        self.incidence = route.incidence(self.roots)
        self.prior = route.prior({name: np.eye(len(root)) for name, root in self.roots.items()})
        inverse_roots = {name: np.linalg.inv(self.roots[name]) for name in design.replaced_by}
        from_free, self.from_records = route.substitution(self.incidence, inverse_roots)
        is_observed = np.bincount(from_free.indices, minlength=from_free.shape[1]) == 0
        matrix = from_free.T @ self.prior @ from_free + sp.diags_array(1.0 * is_observed)
        factor = Factor(route.ordering, matrix)
        self.factor: Any = _SubstitutedInverse(factor, from_free)
        of_fields = sum(
            2 * design.terms[name].size * np.linalg.slogdet(self.roots[name])[1]
            for name in design.replaced_by
        )
        self.logdet = factor.logdet + self._prior_logdet + of_fields

    def _solved(self, y: HostMatrix, sums: Any = 0.0) -> tuple[HostMatrix, HostMatrix]:
        solution = self.from_records @ y
        solution -= self.factor.solve(self.prior @ solution + sums)
        return solution, self.from_records.T @ (self.prior @ solution)

    def record_blocks(self) -> HostBlocks:
        """Zeros. The blocks only ever multiply R or its changes, and R is held at zero."""
        records, traits = self.route.design.observed.shape
        return np.zeros((records, traits, traits))

    def error_slopes(self, term: str, mendelian: bool, weights: HostBlocks) -> HostBlocks:
        """Zeros, for the same reason."""
        return self.record_blocks()
