"""Read a relationship matrix, or its inverse, in any of its forms."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import polars as pl
import scipy.sparse as sp
from jaxtyping import ArrayLike

from jaxblup.arrays import HostIndex
from jaxblup.covariance.base import Covariance
from jaxblup.covariance.supplied import supplied
from jaxblup.exceptions import DataWarning, InputError, flag, warn
from jaxblup.io.matrices import pairs, square
from jaxblup.io.matrices.ids import Ids, as_labels, find_ids, row_labels, row_numbers
from jaxblup.io.matrices.square import Values
from jaxblup.io.matrices.text import Cells, open_sheet
from jaxblup.io.source import File, FileSource, TableSource
from jaxblup.io.tables.frames import as_frame
from jaxblup.io.tables.read import as_file
from jaxblup.table import positions

MatrixSource: TypeAlias = TableSource | ArrayLike | sp.sparray | sp.spmatrix
_ROUNDING = 1e-4


class Matrix(NamedTuple):
    labels: pl.Series
    structure: Covariance


class _Read(NamedTuple):
    own: pl.Series | None  # the ids in the source itself
    values: Values
    numbered: bool = False  # its format says that they are row numbers


def read_matrix(
    source: MatrixSource,
    *,
    ids: Iterable[Any] | FileSource | None = None,
    inverse: bool = False,
) -> Matrix:
    """Read K for related(), or its inverse. One that is mostly zeros stays sparse.

    Args:
        source: A file, a frame, a (levels, levels) array or a SciPy sparse matrix. A file is a
            square, with or without a header and a first column of ids; a lower triangle; triplets
            of id, id and value, where pairs left out are zero; or GCTA's .grm, .grm.gz, .grm.bin or
            .grm.sp.
        ids: For rows that have none, or only numbers. A list, or a file with one id a line, with
            FID and IID, or a .fam. By default those in the .grm.id or .rel.id beside the file.
        inverse: Whether it is K⁻¹.

    Returns:
        The labels of the levels and their `Covariance`, for `matrix=` of `build_model`.

    Example:
        >>> import numpy as np
        >>> labels, structure = jb.read_matrix(np.array([[1, 0.5], [0.5, 1]]), ids=["a", "b"])
        >>> structure.size
        2
    """
    inverse = flag("inverse", inverse)
    labels, values = read_values(source, ids, "the matrix")
    return Matrix(labels, supplied(values, str(as_file(source) or "the matrix"), inverse))


def read_values(source: Any, ids: Any, what: str) -> tuple[pl.Series, Values]:
    """The labels of a symmetric matrix, and its entries. `what` names one that is no file."""
    file = as_file(source)
    name, given = str(file or what), find_ids(ids, file)
    own, values, numbered = _from_memory(source, given) if file is None else _from_file(file, given)
    if numbered and own is not None:
        if row_numbers(own) is None:
            raise InputError(
                f"{name} has GCTA's layout, but its first two columns do not number the rows. "
                "If they hold ids, give three columns: id, id and value."
            )
        if given is None:
            warn(
                f"{name} has no ids, so its row numbers, from {own.cast(pl.Int64).min()!s}, serve "
                f"as ids. If the records use others, put the .grm.id beside it, or name it with "
                "--matrix-ids (ids=).",
                DataWarning,
            )
    labels = row_labels(own, values.shape[0], given, name, numbered)
    _check_entries(values, labels, name)
    return labels, _symmetric(values, labels, name)


def _from_file(file: File, ids: Ids | None) -> _Read:
    name = str(file)
    kind = name.removesuffix(".gz")
    if kind.endswith((".grm.N.bin", ".grm.id", ".rel.id")):
        held = "ids" if kind.endswith(".id") else "counts of markers"
        raise InputError(f"{name} holds only the {held}. Give the matrix that lies beside it.")
    if re.search(r"\.(grm|rel)\.bin$", kind):
        own, values = None, square.from_binary(file, ids)
    elif isinstance(sheet := open_sheet(file), pl.DataFrame):
        return _from_frame(sheet, name, None, ids)
    elif square.is_triangle(sheet.top):
        own, values = None, square.from_triangle(sheet)
    elif pairs.are_pairs(sheet.top, sheet.width):
        is_gcta = sheet.width == 4 and not pairs.has_row_names(sheet.top, sheet.width)
        read = pairs.from_pairs(pairs.sheet_tables(sheet), name)
        return _Read(*read, numbered=is_gcta or kind.endswith(".grm.sp"))
    elif file.columns is not None:
        raise InputError(f"{name} is a square, so name its rows with ids=, not with columns=.")
    else:
        own, values = square.from_square(sheet)
    is_plink = kind.endswith((".rel", ".rel.bin"))
    return _Read(own, square.mirrored(values) if is_plink else values)


def _from_memory(source: Any, ids: Ids | None) -> _Read:
    name, is_pandas = "the matrix", hasattr(source, "iloc")
    if is_pandas or not hasattr(source, "ndim"):
        index = source.index if is_pandas and not any(source.index.names) else None
        return _from_frame(as_frame(source, "matrix"), name, index, ids)
    if source.ndim != 2 or source.shape[0] != source.shape[1] or not source.shape[0]:
        raise InputError(f"The matrix is not square: it has the shape {source.shape}.")
    if not sp.issparse(source):
        return _Read(None, square.from_array(source))
    values = sp.csr_array(source, dtype=np.float64, copy=True)
    values.sum_duplicates()
    if square.is_mostly_zero(values.count_nonzero(), values.shape[0] ** 2):
        return _Read(None, values)
    return _Read(None, square.from_array(values))


def _from_frame(frame: pl.DataFrame, name: str, index: Any, ids: Ids | None) -> _Read:
    """`index` is pandas', which may hold the ids of the rows."""
    table, (height, width) = Cells(frame, name, np.arange(len(frame)), "row"), frame.shape
    if width in (3, 4) and height:
        shown = [table.raw(column).head(12).cast(pl.String) for column in frame.columns]
        top = [[(cell or "").removesuffix(".0") for cell in row] for row in zip(*shown)]
        if pairs.are_pairs([["header"], *top], width):
            return _Read(*pairs.from_pairs([table], name), numbered=width == 4)
    if width - height not in (0, 1) or not height:
        raise square.not_square(name, height + 1, width)
    header = frame.columns[width - height :]
    columns = np.empty((height, height))
    for column, own in zip(header, columns):
        own[:] = table.numbers(column)
    values, labels = square.from_array(columns.T), as_labels(header, name)
    del columns
    if width == height and ids is not None and (positions(labels, ids.labels) < 0).all():
        return _Read(None, values)  # a frame's columns must have names, but they are not the ids
    if width > height:
        labels = table.labels(frame.columns[0])
    elif index is not None:
        rows = as_labels(index, f"index of {name}")
        if row_numbers(rows) is None or (positions(rows, labels.unique()) >= 0).all():
            labels = rows
    return _Read(labels, square.reordered(values, labels, header, name))


def _first(bad: Values) -> list[list[int]]:
    """The row and column of the first true cell, if there is one."""
    places: HostIndex = np.transpose(bad.nonzero())
    return places[:1].tolist()


def _check_entries(values: Values, labels: pl.Series, name: str) -> None:
    if isinstance(values, np.ndarray):
        absent = ~np.isfinite(values)
    else:
        absent = sp.csr_array((~np.isfinite(values.data), values.indices, values.indptr))
    for a, b in _first(absent):
        raise InputError(f"{name} has no number for '{labels[a]}' and '{labels[b]}'.")
    diagonal = values.diagonal()
    if diagonal.min() < -_ROUNDING * abs(diagonal).mean():
        at = int(diagonal.argmin())
        raise InputError(
            f"{name} is not positive semi-definite: '{labels[at]}' has {diagonal[at]:g} on the "
            "diagonal, where a variance must stand. Correct it, or leave that row and column out."
        )
    if not diagonal.any():
        raise InputError(
            f"{name} is not positive semi-definite, or is empty: its diagonal is all zeros. Give "
            "relationships, not distances."
        )


def _symmetric(values: Values, labels: pl.Series, name: str) -> Values:
    """The mean of the two triangles, which may differ by rounding. A dense one is overwritten."""

    def refuse(a: int, b: int) -> InputError:
        both = f"{values[a, b]:g} one way and {values[b, a]:g} the other"
        return InputError(f"{name} is not symmetric: '{labels[a]}' and '{labels[b]}' have {both}.")

    scale = np.sqrt(abs(values.diagonal()))
    if not isinstance(values, np.ndarray):
        gaps = abs(values - values.T).tocoo()
        for at in np.flatnonzero(gaps.data > _ROUNDING * scale[gaps.row] * scale[gaps.col])[:1]:
            raise refuse(int(gaps.row[at]), int(gaps.col[at]))
        return sp.csr_array((values + values.T) / 2)
    for band in square.bands(len(values)):
        rows, columns = values[band], values[:, band].T
        for a, b in _first(abs(rows - columns) > _ROUNDING * np.outer(scale[band], scale)):
            raise refuse(band.start + a, b)
        mean = (rows + columns) / 2
        values[band], values[:, band] = mean, mean.T
    return values
