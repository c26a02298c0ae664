"""The apostrophe that keeps a spreadsheet from running a label as a formula.

It is put on when a CSV file is written, and taken off when any table is read.
"""

import polars as pl

_FORMULA = r"^'*([=+@\t\r]|-(\d*[^\d]|$))"  # a plain negative whole number is safe


def guarded(table: pl.DataFrame) -> pl.DataFrame:
    """The table with an apostrophe before each such cell and each such name of a column."""
    names = pl.Series(table.columns, dtype=pl.String).to_frame().select(_guard(pl.first()))
    kinds = (pl.String, pl.Categorical, pl.Enum)
    # Columns are taken by position, because polars reads a name such as ^a$ as a pattern.
    cells = [
        _guard(pl.nth(place).cast(pl.String)) if dtype in kinds else pl.nth(place)
        for place, dtype in enumerate(table.dtypes)
    ]
    return table.select(column.alias(name) for column, name in zip(cells, names.to_series()))


def unguarded(rows: pl.Series) -> pl.Series:
    """Rows, each a list of cells, without the apostrophes that `guarded` adds."""
    return rows.list.eval(pl.element().str.replace(r"^'('*[=+@-])", "${1}"))


def _guard(text: pl.Expr) -> pl.Expr:
    return pl.when(text.str.contains(_FORMULA)).then("'" + text).otherwise(text)
