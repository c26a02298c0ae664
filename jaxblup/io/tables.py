"""Read a table from a file, a data frame or a dict of arrays."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from jaxblup.errors import InputError
from jaxblup.table import Table


def read_table(source: Any, what: str, missing: Sequence[object] = ()) -> Table:
    codes = tuple(str(code) for code in missing)
    if isinstance(source, str | os.PathLike):
        try:
            frame = pl.read_csv(os.fspath(source), infer_schema=False, glob=False)
        except (OSError, pl.exceptions.PolarsError) as error:
            raise InputError(f"Cannot read {source}: {error}") from None
        return Table(frame, os.fspath(source), np.arange(frame.height) + 2, missing=codes)
    frame = _frame(source, what)
    return Table(frame, f"the {what}", np.arange(frame.height), "row", missing=codes)


def _frame(source: Any, what: str) -> pl.DataFrame:
    if isinstance(source, pl.LazyFrame):
        return source.collect()
    if isinstance(source, pl.DataFrame):
        return source
    if not isinstance(source, Mapping) and not hasattr(source, "iloc"):
        raise InputError(
            f"The {what} must be a path, a data frame or a dict, not {type(source).__name__}."
        )
    columns = [_series(str(name), values) for name, values in source.items()]
    try:
        return pl.DataFrame(columns)
    except pl.exceptions.PolarsError:
        lengths = ", ".join(f"{column.name} {len(column):,}" for column in columns)
        raise InputError(
            f"The columns of the {what} need distinct names and one length: {lengths}."
        ) from None


def _series(name: str, values: Any) -> pl.Series:
    """One column, without pyarrow, and without passing whole numbers through floats."""
    if isinstance(values, pl.Series):
        return values.alias(name)
    dtype = getattr(values, "dtype", None)
    if dtype is not None and np.ndim(values) != 1:
        raise InputError(
            f"The column '{name}' must have one dimension, not shape {np.shape(values)}."
        )
    if isinstance(dtype, np.dtype) and dtype.kind in "iufb":
        return pl.Series(name, np.asarray(values))
    cells = (
        values.astype(object).where(values.notna(), None) if hasattr(values, "notna") else values
    )
    text = pl.Series(name, [_cell(cell) for cell in cells], dtype=pl.String)
    return text.cast(pl.Categorical) if str(dtype) == "category" else text


def _cell(value: Any) -> str | None:
    if (
        isinstance(value, float | np.floating)
        and float(value).is_integer()
        and abs(float(value)) <= 2**53
    ):
        return str(int(value))
    return None if value is None else str(value)
