"""The linear predictor X β + Σ Z u, without the absorbed factor."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp

from jaxblup.arrays import Columns
from jaxblup.model.fixed import Fixed
from jaxblup.model.random import RandomTerm

Effects = dict[str, Columns]


class Predictor(NamedTuple):
    fixed: Fixed
    terms: tuple[RandomTerm, ...]

    @property
    def entries(self) -> int:
        """The observations and unknowns of one solve."""
        observations = len(self.fixed.absorbed) * self.fixed.free.shape[1]
        return observations + sum(term.structure.rank * term.effects for term in self.terms)

    def term(self, name: str) -> RandomTerm:
        return next(term for term in self.terms if term.name == name)

    def with_groups(self, beta: Columns, effects: Mapping[str, Columns]) -> Effects:
        """Q g + u."""
        return {**effects, **{g.term: effects[g.term] + g.apply(beta) for g in self.fixed.groups}}

    def add_groups(self, beta: Columns, sums: Effects) -> Columns:
        """The sums for β, with each Q' Z' r added, and only for the columns that are free."""
        for groups in self.fixed.groups:
            beta = groups.add_transpose(beta, sums[groups.term])
        return jnp.where(self.fixed.free[:, :, None], beta, 0)

    def apply(self, beta: Columns, effects: Mapping[str, Columns]) -> Columns:
        effects, traits = self.with_groups(beta, effects), beta.shape[1]
        parts = (term.apply(effects[term.name], traits) for term in self.terms)
        return sum(parts, self.fixed.apply(beta))

    def transpose(self, r: Columns) -> tuple[Columns, Effects]:
        """X' r and each Z' r."""
        sums = {term.name: term.transpose(r) for term in self.terms}
        return self.add_groups(self.fixed.transpose(r), sums), sums
