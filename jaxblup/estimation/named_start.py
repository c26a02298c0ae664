"""Where the named parameters start, their units, and how near their ends they may come."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxblup.arrays import HostMatrix, HostVector, namespace, off_device
from jaxblup.covariance.parameters import Range
from jaxblup.estimation.layout import Layout
from jaxblup.estimation.parameters import Parameters, Theta
from jaxblup.model.model import Model
from jaxblup.model.named import parameters_of

# In units: how far an estimate stays from an open end, if the range has two ends or only one.
_MARGIN, _MARGIN_OF_ONE_END = 1e-3, 1e-6
_START_MARGIN = 1e-4  # an interior method cannot begin on an end
_OF_DEFAULT = 0.02  # in a start that is a matrix; a factor that began at zero would stay there


class NamedStart(NamedTuple):
    """For each element; all but the units are standardised."""

    theta: Any
    units: Any
    lower: Any
    upper: Any

    def inside(self, theta: Any) -> Any:
        ends = (self.lower + _START_MARGIN, self.upper - _START_MARGIN)
        return namespace(theta, self).clip(theta, *ends)


def named_start(model: Model, layout: Layout, rough: Mapping[str, Any], dtype: Any) -> NamedStart:
    """`rough` has a variance for each effect of the terms whose G follows from parameters."""
    declared, parts = parameters_of(model), [[np.zeros(0, dtype)] * 4]
    for named in layout.named or ():
        value, limits, _ = declared[named]
        value, cov = off_device(value), model.term(named.term).cov
        from_data = cov._start(rough[named.term]) if cov and named.of_effects else {}
        value, unit = from_data.get(named.name) or (value, _unit(value, limits))
        has_two_ends = math.isfinite(limits.upper - limits.lower)
        margin = 0 if limits.closed else _MARGIN if has_two_ends else _MARGIN_OF_ONE_END
        own = (value / unit, unit, limits.lower / unit + margin, limits.upper / unit - margin)
        parts.append([namespace(x).broadcast_to(x, named.shape).ravel() for x in own])
    start = NamedStart(*(namespace(own).concatenate(own).astype(dtype) for own in zip(*parts)))
    return start._replace(theta=start.inside(start.theta))


def _unit(value: Any, limits: Range) -> Any:
    """Half the range; without two ends, how far the declared value is from the one, or from 0."""
    xp = namespace(value)
    if math.isfinite(width := limits.upper - limits.lower):
        return xp.full_like(value, width / 2)
    end = next((end for end in (limits.lower, limits.upper) if math.isfinite(end)), 0)
    return xp.where(value == end, 1, abs(value - end))


def turning_terms(model: Model, layout: Layout, held: HostVector) -> tuple[str, ...]:
    """Those whose loadings are reported in a stated rotation, since none of them is held."""
    values = layout.unpacked(held)
    covs = {term.name: term.cov for term in model.terms if term.cov and term.name in layout.formed}
    return tuple(
        term
        for term, cov in covs.items()
        if all(np.isnan(values[f"{term}.{name}"]).all() for name in cov._turned)
    )


def nearest(parameters: Parameters, theta: HostVector, term: str, matrix: HostMatrix) -> HostVector:
    """With the term's parameters at which its G is nearest to this matrix, by least squares."""
    from scipy.optimize import least_squares

    own = parameters.free & parameters.layout.of_effects(term)
    default, _ = parameters.on_host(_matrices_and_slopes, theta)[term]
    target = (1 - _OF_DEFAULT) * matrix + _OF_DEFAULT * default
    deviations = np.sqrt(np.where(target.diagonal() > 0, target.diagonal(), 1))
    scale = np.outer(deviations, deviations).ravel()

    def moved(values: HostVector) -> HostVector:
        result = theta.copy()
        result[own] = values
        return result

    def at(values: HostVector) -> tuple[HostMatrix, Any]:
        return parameters.on_host(_matrices_and_slopes, moved(values))[term]

    def misfit(values: HostVector) -> HostVector:
        return (at(values)[0] - target).ravel() / scale

    def slopes(values: HostVector) -> HostMatrix:
        return at(values)[1].reshape(len(scale), -1)[:, own] / scale[:, None]

    if not own.any():
        return theta
    named = own[len(parameters.layout.entries) :]
    lower, upper = parameters.lower[named], parameters.upper[named]
    found = least_squares(misfit, theta[own], slopes, (lower, upper), max_nfev=100).x
    return moved(np.clip(found, lower + _START_MARGIN, upper - _START_MARGIN))


def _matrices_and_slopes(parameters: Parameters, theta: Theta) -> dict[str, Any]:
    variances = parameters.variances(theta)
    return {term: (variances[term], own) for term, own in parameters.rates(theta).formed.items()}
