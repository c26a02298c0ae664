"""Which column of a pedigree holds the animals: the one in which the parents are found."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxblup.exceptions import InputError, PedigreeWarning, listing, warn
from jaxblup.table import Table, comparable

REMEDY = "Name the columns in order, as in --pedigree-columns id,sire,dam."
ROW_NAMES = ("", "V1", "Unnamed: 0")  # what R's and pandas' unnamed first column is called
_FAM = ("family", "id", "sire", "dam", "sex", "phenotype")
_COLUMNS_SEARCHED = 30


class Candidate(NamedTuple):
    column: str
    holds: float  # the share of the parents that are in it
    distinct: bool  # whether it has about one row for each value
    counts_rows: bool  # whether it is 1, 2, 3 …


def examine(table: Table, column: str, parents: Sequence[str]) -> Candidate:
    try:
        cells = table.animals(column)
    except InputError:  # measurements, which need not be readable as ids
        return Candidate(column, 0.0, False, False)
    cells, *sides = comparable(cells, *(table.animals(parent) for parent in parents))
    ids = pl.concat(sides).drop_nulls().unique()
    if ids.dtype == pl.String:
        ids = ids.filter(~ids.str.starts_with("-"))  # codes of groups
    holds = ids.is_in(cells.implode()).sum() / max(len(ids), 1)
    rows = values = cells.drop_nulls().n_unique()
    if values < len(table):
        rows = pl.DataFrame({str(i): side for i, side in enumerate([cells, *sides])}).n_unique()
    copies = max((cells == side).sum() for side in sides) > len(table) / 2
    distinct = values > max(0.8 * rows, 0.2 * len(table)) and not copies
    numbers = table.labels(column).cast(pl.Int64, strict=False).fill_null(-1).to_numpy()
    counts_rows = numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
    return Candidate(column, float(holds), bool(distinct), bool(counts_rows))


def animal_column(table: Table, named: str | None, parents: Sequence[str]) -> str:
    """The column `named`, unless the parents are plainly in another; else the one they are in."""
    others = [c for c in table.columns[:_COLUMNS_SEARCHED] if c not in (named, *parents)]
    if named is None and len(others) == 1:
        return others[0]
    if named is not None and (table.named_by_user or not others):
        return named
    own = None if named is None else examine(table, named, parents)
    if own is not None and own.holds > 0.1 and own.distinct:
        return own.column
    candidates = [c for column in others if (c := examine(table, column, parents)).distinct]
    holders = sorted((c for c in candidates if c.holds > 0), key=lambda c: -c.holds)
    if own is not None:
        return _confirmed(table, own, holders)
    return _chosen(table, holders, candidates)


def _confirmed(table: Table, named: Candidate, holders: list[Candidate]) -> str:
    """Row numbers hold parents with small ids by chance, so they do not overrule a name."""
    rivals = [c for c in holders if c.holds > 0.5 and c.column not in ROW_NAMES]
    if not rivals:
        return named.column
    rival = min(rivals, key=lambda c: c.counts_rows)
    finding = f"{table.source}: the parents are in the column '{rival.column}'"
    if not named.distinct and not named.holds:
        warn(f"{finding}, so that is the animal, not '{named.column}'.", PedigreeWarning)
        return rival.column
    if named.holds > 0.1:
        return named.column
    if not rival.counts_rows:
        raise InputError(f"{finding}, not in '{named.column}'. Which is the animal? {REMEDY}")
    warn(f"{finding}, but '{named.column}' is taken as the animal. {REMEDY}", PedigreeWarning)
    return named.column


def _chosen(table: Table, holders: list[Candidate], candidates: list[Candidate]) -> str:
    first = table.columns[0]
    if holders:
        plausible = [c for c in holders if c.holds >= holders[0].holds / 2]
        if plausible[0].column == first and not plausible[0].counts_rows:
            return first
        if all(c.counts_rows for c in plausible) and plausible[0].holds <= 0.5:
            plausible = candidates
    else:  # no parent has a row
        plausible = [c for c in candidates if not c.counts_rows] or candidates
    plausible = [c for c in plausible if c.column not in ROW_NAMES] or plausible
    names = [c.column for c in plausible]
    if names and all(table.labels(name).equals(table.labels(names[0])) for name in names):
        return names[0]
    if not holders and names[:1] == [first]:
        warn(f"{table.source}: '{first}' is taken as the animal. {REMEDY}", PedigreeWarning)
        return first
    what = f"{listing(names)} could each be" if names else f"none of {listing(table.columns)} is"
    raise InputError(f"{table.source}: {what} the animal. {REMEDY}")


def leading_columns(table: Table, columns: Sequence[str]) -> int:
    """How many of these unnamed columns, such as a herd, stand before animal, sire and dam."""
    if len(columns) < 4:
        return 0
    usual = examine(table, columns[0], columns[1:3])
    if usual.distinct and usual.holds > 0.5:
        return 0
    for skipped in range(1, min(len(columns) - 2, 4)):
        trial = examine(table, columns[skipped], columns[skipped + 1 : skipped + 3])
        every_row = not table.animals(columns[skipped]).null_count() if trial.distinct else False
        if every_row and trial.holds > 0.5:
            return skipped
    return 0


def from_plink(table: Table) -> Table:
    """A .fam file with its columns named. Ids that repeat between families become FID_IID."""
    if _is_fam(table):
        frame = table.frame.rename(dict(zip(table.columns, _FAM)))
        sex = pl.col("sex").cast(pl.String).replace({"1": "male", "2": "female"})
        table = replace(table, frame=frame.with_columns(sex), named_by_user=True)
    elif [c.upper().lstrip("#") for c in table.columns[:4]] != ["FID", "IID", "PAT", "MAT"]:
        return table
    family, animal = (table.raw(column).cast(pl.String) for column in table.columns[:2])
    if animal.n_unique() == (family + " " + animal).n_unique():
        return table
    warn(
        f"{table.source}: ids repeat between families, so the animals are called FID_IID, "
        f"as in {family[0]}_{animal[0]}.",
        PedigreeWarning,
    )
    joined = [(family + "_" + table.animals(c)).alias(c) for c in table.columns[1:4]]
    return replace(table, frame=table.frame.with_columns(joined))


def _is_fam(table: Table) -> bool:
    """Six unnamed columns of which the fifth is a sex, and the second, not the first, an animal."""
    if len(table.columns) != len(_FAM) or not is_unnamed(table):
        return False
    if not table.labels("V5").drop_nulls().is_in(["0", "1", "2", "-9"]).all():
        return False
    if re.search(r"\.fam(\.gz)?$", table.source, re.I):
        return True
    first, second = table.labels("V1"), table.animals("V2")
    if second.null_count() or (first + " " + second).n_unique() < len(table):
        return False
    usual, as_fam = examine(table, "V1", ["V2", "V3"]), examine(table, "V2", ["V3", "V4"])
    return not usual.distinct or as_fam.holds > max(usual.holds, 0.5)


def is_unnamed(table: Table) -> bool:
    return all(re.fullmatch(r"V\d+", column) for column in table.columns)
