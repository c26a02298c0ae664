"""Predict each record from the other folds."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from jaxtyping import PRNGKeyArray

from jaxblup.arrays import HostIndex, HostMatrix, to_host
from jaxblup.exceptions import DataWarning, InputError, at_least, listing, warn
from jaxblup.keys import words_of
from jaxblup.model.masking import masked
from jaxblup.model.matrices import fixed_matrix
from jaxblup.model.model import Model
from jaxblup.model.variances import GivenVariances
from jaxblup.solve.blup import blup

_ECHO = {np.dtype("float64"): 1e-5, np.dtype("float32"): 3e-4}


class CrossValidation(NamedTuple):
    """The result of `cross_validate`, as two frames.

    Attributes:
        summary: A row for each trait: records; the rmse and the correlation of predicted and
            observed; predictive_ability, the correlation of random and adjusted; and the slope of
            adjusted on random, which should be 1.
        predictions: A row for each value: its row in the table, trait, fold, observed, predicted
            (null if the other folds cannot estimate its fixed effects), adjusted (observed minus
            the fixed effects of the whole data), and random (the predicted random effects, genetic
            groups included).

    Example:
        >>> summary, predictions = jb.cross_validate(model, variances, key=key)
    """

    summary: pl.DataFrame
    predictions: pl.DataFrame


def cross_validate(
    model: Model,
    variances: GivenVariances,
    folds: int = 5,
    by: str | Iterable[Any] | None = None,
    *,
    key: PRNGKeyArray,
) -> CrossValidation:
    """Predict the records of each fold from the other folds, at given variances.

    All traits of a record are left out together.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.
        folds: How many.
        by: Keeps the records of one level in one fold. A column that the model has as a factor or
            as ids, or a value for each row of the table.
        key: From `jax.random.key(seed)`.

    Returns:
        A `CrossValidation`.

    Example:
        >>> jb.cross_validate(model, variances, folds=4, by="id", key=key).summary["records"].item()
        200
    """
    model.require_gaussian("cross_validate", "Use validate, or with_observed and predict.")
    rng = np.random.default_rng(np.asarray(words_of(key)))
    fold = _folds(_units(model, by), at_least("folds", folds, 2), rng)
    y, seen, whole = to_host(model.y), np.asarray(model.observed), blup(model, variances)
    adjusted = y - _fixed_part(model, whole.fixed)
    made_up, slack = _made_of_fixed_effects(model, rng), _ECHO[model.y.dtype]
    predicted, random, estimable = np.empty_like(y), np.empty_like(y), np.empty(y.shape, bool)
    for own in (fold == k for k in range(folds)):
        training = masked(model, ~own[:, None], keep_base=True)
        solution = blup(training, variances)
        predicted[own] = to_host(solution.fitted)[own]
        random[own] = (to_host(solution.fitted) - _fixed_part(model, solution.fixed))[own]
        echo = to_host(blup(training.with_response(made_up), variances).fitted)
        estimable[own] = (abs(echo - made_up) <= slack * abs(made_up).max())[own]

    if (lost := seen & ~estimable).any():
        warn(
            f"{lost.sum():,} value(s) have no prediction, since the other folds cannot estimate "
            "their fixed effects. They still count in the predictive ability.",
            DataWarning,
        )
    records, traits = np.nonzero(seen)
    columns = {
        "row": model.rows[records],
        "trait": pl.Series(model.traits).gather(traits),
        "fold": fold[records],
        "observed": y[seen],
        "predicted": np.where(estimable, predicted, np.nan)[seen],
        "adjusted": adjusted[seen],
        "random": random[seen],
    }
    predictions = pl.DataFrame(columns, nan_to_null=True)
    return CrossValidation(_summary(predictions), predictions)


def _summary(predictions: pl.DataFrame) -> pl.DataFrame:
    error = pl.col("predicted") - pl.col("observed")
    summary = predictions.group_by("trait", maintain_order=True).agg(
        records=pl.len(),
        rmse=(error**2).mean().sqrt(),
        correlation=pl.corr("predicted", "observed"),
        predictive_ability=pl.corr("random", "adjusted"),
        slope=pl.cov("random", "adjusted") / pl.var("random"),
    )
    return summary.fill_nan(None)


def _made_of_fixed_effects(model: Model, rng: np.random.Generator) -> HostMatrix:
    """A response that is predicted without error, unless the other folds cannot estimate what a
    record needs. Every column has an effect of about one, whatever its units."""
    free = np.vstack([model.fixed.absorbed_free, model.fixed.free])
    effects = rng.normal(size=free.shape) * free
    for trait, own in enumerate(effects.T):
        design = fixed_matrix(model.fixed, model.terms, model.description.group_fractions, trait)
        largest = abs(design).max(axis=0).toarray().ravel()
        own /= np.where(largest > 0, largest, 1)
    return _fixed_part(model, effects, groups=True)


def _fixed_part(model: Model, estimates: Any, groups: bool = False) -> HostMatrix:
    """X β in the table's order. Genetic groups count as part of the breeding values by default."""
    beta, levels = to_host(estimates).copy(), len(model.fixed.absorbed_free)
    for own in () if groups else model.fixed.groups:
        for place, _ in own.cells:
            beta[levels:][own.rows(place)] = 0
    fractions, total = model.description.group_fractions, np.empty(model.y.shape)
    for trait, values in enumerate(beta.T):
        design = fixed_matrix(model.fixed, model.terms, fractions, trait)
        total[np.asarray(model.order), trait] = design @ values
    return total


def _folds(units: HostIndex, count: int, rng: np.random.Generator) -> HostIndex:
    distinct = units.max() + 1
    if distinct < count:
        raise InputError(f"{count} folds need as many records or levels; there are {distinct:,}.")
    return (rng.permutation(distinct) % count)[units]


def _units(model: Model, by: str | Iterable[Any] | None) -> HostIndex:
    """For each record, the number of the set that it is left out with."""
    if by is None:
        return np.arange(len(model.y))
    if isinstance(by, str):
        columns = _level_columns(model)
        if by not in columns:
            raise InputError(
                f"by='{by}' is none of the model's columns of levels: {listing(columns)}. For any "
                "other column, give its values."
            )
        labels = pl.Series(columns[by][np.argsort(model.order)]).replace(-1, None)
    else:
        labels = by if isinstance(by, pl.Series) else pl.Series(list(by), strict=False)
        if len(labels) != model.description.table_rows:
            rows = model.description.table_rows
            raise InputError(f"by needs a value for each of the table's {rows:,} rows.")
        labels = labels.gather(model.rows)
    if labels.dtype.is_float():
        labels = labels.fill_nan(None)
    # A record without a level is a set of its own.
    ranks = labels.rank("dense").fill_null(0).to_numpy().astype(int)
    lacking = labels.is_null().to_numpy()
    return np.where(lacking, ranks.max() + np.cumsum(lacking), ranks) - 1


def _level_columns(model: Model) -> dict[str, HostIndex]:
    """Each record's level, as stored; -1 if it has none."""
    about, fixed = model.description.fixed, model.fixed
    placed = [(about.absorbed, fixed.absorbed), *zip(about.codings, (t.index for t in fixed.terms))]
    columns = {":".join(c.factors): np.asarray(index) for c, index in placed if c and c.factors}
    for part in (part for term in model.terms for part in term.incidences):
        columns[part.column] = np.where(part.known(), part.index, -1)
    return columns
