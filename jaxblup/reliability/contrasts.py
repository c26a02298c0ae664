"""Exact errors of chosen linear functions k' u, by one solve each, at any size."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import polars as pl
import scipy.sparse as sp
from jaxtyping import ArrayLike

from jaxblup import limits
from jaxblup.arrays import Columns, HostMatrix, HostVector, Scalar, to_device, to_host
from jaxblup.exceptions import InputError, listing
from jaxblup.kernels.blocks import multiply
from jaxblup.model.index import IndexWeights, index_weights
from jaxblup.model.model import Model
from jaxblup.model.named import at_variances
from jaxblup.model.random import RandomTerm
from jaxblup.model.variances import GivenVariances, Variances
from jaxblup.reliability.linearised import linearised
from jaxblup.sampling.schedule import schedule_for
from jaxblup.solve.blup import report_status, tolerance
from jaxblup.solve.equations import set_up, zero_location
from jaxblup.table import positions

# A dict from id to weight, a list of such dicts, or an array.
ContrastWeights: TypeAlias = Mapping[Any, float] | Sequence[Any] | ArrayLike | sp.sparray


class Contrasts(NamedTuple):
    """The result of `contrasts`. With fixed groups û is Q ĝ + û, and `variance` is that of the
    random part alone.

    Attributes:
        variance: (contrasts,) Var(k'u).
        explained: (contrasts,) Var(k'û).
        pev: (contrasts,) Var(k'û − k'u).
        cd: (contrasts,) coefficients of determination, 1 − pev / variance, within 0 to 1.
        covariance: (contrasts, contrasts), among the k'u.
        error_covariance: (contrasts, contrasts), among their errors.
        converged: Whether every solve did.

    Example:
        >>> jb.contrasts(model, variances, [{"A001": 1}, {"A002": 1}]).error_covariance.shape
        (2, 2)
    """

    variance: HostVector
    explained: HostVector
    pev: HostVector
    cd: HostVector
    covariance: HostMatrix
    error_covariance: HostMatrix
    converged: bool


def contrasts(
    model: Model,
    variances: GivenVariances,
    k: ContrastWeights,
    *,
    term: str | None = None,
    index: IndexWeights | None = None,
    tol: float | None = None,
) -> Contrasts:
    """Exact errors of linear functions k'u, by one solve each, at any size.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.
        k: A dict from id to weight, a list of such dicts, or an array of the shape (contrasts,
            levels) or (contrasts, levels, effects).
        term: The random term; by default the first genetic one.
        index: With several effects, their weights: by label, or one for each.
        tol: The solver's relative residual: 1e-8 by default, or 1e-5 in float32.

    Returns:
        `Contrasts`.

    Example:
        >>> difference = jb.contrasts(model, variances, {"A001": 1, "A002": -1})
        >>> difference.variance
        array([2.])
    """
    own = model.term(term)
    rows = contrast_rows(model, own, k, index)
    (model, matrices), count = at_variances(model, variances), rows.shape[0]
    limits.enforce("contrasts at once", count, limits.CONTRASTS)
    batch, tol = schedule_for(model, count).batch, tolerance(model, tol)
    model, further, at_mode = linearised(model, matrices, None)
    parts, statuses = [], [int(at_mode)]
    for first in range(0, count, batch):
        chosen = rows[np.arange(first, first + batch) % count]  # the last batch wraps around
        columns = chosen.toarray().T.reshape(own.size, own.effects, batch)
        images, status = _images(model, matrices, to_device(columns), tol, own.name)
        parts.append([rows @ to_host(image).reshape(-1, batch) for image in images])
        statuses.append(int(status))
    report_status(np.array(statuses), "A solve for the contrasts")

    prior, errors, explained = (np.hstack(part)[:, :count] for part in zip(*parts))
    errors = (errors + errors.T) / 2
    if further is not None:
        columns = rows @ to_host(further.effects[own.name]).reshape(rows.shape[1], -1)
        errors, explained = errors + columns @ columns.T, explained - columns @ columns.T
    variance, pev = np.diag(prior), np.diag(errors)
    return Contrasts(
        variance=variance,
        explained=np.diag(explained),
        pev=pev,
        cd=determination(variance, pev),
        covariance=prior,
        error_covariance=errors,
        converged=not any(statuses),
    )


def determination(variance: HostVector, pev: HostVector) -> HostVector:
    """1 − pev / variance, within 0 to 1; and 0 where there is no variance."""
    share = np.divide(variance - pev, variance, out=np.zeros(len(pev)), where=variance > 0)
    return np.clip(share, 0, 1)


def contrast_rows(
    model: Model, term: RandomTerm, k: ContrastWeights, index: IndexWeights | None
) -> sp.csr_array:
    """(contrasts, levels × effects)."""
    given: Any = [k] if isinstance(k, Mapping) else k
    if isinstance(given, Sequence) and given and isinstance(given[0], Mapping):
        given = _by_level(model, term, given)
    elif not sp.issparse(given):
        given = np.atleast_2d(to_host(given))
        if given.shape[1:] == (term.size, term.effects):
            return sp.csr_array(given.reshape(len(given), -1))
    if given.shape[1:] == (term.size * term.effects,) and sp.issparse(given):
        return sp.csr_array(given)
    if given.shape[1:] != (term.size,):
        raise InputError(
            f"Contrasts need a weight for each of {term.size:,} levels, not shape {given.shape}."
        )
    if index is None and term.effects > 1:
        raise InputError(f"Say with index= how to weigh the effects {', '.join(term.labels)}.")
    weights = index_weights(term, [1.0] if index is None else index)
    return sp.kron(given, weights[None], "csr")


def _by_level(model: Model, term: RandomTerm, by_id: Sequence[Mapping[Any, float]]) -> sp.csr_array:
    ids = pl.Series([str(name) for one in by_id for name in one], dtype=pl.String)
    levels = positions(ids, model.description.terms[term.name].levels)
    if (levels < 0).any():
        raise InputError(f"'{term.name}' has no level {listing(ids.filter(levels < 0))}.")
    weights = [float(weight) for one in by_id for weight in one.values()]
    rows = np.repeat(np.arange(len(by_id)), [len(one) for one in by_id])
    return sp.csr_array((weights, (rows, levels)), (len(by_id), term.size))


class _Images(NamedTuple):
    prior: Columns  # Var(u) k
    errors: Columns  # PEV k
    explained: Columns  # Var(û) k


@jax.jit(static_argnames="name")
def _images(
    model: Model, variances: Variances, k: Columns, tol: Scalar, name: str
) -> tuple[_Images, jax.Array]:
    """With the worst status of the solves."""
    equations, nothing = set_up(model, variances, tol), zero_location(model, k.shape[-1])
    prior = multiply(variances[name], model.term(name).structure.matvec(k))
    solved, progress = equations.solve(None, nothing._replace(effects=nothing.effects | {name: k}))
    column, status = solved.location, progress.status.max()
    errors = model.with_groups(column.beta, column.effects)[name]
    explained = prior - column.effects[name]
    for groups in (groups for groups in model.fixed.groups if groups.term == name):
        on_groups = groups.add_transpose(nothing.beta, k)
        solved, progress = equations.solve(None, nothing._replace(beta=on_groups))
        column, status = solved.location, jax.numpy.maximum(status, progress.status.max())
        errors += model.with_groups(column.beta, column.effects)[name]
        explained += groups.apply(column.beta)
    return _Images(prior, errors, explained), status
