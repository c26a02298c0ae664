"""Genetic groups: which group stands in for each unknown parent."""

import shlex
from collections.abc import Sequence

import numpy as np
import polars as pl
from jaxtyping import Int

from jaxblup import limits
from jaxblup.exceptions import InputError, PedigreeWarning, listing, warn
from jaxblup.pedigree.births import DAY, birth_classes
from jaxblup.pedigree.columns import role
from jaxblup.pedigree.placeholders import MANY_PROGENY, how_to_make_unknown
from jaxblup.table import Table, positions, sorted_levels

_MANY_GROUPS = 20
_MANY_DAYS = 5  # groups that are named by a day are seldom meant


def negative_codes(cells: pl.Series, animals: pl.Series) -> list[str]:
    """The negative whole numbers among the cells that are not animals."""
    negative = cells.filter(cells.str.starts_with("-")).unique().sort()
    if not len(negative):
        return []
    is_code = negative.str.contains(r"^-\d+$") & ~negative.is_in(animals.implode())
    return negative.filter(is_code).to_list()


def parent_codes(
    table: Table, animal: pl.Series, parents: list[pl.Series], named: Sequence[str]
) -> list[str]:
    """What stands in the parents' columns and is no animal: `named` groups, and negative codes."""
    both = pl.concat(parents)
    absent = [name for name in named if not (both == name).any()]
    if absent:
        raise InputError(f"{table.source}: no parent is the group {listing(absent)}.")
    return list(dict.fromkeys([*named, *negative_codes(both, animal)]))


def classes_of(table: Table, by: Sequence[str], born: str | None) -> pl.Series | None:
    """Each row's values in the columns `by`, as one label. A date of birth counts as its year."""
    if not by:
        return None
    birth_column = born and table.find(born)
    cells = {}
    for column in by:
        holds_births = role(column) == "born" or (born and table.find(column) == birth_column)
        cells[column] = birth_classes(table, column) if holds_births else table.labels(column)
    joined = pl.concat_str(pl.all().fill_null("unknown"), separator=":")
    by_place = {str(place): labels for place, labels in enumerate(cells.values())}
    return pl.DataFrame(by_place).select(joined).to_series()


def split_groups(
    table: Table, parents: list[pl.Series], codes: list[str], named: bool, classes: pl.Series | None
) -> tuple[list[pl.Series], list[str], Int[np.ndarray, "rows 2"]]:
    """The parents with groups blanked out, the groups' names, and each row's two groups or -1.

    A group is one of the `codes` or, for the parents still unknown, the animal's label in
    `classes`.
    """
    both, rows = pl.concat(parents), len(table)
    if not codes and classes is None:
        return parents, [], np.full((rows, 2), -1, np.int32)
    is_group = both.is_in(codes).fill_null(False)
    group, both = both.set(~is_group, None), both.set(is_group, None)
    if len(codes) == 1 and not named and group.count() == both.null_count():
        group = group.clear(len(group))  # one code for every unknown parent is no grouping
    if classes is not None:
        is_unknown = both.is_null() & group.is_null()
        _warn_of_tiny_groups(table.source, classes.filter(is_unknown[:rows] | is_unknown[rows:]))
        group = group.fill_null(pl.concat([classes, classes]).set(both.is_not_null(), None))
    names = sorted_levels(group)
    limits.enforce("genetic groups", len(names), limits.GROUPS)
    return [both[:rows], both[rows:]], names.to_list(), positions(group, names).reshape(2, rows).T


def _warn_of_tiny_groups(source: str, classes: pl.Series) -> None:
    """`classes` has a label for each animal with an unknown parent. A group with one animal takes
    up all that the records say about it, so its value is not shrunk at all."""
    groups = classes.n_unique()
    fewest = _MANY_DAYS if classes.unique().str.contains(DAY).any() else _MANY_GROUPS
    if groups >= fewest and 2 * groups > len(classes):
        warn(
            f"{source}: {len(classes):,} animals with an unknown parent fall into {groups:,} "
            f"genetic groups, such as {listing(classes.unique(maintain_order=True), 3)}. Groups so "
            "small are poorly estimated. Give --group-by a coarser column or, if it holds dates "
            "of birth, name it with --born too.",
            PedigreeWarning,
        )


def warn_of_undeclared_groups(
    source: str, ids: pl.Series, with_row: int, parents: Int[np.ndarray, "rows 2"], grouped: bool
) -> bool:
    """BLUPF90 numbers its groups after the last animal, and so leaves no parent unknown.

    Read as animals, such codes would make the founders sibs. `ids` has those with a row first.
    The result says whether there was a warning.
    """
    rowless = ids[with_row:]
    if not 0 < len(rowless) <= min(limits.GROUPS, with_row):
        return False
    progeny, unknown = (parents >= with_row).sum(), 0 if grouped else (parents < 0).sum()
    if unknown > 0.1 * progeny:
        return False
    numbers = ids.cast(pl.Int64, strict=False).to_numpy()
    numbered_last = numbers[with_row:].min() > numbers[:with_row].max()  # False with any NaN
    each = progeny / len(rowless)
    if not ((numbered_last and each >= 2) or (not grouped and each >= MANY_PROGENY)):
        return False
    codes = sorted_levels(rowless)
    warn(
        f"{source}: hardly any parent is unknown, and {len(codes):,} parent(s) without a row "
        f"stand in {progeny:,} places: {listing(codes)}. They are taken as real animals. If such "
        f"a code stands for unknown parents, {how_to_make_unknown(codes)}. If they are genetic "
        "groups, as in BLUPF90's renumbered files, list them all in "
        f"--groups {shlex.quote(','.join(codes[:20]))}{',...' * (len(codes) > 20)}.",
        PedigreeWarning,
    )
    return True
