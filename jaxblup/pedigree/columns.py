"""Find a pedigree's columns: by their names, as far as the data bear those out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from jaxblup.exceptions import InputError, PedigreeWarning, listing, warn
from jaxblup.pedigree.id_column import (
    REMEDY,
    ROW_NAMES,
    animal_column,
    is_unnamed,
    leading_columns,
)
from jaxblup.table import Table

_NAMES = {
    "id": "id animal individual indiv ind progeny calf offspring self iid anim tier line genotype",
    "sire": "sire father dad pat pid vater pere père padre male parent1 "
    "maleparent maleparentaccession pollenparent paternalparent",
    "dam": "dam mother mum mom mat mid mutter mere mère madre female parent2 "
    "femaleparent femaleparentaccession seedparent maternalparent",
    "mgs": "mgs maternalgrandsire damsire",
    "born": "born birth birthyear birthdate yob dob byear yearofbirth dateofbirth year "
    "birthday yearborn dateborn birthdt birthyr bdate datebirth yearbirth",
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

    def __str__(self) -> str:
        sire, dam = (f"'{column}'" if column else "none" for column in (self.sire, self.dam))
        return f"animal '{self.id}', sire {sire}, dam {dam}"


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
    """The parents by name and the animal by its holding them; without names, by position."""
    animal, sire, dam, mgs = (_named(table, key) for key in ("id", "sire", "dam", "mgs"))
    parents = [column for column in (sire, dam, mgs) if column is not None]
    if parents:
        animal = animal_column(table, animal, parents)
    else:
        animal, sire, dam = _by_position(table)
    if len(parents) == 1:
        _refuse_unnamed_parent(table, animal)

    def first(key: str) -> str | None:
        return next((column for column in table.columns if role(column) == key), None)

    share = 0.25 if mgs and not dam else 0.5
    return PedigreeColumns(animal, sire, dam or mgs, share, born or first("born"), first("sex"))


def _named(table: Table, key: str) -> str | None:
    alike = [column for column in table.columns if role(column) == key]
    exact = [column for column in alike if column.lower() == key]
    found = exact or [column for column in alike if column.lower() != "line"] or alike
    if len(found) > 1:
        raise InputError(f"{table.source}: {listing(found)} could each be the {key}. {REMEDY}")
    return found[0] if found else None


def _by_position(table: Table) -> list[str]:
    headed = not is_unnamed(table)
    columns = table.columns[headed and table.columns[0] in ROW_NAMES :]
    skipped = leading_columns(table, columns)
    columns = columns[skipped : skipped + 3]
    roles = [role(column) for column in columns]
    if len(columns) < 3 or roles[0] not in (None, "id") or any(roles[1:]):
        raise InputError(f"{table.source}: no sire or dam among {listing(table.columns)}. {REMEDY}")
    if headed or skipped:
        warn(
            f"{table.source}: {listing(columns)} are taken as animal, sire and dam. {REMEDY}",
            PedigreeWarning,
        )
    return columns


def _refuse_unnamed_parent(table: Table, animal: str) -> None:
    """With one parent named, a column that is full of animals may be the other, misspelt."""
    ids = table.labels(animal).implode()
    for column in table.columns[:5]:
        if role(column) is None and column not in (animal, *ROW_NAMES):
            cells = table.animals(column).drop_nulls()
            if cells.n_unique() > 2 and cells.is_in(ids).sum() > 0.9 * len(cells):
                raise InputError(f"{table.source}: is '{column}' a parent? {REMEDY}")
