"""From rows of cells to a table: find the header, and refuse rows that do not fit it."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxblup import limits
from jaxblup.arrays import HostIndex
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.io.tables.delimited import Grid
from jaxblup.table import MISSING, how_to_name_columns

Recogniser = Callable[[Sequence[str]], int]  # how many of the wanted columns a row names
HEADER_ROWS_SEARCHED = 50
_NUMBER = re.compile(r"[+-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?")
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?|summe|gesamt", re.I)
UNIT = re.compile(r"[(\[].*[)\]]|")


class Layout(NamedTuple):
    frame: pl.DataFrame
    lines: HostIndex


def top_rows(grid: Grid) -> list[list[str]]:
    """The first rows, with a header's leading # taken off."""
    rows = [
        [cell.strip() for cell in row] for row in grid.rows.head(4 * HEADER_ROWS_SEARCHED).to_list()
    ]
    for row in rows:
        if row[0].startswith("#") and len(row) > 1:
            row[0] = row[0].lstrip("# ")
            if not row[0] and grid.separator == " ":
                del row[0]
    return rows


def trimmed(row: list[str]) -> list[str]:
    """Without the empty cells at its end."""
    filled = [place for place, cell in enumerate(row, 1) if cell]
    return row[: max(filled, default=0)]


def lay_out(
    grid: Grid, name: str, recognise: Recogniser, given: Sequence[str] | None, option: str | None
) -> Layout:
    """Columns without a header, or without a name in it, are called V1, V2 and so on.

    `given` replaces their names, and `option` is how the command takes those, if it does.
    """
    if not len(grid.rows):
        raise InputError(f"{name} is empty.")
    counts, top = grid.rows.list.len().to_numpy().astype(int), top_rows(grid)
    remark = grid.rows.list.first().str.contains(r"^\s*#").to_numpy()
    width = _usual_width(counts if remark.all() else counts[~remark])
    limits.enforce(f"columns in {name}", width, limits.COLUMNS)
    header = _find_header(top, remark, width, recognise, given, name, option)
    if header is None:
        names, first = [""] * width, _first_data_row(top, remark, width)
        if first > remark[:first].sum():
            warn(
                f"{name}: no header; the text before line {grid.lines[first]} is passed over.",
                DataWarning,
            )
    else:
        names, first = top[header], header + 1
    spaced = grid.rows.list.first().str.contains(r"^\s*#(\s|$)").to_numpy()
    keep = (np.arange(len(counts)) >= first) & ~(remark & (spaced | (counts != width)))
    rows, lines, counts = grid.rows.filter(keep), grid.lines[keep], counts[keep]
    if not len(rows):
        raise InputError(f"{name} has no rows below its header.")
    if len(names) == width - 1 and _has_row_names(grid, rows, width):
        names = ["", *names]
    while len(names) > width and not names[-1]:
        names.pop()
    refuse_ragged(name, rows, lines, counts, len(names))
    frame = pl.DataFrame([rows.list.get(i).alias(f"V{i + 1}") for i in range(len(names))])
    if header is not None:  # files joined end to end repeat their header
        named = [pl.nth(i).str.strip_chars("# ") == own for i, own in enumerate(names[:5])]
        repeats = frame.select(pl.all_horizontal(named)).to_series()
        frame, lines = frame.filter(~repeats), lines[~repeats.to_numpy()]
    _refuse_margins(name, frame, lines)
    return Layout(_named(frame, names, given, name, option), lines)


def _usual_width(counts: HostIndex) -> int:
    """The commonest number of cells in the later rows; of equally common ones, the largest."""
    rows_with = np.bincount(counts[len(counts) // 2 :])
    return int(np.flatnonzero(rows_with == rows_with.max())[-1])


def _find_header(
    top: list[list[str]],
    remark: np.ndarray,
    width: int,
    recognise: Recogniser,
    given: Sequence[str] | None,
    name: str,
    option: str | None,
) -> int | None:
    """The row that names most wanted columns; failing that, the first full row if it is words
    above numbers."""

    def is_full(row: list[str]) -> bool:
        return len(row) >= width - 1 and 2 * sum(map(bool, row)) >= width

    def is_data(i: int) -> bool:
        """Whether it holds a number, a missing value, or a label that other rows use too."""
        others = {cell for row in top if row != top[i] for cell in row}
        return any(c in others or _NUMBER.fullmatch(c) or c.lower() in MISSING for c in top[i] if c)

    hits = {i: recognise(row) for i, row in enumerate(top[:HEADER_ROWS_SEARCHED]) if is_full(row)}
    hits = {i: n for i, n in hits.items() if n > 1 or (n and not is_data(i))}
    if hits:
        return max(hits, key=lambda i: (hits[i], len(top[i]) == width))
    first = _first_data_row(top, remark, width)
    if len(top[first]) != width or not all(top[first][1:]) or is_data(first):
        return None
    below = [row for row in top[first + 1 :] if len(row) == width]
    if any(map(_is_mostly_numbers, zip(*below))):
        return first
    if given is not None:
        return None
    raise InputError(
        f"{name}: is '{listing(top[first])}' a header? It names no column that is needed. "
        f"Rename the columns or, if it is data, {how_to_name_columns(option)}."
    )


def _is_mostly_numbers(cells: Sequence[str]) -> bool:
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    return len(numbers) > len(cells) / 2


def _first_data_row(top: list[list[str]], remark: np.ndarray, width: int) -> int:
    for i, row in enumerate(top):
        is_lone_phrase = " " in row[0] and not any(row[1:])
        recurs = any(row[0] in later for later in top[i + 1 :])
        is_misfit = len(row) != width or (is_lone_phrase and not recurs)
        is_title = is_misfit and not _NUMBER.fullmatch(row[0])
        if not (remark[i] or is_title):
            return i
    return 0


def _has_row_names(grid: Grid, rows: pl.Series, width: int) -> bool:
    """R leaves their column out of the header. Unquoted decimal commas would look the same."""
    filled_last = (rows.list.get(width - 1, null_on_oob=True).str.strip_chars() != "").any()
    may_be_commas = grid.separator == "," and not grid.quoted_first
    return bool(filled_last and not may_be_commas and rows.list.first().n_unique() == len(rows))


def refuse_ragged(
    name: str, rows: pl.Series, lines: HostIndex, counts: HostIndex, width: int
) -> None:
    wrong = counts != width
    if (counts > width).any():  # spare separators at the end of a row are harmless
        spare = rows.list.slice(width).list.join("").str.strip_chars()
        wrong = (counts < width) | (spare != "").to_numpy()
    if wrong.any():
        at = int(wrong.argmax())
        raise InputError(
            f"{name}, line {lines[at]}: {counts[at]} cell(s) where the table has {width} "
            f"({listing(rows[at])}); {wrong.sum():,} line(s) in all. Write NA for a missing value, "
            "put quotes around a cell that holds the separator, or name it with --separator."
        )


def _refuse_margins(name: str, frame: pl.DataFrame, lines: HostIndex) -> None:
    """A row of units under the header, or of totals at the end, is not a record."""
    if frame.height < 2:
        return
    first, second, last = ([cell.strip() for cell in frame.row(i)] for i in (0, 1, -1))
    if all(map(UNIT.fullmatch, first)) and not all(map(UNIT.fullmatch, second)):
        raise InputError(f"{name}, line {lines[0]}: this looks like a row of units; delete it.")
    for column, cell in zip(frame, last):
        if _TOTAL.fullmatch(cell) and (column == cell).sum() <= 1:
            raise InputError(
                f"{name}, line {lines[-1]}: this looks like a row of totals ('{cell}'); delete it."
            )


def _named(
    frame: pl.DataFrame,
    names: list[str],
    given: Sequence[str] | None,
    name: str,
    option: str | None,
) -> pl.DataFrame:
    if given is not None:
        if len(given) > len(names):
            raise InputError(
                f"{name} has {len(names)} column(s), but {len(given)} names are given."
            )
        names = [*given, *[""] * (len(names) - len(given))]
    columns: dict[str, pl.Series] = {}
    for column, own in zip(frame, names):
        own = " ".join(own.split()) or column.name
        if own in columns and not columns[own].equals(column):
            other_way = f", or use {option}" if option else ""
            raise InputError(f"{name} has two columns called '{own}'; rename one{other_way}.")
        columns[own] = column
    return pl.DataFrame(columns)


def decimal_mark(frame: pl.DataFrame, separator: str | None) -> str | None:
    """The mark that the whole file shows, if any. It settles a cell like 1.234."""
    cells = pl.concat(frame.head(5000)[:, :200].get_columns()).str.strip_chars()

    def shown(mark: str) -> bool:
        has_mark = cells.str.contains(rf"^[+-]?[\d.,\s']*[{mark}]\d+([eE][+-]?\d+)?$")
        thousands = rf"^[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+$|[{mark}].*[{mark}]"
        return bool((has_mark & ~cells.str.contains(thousands)).any())

    comma, point = shown(","), shown(".")
    if comma != point:
        return "," if comma else "."
    semicolons = separator == ";" and not point and cells.str.contains(r"^[+-]?[\d.\s]+,\d+$").any()
    return "," if semicolons else None
