"""Take out of the working model's evidence what classes cannot tell.

Pseudo-records seem to show a liability's whole variance, which classes never do. So the direction
that rescales a liability is a nuisance: the score and the information are adjusted for it, as for a
parameter that was estimated. That also removes the pull of the fixed effects' flat prior, which
grows with the scale. The residual covariance of two liabilities is a nuisance too, lest it pass
for a genetic one.
"""

from itertools import combinations
from typing import Any

import numpy as np

from jaxblup.arrays import HostVector, to_host
from jaxblup.estimation.evidence import Evidence
from jaxblup.estimation.rates import Rates
from jaxblup.model.dispersion import with_implied_covariances
from jaxblup.model.liabilities import Liabilities
from jaxblup.model.likelihoods import Slopes
from jaxblup.model.outcomes import Classes
from jaxblup.model.sites import Cavity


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
) -> Evidence:
    classes = [(o, own) for o, own in zip(liabilities.outcomes, sites) if isinstance(o, Classes)]
    directions = [_rescaling(rates, values, liabilities, *pair) for pair in classes]
    single = [outcome.trait for outcome, _ in classes if outcome.is_single]
    for name in liabilities.model.residual.names:
        places = (_place(rates, name, b, a) for a, b in combinations(single, 2))
        directions += [np.arange(rates.layout.count) == at for at in places]
    if not directions:
        return evidence
    nuisance, information = np.column_stack(directions), evidence.information
    across = information @ nuisance
    regression = across @ np.linalg.pinv(nuisance.T @ across, 1e-10, hermitian=True)
    adjust = np.eye(len(information)) - regression @ nuisance.T
    return evidence.with_parts(
        score=adjust @ evidence.score,
        information=adjust @ information @ adjust.T,
        noise=adjust @ evidence.noise @ adjust.T,
    )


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
