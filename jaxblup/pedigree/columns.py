"""Find a pedigree's columns by their names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxblup.arrays import HostVector
from jaxblup.errors import InputError, listing
from jaxblup.table import Table

_NAMES = {
    "id": "id animal individual indiv ind progeny calf offspring self iid anim tier line genotype",
    "sire": "sire father dad pat pid vater pere père padre male parent1 p1",
    "dam": "dam mother mum mom mat mid mutter mere mère madre female parent2 p2",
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
        unnamed = [column for column in table.columns if role(column) in (None, "id")]
        if (
            len(unnamed) < 3
            or table.columns[:3] != unnamed[:3]
            or found["id"][:1] not in ([], unnamed[:1])
        ):
            raise InputError(
                f"{table.source}: no sire or dam among {listing(table.columns)}. {remedy}"
            )
        found["id"], found["sire"], found["dam"] = ([column] for column in unnamed[:3])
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


def _refuse_unnamed_parent(table: Table, animal: str, remedy: str) -> None:
    """With one parent named, a column that is full of animals may be the other, misspelt."""
    ids = table.labels(animal).implode()
    for column in table.columns[:3]:
        if role(column) is None and column != animal:
            cells = table.animals(column).drop_nulls()
            if len(cells) and cells.is_in(ids).sum() > 0.9 * len(cells):
                raise InputError(f"{table.source}: is '{column}' a parent? {remedy}")


def birth_years(table: Table, column: str) -> HostVector:
    """The year in a column of years or dates; NaN where there is none."""
    text = table.labels(column)
    year = text.str.extract(r"^(\d{1,4})$|^$").fill_null(text.str.extract(r"^(\d{4})\d{4}$"))
    year = year.fill_null(text.str.extract(r"\b(\d{4})\b")).cast(pl.Float64)
    years = year.to_numpy(writable=True)
    years[years == 0] = np.nan
    return years
