"""How a product of factors and covariates becomes a level and a few values for each record."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import product as combinations
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxblup.arrays import HostIndex, HostMatrix
from jaxblup.model.terms import Product, Variable
from jaxblup.model.transforms import transformed
from jaxblup.table import Table, positions

Values = Float[Any, "records columns"]  # NumPy on the host, JAX when covariates are traced
Covariates = Mapping[str, Float[Any, " records"]]
_SEPARATOR = "\x1f"


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Columns that are polynomials in (x − centre) / scale, lowest power first."""

    variable: Variable
    centre: float
    scale: float
    coefficients: HostMatrix
    labels: tuple[str, ...]

    @property
    def column(self) -> str:
        return self.variable.column

    def __call__(self, x: Float[Any, " records"]) -> Values:
        t = ((transformed(self.variable.transform, x) - self.centre) / self.scale)[:, None]
        rows = self.coefficients.astype(x.dtype)[::-1, None]
        return reduce(lambda total, row: total * t + row, rows, 0 * t)


@dataclass(frozen=True, eq=False)
class Coding:
    """A term has `levels`, the combinations of its factors that occur, and `width` columns each."""

    product: Product
    levels: pl.Series
    bases: tuple[Polynomials, ...]

    @property
    def name(self) -> str:
        return ":".join(map(str, self.product)) or "intercept"

    @property
    def factors(self) -> list[str]:
        return factors_of(self.product)

    @property
    def width(self) -> int:
        return int(np.prod([len(basis.labels) for basis in self.bases]))

    @property
    def size(self) -> int:
        return len(self.levels) * self.width

    def index(self, table: Table) -> HostIndex:
        """Each record's level; -1 if missing or new."""
        if not self.factors:
            return np.zeros(len(table), np.int32)
        return positions(joined(factor_cells(table, self.factors)), self.levels)

    def values(self, covariates: Covariates) -> Values | None:
        def cross(a: Values, b: Values) -> Values:
            return (a[:, :, None] * b[:, None, :]).reshape(len(a), -1)

        parts = [basis(covariates[basis.column]) for basis in self.bases]
        return reduce(cross, parts) if parts else None

    def cells(self) -> pl.DataFrame:
        """Each level's label in each of its factors."""
        if len(self.factors) == 1:
            return pl.DataFrame({self.factors[0]: self.levels})
        parts = self.levels.str.split(_SEPARATOR)
        return pl.DataFrame({name: parts.list.get(at) for at, name in enumerate(self.factors)})

    def labels(self) -> pl.Series:
        """A name for each of the `size` columns."""
        levels = self.levels.str.replace_all(_SEPARATOR, ":", literal=True)
        if not self.bases:
            return levels
        within = [":".join(parts) for parts in combinations(*(b.labels for b in self.bases))]
        prefixes = [f"{level}:" for level in levels] if self.factors else [""]
        return pl.Series([prefix + name for prefix in prefixes for name in within])

    def describe(self) -> str:
        parts = [f"factor with {len(self.levels):,} levels"] if self.factors else []
        parts += [f"covariate {', '.join(basis.labels)}" for basis in self.bases]
        return " × ".join(parts) or "the mean"


def factors_of(product: Product) -> list[str]:
    return [variable.column for variable in product if variable.kind == "factor"]


def factor_cells(table: Table, factors: list[str]) -> pl.DataFrame:
    return pl.DataFrame({f"f{i}": table.labels(factor) for i, factor in enumerate(factors)})


def joined(cells: pl.DataFrame, separator: str = _SEPARATOR) -> pl.Series:
    """One label a row; null if any part is."""
    return cells.select(pl.concat_str(pl.all(), separator=separator)).to_series()
