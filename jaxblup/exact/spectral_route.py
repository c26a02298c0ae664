"""The dense route for one variance beside the residual's, by one eigendecomposition.

With the weights W and √W Z K Z' √W = U S U', the weighted records have the covariance
σ²e I + σ²g U S U'. Any pair of variances then costs only products with U.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxblup.arrays import HostBlocks, HostMatrix, HostVector, to_host
from jaxblup.covariance.parameters import declared
from jaxblup.covariance.spectral import Spectral
from jaxblup.exact.dense_route import DenseFactorised, DenseRoute, inverse_and_logdet
from jaxblup.exact.design import Design, HostVariances
from jaxblup.exact.route import Factorised
from jaxblup.kernels.blas import safe_blas


class _Spectrum(NamedTuple):
    values: HostVector  # S
    vectors: HostMatrix  # U
    levels: HostMatrix  # K Z' √W U


def has_one_spectrum(design: Design) -> bool:
    effects = sum(term.effects for term in design.terms.values())
    is_constant = not any(declared(term.structure) for term in design.terms.values())
    if design.is_reweighted:
        return False
    return is_constant and effects == design.observed.shape[1] == len(design.residual_names) == 1


class SpectralRoute(DenseRoute):
    def __init__(self, design: Design) -> None:
        super().__init__(design)
        (self.name,) = self.terms
        self.root_weights = design.root_weights[self.seen]

    @cached_property
    def spectrum(self) -> _Spectrum:
        structure = self.terms[self.name].structure
        z = self.design.Z[self.name][self.seen].multiply(self.root_weights).tocsr()
        is_one_to_one = z.shape[0] == z.shape[1] == z.nnz == len(np.unique(z.indices))
        is_reordering = is_one_to_one and np.diff(z.indptr).all() and np.ptp(z.data) == 0
        # Its root then holds the eigenvectors already, if float32 has not rounded them.
        if is_reordering and isinstance(structure, Spectral) and structure.root.dtype == np.float64:
            root = to_host(structure.root)
            lengths = abs(z.data[0]) * np.sqrt(np.einsum("ir,ir->r", root, root))
            return _Spectrum(lengths**2, z @ root / lengths, root * lengths)
        by_level = self.kinship[self.name] @ z[:, self.used[self.name]].T
        with safe_blas(len(self.seen)):
            values, vectors = scipy.linalg.eigh(z @ by_level, driver="evd", overwrite_a=True)
            return _Spectrum(np.maximum(values, 0), vectors, by_level @ vectors)

    @cached_property
    def x(self) -> HostMatrix:
        return self.root_weights * self.design.X[self.seen].toarray()

    @cached_property
    def rotated_x(self) -> HostMatrix:
        return self.spectrum.vectors.T @ self.x

    def _factorise(self, variances: HostVariances) -> Factorised:
        with safe_blas(len(self.seen)):
            return _SpectralFactorised(self, variances)


class _SpectralFactorised(Factorised):
    """Everything here is for the weighted records, until it is handed out."""

    def __init__(self, route: SpectralRoute, variances: HostVariances) -> None:
        self.route, self.variances, spectrum = route, variances, route.spectrum
        self.genetic = variances[route.name].item()
        self.residual = variances[route.design.residual_names[0]].item()
        self.totals = self.residual + self.genetic * spectrum.values  # V's eigenvalues along U
        self.explained = 1 - self.residual / self.totals
        self.weighted_x = self._divide(route.x, route.rotated_x)  # V⁻¹ X
        self.rotated_weighted_x = route.rotated_x / self.totals[:, None]
        self.fixed_covariance, fixed_logdet = inverse_and_logdet(route.x.T @ self.weighted_x)
        beyond = (len(route.seen) - len(self.totals)) * np.log(self.residual)
        of_weights = 2 * np.log(route.root_weights).sum()
        self.logdet = float(np.log(self.totals).sum() + beyond - of_weights + fixed_logdet)

    def _divide(self, y: HostMatrix, rotated: HostMatrix) -> HostMatrix:
        """V⁻¹ y, given U' y."""
        explained = self.route.spectrum.vectors @ (self.explained[:, None] * rotated)
        return (y - explained) / self.residual

    def _through_fixed(self, rows: HostMatrix) -> HostVector:
        """The diagonal of rows · (X' V⁻¹ X)⁻¹ · rows'."""
        return (rows @ self.fixed_covariance * rows).sum(axis=1)

    def project(self, y: HostMatrix) -> HostMatrix:
        route, projected = self.route, np.zeros_like(y)
        own = route.root_weights * y[route.seen]
        with safe_blas(len(own)):
            divided = self._divide(own, route.spectrum.vectors.T @ own)
            fixed = self.weighted_x @ (self.fixed_covariance @ (self.weighted_x.T @ own))
        projected[route.seen] = route.root_weights * (divided - fixed)
        return projected

    def traces(self) -> dict[str, HostMatrix]:
        route = self.route
        along = 1 / self.totals - self._through_fixed(self.rotated_weighted_x)  # of U' P U
        of_inverse = (len(route.seen) - self.explained.sum()) / self.residual
        whole = of_inverse - self._through_fixed(self.weighted_x).sum()
        by_name = {route.name: route.spectrum.values @ along, route.design.residual_names[0]: whole}
        return {name: np.full((1, 1), trace) for name, trace in by_name.items()}

    def record_blocks(self) -> HostBlocks:
        route, vectors = self.route, self.route.spectrum.vectors
        of_inverse = (1 - np.einsum("ir,r,ir->i", vectors, self.explained, vectors)) / self.residual
        diagonal = np.zeros(route.design.observed.size)
        of_projection = of_inverse - self._through_fixed(self.weighted_x)
        diagonal[route.seen] = route.root_weights[:, 0] ** 2 * of_projection
        return diagonal[:, None, None]

    def error_blocks(self, term: str, mendelian: bool) -> HostBlocks:
        route = self.route
        levels = route.spectrum.levels
        if mendelian:
            levels = route.design.deviations(term, mendelian) @ levels
        explained = np.einsum("lr,r,lr->l", levels, 1 / self.totals, levels)
        explained -= self._through_fixed(levels @ self.rotated_weighted_x)
        prior = route.terms[term].structure.host_prior(mendelian)
        return (prior * self.genetic - self.genetic**2 * explained)[:, None, None]

    def error_slopes(self, term: str, mendelian: bool, weights: HostBlocks) -> HostBlocks:
        return DenseFactorised(self.route, self.variances).error_slopes(term, mendelian, weights)

    def fixed_estimates(self, y: HostVector) -> HostVector:
        own = self.route.root_weights[:, 0] * y[self.route.seen]
        return self.fixed_covariance @ (self.weighted_x.T @ own)

    def forced(self, y: HostMatrix, k: HostMatrix) -> tuple[HostMatrix, HostMatrix]:
        alpha, weighted = self.project(y), self.route.root_weights * self.weighted_x
        alpha[self.route.seen] += weighted @ (self.fixed_covariance @ k)
        return self.fixed_covariance @ (weighted.T @ y[self.route.seen] - k), alpha

    def fixed_variances(self) -> HostVector:
        return np.diag(self.fixed_covariance)
