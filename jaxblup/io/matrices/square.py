"""A matrix as a square or a lower triangle of numbers.

Whether a square has a header, a column of ids, both or neither follows from its shape.
"""

from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import TypeAlias

import numpy as np
import polars as pl
import scipy.sparse as sp

from jaxblup.arrays import HostIndex, HostMatrix, HostVector
from jaxblup.covariance.spectral import check_dense_size
from jaxblup.covariance.supplied import COPIES
from jaxblup.exceptions import InputError, listing
from jaxblup.io.matrices.ids import HOW_TO_GIVE, Ids, as_labels
from jaxblup.io.matrices.text import Sheet, is_word, numbers_in, only
from jaxblup.io.source import File
from jaxblup.io.tables.delimited import Grid
from jaxblup.io.tables.layout import refuse_ragged
from jaxblup.io.tables.read import require_distinct
from jaxblup.io.unpacking import read_bytes
from jaxblup.table import positions

Values: TypeAlias = HostMatrix | sp.csr_array
_CELLS_AT_ONCE = 1 << 18
_ROWS_TO_JUDGE = 64


def is_mostly_zero(nonzero: int, cells: int) -> bool:
    return 3 * nonzero <= cells


def bands(size: int) -> Iterator[slice]:
    """A few rows of a square at a time."""
    step = _CELLS_AT_ONCE // size + 1
    return (slice(first, min(first + step, size)) for first in range(0, size, step))


class Stack:
    """Bands of rows as they are read. They are held sparse while they are mostly zeros."""

    def __init__(self) -> None:
        self.bands: list[Values] = []
        self.rows = self.nonzero = 0

    def add(self, band: HostMatrix) -> None:
        nonzero, width = int(np.count_nonzero(band)), band.shape[1]
        self.rows, self.nonzero = self.rows + len(band), self.nonzero + nonzero
        if self.rows >= _ROWS_TO_JUDGE and not is_mostly_zero(self.nonzero, self.rows * width):
            check_dense_size("the matrix", width, COPIES)
        self.bands.append(sp.csr_array(band) if is_mostly_zero(nonzero, band.size) else band)

    def joined(self) -> Values:
        """All the rows. It empties the stack."""
        parts, self.bands = self.bands, []
        width = parts[0].shape[1]
        if is_mostly_zero(self.nonzero, self.rows * width):
            return sp.vstack([sp.csr_array(part) for part in parts], format="csr")
        check_dense_size("the matrix", width, COPIES)
        matrix, stop = np.empty((self.rows, width)), self.rows
        while parts:
            part = parts.pop()
            matrix[stop - part.shape[0] : stop] = _as_dense(part)
            stop -= part.shape[0]
        return matrix


def _as_dense(values: Values) -> HostMatrix:
    return sp.csr_array(values).toarray() if sp.issparse(values) else values


def not_square(name: str, rows: int, columns: int) -> InputError:
    return InputError(
        f"{name} is not square: it has {rows:,} rows and {columns:,} columns, with any header "
        "and ids. Check that it is complete. A matrix is a square, with or without a header and "
        "one column of ids; or a lower triangle; or pairs, as id, id and value."
    )


def from_square(sheet: Sheet) -> tuple[pl.Series | None, Values]:
    """The first row and column stay text until the number of rows tells what they are."""
    file, name, first = sheet.file, str(sheet.file), sheet.top[0]
    width = max(sheet.width, len(first))
    start = next(sheet.grids)
    is_first = np.arange(len(start.rows)) == 0
    first_row, edges, stack = only(start, is_first), [], Stack()
    for grid in chain([only(start, ~is_first)], sheet.grids):
        if not len(grid.rows):
            continue
        refuse_ragged(name, grid.rows, grid.lines, grid.rows.list.len().to_numpy(), width)
        edges.append(grid._replace(rows=_first_cells(grid)))
        stack.add(numbers_in(file, grid, 1, width).reshape(len(grid.rows), width - 1))
    shape = not_square(name, stack.rows + 1, width)
    if not edges:
        if len(first) == 2 and not is_word(first[1]):
            return as_labels(first[:1], name), numbers_in(file, first_row, 1, 2)[None]
        raise shape
    edge = start._replace(
        rows=pl.concat([grid.rows for grid in edges]),
        lines=np.concatenate([grid.lines for grid in edges]),
    )
    side = edge.rows.list.first().str.strip_chars().to_list()
    worded_top, worded_side = any(map(is_word, first[1:])), 2 * sum(map(is_word, side)) > len(side)
    has_corner = len(first) < width or not first[0] or is_word(first[0])
    if stack.rows == width - 1 and (has_corner or worded_top):  # a header and ids
        labels, header = as_labels(side, name), first[1 - width :]
        are_whole = all(cell.removeprefix("-").isdigit() for cell in side)  # as groups' codes are
        if not _are_values(side) or (has_corner and are_whole):
            return labels, reordered(stack.joined(), labels, header, name)
        if all(map(is_word, header)):  # only a header, and a row too few
            raise shape
    if len(first) < width:
        raise shape
    if stack.rows == width and not worded_side and first[0] and not _are_values(first):
        values = _beside(numbers_in(file, edge, 0, 1), stack.joined())  # only a header
        return as_labels(first, name), values
    if stack.rows == width - 2 and not worded_top and not _are_values([first[0], *side]):
        values = _above(numbers_in(file, first_row, 1, width), stack.joined())  # only ids
        return as_labels([first[0], *side], name), values
    if stack.rows == width - 1:
        values = _beside(numbers_in(file, edge, 0, 1), stack.joined())
        return None, _above(numbers_in(file, first_row, 0, width), values)
    raise shape


def _first_cells(grid: Grid) -> pl.Series:
    """A copy, which does not keep the text of the whole grid alive."""
    return pl.Series([[cell] for cell in grid.rows.list.first().to_list()])


def _are_values(cells: Sequence[str]) -> bool:
    """Whether these are a matrix's values, and no ids: numbers that repeat, or fall below 1."""
    if any(map(is_word, cells)):
        return False
    numbers = pl.Series(cells).str.replace(",", ".").cast(pl.Float64, strict=False)
    return len(set(cells)) < len(cells) or bool(((numbers < 1) & (numbers != 0)).any())


def _beside(column: HostVector, values: Values) -> Values:
    if isinstance(values, np.ndarray):
        return np.column_stack([column, values])
    return sp.hstack([sp.csr_array(column[:, None]), values], format="csr")


def _above(row: HostVector, values: Values) -> Values:
    if isinstance(values, np.ndarray):
        return np.vstack([row, values])
    return sp.vstack([sp.csr_array(row[None]), values], format="csr")


def reordered(values: Values, labels: pl.Series, header: Sequence[str], name: str) -> Values:
    """With the columns in the order of the rows."""
    require_distinct(labels, name, "id")
    columns = as_labels(header, f"header of {name}")
    rows_in_lower_case, in_lower_case = labels.str.to_lowercase(), columns.str.to_lowercase()
    if (positions(rows_in_lower_case, in_lower_case.unique()) < 0).all():
        columns = columns.str.replace(r"^[XV]", "")  # R puts an X or a V before a number
    require_distinct(columns, name, "column")
    order: HostIndex = positions(labels, columns)
    case_tells_apart = not (
        rows_in_lower_case.is_unique().all() and in_lower_case.is_unique().all()
    )
    if (order < 0).any() and not case_tells_apart:
        order = positions(rows_in_lower_case, columns.str.to_lowercase())
    if (order < 0).any():
        raise InputError(f"{name} has no column for {listing(labels.filter(order < 0))}.")
    return values if (order == np.arange(len(order))).all() else values[:, order]


def is_triangle(top: Sequence[Sequence[str]]) -> bool:
    return [len(row) for row in top[:3]] == [1, 2, 3][: len(top)]


def from_triangle(sheet: Sheet) -> Values:
    """PLINK's .rel: row i has i numbers."""
    parts, size = [], 0
    for grid in sheet.grids:
        wanted = size + 1 + np.arange(len(grid.rows))
        grid = grid._replace(rows=grid.rows.list.filter(pl.element().str.strip_chars() != ""))
        counts = grid.rows.list.len().to_numpy()
        for row in np.flatnonzero(counts != wanted)[:1]:
            raise InputError(
                f"{sheet.file}, line {grid.lines[row]}: row {wanted[row]:,} of a lower triangle "
                f"has that many numbers, not {counts[row]:,}."
            )
        size += len(counts)
        parts.append(numbers_in(sheet.file, grid, 0, size))
    return _unpacked(np.concatenate(parts), size)


def from_binary(file: File, ids: Ids | None) -> Values:
    """GCTA's .grm.bin is a lower triangle in float32. PLINK's may be a square, or float64."""
    if ids is None:
        beside = str(file).removesuffix(".gz").removesuffix(".bin")
        raise InputError(f"{file} holds no ids, and {beside}.id is not there. {HOW_TO_GIVE}")
    data, size = read_bytes(Path(file.path)), len(ids.labels)
    layouts = [(size * (size + 1) // 2, 4), (size * (size + 1) // 2, 8), (size**2, 4), (size**2, 8)]
    for cells, item in layouts[: 1 if ".grm." in Path(file.path).name else 4]:
        if len(data) == cells * item:
            values = np.frombuffer(data, f"<f{item}")
            if cells == size**2:
                return from_array(values.reshape(size, size))
            return _unpacked(values, size)
    raise InputError(
        f"{file} has {len(data):,} bytes, but the lower triangle for the {size:,} ids in "
        f"{ids.source} takes {4 * layouts[0][0]:,}. The file is cut short, or the ids are "
        "not its own."
    )


def from_array(array: Values) -> Values:
    stack = Stack()
    for band in bands(array.shape[0]):
        rows = np.ma.array(_as_dense(array[band]), np.float64)
        stack.add(np.asarray(rows.filled(np.nan)))
    return stack.joined()


def mirrored(values: Values) -> Values:
    """PLINK's square0 has zeros in place of the upper triangle."""
    if not isinstance(values, np.ndarray):
        return values if sp.triu(values, 1).count_nonzero() else values + sp.tril(values, -1).T
    if not np.triu(values, 1).any():
        values += np.tril(values, -1).T
    return values


def _unpacked(triangle: HostVector, size: int) -> Values:
    """The symmetric matrix whose lower triangle is given row by row."""
    stack, columns = Stack(), np.arange(size)
    for band in bands(size):
        rows = columns[band, None]
        high, low = np.maximum(rows, columns), np.minimum(rows, columns)
        stack.add(triangle[high * (high + 1) // 2 + low].astype(float))
    return stack.joined()
