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
    def _averaging(self) -> Averaging:
        order = np.asarray(self.model.order)[self.used]
        covariates = {name: to_host(x)[order].mean() for name, x in self.model.covariates.items()}
        return Averaging(self._indices, self.used, self.kept, covariates | dict(self.at))

    def targets(self, levels: Collection[Any] | None, most: int) -> pl.DataFrame:
        """A row for each mean."""
        parts = self._averaging.combinations()
        for name in self.kept:
            if not any(name in part.columns for part in parts):
                parts.append(self._levels_of(name))
        what, advice = f"means of {':'.join(self.kept)}", "Choose some with levels=."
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
        use = min(
            (u for u in self.uses if name in u.source.key.names),
            key=lambda u: len(u.source.key.names),
        )
        about, names = self.model.description.terms[use.term.name], use.source.key.names
        labels = about.pedigree.labels if about.pedigree and len(names) == 1 else about.levels
        if len(names) > 1:
            parts = labels.str.split(":")
            if (parts.list.len() != len(names)).any():
                raise InputError(
                    f"The levels of '{use.term.name}' hold colons, so they cannot be parted."
                )
            labels = parts.list.get(names.index(name)).unique()
        return pl.DataFrame({name: labels})

    def functions(
        self, targets: pl.DataFrame, variances: Variances
    ) -> tuple[Functions, HostMask, HostVector]:
        """With whether each has all the fixed levels that it needs, and the variance of the random
        ones that it lacks."""
        model, traits = self.model, len(self.model.traits)
        total = self._of_groups()[np.zeros(len(targets), int)]
        is_whole, unknown = np.ones(len(targets), bool), np.zeros(len(targets))
        for coding, at in fixed_codings(model, self.trait):
            index, rows, whole = self._averaging.rows(coding, targets)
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
            each = [self._averaging.rows(coding, targets) for coding in source.regressors.codings]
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


def recipes_for(model: Model, used: HostMask, term: str, at: Mapping[str, float]) -> list[Recipe]:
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
    recipes = (Recipe(model, trait, own, kept, at) for trait, own in enumerate(used.T))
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
        raise InputError(f"'{name}' is a covariate, and has no levels. at= sets its value.")
    choices = list(dict.fromkeys([*known, *of_terms]))
    chosen = (choose("factor or random term", name, choices) for name in names)
    return tuple(
        dict.fromkeys(c for name in chosen for c in ((name,) if name in known else of_terms[name]))
    )
