"""Adjusted means of a fixed or a random term, and their differences."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxblup import limits
from jaxblup.arrays import HostMask, HostMatrix, HostVector
from jaxblup.inference.analysis import Analysis
from jaxblup.inference.fit import Fit
from jaxblup.model.coding import joined
from jaxblup.results.mean_notes import NOT_CONNECTED, reasons_for_empty_means, remark_on_all_means
from jaxblup.results.recipes import recipes_for


class _Means(NamedTuple):
    """Of one trait."""

    targets: pl.DataFrame
    values: HostVector
    covariance: HostMatrix
    is_estimable: HostMask
    are_comparable: HostMask  # (targets, targets): whether their difference is estimable
    reasons: list[str | None]  # for each mean, what keeps it and its differences empty
    remark: str | None  # on all the means that are estimable

    def of_differences(self) -> HostMatrix:
        """Their variances, with NaN where they are not estimable."""
        of_means = np.diag(self.covariance)
        variances = np.maximum(of_means[:, None] + of_means - 2 * self.covariance, 0)
        return np.where(self.are_comparable, variances, np.nan)


def means(
    fit: Fit,
    term: str,
    *,
    levels: Collection[Any] | None = None,
    at: Mapping[str, float] | None = None,
    average: Collection[str] = (),
) -> pl.DataFrame:
    """The adjusted mean of each level, averaged over the other terms. Each takes one solve.

    A factor or covariate that the term determines, as a line does its family, is not averaged. It
    stands at the value that each level has.

    Args:
        fit: From `reml`.
        term: A fixed factor, a random term or its column, or several as in "gen:env".
        levels: Only these, written as in "G1" or "G1:E2".
        at: Values for covariates; by default each is at its mean.
        average: Factors and covariates to average over even if the term determines them.

    Returns:
        A frame with a row for each level and trait: the term's columns, mean, std_error, sed,
        estimable and trait. sed is the standard error of a difference from another level, as the
        root of the mean variance. What is not estimable is empty. If a mean is empty or is no
        plain average, a last column, note, says why.

    Example:
        >>> jb.means(jb.reml(model), "sex").columns
        ['sex', 'mean', 'std_error', 'sed', 'estimable', 'trait']
    """
    return means_table(Analysis.of(fit), term, levels, at, average)


def means_table(
    analysis: Analysis,
    term: str,
    levels: Collection[Any] | None = None,
    at: Mapping[str, float] | None = None,
    average: Collection[str] = (),
) -> pl.DataFrame:
    parts, notes = [], []
    for trait, found in _by_trait(analysis, term, levels, at or {}, average):
        others = found.are_comparable.sum(axis=1) - found.are_comparable.diagonal()
        sed = np.sqrt(np.nansum(found.of_differences(), axis=1) / np.where(others, others, np.nan))
        shown = np.where(found.is_estimable, 1, np.nan)
        errors = np.sqrt(np.maximum(np.diag(found.covariance), 0))
        columns = {"mean": found.values * shown, "std_error": errors * shown, "sed": sed}
        table = pl.DataFrame(columns | {"estimable": found.is_estimable}, nan_to_null=True)
        parts.append(found.targets.hstack(table.with_columns(trait=pl.lit(trait))))
        notes += [
            found.remark if is_estimable else reason or NOT_CONNECTED
            for is_estimable, reason in zip(found.is_estimable, found.reasons)
        ]
    return _with_notes(pl.concat(parts), notes)


def differences(
    fit: Fit,
    term: str,
    *,
    levels: Collection[Any] | None = None,
    at: Mapping[str, float] | None = None,
    average: Collection[str] = (),
) -> pl.DataFrame:
    """The difference between each two adjusted means. It can be estimable where they are not.

    Args:
        fit, term, levels, at, average: As in `means`.

    Returns:
        A frame with a row for each pair and trait: first, second, difference (first − second),
        std_error, estimable and trait, and note as in `means`.

    Example:
        >>> jb.differences(jb.reml(model), "sex").select("first", "second").rows()
        [('F', 'M')]
    """
    parts, notes = [], []
    for trait, found in _by_trait(Analysis.of(fit), term, levels, at or {}, average, limits.TESTED):
        (a, b), names = np.triu_indices(len(found.targets), 1), joined(found.targets, ":")
        is_estimable = found.are_comparable[a, b]
        columns: dict[str, Any] = {"first": names.gather(a), "second": names.gather(b)}
        columns["difference"] = np.where(is_estimable, found.values[a] - found.values[b], np.nan)
        columns |= {"std_error": np.sqrt(found.of_differences()[a, b]), "estimable": is_estimable}
        parts.append(pl.DataFrame(columns, nan_to_null=True).with_columns(trait=pl.lit(trait)))
        notes += [
            found.remark if is_known else found.reasons[i] or found.reasons[j] or NOT_CONNECTED
            for is_known, i, j in zip(is_estimable, a, b)
        ]
    return _with_notes(pl.concat(parts), notes)


def _with_notes(table: pl.DataFrame, notes: list[str | None]) -> pl.DataFrame:
    """The column is there only if it has something to say. It gives way to a factor's name.

    A row without a note has an empty text, so that `drop_nulls` still keeps what is estimable.
    """
    name = "note_" if "note" in table.columns else "note"
    return (
        table.with_columns(pl.Series(name, notes, pl.String).fill_null("")) if any(notes) else table
    )


def _by_trait(
    analysis: Analysis,
    term: str,
    levels: Collection[Any] | None,
    at: Mapping[str, float],
    average: Collection[str],
    most: int = limits.CONTRASTS,
) -> Iterator[tuple[str, _Means]]:
    model = analysis.model
    for recipe in recipes_for(model, analysis.used, term, at, average):
        targets = recipe.targets(levels, most)
        functions, is_whole, unknown = recipe.functions(targets, analysis.variances)
        covariance = analysis.errors(functions).covariance + np.diag(unknown)
        space, both = analysis.null_space(recipe.trait), np.outer(is_whole, is_whole)
        is_estimable, are_comparable = space.can_estimate(functions), space.can_compare(functions)
        parts = (covariance, is_whole & is_estimable, both & are_comparable)
        notes = (reasons_for_empty_means(recipe, functions, is_whole), remark_on_all_means(recipe))
        values = analysis.values(functions)
        yield model.traits[recipe.trait], _Means(targets, values, *parts, *notes)
