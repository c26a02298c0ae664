"""From the last round to what can be claimed: boundaries, confounding and standard errors."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxblup.arrays import HostIndex, HostMask, HostMatrix, HostVector, to_host
from jaxblup.estimation.parameters import Parameters
from jaxblup.estimation.stopping import Round

_CONFOUNDED = {4: 1e-4, 8: 1e-7}  # eigenvalue of the information on the scale of correlations
_MOVES = 0.02  # the share of a flat direction that leaves a value open
_UNINFORMED = 1e-4  # information; a standard error of 100 phenotypic variances
_ON_THE_BOUNDARY = {4: 5e-2, 8: 1e-2}  # standard errors from it


class Uncertainty(NamedTuple):
    """In the own units of all that is reported."""

    values: HostVector
    covariance: HostMatrix
    monte_carlo: HostMatrix
    confounded: HostMatrix  # rows: the directions in which the likelihood is flat
    unidentified: HostMask
    # The rank of each matrix that has lost some; and, by label, −1 or 1 for a parameter that is at
    # its lower or upper end.
    boundary: dict[str, int]

    def errors(self, covariance: HostMatrix) -> HostVector:
        """Of each value, from one of the two covariances; NaN where it is unidentified."""
        return np.where(self.unidentified, np.nan, np.sqrt(np.maximum(np.diag(covariance), 0)))


def assess(parameters: Parameters, last: Round) -> Uncertainty:
    """Standard errors hold on the boundary what is held there, through the barrier's curvature."""
    layout = parameters.layout
    last = last._replace(
        information=parameters.on_host(Parameters.without_idle, last.theta, last.information)
    )
    theta, boundary = _snapped(parameters, last)
    theta, sides = _at_the_ends(parameters, last, theta)
    rows, columns = layout.places
    is_zero = np.diag(layout.joint(theta)) == 0
    is_settled = np.concatenate([is_zero[rows] | is_zero[columns], sides != 0])
    estimated = np.asarray(parameters.free) & ~is_settled
    strength = np.diag(last.information)
    informed = estimated & (strength > _UNINFORMED)
    own, scale = np.ix_(informed, informed), 1 / np.sqrt(strength[informed])
    to_correlations = np.outer(scale, scale)

    # The directions in which the likelihood is flat.
    is_held = np.array([layout.names[matrix] in boundary for matrix, _, _ in layout.entries])
    is_held = np.pad(is_held, (0, len(sides)))
    information = last.information + last.barrier * np.outer(is_held, is_held)
    values, vectors = np.linalg.eigh(information[own] * to_correlations)
    flat = vectors[:, values < _CONFOUNDED[parameters.units.dtype.itemsize]]
    unidentified = estimated & ~informed
    directions = np.zeros((flat.shape[1], len(theta)))
    directions[:, informed] = flat.T * scale
    directions = np.vstack([directions, np.eye(len(theta))[unidentified]])
    unidentified[informed] = (abs(flat) > _MOVES).any(axis=1)

    curvature = (last.information + last.barrier)[own] * to_correlations + flat @ flat.T
    covariance = np.zeros_like(last.information)
    covariance[own] = np.linalg.inv(curvature) * to_correlations
    monte_carlo = covariance @ last.noise @ covariance

    for place in np.flatnonzero(sides).tolist():
        boundary[parameters.whole.label(len(parameters.whole.entries) + place)] = int(sides[place])
    of_theta = Uncertainty(theta, covariance, monte_carlo, directions, unidentified, boundary)
    return _as_reported(parameters, of_theta)


def _as_reported(parameters: Parameters, of_theta: Uncertainty) -> Uncertainty:
    """In the values' own units, and with each G that follows from parameters."""
    values, slopes = parameters.on_host(_reported, of_theta.values)
    directions, unidentified = of_theta.confounded, of_theta.unidentified
    confounded = directions @ slopes.T
    if parameters.covs:
        sizes = np.outer(np.linalg.norm(directions, axis=1), np.linalg.norm(slopes, axis=1))
        confounded *= abs(confounded) > _MOVES * sizes
        unidentified = confounded.any(axis=0)
    return Uncertainty(
        values=values,
        covariance=slopes @ of_theta.covariance @ slopes.T,
        monte_carlo=slopes @ of_theta.monte_carlo @ slopes.T,
        confounded=confounded,
        unidentified=unidentified,
        boundary=of_theta.boundary,
    )


def _reported(parameters: Parameters, theta: Any) -> tuple[Any, Any]:
    """Every value, and its slopes by θ."""
    if not parameters.covs:
        return theta * parameters.units, np.diag(parameters.units)

    def reported(theta: Any) -> Any:
        return parameters.whole.packed(parameters.values(theta))

    return reported(theta), jax.jacfwd(reported)(theta)


def _at_the_ends(parameters: Parameters, last: Round, theta: HostVector) -> tuple[HostVector, Any]:
    """Put exactly on its end each named parameter that the next step would leave next to it, also
    in standard errors. With the side of each: −1, 0 or 1."""
    named = slice(len(parameters.layout.entries), None)
    target, free = (last.theta + last.delta)[named], np.asarray(parameters.free)[named]
    steepness = np.maximum(np.sqrt(abs(np.diag(last.information)[named])), 10)
    near = _ON_THE_BOUNDARY[parameters.units.dtype.itemsize]
    lower, upper = to_host(parameters.lower), to_host(parameters.upper)
    is_low = free & ((target - lower) * steepness < near)
    is_high = free & ((upper - target) * steepness < near)
    moved = np.select([is_low, is_high], [lower, upper], theta[named])
    return np.concatenate([theta[: named.start], moved]), 1 * is_high - 1 * is_low


def _snapped(parameters: Parameters, last: Round) -> tuple[HostVector, dict[str, int]]:
    """Put exactly on the boundary the matrices that the barrier keeps just off it."""
    layout, boundary = parameters.layout, {}
    matrices = layout.unpacked(last.theta)
    for name, span in layout.spans.items():
        rows = np.flatnonzero(np.asarray(parameters.varying)[span])
        floor = to_host(parameters.floor)[span][0]
        lost = _ranks_lost(parameters, last, name, rows, floor)
        if lost:
            boundary[name] = len(rows) - lost
        if lost and not floor:
            matrices[name] = _without_lowest(matrices[name], rows, lost)
    return np.where(np.asarray(parameters.free), layout.packed(matrices), last.theta), boundary


def _ranks_lost(
    parameters: Parameters, last: Round, name: str, rows: HostIndex, floor: float
) -> int:
    """How many eigenvalues the next step would leave next to nothing, also in standard errors."""
    layout, own = parameters.layout, np.ix_(rows, rows)
    target = layout.matrices(last.theta + last.delta)[name]
    values, vectors = np.linalg.eigh(target[own])
    near, lost = _ON_THE_BOUNDARY[parameters.units.dtype.itemsize], 0
    for value, vector in zip(values - floor, vectors.T):
        direction = layout.unpacked(np.zeros(len(last.theta)))
        direction[name][own] = np.outer(vector, vector)
        move = layout.packed(direction) * np.asarray(parameters.free)
        in_errors = value * np.sqrt(max(move @ last.information @ move, 0))
        lost += bool(max(in_errors, 10 * value) < near)
    return lost


def _without_lowest(matrix: HostMatrix, rows: HostIndex, lost: int) -> HostMatrix:
    """Without so many eigenvalues among these rows. A variance that little is left of is zero."""
    own, snapped = np.ix_(rows, rows), matrix.copy()
    values, vectors = np.linalg.eigh(matrix[own])
    snapped[own] = vectors[:, lost:] * values[lost:] @ vectors[:, lost:].T
    is_left = np.diag(snapped) >= 1e-3 * max(values[:lost].max(), 0) + 1e-12
    return snapped * np.outer(is_left, is_left)
