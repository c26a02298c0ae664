"""Find a pedigree's columns by their names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxblup.arrays import HostVector
from jaxblup.errors import InputError, PedigreeWarning, listing, warn
from jaxblup.table import Table

_NAMES = {
    "id": "id animal individual indiv ind progeny calf offspring self iid anim tier line genotype",
    "sire": "sire father dad pat pid vater pere père padre male parent1",
    "dam": "dam mother mum mom mat mid mutter mere mère madre female parent2",
    "mgs": "mgs maternalgrandsire damsire",
    "born": "born birth birthyear birthdate yob dob byear yearofbirth dateofbirth year",
    "sex": "sex gender",
}


@dataclass(frozen=True)
class PedigreeColumns:
    id: str
    sire: str | None
    dam: str | None
    dam_share: float
    born: str | None
    sex: str | None


def role(column: str) -> str | None:
    """What a column of this name holds: id, sire, dam, mgs, born, sex or None."""
    name = re.sub(r"[\W_]", "", column.lower())
    for candidate in (name, re.sub(r"^id|(id|no|nr|code|name)$", "", name)):
        for key, names in _NAMES.items():
            if candidate in names.split():
                return key
    return None


def roles_named(row: Sequence[str]) -> int:
    """How many of animal, sire and dam a possible header names."""
    return len({role(cell) for cell in row[:200]} & {"id", "sire", "dam", "mgs"})


def find_columns(table: Table, born: str | None = None) -> PedigreeColumns:
    """By name; where no name says anything, the first three are animal, sire and dam."""
    found = {key: [c for c in table.columns if role(c) == key] for key in _NAMES}
    remedy = "Name the columns in order, as in --pedigree-columns id,sire,dam."
    for key in ("id", "sire", "dam", "mgs"):
        exact = [column for column in found[key] if column.lower() == key]
        found[key] = exact or [c for c in found[key] if c.lower() != "line"] or found[key]
        if len(found[key]) > 1:
            raise InputError(
                f"{table.source}: {listing(found[key])} could each be the {key}. {remedy}"
            )
    parents = found["sire"] + found["dam"] + found["mgs"]
    if not parents:
        found["id"], found["sire"], found["dam"] = ([c] for c in _by_position(table, remedy))
    elif not found["id"]:
        if role(table.columns[0]) is not None:
            raise InputError(
                f"{table.source}: no animal column in {listing(table.columns)}. {remedy}"
            )
        found["id"] = table.columns[:1]
    if len(parents) == 1:
        _refuse_unnamed_parent(table, found["id"][0], remedy)

    def first(columns: Sequence[str]) -> str | None:
        return columns[0] if columns else None

    share = 0.25 if found["mgs"] and not found["dam"] else 0.5
    dam = first(found["dam"] + found["mgs"])
    born = born or first(found["born"])
    return PedigreeColumns(
        found["id"][0], first(found["sire"]), dam, share, born, first(found["sex"])
    )


def _by_position(table: Table, remedy: str) -> list[str]:
    headed = any(not re.fullmatch(r"V\d+", column) for column in table.columns)
    columns = table.columns[headed and table.columns[0] in ("", "V1", "Unnamed: 0") :][:3]
    if (
        len(columns) < 3
        or any(role(column) for column in columns[1:])
        or role(columns[0]) not in (None, "id")
    ):
        raise InputError(f"{table.source}: no sire or dam among {listing(table.columns)}. {remedy}")
    if headed:
        warn(
            f"{table.source}: {listing(columns)} are taken as animal, sire and dam. {remedy}",
            PedigreeWarning,
        )
    return columns


def _refuse_unnamed_parent(table: Table, animal: str, remedy: str) -> None:
    """With one parent named, a column that is full of animals may be the other, misspelt."""
    ids = table.labels(animal).implode()
    for column in table.columns[:5]:
        if role(column) is None and column not in (animal, "", "V1", "Unnamed: 0"):
            cells = table.animals(column).drop_nulls()
            if cells.n_unique() > 2 and cells.is_in(ids).sum() > 0.9 * len(cells):
                raise InputError(f"{table.source}: is '{column}' a parent? {remedy}")


def birth_years(table: Table, column: str) -> HostVector:
    """The year in a column of years or dates; NaN where there is none."""
    text = table.labels(column)
    if text.str.contains(r"\D").any():
        text = text.str.normalize("NFKC").str.replace(r"^([12])[.,\s](\d{3})$", "${1}${2}")
    year = text.str.extract(r"^([0-9]{1,4})$").fill_null(
        text.str.extract(r"^((19|20)[0-9]{2})[0-9]{4}$")
    )
    year = year.fill_null(text.str.extract(r"\b([0-9]{4})\b")).cast(pl.Float64)
    unread = np.flatnonzero(year.is_null() & table.animals(column).is_not_null())
    if len(unread):
        first = f"{table.where(unread[0], column)}: '{text[int(unread[0])]}'"
        warn(
            f"{first} shows no year of birth; {len(unread):,} such cell(s) count as unknown.",
            PedigreeWarning,
        )
    years = year.to_numpy(writable=True)
    years[years == 0] = np.nan
    return years
