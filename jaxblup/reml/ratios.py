"""Heritability, repeatability and correlations, as functions of the variances."""

from typing import Any

import numpy as np

from jaxblup.arrays import HostMatrix, to_host
from jaxblup.model.model import Model
from jaxblup.model.random import RandomTerm
from jaxblup.pedigree.columns import role

Weights = dict[str, HostMatrix]  # a variance is Σ weights ∘ G over these terms


def _weights(model: Model, term: RandomTerm, trait: int, column: str | None = None) -> HostMatrix:
    """The term's variance in an average record of the trait, or that from one column's effects.

    Regressions are averaged over the records. An animal and its parent are related by 1/2, so
    direct and maternal effects give σ²a + σ²m + σ_am.
    """
    seen = np.asarray(model.residual.seen)[np.asarray(model.residual.pattern), trait]
    about, uses = model.description.terms[term.name], []
    for part, source in zip(term.incidences, about.sources):
        for own, effect, c in part.links:
            if own == trait and column in (None, part.column):
                values = np.ones(1) if part.values is None else to_host(part.values)[seen, c]
                uses.append((effect, source.share * values, part.column))
    weights = np.zeros((term.effects, term.effects))
    for a, x, first in uses:
        for b, z, second in uses:
            parents = sum(role(name) in ("sire", "dam") for name in (first, second))
            lineal = about.function in ("animal", "single_step") and parents == 1
            weights[a, b] += np.mean(x * z) * (1.0 if first == second else 0.5 * lineal)
    return weights


def _phenotypic(model: Model, trait: int) -> Weights:
    residual = model.residual
    pattern = np.asarray(residual.pattern)
    pattern = pattern[np.asarray(residual.seen)[pattern, trait]]
    counts = np.bincount(np.asarray(residual.pattern_class)[pattern], minlength=len(residual.names))
    unit = np.diag(np.arange(len(model.traits)) == trait)
    classes = {name: unit * count / len(pattern) for name, count in zip(residual.names, counts)}
    return {term.name: _weights(model, term, trait) for term in model.terms} | classes


def _heritable(model: Model, trait: int) -> dict[str, Weights]:
    """The additive variance of each genetic term and column, by label."""
    about, result = model.description.terms, {}
    terms = [t for t in model.terms if trait in t.traits and about[t.name].is_genetic]
    for term in terms:
        parts = zip(term.incidences, about[term.name].sources)
        own = [
            p.column for p, s in parts if s.share == 1 and trait in [link[0] for link in p.links]
        ]
        for place, column in enumerate(dict.fromkeys(own)):
            # A sire's effect is half of his breeding value.
            sire = about[term.name].function == "sire_mgs" or (not place and role(column) == "sire")
            suffix = f"_{column}" * (place > 0) + f" ({term.name})" * (term is not terms[0])
            weights = (4 if sire else 1) * _weights(model, term, trait, column)
            result[model.traits[trait] + suffix] = {term.name: weights}
    return result


def _repeatable(model: Model, trait: int) -> dict[str, Weights]:
    """The variance of all terms on the animal's own id, if one of them is not genetic."""
    about, terms = model.description.terms, [t for t in model.terms if trait in t.traits]
    subjects = [t for t in terms if about[t.name].is_genetic] + [
        t for t in terms if about[t.name].function == "pe"
    ]
    column = subjects[0].incidences[0].column if subjects else None
    lasting = [term for term in terms if term.incidences[0].column == column]
    if all(about[term.name].is_genetic for term in lasting):
        return {}
    return {
        model.traits[trait]: {term.name: _weights(model, term, trait, column) for term in lasting}
    }


def shares(model: Model) -> dict[str, dict[str, tuple[Weights, Weights]]]:
    """The numerator and denominator of each heritability and repeatability, by label."""
    totals = [_phenotypic(model, trait) for trait in range(len(model.traits))]
    return {
        kind: {
            label: (top, total)
            for t, total in enumerate(totals)
            for label, top in tops(model, t).items()
        }
        for kind, tops in (("heritability", _heritable), ("repeatability", _repeatable))
    }


def total_of(weights: Weights, variances: dict[str, Any]) -> Any:
    return sum((weights[name] * variances[name]).sum() for name in weights)
