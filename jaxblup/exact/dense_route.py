"""The exact route through V = Z (K ⊗ G) Z' + R, for structures with no sparse form.

It needs only products with K, so K may be singular. Its cost is cubic in the observations.
"""

from typing import Any

import numpy as np
import scipy.linalg

from jaxblup.arrays import HostBlocks, HostMatrix, HostVector
from jaxblup.covariance.parameters import neighbours
from jaxblup.exact.design import Design, HostVariances, block_diagonal
from jaxblup.exact.route import Factorised, Route
from jaxblup.exceptions import SingularError
from jaxblup.kernels.blas import safe_blas
from jaxblup.kernels.ordering import PER_DENSE_FLOP
from jaxblup.model.random import RandomTerm


class DenseRoute(Route):
    def __init__(self, design: Design) -> None:
        self.design, self.seen = design, np.flatnonzero(design.observed)
        self._kinship: dict[str, HostMatrix] = {}
        self.used, self.Z = {}, {}  # the levels with records, and each effect's Z for them
        for name, term in self.terms.items():
            z = design.Z[name][self.seen]
            self.used[name] = used = np.unique(z.indices // term.effects)
            self.Z[name] = [z[:, used * term.effects + e] for e in range(term.effects)]
        size = float(len(self.seen) + design.X.shape[1])
        kept = sum(float(term.size) * len(self.used[name]) for name, term in self.terms.items())
        self.memory = 8 * (6 * size**2 + 3 * kept)
        rank = max(term.structure.rank for term in self.terms.values())
        self.seconds = (2 * size**3 + 2 * (size + rank) * kept) * PER_DENSE_FLOP

    @property
    def terms(self) -> dict[str, RandomTerm]:
        return self.design.terms

    @property
    def kinship(self) -> dict[str, HostMatrix]:
        """K between all levels and those with records."""
        for name in self.terms.keys() - self._kinship.keys():
            self._kinship[name] = self.terms[name].structure.host_columns(self.used[name])
        return self._kinship

    def _renew(self, terms: list[str], origin: Any) -> None:
        self._kinship = {name: own for name, own in origin.kinship.items() if name not in terms}

    def covariance(self, variances: HostVariances) -> HostMatrix:
        """V, over the observations."""
        residual = block_diagonal(self.design.residual_blocks(variances))
        total = residual[self.seen][:, self.seen].toarray()
        for name, effects in self.Z.items():
            kinship = self.kinship[name][self.used[name]]
            for z, row in zip(effects, variances[name]):
                total += z @ (sum(g * other for g, other in zip(row, effects)) @ kinship).T
        return total

    def _factorise(self, variances: HostVariances) -> Factorised:
        return DenseFactorised(self, variances)


def inverse_and_logdet(matrix: HostMatrix) -> tuple[HostMatrix, float]:
    """The inverse of a positive definite matrix, and its log-determinant."""
    if not len(matrix):
        return matrix, 0.0
    with safe_blas(len(matrix)):
        factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
        if failed:
            raise SingularError
        lower = scipy.linalg.lapack.dpotri(factor, lower=True)[0]
    return lower + np.tril(lower, -1).T, 2 * float(np.log(np.diag(factor)).sum())


class DenseFactorised(Factorised):
    def __init__(self, route: DenseRoute, variances: HostVariances) -> None:
        self.route, self.variances = route, variances
        x = route.design.X[route.seen]
        self.projection, logdet = inverse_and_logdet(route.covariance(variances))
        weighted = self.weighted_design = x.T @ self.projection
        self.fixed_covariance, fixed_logdet = inverse_and_logdet(weighted @ x)
        with safe_blas(len(self.projection)):
            self.projection -= weighted.T @ (self.fixed_covariance @ weighted)
        self.logdet = logdet + fixed_logdet

    def project(self, y: HostMatrix) -> HostMatrix:
        projected = np.zeros_like(y)
        projected[self.route.seen] = self.projection @ y[self.route.seen]
        return projected

    def traces(self) -> dict[str, HostMatrix]:
        route, traces = self.route, {}
        for name, effects in route.Z.items():
            kinship = route.kinship[name][route.used[name]]
            projected = (z.T @ self.projection for z in effects)
            sums = [[(row @ z * kinship).sum() for z in effects] for row in projected]
            traces[name] = np.array(sums)
        return traces | route.design.class_sums(self.record_blocks())

    def structure_traces(self, term: str) -> HostVector:
        route, variance = self.route, self.variances[term]
        effects, used = route.Z[term], route.used[term]
        mixed = (sum(g * z for g, z in zip(row, effects)) for row in variance)
        weights = sum(z.T @ self.projection @ other for z, other in zip(effects, mixed))
        pairs = neighbours(route.terms[term].structure)
        slopes = (pair.slope(lambda own: own.host_columns(used)[used]) for pair in pairs)
        return np.array([(weights * slope).sum() for slope in slopes])

    def record_blocks(self) -> HostBlocks:
        return self._by_record(self.projection)

    def _by_record(self, matrix: HostMatrix) -> HostBlocks:
        observed = self.route.design.observed
        place = np.cumsum(observed).reshape(observed.shape) - 1
        both_seen = observed[:, :, None] & observed[:, None, :]
        return matrix[place[:, :, None], place[:, None, :]] * both_seen

    def error_slopes(self, term: str, mendelian: bool, weights: HostBlocks) -> HostBlocks:
        """The PEV moves by Λ dR Λ', where Λ = G K Z' P is the predictor."""
        route, variance = self.route, self.variances[term]
        kinship = route.design.deviations(term, mendelian) @ route.kinship[term]
        of_effects = variance @ weights @ variance
        projected = [z.T @ self.projection for z in route.Z[term]]
        total = np.zeros_like(self.projection)
        with safe_blas(len(total)):
            for a, b in np.ndindex(variance.shape):
                middle = kinship.T @ (of_effects[:, a, b, None] * kinship)
                total += projected[a].T @ (middle @ projected[b])
        return self._by_record(total)

    def error_blocks(self, term: str, mendelian: bool) -> HostBlocks:
        route, variance = self.route, self.variances[term]
        kinship = route.design.deviations(term, mendelian) @ route.kinship[term]
        explained = np.zeros((len(kinship), *variance.shape))
        for a, b in zip(*np.triu_indices(len(variance))):
            middle = route.Z[term][a].T @ self.projection @ route.Z[term][b]
            with safe_blas(len(kinship)):
                explained[:, a, b] = explained[:, b, a] = (kinship @ middle * kinship).sum(axis=1)
        prior = route.terms[term].structure.host_prior(mendelian)
        return prior[:, None, None] * variance - variance @ explained @ variance

    def fixed_estimates(self, y: HostVector) -> HostVector:
        return self.fixed_covariance @ (self.weighted_design @ y[self.route.seen])

    def forced(self, y: HostMatrix, k: HostMatrix) -> tuple[HostMatrix, HostMatrix]:
        alpha = self.project(y)
        alpha[self.route.seen] += self.weighted_design.T @ (self.fixed_covariance @ k)
        return self.fixed_covariance @ (self.weighted_design @ y[self.route.seen] - k), alpha

    def fixed_variances(self) -> HostVector:
        return np.diag(self.fixed_covariance)
