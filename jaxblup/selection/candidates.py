"""Read and check a table of candidates."""

import re
from itertools import product
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Int

from jaxblup.arrays import HostIndex, HostVector
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.selection.region import Region
from jaxblup.spelling import respelt
from jaxblup.table import Table, positions

COLUMNS = ("id", "ebv", "sex", "least", "most")
_SEXES = {"males": ("m", "male"), "females": ("f", "female")}
_NEAR_NAMES = {
    "sex": "gender",
    "least": r"(min|minimum|lower|lb)([ _.].*)?",
    "most": r"(max|maximum|upper|ub)([ _.].*)?",
}
_ROUNDING = 1e-9


class Candidates(NamedTuple):
    table: Table
    ids: pl.Series
    merits: HostVector
    region: Region

    def among(self, levels: pl.Series, where: str) -> HostIndex:
        places = positions(self.ids, levels)
        spelling = respelt(self.ids.filter(places < 0), levels) if (places < 0).any() else ""
        self.table.refuse("id", places < 0, f"is not in {where}", spelling)
        return places

    def compare_sexes(self, parents: Int[np.ndarray, "animals 2"], rows: HostIndex) -> None:
        """With the roles that they have in a pedigree, in which they stand in these rows."""
        if not self.table.find("sex"):
            return
        codes = self.table.labels("sex").str.to_lowercase()
        for (name, words), others in zip(_SEXES.items(), parents.T[::-1]):
            if (is_odd := codes.is_in(words).to_numpy() & np.isin(rows, others)).any():
                warn(
                    f"{self.table.source}: {listing(self.ids.filter(is_odd))} are listed as "
                    f"{name}, but are parents of the other sex in the pedigree.",
                    DataWarning,
                )


def candidates_in(table: Table, column: str | None) -> Candidates:
    if not len(table):
        raise InputError(f"{table.source} holds no candidates.")
    _warn_of_near_names(table)
    ids, column = table.labels("id"), column or _column_of_merit(table)
    table.refuse("id", ids.is_null(), "is missing")
    table.refuse("id", ~ids.is_first_distinct(), "is listed twice")
    merits = table.numbers(column)
    table.refuse(column, np.isnan(merits), "is missing, and every candidate needs it")
    lower, upper = _bounds(table, "least", 0), _bounds(table, "most", 1)
    if (lower > upper).any():
        table.refuse("least", lower > upper, "is more than the candidate's most")
    groups = _groups(table)
    for name, members in groups.items():
        least, most, total = lower[members].sum(), upper[members].sum(), 1 / len(groups)
        lower[members] -= _rounding_to_undo(lower[members], least - total)
        upper[members] += _rounding_to_undo(upper[members], total - most)
        if not lower[members].sum() - _ROUNDING <= total <= upper[members].sum() + _ROUNDING:
            raise InputError(
                f"{table.source}: the {name} must contribute {total:g} in all, but their bounds "
                f"allow only from {least:.6g} to {most:.6g}. Widen the bounds or, if they "
                "are rounded, give them with more digits."
            )
    region = Region(lower, upper, list(groups.values()), [1 / len(groups)] * len(groups))
    return Candidates(table, ids, merits, region)


def _rounding_to_undo(bounds: HostVector, gap: float) -> HostVector:
    """How far each bound must give way to close a gap in their sum, if rounding can explain it.

    150 bounds of 0.003333 are meant to sum to 0.5. Each may have lost half a unit of its last
    digit, where it is taken to have from three to seven. If that is too little, none gives way.
    """
    if gap <= _ROUNDING:
        return np.zeros(len(bounds))
    first_digit = 10.0 ** np.floor(np.log10(np.where(bounds > 0, bounds, 1)))
    last_digit = first_digit / 1e6
    for unit in (first_digit / 10**later_digits for later_digits in (5, 4, 3, 2)):
        is_multiple = np.isclose(np.round(bounds / unit) * unit, bounds, rtol=1e-7, atol=0)
        last_digit = np.where(is_multiple, unit, last_digit)
    room = np.where(bounds > 0, last_digit / 2, 0)
    return room * gap / room.sum() if gap <= room.sum() else np.zeros(len(bounds))


def _warn_of_near_names(table: Table) -> None:
    for (meant, pattern), name in product(_NEAR_NAMES.items(), table.columns):
        if not table.find(meant) and re.fullmatch(pattern, name.lower()):
            warn(
                f"{table.source}: '{name}' is not used; call it '{meant}' if it should be.",
                DataWarning,
            )


def _column_of_merit(table: Table) -> str:
    """A table of breeding values will do, if it is plain which of them is meant."""
    others = [name for name in table.columns if name.startswith("ebv_")]
    if table.find("ebv") or not others:
        return "ebv"
    if len(others) > 1 and "ebv_index" not in others:
        raise InputError(f"{table.source} has {listing(others)}; say which is the merit (--ebv).")
    return others[0] if len(others) == 1 else "ebv_index"


def _bounds(table: Table, column: str, default: float) -> HostVector:
    if not table.find(column):
        return np.full(len(table), float(default))
    values = table.numbers(column)
    table.refuse(column, (values < 0) | (values > 1), "is no share from 0 to 1")
    return np.nan_to_num(values, nan=default)


def _groups(table: Table) -> dict[str, HostIndex]:
    """Either sex gives half, so which code is which does not matter."""
    if not table.find("sex"):
        return {"candidates": np.arange(len(table))}
    codes = table.labels("sex").str.to_lowercase()
    table.refuse("sex", codes.is_null(), "is missing")
    for name, words in _SEXES.items():
        codes = codes.replace(dict.fromkeys(words, name))
    sexes = codes.unique(maintain_order=True)
    table.refuse("sex", positions(codes, sexes) > 1, f"is a third sex, after {listing(sexes[:2])}")
    if len(sexes) == 1:
        raise InputError(
            f"{table.source} has only one sex. To share all contributions among these candidates, "
            "leave the column out."
        )
    names = (own if own in _SEXES else f"candidates of sex {own}" for own in sexes)
    return {name: np.flatnonzero(codes == own) for name, own in zip(names, sexes)}
