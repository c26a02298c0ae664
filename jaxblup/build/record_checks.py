"""Warnings about records that can be used, but look miscoded."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from jaxblup.arrays import HostMask, HostMatrix, HostVector
from jaxblup.exceptions import DataWarning, listing, warn
from jaxblup.model.terms import INDEPENDENT_FUNCTIONS, Formula
from jaxblup.pedigree.columns import role
from jaxblup.spelling import DIFFER, lookalikes
from jaxblup.table import Table

_MISSING_CODES = (0, -9, -99, -999, -9999, -99999, 999, 9999, 99999)


def warn_of_spellings(formula: Formula, table: Table, factors: list[str]) -> None:
    """The ids of a pedigree, genotypes or a matrix are checked against those instead."""
    keys = [(spec, key) for spec in formula.specs if not spec.is_grid for key in spec.keys]
    matched = {key.names[0] for spec, key in keys if spec.function not in INDEPENDENT_FUNCTIONS}
    random = [name for _, key in keys for name in key.names if name not in matched]
    sites = [spec.by for spec in formula.specs if spec.by]
    for column in dict.fromkeys([*factors, *random, *sites]):
        if alike := lookalikes(table.labels(column).drop_nulls().unique().sort()):
            warn(
                f"{table.source}: levels of '{column}' differ {DIFFER}, and are kept apart: "
                f"{listing(alike)}.",
                DataWarning,
            )


def warn_of_repeats(formula: Formula, table: Table, keep: HostMask) -> None:
    """Two equal records can be real, so they are kept; but mostly it is one, pasted twice."""
    named = [v.column for v in formula.columns() if role(v.column) == "id"]
    of_animals = [s for s in formula.specs if s.function != "iid" and not s.is_grid]
    columns = named or [spec.keys[0].names[0] for spec in of_animals]
    animals = table.labels(columns[0]).n_unique() if columns else len(table)
    fewest = 0 if named else len(table) / 2  # with fewer levels, the column holds no animals
    if not fewest < animals < len(table):
        return
    is_first = table.frame.select(pl.struct(pl.all()).is_first_distinct()).to_series()
    again = keep & ~is_first.to_numpy()
    if again.any():
        warn(
            f"{table.source}: {again.sum():,} record(s) repeat an earlier one exactly, and are "
            f"kept ({table.unit} {listing(table.lines[again], 5)}).",
            DataWarning,
        )


def warn_of_heaps(
    source: str,
    formula: Formula,
    y: HostMatrix,
    covariates: dict[str, HostVector],
    groups: Sequence[str],
) -> None:
    """A missing code applies to other columns too, so it is advised only if they lose nothing."""
    traits = {e.trait.column: x[~np.isnan(x)] for e, x in zip(formula.equations, y.T)}
    others = {equation.trait.column for equation in formula.equations if equation.family}
    heaps = {c: (_stray_codes if c in others else _heaps)(x) for c, x in traits.items()}
    for column, codes in heaps.items():
        for code in codes:
            reached = (covariates if code else {}) | traits
            harmed = [c for c, x in reached.items() if code not in heaps.get(c, ()) and code in x]
            harmed += ["the pedigree's groups"] * (str(code) in groups)
            remedy = f"pass --missing={code}"
            if harmed:
                remedy = f"write NA in the file, since {code} is also a value of {listing(harmed)}"
            warn(
                f"{source}: {(traits[column] == code).sum():,} value(s) of '{column}' are {code}, "
                f"and are taken as data. If that marks a missing value, {remedy}.",
                DataWarning,
            )


def _heaps(values: HostVector) -> list[int]:
    """The usual missing codes that lie far from the other values, or are far commoner than any."""
    rest = values[~np.isin(values, _MISSING_CODES)]
    counts = np.unique(rest[:100_000], return_counts=True)[1] * max(len(rest) / 100_000, 1)
    if len(counts) < 3:
        return []

    def is_heap(code: int) -> bool:
        heap = (values == code).sum()
        outside = not rest.min() <= code <= rest.max() and abs(code - rest.mean()) > 4 * rest.std()
        common = len(counts) > 20 and heap > max(5 * counts.max(), 0.02 * len(values))
        return bool(heap and (outside or common))

    return [code for code in _MISSING_CODES if code in values and is_heap(code)]


def _stray_codes(values: HostVector) -> list[int]:
    """Among classes or counts, where zero is usual and a heap no sign."""
    codes = [code for code in (99, *_MISSING_CODES) if code and code in values]
    rest = values[~np.isin(values, codes)]
    reach = 2 * np.ptp(rest) + 1 if len(rest) else np.inf
    return [code for code in codes if len(rest) and abs(code - np.median(rest)) > reach]


def warn_of_lost_values(table: Table, columns: dict[str, HostVector]) -> None:
    """A missing code amid a column's values was probably meant for another column or file."""
    codes = pl.Series(table.missing, dtype=pl.String)
    numbers = codes.cast(pl.Float64, strict=False)
    words = tuple(codes.filter(numbers.is_null()))
    for column, values in columns.items():
        kept = values[~np.isnan(values)]
        amid = [x for x in numbers.drop_nulls() if x and len(kept) and kept.min() < x < kept.max()]
        for code in amid:
            lost = replace(table, missing=words).numbers(column) == code
            if lost.any():
                warn(
                    f"{table.source}: {lost.sum():,} value(s) of '{column}' are taken as missing, "
                    f"though the code {code:g} lies amid its others, from {kept.min():g} to "
                    f"{kept.max():g}. A code for genotypes alone goes in --genotype-missing.",
                    DataWarning,
                )
