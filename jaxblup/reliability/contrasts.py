"""Exact errors of chosen linear functions k' u, by one solve each, at any size."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import polars as pl
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxblup import limits
from jaxblup.arrays import (
    Columns,
    Scalar,
    contract,
    is_concrete,
    namespace,
    off_device,
    take,
    to_device,
    to_host,
)
from jaxblup.exceptions import InputError, listing
from jaxblup.kernels.blocks import multiply
from jaxblup.kernels.sums import level_sums, spill_for
from jaxblup.model.index import IndexWeights, index_weights
from jaxblup.model.model import Model
from jaxblup.model.named import at_variances
from jaxblup.model.random import RandomTerm
from jaxblup.model.variances import GivenVariances, Variances
from jaxblup.reliability.linearised import linearised
from jaxblup.sampling.schedule import schedule_for
from jaxblup.solve.blup import report_status, tolerance
from jaxblup.solve.equations import set_up, zero_location
from jaxblup.solve.implicit import solve
from jaxblup.table import positions

# A dict from id to weight, a list of such dicts, or an array.
ContrastWeights: TypeAlias = Mapping[Any, float] | Sequence[Any] | ArrayLike | sp.sparray
# NumPy arrays, or JAX's under a transformation.
PerContrast = Float[Any, " contrasts"]
AmongContrasts = Float[Any, "contrasts contrasts"]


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

    variance: PerContrast
    explained: PerContrast
    pev: PerContrast
    cd: PerContrast
    covariance: AmongContrasts
    error_covariance: AmongContrasts
    converged: bool | Bool[Array, ""]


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

    It is pure in the model and the variances: jit, vmap, grad and jvp all apply, so the gradient
    in the record weights can steer a design. `k` and `index` cannot be traced.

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
    random_term = model.term(term)
    rows = contrast_rows(model, random_term, k, index)
    (model, matrices), count = at_variances(model, variances), rows.shape[0]
    limits.enforce("contrasts at once", count, limits.CONTRASTS)
    batch, tol = schedule_for(model, count).batch, tolerance(model, tol)
    model, further, at_mode = linearised(model, matrices, None)
    parts, statuses = [], [at_mode]
    for first in range(0, count, batch):
        chosen = rows[np.arange(first, first + batch) % count]  # the last batch wraps around
        columns = chosen.toarray().T.reshape(random_term.size, random_term.effects, batch)
        images, status = _images(model, matrices, to_device(columns), tol, random_term.name)
        parts.append([_contrasts_of(rows, image) for image in images])
        statuses.append(status)
    statuses = off_device(statuses)
    status = namespace(statuses).asarray(statuses).max()
    report_status(status, "A solve for the contrasts")

    xp = namespace(parts)
    prior, errors, explained = (xp.hstack(part)[:, :count] for part in zip(*parts))
    errors = (errors + errors.T) / 2
    if further is not None:
        columns = _contrasts_of(rows, further.effects[random_term.name])
        of_thresholds = contract("it,jt->ij", columns, columns)
        errors, explained = errors + of_thresholds, explained - of_thresholds
    variance, pev = prior.diagonal(), errors.diagonal()
    return Contrasts(
        variance=variance,
        explained=explained.diagonal(),
        pev=pev,
        cd=determination(variance, pev),
        covariance=prior,
        error_covariance=errors,
        converged=bool(status == 0) if is_concrete(status) else status == 0,
    )


def _contrasts_of(rows: sp.csr_array, columns: Columns) -> Float[Any, "contrasts batch"]:
    """k' x for each contrast k and column x, in NumPy unless the columns are traced."""
    if is_concrete(columns):
        return rows @ to_host(columns).reshape(rows.shape[1], -1)
    entries = rows.tocoo()
    chosen = take(columns.reshape(rows.shape[1], -1), to_device(entries.col))
    products = entries.data.astype(columns.dtype)[:, None] * chosen
    spill = spill_for(entries.row, rows.shape[0])
    return level_sums(products, to_device(entries.row), rows.shape[0], spill)


def determination(variance: PerContrast, pev: PerContrast) -> PerContrast:
    """1 − pev / variance, within 0 to 1; and 0 where there is no variance."""
    xp, varies = namespace(variance, pev), variance > 0
    return xp.where(varies, (variance - pev) / xp.where(varies, variance, 1), 0).clip(0, 1)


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
    return sp.kron(sp.csr_array(given), weights[None], "csr")


def _by_level(model: Model, term: RandomTerm, by_id: Sequence[Mapping[Any, float]]) -> sp.csr_array:
    ids = pl.Series([str(name) for one in by_id for name in one], dtype=pl.String)
    levels = positions(ids, model.description.terms[term.name].levels)
    if (levels < 0).any():
        raise InputError(f"'{term.name}' has no level {listing(ids.filter(levels < 0))}.")
    weights = to_host([weight for one in by_id for weight in one.values()])
    if not np.isfinite(weights).all():
        raise InputError("The weights of a contrast must be finite numbers.")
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
    forcing = nothing._replace(effects=nothing.effects | {name: k})
    solved, progress = solve(model, variances, equations, None, forcing=forcing)
    column, status = solved.location, progress.status.max()
    errors = model.with_groups(column.beta, column.effects)[name]
    explained = prior - column.effects[name]
    for groups in (groups for groups in model.fixed.groups if groups.term == name):
        forcing = nothing._replace(beta=groups.add_transpose(nothing.beta, k))
        solved, progress = solve(model, variances, equations, None, forcing=forcing)
        column, status = solved.location, jax.numpy.maximum(status, progress.status.max())
        errors += model.with_groups(column.beta, column.effects)[name]
        explained += groups.apply(column.beta)
    return _Images(prior, errors, explained), status
