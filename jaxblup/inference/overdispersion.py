"""Whether counts vary more than their distribution allows, at the cost of a heritability.

A Poisson count, or cases among several trials, has no residual variance of its own. Whatever else
makes records differ then goes to the random terms, and with one record an animal it goes to the
genetic one. The check is the score test for a further variance δ on each record. With U the score
and I the information, and θ the variances that were estimated,

    U* = U_δ − I_δθ I_θθ⁻¹ U_θ,    I* = I_δδ − I_δθ I_θθ⁻¹ I_θδ,    z = U* / √I*.

One Newton step would estimate δ as U* / I*. The test takes one more round of REML.
"""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from jaxblup.arrays import HostMask, HostVector, to_host
from jaxblup.estimation.algorithm import Algorithm
from jaxblup.estimation.driver import Approximation
from jaxblup.estimation.evidence import Evidence
from jaxblup.estimation.propagation import Propagation
from jaxblup.estimation.rounds import SAMPLES, RemlState, first_state
from jaxblup.exceptions import ModelWarning, listing, warn
from jaxblup.keys import from_words
from jaxblup.model.model import Model
from jaxblup.model.outcomes import values_and_sizes
from jaxblup.model.terms import INDEPENDENT_FUNCTIONS
from jaxblup.sampling.schedule import Resources

if TYPE_CHECKING:
    from jaxblup.inference.fit import Fit

_LEAST_Z = 2.5  # Sound data pass it in about one fit of 160.
_LEAST_SHARE = 0.05  # of the random terms' variance; a smaller δ hardly moves a heritability
_CONFOUNDED = 0.005  # of the information on δ, if no more is left beside the genetic variance
_LEAST_TRIALS = 1.5  # a record, on average; a single trial cannot be overdispersed
_TOLERANCE = 0.01  # in standard errors, for pseudo-records that the fit did not leave
_CALLED_GENOTYPE = re.compile(
    r"(gen|geno|genotype|germplasm|line|variety|cultivar|clone|entry|accession|hybrid|cross|fam"
    r"|family|sire)[ _.]?(id|name|code|no)?",
    re.IGNORECASE,
)


def _taken_as_genetic(model: Model) -> list[str]:
    """The genetic terms or, without any, those on a column that is named like a genotype."""
    terms = model.description.terms
    return [name for name, term in terms.items() if term.is_genetic] or [
        name
        for name, term in terms.items()
        if all(map(_CALLED_GENOTYPE.fullmatch, term.sources[0].key.names))
    ]


def warn_of_overdispersion(fit: Fit, approximation: Approximation, state: RemlState) -> None:
    """After REML, check each count that has a genetic variance and no term on the record."""
    if suspects := _suspects(fit, _taken_as_genetic(fit.model)):
        if not isinstance(approximation, Propagation):
            approximation = Propagation(fit.model, True, approximation.memory, _TOLERANCE)
        _check(fit, suspects, approximation, state)


def warn_of_overdispersion_in(fit: Fit, term: str, memory: float | None) -> None:
    """The same by the exact route, for a term that `reml` did not take as genetic."""
    if term not in _taken_as_genetic(fit.model) and (suspects := _suspects(fit, [term])):
        algorithm = Algorithm("ai", SAMPLES, "fixed", "gc1", None, None)
        held = fit._estimated(fit.uncertainty.values)
        state = first_state(fit.model, from_words(fit.key), algorithm, None, held, Resources())
        _check(fit, suspects, Propagation(fit.model, True, memory, _TOLERANCE), state)


def _suspects(fit: Fit, names: list[str]) -> dict[int, list[str]]:
    """Map each trait at risk to those of the named terms whose estimated variance is positive."""
    model, suspects = fit.model, dict[int, list[str]]()
    for trait in model.non_gaussian if fit.converged else ():
        for name in names:
            errors = np.diag(fit.standard_errors[name])[np.equal(model.term(name).traits, trait)]
            if (errors > 0).any() and _is_at_risk(model, trait, name):
                suspects.setdefault(trait, []).append(name)
    return suspects


def _check(
    fit: Fit, suspects: dict[int, list[str]], propagation: Propagation, state: RemlState
) -> None:
    evidence = propagation.evidence_on_records(state)
    for trait, names in () if evidence.status else suspects.items():
        if finding := _finding(fit, trait, names, evidence, state):
            warn(
                f"{finding} The variance of {listing(names)}, the heritability and the "
                "reliabilities may be too high. Number the records in a column such as "
                "'record', and add iid(record) to the model.",
                ModelWarning,
            )


def _is_at_risk(model: Model, trait: int, genetic: str) -> bool:
    """Whether no other term can take the excess in place of the term `genetic`. Frequencies are
    exempt, since their rows are groups of equal records."""
    family, seen = model.non_gaussian[trait], model.residual.host_observed[:, trait]
    trials = values_and_sizes(model, trait)[1][seen].mean()
    if family.name != "poisson" and trials < _LEAST_TRIALS:
        return False
    has_term_on_records = any(
        np.bincount(np.asarray(term.incidences[0].index)[seen]).max() == 1
        for term in model.terms
        if trait in term.traits
        and term.name != genetic
        and model.description.terms[term.name].function in INDEPENDENT_FUNCTIONS
    )
    return not has_term_on_records and bool((model.residual.host_weights[seen, trait] == 1).all())


def _finding(
    fit: Fit, trait: int, genetic: list[str], evidence: Evidence, state: RemlState
) -> str | None:
    """A sentence on what the score test shows, or None if all is well."""
    model, parameters = fit.model, state.parameters
    layout, name = parameters.layout, model.traits[trait]
    score, information = to_host(evidence.score), to_host(evidence.information)

    def variances_of(matrices: list[str], effect: int | None = None) -> HostMask:
        chosen = [
            layout.names[matrix] in matrices and a == b and effect in (None, a)
            for matrix, a, b in layout.entries
        ]
        return np.pad(chosen, (0, layout.count - len(chosen)))

    on_records = variances_of(list(model.residual.names), trait) / to_host(parameters.units)

    def beside(estimated: HostMask) -> HostVector:
        """The change in θ that raises δ by one, while these parameters make up for it."""
        direction, among = on_records.copy(), information[np.ix_(estimated, estimated)]
        direction[estimated] -= np.linalg.lstsq(among, (information @ on_records)[estimated])[0]
        return direction

    # What is fixed or on a boundary has no standard error, and cannot make up for δ.
    has_error = layout.vector(fit.standard_errors) != 0
    estimated = np.concatenate([has_error, np.asarray(parameters.free)[len(has_error) :]])
    direction = beside(estimated & variances_of(genetic))
    if direction @ information @ direction < _CONFOUNDED * (on_records @ information @ on_records):
        return (
            f"The records of '{name}' have too few relatives or repeats to tell genetic variance "
            "from overdispersion."
        )
    direction = beside(estimated)
    slope, curvature = direction @ score, direction @ information @ direction
    z = slope / np.sqrt(max(curvature + direction @ to_host(evidence.noise) @ direction, 1e-300))
    of_terms = sum(
        np.diag(to_host(fit.variances[term.name]))[np.equal(term.traits, trait)].sum()
        for term in model.terms
    )
    if z > _LEAST_Z and slope > _LEAST_SHARE * of_terms * curvature:
        return (
            f"The records of '{name}' are overdispersed: they vary more than the "
            f"{model.non_gaussian[trait].name} distribution and the random terms allow "
            f"(z = {z:.1f})."
        )
    return None
