"""The pass over the records: fit the absorbed factor to y + X β + Z L v, and weigh the rest."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxblup.arrays import Blocks, Columns, Square, take
from jaxblup.kernels.blocks import invert_within, multiply
from jaxblup.kernels.cpu import records as native
from jaxblup.kernels.forms import two_forms
from jaxblup.kernels.vectors import PerColumn, inner
from jaxblup.model.plan import Runs
from jaxblup.model.predictor import Effects, Predictor
from jaxblup.model.variances import Variances


class Load(NamedTuple):
    """What the records carry. None is zero; β and v come together."""

    y: Columns | None = None
    beta: Columns | None = None
    v: Effects | None = None
    forcing: Columns | None = None  # on the absorbed levels


class Absorbed(NamedTuple):
    levels: Columns
    alpha: Columns  # W times what they leave


class Sums(NamedTuple):
    levels: Columns
    beta: Columns  # X' α
    terms: Effects  # L' Z' α
    energy: PerColumn  # α' W⁻¹ α


class Records(eqx.Module):
    """The records as the plan arranges them, at given variances."""

    predictor: Predictor
    roots: dict[str, Square]  # L of each term, but those with groups: their pass gets Q g + L v
    grouped_roots: dict[str, Square]
    weight: Blocks  # W: the inverse covariance of what the core leaves of each record
    absorbed_inverse: Blocks
    runs: Runs | None

    @classmethod
    def of(
        cls, predictor: Predictor, roots: Variances, weight: Blocks, runs: Runs | None
    ) -> "Records":
        fixed = predictor.fixed
        grouped = {groups.term: roots[groups.term] for groups in fixed.groups}
        others = {t.name: roots[t.name] for t in predictor.terms if t.name not in grouped}
        inverse = invert_within(fixed.absorbed_sums(weight), fixed.absorbed_free)
        return cls(predictor, others, grouped, weight, inverse, runs)

    def left(self) -> Blocks:
        """A record says less about its animal by what it spends on its own absorbed level."""
        of_its_level = take(self.absorbed_inverse, self.predictor.fixed.absorbed)
        return self.weight - multiply(self.weight, multiply(of_its_level, self.weight))

    def absorb(self, load: Load) -> Absorbed:
        return (_absorb if self.runs is None else _absorb_in_runs)(self, self._with_groups(load))

    def sums(self, load: Load) -> Sums:
        sums = (_sums if self.runs is None else _sums_in_runs)(self, self._with_groups(load))
        beta = self.predictor.add_groups(sums.beta, sums.terms)
        return sums._replace(beta=beta, terms=scaled(self.grouped_roots, sums.terms, True))

    def _with_groups(self, load: Load) -> Load:
        if load.beta is None or load.v is None:
            return load
        effects = scaled(self.grouped_roots, load.v)
        return load._replace(v=self.predictor.with_groups(load.beta, effects))


def scaled(roots: Variances, v: Effects, transposed: bool = False) -> Effects:
    """L v, or L' v, for the terms that have a root here."""
    own = {n: roots[n].T if transposed else roots[n] for n in v if n in roots}
    return v | {name: multiply(root, v[name]) for name, root in own.items()}


def _levels_and_rest(records: Records, load: Load) -> tuple[Columns, Columns]:
    fixed, terms = records.predictor
    parts = [] if load.y is None else [load.y]
    if load.beta is not None and load.v is not None:
        effects, traits = scaled(records.roots, load.v), load.beta.shape[1]
        parts += [fixed.apply(load.beta), *(t.apply(effects[t.name], traits) for t in terms)]
    e = sum(parts[1:], parts[0])
    sums = fixed.absorbed_sums(multiply(records.weight, e))
    sums = sums if load.forcing is None else jnp.add(sums, load.forcing)
    levels = multiply(records.absorbed_inverse, sums)
    return levels, e - take(levels, fixed.absorbed)


def _absorb(records: Records, load: Load) -> Absorbed:
    levels, rest = _levels_and_rest(records, load)
    return Absorbed(levels, multiply(records.weight, rest))


def _sums(records: Records, load: Load) -> Sums:
    fixed, terms = records.predictor
    levels, rest = _levels_and_rest(records, load)
    alpha = multiply(records.weight, rest)
    by_term = scaled(records.roots, {term.name: term.transpose(alpha) for term in terms}, True)
    return Sums(levels, fixed.transpose(alpha), by_term, inner(rest, alpha))


def _like_sums(records: Records, load: Load) -> Sums:
    (fixed, terms), some = records.predictor, jax.tree.leaves(load)[0]

    def like(*shape: int) -> Columns:
        return jnp.empty((*shape, some.shape[-1]), some.dtype)

    by_term = {term.name: like(term.size, term.effects) for term in terms}
    return Sums(like(*fixed.absorbed_free.shape), like(*fixed.free.shape), by_term, like())


_absorb_in_runs = two_forms(native.absorb)(_absorb)
_sums_in_runs = two_forms(native.sums, _like_sums)(_sums)
