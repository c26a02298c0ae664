"""A matrix file as rows of cells. It is read once, a piece at a time, since its text can be far
larger than its numbers."""

import io
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxblup.arrays import HostIndex, HostMask, HostVector
from jaxblup.exceptions import InputError
from jaxblup.io.decoding import decode, is_utf8
from jaxblup.io.source import File
from jaxblup.io.tables.delimited import Grid, sniff, split_text, without_declaration
from jaxblup.io.tables.layout import top_rows, trimmed
from jaxblup.io.unpacking import read_lines
from jaxblup.table import MISSING, Table

_BYTES_AT_ONCE = 1 << 21
_TOP_ROWS = 12
_SNIFFED_LINES = 200


class Sheet(NamedTuple):
    """From the first row below any title."""

    file: File
    top: list[list[str]]  # the first rows, without empty cells at their ends
    grids: Iterator[Grid]  # all rows

    @property
    def width(self) -> int:
        return max(map(len, self.top[len(self.top) // 2 :]))


@dataclass(frozen=True)
class Cells(Table):
    """Cells of a matrix, for which no missing code is a remedy."""

    def refuse(self, column: str, bad: pl.Series | HostMask, reason: str, more: str = "") -> None:
        super().refuse(column, bad, reason.partition("; correct it")[0], more)


@dataclass(frozen=True)
class _Flattened(Cells):
    """Every cell of some rows in one column. `places` counts from 1 within the row."""

    places: HostIndex = field(kw_only=True)

    def where(self, row: int, column: str) -> str:
        return super().where(row, str(self.places[row]))


def is_word(cell: str) -> bool:
    try:
        float(unicodedata.normalize("NFKC", cell).replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return cell.lower() not in MISSING
    return False


def numbers_in(file: File, grid: Grid, first: int, stop: int) -> HostVector:
    """The cells from `first` to `stop` of each row, one row after another."""
    rows = grid.rows.list.slice(first, stop - first)
    counts = rows.list.len().to_numpy().astype(int)
    cells = rows.filter(counts > 0).list.explode(empty_as_null=False).alias("value")
    places = first + 1 + np.arange(len(cells)) - np.repeat(np.cumsum(counts) - counts, counts)
    has_commas = grid.separator != "," and cells.str.contains(",", literal=True).any()
    table = _Flattened(
        frame=cells.to_frame(),
        source=str(file),
        lines=np.repeat(grid.lines, counts),
        unit="line" if grid.separator else "row",
        decimal=file.decimal or ("," if has_commas else "."),
        places=places,
    )
    return table.numbers("value")


def only(grid: Grid, rows: HostMask) -> Grid:
    return grid._replace(rows=grid.rows.filter(rows), lines=grid.lines[rows])


def open_sheet(file: File) -> Sheet | pl.DataFrame:
    """A frame if the file is Parquet."""
    pieces = read_lines(Path(file.path), _BYTES_AT_ONCE)
    first = next(pieces, b"")
    if first.startswith(b"PAR1"):
        try:
            return pl.read_parquet(io.BytesIO(b"".join([first, *pieces])))
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise InputError(f"{file} is not a readable Parquet file ({error}).") from None
    if first.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file} is an old or encrypted Excel file; save it as xlsx or CSV.")
    if first.startswith(b"PK\x03\x04"):
        from jaxblup.io.tables.spreadsheet import read_sheet

        book = b"".join([first, *pieces])
        grid = read_sheet(book, str(file), file.sheet, lambda _: 0)
        return _below_title(file, iter([grid]))
    return _below_title(file, _grids(file, chain([first], pieces)))


def _grids(file: File, pieces: Iterator[bytes]) -> Iterator[Grid]:
    separator, done = file.delimiter, 0
    for piece in pieces:
        if not is_utf8(piece):  # any other encoding is judged, and decoded, as a whole
            piece, done = b"".join([b"\n" * done, piece, *pieces]), 0
        text, separator = without_declaration(decode(piece, str(file), file.encoding), separator)
        grid = split_text(text, str(file), separator or _separator(text))
        if len(grid.rows):
            separator = grid.separator
            yield grid._replace(lines=grid.lines + done)
        done += text.count("\n")


def _separator(text: str) -> str:
    """The rows of a triangle agree on no number of cells, so there the last one decides."""
    lines = [line for line in text.split("\n", _SNIFFED_LINES)[:_SNIFFED_LINES] if line.strip()]
    lines = [line for line in lines if line.strip(",;|`")] or [""]
    separator = sniff(lines)
    return separator if separator in text else sniff(lines[-1:])


def _below_title(file: File, grids: Iterator[Grid]) -> Sheet:
    start = next(grids, None)
    if start is None or not len(start.rows):
        raise InputError(f"{file} is empty.")
    while len(start.rows) < 2 * _TOP_ROWS and (more := next(grids, None)) is not None:
        rows, lines = pl.concat([start.rows, more.rows]), np.append(start.lines, more.lines)
        start = start._replace(rows=rows, lines=lines)
    head = start._replace(rows=start.rows.head(2 * _TOP_ROWS))
    top = [trimmed(row) for row in top_rows(head)]
    remark = _remarks(start)
    width = Sheet(file, top, grids).width

    def is_title(i: int) -> bool:
        if remark[i]:  # unless it is the header
            return len(top[i]) != width or i + 1 == len(top) or remark[i + 1] or is_worded(i + 1)
        short = len(top[i]) < max(width - 1, 2)
        return short and (is_worded(i) or (i == 0 and is_word(top[i][0])))

    def is_worded(i: int) -> bool:
        return not top[i] or is_word(top[i][-1])

    first = next((i for i in range(len(top)) if not is_title(i)), None)
    if first is None:
        raise InputError(f"{file} holds no rows of numbers.")
    kept = ~remark
    kept[: first + 1] = np.arange(first + 1) == first
    rest = (only(grid, ~_remarks(grid)) for grid in grids)
    top = [row for row, keep in zip(top, kept) if keep]
    return Sheet(file, top, chain([only(start, kept)], rest))


def _remarks(grid: Grid) -> HostMask:
    """Lines that start with # and a space. An id may start with # too."""
    return grid.rows.list.first().str.contains(r"^\s*#+(\s|$)").to_numpy()
