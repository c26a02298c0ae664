"""Build the random terms: gather each name's effects over the traits, and match the ids."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
import polars as pl

from jaxblup import limits
from jaxblup.arrays import HostVector, to_device
from jaxblup.build.bases import Bases, on_stored_bases
from jaxblup.build.codings import code
from jaxblup.build.grids import is_unrepeated, site_of
from jaxblup.build.kinship import Kinship
from jaxblup.build.origins import warn_of_distant_origin
from jaxblup.build.records import Records
from jaxblup.build.structure_check import check_cov, check_structure
from jaxblup.build.structures import Relatives, structure_for
from jaxblup.covariance.among_effects import EffectCovariance, built_in, factors_in
from jaxblup.covariance.identity import Identity
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.kernels.sums import spill_for
from jaxblup.model.coding import Covariates, factors_of
from jaxblup.model.description import Regressors, Source, TermDescription
from jaxblup.model.random import Incidence, RandomTerm
from jaxblup.model.terms import (
    GENOTYPE_FUNCTIONS,
    GRID_FUNCTION,
    INDEPENDENT_FUNCTIONS,
    Formula,
    RandomSpec,
)
from jaxblup.pedigree.columns import role
from jaxblup.table import Table, positions

_GUESSED_RATIO = 1 / 3  # of the genetic variance to the residual
Link = tuple[int, int, int]  # trait, effect, regressor
Uses = list[tuple[int, RandomSpec]]  # a term as each trait has it


@dataclass(frozen=True)
class Setting:
    """What every term is built from."""

    formula: Formula
    records: Records
    relatives: Relatives
    kinship: Kinship
    unknown: dict[str, tuple[str, ...]]  # for each column of animals, its codes for none
    bases: Bases


@dataclass
class _Effects:
    """A term's effects, and for each source of ids the links from it to them."""

    labels: list[str] = field(default_factory=list)
    traits: list[int] = field(default_factory=list)
    links: dict[Source, list[Link]] = field(default_factory=dict)


def build_terms(
    setting: Setting,
) -> tuple[tuple[RandomTerm, ...], dict[str, TermDescription], list[str]]:
    by_name: dict[str, Uses] = {}
    for trait, equation in enumerate(setting.formula.equations):
        for spec in equation.random:
            by_name.setdefault(spec.name, []).append((trait, spec))
    built = [_build_term(uses, setting) for uses in by_name.values()]
    about = {term.name: description for term, description, _ in built}
    terms = [term for term, _, _ in built]
    notes = [note for _, _, own in built for note in own]
    return tuple(_attach(term, terms, about) for term in terms), about, notes


def incidence(
    source: Source, links: Sequence[Link], levels: pl.Series, table: Table, covariates: Covariates
) -> Incidence:
    found, share = positions(source.labels(table), levels), source.key.share
    index, known = np.maximum(found, 0), found >= 0
    values = source.regressors.values(covariates) if source.regressors else None
    fits_an_index = len(levels) * limits.EFFECTS < 2**31
    return Incidence(
        index=to_device(index),
        spill=spill_for(index, len(levels), known),
        share=None if share == 1 and known.all() else to_device(share * known),
        values=None if values is None else to_device(np.nan_to_num(values)),
        links=tuple(links),
        column=source.key.name,
        nominal_share=share,
        one_hot=(source.regressors and source.regressors.is_one_factor and fits_an_index) or None,
    )


def _build_term(uses: Uses, setting: Setting) -> tuple[RandomTerm, TermDescription, list[str]]:
    first, records = uses[0][1], setting.records
    effects = _effects_of(uses, setting)
    cells = {source.key.names: source.cells(records.table) for source in effects.links}
    if all(own.drop_nulls().is_empty() for own in cells.values()):
        raise setting.formula.fault(first.position, f"No record has a level of '{first.name}'.")
    levels, structure, pedigree = structure_for(first, cells, records.table, setting.relatives)
    check_structure(first.name, structure, len(effects.labels))
    incidences = tuple(
        incidence(source, links, levels, records.table, records.covariates)
        for source, links in effects.links.items()
    )
    if first.function in GENOTYPE_FUNCTIONS:
        structure = structure.adapted(_guessed_information(incidences, structure.size))
    labels, traits = tuple(effects.labels), tuple(effects.traits)
    term = RandomTerm(incidences, structure, None, None, first.name, labels, traits, first.diagonal)
    term = replace(term, cov=_cov_for(first, term, setting))
    if first.is_grid:
        own = zip(effects.links, incidences)
        alone = [is_unrepeated(first, source, part, records.table) for source, part in own]
        term = replace(term, unrepeated=alone == [True])
    kinship = setting.kinship
    has_sires = (kinship.holds_sires(key.names[0]) for key in first.subjects)
    pairs = combinations(dict.fromkeys(names[0] for names in cells), 2)
    about = TermDescription(
        function=first.function,
        levels=levels,
        sources=tuple(effects.links),
        pedigree=pedigree,
        environment=first.environment,
        of_sires=first.function == "sire_mgs"
        or (first.function not in (*INDEPENDENT_FUNCTIONS, GRID_FUNCTION) and any(has_sires)),
        relationships={frozenset(pair): kinship.relationship(*pair) for pair in pairs},
    )
    if any(spec.regressors for _, spec in uses):
        warn_of_distant_origin(term, about, ~np.isnan(records.y))
    return term, about, _without_levels(term, about, setting)


def _cov_for(spec: RandomSpec, term: RandomTerm, setting: Setting) -> EffectCovariance | None:
    own = setting.relatives.covs.get(spec.name)
    if own is not None:
        if spec.cov or spec.diagonal:
            raise InputError(
                f"'{spec.name}' has a cov= in the formula and one beside it; give one."
            )
        check_cov(replace(term, cov=own))
        return own
    if spec.cov and term.effects <= factors_in(spec.cov):
        message = (
            f'cov="{spec.cov}" needs more than {factors_in(spec.cov)} effect(s), and '
            f"'{spec.name}' has {listing(term.labels)}. Environments are written (env | id)."
        )
        raise setting.formula.fault(spec.position, message)
    return built_in(spec.cov, term.effects) if spec.cov else None


def _guessed_information(incidences: Sequence[Incidence], levels: int) -> HostVector:
    """On each level, from the records through the first column that has any."""
    part = next(part for part in incidences if part.known().any())
    return _GUESSED_RATIO * np.bincount(np.asarray(part.index), part.known(), levels)


def _effects_of(uses: Uses, setting: Setting) -> _Effects:
    formula, first, effects = setting.formula, uses[0][1], _Effects()
    sources: dict[tuple, Source] = {}  # the traits share those that are alike
    for trait, spec in uses:
        if _kind(spec) != _kind(first):
            message = f"'{spec.name}' has another function or other options in an earlier trait."
            raise formula.fault(spec.position, message)
        regressors = _regressors(spec, setting)
        suffixes = [f"_{label}" for label in regressors.labels()] if regressors else [""]
        for place, slot in enumerate(spec.slots):
            stem, start = formula.traits[trait], len(effects.labels)
            stem += f"_{slot[0].name}" * (place > 0)
            effects.labels += [stem + suffix for suffix in suffixes]
            effects.traits += [trait] * len(suffixes)
            for key in slot:
                unknown = {n: setting.unknown[n] for n in key.names if n in setting.unknown}
                new = Source(key, regressors, unknown, spec.is_grid or None, site_of(spec))
                source = sources.setdefault((key, spec.regressors), new)
                links = [(trait, start + c, c) for c in range(len(suffixes))]
                effects.links.setdefault(source, []).extend(links)
    limits.enforce(f"effects in the term '{first.name}'", len(effects.labels), limits.EFFECTS)
    if len(set(effects.labels)) < len(effects.labels):
        message = f"Two effects get one label in {effects.labels}; rename a trait."
        raise formula.fault(first.position, message)
    return effects


def _kind(spec: RandomSpec) -> tuple:
    columns = spec.keys[0].names if spec.is_grid else len(spec.keys[0].columns)
    return spec.function, spec.diagonal, spec.cov, spec.options, spec.environment, columns


def _without_levels(term: RandomTerm, about: TermDescription, setting: Setting) -> list[str]:
    """Account for the records without an id. Only a parent is expected to be unknown at times."""
    within = about.sources[0].is_within(setting.records.table)
    lacking = {part.column: int((within & ~part.known()).sum()) for part in term.incidences}
    notes = [
        f"without an effect of '{term.name}': {count:,} record(s) with no '{column}'"
        for column, count in lacking.items()
        if count
    ]
    subject = term.incidences[0].column
    is_parent = about.of_sires or role(subject) in ("sire", "dam", "mgs")
    if lacking[subject] and not (is_parent or setting.kinship.holds_parents(subject)):
        warn(f"{setting.records.table.source}: {notes[0]}.", DataWarning)
    return notes


def _regressors(spec: RandomSpec, setting: Setting) -> Regressors | None:
    if not spec.regressors:
        return None
    products, table, covariates = spec.regressors, setting.records.table, setting.records.covariates
    # A factor's levels, or Legendre's degree 0, already hold the intercept.
    if any(p and all(v.kind in ("factor", "legendre") for v in p) for p in products):
        products = tuple(product for product in products if product)
    products = tuple(sorted(products, key=lambda p: len(p) > len(factors_of(p))))
    stored = setting.bases.get(spec.name, [])
    own = [code(product, table, covariates) for product in products]
    codings = tuple(on_stored_bases(coding, stored, covariates) for coding in own)
    count = sum(coding.size for coding in codings)
    limits.enforce(f"effects in the term '{spec.name}'", count, limits.EFFECTS)
    return Regressors(codings, ()).on(table)


def _attach(
    term: RandomTerm, terms: list[RandomTerm], about: dict[str, TermDescription]
) -> RandomTerm:
    """Join an independent term to a structured one on the same column, as pe to animal."""
    columns = {part.column for part in term.incidences}
    if isinstance(term.structure, Identity) and len(columns) == 1:
        for host in terms:
            taken = columns <= {part.column for part in host.incidences}
            if taken and not (isinstance(host.structure, Identity) or about[host.name].is_grid):
                owner = positions(about[term.name].levels, about[host.name].levels)
                if owner.min() >= 0:
                    return replace(term, owner=to_device(owner), host=host.name)
    return term
