"""Turn a table of ids into a checked, ordered pedigree."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxblup import limits
from jaxblup.arrays import HostIndex, HostVector, places_of
from jaxblup.exceptions import InputError, PedigreeError, PedigreeWarning, listing, warn
from jaxblup.pedigree.births import Births, read_births
from jaxblup.pedigree.columns import PedigreeColumns, find_columns
from jaxblup.pedigree.faults import SIDES, Fault, Names, Parents, conflicts, loops, oddities
from jaxblup.pedigree.groups import (
    classes_of,
    parent_codes,
    split_groups,
    warn_of_undeclared_groups,
)
from jaxblup.pedigree.id_column import REMEDY, from_plink
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.pedigree.placeholders import warn_of_placeholders
from jaxblup.pedigree.tracing import inbreeding_coefficients
from jaxblup.spelling import DIFFER, lookalikes
from jaxblup.table import Table, comparable, positions

_FAULTS_SHOWN = 200
_FITS_THE_CACHE = 20_000


def compile_pedigree(
    table: Table,
    *,
    inbreeding: bool = True,
    groups: Sequence[str] = (),
    group_by: Sequence[str] = (),
    group_variance: float | None = None,
    born: str | None = None,
    repair: bool = False,
) -> Pedigree:
    table = from_plink(table)
    columns = find_columns(table, born)
    if groups:  # some programs give each group a row
        is_group = table.labels(columns.id).is_in(list(groups)).fill_null(False)
        table = table.keep(~is_group.to_numpy())
    if not len(table):
        raise InputError(f"{table.source} holds no animals.")
    limits.enforce_animals(len(table))
    animal = table.animals(columns.id)
    table.refuse(columns.id, animal.is_null(), "is no id: it is how an unknown parent is written")
    unknown = animal.clear(len(table))
    named = [table.animals(c) if c else unknown for c in (columns.sire, columns.dam)]
    codes = parent_codes(table, animal, named, groups)
    classes = classes_of(table, group_by, columns.born)
    named, group_names, group_of = split_groups(table, named, codes, bool(groups), classes)
    _check_groups(group_names, group_variance, columns.dam_share)

    ids, row_animal, given = _number(animal, named)
    first_row = np.full(len(ids), -1)
    first_row[row_animal[::-1]] = np.arange(len(table))[::-1]
    has_row = first_row >= 0
    names = Names(ids, np.where(has_row, table.lines[first_row], 0), table.unit)
    _refuse_wrong_columns(table.source, columns, row_animal, given, first_row)
    _warn_of_spellings(table.source, ids)
    parents = np.where(has_row[:, None], given[first_row], -1).astype(np.int32)
    with_row = int(has_row.sum())
    if not warn_of_undeclared_groups(table.source, ids, with_row, given, bool(group_names)):
        warn_of_placeholders(table.source, ids, with_row, parents)
    births = Births(np.full(len(table), np.nan), [])
    if columns.born:
        births = read_births(table, columns.born, np.append(first_row, -1)[given])
    years = np.where(has_row, births.years[first_row], np.nan)

    # Groups are numbered after the animals, so that rows that differ in a group conflict too.
    coded = np.where(group_of >= 0, len(ids) + group_of, given)
    with_groups = pl.concat([ids, pl.Series(group_names, dtype=pl.String)])
    every_name = Names(with_groups, names.lines, names.unit)
    faults = conflicts(row_animal, coded, coded[first_row], table.lines, every_name)
    depth, notes = _order(f"{table.source} ({columns})", parents, years, names, faults, repair)
    sex = None
    if columns.sex:
        sex = table.labels(columns.sex).gather(first_row).set(pl.Series(~has_row), None)
    for message in oddities(parents, years, sex, names, two_sexes=columns.dam_share == 0.5):
        warn(f"{table.source}: {message}.", PedigreeWarning)

    counts = {
        "merged: {:,} repeated row(s)": len(table) - has_row.sum(),
        "added as founders: {:,} parent(s) without a row": (~has_row).sum(),
    }
    notes = [note.format(count) for note, count in counts.items() if count] + notes
    notes = [f"columns: {columns}", *notes, *births.notes]
    notes += [] if inbreeding else ["inbreeding is ignored"]
    order = _for_locality(parents, depth)
    parents = places_of(order, len(ids))[parents[order]]
    widths, share = np.bincount(depth), columns.dam_share
    coefficients = np.zeros(len(ids))
    if inbreeding:
        coefficients = inbreeding_coefficients(parents, widths, share)
    missing_words = [code for code in table.missing if not code[:1].isdigit()]
    return Pedigree(
        labels=ids.gather(order).alias("id"),
        parents=parents,
        widths=widths,
        inbreeding=coefficients,
        born=years[order],
        dam_share=share,
        groups=tuple(group_names),
        group_of=np.where(has_row[:, None], group_of[first_row], -1)[order],
        group_variance=group_variance,
        notes=tuple(notes),
        ignores_inbreeding=not inbreeding,
        codes=(*codes, *missing_words),
        parent_columns=(columns.sire, columns.dam),
    )


def _for_locality(parents: Parents, depth: HostIndex) -> HostIndex:
    """By generation; within it, a large pedigree has its sires together, and follows the dams.

    A sweep then reads the dams in order and finds the sires in the cache.
    """
    order = np.argsort(depth, kind="stable")
    if len(order) > _FITS_THE_CACHE:
        key, rank = len(order) + 1, np.full(len(order) + 1, len(order))
        later = np.where(np.bincount(parents[:, 0] + 1, minlength=key)[1:] > 0, 0, key)
        ends = np.cumsum(np.bincount(depth))
        for start, end in zip([0, *ends], ends):
            own = order[start:end]
            own[:] = own[np.argsort(later[own] + rank[parents[own, 1]], kind="stable")]
            rank[own] = np.arange(start, end)
    return order


def _check_groups(groups: list[str], variance: float | None, dam_share: float) -> None:
    if groups and dam_share != 0.5:
        raise InputError(
            "Genetic groups need a pedigree of sires and dams: one of sires and maternal "
            "grandsires does not say which group the granddams come from."
        )
    if variance is not None and not (groups and 0 < variance < np.inf):
        raise InputError("A group variance must be positive, and needs a pedigree with groups.")


def _number(animal: pl.Series, parents: list[pl.Series]) -> tuple[pl.Series, HostIndex, Parents]:
    """All ids, those with a row first, and each row's animal and parents among them."""
    ids, both = animal.filter(comparable(animal)[0].is_first_distinct()), pl.concat(parents)
    own = np.arange(len(ids)) if len(ids) == len(animal) else positions(animal, ids)
    found = positions(both, ids)
    rowless = (found < 0) & both.is_not_null().to_numpy()
    extra = both.filter(rowless).unique(maintain_order=True)
    found[rowless] = len(ids) + positions(both.filter(rowless), extra)
    return pl.concat([ids, extra]), own, found.reshape(2, -1).T


def _warn_of_spellings(source: str, ids: pl.Series) -> None:
    if alike := lookalikes(ids):
        warn(
            f"{source}: some ids differ {DIFFER}, and are taken as others: {listing(alike)}.",
            PedigreeWarning,
        )


def _refuse_wrong_columns(
    source: str, columns: PedigreeColumns, animal: HostIndex, given: Parents, first_row: HostIndex
) -> None:
    """Faults in most rows come from the wrong columns, and a repair would cut every link."""
    disputed = np.isin(animal, animal[(given != given[first_row[animal]]).any(axis=1)])
    own_parent = (given == animal[:, None]).any(axis=1)
    animals = int((first_row >= 0).sum())
    no_parent_has_a_row = not ((given >= 0) & (given < animals)).any()
    unlike_ids = no_parent_has_a_row or len(animal) >= 3 * animals
    if len(animal) >= 4 and (own_parent.mean() > 0.5 or (unlike_ids and disputed.mean() > 0.5)):
        raise PedigreeError(
            f"{source}, read as {columns}: in most rows the animal is its own parent, or has "
            f"different parents in another row. These seem to be the wrong columns. {REMEDY}"
        )


def _order(
    source: str, parents: Parents, born: HostVector, names: Names, faults: list[Fault], repair: bool
) -> tuple[HostIndex, list[str]]:
    """Each animal's generation. With `repair`, faulty links are cut in place and listed."""
    from jaxblup.pedigree.passes import generations

    changes: list[str] = []
    while True:
        depth = generations(parents)
        faults = faults + (loops(parents, born, names) if depth.min() < 0 else [])
        if not faults:
            limits.enforce("generations", int(depth.max()) + 1, limits.GENERATIONS)
            return depth, changes
        if not repair:
            shown = "".join(f"\n  {fault.message}" for fault in faults[:_FAULTS_SHOWN])
            raise PedigreeError(
                f"{source} has {len(faults):,} fault(s):{shown}\n"
                "Correct them, or let `jaxblup pedigree --repair` cut the faulty links."
            )
        for fault in faults:
            cut = [f"the {SIDES[side]} of {names(animal)}" for animal, side in fault.links]
            changes.append(f"cut: {', '.join(cut)}, because {fault.message}")
            parents[tuple(np.transpose(fault.links))] = -1
        faults = []
