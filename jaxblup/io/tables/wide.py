"""Tables of an id and many numbers a row, read a few rows at a time."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxblup.arrays import HostIndex, HostMatrix, HostVector
from jaxblup.exceptions import InputError, listing
from jaxblup.genotypes.packing import CELLS_AT_ONCE
from jaxblup.io.tables.delimited import Grid, sniff, split_text
from jaxblup.io.tables.layout import refuse_ragged, top_rows, trimmed
from jaxblup.io.tables.lines import Text
from jaxblup.io.tables.read import read_table
from jaxblup.pedigree.columns import role
from jaxblup.table import MISSING, Table, folded

_SNIFFED_LINES = 50
_FRACTIONS = r"([0-9]\.[0-9]{2}){2,}"  # BLUPF90's imputed doses, of four characters each
Diagnosis = Callable[[Table, str], None]  # may say better why a column holds no numbers


class Lead(NamedTuple):
    """The columns that stand before the values."""

    columns: tuple[str, ...]
    id: str


PLAIN = Lead(("id",), "id")
RAW = Lead(("FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"), "IID")
RAW_WITHOUT_FAMILIES = Lead(RAW.columns[1:], "IID")
TRAW = Lead(("CHR", "SNP", "(C)M", "POS", "COUNTED", "ALT"), "SNP")


class Part(NamedTuple):
    ids: pl.Series
    values: HostMatrix  # NaN where missing
    places: Table  # of these rows: their lines, and their leading columns


class Wide(NamedTuple):
    name: str
    header: list[str] | None  # of the value columns
    parts: Iterator[Part]
    lead: Lead = PLAIN
    digits: bool = False  # whether the values are BLUPF90's strings of digits


@dataclass(frozen=True)
class _Cells(Table):
    """Every value of some rows in one column, which still knows where each came from."""

    names: Sequence[str] = ()

    def where(self, row: int, column: str) -> str:
        line, place = divmod(row, len(self.names))
        return f"{self.source}, line {self.lines[line]}, column '{self.names[place]}'"


def wide_from(
    source: Any,
    text: Text | None,
    what: str,
    ids: Any,
    missing: Sequence[str],
    diagnose: Diagnosis | None = None,
) -> Wide:
    """From an array with its `ids`, a frame whose first column holds them, or a file's text."""
    if text is not None:
        return _from_text(text, missing, diagnose)
    if hasattr(source, "ndim") and not hasattr(source, "iloc"):
        return Wide(f"the {what}", None, _array_parts(source, what, ids, missing))
    unnamed_index = hasattr(source, "iloc") and source.index.name is None
    if unnamed_index and ids is None and _labelled_by_index(source):
        source = source.rename_axis("id")
    table = read_table(source, what, _names_id, missing)
    lead = _lead_of(table.columns)
    first = len(lead.columns) if ids is None or lead != PLAIN else 0
    columns = table.columns[first:]
    if not columns:
        raise InputError(f"{table.source} has ids but no values.")
    values = np.column_stack([_numbers(table, column, diagnose) for column in columns])
    if lead != PLAIN:
        leading = table.frame[:, :first].rename(dict(zip(table.columns, lead.columns)))
        table = replace(table, frame=leading)
    id_column = table.columns[lead.columns.index(lead.id)]
    labels = table.labels(id_column) if ids is None else _labels(ids, what, len(table))
    return Wide(table.source, columns, iter([Part(labels, values, table)]), lead)


def _numbers(table: Table, column: str, diagnose: Diagnosis | None) -> HostVector:
    try:
        return table.numbers(column)
    except InputError as error:
        failure = error
    if diagnose is not None:
        diagnose(table, column)
    raise failure


def _lead_of(header: Sequence[str]) -> Lead:
    for lead in (RAW, RAW_WITHOUT_FAMILIES, TRAW):
        start = [folded(str(name).lstrip("#")) for name in header[: len(lead.columns)]]
        if start == [folded(name) for name in lead.columns]:
            return lead
    return PLAIN


def _names_id(row: Sequence[str]) -> int:
    named = role(row[0]) == "id" or row[0].lower() in ("name", "sample", "taxa")
    return 2 * (not row[0] or named or _lead_of(row) != PLAIN)


def _labelled_by_index(frame: Any) -> bool:
    """Whether a pandas frame keeps its ids in the index, and not in its first column."""
    header = [str(name) for name in frame.columns[: len(RAW.columns)]]
    return not _names_id(header) and frame.dtypes.iloc[0].kind in "iufb"


def _labels(ids: Any, what: str, count: int) -> pl.Series:
    if ids is None or len(ids) != count:
        raise InputError(f"The {what} need ids=, one for each of the {count:,} rows.")
    return read_table({"id": ids}, f"ids of the {what}", len).labels("id")


def _array_parts(array: Any, what: str, ids: Any, missing: Sequence[str]) -> Iterator[Part]:
    if array.ndim != 2 or not array.size:
        raise InputError(f"The {what} must have rows and columns, not the shape {array.shape}.")
    labels, step = _labels(ids, what, len(array)), CELLS_AT_ONCE // array.shape[1] + 1
    codes = numeric_codes(missing)
    for first in range(0, len(array), step):
        try:
            masked: HostMatrix = np.ma.array(array[first : first + step], float, copy=True)
        except (TypeError, ValueError) as error:
            raise InputError(f"The {what} must be an array of numbers: {error}.") from None
        values: HostMatrix = np.ma.filled(masked, np.nan)
        values[np.isin(values, codes)] = np.nan
        places = Table(pl.DataFrame(), f"the {what}", first + np.arange(len(values)), "row")
        yield Part(labels[first : first + step], values, places)


def numeric_codes(missing: Sequence[str]) -> HostVector:
    """Those of the missing codes that are numbers."""
    codes = pl.Series(missing, dtype=pl.String).cast(pl.Float64, strict=False)
    return codes.drop_nulls().to_numpy()


class _Head(NamedTuple):
    """What the first rows show."""

    lead: Lead
    header: list[str] | None  # of the value columns
    width: int  # with the leading columns
    first_line: int  # of the values, from 0
    last_cell: str


def _head_of(start: Grid, name: str, missing: Sequence[str]) -> _Head:
    top = [trimmed(row) or [""] for row in top_rows(start)]  # only control characters leave none
    if not top:
        raise InputError(f"{name} is empty.")
    width = max(map(len, top[len(top) // 2 :]))

    def is_title(row: list[str]) -> bool:
        ends_in_value = len(row) > 1 and not _is_word(row[-1])
        return len(row) < max(width - 1, 2) and not ends_in_value

    at = next((i for i, row in enumerate(top) if not is_title(row)), len(top) - 1)
    row, line, last_cell = top[at], start.lines[at], top[-1][-1]
    lead = _lead_of(row)
    has_words = any(_is_word(cell) and cell not in missing for cell in row[1:])
    lacks_corner = len(row) == width - 1 and not _names_id(row)  # as R writes it
    if not (_names_id(row) or has_words or (lacks_corner and start.separator != ",")):
        return _Head(lead, None, width, line - 1, last_cell)
    header = row if lacks_corner else row[len(lead.columns) :]
    width = len(lead.columns) + len(header) if header else width
    return _Head(lead, header, width, line, last_cell)


def _is_filled(line: str) -> bool:
    return bool(line.strip(" \t,;|")) and not line.startswith("```")


def _top_lines(lines: Iterable[str]) -> list[str]:
    top, filled = [], 0
    for line in lines:
        top.append(line)
        filled += _is_filled(line)
        if filled == _SNIFFED_LINES:
            break
    return top


def _from_text(text: Text, missing: Sequence[str], diagnose: Diagnosis | None) -> Wide:
    name, top = str(text.file), _top_lines(text.lines)
    filled = [i for i, line in enumerate(top) if _is_filled(line)]
    if not filled:
        raise InputError(f"{name} is empty.")
    separator = text.separator or sniff([top[i] for i in filled])

    def grid(lines: list[str], first: int) -> Grid:
        own = split_text("\n".join(lines), name, separator)
        return own._replace(lines=own.lines + first)

    start = grid(top[: filled[:30][-1] + 1], 0)
    lead, header, width, first_line, last = _head_of(start, name, missing)
    leading = len(lead.columns)
    if width <= leading:
        raise InputError(f"{name} has ids but no values.")
    fractions = width == 2 and re.match(_FRACTIONS, last) is not None
    digits = fractions or (width == 2 and len(last) > 1 and last.isdigit())

    def values_of(cells: pl.Series, places: Table) -> HostMatrix:
        if fractions:
            return _fractions(cells, places, len(last) // 4)
        if digits:
            return _digits(cells, places, len(last))
        commas = separator != "," and cells.str.contains(",").any()
        table = _Cells(
            cells.to_frame("value"),
            name,
            places.lines,
            decimal=text.file.decimal or ("," if commas else "."),
            missing=tuple(missing),
            names=header or [str(j + 1) for j in range(width - 1)],
        )
        return _numbers(table, "value", diagnose).reshape(len(places), -1)

    def parts() -> Iterator[Part]:
        step = CELLS_AT_ONCE // len(top[filled[-1]]) + 1
        rest = islice(text.lines, first_line, None)
        for first in count(first_line, step):
            if not (lines := list(islice(rest, step))):
                return
            rows, numbers, *_ = grid(lines, first)
            if len(rows):
                refuse_ragged(name, rows, numbers, rows.list.len().to_numpy(), width)
                labels = {column: rows.list.get(i) for i, column in enumerate(lead.columns)}
                places = Table(pl.DataFrame(labels), name, numbers)
                cells = rows.list.slice(leading, width - leading).list.explode(empty_as_null=False)
                values = values_of(cells, places)
                yield Part(places.labels(lead.id), values, places)

    names_markers = width > 2 or not (fractions or last[1:].isdigit())
    return Wide(name, header if names_markers else None, parts(), lead, digits)


def _is_word(cell: str) -> bool:
    return cell.lower() not in MISSING and not re.fullmatch(r"[+-]?[\d.,]+([eE][+-]?\d+)?", cell)


def _digits(cells: pl.Series, places: Table, markers: int) -> HostMatrix:
    """BLUPF90's strings of doses, with 5 for missing."""
    cells = cells.str.strip_chars()
    fits = (cells.str.len_bytes() == markers) & cells.str.contains("^[0-9]+$")
    odd: HostIndex = np.flatnonzero(~fits)
    if len(odd):
        where = f"{places.source}, line {listing(places.lines[odd])}"
        raise InputError(
            f"{where}: the genotype is not a string of {markers:,} digits, as the others are."
        )
    doses = np.frombuffer("".join(cells).encode(), np.uint8).reshape(-1, markers) - ord("0")
    return np.where(doses == 5, np.nan, doses)


def _fractions(cells: pl.Series, places: Table, markers: int) -> HostMatrix:
    """BLUPF90's strings of imputed doses, as in 0.501.120.25. Here too 5 is missing."""
    cells = cells.str.strip_chars()
    fits = (cells.str.len_bytes() == 4 * markers) & cells.str.contains(f"^{_FRACTIONS}$")
    if not fits.all():
        raise InputError(
            f"{places.source}, line {listing(places.lines[np.flatnonzero(~fits)])}: the genotype "
            f"is not a string of {markers:,} doses with two decimals each, as the others are."
        )
    characters = np.frombuffer("".join(cells).encode(), np.uint8).reshape(-1, markers, 4)
    doses = (characters[..., [0, 2, 3]] - ord("0")) @ np.array([100, 10, 1]) / 100
    return np.where(doses == 5, np.nan, doses)
