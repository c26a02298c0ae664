"""Older routes to a breeding value, by dense algebra, for teaching and checking at small size.

Chesnais (1977) sets them side by side. The first three give the mixed-model solution. Each
returns the effects by term, as `Solution.effects` does.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
import scipy.linalg
from jaxtyping import ArrayLike

from jaxblup import limits
from jaxblup.arrays import HostMatrix, HostVector, to_device, to_host
from jaxblup.exact.design import Design, block_diagonal
from jaxblup.exceptions import InputError
from jaxblup.kernels.blas import safe_blas
from jaxblup.model.model import Model
from jaxblup.model.named import at_variances
from jaxblup.model.variances import GivenVariances

__all__ = [
    "contemporary_comparison",
    "gls",
    "posterior_mean",
    "regressed_least_squares",
    "selection_index",
]
EffectsByTerm = dict[str, HostMatrix]


class _Dense:
    """y, X, Z, G and R, over the observations and all random effects."""

    def __init__(self, model: Model, variances: GivenVariances) -> None:
        model.require_gaussian("A classical predictor")
        model, given = at_variances(model, variances)
        matrices = {name: to_host(matrix) for name, matrix in given.items()}
        self.model, self.design = model, Design(model)
        seen = self.design.observed.ravel()
        self.y, self.X = self.design.response(model)[seen], self.design.X.toarray()[seen]
        self.Z = np.hstack([z.toarray()[seen] for z in self.design.Z.values()])
        residual = block_diagonal(self.design.invertible_blocks(matrices))
        self.R = residual.toarray()[np.ix_(seen, seen)]
        priors = [
            np.kron(t.structure.host_matvec(np.eye(t.size)), matrices[t.name]) for t in model.terms
        ]
        self.G = scipy.linalg.block_diag(*priors)

    @cached_property
    def V(self) -> HostMatrix:
        return self.Z @ self.G @ self.Z.T + self.R

    def regress(self, deviations: HostVector) -> HostVector:
        """G Z' V⁻¹ · deviations."""
        return self.G @ (self.Z.T @ np.linalg.solve(self.V, deviations))

    def fixed(self, y: HostMatrix, covariance: HostMatrix) -> HostMatrix:
        """(X' Σ⁻¹ X)⁻¹ X' Σ⁻¹ y."""
        weighted = np.linalg.solve(covariance, self.X)
        return np.linalg.solve(weighted.T @ self.X, weighted.T @ y)

    def by_term(self, u: HostVector, beta: HostVector | None = None) -> EffectsByTerm:
        """Split u, and add the fixed genetic groups that are in β."""
        terms, free = self.model.terms, self.design.free
        parts = np.split(u, np.cumsum([term.size * term.effects for term in terms]))
        effects = {term.name: part.reshape(term.size, -1) for term, part in zip(terms, parts)}
        for groups in self.model.fixed.groups if beta is not None else ():
            placed = np.zeros(free.shape)
            placed[free] = beta
            shared = placed[len(self.model.fixed.absorbed_free) :, :, None]
            effects[groups.term] += to_host(groups.apply(to_device(shared)))[..., 0]
        return effects


@contextmanager
def _dense(model: Model, variances: GivenVariances) -> Iterator[_Dense]:
    """The matrices of a model within the limit, and a BLAS that is safe at their size."""
    size = max(model.y.size, sum(term.size * term.effects for term in model.terms))
    limits.enforce(
        "effects or observations for a classical method", size, limits.CLASSICAL, "Use blup."
    )
    fixed = model.fixed.absorbed_free.size + model.fixed.free.size
    with safe_blas(size + fixed):
        yield _Dense(model, variances)


def gls(model: Model, variances: GivenVariances) -> EffectsByTerm:
    """û = G Z' V⁻¹ (y − X β̂), with β̂ by generalised least squares.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.

    Returns:
        The effects by term, each (levels, effects).

    Example:
        >>> jb.classical.gls(model, variances)["animal"].shape
        (200, 1)
    """
    with _dense(model, variances) as d:
        beta = d.fixed(d.y, d.V)
        return d.by_term(d.regress(d.y - d.X @ beta), beta)


def regressed_least_squares(model: Model, variances: GivenVariances) -> EffectsByTerm:
    """Estimate u as if it were fixed, then regress the true values on those estimates.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.

    Returns:
        The effects by term, each (levels, effects).

    Example:
        >>> values = jb.classical.regressed_least_squares(model, variances)["animal"]
    """
    with _dense(model, variances) as d:
        adjusted = np.linalg.solve(d.R, d.Z - d.X @ d.fixed(d.Z, d.R))
        scale = np.sqrt(np.diag(d.G))
        information, directions = np.linalg.eigh(d.Z.T @ adjusted * np.outer(scale, scale))
        estimable = information > 1e-11 * information.max()
        information, directions = information[estimable], directions[:, estimable]
        # Least squares estimates the contrasts k' u independently, with variances 1 / information.
        estimates = directions.T @ (scale * (adjusted.T @ d.y)) / information
        k = directions / np.where(scale > 0, scale, np.inf)[:, None]
        u = d.G @ k @ np.linalg.solve(k.T @ d.G @ k + np.diag(1 / information), estimates)
        return d.by_term(u, d.fixed(d.y - d.Z @ u, d.R))


def posterior_mean(model: Model, variances: GivenVariances) -> EffectsByTerm:
    """E[u | y], for normal u and e and a flat prior on β.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.

    Returns:
        The effects by term, each (levels, effects).

    Example:
        >>> values = jb.classical.posterior_mean(model, variances)["animal"]
    """
    with _dense(model, variances) as d:
        scale = np.sqrt(np.diag(d.G)) + (np.diag(d.G) == 0)
        values, vectors = np.linalg.eigh(d.G / np.outer(scale, scale))
        root, fixed = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0)), d.X.shape[1]
        design = np.hstack([d.X, d.Z @ root])  # u = root · z, with z standard normal
        weighted = np.linalg.solve(d.R, design)
        prior_precision = np.diag(np.arange(design.shape[1]) >= fixed)
        mean = np.linalg.solve(design.T @ weighted + prior_precision, weighted.T @ d.y)
        return d.by_term(root @ mean[fixed:], mean[:fixed])


def selection_index(
    model: Model, variances: GivenVariances, means: ArrayLike | Iterable[float]
) -> EffectsByTerm:
    """G Z' V⁻¹ (y − means), for known means.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.
        means: One for all, one a trait, or (records, traits).

    Returns:
        The effects by term, each (levels, effects).

    Example:
        >>> values = jb.classical.selection_index(model, variances, 41.0)["animal"]
    """
    with _dense(model, variances) as d:
        try:
            by_record = np.broadcast_to(to_host(means), model.y.shape)
        except ValueError:
            raise InputError(
                f"The means must broadcast to (records, traits), {model.y.shape}."
            ) from None
        known = by_record[np.asarray(model.order)][d.design.observed]
        return d.by_term(d.regress(d.y - known))


def contemporary_comparison(
    y: Iterable[float], sire: Iterable[Any], group: Iterable[Any], heritability: float
) -> pl.DataFrame:
    """Each sire's daughters against the other sires' in the same groups.

    A group with n daughters and m contemporaries has the weight n m / (n + m). The weighted mean
    difference is regressed by W / (W + (4 − h²) / h²), with W the summed weights.

    Args:
        y, sire, group: Each (records,).
        heritability: h².

    Returns:
        A frame with a row for each sire: sire, effective_daughters (W), difference and
        transmitting_ability.

    Example:
        >>> proofs = jb.classical.contemporary_comparison([5, 3], ["a", "b"], [1, 1], 0.25)
        >>> proofs["difference"].to_list()
        [2.0, -2.0]
    """
    records = pl.DataFrame({"y": to_host(y), "sire": sire, "group": group}, nan_to_null=True)
    if not 0 < heritability <= 1 or records.null_count().sum_horizontal().item():
        raise InputError(
            "The comparison needs complete records and a heritability between 0 and 1."
        )
    cells = records.group_by("sire", "group").agg(n=pl.len(), total=pl.sum("y"))
    n, total = pl.col("n").cast(pl.Float64), pl.col("total")
    m, others = n.sum().over("group") - n, total.sum().over("group") - total
    cells = cells.with_columns(weight=n * m / (n + m), weighted=(m * total - n * others) / (n + m))
    weight, weighted = pl.sum("weight"), pl.sum("weighted")
    return (
        cells.group_by("sire")
        .agg(
            effective_daughters=weight,
            difference=pl.when(weight > 0).then(weighted / weight),
            transmitting_ability=weighted / (weight + (4 - heritability) / heritability),
        )
        .sort("sire")
    )
