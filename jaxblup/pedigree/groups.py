"""Genetic groups: which group stands in for each unknown parent."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from jaxtyping import Int

from jaxblup import limits
from jaxblup.errors import InputError, listing
from jaxblup.table import Table, positions, sorted_levels


def split_groups(
    table: Table,
    animal: pl.Series,
    parents: list[pl.Series],
    named: Sequence[str],
    by: Sequence[str],
) -> tuple[list[pl.Series], list[str], Int[np.ndarray, "rows 2"]]:
    """The parents with groups blanked out, the groups' names, and each row's two groups or -1.

    A group is a name in `named`, a negative code without a row, or, for the parents still
    unknown, the animal's own values in the columns `by`.
    """
    both = pl.concat(parents)
    negative = both.filter(both.str.starts_with("-")).unique()
    negative = negative.filter(negative.str.contains(r"^-\d+$") & ~negative.is_in(animal.implode()))
    absent = [name for name in named if not (both == name).any()]
    if absent:
        raise InputError(f"{table.source}: no parent is the group {listing(absent)}.")
    codes = [*named, *negative]
    if not codes and not by:
        return parents, [], np.full((len(animal), 2), -1, np.int32)
    is_group = both.is_in(codes).fill_null(False)
    group, both = both.set(~is_group, None), both.set(is_group, None)
    if len(codes) == 1 and not named and group.count() == both.null_count():
        group = group.clear(len(group))  # one code for every unknown parent is no grouping
    if by:
        cells = pl.DataFrame({column: table.labels(column) for column in by})
        own = cells.select(pl.concat_str(pl.all().fill_null("unknown"), separator=":")).to_series()
        group = group.fill_null(pl.concat([own, own]).set(both.is_not_null(), None))
    names = sorted_levels(group)
    limits.enforce("genetic groups", len(names), limits.GROUPS)
    rows = len(animal)
    return [both[:rows], both[rows:]], names.to_list(), positions(group, names).reshape(2, rows).T
