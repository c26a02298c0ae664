"""The weights with which an adjusted mean takes each level of a term.

The factors that are averaged over count equally, level by level. Where one is nested in another,
the outer counts equally, and within it the levels that occur.
"""

from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
import polars as pl
import scipy.sparse as sp

from jaxblup.arrays import HostIndex, HostMask
from jaxblup.model.coding import Coding

_WEIGHT, _ROW, _LEVEL = (
    "\x1fweight",
    "\x1frow",
    "\x1flevel",
)  # no column of a user's has such a name


class Rows(NamedTuple):
    """A term's part in each mean is one of a few rows."""

    chosen: HostIndex
    rows: sp.csr_array  # over the term's columns
    is_whole: HostMask  # for each mean, whether the term has every level that it needs


class Averaging:
    def __init__(
        self,
        indices: Sequence[tuple[Coding, HostIndex]],
        used: HostMask,
        kept: Sequence[str],
        covariates: Mapping[str, float],
    ) -> None:
        """From each record's level of each term. `kept` are the columns that each mean is for."""
        columns: dict[str, pl.Series] = {}
        for coding, index in (own for own in indices if own[0].factors):
            columns |= coding.cells()[np.asarray(index)].to_dict()
        self.all = pl.DataFrame(columns).unique() if columns else pl.DataFrame()
        self.kept, self.covariates = kept, covariates
        cells = pl.DataFrame(columns).filter(used).unique() if columns else pl.DataFrame()
        nested = _nested(cells, [own.factors for own, _ in indices], kept)
        self.blocks = [_weighted(cells.select(own)) for own in _connected(cells.columns, nested)]

    def combinations(self) -> list[pl.DataFrame]:
        """Of the kept factors, in parts that are crossed."""
        parts = ([name for name in block.columns if name in self.kept] for block in self.blocks)
        return [self.all.select(own).unique() for own in parts if own]

    def rows(self, coding: Coding, targets: pl.DataFrame) -> Rows:
        at = {name: np.array([value]) for name, value in self.covariates.items()}
        values = coding.values(at) if coding.bases else np.ones((1, 1))
        if not coding.factors:
            return Rows(
                np.zeros(len(targets), int), sp.csr_array(values), np.ones(len(targets), bool)
            )
        shares, keys = self._shares(coding.factors)
        distinct, index = pl.DataFrame({_ROW: [0]}), np.zeros(len(targets), int)
        if keys:
            distinct = targets.select(keys).unique().with_row_index(_ROW)
            index = targets.join(distinct, keys, "left", maintain_order="left")[_ROW].to_numpy()
        shares = distinct.join(shares, keys) if keys else distinct.join(shares, how="cross")
        found = shares.join(coding.cells().with_row_index(_LEVEL), coding.factors)
        entries = (found[_WEIGHT].to_numpy(), (found[_ROW].to_numpy(), found[_LEVEL].to_numpy()))
        levels = sp.csr_array(entries, (len(distinct), len(coding.levels)))
        is_whole = abs(levels.sum(axis=1) - 1) < 1e-9
        return Rows(index, sp.kron(levels, values, "csr"), is_whole[index])

    def _shares(self, factors: list[str]) -> tuple[pl.DataFrame, list[str]]:
        """Of each combination of these factors, given the kept ones that bear on it."""
        shares, keys = pl.DataFrame({_WEIGHT: [1.0]}), []
        for block in (block for block in self.blocks if set(factors) & set(block.columns)):
            given = [name for name in block.columns if name in self.kept]
            names = [name for name in block.columns if name in (*given, *factors)]
            weight = pl.col(_WEIGHT)
            own = block.group_by(names).agg(weight.sum())
            own = own.with_columns(weight / weight.sum().over(given)) if given else own
            both = shares.join(own, how="cross", suffix="'")
            shares = both.with_columns(weight * pl.col(f"{_WEIGHT}'")).drop(f"{_WEIGHT}'")
            keys += given
        return shares, keys


def _nested(
    cells: pl.DataFrame, terms: list[list[str]], kept: Sequence[str]
) -> list[tuple[str, str]]:
    """A factor that stands only beside another is nested in it. So is one whose level fixes the
    other's, but not for a kept factor: there it means that the two are confounded."""
    pairs = []
    for inner, outer in permutations(cells.columns, 2):
        by_formula = all(outer in term for term in terms if inner in term)
        is_averaged = inner not in kept and outer not in kept
        if by_formula or (
            is_averaged and cells[inner].n_unique() == cells.n_unique([inner, outer])
        ):
            pairs.append((inner, outer))
    return pairs


def _connected(names: list[str], pairs: list[tuple[str, str]]) -> list[list[str]]:
    """The sets that the pairs join, each with its outer factors first."""
    set_of = {name: {name} for name in names}
    for a, b in pairs:
        both = set_of[a] | set_of[b]
        set_of |= dict.fromkeys(both, both)
    ordered = sorted(names, key=lambda name: sum(inner == name for inner, _ in pairs))
    blocks = (tuple(name for name in ordered if name in own) for own in set_of.values())
    return list(map(list, dict.fromkeys(blocks)))


def _weighted(cells: pl.DataFrame) -> pl.DataFrame:
    names, weight = cells.columns, 1 / pl.col(cells.columns[0]).n_unique()
    for place, name in enumerate(names[1:], 1):
        weight = weight / pl.col(name).n_unique().over(names[:place])
    return cells.unique().with_columns(weight.alias(_WEIGHT))
