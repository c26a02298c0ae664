"""Tables of an id and many numbers a row, read a few rows at a time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxblup.arrays import HostIndex, HostMatrix
from jaxblup.covariance.genotypes import CELLS_AT_ONCE
from jaxblup.errors import InputError, listing
from jaxblup.io.decoding import decode, read_bytes
from jaxblup.io.delimited import Grid, sniff, split_text, without_declaration
from jaxblup.io.layout import refuse_ragged, top_rows
from jaxblup.io.tables import as_file, read_table
from jaxblup.pedigree.columns import role
from jaxblup.table import MISSING, Table

_PLINK = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]


class Part(NamedTuple):
    ids: pl.Series
    values: HostMatrix  # NaN where missing
    places: Table  # of these rows, for messages


class Wide(NamedTuple):
    name: str
    header: list[str] | None  # of the value columns
    parts: Iterator[Part]
    plink: bool = False


@dataclass(frozen=True)
class _Cells(Table):
    """Every value of some rows in one column, which still knows where each came from."""

    names: Sequence[str] = ()

    def where(self, row: int, column: str) -> str:
        line, place = divmod(row, len(self.names))
        return f"{self.source}, line {self.lines[line]}, column '{self.names[place]}'"


def read_wide(source: Any, what: str, ids: Any, missing: Sequence[str] = ()) -> Wide:
    """From an array with its `ids`, a frame whose first column holds them, or a file."""
    if hasattr(source, "ndim") and not hasattr(source, "iloc"):
        return Wide(f"the {what}", None, _array_parts(source, what, ids, missing))
    file = as_file(source)
    data = read_bytes(Path(file.path)) if file else b""
    if file is None or data.startswith((b"PK\x03\x04", b"PAR1")):
        if (
            hasattr(source, "iloc")
            and source.index.name is None
            and ids is None
            and _labelled_by_index(source)
        ):
            source = source.rename_axis("id")
        table = read_table(source, what, _names_id, missing)
        columns = table.columns[ids is None :]
        if not columns:
            raise InputError(f"{table.source} has ids but no values.")
        labels = table.labels(table.columns[0]) if ids is None else _labels(ids, what, len(table))
        values = np.column_stack([table.numbers(column) for column in columns])
        return Wide(table.source, columns, iter([Part(labels, values, table)]))
    text, separator = without_declaration(decode(data, str(file), file.encoding), file.delimiter)
    del data
    return _from_lines(text.split("\n"), str(file), separator, file.decimal, missing)


def _names_id(row: Sequence[str]) -> int:
    return 2 * (not row[0] or role(row[0]) == "id" or row[0].lower() in ("name", "sample", "taxa"))


def _labelled_by_index(frame: Any) -> bool:
    """Whether a pandas frame keeps its ids in the index, and not in its first column."""
    return not _names_id([str(frame.columns[0])]) and frame.dtypes.iloc[0].kind in "iufb"


def _labels(ids: Any, what: str, count: int) -> pl.Series:
    if ids is None or len(ids) != count:
        raise InputError(f"The {what} need ids=, one for each of the {count:,} rows.")
    return read_table({"id": ids}, f"ids of the {what}", len).labels("id")


def _array_parts(array: Any, what: str, ids: Any, missing: Sequence[str]) -> Iterator[Part]:
    if array.ndim != 2 or not array.size:
        raise InputError(f"The {what} must have rows and columns, not the shape {array.shape}.")
    labels, step = _labels(ids, what, len(array)), CELLS_AT_ONCE // array.shape[1] + 1
    codes = (
        pl.Series(missing, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls().to_numpy()
    )
    for first in range(0, len(array), step):
        values: HostMatrix = np.ma.filled(
            np.ma.array(array[first : first + step], float, copy=True), np.nan
        )
        values[np.isin(values, codes)] = np.nan
        places = Table(pl.DataFrame(), f"the {what}", first + np.arange(len(values)), "row")
        yield Part(labels[first : first + step], values, places)


def _from_lines(
    lines: list[str], name: str, separator: str | None, decimal: str | None, missing: Sequence[str]
) -> Wide:
    filled = [
        i for i, line in enumerate(lines) if line.strip(" \t,;|") and not line.startswith("```")
    ]
    if not filled:
        raise InputError(f"{name} is empty.")
    separator = separator or sniff([lines[i] for i in filled[:50]])

    def grid(first: int, stop: int) -> Grid:
        own = split_text("\n".join(lines[first:stop]), name, separator)
        return own._replace(lines=own.lines + first)

    start = grid(0, filled[:30][-1] + 1)
    top = [
        row[: max((i + 1 for i, cell in enumerate(row) if cell), default=0)]
        for row in top_rows(start)
    ]
    if not top:
        raise InputError(f"{name} is empty.")
    width = max(map(len, top[len(top) // 2 :]))
    at = next(
        i
        for i, row in enumerate(top)
        if len(row) >= max(width - 1, 2)
        or i == len(top) - 1
        or len(row) > 1
        and not _is_word(row[-1])
    )
    row, plink = top[at], top[at][:6] == _PLINK
    headed = (
        _names_id(row)
        or any(map(_is_word, row[1:]))
        or (len(row) == width - 1 and start.separator != ",")
    )
    lead = len(_PLINK) if plink else 1
    header = (
        (row if len(row) == width - 1 and not _names_id(row) else row[lead:]) if headed else None
    )
    width = len(header) + lead if header else width
    if width <= lead:
        raise InputError(f"{name} has ids but no values.")

    def parts() -> Iterator[Part]:
        step = CELLS_AT_ONCE // max(len(lines[filled[-1]]), 1) + 1
        for first in range(start.lines[at] - (not headed), len(lines), step):
            rows, numbers, *_ = grid(first, first + step)
            if len(rows):
                refuse_ragged(name, rows, numbers, rows.list.len().to_numpy(), width)
                places = Table(pl.DataFrame({"id": rows.list.get(int(plink))}), name, numbers)
                cells = (
                    rows.list.slice(lead, width - lead)
                    .list.explode(empty_as_null=False)
                    .alias("value")
                )
                if width == 2 and len(top[-1][-1]) > 1 and top[-1][-1].isdigit():
                    values = _digits(cells, places, len(top[-1][-1]))
                else:
                    names = header or [str(j + 1) for j in range(width - 1)]
                    mark = decimal or (
                        "," if separator != "," and cells.str.contains(",").any() else "."
                    )
                    table = _Cells(
                        cells.to_frame(),
                        name,
                        numbers,
                        decimal=mark,
                        missing=tuple(missing),
                        names=names,
                    )
                    values = table.numbers("value").reshape(len(rows), -1)
                yield Part(places.labels("id"), values, places)

    return Wide(
        name, header if width > 2 or not top[-1][-1][1:].isdigit() else None, parts(), plink
    )


def _is_word(cell: str) -> bool:
    return cell.lower() not in MISSING and not re.fullmatch(r"[+-]?[\d.,]+([eE][+-]?\d+)?", cell)


def _digits(cells: pl.Series, places: Table, markers: int) -> HostMatrix:
    """BLUPF90's strings of doses, with 5 for missing."""
    cells = cells.str.strip_chars()
    odd: HostIndex = np.flatnonzero(
        (cells.str.len_bytes() != markers) | ~cells.str.contains("^[0-9]+$")
    )
    if len(odd):
        where = f"{places.source}, line {listing(places.lines[odd])}"
        raise InputError(
            f"{where}: the genotype is not a string of {markers:,} digits, as the others are."
        )
    doses = np.frombuffer("".join(cells).encode(), np.uint8).reshape(-1, markers) - ord("0")
    return np.where(doses == 5, np.nan, doses)
