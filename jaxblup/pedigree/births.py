"""Years of birth, from a column of years or dates as herd books write them."""

from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Int

from jaxblup.arrays import HostMask, HostVector
from jaxblup.exceptions import PedigreeWarning, warn
from jaxblup.table import Table, positions

_MONTH = (
    "(?i:jan|january|feb|february|mar|march|apr|april|may|jun|june|jul|july|aug|august|sep|sept"
    "|september|oct|october|nov|november|dec|december)"
)
_TIME = r"(?:[ T]?[0-9]{4,6}|[ T:][0-9]{1,2}:.*)?"  # after a date, as in 0830 or 08:30:00
_FULL_YEAR = (
    r"^([0-9]{1,4})$",
    rf"^((?:1[89]|20)[0-9]{{2}})(?:0[0-9]|1[0-2])[0-3][0-9]{_TIME}$",  # 19980503
    r"^[0-9]{3,4}((?:19|20)[0-9]{2})$",  # 03051998, perhaps without its first zero
    r"(?:^|[^0-9])([0-9]{4})(?:[^0-9]|$)",
)
# A date such as 3.5.98 or 3-May-98. The groups are its first number, a month's name and its last.
_SHORT_DATE = (
    r"^([0-9]{1,2})[-./ ]?(?:[-./] ?[0-9]{1,2}[-./]|(\p{L}{3,}))[-./ ]*([0-9]{1,2})(?:[ :].*)?$"
)
_SHORT_MONTH = rf"^({_MONTH})[-./ ]?([0-9]{{2}})$"  # May-98, as a spreadsheet shows a month
DAY = r"[0-9][-./_ ]+[0-9]{1,2}[-./_ ]+[0-9]|^(1[89]|20)[0-9]{2}(0[1-9]|1[0-2])[0-3][0-9]"
# Whatever is finer than a year. A period such as 2000-2004 is not, and neither is a word.
_DATE = "|".join(
    [
        DAY,
        r"^[0-9]{5,}$",  # 980503, or a count of days or seconds
        r"^[0-9]{4}([-/]W?[0-9]{2,3}|[.,][0-9]+)$",  # 1998-05, 1998-W18, 1998.34
        r"^[0-9]{1,2}[-./][0-9]{4}$",  # 05/1998
        r"[0-9][-./ ]*\p{L}{3,}[-./ ]*[0-9]",  # 03May1998
        r"^\p{L}{3,}\.? [0-9]{1,2},? [0-9]",  # May 3, 1998
        rf"(^| ){_MONTH}[-./ ]*[0-9]",  # May 1998
        r"[0-9]{4}\p{Han}[0-9]",  # 1998年5月
    ]
)
_ZEROS = r"^0[0\W]*$"  # an unknown date, as in 0000-00-00
_CALENDAR = (1500, 2200)
_FIRST_OF_1900S = 40  # a run of two-digit years that starts here or later starts in the 1900s
_WIDEST_GAP_AT_2000 = 20


class Births(NamedTuple):
    years: HostVector  # for each row, NaN if unknown
    notes: list[str]


def read_births(table: Table, column: str, parent_rows: Int[np.ndarray, "rows 2"]) -> Births:
    """The year in each cell. `parent_rows` has the rows of sire and dam, or -1."""
    text = table.labels(column)
    years, notes = _row_years(text, parent_rows)
    rows = np.flatnonzero(np.isnan(years) & table.animals(column).is_not_null().to_numpy())
    unread = rows[~text.gather(rows).str.contains(_ZEROS).to_numpy()]
    if len(unread):
        first = f"{table.where(unread[0], column)}: '{text[int(unread[0])]}'"
        warn(
            f"{first} shows no year of birth; {len(unread):,} such cell(s) count as unknown. "
            "Write the year with four digits.",
            PedigreeWarning,
        )
    return Births(years, notes)


def birth_classes(table: Table, column: str) -> pl.Series:
    """The labels by which a column of births groups the animals: a date counts as its year."""
    text = table.labels(column)
    distinct = text.drop_nulls().unique()
    is_date = distinct.str.normalize("NFKC").str.contains(_DATE)
    mixes_forms = all(distinct.str.contains(rf"^[0-9]{{{n}}}$").any() for n in (2, 4))
    if not (is_date.any() or mixes_forms):
        return text
    years = pl.Series(_row_years(text, None).years, nan_to_null=True).cast(pl.Int64).cast(pl.String)
    is_dated = text.is_in(distinct.filter(is_date).implode())
    is_zero = text.str.contains(_ZEROS).fill_null(False)
    reason = "shows no year, by which to group the animal; write the year with four digits"
    table.refuse(column, is_dated & years.is_null() & ~is_zero, reason)
    is_year = (is_dated | text.str.contains(r"^[0-9]{1,2}$")).fill_null(False)
    classes = years.zip_with(is_year, text)
    # Labels that are no finer than years, such as the season 1998/99, keep their names.
    return text if classes.drop_nulls().n_unique() == len(distinct) else classes


def passes_2000(years: HostVector) -> bool:
    """Whether these numbers look like two-digit years on both sides of 2000, as 98, 99 and 1 do."""
    distinct = np.unique(years)
    if len(distinct) < 2 or distinct[0] < 0 or distinct[-1] > 99:
        return False
    gap_at_2000 = distinct[0] + 100 - distinct[-1]
    return bool(gap_at_2000 <= _WIDEST_GAP_AT_2000 < np.diff(distinct).max())


def _row_years(text: pl.Series, parent_rows: Int[np.ndarray, "rows 2"] | None) -> Births:
    """Each distinct cell is read once."""
    distinct = text.drop_nulls().unique()
    place = positions(text, distinct)
    distinct = distinct.str.normalize("NFKC").str.replace(r"^([12])[.,\s](\d{3})$", "${1}${2}")
    distinct = distinct.str.replace(_SHORT_MONTH, "1-${1}-${2}")
    written, in_short_date = _written_years(distinct)
    is_zero = (written == 0) & ~in_short_date
    written[is_zero | (written == 9999)] = np.nan  # these usually stand for an unknown year
    is_00 = (distinct == "00").to_numpy()
    years = _with_centuries(written, is_calendar=bool(in_short_date.any() or is_00.any()))
    was_short = (written < 100) & (years > 100)
    by_row = np.append(years, np.nan)[place]
    notes = []
    if was_short.any():
        first, last = years[was_short].min(), years[was_short].max()
        notes = [f"years of birth with two digits are read as {first:.0f} to {last:.0f}"]
    # Among years with two digits, a zero may instead be 2000, from which a spreadsheet took a 0.
    if parent_rows is not None and (was_short.any() or (years == 99).any()):
        zero = is_00 if is_00.any() else (distinct == "0").to_numpy()
        zero_rows = np.append(zero, False)[place]
        in_full = by_row if was_short.any() else by_row + 1900
        if zero_rows.any() and _may_be_2000(zero_rows, in_full, parent_rows, bool(is_00.any())):
            by_row = np.where(zero_rows, 2000, in_full)
            notes.append(f"{zero_rows.sum():,} year(s) of birth written as zero are read as 2000")
    return Births(by_row, notes)


def _written_years(cells: pl.Series) -> tuple[HostVector, HostMask]:
    """The year as each cell writes it, or NaN, and whether it is part of a date like 3.5.98."""
    year = cells.clear(len(cells))
    for pattern in _FULL_YEAR:
        year = year.fill_null(cells.str.extract(pattern))
    first, month_name, last = (cells.str.extract(_SHORT_DATE, group) for group in (1, 2, 3))
    # The year stands at the end that has a number which is no day. With a month's name it is last.
    ends = [end.cast(pl.Int64).set(cells.str.contains(_ZEROS), None) for end in (last, first)]
    likely = [end for end in ends if ((end > 31) | (end == 0)).any()]
    if not likely and month_name.count() == last.count():
        likely = ends[:1]
    years = year.cast(pl.Float64).to_numpy(writable=True)
    if len(likely) != 1:
        return years, np.zeros(len(cells), bool)
    is_short = likely[0].is_not_null().to_numpy()
    return np.where(is_short, likely[0].to_numpy(), years), is_short


def _with_centuries(written: HostVector, is_calendar: bool) -> HostVector:
    """Give two-digit years their century, unless they may count the years of an experiment."""
    is_short, is_full = written < 100, (written >= _CALENDAR[0]) & (written <= _CALENDAR[1])
    short = np.unique(written[is_short])
    if is_full.sum() > (written >= 100).sum() / 2:
        first = written[is_full].max() - 79  # so a short year is at most 20 after the latest one
        written = np.where(is_short | is_full, written, np.nan)  # a slip, such as 198
    elif (written >= 100).any() or not len(short):
        return written
    elif passes_2000(short):
        first = 1900 + short[np.diff(short).argmax() + 1]
    elif is_calendar:
        first = short[0] + (1900 if short[0] >= _FIRST_OF_1900S else 2000)
    else:
        return written
    return np.where(is_short, first + (written - first) % 100, written)


def _may_be_2000(
    zero_rows: HostMask, years: HostVector, parent_rows: Int[np.ndarray, "rows 2"], is_00: bool
) -> bool:
    """Whether the animals with a zero fit between their parents and their progeny as born in 2000.

    An animal that does not fit may be a mistake in the pedigree, so a few are allowed.
    """
    if not np.nanmin(years) - 5 <= 2000 <= np.nanmax(years) + 5:
        return False
    of_parents = np.append(years, np.nan)[parent_rows[zero_rows]].ravel()
    of_progeny = years[np.append(zero_rows, False)[parent_rows].any(axis=1)]
    against = (of_parents > 2000).sum() + (of_progeny < 2000).sum()
    for_it = (of_parents <= 2000).sum() + is_00 * (of_progeny >= 2000).sum()
    return bool(against <= 0.05 * for_it and (for_it or is_00))
