"""Read a table from a file, a data frame or a dict of arrays."""

import io
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxblup import limits
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.io.decoding import decode
from jaxblup.io.source import File
from jaxblup.io.tables.delimited import split_text
from jaxblup.io.tables.frames import as_frame
from jaxblup.io.tables.layout import Recogniser, decimal_mark, lay_out
from jaxblup.io.unpacking import read_bytes
from jaxblup.model.terms import Formula
from jaxblup.table import Table, folded

_SMALLER = "Leave out the columns that are not needed, or save it as Parquet."
# The command's options that name a file's columns and choose its sheet. Other files have none.
_OPTIONS = {
    "records": ("--columns", "--sheet"),
    "candidates": ("--columns", "--sheet"),
    "pedigree": ("--pedigree-columns (--columns in `jaxblup pedigree`)", "--pedigree-sheet"),
}


def naming(columns: Sequence[str]) -> Recogniser:
    """Recognise a header by how many of these columns it names."""
    wanted = set(map(folded, columns))
    return lambda row: len(wanted.intersection(map(folded, row)))


def as_file(source: Any) -> File | None:
    if isinstance(source, str | os.PathLike):
        return File(source)
    return source if isinstance(source, File) else None


def read_table(source: Any, what: str, recognise: Recogniser, missing: Sequence[str] = ()) -> Table:
    """`what` names a frame in messages. A file's kind comes from its content, not its name."""
    file = as_file(source)
    if file is None:
        return replace(_from_frame(as_frame(source, what), f"the {what}"), missing=tuple(missing))
    table = _from_file(file, recognise, *_OPTIONS.get(what, (None, None)))
    return replace(table, missing=tuple(missing), named_by_user=file.columns is not None)


def read_records(
    source: Any, formula: Formula, missing: Sequence[str], what: str = "records"
) -> Table:
    """A table whose header names the formula's columns."""
    wanted = [variable.column for variable in formula.columns()]
    return read_table(source, what, naming(wanted), missing)


def _from_frame(frame: pl.DataFrame, name: str) -> Table:
    return Table(frame, name, np.arange(frame.height), "row", decimal=None)


def _from_file(
    file: File, recognise: Recogniser, columns_option: str | None, sheet_option: str | None
) -> Table:
    name, data = str(file), read_bytes(Path(file.path))
    if file.columns is not None:
        wanted, given = recognise, naming(file.columns)

        def recognise(row: Sequence[str]) -> int:
            return max(wanted(row), given(row))

    if file.sheet and not data.startswith(b"PK\x03\x04"):
        warn(f"{name} is no workbook, so the sheet '{file.sheet}' is not used.", DataWarning)
    if data.startswith(b"PAR1"):
        return _from_frame(_parquet(data, file), name)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file; save it as xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        from jaxblup.io.tables.spreadsheet import read_sheet

        grid = read_sheet(data, name, file.sheet, recognise, sheet_option)
    else:
        limits.enforce_memory(f"Reading {name}", limits.TABLE_COPIES * len(data), _SMALLER)
        grid = split_text(decode(data, name, file.encoding), name, file.delimiter)
    frame, lines = lay_out(grid, name, recognise, file.columns, columns_option)
    unit = "line" if grid.separator else "row"
    decimal = file.decimal or decimal_mark(frame, grid.separator)
    return Table(frame, name, lines, unit, decimal, columns_option=columns_option)


def _parquet(data: bytes, file: File) -> pl.DataFrame:
    try:
        frame = pl.read_parquet(io.BytesIO(data))
        return frame.rename(dict(zip(frame.columns, file.columns or ())))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"{file} is not a readable Parquet file ({error}).") from None


def as_words(given: Any) -> list[str]:
    """One value or several, as text."""
    if given is None:
        return []
    is_single = isinstance(given, str | int | float) or getattr(given, "shape", None) == ()
    return [str(given)] if is_single else [str(word) for word in given]


def require_distinct(labels: pl.Series, source: str, what: str) -> None:
    if labels.null_count():
        number = labels.is_null().arg_true()[0] + 1
        raise InputError(f"{source}: {what} number {number} is missing.")
    if labels.n_unique() < len(labels):
        repeated = labels.filter(~labels.is_first_distinct())
        raise InputError(f"{source} repeats the {what} {listing(repeated)}.")
