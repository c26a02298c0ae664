"""polars and pandas frames, and dicts of arrays, as one kind of frame."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from jaxblup.exceptions import InputError


def as_frame(source: Any, what: str) -> pl.DataFrame:
    if isinstance(source, pl.LazyFrame):
        return source.collect()
    if isinstance(source, pl.DataFrame):
        return source
    if not isinstance(source, Mapping) and not hasattr(source, "iloc"):
        raise InputError(
            f"The {what} must be a path, a data frame or a dict, not {type(source).__name__}."
        )
    if hasattr(source, "iloc") and any(source.index.names):
        source = source.reset_index(allow_duplicates=True)  # a named index is data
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
    is_sequence = hasattr(values, "__iter__") and not isinstance(values, str)
    if not is_sequence or getattr(values, "ndim", 1) != 1:
        raise InputError(f"The column '{name}' must have one dimension, a value a row.")
    if np.ma.isMaskedArray(values):
        values = values.tolist()
    elif isinstance(dtype, np.dtype) and dtype.kind in "iufb":
        return pl.Series(name, np.asarray(values))
    categories: Any = dict.fromkeys(map(_cell, getattr(dtype, "categories", ())))
    if hasattr(values, "notna"):  # pandas has several kinds of missing value
        values = values.astype(object).where(values.notna(), None)
    text = pl.Series(name, [_cell(cell) for cell in values], dtype=pl.String)
    return text.cast(pl.Enum(list(categories))) if categories else text


def _cell(value: Any) -> str | None:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    if is_whole and abs(float(value)) <= 2**53:
        return str(int(value))
    return None if value is None else str(value)
