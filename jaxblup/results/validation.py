"""Legarra and Reverter's LR method: do values from the earlier records hold up when all are in?"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from jaxblup.arrays import HostIndex, HostMask, to_device, to_host
from jaxblup.exceptions import AliasingWarning, DataWarning, InputError, listing, warn
from jaxblup.model.estimability import TraitDesign, with_ranks
from jaxblup.model.masking import masked
from jaxblup.model.model import Model
from jaxblup.model.named import at_variances
from jaxblup.model.random import RandomTerm
from jaxblup.model.variances import GivenVariances
from jaxblup.pedigree.births import passes_2000
from jaxblup.solve.blup import blup
from jaxblup.solve.solution import location_of
from jaxblup.table import positions

# Weighting the late records down to nothing keeps the model's levels and polynomials as they are.
_NO_WEIGHT = 1e-12


def validate(
    model: Model,
    variances: GivenVariances,
    dates: Any,
    cut: Any,
    *,
    focal: Iterable[Any] | None = None,
    term: str | None = None,
) -> pl.DataFrame:
    """Legarra and Reverter's LR method: compare the partial values p, without the records from
    `cut` on, with the whole ones w.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.
        dates: Numbers or ISO dates, one for each row of the table that the model was built from.
        cut: The first date that counts as late.
        focal: The ids to compare; by default those that have records, but only late ones.
        term: The random term; by default the first genetic one.

    Returns:
        A frame with a row for each effect: animals; bias = mean(p − w), which should be 0;
        dispersion = Cov(w, p) / Var(p), which should be 1; correlation, the ratio of the two
        accuracies; and the accuracy of p, √(Cov(w, p) / the focal animals' genetic variance), which
        takes them as unselected. The accuracy is that within fixed genetic groups, which have no
        variance to compare with.

    Example:
        >>> jb.validate(model, variances, records["born"], 2018).select("effect", "animals").rows()
        [('weight', 40)]
    """
    model, matrices = at_variances(model, variances)
    own, late = model.term(term), late_records(model, dates, cut)
    if focal is None:
        rows = _only_late(model, own, late)
    else:
        ids = pl.Series([str(name) for name in focal], dtype=pl.String).unique()
        rows = positions(ids, model.description.terms[own.name].levels)
        if (rows < 0).any():
            raise InputError(f"'{own.name}' has no level {listing(ids.filter(rows < 0))}.")
    if len(rows) < 3 or late.all() or not late.any():
        raise InputError(
            f"A cut at {cut} leaves {(~late).sum():,} early records, {late.sum():,} late ones "
            f"and {len(rows):,} focal animals."
        )
    early = _without(model, late)
    solutions = [blup(one, variances) for one in (early, model)]
    partial, whole = (to_host(one.effects[own.name])[rows] for one in solutions)
    without_groups = [location_of(model, one).effects[own.name] for one in solutions]
    random_partial, random_whole = (to_host(u)[rows, :, 0] for u in without_groups)
    _warn_of_lost_groups(model, early, own.name, rows)

    mean = np.bincount(rows, minlength=own.size)[:, None] / len(rows)
    mean_relationship = (mean * own.structure.host_matvec(mean)).sum()
    spread = own.structure.host_diagonal()[rows].mean() - mean_relationship
    genetic = spread * np.diag(to_host(matrices[own.name]))
    covariance = ((partial - partial.mean(axis=0)) * whole).mean(axis=0)
    within = ((random_partial - random_partial.mean(axis=0)) * random_whole).mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):  # null for an effect without variance
        statistics = {
            "bias": (partial - whole).mean(axis=0),
            "dispersion": covariance / partial.var(axis=0),
            "correlation": covariance / (partial.std(axis=0) * whole.std(axis=0)),
            "accuracy": np.sqrt(np.maximum(within, 0) / genetic),
        }
    return pl.DataFrame(
        {"effect": own.labels, "animals": len(rows), **statistics}, nan_to_null=True
    )


def _only_late(model: Model, term: RandomTerm, late: HostMask) -> HostIndex:
    """The levels that have records of their own, but no early one."""
    specs = [spec for spec in model.description.formula.specs if spec.name == term.name]
    subjects = {key.name for spec in specs for key in spec.subjects}
    parts = [part for part in term.incidences if part.column in subjects]
    stored = late[np.asarray(model.order)]
    has_value = np.asarray(model.residual.observed).any(axis=1)

    def levels_in(records: HostMask) -> HostIndex:
        own = records & has_value
        return np.concatenate([np.asarray(part.index)[own & part.known()] for part in parts])

    return np.setdiff1d(levels_in(stored), levels_in(~stored))


def _without(model: Model, late: HostMask) -> Model:
    """The model of the early records. The groups that they cannot estimate are zero."""
    if model.families:
        return masked(model, ~late[:, None], keep_base=True)
    y = np.where(model.observed, to_host(model.y), np.nan)
    neutral = np.nansum(y[~late], axis=0) / np.maximum((~np.isnan(y[~late])).sum(axis=0), 1)
    is_early = ~late[np.asarray(model.order)]
    weights = to_host(model.residual.weights) * np.where(is_early, 1, _NO_WEIGHT)[:, None]
    # The preconditioner stays, so the solver spends nothing on what only late records tell.
    early = model.with_response(np.where(late[:, None], neutral, y))
    early = replace(early, residual=replace(model.residual, weights=to_device(weights)))
    if not model.fixed.groups:
        return early
    fixed, fractions, ranks = model.fixed, model.description.group_fractions, []
    stored = to_host(model.residual.weights) * np.asarray(model.residual.observed)
    for trait, free in enumerate(np.vstack([fixed.absorbed_free, fixed.free]).T):
        design = TraitDesign.of(fixed, model.terms, fractions, trait, fixed.whitening.shape[1])
        allowed = design.estimable_groups(stored[:, trait] * is_early, free)
        ranks.append(design.rank(stored[:, trait], allowed))
    return replace(early, fixed=with_ranks(fixed, ranks))


def _warn_of_lost_groups(model: Model, early: Model, term: str, focal: HostIndex) -> None:
    pedigree, fractions = model.description.pedigree, model.description.group_fractions
    lost = np.asarray(model.fixed.free) & ~np.asarray(early.fixed.free)
    for groups in model.fixed.groups:
        own = np.any([lost[groups.rows(place), trait] for place, trait in groups.cells], axis=0)
        if groups.term == term and own.any() and pedigree and fractions is not None:
            affected = np.count_nonzero(fractions[focal] @ own)
            warn(
                f"The early records cannot estimate the group(s) "
                f"{listing(np.array(pedigree.groups)[own])}, which count as zero in the partial "
                f"values, as the base does. {affected:,} of {len(focal):,} focal animals descend "
                "from them, and the bias and dispersion include that.",
                AliasingWarning,
            )


def late_records(model: Model, dates: Any, cut: Any) -> HostMask:
    if len(dates) != model.description.table_rows:
        raise InputError(
            f"Give a date for each of the table's {model.description.table_rows:,} rows."
        )
    cells = dates if isinstance(dates, pl.Series) else pl.Series([str(date) for date in dates])
    of_records = cells.cast(pl.String).gather(model.rows)
    text = pl.concat([of_records, pl.Series([str(cut)])]).str.strip_chars()  # the cut comes last
    numbers = text.cast(pl.Float64, strict=False).fill_nan(None)
    iso = text.str.extract(r"^(\d{4}-\d\d-\d\d)")
    if not numbers.null_count() and passes_2000(numbers.to_numpy()):
        warn(
            "The dates look like two-digit years on both sides of 2000. They are compared as "
            "numbers, so 99 comes after 01; write the years and the cut with four digits.",
            DataWarning,
        )
    for values in (numbers, iso):
        if not values.null_count():
            return (values[:-1] >= values[-1]).to_numpy()
    odd = text.filter((numbers if numbers[-1] is not None else iso).is_null())
    raise InputError(
        f"The dates and the cut must all be numbers, or all like 2024-12-31, unlike '{odd[0]}'."
    )
