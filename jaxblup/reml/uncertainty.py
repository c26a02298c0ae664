"""From the last round to what can be claimed: boundaries, confounding and standard errors."""

from typing import NamedTuple

import numpy as np

from jaxblup.arrays import HostMask, HostMatrix, HostVector, to_host
from jaxblup.reml.parameters import Parameters
from jaxblup.reml.stopping import Round

_CONFOUNDED = {4: 1e-4, 8: 1e-7}  # eigenvalue of the information on the scale of correlations
_UNINFORMED = 1e-4  # information; a standard error of 100 phenotypic variances
_ON_THE_BOUNDARY = {4: 5e-2, 8: 1e-2}  # standard errors from it


class Uncertainty(NamedTuple):
    """In the (co)variances' own units."""

    values: HostVector
    covariance: HostMatrix
    monte_carlo: HostMatrix
    confounded: HostMatrix  # rows: the directions in which the likelihood is flat
    unidentified: HostMask
    boundary: dict[str, int]  # the rank of each matrix that has lost some


def assess(parameters: Parameters, last: Round) -> Uncertainty:
    """Standard errors hold on the boundary what is held there, through the barrier's curvature."""
    free, units = np.asarray(parameters.free), to_host(parameters.units)
    theta, boundary = _snapped(parameters, last)
    held = np.array(
        [parameters.layout.names[m] in boundary for m, _, _ in parameters.layout.entries]
    )
    information = last.information + last.barrier * np.outer(held, held)
    strength = np.diag(last.information)
    rows, columns = parameters.layout.places
    zero = np.diag(parameters.layout.joint(theta)) == 0
    estimated = free & ~zero[rows] & ~zero[columns]
    informed = estimated & (strength > _UNINFORMED)
    scale, own = 1 / np.sqrt(strength[informed]), np.ix_(informed, informed)
    values, vectors = np.linalg.eigh(information[own] * np.outer(scale, scale))
    flat = vectors[:, values < _CONFOUNDED[parameters.units.dtype.itemsize]]
    unidentified = estimated & ~informed
    directions = np.zeros((flat.shape[1], len(free)))
    directions[:, informed] = flat.T * scale
    directions = np.vstack([directions, np.eye(len(free))[unidentified]])
    unidentified[informed] = (abs(flat) > 0.02).any(axis=1)

    curvature = (last.information + last.barrier)[own] * np.outer(scale, scale) + flat @ flat.T
    covariance = np.zeros_like(last.information)
    covariance[own] = np.linalg.inv(curvature) * np.outer(scale, scale)
    monte_carlo, both = covariance @ last.noise @ covariance, np.outer(units, units)
    return Uncertainty(
        theta * units,
        covariance * both,
        monte_carlo * both,
        directions * units,
        unidentified,
        boundary,
    )


def _snapped(parameters: Parameters, last: Round) -> tuple[HostVector, dict[str, int]]:
    """Put exactly on the boundary the matrices that the barrier keeps just off it."""
    layout, free = parameters.layout, np.asarray(parameters.free)
    matrices, targets = layout.matrices(last.theta), layout.matrices(last.theta + last.delta)
    nothing, boundary = {name: 0 * matrix for name, matrix in matrices.items()}, {}
    for name, span in layout.spans.items():
        rows = np.flatnonzero(np.asarray(parameters.varying)[span])
        floor, own, lost = to_host(parameters.floor)[span][0], np.ix_(rows, rows), 0
        values, vectors = np.linalg.eigh(targets[name][own])
        for value, vector in zip(values - floor, vectors.T):
            direction = nothing[name].copy()
            direction[own] = np.outer(vector, vector)
            move = layout.vector(nothing | {name: direction}) * free
            errors = value * np.sqrt(max(move @ last.information @ move, 0))
            lost += bool(
                max(errors, 10 * value) < _ON_THE_BOUNDARY[parameters.units.dtype.itemsize]
            )
        if lost:
            boundary[name] = len(rows) - lost
        if lost and not floor:
            values, vectors = np.linalg.eigh(matrices[name][own])
            snapped = matrices[name].copy()
            snapped[own] = vectors[:, lost:] * values[lost:] @ vectors[:, lost:].T
            gone = np.diag(snapped) < 1e-3 * np.maximum(values[:lost].max(), 0) + 1e-12
            matrices[name] = snapped * np.outer(~gone, ~gone)
    return np.where(free, layout.vector(matrices), last.theta), boundary
