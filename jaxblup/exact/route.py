"""What the sparse and the dense exact route have in common."""

from __future__ import annotations

import abc
from copy import copy
from typing import Any

import numpy as np

from jaxblup.arrays import HostBlocks, HostMatrix, HostVector
from jaxblup.covariance.base import Covariance
from jaxblup.covariance.parameters import values_of
from jaxblup.exact.design import Design, HostVariances
from jaxblup.model.model import Model


class Factorised(abc.ABC):
    """The model solved exactly at given variances, with P = V⁻¹ − V⁻¹ X (X' V⁻¹ X)⁻¹ X' V⁻¹."""

    logdet: float  # log |V| + log |X' V⁻¹ X|

    @abc.abstractmethod
    def project(self, y: HostMatrix) -> HostMatrix:
        """P y."""

    @abc.abstractmethod
    def traces(self) -> dict[str, HostMatrix]:
        """For each covariance matrix G, the T with tr(P dV) = Σ T ∘ dG."""

    def structure_traces(self, term: str) -> HostVector:
        """tr(P V̇) for each element of each parameter of a term's K."""
        raise NotImplementedError

    @abc.abstractmethod
    def record_blocks(self) -> HostBlocks:
        """The diagonal blocks of P, one for each record."""

    @abc.abstractmethod
    def error_slopes(self, term: str, mendelian: bool, weights: HostBlocks) -> HostBlocks:
        """The derivative of Σ weights ∘ `error_blocks` in each record's residual covariance."""

    @abc.abstractmethod
    def error_blocks(self, term: str, mendelian: bool) -> HostBlocks:
        """The PEV among each level's effects, or among its Mendelian terms."""

    @abc.abstractmethod
    def fixed_estimates(self, y: HostVector) -> HostVector:
        """(X' V⁻¹ X)⁻¹ X' V⁻¹ y."""

    @abc.abstractmethod
    def forced(self, y: HostMatrix, k: HostMatrix) -> tuple[HostMatrix, HostMatrix]:
        """The β and α with V α + X β = y and X' α = k."""

    @abc.abstractmethod
    def fixed_variances(self) -> HostVector:
        """The diagonal of (X' V⁻¹ X)⁻¹."""


class Route(abc.ABC):
    """A way to factorise a design, with its cost known beforehand."""

    design: Design
    memory: float
    seconds: float
    is_sparse = False  # then most of its cost is the inverse, which only traces and PEV need
    _latest: tuple[list[bytes], Factorised] | None = None

    def factorise(self, variances: HostVariances) -> Factorised:
        """The latest factor is kept, since a fit, its PEV and its standard errors share one."""
        wanted = [variances[name].tobytes() for name in sorted(variances)]
        latest = self._latest
        if latest is None or latest[0] != wanted:
            latest = self._latest = None  # freed before the next is made
            own = {name: matrix.copy() for name, matrix in variances.items()}
            latest = self._latest = (wanted, self._factorise(own))
        return latest[1]

    def at(self, model: Model) -> Route:
        """The route for other values of the structures' parameters, or for other working
        residuals. It shares all the rest."""
        terms = self.design.terms
        moved = [t for t in model.terms if not _same_values(t.structure, terms[t.name].structure)]
        working: Any = (model.residual.working, self.design.working)
        if not moved and np.array_equal(*working):
            return self
        self.forget()
        route = copy(self)
        route.design = copy(self.design)
        route.design.terms = terms | {term.name: term for term in moved}
        route.design.working = model.residual.working
        if moved:
            route._renew([term.name for term in moved], self)
        return route

    @abc.abstractmethod
    def _renew(self, terms: list[str], origin: Any) -> None:
        """What depends on these terms' structures, in a copy of `origin`."""

    def forget(self) -> None:
        self._latest = None

    @abc.abstractmethod
    def _factorise(self, variances: HostVariances) -> Factorised: ...


def _same_values(one: Covariance, other: Covariance) -> bool:
    return all(map(np.array_equal, values_of(one).values(), values_of(other).values()))
