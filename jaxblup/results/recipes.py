"""Adjusted means as linear functions of a model's effects.

A mean has every fixed term, averaged over the factors that it is not for. It has a random term only
if it is for all of that term's columns of ids. Genetic groups count as they do in the records.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import prod
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy.sparse as sp

from jaxblup import limits
from jaxblup.arrays import HostMask, HostVector, to_host
from jaxblup.build.codings import sorted_combinations
from jaxblup.exceptions import InputError, choose, listing
from jaxblup.model.coding import Coding, joined
from jaxblup.model.description import Source
from jaxblup.model.functions import Functions, at_columns, fixed_size, of_trait
from jaxblup.model.matrices import effect_matrix
from jaxblup.model.model import Model
from jaxblup.model.null_space import fixed_codings
from jaxblup.model.random import Incidence, RandomTerm
from jaxblup.model.terms import INDEPENDENT_FUNCTIONS
from jaxblup.model.transforms import outside_domain
from jaxblup.model.variances import Variances
from jaxblup.results.averaging import Averaging
from jaxblup.results.nesting import COVARIATE, Ids, Nesting, determines
from jaxblup.table import positions

_COLUMNS = {"mean", "std_error", "sed", "estimable", "trait"}


class _Use(NamedTuple):
    term: RandomTerm
    part: Incidence
    source: Source


@dataclass(frozen=True)
class Recipe:
    """For one trait."""

    model: Model
    trait: int
    used: HostMask
    kept: tuple[str, ...]  # the columns that each mean is for
    at: Mapping[str, float]
    averaged: Collection[str]  # the columns to average over, even if the kept determine them

    @cached_property
    def _all_uses(self) -> list[_Use]:
        about = self.model.description.terms
        uses = (
            _Use(t, *own)
            for t in self.model.terms
            for own in zip(t.incidences, about[t.name].sources)
        )
        return [use for use in uses if any(link[0] == self.trait for link in use.part.links)]

    @cached_property
    def uses(self) -> list[_Use]:
        return [use for use in self._all_uses if set(use.source.key.names) <= set(self.kept)]

    @cached_property
    def _indices(self) -> list[tuple[Coding, Any]]:
        """Each record's level of each fixed term, and of the regressors of those uses."""
        fixed, about = self.model.fixed, self.model.description.fixed
        index_of = dict(
            zip((about.absorbed, *about.codings), (fixed.absorbed, *(t.index for t in fixed.terms)))
        )
        indices: list[Any] = [
            (own, index_of[own]) for own, _ in fixed_codings(self.model, self.trait)
        ]
        for regressors in (use.source.regressors for use in self.uses if use.source.regressors):
            indices += zip(regressors.codings, regressors.indices)
        return indices

    @property
    def columns(self) -> set[str]:
        """Those of the kept that it knows."""
        factors = {name for coding, _ in self._indices for name in coding.factors}
        return set(self.kept) & factors.union(*(use.source.key.names for use in self.uses))

    @cached_property
    def _cells(self) -> pl.DataFrame:
        """Each record's level of each factor and of each kept column, as the records are stored."""
        columns: dict[str, pl.Series] = {}
        for coding, index in self._indices:
            columns |= coding.cells()[np.asarray(index)].to_dict() if coding.factors else {}
        for name in (name for name in self.kept if name not in columns):
            use = self._use_of(name)
            columns[name] = _ids_in_records(use, self._part_of(use, name))
        return pl.DataFrame(columns)

    @cached_property
    def _seen(self) -> HostMask:
        return self.model.residual.host_observed[:, self.trait]

    @cached_property
    def _ids(self) -> list[Ids]:
        """The kept columns that only random terms have."""
        factors = {name for coding, _ in self._indices for name in coding.factors}
        about, found = self.model.description.terms, []
        for name in (name for name in self.kept if name not in factors):
            recorded = self._cells[name].filter(self._seen).drop_nulls().n_unique()
            has_relatives = any(
                use.source.key.names == (name,)
                and about[use.term.name].function not in INDEPENDENT_FUNCTIONS
                and use.term.size > recorded
                for use in self.uses
            )
            found.append(Ids(name, has_relatives))
        return found

    @cached_property
    def averaging(self) -> Averaging:
        order, codings = np.asarray(self.model.order), [coding for coding, _ in self._indices]
        columns = {basis.column for coding in codings for basis in coding.bases}
        stored = {name: to_host(self.model.covariates[name])[order] for name in sorted(columns)}
        records = self._cells.with_columns(
            pl.Series(COVARIATE + name, x) for name, x in stored.items() if name not in self.at
        )
        nesting = Nesting(records.filter(self._seen), codings, self.kept, self._ids, self.averaged)
        covariates = {name: x[self.used].mean() for name, x in stored.items()} | dict(self.at)
        fixed = [coding for coding, _ in fixed_codings(self.model, self.trait)]
        return Averaging(nesting, self.used[self._seen], fixed, covariates)

    @property
    def outer_random_terms(self) -> list[str]:
        """The columns of the random terms that the means leave out although they hold groups of
        the kept ids, as iid(family) does beside iid(line)."""
        found = []
        for use in self._all_uses:
            name, *others = use.source.key.names
            if others or name in self._cells.columns:
                continue
            groups = _ids_in_records(use, self._part_of(use, name)).alias(name)
            records = self._cells.with_columns(groups).filter(self._seen)
            if any(_is_grouped_by(records, ids, name) for ids in self._ids):
                found.append(name)
        return list(dict.fromkeys(found))

    def _crossed_parts(self) -> list[pl.DataFrame]:
        """The levels of the kept columns, in parts that are crossed with each other. The columns
        of one part are nested, so it holds only the combinations that occur."""
        nesting = self.averaging.nesting
        pairs = list(nesting.nested) + [
            (ids.name, name)
            for ids in self._ids
            for name in self.kept
            if name != ids.name and _is_grouped_by(nesting.records, ids, name)
        ]
        joined_with = {name: {name} for name in self._cells.columns}
        for first, second in pairs:
            both = joined_with[first] | joined_with[second]
            joined_with |= dict.fromkeys(both, both)
        parts = (tuple(c for c in self.kept if c in joined_with[name]) for name in self.kept)
        return [
            self._cells.select(names).drop_nulls().unique()
            if len(names) > 1 or names[0] in nesting.factors
            else self._levels_of(names[0])
            for names in dict.fromkeys(parts)
        ]

    def targets(self, levels: Collection[Any] | None, most: int) -> pl.DataFrame:
        """A row for each mean."""
        parts = self._crossed_parts()
        what = f"means of {':'.join(self.kept)}"
        advice = "Ask for a term with fewer levels, or in Python choose some with levels=."
        if levels is None or len(parts) > 1:
            size = prod(map(len, parts))
            limits.enforce(what, size, most if levels is None else limits.GRID, advice)
        targets = reduce(lambda a, b: a.join(b, how="cross"), parts).select(self.kept)
        if levels is None:
            return sorted_combinations(targets)
        wanted = pl.Series(
            [str(own) for own in ([levels] if isinstance(levels, str) else levels)], dtype=pl.String
        )
        places = positions(wanted, joined(targets, ":"))
        if not 0 < wanted.n_unique() == len(wanted):
            raise InputError("levels= takes one or more levels, each once.")
        if (places < 0).any():
            raise InputError(
                f"{':'.join(self.kept)} has no level {listing(wanted.filter(places < 0))}."
            )
        limits.enforce(what, len(places), most)
        return targets[places]

    def _levels_of(self, name: str) -> pl.DataFrame:
        """Of a column that only random terms have."""
        use = self._use_of(name)
        pedigree = self.model.description.terms[use.term.name].pedigree
        if pedigree and len(use.source.key.names) == 1:
            return pl.DataFrame({name: pedigree.labels})
        return pl.DataFrame({name: self._part_of(use, name).unique()})

    def _use_of(self, name: str) -> _Use:
        """The random term with the fewest columns of ids, among those that have this one."""
        uses = (use for use in self.uses if name in use.source.key.names)
        return min(uses, key=lambda use: len(use.source.key.names))

    def _part_of(self, use: _Use, name: str) -> pl.Series:
        """One column's part in each level of a term, such as G1 in G1:E2."""
        levels, names = self.model.description.terms[use.term.name].levels, use.source.key.names
        if len(names) == 1:
            return levels
        parts = levels.str.split(":")
        if (parts.list.len() != len(names)).any():
            raise InputError(
                f"The levels of '{use.term.name}' hold colons, so they cannot be parted."
            )
        return parts.list.get(names.index(name))

    def functions(
        self, targets: pl.DataFrame, variances: Variances
    ) -> tuple[Functions, HostMask, HostVector]:
        """With whether each has all the fixed levels that it needs, and the variance of the random
        ones that it lacks."""
        model, traits = self.model, len(self.model.traits)
        total = self._of_groups()[np.zeros(len(targets), int)]
        is_whole, unknown = np.ones(len(targets), bool), np.zeros(len(targets))
        for coding, at in fixed_codings(model, self.trait):
            index, rows, whole = self.averaging.rows(coding, targets)
            placed = of_trait(
                at_columns(rows, at.start, fixed_size(model) // traits), self.trait, traits
            )
            total, is_whole = total + Functions.of(model, placed, {})[index], is_whole & whole
        for term, part, source in self.uses:
            values, whole = self._coefficients(term, part, source, targets)
            about = model.description.terms[term.name]
            found = positions(joined(targets.select(source.key.names), ":"), about.levels)
            places = np.maximum(found, 0)[:, None] * term.effects + np.arange(term.effects)
            rows = np.repeat(np.arange(len(targets)), term.effects)
            entries = ((values * (found >= 0)[:, None]).ravel(), (rows, places.ravel()))
            matrix = sp.csr_array(entries, (len(targets), term.size * term.effects))
            total = total + Functions.of(model, None, {term.name: matrix})
            unknown += (found < 0) * (values @ to_host(variances[term.name]) * values).sum(axis=1)
            is_whole &= whole & ((found >= 0) | (about.function in INDEPENDENT_FUNCTIONS))
        return total, is_whole, unknown

    def _coefficients(
        self, term: RandomTerm, part: Incidence, source: Source, targets: pl.DataFrame
    ) -> tuple[Any, HostMask]:
        """Of each effect of a level, for each mean."""
        regressors, is_whole = np.ones((len(targets), 1)), np.ones(len(targets), bool)
        if source.regressors:
            each = [self.averaging.rows(coding, targets) for coding in source.regressors.codings]
            regressors = np.hstack([own.rows.toarray()[own.chosen] for own in each])
            is_whole = np.all([own.is_whole for own in each], axis=0)
        values = np.zeros((len(targets), term.effects))
        for _, effect, c in (link for link in part.links if link[0] == self.trait):
            values[:, effect] += source.key.share * regressors[:, c]
        return values, is_whole

    def _of_groups(self) -> Functions:
        """The groups' mean part in the records, through the effects that the means leave out."""
        model, grouped = self.model, {groups.term for groups in self.model.fixed.groups}
        rows, effects = sp.csr_array((1, fixed_size(model))), dict[str, Any]()
        mean = sp.csr_array(self.used[None] / self.used.sum())
        for use in (use for use in self._all_uses if use.term.name in grouped):
            if not any(use is own for own in self.uses):
                alone = replace(use.term, incidences=(use.part,))
                for effect in {link[1] for link in use.part.links if link[0] == self.trait}:
                    own = of_trait(mean @ effect_matrix(alone, effect), effect, alone.effects)
                    effects[alone.name] = effects.get(alone.name, 0) + own
        return Functions.of(model, Functions.of(model, rows, effects).rows[:, : rows.shape[1]], {})


def _ids_in_records(use: _Use, labels: pl.Series) -> pl.Series:
    """Each record's label, from one for each level of the term. It is null for an unknown id."""
    return labels.gather(np.asarray(use.part.index)).set(pl.Series(~use.part.known()), None)


def _is_grouped_by(records: pl.DataFrame, ids: Ids, name: str) -> bool:
    """Whether the ids are replicated, and each of them lies in one level of the column `name`."""
    records = records.drop_nulls(ids.name)
    is_replicated = records[ids.name].n_unique() < len(records)
    return is_replicated and not ids.has_relatives and determines(records, (ids.name,), name)


def recipes_for(
    model: Model, used: HostMask, term: str, at: Mapping[str, float], average: Collection[str] = ()
) -> list[Recipe]:
    """For each trait that has the term. `used` is (records, traits)."""
    kept, variables = _columns_of(model, term), list(model.description.formula.columns())
    if taken := _COLUMNS.intersection(kept):
        raise InputError(f"The table of means has its own column {listing(taken)}; rename yours.")
    for name, value in at.items():
        choose("covariate", name, list(model.covariates))
        transforms = [v.transform for v in variables if v.column == name and v.transform]
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"at= takes one number for '{name}', not {value!r}.")
        if any(outside_domain(own, np.array(value)) for own in transforms):
            raise InputError(f"'{name}' cannot be {value}.")
    averaged = [average] if isinstance(average, str) else list(average)
    others = {v.column for e in model.description.formula.equations for v in e.variables()}
    for name in averaged:
        choose("other factor or covariate", name, sorted(others - set(kept)))
    recipes = (Recipe(model, trait, mask, kept, at, averaged) for trait, mask in enumerate(used.T))
    if not (complete := [recipe for recipe in recipes if recipe.columns == set(kept)]):
        raise InputError(
            f"No trait has {listing(kept)} as fixed factors or as all the ids of a random term. "
            'Name all of that term\'s columns, as in "gen:env".'
        )
    return complete


def _columns_of(model: Model, term: str) -> tuple[str, ...]:
    about = model.description
    of_terms = {name: own.sources[0].key.names for name, own in about.terms.items()}
    known = [v.column for e in about.formula.equations for v in e.variables() if v.kind == "factor"]
    known += [name for spec in about.formula.specs for key in spec.keys for name in key.names]
    if term in known:
        return (term,)
    if term in of_terms:
        return of_terms[term]
    names = [
        re.sub(r"^(?:factor|C)\((.*)\)$", r"\1", own.strip()).strip("`") for own in term.split(":")
    ]
    for name in set(names) & model.covariates.keys() - set(known):
        raise InputError(
            f"'{name}' is a covariate, and has no levels. In Python, at= sets its value."
        )
    choices = list(dict.fromkeys([*known, *of_terms]))
    chosen = (choose("factor or random term", name, choices) for name in names)
    return tuple(
        dict.fromkeys(c for name in chosen for c in ((name,) if name in known else of_terms[name]))
    )
