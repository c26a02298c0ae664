"""xlsx workbooks, in and out."""

import datetime
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import polars as pl
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from jaxblup import limits
from jaxblup.exceptions import InputError, choose, listing
from jaxblup.io.tables.delimited import Grid
from jaxblup.io.tables.guard import unguarded
from jaxblup.io.tables.layout import Recogniser, top_rows
from jaxblup.io.tables.merged import Rows, fill_merged
from jaxblup.io.tables.workbook_xml import in_usual_dialect, merged_ranges

ROWS = 1_048_575
_DIGITS = 1e15  # a spreadsheet rounds numbers from here on
_SAVE_AGAIN = "Save it as an ordinary Excel workbook (xlsx), or as CSV."


def read_sheet(
    data: bytes, name: str, sheet: str | None, recognise: Recogniser, option: str | None = None
) -> Grid:
    """The named sheet, the only one with data, or the one whose header fits best.

    `option` is how the command takes the name of this file's sheet, if it does.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(part.file_size for part in archive.infolist())
        limits.enforce_memory(name, 10.0 * unpacked, "Save it as CSV.")
        data = in_usual_dialect(data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and extensions
            values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
            titles = [one.title for one in values.worksheets]
            if not titles:
                raise InputError(f"{name} has no sheet of cells that can be read. {_SAVE_AGAIN}")
            titles = [choose(f"sheet in {name} called", sheet, titles)] if sheet else titles
            sheets = {title: _rows(values[title], formulas[title], name) for title in titles}
        merged = merged_ranges(data)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook fails in many ways
        raise InputError(
            f"{name} is not a readable xlsx workbook ({error}). {_SAVE_AGAIN}"
        ) from None
    for title, rows in sheets.items():
        fill_merged(rows, merged.get(title, []), recognise)
    grids = {title: _grid(rows) for title, rows in sheets.items()}
    tops = {title: top_rows(grid) for title, grid in grids.items() if len(grid.rows)}
    hits = {title: max(map(recognise, top)) for title, top in tops.items()}
    best = [title for title in hits if hits[title] == max(hits.values())]
    if len(best) > 1:
        remedy = (
            f"choose one with {option}" if option else "save the right one as a file of its own"
        )
        raise InputError(f"{name} has the sheets {listing(best)}; {remedy}.")
    return grids[(best or titles)[0]]


def _rows(values: Any, formulas: Any, name: str) -> Rows:
    rows: Rows = {}
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs state them wrongly
    both = zip(values.iter_rows(), formulas.iter_rows(values_only=True))
    for line, (cells, sources) in enumerate(both, 1):
        for cell, source in zip(cells, sources):
            if cell.value is None and source is not None and cell.data_type == "n":
                raise InputError(
                    f"{name}, cell {cell.coordinate}: a formula has no value; save the file again."
                )
        row = [_text(cell) for cell in cells]
        while row and not row[-1].strip():
            row.pop()
        if row:
            rows[line] = row
    width = max(map(len, rows.values()), default=0)
    return {line: row + [""] * (width - len(row)) for line, row in rows.items()}


def _grid(rows: Rows) -> Grid:
    """Without the empty columns on the left."""
    margin = min(map(_first_filled, rows.values()), default=0)
    cells = pl.Series([row[margin:] for row in rows.values()], dtype=pl.List(pl.String))
    return Grid(unguarded(cells), np.array(list(rows), int), None)


def _first_filled(row: list[str]) -> int:
    return next((place for place, cell in enumerate(row) if cell.strip()), len(row))


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool) and float(value).is_integer():
        if abs(value) >= _DIGITS:
            return f"{value:.14E}"  # refused if it is used as an id
        shows_zeros = re.fullmatch("0+", cell.number_format or "")
        return str(int(value)).zfill(len(cell.number_format) if shows_zeros else 0)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else str(value)


def write_sheet(table: pl.DataFrame, path: Path) -> None:
    """Text is stored as text, so 007 and 18-digit ids stay as they are."""
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(path.stem)

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("?", value))
        text.data_type = "s"
        return text

    for row in (table.columns, *table.iter_rows()):
        sheet.append([cell(value) for value in row])
    book.save(path)
