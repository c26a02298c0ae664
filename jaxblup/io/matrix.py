"""Read a relationship matrix, or its inverse: a labelled square, or triplets."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy.sparse as sp

from jaxblup.arrays import HostMatrix
from jaxblup.covariance.base import Covariance
from jaxblup.covariance.matrix import check_dense_size, spectral
from jaxblup.errors import InputError, listing
from jaxblup.io.genotypes import require_distinct
from jaxblup.io.tables import as_file, peek_width, read_table
from jaxblup.io.wide import read_wide
from jaxblup.table import Table, positions

_ROUNDING = 1e-4


class Matrix(NamedTuple):
    labels: pl.Series
    structure: Covariance


def read_matrix(source: Any, *, ids: Sequence[Any] | None = None, inverse: bool = False) -> Matrix:
    """For related(). A square has ids in its first column and, in any order, its header.
    Triplets are id, id, value, for one triangle or both; pairs left out are zero. An array
    needs `ids`."""
    if sp.issparse(source):
        check_dense_size("the matrix", source.shape[0], copies=5)
        source = source.toarray()
    is_array = hasattr(source, "ndim") and not hasattr(source, "iloc")
    table = (
        read_table(source, "matrix", _is_header)
        if not is_array and peek_width(source) == 3
        else None
    )
    name = str(as_file(source) or "the matrix")
    is_triplets = table is not None and len(_filled(table)) == 3 and not _is_square(table)
    labels, matrix = _from_triplets(table) if table and is_triplets else _from_square(source, ids)
    scale = np.sqrt(abs(np.diag(matrix)))
    if not np.isfinite(matrix).all():
        a, b = np.argwhere(~np.isfinite(matrix))[0].tolist()
        raise InputError(f"{name} has no number for '{labels[a]}' and '{labels[b]}'.")
    for a, b in np.argwhere(abs(matrix - matrix.T) > _ROUNDING * np.outer(scale, scale))[
        :1
    ].tolist():
        values = f"{matrix[a, b]:g} one way and {matrix[b, a]:g} the other"
        raise InputError(f"{name} is not symmetric: '{labels[a]}' and '{labels[b]}' have {values}.")
    return Matrix(labels, spectral((matrix + matrix.T) / 2, name, inverse))


def _is_header(row: Sequence[str]) -> int:
    return 2 * (len(row) >= 3 and row[2][:1].isalpha())


def _filled(table: Table) -> list[str]:
    """The columns, without the empty one that a trailing separator makes."""
    return [
        c
        for i, c in enumerate(table.columns[:5])
        if i < 3 or table.raw(c).cast(pl.String).str.strip_chars().ne("").any()
    ]


def _is_square(table: Table) -> bool:
    """Two levels also make three columns; then the first repeats no id, and the second is no id."""
    first, second = (table.labels(column) for column in table.columns[:2])
    return len(table) <= 3 and first.n_unique() == len(table) and not first.equals(second)


def _from_triplets(table: Table) -> tuple[pl.Series, HostMatrix]:
    first, second, value = _filled(table)
    for column in (first, second):
        table.refuse(column, table.labels(column).is_null(), "is no id")
    labels = pl.concat([table.labels(first), table.labels(second)]).unique(maintain_order=True)
    check_dense_size("the matrix", len(labels), copies=5)
    a, b = (positions(table.labels(column), labels) for column in (first, second))
    values, matrix = table.numbers(value), np.full((len(labels),) * 2, np.nan)
    table.refuse(value, np.isnan(values), "is no number")
    matrix[a, b] = values
    table.refuse(value, matrix[a, b] != values, "is contradicted by a later row for the same pair")
    if np.isnan(np.diag(matrix)).any():
        absent = listing(labels.filter(np.isnan(np.diag(matrix))))
        raise InputError(f"{table.source} has no diagonal entry for {absent}.")
    return labels, np.nan_to_num(np.where(np.isnan(matrix), matrix.T, matrix))


def _from_square(source: Any, ids: Any) -> tuple[pl.Series, HostMatrix]:
    wide, parts = read_wide(source, "matrix", ids), []
    for part in wide.parts:
        check_dense_size("the matrix", part.values.shape[1], copies=5)
        parts.append(part)
    if not parts:
        raise InputError(f"{wide.name} holds no rows.")
    labels, matrix = (
        pl.concat([part.ids for part in parts]),
        np.vstack([part.values for part in parts]),
    )
    if matrix.shape[0] != matrix.shape[1]:
        shape = f"{matrix.shape[0]:,} rows and {matrix.shape[1]:,} columns of values"
        raise InputError(f"{wide.name} is not square: it has {shape}. Call its first column id.")
    require_distinct(labels, wide.name, "id")
    if wide.header is None or ids is not None:
        return labels, matrix
    header = read_table({"id": wide.header}, f"header of {wide.name}", len).labels("id")
    if (positions(labels, header.unique()) < 0).all():  # R puts an X before a numeric name
        header = header.str.strip_prefix("X")
    require_distinct(header, wide.name, "column")
    order = positions(labels, header)
    if (order < 0).any():
        raise InputError(f"{wide.name} has no column for {listing(labels.filter(order < 0))}.")
    return labels, matrix[:, order]
