"""Build the random terms: gather each name's effects over the traits, and match the ids."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from jaxblup import limits
from jaxblup.arrays import to_device
from jaxblup.covariance.identity import Identity
from jaxblup.errors import DataWarning, warn
from jaxblup.model.coding import Covariates, code, factors_of
from jaxblup.model.description import Regressors, Source, TermDescription
from jaxblup.model.formula import Formula, Product, RandomSpec
from jaxblup.model.random import Incidence, RandomTerm
from jaxblup.model.records import Records
from jaxblup.model.structures import PEDIGREE_FUNCTIONS, Relatives, structure_for
from jaxblup.pedigree.columns import role
from jaxblup.table import Table, positions

Link = tuple[int, int, int]
SourceKey = tuple[str, float, tuple[Product, ...]]


def pedigree_columns(formula: Formula) -> list[str]:
    specs = [spec for equation in formula.equations for spec in equation.random]
    columns = [c.column for s in specs if s.function in PEDIGREE_FUNCTIONS for c in s.columns]
    return list(dict.fromkeys(columns))


def build_terms(
    formula: Formula, records: Records, relatives: Relatives
) -> tuple[tuple[RandomTerm, ...], dict[str, TermDescription], list[str]]:
    by_name: dict[str, list[tuple[int, RandomSpec]]] = {}
    for trait, equation in enumerate(formula.equations):
        for spec in equation.random:
            by_name.setdefault(spec.name, []).append((trait, spec))
    built = [_build_term(formula, specs, records, relatives) for specs in by_name.values()]
    about = {term.name: description for term, description, _ in built}
    terms = [term for term, _, _ in built]
    notes = [note for _, _, own in built for note in own]
    return tuple(_attach(term, terms, about) for term in terms), about, notes


def incidence(
    source: Source, links: Sequence[Link], levels: pl.Series, table: Table, covariates: Covariates
) -> Incidence:
    index = positions(source.labels(table), levels)
    plain = source.share == 1 and index.min() >= 0
    values = source.regressors.values(covariates) if source.regressors else None
    return Incidence(
        index=to_device(np.maximum(index, 0)),
        share=None if plain else to_device(source.share * (index >= 0)),
        values=None if values is None else to_device(np.nan_to_num(values)),
        links=tuple(links),
        column=source.column,
    )


def _build_term(
    formula: Formula, specs: list[tuple[int, RandomSpec]], records: Records, relatives: Relatives
) -> tuple[RandomTerm, TermDescription, list[str]]:
    first, table = specs[0][1], records.table
    sources: dict[SourceKey, Source] = {}
    links: dict[SourceKey, list[Link]] = {}
    labels: list[str] = []
    traits: list[int] = []
    for trait, spec in specs:
        if (spec.function, spec.diagonal, spec.options) != (
            first.function,
            first.diagonal,
            first.options,
        ):
            message = f"'{spec.name}' has another function or other options in an earlier trait."
            raise formula.fault(spec.position, message)
        for place, variable in enumerate(spec.columns):
            # A maternal grandsire passes on half of the sire effect, and has none of its own.
            shared = spec.function == "sire_mgs" and place == 1
            key = (variable.column, 0.5 if shared else 1.0, spec.regressors)
            if key not in sources:
                zero = _zero_is_unknown(formula, spec, variable.column, table)
                sources[key] = Source(*key[:2], _regressors(spec, records), zero)
            regressors = sources[key].regressors
            suffixes = [f"_{label}" for label in regressors.labels()] if regressors else [""]
            if not shared:
                stem = formula.equations[trait].trait.column + f"_{variable.column}" * (place > 0)
                labels += [stem + suffix for suffix in suffixes]
                traits += [trait] * len(suffixes)
            start = len(labels) - len(suffixes)
            links.setdefault(key, []).extend((trait, start + c, c) for c in range(len(suffixes)))
    limits.enforce(f"effects in the term '{first.name}'", len(labels), limits.EFFECTS)
    if len(set(labels)) < len(labels):
        raise formula.fault(
            first.position, f"Two effects get one label in {labels}; rename a trait."
        )

    ids = {source.column: source.labels(table) for source in sources.values()}
    if not any(column.count() for column in ids.values()):
        raise formula.fault(first.position, f"No record has a level of '{first.name}'.")
    levels, structure, pedigree = structure_for(first, ids, table, relatives)
    parts = [incidence(sources[k], links[k], levels, table, records.covariates) for k in sources]
    notes = [
        f"without an effect of '{first.name}': {cells.null_count():,} record(s) with no '{column}'"
        for column, cells in ids.items()
        if cells.null_count()
    ]
    subject = first.columns[0].column
    if role(subject) not in ("sire", "dam", "mgs") and ids[subject].null_count():
        warn(f"{table.source}: {notes[0]}.", DataWarning)
    term = RandomTerm(
        tuple(parts),
        structure,
        None,
        None,
        first.name,
        tuple(labels),
        tuple(traits),
        first.diagonal,
    )
    return term, TermDescription(first.function, levels, tuple(sources.values()), pedigree), notes


def _zero_is_unknown(formula: Formula, spec: RandomSpec, column: str, table: Table) -> bool:
    """In a column of parents 0 is an unknown animal; elsewhere it is a level like any other."""
    if column in pedigree_columns(formula):
        return True
    if role(column) not in ("sire", "dam", "mgs"):
        return False
    zeros = table.animals(column).null_count() - table.labels(column).null_count()
    if zeros:
        message = f"{zeros:,} cell(s) of '{column}' are taken as an unknown parent, not as a level"
        warn(f"{table.source}: {message} of '{spec.name}'.", DataWarning)
    return True


def _regressors(spec: RandomSpec, records: Records) -> Regressors | None:
    if not spec.regressors:
        return None
    products = spec.regressors
    # A factor's levels, or Legendre's degree 0, already hold the intercept.
    if any(p and all(v.kind in ("factor", "legendre") for v in p) for p in products):
        products = tuple(product for product in products if product)
    products = tuple(sorted(products, key=lambda p: len(p) > len(factors_of(p))))
    codings = tuple(code(product, records.table, records.covariates) for product in products)
    limits.enforce(
        f"effects in the term '{spec.name}'", sum(c.size for c in codings), limits.EFFECTS
    )
    return Regressors(codings, ()).on(records.table)


def _attach(
    term: RandomTerm, terms: list[RandomTerm], about: dict[str, TermDescription]
) -> RandomTerm:
    """Join an independent term to a structured one on the same column, as pe to animal."""
    columns = {part.column for part in term.incidences}
    if isinstance(term.structure, Identity) and len(columns) == 1:
        for host in terms:
            taken = columns <= {part.column for part in host.incidences}
            if taken and not isinstance(host.structure, Identity):
                owner = positions(about[term.name].levels, about[host.name].levels)
                if owner.min() >= 0:
                    return replace(term, owner=to_device(owner), host=host.name)
    return term
