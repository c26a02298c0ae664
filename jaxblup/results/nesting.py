"""Which columns of a design depend on which, as an adjusted mean must know.

A mean cannot take every level of every other column. A line lies in one family, a check has one
level of the factor `check`, and the rates of a fertiliser occur only on treated plots. This module
finds such dependences in the formula and in the records. `averaging.py` turns them into weights.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import permutations, product
from typing import Any, NamedTuple

import polars as pl

from jaxblup.model.coding import Coding

COVARIATE = "\x1f"  # It precedes a covariate's name, since one column can be a factor too.
_LEAST_SHARE_OF_ENTRIES = 0.8  # of the ids, in a column that sets the checks apart as one group


class Determined(NamedTuple):
    """A column whose value follows from the columns that the means are for."""

    by: tuple[str, ...]
    usual: Any = None  # the value for an id without records, if one can be assumed


@dataclass(frozen=True)
class Ids:
    """A column that the means are for, and that only random terms have."""

    name: str
    has_relatives: bool  # whether a pedigree or a matrix adds ids that have no records


class Nesting:
    """The dependences among one trait's columns.

    Args:
        records: The trait's records, with the factors of `codings`, the covariates that may
            depend on them, and the columns of `ids`.
        codings: The fixed terms, and the regressors of the random terms that are in the means.
        kept: The columns that each mean is for.
        ids: Those of the kept that no coding has.
        averaged: The columns that the user wants averaged, whatever the records show.

    Attributes:
        determined: The columns that stand at the value which each mean's own level has.
        nested: Pairs of an inner factor and an outer one.
        passed_over: The columns that are averaged although each id has only one value of them.
    """

    def __init__(
        self,
        records: pl.DataFrame,
        codings: Sequence[Coding],
        kept: Sequence[str],
        ids: Sequence[Ids],
        averaged: Collection[str],
    ) -> None:
        self.records, self.kept = records, kept
        self.factors = list(dict.fromkeys(name for coding in codings for name in coding.factors))
        self.determined: dict[str, Determined] = {}
        self.passed_over: list[str] = []
        others = [
            name
            for name in records.columns
            if name not in kept and name.removeprefix(COVARIATE) not in averaged
        ]
        varying = [name for name in others if records[name].n_unique() > 1]
        self._find_determined_by_factors(codings, varying)
        self._find_doses_of_controls(varying)
        for column in ids:
            self._find_determined_by_ids(column, varying)
        self.nested = self._find_nested(codings, averaged)

    def conditions(self) -> dict[str, tuple[str, ...]]:
        """Map each column that is not kept to the columns within whose levels it is averaged.

        Every column comes after those on which it is conditional. Two factors in which a third is
        nested, such as the site and the year of a trial, are taken in the pairs that occur.
        """
        linked = {frozenset(pair) for pair in self.nested}
        for (inner, first), (other, second) in permutations(self.nested, 2):
            if inner == other:
                linked.add(frozenset((first, second)))
        conditions = {name: found.by for name, found in self.determined.items()}
        free = [name for name in self.factors if name not in (*self.kept, *conditions)]
        for name in sorted(free, key=lambda name: sum(inner == name for inner, _ in self.nested)):
            earlier = (*self.kept, *conditions)
            conditions[name] = tuple(e for e in earlier if frozenset((name, e)) in linked)
        return conditions

    def outer_in_means(self, factor: str) -> list[str]:
        """The kept and the determined columns in which this factor is nested."""
        given = (*self.kept, *self.determined)
        return [outer for inner, outer in self.nested if inner == factor and outer in given]

    def _find_determined_by_factors(self, codings: Sequence[Coding], names: Sequence[str]) -> None:
        """A kept factor can determine a column, and so can the cells of a kept interaction."""
        candidates: list[tuple[str, ...]] = [(name,) for name in self.kept if name in self.factors]
        candidates += [
            tuple(coding.factors)
            for coding in codings
            if len(coding.factors) > 1 and not coding.bases and {*coding.factors} <= {*self.kept}
        ]
        for by in candidates:
            for name in names:
                if name not in self.determined and determines(self.records, by, name):
                    self.determined[name] = Determined(by)

    def _find_doses_of_controls(self, names: Sequence[str]) -> None:
        """A covariate that is zero in a control level, and never in the others, is a dose. The
        control stays at zero, and the other levels stand at the mean dose that was given."""
        covariates = [name for name in names if name.startswith(COVARIATE)]
        for name, factor in product(covariates, self.kept):
            if name in self.determined or factor not in self.factors:
                continue
            doses = self.records[name]
            is_zero = self.records.select(factor, doses == 0)
            if is_zero[name].sum() > 1 and determines(is_zero, (factor,), name):
                self.records = self.records.with_columns(
                    (doses != 0) * doses.filter(doses != 0).mean()
                )
                self.determined[name] = Determined((factor,))

    def _find_determined_by_ids(self, ids: Ids, names: Sequence[str]) -> None:
        """An id with one record has one value of every column, which shows nothing. So a column
        counts as determined only if ids are replicated, or if it sets a few checks apart."""
        records = self.records.drop_nulls(ids.name)
        by: tuple[str, ...] = (ids.name,)
        for name in names:
            if name not in self.determined and _names_checks(records, ids.name, name):
                # A line may be a check at one site and an entry at another.
                self.determined[name] = Determined(by[:1], _commonest(records, ids.name, name)[0])
                by = (*by, name)
        is_replicated = records.n_unique(by) < len(records)
        for name in names:
            if name not in self.determined and _pools_checks(records, ids.name, name):
                self.determined[name] = Determined(by[:1], _commonest(records, ids.name, name)[0])
            if name in self.determined or not determines(records, by, name):
                continue
            usual, share, others_are_single = _commonest(records, ids.name, name)
            is_group_of_checks = is_replicated and share >= _LEAST_SHARE_OF_ENTRIES
            if is_group_of_checks or (others_are_single and share > 0.5):
                self.determined[name] = Determined(by, usual)
            elif is_replicated and not ids.has_relatives:
                self.determined[name] = Determined(by)
            else:
                self.passed_over.append(name)

    def _find_nested(
        self, codings: Sequence[Coding], averaged: Collection[str]
    ) -> list[tuple[str, str]]:
        """A factor is nested in another if the formula has it only beside that one, or if each of
        its levels occurs in only one level of the other."""
        if not self.factors:
            return []
        cells, pairs = self.records.select(self.factors).unique(), []
        for inner, outer in permutations(self.factors, 2):
            by_formula = all(outer in c.factors for c in codings if inner in c.factors)
            is_overruled = inner in averaged or outer in averaged
            may_be_nested = not is_overruled and cells[outer].n_unique() > 1
            if by_formula or (may_be_nested and determines(cells, (inner,), outer)):
                pairs.append((inner, outer))
        return pairs


def determines(records: pl.DataFrame, by: Sequence[str], name: str) -> bool:
    """Whether each combination of the columns `by` has only one value of the column `name`."""
    return records.n_unique(list(by)) == records.n_unique([*by, name])


def _commonest(records: pl.DataFrame, ids: str, name: str) -> tuple[Any, float, bool]:
    """The value that most ids have, their share, and whether each other value has a single id."""
    counts = records.select(value=name, id=ids).unique().group_by("value").len()
    counts = counts.sort("len", "value", descending=True)
    share = counts["len"][0] / records[ids].n_unique()
    return counts["value"][0], share, bool((counts["len"][1:] == 1).all())


def _pools_checks(records: pl.DataFrame, ids: str, name: str) -> bool:
    """Whether one id stands for all the checks: it alone has the factor's several other levels,
    while all other ids share one level."""
    if name.startswith(COVARIATE):
        return False
    is_entry = records[name] == _commonest(records, ids, name)[0]
    checks, entries = records.filter(~is_entry), records[ids].filter(is_entry)
    is_one_id = checks[ids].n_unique() == 1 and checks[name].n_unique() > 1
    return is_one_id and entries.n_unique() > 1 and not (entries == checks[ids][0]).any()


def _names_checks(records: pl.DataFrame, ids: str, name: str) -> bool:
    """Whether a factor repeats the names of some ids, and has one level for all the others."""
    if name.startswith(COVARIATE):
        return False
    is_named = records[name] == records[ids]
    return bool(is_named.any()) and records[name].filter(~is_named).n_unique() == 1
