"""The (co)variances and parameters that the user holds fixed."""

from typing import Any

import numpy as np

from jaxblup.arrays import HostMask, HostMatrix, HostVector, to_host
from jaxblup.estimation.layout import Layout
from jaxblup.exceptions import InputError, listing
from jaxblup.model.dispersion import with_required_entries
from jaxblup.model.model import RESIDUAL, Model
from jaxblup.model.named import checked_value, parameters_of, structure_values
from jaxblup.model.variances import GivenVariances, is_diagonal, no_residual


def formed_terms(model: Model, fixed: GivenVariances) -> list[str]:
    """Those whose G is estimated by its parameters, since it is not held whole."""
    formed = []
    for term in (term for term in model.terms if term.cov is not None):
        own = [named.key for named in parameters_of(model) if named.term == term.name]
        own = [key for key in own if key not in structure_values(model)]
        if term.name not in fixed:
            formed.append(term.name)
        elif fixed.keys() & own or not _is_whole(fixed[term.name], term.effects):
            size = f"{term.effects} × {term.effects}"
            raise InputError(
                f"Hold either all of the matrix of '{term.name}', which is {size}, or any of "
                f"{listing(own)}."
            )
    return formed


def _is_whole(given: Any, size: int) -> bool:
    try:
        return np.shape(given) == (size, size) and not np.isnan(np.array(given, float)).any()
    except (TypeError, ValueError):
        return False


def held_values(model: Model, layout: Layout, fixed: GivenVariances) -> HostVector:
    """With NaN for what is estimated. A variance held at zero holds its covariances too."""
    values = layout.unpacked(np.full(layout.count, np.nan))
    if model.residual.replaced_by:
        fixed = {**fixed, RESIDUAL: no_residual(model, fixed.get(RESIDUAL, 0))}
    values |= {name: _matrix(model, name, fixed[name]) for name in fixed.keys() & layout.names}
    for name in model.residual.names if model.families else ():
        values[name] = with_required_entries(model, name, values[name])
        _refuse_covariance_of_copies(model, name, values[name])
    for named, own in parameters_of(model).items():
        if named.key in fixed:
            values[named.key] = checked_value(named, own, fixed[named.key], may_lack=True)
        elif not np.diag(values.get(named.term, [[1]])).any():  # then they change nothing
            values[named.key] = to_host(own.value)
    held = layout.packed(values)
    of_matrices, (rows, columns) = held[: len(layout.entries)], layout.places
    is_zero = np.diag(layout.joint(held)) == 0
    beside_zero = is_zero[rows] | is_zero[columns]
    if (of_matrices[beside_zero] ** 2 > 0).any():
        raise InputError("A variance fixed at zero cannot have a covariance.")
    of_matrices[beside_zero] = 0
    return held


def _refuse_covariance_of_copies(model: Model, name: str, held: HostMatrix) -> None:
    weights = model.residual.host_weights
    seen = model.residual.host_observed
    for trait in model.non_gaussian:
        if np.count_nonzero(held[trait]) > 1 and (weights != 1)[seen[:, trait], trait].any():
            raise InputError(
                f"The weights of '{model.traits[trait]}' are frequencies, and REML cannot give "
                f"copies of a record a covariance with another trait. Fix it at 0 in '{name}', "
                "give each copy its own row, or give weights to the Gaussian traits alone."
            )


def varying_rows(layout: Layout, held: HostVector) -> HostMask:
    """The rows of the joint matrix that have a variance, in matrices with something to estimate."""
    varying = np.diag(layout.joint(held)) != 0
    for name, is_free in layout.matrices(np.isnan(held)).items():
        varying[layout.spans[name]] &= is_free.any()
    return varying


def _matrix(model: Model, name: str, value: Any) -> HostMatrix:
    labels = model.effects(name)
    size = len(labels)
    problem = InputError(
        f"The fixed values of '{name}' must be a symmetric {size} × {size} "
        f"matrix, with NaN or None for those to estimate. Its effects are: {', '.join(labels)}."
    )
    try:
        matrix = np.array(value, float)
    except (TypeError, ValueError):
        raise problem from None
    if matrix.ndim < 2 and (matrix.size == 1 or is_diagonal(model, name)):
        matrix = np.diag(matrix.ravel())
    if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T, equal_nan=True):
        raise problem
    covariances = np.nan_to_num(matrix[~np.eye(size, dtype=bool)])
    if is_diagonal(model, name) and covariances.any():
        raise InputError(
            f"The fixed variance of '{name}' has covariances, but the term is cov=\"diagonal\". "
            "Set them to zero, or leave out cov=."
        )
    return matrix
