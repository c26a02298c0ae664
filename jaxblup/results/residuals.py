"""Residuals with their leverages, and the records that stand out."""

from __future__ import annotations

import numpy as np
import polars as pl
from jaxtyping import PRNGKeyArray
from scipy.special import ndtri, stdtr

from jaxblup.arrays import HostMask, HostMatrix, to_host
from jaxblup.exceptions import InputError, at_least, choose
from jaxblup.inference.analysis import Analysis
from jaxblup.inference.fit import Fit
from jaxblup.model.named import structure_values
from jaxblup.reliability.leverages import (
    Leverages,
    exact_leverages,
    residual_variances,
    sampled_leverages,
)
from jaxblup.reliability.linearised import working_at
from jaxblup.reliability.pev import pev

_FALSE_ALARM = 0.05  # the chance that any of a trait's records is an outlier, if the model is true
_FITTED_EXACTLY = 1e-6  # of the residual's variance, that its estimate then has


def residuals(
    fit: Fit, *, key: PRNGKeyArray | None = None, method: str = "auto", samples: int = 64
) -> pl.DataFrame:
    """Each value's residual y − X β̂ − Z û, and how unusual and how influential it is.

    Args:
        fit: From `reml`.
        key: From `jax.random.key(seed)`; needed for sampling.
        method: "exact", "sampled", or "auto": exact where that is cheap.
        samples: A sampled leverage h is good to 2 h (1 − h) / √samples.

    Returns:
        A frame with a row for each value: row (of the table, from 0), trait, fitted, residual,
        studentised, leverage, line (in the file) and outlier. studentised is the residual over
        its own standard deviation, and empty where the leverage is 1.

    Example:
        >>> jb.residuals(jb.reml(model)).filter("outlier").columns
        ['row', 'trait', 'fitted', 'residual', 'studentised', 'leverage', 'line', 'outlier']
    """
    analysis = Analysis.of(fit)
    if choose("method", method, ("auto", "exact", "sampled")) != "auto":
        analysis.is_exact = method == "exact"
    return residual_table(analysis, key, at_least("samples", samples, 2))


def residual_table(analysis: Analysis, key: PRNGKeyArray | None, samples: int) -> pl.DataFrame:
    model, solution, order = analysis.model, analysis.solution, np.asarray(analysis.model.order)
    if key is None and not analysis.is_exact:
        raise InputError("Sampled leverages need key=jax.random.key(seed).")
    y, fitted = to_host(model.y)[order], to_host(solution.fitted)[order]
    if model.families:
        y = to_host(working_at(model, analysis.variances, solution)[1])[:, :, 0]
    if model.residual.replaced_by:
        residual, (leverage, variance), whole = _of_grids(analysis, key, samples)
        fitted = y - residual
    else:
        residual, whole = y - fitted, residual_variances(analysis.linear.model, analysis.variances)
        leverage, variance = _leverages(analysis, key, samples)
    is_free = analysis.used & (variance > _FITTED_EXACTLY * whole)
    studentised = residual / np.sqrt(np.where(is_free, variance, np.nan))
    is_outlier = _are_outliers(studentised, leverage, np.inf if analysis.is_exact else samples)
    is_outlier[:, list(model.non_gaussian)] = False
    shown = np.where(analysis.used, 1, np.nan)
    stored = {"fitted": fitted * shown, "residual": residual * shown, "studentised": studentised}
    stored |= {"leverage": leverage * shown, "outlier": is_outlier}

    places = np.argsort(order)
    seen = model.residual.host_observed
    (records, traits), lines = np.nonzero(seen[places]), model.description.lines
    columns = {"row": model.rows[records], "trait": pl.Series(model.traits).gather(traits)}
    columns |= {name: own[places[records], traits] for name, own in stored.items()}
    line = pl.Series("line", np.full(len(model.y), np.nan) if lines is None else lines)
    line = line.gather(records).cast(pl.Int64, strict=False)
    return pl.DataFrame(columns, nan_to_null=True).insert_column(6, line)


def _are_outliers(studentised: HostMatrix, leverage: HostMatrix, samples: float) -> HostMask:
    """By Bonferroni's rule. A sampled variance makes a t of the normal."""
    chance = _FALSE_ALARM / 2 / np.maximum((~np.isnan(studentised)).sum(axis=0), 1)
    is_far = abs(studentised) > -ndtri(chance)
    freedom = samples / (2 * np.maximum(leverage[is_far], 1e-3) ** 2)
    is_far[is_far] = stdtr(freedom, -abs(studentised[is_far])) < chance[np.nonzero(is_far)[1]]
    return is_far


def _leverages(analysis: Analysis, key: PRNGKeyArray | None, samples: int) -> Leverages:
    model, variances, memory = analysis.linear.model, analysis.variances, analysis.memory
    if analysis.is_exact or key is None:
        return exact_leverages(model, variances, memory)
    return sampled_leverages(model, variances, key, samples, memory)


def _of_grids(
    analysis: Analysis, key: PRNGKeyArray | None, samples: int
) -> tuple[HostMatrix, Leverages, HostMatrix]:
    """Where ar1() is the residual: its effects, their leverages, and their variance."""
    model, method = analysis.model, "exact" if analysis.is_exact else "nf2"
    variances = analysis.variances | structure_values(model)
    errors = pev(model, variances, key=key, method=method, samples=samples, memory=analysis.memory)
    parts = np.zeros((3, *model.y.shape))
    for name in model.residual.replaced_by or ():
        (part,) = model.term(name).incidences
        own = to_host([analysis.solution.effects[name], errors.pev[name], errors.prior[name]])
        parts += own[:, np.asarray(part.index)] * part.known()[:, None]
    residual, unexplained, whole = parts
    return residual, Leverages(unexplained / whole, whole - unexplained), whole
