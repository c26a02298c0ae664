"""The exact route through the sparse equations, for structures with a sparse inverse or root.

As on the matrix-free path the unknowns are v with u = L_G v, so G may be singular.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Int

from jaxblup import limits
from jaxblup.arrays import HostBlocks, HostIndex, HostMatrix, HostVector, resized
from jaxblup.exact.design import Design, HostVariances, block_diagonal
from jaxblup.exact.priors import Prior, sparse_prior
from jaxblup.exact.route import Factorised, Route
from jaxblup.kernels.ldl import Factor
from jaxblup.kernels.ordering import order_equations

_STIFF = 1e3  # the random effects' variance in a record, over its residual's
_SMALL_SHARE = 3e-4  # its square is the error of a central difference


class SparseRoute(Route):
    is_sparse = True

    def __init__(self, design: Design, priors: dict[str, Prior], budget: float) -> None:
        self.design, self.priors = design, priors
        effects = {name: term.effects for name, term in design.terms.items()}
        self.Z = {
            name: z @ sp.kron(priors[name].loading, sp.eye_array(effects[name]), "csr")
            for name, z in design.Z.items()
        }
        sizes = [design.X.shape[1], *(z.shape[1] for z in self.Z.values())]
        self.offsets = dict(zip(self.Z, np.cumsum(sizes).tolist()))
        self.budget = budget
        pattern, self.follows = self._structure(effects, sum(sizes))
        self._order(self._as_factorised(pattern))

    def _as_factorised(self, pattern: sp.csr_array) -> sp.csr_array:
        """The pattern of the matrix that is factorised, from a pattern among the unknowns."""
        return pattern

    def _order(self, pattern: sp.csr_array) -> None:
        self.ordering = order_equations(pattern, self.budget, self.follows)
        self.memory, self.seconds = self.ordering.memory, self.ordering.seconds

    def _renew(self, terms: list[str], origin: Any) -> None:
        """If K⁻¹ has gained entries, both routes get an ordering with room for them."""
        priors: dict[str, Any] = {n: sparse_prior(self.design.terms[n].structure) for n in terms}
        self.priors = self.priors | priors
        pattern = self.ordering.pattern
        needed = self._as_factorised(self._prior_pattern()) != 0
        if (needed > (pattern != 0)).nnz:
            origin._order(sp.csr_array(pattern + needed))
            self.ordering, self.memory, self.seconds = (
                origin.ordering,
                origin.memory,
                origin.seconds,
            )
            limits.enforce_memory("The exact route", self.memory, "Use --reml ai.", self.budget)

    def _prior_pattern(self) -> sp.csr_array:
        sizes = {name: term.effects for name, term in self.design.terms.items()}
        own = self.priors.items()
        return self._after_fixed([sp.kron(p.pattern, np.ones((sizes[n],) * 2)) for n, p in own])

    def _after_fixed(self, parts: list[sp.sparray]) -> sp.csr_array:
        return sp.block_diag([sp.csr_array((self.design.X.shape[1],) * 2), *parts], format="csr")

    def _structure(self, effects: dict[str, int], size: int) -> tuple[sp.csr_array, HostIndex]:
        """Where the equations can have entries, and which must be eliminated after another."""
        design, priors = self.design, self.priors
        full = {name: np.ones((count, count)) for name, count in effects.items()}
        records, traits = design.observed.shape
        by_record = sp.kron(sp.eye_array(records), np.ones((1, traits)), "csr")
        touched = by_record @ abs(self.incidence(full, absolute=True))
        pattern = touched.T @ touched + self._prior_pattern() + sp.eye_array(size)
        follows = np.full(size, -1)
        for name, prior in priors.items():
            # PEV needs each level's unknowns together, and mates, whose entry in K⁻¹ may cancel.
            parents = abs(design.deviations(name, mendelian=True)) @ abs(prior.loading)
            family = self.columns(name, parents, np.ones((1, effects[name])), size)
            pattern += family.T @ family
            later = np.flatnonzero(prior.follows >= 0)
            earlier = self.equations(name, prior.follows[later], effects[name])
            follows[self.equations(name, later, effects[name])] = earlier
        return sp.csr_array(pattern), follows

    def incidence(self, roots: HostVariances, absolute: bool = False) -> sp.csr_array:
        """[X, Z (B ⊗ L_G), …]."""
        parts = [self.design.X]
        for name, z in self.Z.items():
            root = sp.kron(sp.eye_array(z.shape[1] // len(roots[name])), roots[name], "csr")
            parts.append((abs(z) if absolute else z) @ root)
        return sp.hstack(parts, format="csr")

    def prior(self, blocks: HostVariances) -> sp.csr_array:
        parts = [sp.kron(own.precision, blocks[name], "csr") for name, own in self.priors.items()]
        return self._after_fixed(parts)

    def equations(
        self, term: str, unknowns: HostIndex, effects: int
    ) -> Int[np.ndarray, "effects unknowns"]:
        """Where some of a term's unknowns stand among all equations."""
        first = self.offsets[term] + unknowns.astype(np.int64) * effects
        return first + np.arange(effects)[:, None]

    def columns(
        self, term: str, rows: sp.sparray, combination: HostMatrix, size: int
    ) -> sp.csr_array:
        """rows ⊗ combination, at the term's place among all `size` equations."""
        own = sp.kron(rows, combination, "csr")
        shifted = own.indices + self.offsets[term]
        return sp.csr_array((own.data, shifted, own.indptr), (own.shape[0], size))

    def _factorise(self, variances: HostVariances) -> Factorised:
        return SparseFactorised(self, variances)


def covariance_root(matrix: HostMatrix, least: float = 0.0) -> HostMatrix:
    """L with L L' = matrix. It is found on the scale of correlations, where no eigenvalue is taken
    to be below `least`."""
    scale = np.sqrt(np.diag(matrix))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(matrix / np.outer(safe, safe))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, least))


class SparseFactorised(Factorised):
    def __init__(self, route: SparseRoute, variances: HostVariances) -> None:
        self.route, design = route, route.design
        self.roots = {name: covariance_root(variances[name]) for name in design.Z}
        residual = design.residual_blocks(variances)
        self.blocks = np.linalg.inv(residual) * design.observed[:, :, None]
        self.precision, self.incidence = block_diagonal(self.blocks), route.incidence(self.roots)
        self.prior = route.prior({name: np.eye(len(root)) for name, root in self.roots.items()})
        information = self.incidence.T @ (self.precision @ self.incidence)
        self.matrix = information + self.prior
        self.factor = Factor(route.ordering, self.matrix)
        self.logdet = self.factor.logdet + self._prior_logdet + np.linalg.slogdet(residual)[1].sum()

    @property
    def _prior_logdet(self) -> float:
        priors = self.route.priors.items()
        return sum(len(self.roots[name]) * prior.logdet for name, prior in priors)

    def project(self, y: HostMatrix) -> HostMatrix:
        return self._solved(y)[1]

    def _solved(self, y: HostMatrix, sums: Any = 0.0) -> tuple[HostMatrix, HostMatrix]:
        """The unknowns, and P y. Beside a small residual variance that is a difference which has
        lost many digits, and refinement gives them back."""
        solution = self.factor.solve(self.incidence.T @ (self.precision @ y) - sums)
        alpha = self.precision @ (y - self.incidence @ solution)
        for _ in range(2 * self._is_stiff):
            step = self.factor.solve(self.incidence.T @ alpha - sums - self.prior @ solution)
            solution, alpha = solution + step, alpha - self.precision @ (self.incidence @ step)
        return solution, alpha

    @cached_property
    def _is_stiff(self) -> bool:
        of_terms = self.incidence[:, self.route.design.X.shape[1] :]
        return bool(((of_terms**2).sum(axis=1) * self.precision.diagonal() > _STIFF).any())

    def traces(self) -> dict[str, HostMatrix]:
        traces = {}
        for name, prior in self.route.priors.items():
            # L' T L = q I − Σ Q ∘ PEV(v). Against a variance held at zero T is not needed.
            root, entries = self.roots[name], prior.precision.tocoo()
            size = len(root)
            rows, columns = (self.route.equations(name, index, size) for index in entries.coords)
            unexplained = [
                [entries.data @ self.factor.inverse_at(i, j) for j in columns] for i in rows
            ]
            scale = np.linalg.norm(root, axis=1) + ~root.any(axis=1)
            back = np.linalg.pinv(root / scale[:, None]) / scale
            traces[name] = back.T @ (entries.shape[0] * np.eye(size) - unexplained) @ back
        return traces | self.route.design.class_sums(self.record_blocks())

    def structure_traces(self, term: str) -> HostVector:
        """The slope of log |K| + log |C|."""
        effects, traces = len(self.roots[term]), []
        for of_precision, of_logdet in self.route.priors[term].slopes:
            of_precision.eliminate_zeros()
            entries = of_precision.tocoo()
            rows, columns = (self.route.equations(term, index, effects) for index in entries.coords)
            errors = sum(map(self.factor.inverse_at, rows, columns))
            traces.append(effects * of_logdet + entries.data @ errors)
        return np.array(traces)

    def record_blocks(self) -> HostBlocks:
        return self.blocks - self.blocks @ self._fitted_errors @ self.blocks

    @cached_property
    def _fitted_errors(self) -> HostBlocks:
        return self._of_fitted(self.factor)

    def _of_fitted(self, factor: Factor) -> HostBlocks:
        """The records' blocks of W C⁻¹ W'."""
        traits = self.blocks.shape[1]
        return _sandwich(factor, [self.incidence[t::traits] for t in range(traits)])

    def error_blocks(self, term: str, mendelian: bool) -> HostBlocks:
        root = self.roots[term]
        return root @ _sandwich(self.factor, self._effects(term, mendelian)) @ root.T

    def _effects(self, term: str, mendelian: bool) -> list[sp.csr_array]:
        """Each standardised effect of each level, as a row over the unknowns."""
        rows = self.route.design.deviations(term, mendelian) @ self.route.priors[term].loading
        units, size = np.eye(len(self.roots[term])), self.incidence.shape[1]
        return [self.route.columns(term, rows, unit[None], size) for unit in units]

    def error_slopes(self, term: str, mendelian: bool, weights: HostBlocks) -> HostBlocks:
        """That needs blocks of W C⁻¹ T C⁻¹ W', with the weights in T. They are the slope of the
        selected inverse of C − t T, and come from a central difference in t."""
        root, effects = self.roots[term], self._effects(term, mendelian)
        standardised = root.T @ weights @ root
        parts = [
            effects[a].T @ sp.diags_array(standardised[:, a, b]) @ effects[b]
            for a, b in np.ndindex(root.shape)
        ]
        direction = sum(parts[1:], parts[0])
        errors = np.trace(_sandwich(self.factor, effects), axis1=1, axis2=2)
        reach = abs(standardised).sum(axis=(1, 2)) @ errors  # it bounds the norm of C⁻¹ T
        step = _SMALL_SHARE / (reach or 1)
        ordering = self.route.ordering
        ahead = self._of_fitted(Factor(ordering, self.matrix - step * direction))
        behind = self._of_fitted(Factor(ordering, self.matrix + step * direction))
        return self.blocks @ ((ahead - behind) / (2 * step)) @ self.blocks

    def fixed_estimates(self, y: HostVector) -> HostVector:
        solution, _ = self._solved(y[:, None])
        return solution[: self.route.design.X.shape[1], 0]

    def forced(self, y: HostMatrix, k: HostMatrix) -> tuple[HostMatrix, HostMatrix]:
        solution, alpha = self._solved(y, resized(k, self.incidence.shape[1]))
        return solution[: len(k)], alpha

    def fixed_variances(self) -> HostVector:
        columns = np.arange(self.route.design.X.shape[1])
        return self.factor.inverse_at(columns, columns)


def _sandwich(factor: Factor, parts: list[sp.csr_array]) -> HostBlocks:
    """For each row, the block of parts[a] · C⁻¹ · parts[b]'."""
    blocks = np.zeros((parts[0].shape[0], len(parts), len(parts)))
    for part in parts:
        part.eliminate_zeros()
    for a, b in zip(*np.triu_indices(len(parts))):
        blocks[:, a, b] = blocks[:, b, a] = factor.inverse_forms(parts[a], parts[b])
    return blocks
