"""Heritability and repeatability, as ratios of weighted sums of the (co)variances."""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxblup.arrays import HostIndex, HostMask, HostMatrix, HostVector, to_host
from jaxblup.covariance.base import Covariance
from jaxblup.covariance.parameters import declared
from jaxblup.estimation.layout import Layout
from jaxblup.inference.observed_scale import as_observed, on_the_link
from jaxblup.model.model import Model
from jaxblup.model.named import within
from jaxblup.model.outcomes import Outcome, outcomes_of
from jaxblup.model.random import Incidence, RandomTerm
from jaxblup.model.terms import (
    GENETIC_FUNCTIONS,
    INDEPENDENT_FUNCTIONS,
    NONADDITIVE_FUNCTIONS,
    PEDIGREE_FUNCTIONS,
    Key,
    RandomSpec,
)
from jaxblup.model.variances import Variances

Weights = dict[str, HostMatrix]  # a variance is Σ weights ∘ G over these terms
_PAIRS_EXAMINED = 512
_TERMS_SHOWN = 30


class Ratio(NamedTuple):
    top: Weights
    bottom: Weights
    # For each term whose K has parameters: its mean diagonal, over what it is in the weights.
    scales: dict[str, Callable[[Variances], Any]]

    def of(self, variances: Variances) -> Any:
        scaled = {name: variances[name] * scale(variances) for name, scale in self.scales.items()}
        return total_of(self.top, variances | scaled) / total_of(self.bottom, variances | scaled)


class _Use(NamedTuple):
    """How one effect enters a trait's records, through one key."""

    key: Key
    part: Incidence
    effect: int
    column: int  # of the regressors
    share: Any  # for each record, or one for all


def _uses(model: Model, spec: RandomSpec, trait: int, seen: HostMask) -> list[_Use]:
    about, uses = model.description.terms[spec.name], []
    summed = {key for slot in spec.slots if len(slot) > 1 for key in slot}
    for part, source in zip(model.term(spec.name).incidences, about.sources):
        # An unknown parent still passes on its genes, but an absent pen mate has no effect.
        may_be_absent = (source.key in summed and not about.of_sires) or bool(spec.by)
        share: Any = source.key.share * (part.known() if may_be_absent else 1)
        links = (link for link in part.links if link[0] == trait)
        uses += [
            _Use(source.key, part, e, c, share[seen] if may_be_absent else share)
            for _, e, c in links
        ]
    return uses


def _kinship(model: Model, spec: RandomSpec, a: _Use, b: _Use, seen: HostMask) -> Any:
    """K between the two keys' levels, for each record or on average.

    A pedigree's is that of its base population. Any other K has no base, so its own entries
    count, and rescaling it changes nothing.
    """
    structure, same = model.term(spec.name).structure, a.key.names == b.key.names
    if spec.function in PEDIGREE_FUNCTIONS:
        pair = frozenset((a.key.names[0], b.key.names[0]))
        return 1.0 if same else model.description.terms[spec.name].relationships[pair]
    if spec.is_grid or (same and spec.function in INDEPENDENT_FUNCTIONS):
        return 1.0
    known = seen & a.part.known() & b.part.known()
    first, second = (np.asarray(use.part.index)[known] for use in (a, b))
    if not known.any():
        return 0.0
    if spec.function in INDEPENDENT_FUNCTIONS:
        return np.mean(first == second)
    if not same:
        return _mean_entry(structure, first, second)
    diagonal = structure.host_diagonal()
    return np.where(known, diagonal[np.asarray(a.part.index)], diagonal[first].mean())[seen]


def _mean_entry(structure: Covariance, rows: HostIndex, columns: HostIndex) -> float:
    """Of K, over the pairs or an even sample of them."""
    chosen = np.linspace(0, len(rows) - 1, min(len(rows), _PAIRS_EXAMINED)).astype(int)
    units = np.arange(structure.size)[:, None] == columns[chosen]
    return structure.host_matvec(units.astype(float))[rows[chosen], range(len(chosen))].mean()


def _relative_diagonal(term: RandomTerm, seen: HostMask) -> Callable[[Variances], Any]:
    levels = np.concatenate([np.asarray(p.index)[seen & p.known()] for p in term.incidences])
    now = term.structure.host_diagonal()[levels].mean()
    return lambda values: within(term.name, term.structure, values).diagonal()[levels].mean() / now


class AverageRecord:
    """The variances in an average record of weight 1."""

    def __init__(self, model: Model, trait: int) -> None:
        self.model, self.trait, self.name = model, trait, model.traits[trait]
        self.seen = np.asarray(model.residual.seen)[np.asarray(model.residual.pattern), trait]
        self.specs = model.description.formula.equations[trait].random
        names = [term.name for term in model.terms]
        genetic = [spec for spec in self.specs if spec.function in GENETIC_FUNCTIONS]
        self.genetic = sorted(genetic, key=lambda s: (bool(s.environment), names.index(s.name)))
        self._kinships: dict[tuple, Any] = {}
        self._means: dict[tuple, float] = {}
        # By term: the regressors at which it is taken, if not those of the records.
        self.regressors: dict[str, HostVector] = {}

    def of_term(self, spec: RandomSpec, keys: tuple[Key, ...] | None = None) -> HostMatrix:
        """From all of a term's effects, or from those of some keys. Regressions are averaged."""
        uses = [use for use in self._uses[spec.name] if keys is None or use.key in keys]
        weights, given = (
            np.zeros((self.model.term(spec.name).effects,) * 2),
            self.regressors.get(spec.name),
        )
        for a, b in product(uses, uses):
            size = 1 if given is None else given[a.column] * given[b.column]
            weights[a.effect, b.effect] += size * self._mean(spec, a, b, given is None)
        return weights

    @cached_property
    def _uses(self) -> dict[str, list[_Use]]:
        return {spec.name: _uses(self.model, spec, self.trait, self.seen) for spec in self.specs}

    def _mean(self, spec: RandomSpec, a: _Use, b: _Use, with_regressors: bool) -> float:
        """Over the records, of the product of two uses and their kinship."""
        pair = (spec.name, frozenset((a.key.names, b.key.names)))
        if pair not in self._kinships:
            self._kinships[pair] = _kinship(self.model, spec, a, b, self.seen)
        known = (spec.name, a.key, b.key, with_regressors and (a.column, b.column))
        if known not in self._means:
            values = a.share * b.share * self._kinships[pair]
            if with_regressors:
                values = (
                    values * (a.part.regressor(a.column) * b.part.regressor(b.column))[self.seen]
                )
            self._means[known] = float(np.mean(values))
        return self._means[known]

    def phenotypic(self) -> Weights:
        terms = {spec.name: self.of_term(spec) for spec in self.specs}
        return terms if self.model.residual.replaced_by else terms | self._residual()

    def _residual(self) -> Weights:
        residual = self.model.residual
        classes = np.asarray(residual.pattern_class)[np.asarray(residual.pattern)][self.seen]
        shares = np.bincount(classes, minlength=len(residual.names)) / len(classes)
        unit = np.diag(np.arange(len(self.model.traits)) == self.trait)
        return {name: share * unit for name, share in zip(residual.names, shares)}

    def totals(self, outcome: Outcome | None, variances: Variances) -> dict[str, Weights]:
        """The phenotypic variance on each scale, by the ending of its labels."""
        total = self.phenotypic()
        if outcome is None:
            return {"": total}
        residual = self._residual()  # its variance is held at 1
        terms = {name: own for name, own in total.items() if name not in residual}
        random = float(total_of(terms, jax.tree.map(to_host, variances)))
        scales = {"": (1.0, on_the_link(outcome)), " (observed)": as_observed(outcome, random)}
        return {
            ending: {
                name: own * (of_residual if name in residual else slope)
                for name, own in total.items()
            }
            for ending, (slope, of_residual) in scales.items()
        }

    def heritable(self) -> dict[str, Weights]:
        """The additive variance of each genetic term and slot, by label."""
        result = {}
        for spec in self.genetic:
            for place, slot in enumerate(spec.slots):
                label = self.name + f"_{slot[0].name}" * (place > 0)
                label += f" ({spec.name})" * (spec is not self.genetic[0])
                if not place and self.model.description.terms[spec.name].of_sires:
                    # A sire's effect is half of his breeding value.
                    parents = [self.of_term(spec, (key,)) for key in spec.subjects]
                    result[label] = {spec.name: 4 * np.mean(parents, axis=0)}
                else:
                    result[label] = {spec.name: self.of_term(spec, slot)}
        return result | self._broad_sense()

    def _broad_sense(self) -> dict[str, Weights]:
        """All genetic variance on one column of ids, if some of it is not additive."""
        others = [spec for spec in self.specs if spec.function in NONADDITIVE_FUNCTIONS]
        ids = next((spec.keys[0].names for spec in others if not spec.environment), None)
        own = [spec for spec in (*self.genetic, *others) if spec.keys[0].names == ids]
        if not own or any(self.model.description.terms[spec.name].of_sires for spec in own):
            return {}
        weights = {spec.name: self.of_term(spec, spec.slots[0]) for spec in own}
        return {f"{self.name} (broad sense)": weights}

    def scales(self) -> dict[str, Callable[[Variances], Any]]:
        terms = (self.model.term(spec.name) for spec in self.specs if not spec.is_grid)
        return {t.name: _relative_diagonal(t, self.seen) for t in terms if declared(t.structure)}

    def repeatable(self) -> dict[str, Weights]:
        """The variance of all terms on the animal's own id, if one of them is not genetic."""
        subjects = self.genetic + [spec for spec in self.specs if spec.function == "pe"]
        own = subjects[0].keys[0].names[:1] if subjects else None
        lasting = [spec for spec in self.specs if spec.keys[0].names == own and not spec.is_grid]
        if all(spec in self.genetic or spec.function in NONADDITIVE_FUNCTIONS for spec in lasting):
            return {}
        return {self.name: {spec.name: self.of_term(spec, (spec.keys[0],)) for spec in lasting}}


def ratios_of(model: Model, variances: Variances) -> dict[str, dict[str, Ratio]]:
    """Each heritability and repeatability, by label. Those on an observed scale hold near these
    variances."""
    ratios: dict[str, dict[str, Ratio]] = {"heritability": {}, "repeatability": {}}
    outcomes = {own.trait: own for own in outcomes_of(model, np.zeros((1, 1), bool))}
    for trait in (AverageRecord(model, t) for t in range(len(model.traits))):
        totals, scales = trait.totals(outcomes.get(trait.trait), variances), trait.scales()
        for own, tops in zip(ratios.values(), (trait.heritable(), trait.repeatable())):
            for (label, top), (ending, total) in product(tops.items(), totals.items()):
                own[label + ending] = Ratio(top, total, scales)
    return ratios


def total_of(weights: Weights, variances: dict[str, Any]) -> Any:
    return sum((weights[name] * variances[name]).sum() for name in weights)


def _signed(coefficient: float) -> str:
    size = f"{abs(coefficient):.4g} "
    return ("- " if coefficient < 0 else "+ ") + ("" if size == "1 " else size)


def formula_of(ratio: Ratio, layout: Layout) -> str:
    """As in "4 sire / (sire + residual)"."""
    nothing = {name: np.zeros((len(own),) * 2) for name, own in zip(layout.names, layout.labels)}

    def written(weights: Weights) -> str:
        coefficients = layout.derivative(nothing | weights)
        parts = [
            _signed(x) + layout.label(j)
            for j, x in enumerate(coefficients)
            if abs(x) > 1e-12 * abs(coefficients).max()
        ]
        shown = parts if len(parts) <= _TERMS_SHOWN else [*parts[:_TERMS_SHOWN], "+ ..."]
        text = " ".join(shown).removeprefix("+ ") or "0"
        return f"({text})" if len(parts) > 1 else text

    return f"{written(ratio.top)} / {written(ratio.bottom)}"
