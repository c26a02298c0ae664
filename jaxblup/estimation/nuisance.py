"""Take out of the working model's evidence what classes cannot tell.

Pseudo-records seem to show a liability's whole variance, which classes never do. So the direction
that rescales a liability is a nuisance: the score and the information are adjusted for it, as for a
parameter that was estimated. That also removes the pull of the fixed effects' flat prior, which
grows with the scale. A residual covariance that the model cannot have is a nuisance too, lest it
pass for a genetic one.
"""

from functools import partial
from typing import Any

import numpy as np

from jaxblup.arrays import HostVector, to_host
from jaxblup.estimation.evidence import Evidence
from jaxblup.estimation.exact_evidence import mean_products
from jaxblup.estimation.rates import Rates
from jaxblup.exact.design import Design
from jaxblup.exact.mode import Projection
from jaxblup.model.dispersion import required_entries, with_implied_covariances
from jaxblup.model.liabilities import Liabilities
from jaxblup.model.likelihoods import Slopes
from jaxblup.model.model import Model
from jaxblup.model.outcomes import Classes
from jaxblup.model.sites import Cavity
from jaxblup.model.terms import INDEPENDENT_FUNCTIONS
from jaxblup.model.variances import is_diagonal

Pair = tuple[int, int]  # of traits
_PROBES = 4


def with_copies(
    evidence: Evidence,
    rates: Rates,
    liabilities: Liabilities,
    sites: list[Slopes],
    cavities: list[Cavity],
) -> Evidence:
    """The working model has one pseudo-record for all of a record's copies. This adds what their
    differences say of the residual variance."""
    residual = liabilities.model.residual
    classes = np.asarray(residual.pattern_class)[np.asarray(residual.pattern)]
    score, information = to_host(evidence.score).copy(), to_host(evidence.information).copy()
    for outcome, own, cavity in zip(liabilities.outcomes, sites, cavities):
        if not isinstance(outcome, Classes) or outcome.is_single:
            continue
        copies, weight = outcome.copies, outcome.copies.sum(axis=0)
        weight = np.where(weight > 0, weight, 1)
        slope, curvature = ((copies * x).sum(axis=0) for x in (own.slope, own.curvature))
        projection = own.curvature / (1 + cavity.variance * own.curvature)
        posterior = (1 / (1 / cavity.variance + np.minimum(copies, 1) * own.curvature))[0]
        scatter = (copies * own.slope**2).sum(axis=0) - slope**2 / weight
        expected = (copies * projection).sum(axis=0)
        expected -= curvature * (1 - curvature * posterior) / weight
        for place, name in enumerate(residual.names):
            at, is_in = _place(rates, name, outcome.trait, outcome.trait), classes == place
            unit = rates.units[at]
            score[at] += unit * (scatter - expected)[is_in].sum() / 2
            information[at, at] += unit**2 * (scatter * curvature / weight)[is_in].sum() / 2
    return evidence.with_parts(score=score, information=information)


def without_nuisance(
    evidence: Evidence,
    rates: Rates,
    values: dict[str, Any],
    liabilities: Liabilities,
    sites: list[Slopes],
    lacking: dict[Pair, HostVector],
) -> Evidence:
    """`lacking` is from `lacking_information`."""
    classes = [(o, own) for o, own in zip(liabilities.outcomes, sites) if isinstance(o, Classes)]
    directions = [_rescaling(rates, values, liabilities, *pair) for pair in classes]
    information, scales = to_host(evidence.information), len(directions)
    across = [information @ direction for direction in directions] + list(lacking.values())
    for a, b in lacking:
        places = [_place(rates, name, a, b) for name in liabilities.model.residual.names]
        directions.append(np.isin(np.arange(rates.layout.count), places) / rates.units)
    if not directions:
        return evidence
    nuisance = np.column_stack(directions)
    among = nuisance.T @ np.column_stack(across)
    among[scales:, :scales] = among[:scales, scales:].T
    size = np.sqrt(np.where(np.diag(among) > 0, np.diag(among), np.inf))
    inverse = np.linalg.pinv(among / np.outer(size, size), 1e-10) / np.outer(size, size)
    regression = np.column_stack(across) @ inverse
    adjust = np.eye(len(information)) - regression @ nuisance.T
    return evidence.with_parts(
        score=adjust @ evidence.score,
        information=adjust @ information @ adjust.T,
        noise=adjust @ evidence.noise @ adjust.T,
    )


def lacking_information(
    working: Model, pairs: list[Pair], values: dict[str, Any], rates: Rates, project: Projection
) -> dict[Pair, HostVector]:
    """The expected information between θ and each residual covariance that the model lacks. The
    average information would not do, since it grows with that covariance."""
    if not pairs:
        return {}
    design, solved = Design(working), {}
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(working.y), 1, _PROBES))
    probes = signs * (design.observed / design.root_weights)[:, :, None]
    for trait in np.unique(pairs).tolist():
        solved[trait] = project(
            working, probes * (np.arange(len(working.traits)) == trait)[:, None]
        )
    products = partial(mean_products, design, working.terms, values)
    return {(a, b): rates.derivative(products(solved[a], solved[b])) for a, b in pairs}


def lacking_pairs(model: Model) -> list[Pair]:
    """The pairs of traits that lack a residual covariance, and a term that could stand for one."""
    of_records = [
        term.traits
        for term in model.terms
        if model.description.terms[term.name].function in INDEPENDENT_FUNCTIONS
        and not is_diagonal(model, term.name)
        and np.bincount(np.asarray(term.incidences[0].index)).max() == 1
    ]
    pairs = np.argwhere(np.tril(required_entries(model) == 0)).tolist()
    return [(a, b) for a, b in pairs if not any(a in own and b in own for own in of_records)]


def _place(rates: Rates, name: str, a: int, b: int) -> int:
    return rates.layout.entries.index((rates.layout.names.index(name), a, b))


def _rescaling(
    rates: Rates, values: dict[str, Any], liabilities: Liabilities, outcome: Any, sites: Slopes
) -> HostVector:
    """The change in θ that multiplies a liability's variances, or that comes nearest."""
    model, layout = liabilities.model, rates.layout
    matrices = with_implied_covariances(model, {n: values[n] for n in model.variance_names})
    traits, changes = {term.name: term.traits for term in model.terms}, {}
    for name, matrix in matrices.items():
        is_own = np.array(traits.get(name, range(len(model.traits)))) == outcome.trait
        changes[name] = to_host(matrix) * np.add.outer(is_own / 2, is_own / 2)
        if name in model.residual.names:
            changes[name][outcome.trait, outcome.trait] = _as_gaussian(outcome, sites)
    direction = np.pad(layout.vector(changes), (0, layout.count - len(layout.entries)))
    direction /= rates.units
    for name, slopes in rates.formed.items():
        deviation = np.sqrt(np.maximum(np.diag(matrices[name]), 1e-300))
        size = np.outer(deviation, deviation).reshape(-1, 1)
        standardised = slopes.reshape(-1, layout.count) / size
        direction += np.linalg.lstsq(standardised, changes[name].reshape(-1, 1) / size, 1e-8)[0][
            :, 0
        ]
    return direction


def _as_gaussian(outcome: Classes, sites: Slopes) -> float:
    """The Gaussian variance that, added to the residual, widens it as doubling its own would."""
    if outcome.family.link == "probit":
        return 1.0
    return float(outcome.copies.sum() / (2 * (outcome.copies * sites.curvature).sum()))
