"""Predictions for records that the model has not seen."""

from dataclasses import replace

import numpy as np
import polars as pl
from jaxtyping import ArrayLike

from jaxblup.arrays import HostMask, HostMatrix, HostVector, to_device, to_host
from jaxblup.build.fixed_terms import fixed_term
from jaxblup.build.kinship import with_parents
from jaxblup.build.random_terms import incidence
from jaxblup.build.records import check_domain, read_covariates
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.model.coding import Coding
from jaxblup.model.extremes import Extremes, values_of_levels, without_extremes
from jaxblup.model.model import Model
from jaxblup.model.random import RandomTerm
from jaxblup.model.terms import INDEPENDENT_FUNCTIONS
from jaxblup.results.expectations import expectations
from jaxblup.solve.solution import Solution, require_own
from jaxblup.spelling import respelt
from jaxblup.table import Table, positions


def predict_table(model: Model, solution: Solution, table: Table) -> pl.DataFrame:
    require_own(model, solution)
    table = _with_every_column(model, table)
    covariates = _covariates(model, table)
    model, extremes = without_extremes(model)
    total = _fixed_part(model, to_host(solution.fixed), table, covariates)
    for term in model.terms:
        effects = solution.effects[term.name][:, :, None]
        on_new_records = _on(model, term, table, covariates)
        total += to_host(on_new_records.apply(effects, len(model.traits)))[..., 0]
    total[_is_unseen(model, extremes, table)] = np.nan
    certain = np.full(total.shape, np.nan)
    if extremes.levels.any():
        total, certain = _with_extremes(model, extremes, total, table, covariates)
    if (unseen := np.isnan(total)).any():
        message = "prediction(s) are left empty: a fixed level has no records of that trait"
        reason = " outside the extreme levels" * bool(extremes.levels.any())
        warn(f"{unseen.sum():,} {message}{reason}.", DataWarning)
    return expectations(model, solution, total, certain, table)


def _with_extremes(
    model: Model,
    extremes: Extremes,
    total: HostMatrix,
    table: Table,
    covariates: dict[str, HostVector],
) -> tuple[HostMatrix, HostMatrix]:
    """The predictors, and the class of each that is infinite: the outermost of its levels'."""
    values, ends = values_of_levels(model, extremes), []
    for side, outermost in ((-1, np.fmin), (1, np.fmax)):
        end = np.full(total.shape, np.nan)
        for value in np.unique(values[extremes.levels == side]):
            chosen = (extremes.levels == side) & (values == value)
            is_in = _fixed_part(model, chosen, table, covariates) > 0
            end = outermost(end, np.where(is_in, value, np.nan))
        ends.append(end)
    low, high = ~np.isnan(ends)
    total = np.select([low & high, low, high], [np.nan, -np.inf, np.inf], total)
    return total, np.fmin(*ends)


def _fixed_part(
    model: Model, fixed: ArrayLike, table: Table, covariates: dict[str, HostVector]
) -> HostMatrix:
    """X β."""
    about, fixed = model.description.fixed, to_host(fixed)
    total = np.zeros((len(table), len(model.traits)))
    if about.absorbed:
        total += fixed[_known_levels(about.absorbed, table)]
    beta = to_device(fixed[len(model.fixed.absorbed_free) :, :, None])
    for coding, term in zip(about.codings, model.fixed.terms):
        _known_levels(coding, table)
        total += to_host(fixed_term(coding, term.offset, table, covariates).apply(beta))[..., 0]
    return total


def _is_unseen(model: Model, extremes: Extremes, table: Table) -> HostMask:
    """Where X β rests on a level without records of that trait. `with_observed` may have emptied
    one since the model was built."""
    about, has_level = model.description.fixed, np.asarray(model.fixed.absorbed_free)
    seen = np.asarray(model.residual.seen)[np.asarray(model.residual.pattern)]
    seen = seen & (extremes.records == 0)
    unseen = np.zeros((len(table), len(model.traits)), bool)
    if about.absorbed:
        unseen |= has_level.any(axis=0) & ~has_level[about.absorbed.index(table)]
    for coding, term in zip(about.codings, model.fixed.terms):
        counts = [np.bincount(np.asarray(term.index), own, term.levels) for own in seen.T]
        present = about.present[term.rows][:: term.width] & (np.column_stack(counts) > 0)
        unseen |= present.any(axis=0) & ~present[coding.index(table)]
    return unseen


def _on(
    model: Model, term: RandomTerm, table: Table, covariates: dict[str, HostVector]
) -> RandomTerm:
    """The term for the new records."""
    about, parts = model.description.terms[term.name], []
    for part, source in zip(term.incidences, about.sources):
        if source.regressors:
            for coding in source.regressors.codings:
                _known_levels(coding, table)
            source = replace(source, regressors=source.regressors.on(table))
        parts.append(incidence(source, part.links, about.levels, table, covariates))
        labels = source.labels(table).drop_nulls()
        new = labels.filter(positions(labels, about.levels) < 0).unique(maintain_order=True)
        spelling = respelt(new, about.levels) if len(new) else ""
        if spelling or (len(new) and (about.function not in INDEPENDENT_FUNCTIONS)):
            message = f"'{term.name}' knows nothing of {listing(new)}; their effect is zero."
            warn(message + spelling, DataWarning)
    return replace(term, incidences=tuple(parts))


def _with_every_column(model: Model, table: Table) -> Table:
    about, equations = model.description, model.description.formula.equations
    needed = [variable.column for equation in equations for variable in equation.variables()]
    needed += [name for spec in about.formula.specs for key in spec.keys for name in key.names]
    needed += [spec.by for spec in about.formula.specs if spec.by]
    needed += [own.size for own in model.non_gaussian.values() if own.size and own.link == "log"]
    lacking = [
        c for c in dict.fromkeys(needed) if not table.find(c) and c not in about.from_pedigree
    ]
    if lacking:
        raise InputError(
            f"{table.source} has no column {listing(map(repr, lacking))}, and the prediction needs "
            f"every column of the model. There are: {listing(table.columns, 20)}."
        )
    return with_parents(table, about.pedigree, about.from_pedigree)


def _covariates(model: Model, table: Table) -> dict[str, HostVector]:
    formula = model.description.formula
    covariates = read_covariates(formula, table)
    for variable in dict.fromkeys(v for e in formula.equations for v in e.variables()):
        x = None if variable.kind == "factor" else covariates[variable.column]
        missing = table.labels(variable.column).is_null() if x is None else np.isnan(x)
        table.refuse(variable.column, missing, "is missing, and the prediction needs it")
        if x is not None:
            check_domain(variable, x, table)
    return covariates


def _known_levels(coding: Coding, table: Table) -> np.ndarray:
    index = coding.index(table)
    if (index < 0).any():
        column = coding.factors[0]
        spelling = respelt(table.labels(column).filter(index < 0).unique(), coding.levels)
        table.refuse(
            column, index < 0, f"gives a level of {coding.name} that was not fitted", spelling
        )
    return index
