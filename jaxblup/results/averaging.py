"""The weights with which an adjusted mean takes each level of a term.

The factors that are averaged over count equally, level by level. Where one is nested in another,
the outer counts equally, and within it the levels that occur. A column that the mean's own level
determines has a single value there, which gets all the weight.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
import scipy.sparse as sp

from jaxblup.arrays import HostIndex, HostMask
from jaxblup.model.coding import Coding
from jaxblup.results.nesting import COVARIATE, Nesting, determines

# No column of a user's has such a name.
_WEIGHT, _SHARE, _ROW, _LEVEL = "\x1eweight", "\x1eshare", "\x1erow", "\x1elevel"


class Rows(NamedTuple):
    """A term's part in each mean is one of a few rows."""

    chosen: HostIndex
    rows: sp.csr_array  # over the term's columns
    is_whole: HostMask  # for each mean, whether the term has every level that it needs


class Averaging:
    """The weight of a combination of levels is the product of each column's share within the
    columns on which it is conditional.

    Args:
        nesting: The dependences among the columns.
        is_finite: For each of its records, whether it lies in no level with an infinite estimate.
        fixed: The fixed terms.
        covariates: The value of each covariate that depends on no other column.

    Attributes:
        left_out: For each factor, the levels that the average omits for their infinite estimates.
    """

    def __init__(
        self,
        nesting: Nesting,
        is_finite: HostMask,
        fixed: Sequence[Coding],
        covariates: Mapping[str, float],
    ) -> None:
        self.nesting, self.covariates = nesting, covariates
        self.conditions = nesting.conditions()
        self.conditions |= self._covariates_of_factors(fixed)
        self.left_out: dict[str, list[str]] = {}
        finite_records = nesting.records.filter(is_finite) if self.conditions else pl.DataFrame()
        self._shares = {name: self._shares_of(name, finite_records) for name in self.conditions}

    def rows(self, coding: Coding, targets: pl.DataFrame) -> Rows:
        """The part that this term has in the mean of each row of `targets`."""
        varying = [b.column for b in coding.bases if COVARIATE + b.column in self.conditions]
        grid, index = self._grid([*coding.factors, *(COVARIATE + c for c in varying)], targets)
        if coding.factors:
            grid = grid.join(coding.cells().with_row_index(_LEVEL), coding.factors)
        levels = grid[_LEVEL].to_numpy() if coding.factors else np.zeros(len(grid), int)
        rows, weights, count = grid[_ROW].to_numpy(), grid[_WEIGHT].to_numpy(), index.max() + 1
        at = {
            basis.column: np.full(len(grid), self.covariates[basis.column])
            for basis in coding.bases
        }
        at |= {column: grid[COVARIATE + column].to_numpy() for column in varying}
        values = weights[:, None] * (coding.values(at) if coding.bases and len(grid) else 1)
        columns = levels[:, None] * coding.width + np.arange(coding.width)
        entries = (values.ravel(), (np.repeat(rows, coding.width), columns.ravel()))
        is_whole = abs(np.bincount(rows, weights, count) - 1) < 1e-9
        return Rows(index, sp.csr_array(entries, (count, coding.size)), is_whole[index])

    def _grid(self, names: Sequence[str], targets: pl.DataFrame) -> tuple[pl.DataFrame, HostIndex]:
        """The weighted combinations of these columns, in a set for each distinct combination of
        the kept columns that bear on them; and the number of each target's set."""
        needed = set(names)
        for name in reversed(self.conditions):
            needed.update(self.conditions[name] if name in needed else ())
        grid, index = pl.DataFrame({_ROW: [0]}), np.zeros(len(targets), int)
        if keys := [name for name in self.nesting.kept if name in needed]:
            grid = targets.select(keys).unique(maintain_order=True).with_row_index(_ROW)
            index = targets.join(grid, keys, "left", maintain_order="left")[_ROW].to_numpy()
        grid = grid.with_columns(pl.lit(1.0).alias(_WEIGHT))
        for name in (name for name in self.conditions if name in needed):
            grid = self._extended(grid, name)
        return grid, index

    def _extended(self, grid: pl.DataFrame, name: str) -> pl.DataFrame:
        """Each combination is split among the values that the column `name` takes within it."""
        shares, within = self._shares[name], list(self.conditions[name])
        determined = self.nesting.determined.get(name)
        if not within:
            grid = grid.join(shares, how="cross")
        elif determined and determined.usual is not None:
            grid = grid.join(shares, within, "left").with_columns(
                pl.col(name).fill_null(determined.usual), pl.col(_SHARE).fill_null(1.0)
            )
        else:
            grid = grid.join(shares, within)
        return grid.with_columns(pl.col(_WEIGHT) * pl.col(_SHARE)).drop(_SHARE)

    def _shares_of(self, name: str, finite_records: pl.DataFrame) -> pl.DataFrame:
        """The values of a column within its conditions, each with its share.

        A level with an infinite estimate is omitted only if all means omit it alike. One that
        belongs to some of the means stays, and leaves those without a finite value.
        """
        nesting, within = self.nesting, list(self.conditions[name])
        values = nesting.records.select(*within, name).drop_nulls().unique(maintain_order=True)
        if name not in nesting.determined and not nesting.outer_in_means(name):
            common = [c for c in values.columns if c not in (*nesting.kept, *nesting.determined)]
            finite = finite_records.select(common).unique()
            omitted = values.join(finite, common, "anti")[name].unique().sort()
            if len(omitted) and name in nesting.factors:
                self.left_out[name] = omitted.to_list()
            values = values.join(finite, common, "semi")
        count = pl.len().over(within) if within else pl.len()
        return values.with_columns((1 / count).alias(_SHARE))

    def _covariates_of_factors(self, fixed: Sequence[Coding]) -> dict[str, tuple[str, ...]]:
        """A covariate that a fixed factor spans, as `site` does the site's rainfall, must be
        averaged with that factor's weights. At any other value no mean is estimable."""
        records, found = self.nesting.records, dict[str, tuple[str, ...]]()
        factors = [c.factors[0] for c in fixed if len(c.factors) == 1 and not c.bases]
        covariates = [COVARIATE + b.column for c in fixed if not c.factors for b in c.bases]
        for name in covariates:
            for factor in factors if name in records.columns else ():
                is_averaged = factor in self.conditions and name not in self.conditions
                if is_averaged and determines(records, (factor,), name):
                    found.setdefault(name, (factor,))
        return found
