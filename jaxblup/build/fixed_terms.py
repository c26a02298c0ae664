"""Lay out the fixed effects, and report those that cannot be estimated."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import scipy.sparse as sp

from jaxblup.arrays import HostIndex, HostMask, HostVector, to_device
from jaxblup.build.codings import code
from jaxblup.build.records import Records
from jaxblup.exceptions import AliasingWarning, listing, warn
from jaxblup.kernels.sums import spill_for
from jaxblup.model.coding import Coding, Covariates, factors_of
from jaxblup.model.description import FixedDescription
from jaxblup.model.estimability import TraitDesign, with_ranks
from jaxblup.model.fixed import Fixed, FixedTerm, Groups
from jaxblup.model.random import RandomTerm
from jaxblup.model.terms import Formula, Product, distinct
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.table import Table

_DENSE_COLUMNS = 1_000


@dataclass(frozen=True)
class Grouping:
    """Fixed genetic groups, and the terms that take them."""

    pedigree: Pedigree
    terms: list[RandomTerm]
    fractions: sp.csr_array  # Q


@dataclass(frozen=True)
class FixedLayout:
    fixed: Fixed
    absorbed: Coding | None
    codings: list[Coding]
    dense: int  # columns of β before the large terms
    group_names: tuple[str, ...]


def fixed_term(coding: Coding, offset: int, table: Table, covariates: Covariates) -> FixedTerm:
    values = coding.values(covariates)
    values = None if values is None else to_device(np.nan_to_num(values))
    index, levels = np.maximum(coding.index(table), 0), len(coding.levels)
    return FixedTerm(to_device(index), spill_for(index, levels), values, offset, levels)


def constrain(
    layout: FixedLayout, formula: Formula, records: Records, grouping: Grouping | None
) -> tuple[Fixed, FixedDescription, list[str]]:
    """With the columns that each trait's records can estimate, and notes on the others."""
    levels = len(layout.fixed.absorbed_free)
    terms, fractions = (grouping.terms, grouping.fractions) if grouping else ([], None)
    ranks, present, notes, most_free = [], [], [], []
    for trait, equation in enumerate(formula.equations):
        products = {frozenset(product) for product in equation.fixed}
        in_model = _in_model(layout, products)
        seen = ~np.isnan(records.y[:, trait])
        weights = records.weights_of(trait) * seen
        design = TraitDesign.of(layout.fixed, terms, fractions, trait, layout.dense)
        rank = design.constrained(weights, in_model)
        has_records = in_model & _has_records(layout.fixed, design.totals(weights), seen)
        confounded = _confounded(layout, products, has_records[levels:], rank.free)
        notes += _report_confounded(equation.trait.name, confounded)
        notes += _report_groups(layout, terms, trait, has_records[levels:], rank.free)
        most_free.append(int(rank.free.sum()) + len(confounded))
        ranks.append(rank)
        present.append(has_records)
    by_trait = np.column_stack(present)
    fixed = replace(layout.fixed, absorbed_free=to_device(by_trait[:levels]))
    about = FixedDescription(
        layout.absorbed, tuple(layout.codings), by_trait[levels:], tuple(most_free)
    )
    return with_ranks(fixed, ranks), about, notes


def _in_model(layout: FixedLayout, products: set[frozenset]) -> HostMask:
    """The absorbed levels and the columns of β that belong to a trait with these terms."""
    has_absorbed = layout.absorbed is not None and frozenset(layout.absorbed.product) in products
    columns = np.ones(len(layout.fixed.free), bool)
    for coding, term in zip(layout.codings, layout.fixed.terms):
        columns[term.rows] = frozenset(coding.product) in products
    return np.concatenate([np.full(len(layout.fixed.absorbed_free), has_absorbed), columns])


def _has_records(fixed: Fixed, totals: HostVector, seen: HostMask) -> HostMask:
    """A covariate that is all zeros still has its level's records: it is aliased, not absent."""
    levels, columns = np.split(totals > 0, [len(fixed.absorbed_free)])
    for term in fixed.terms:
        counts = np.bincount(np.asarray(term.index)[seen], minlength=term.levels)
        columns[term.rows] = (counts > 0).repeat(term.width)
    return np.concatenate([levels, columns])


def lay_out(formula: Formula, records: Records, grouping: Grouping | None) -> FixedLayout:
    """β holds the small terms, then the genetic groups, then the large terms."""
    table, covariates = records.table, records.covariates
    absorbed, small, large = _sorted_codings(formula, records)
    terms, groups, offset = [], [], 0
    for coding in small:
        terms.append(fixed_term(coding, offset, table, covariates))
        offset += coding.size
    for term in grouping.terms if grouping else ():
        assert grouping is not None
        groups.append(_groups(term, grouping.pedigree, offset))
        offset = groups[-1].rows(max(place for place, _ in groups[-1].cells)).stop
    dense = offset
    for coding in large:
        terms.append(fixed_term(coding, offset, table, covariates))
        offset += coding.size

    index = np.maximum(absorbed.index(table), 0) if absorbed else np.zeros(len(table), int)
    levels = len(absorbed.levels) if absorbed else 1
    fixed = Fixed(
        absorbed=to_device(index),
        absorbed_spill=spill_for(index, levels),
        terms=tuple(terms),
        groups=tuple(groups),
        # These are filled in once the ranks are known.
        absorbed_free=to_device(np.zeros(levels, bool)),
        free=to_device(np.zeros((offset, len(formula.equations)), bool)),
        whitening=to_device(np.zeros(0)),
        scaling=to_device(np.zeros(0)),
        precedence=to_device(np.zeros(0, int)),
    )
    names = grouping.pedigree.groups if grouping else ()
    return FixedLayout(fixed, absorbed, small + large, dense, names)


def _sorted_codings(
    formula: Formula, records: Records
) -> tuple[Coding | None, list[Coding], list[Coding]]:
    """The factor to absorb; the small terms, main effects first; the large, largest first."""
    products = distinct([product for equation in formula.equations for product in equation.fixed])
    table, covariates = records.table, records.covariates
    codings = [code(p, table, covariates, _has_margin(formula, p)) for p in products]
    factors = [coding for coding in codings if not coding.bases]
    absorbed = max(factors, key=lambda coding: len(coding.levels), default=None)
    rest = [c for c in codings if c is not absorbed and not _within(formula, c, absorbed)]
    by_size = sorted(rest, key=lambda coding: coding.size)
    totals = np.cumsum([coding.size for coding in by_size])
    large = [coding for coding, total in zip(by_size, totals) if total > _DENSE_COLUMNS]
    small = sorted((c for c in rest if c not in large), key=lambda coding: len(coding.product))
    return absorbed, small, large[::-1]


def _groups(term: RandomTerm, pedigree: Pedigree, offset: int) -> Groups:
    count = len(pedigree.groups)
    group_of = np.where(pedigree.group_of < 0, count, pedigree.group_of)
    return Groups(
        links=pedigree.relationship.links,
        group_of=to_device(group_of),
        spills=tuple(spill_for(side, count) for side in group_of.T),
        term=term.name,
        offset=offset,
        count=count,
        cells=tuple((term.traits[:e].count(trait), trait) for e, trait in enumerate(term.traits)),
    )


def _within(formula: Formula, coding: Coding, absorbed: Coding | None) -> bool:
    """Whether this is the intercept, and the absorbed factor holds it in every trait."""
    if absorbed is None or coding.product:
        return False
    with_intercept = [equation for equation in formula.equations if () in equation.fixed]
    return all(set(absorbed.product) in map(set, equation.fixed) for equation in with_intercept)


def _has_margin(formula: Formula, product: Product) -> bool:
    """Whether shifting the product's linear covariates leaves every trait's model as it is. The
    model must then hold the product without any choice of them."""
    factors, linear = set(factors_of(product)), [v for v in product if v.kind == "lin"]

    def covariates_of(other: Product) -> set:
        return {variable for variable in other if variable.kind != "factor"}

    def is_held(covariates: set, fixed: tuple[Product, ...]) -> bool:
        return any(covariates_of(p) == covariates and factors <= set(factors_of(p)) for p in fixed)

    users = [e for e in formula.equations if set(product) in map(set, e.fixed)]
    return all(
        is_held(covariates_of(product) - set(shifted), equation.fixed)
        for count in range(1, len(linear) + 1)
        for shifted in combinations(linear, count)
        for equation in users
    )


def _confounded(
    layout: FixedLayout, products: set[frozenset], present: HostMask, free: HostMask
) -> list[str]:
    """The names of a trait's aliased columns, beyond those that the formula itself implies."""
    names = []
    for coding, term in zip(layout.codings, layout.fixed.terms):
        aliased = np.flatnonzero((present & ~free)[term.rows])
        implied = _implied(coding, products, present[term.rows], aliased)
        labels = coding.labels().gather(np.setdiff1d(aliased, implied))
        names += [f"{coding.name}[{x}]" if coding.factors else x for x in labels]
    return names


def _report_confounded(trait: str, columns: list[str]) -> list[str]:
    if not columns:
        return []
    note = f"aliased in '{trait}', and set to zero: {listing(columns, 20)}"
    warn(f"Fixed effects are confounded with others; {note}.", AliasingWarning)
    return [note]


def _report_groups(
    layout: FixedLayout, terms: list[RandomTerm], trait: int, present: HostMask, free: HostMask
) -> list[str]:
    """Note the groups that are zero in each of a trait's effects, and warn of any but a base."""
    notes = []
    for groups, term in zip(layout.fixed.groups, terms):
        for (place, of_trait), effect in zip(groups.cells, term.labels):
            zero = [layout.group_names[g] for g in np.flatnonzero(~free[groups.rows(place)])]
            if of_trait != trait or not zero:
                continue
            where = f"'{effect}'" if len(terms) == 1 else f"'{effect}' of '{term.name}'"
            notes.append(f"genetic groups at zero, as the base, in {where}: {listing(zero, 20)}")
            if len(zero) > 1 or not present[groups.rows(place)].all():
                gain = ", and carry it over from correlated effects" * (term.effects > 1)
                warn(
                    f"Not every group can be estimated; {notes[-1]}. In that effect the animals of "
                    "these groups lose their group's level, and get that of the base. Random "
                    f"groups (--group-variance, or group_variance=) give each a level{gain}.",
                    AliasingWarning,
                )
    return notes


def _implied(
    coding: Coding, products: set[frozenset], present: HostMask, aliased: HostIndex
) -> HostIndex:
    """A reference level, Legendre's constant, or the margins that an interaction repeats."""
    product = frozenset(coding.product)
    covariates = {v for v in product if v.kind != "factor"}
    relatives = [p for p in products if p and {v for v in p if v.kind != "factor"} == covariates]
    if not product or any(p < product or p > product for p in relatives):
        return aliased
    if not covariates:
        return aliased[:1] if present.sum() > 1 else aliased[:0]
    constant = all(variable.kind == "legendre" for variable in covariates)
    return aliased[aliased % coding.width == 0] if constant else aliased[:0]
