"""A model with its solution, and what follows for any linear function of its effects."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxblup import limits
from jaxblup.arrays import HostBlocks, HostMask, HostMatrix, HostVector, to_host
from jaxblup.estimation.exact_evidence import mean_products
from jaxblup.estimation.rates import Rates
from jaxblup.exact.design import Design
from jaxblup.exact.planning import exact_is_cheap, exact_route
from jaxblup.exceptions import ConvergenceWarning, InputError, warn
from jaxblup.model.extremes import without_extremes
from jaxblup.model.functions import Functions, as_unknowns
from jaxblup.model.model import Model
from jaxblup.model.named import at_variances
from jaxblup.model.null_space import NullSpace
from jaxblup.model.variances import GivenVariances, Variances
from jaxblup.reliability.inverse import Inverse
from jaxblup.reliability.linearised import Linearised, linearised
from jaxblup.solve.blup import tolerance
from jaxblup.solve.solution import Solution, require_own

if TYPE_CHECKING:
    from jaxblup.inference.fit import Fit


class Errors(NamedTuple):
    covariance: HostMatrix
    weights: HostBlocks | None  # (records, traits, functions): those of the records in each


@dataclass(eq=False)
class Analysis:
    """Without a fit the variances count as known."""

    model: Model  # with the parameters in its structures
    variances: Variances
    solution: Solution
    fit: Fit | None = None
    memory: float | None = None
    has_factor: bool = False  # whether the exact route is to be used whatever it costs
    tol: float = 1e-6  # of the matrix-free solves; a variance errs by its square
    batch: int = 8
    _null_spaces: dict[int, NullSpace] = field(default_factory=dict)

    @classmethod
    def at(
        cls, model: Model, variances: GivenVariances, solution: Solution, **options: Any
    ) -> Analysis:
        require_own(model, solution)
        model, matrices = at_variances(model, variances)
        return cls(model, matrices, solution, **options)

    @classmethod
    def of(cls, fit: Fit, **options: Any) -> Analysis:
        if not hasattr(fit, "uncertainty"):
            raise InputError("Give a Fit. For known variances, reml(model, fixed=...) makes one.")
        if not fit.converged:
            warn("This comes from a fit that did not converge.", ConvergenceWarning)
        return cls.at(fit.model, fit.variances, fit.solution, fit=fit, **options)

    @cached_property
    def is_exact(self) -> bool:
        return self.has_factor or exact_is_cheap(self.model, self.memory)

    @cached_property
    def used(self) -> HostMask:
        """(records, traits), as stored: those that are seen, and in no extreme level."""
        return used_records(self.model)

    @cached_property
    def linear(self) -> Linearised:
        return linearised(self.model, self.variances, self.solution, self.is_exact, self.memory)

    def null_space(self, trait: int) -> NullSpace:
        if trait not in self._null_spaces:
            model, _ = without_extremes(self.model)
            self._null_spaces[trait] = NullSpace(model, trait, self.used[:, trait])
        return self._null_spaces[trait]

    def values(self, functions: Functions) -> HostVector:
        return (functions @ self._unknowns)[:, 0]

    @cached_property
    def _unknowns(self) -> HostMatrix:
        parts = jax.tree.map(lambda x: to_host(x)[..., None], self.solution[:2])
        return as_unknowns(self.model, parts[1], parts[0])

    @cached_property
    def _inverse(self) -> Inverse:
        tol = tolerance(self.model, self.tol if self.model.y.dtype == np.float64 else 1e-4)
        return Inverse(
            self.linear.model, self.variances, self.is_exact, tol, self.memory, self.batch
        )

    def errors(self, functions: Functions, with_weights: bool = False) -> Errors:
        """Of their estimates, by one solve each."""
        count = len(functions)
        limits.enforce("standard errors at once", count, limits.CONTRASTS, "Ask for fewer.")
        covariance = np.zeros((count, count))
        weights = np.zeros((*self.model.y.shape, count), np.float32) if with_weights else None
        for images in self._inverse.images(functions):
            covariance[:, images.chosen] = functions @ images.columns
            if weights is not None:
                weights[:, :, images.chosen] = images.weights
        further = self._through_thresholds(functions)
        return Errors((covariance + covariance.T) / 2 + further @ further.T, weights)

    def error_variances(self, functions: Functions) -> HostVector:
        """The diagonal alone."""
        limits.enforce(
            "standard errors at once", len(functions), limits.CONTRASTS, "Ask for fewer."
        )
        variances = (self._through_thresholds(functions) ** 2).sum(axis=1)
        for chosen, columns, _ in self._inverse.images(functions):
            own = functions[chosen]
            variances[chosen] += (own.mix @ own.rows).multiply(columns.T).sum(axis=1)
        return np.maximum(variances, 0)

    def times_errors(self, functions: Functions, weights: HostVector) -> HostVector:
        """Their errors' covariance times a vector, by one solve."""
        (images,) = self._inverse.images(functions.combined(weights[None]))
        further = self._through_thresholds(functions)
        return (functions @ images.columns)[:, 0] + further @ (weights @ further)

    def _through_thresholds(self, functions: Functions) -> HostMatrix:
        if self.linear.further is None:
            return np.zeros((len(functions), 0))
        return functions @ as_unknowns(self.model, *self.linear.further)

    def has_freedom(self, trait: int) -> bool:
        """Whether its tests allow for estimated variances."""
        is_estimated = self.fit is not None and bool(self.fit.uncertainty.covariance.any())
        return is_estimated and trait not in self.model.non_gaussian

    def freedom(self, variance: float, weights: HostMatrix) -> float:
        """Satterthwaite's, for a function of the fixed effects with these (records, traits) weights
        λ. They are the best, so the slope of its variance λ' V λ is λ' V̇ λ."""
        from jaxblup.inference.centred_fit import sampling_variance  # it imports this module

        assert self.fit is not None
        own, matrices = to_host(weights)[:, :, None], jax.tree.map(to_host, self.variances)
        sums = mean_products(self._design, self.model.terms, matrices, own, own)
        units: Any = np.ones(self.fit.layout.count)
        slopes = Rates(self.fit.layout, units, {}).derivative(sums)
        spread = sampling_variance(self.fit, slopes)
        return 2 * variance**2 / spread if spread > 0 else np.inf

    @cached_property
    def _design(self) -> Design:
        model = self.linear.model
        return exact_route(model, self.memory).design if self.is_exact else Design(model)


def used_records(model: Model) -> HostMask:
    seen = model.residual.host_observed
    return seen & (np.asarray(without_extremes(model)[1].records) == 0)
