"""Predictions for records that the model has not seen."""

from dataclasses import replace
from itertools import product

import numpy as np
import polars as pl
import scipy.sparse as sp

from jaxblup.arrays import HostMask, HostMatrix, HostVector, to_host
from jaxblup.build.kinship import with_parents
from jaxblup.build.random_terms import incidence
from jaxblup.build.records import check_domain, read_covariates
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.inference.analysis import Analysis
from jaxblup.model.coding import Coding
from jaxblup.model.extremes import values_of_levels, without_extremes
from jaxblup.model.fingerprint import parts_behind
from jaxblup.model.functions import Functions, at_columns, fixed_size, of_trait
from jaxblup.model.matrices import effect_matrix, term_matrix
from jaxblup.model.model import Model
from jaxblup.model.null_space import NullSpace, fixed_codings
from jaxblup.model.random import RandomTerm
from jaxblup.model.terms import INDEPENDENT_FUNCTIONS
from jaxblup.model.variances import GivenVariances
from jaxblup.results.expectations import Predictors, expectations
from jaxblup.solve.solution import Solution, require_own
from jaxblup.spelling import respelt
from jaxblup.table import Table, positions


def predict_table(
    model: Model, solution: Solution, table: Table, variances: GivenVariances | None
) -> pl.DataFrame:
    require_own(model, solution, "estimable", *(() if variances is None else parts_behind(model)))
    table = _with_every_column(model, table)
    covariates = _covariates(model, table)
    terms = [_on(model, term, table, covariates) for term in model.terms]
    by_trait = [_functions(model, t, terms, table, covariates) for t in range(len(model.traits))]
    analysis = Analysis(model, {}, solution)
    analysis = analysis if variances is None else Analysis.at(model, variances, solution)
    total = np.column_stack([analysis.values(own) for own in by_trait])
    for trait, own in enumerate(by_trait):
        total[~_are_estimable(analysis, trait, own, terms), trait] = np.nan
    total, certain = _with_extremes(model, total, by_trait)
    if (lacking := np.isnan(total)).any():
        warn(
            f"{lacking.sum():,} prediction(s) are left empty, as they are not estimable "
            f"({table.unit} {listing(table.lines[lacking.any(axis=1)], 5)}): a fixed level or a "
            "genetic group has no records of that trait, or is confounded with another.",
            DataWarning,
        )
    errors = None
    if variances is not None:
        squares = np.column_stack([analysis.error_variances(own) for own in by_trait])
        squares += _of_new_levels(analysis, terms, table)
        errors = np.where(np.isfinite(total), np.sqrt(squares), np.nan)
    return expectations(model, solution, Predictors(total, certain, errors), table)


def _are_estimable(
    analysis: Analysis, trait: int, functions: Functions, terms: list[RandomTerm]
) -> HostMask:
    """An animal that the pedigree lacks has the effect zero, and so stands for the base group."""
    grouped = {groups.term for groups in analysis.model.fixed.groups}
    known = [part.known() for term in terms if term.name in grouped for part in term.incidences]
    is_estimable = analysis.null_space(trait).can_estimate(functions)
    if np.all(known):
        return is_estimable
    space = NullSpace(without_extremes(analysis.model)[0], trait, analysis.used[:, trait], True)
    return np.where(np.all(known, axis=0), is_estimable, space.can_estimate(functions))


def _functions(
    model: Model,
    trait: int,
    terms: list[RandomTerm],
    table: Table,
    covariates: dict[str, HostVector],
) -> Functions:
    """The new records' rows of X and Z."""
    traits = len(model.traits)
    fixed = sp.csr_array((len(table), fixed_size(model) // traits))
    for coding, at in fixed_codings(model, trait):
        own = term_matrix(
            _known_levels(coding, table), coding.values(covariates), len(coding.levels)
        )
        fixed += at_columns(own, at.start, fixed.shape[1])
    effects = {}
    for term in (term for term in terms if trait in term.traits):
        places = (e for e, own in enumerate(term.traits) if own == trait)
        effects[term.name] = sum(of_trait(effect_matrix(term, e), e, term.effects) for e in places)
    return Functions.of(model, of_trait(fixed, trait, traits), effects)


def _with_extremes(
    model: Model, total: HostMatrix, by_trait: list[Functions]
) -> tuple[HostMatrix, HostMatrix]:
    """The predictors, and the class of each that is infinite: the outermost of its levels'."""
    extremes, ends = without_extremes(model)[1], []
    values = values_of_levels(model, extremes)
    for side, outermost in ((-1, np.fmin), (1, np.fmax)):
        end = np.full(total.shape, np.nan)
        for value in np.unique(values[extremes.levels == side]):
            chosen = 1.0 * ((extremes.levels == side) & (values == value)).reshape(-1, 1)
            is_in = np.hstack([own @ chosen for own in by_trait]) > 0
            end = outermost(end, np.where(is_in, value, np.nan))
        ends.append(end)
    low, high = ~np.isnan(ends)
    total = np.select([low & high, low, high], [np.nan, -np.inf, np.inf], total)
    return total, np.fmin(*ends)


def _of_new_levels(analysis: Analysis, terms: list[RandomTerm], table: Table) -> HostMatrix:
    """The variance of the levels that the model does not know, as unrelated ones."""
    model = analysis.model
    total = np.zeros((len(table), len(model.traits)))
    for term in terms:
        about, variance = model.description.terms[term.name], to_host(analysis.variances[term.name])
        scale = 1 if about.pedigree else term.structure.host_diagonal().mean()
        for part, source in zip(term.incidences, about.sources):
            # A record may lack a dam, but it has some level of the term's first column.
            is_meant = part is term.incidences[0] or source.labels(table).is_not_null().to_numpy()
            is_new = is_meant & source.is_within(table) & ~part.known()
            for (trait, a, c), (other, b, d) in product(part.links, repeat=2):
                size = scale * source.key.share**2 * variance[a, b] * (trait == other)
                total[:, trait] += size * is_new * part.regressor(c) * part.regressor(d)
    return total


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
            f"every column of the model. There are: {listing(table.columns, 20)}. To average "
            "over the others, use means."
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
