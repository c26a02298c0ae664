"""What `reml` does otherwise for classes and counts, and when its estimates are biased."""

import numpy as np

from jaxblup.estimation.driver import Approximation
from jaxblup.estimation.laplace_evidence import LaplaceEvidence
from jaxblup.estimation.propagation import Propagation
from jaxblup.exceptions import InputError, ModelWarning, warn
from jaxblup.inference.fit import Fit
from jaxblup.model.extremes import without_extremes
from jaxblup.model.model import Model
from jaxblup.model.outcomes import Classes, outcomes_of

_MOST_EXTREME = 0.15  # of the records; beyond it the bias passes a tenth
_FEWEST_FOR_LAPLACE = 2.0  # classes for each level of a term, on average


def check_method(model: Model, method: str, draws: str, formulation: str) -> None:
    gaussian = np.array(model.traits)[model.is_gaussian].tolist()
    if method == "laplace" and gaussian:
        raise InputError(
            f"The method laplace is for classes and counts alone, and '{gaussian[0]}' is Gaussian. "
            "The default method takes both kinds."
        )
    if method in ("em", "gradient"):
        model.require_gaussian(f"The method {method}", "Use exact, ai or laplace.")
    if draws != "fixed":
        model.require_gaussian(f"REML with {draws} draws")
    if formulation != "gc1":
        model.require_gaussian(f"The formulation {formulation}")


def approximation_for(
    model: Model, method: str, memory: float | None, tol: float
) -> Approximation | None:
    if method == "laplace":
        return LaplaceEvidence(model, memory)
    return Propagation(model, method == "exact", memory, tol) if model.families else None


def warn_of_bias(fit: Fit) -> None:
    model = fit.model
    liabilities = [family for family in model.non_gaussian.values() if family.may_covary]
    if len(liabilities) > 1 and fit.boundary.keys() & set(model.residual.names):
        warn(
            "That boundary may be only the model's, which holds the residual covariance of two "
            "traits in classes at zero. Fit each of them with the Gaussian traits apart.",
            ModelWarning,
        )
    if model.families and model.terms:
        _warn_of_sparse_levels(model)
    if fit.method == "laplace":
        _warn_of_single_records(model)


def _warn_of_sparse_levels(model: Model) -> None:
    counts = np.count_nonzero(np.asarray(without_extremes(model)[1].records), axis=0)
    for trait, share in zip(model.traits, counts / np.asarray(model.observed).sum(axis=0)):
        if share > _MOST_EXTREME:
            warn(
                f"{share:.0%} of the records of '{trait}' are in fixed levels without a finite "
                "estimate. With so few cases in a level the variances come out too high. Make the "
                "factor random.",
                ModelWarning,
            )


def _warn_of_single_records(model: Model) -> None:
    for outcome in outcomes_of(model, np.zeros((1, 1), bool)):
        terms = [term for term in model.terms if outcome.trait in term.traits]
        for term in terms if isinstance(outcome, Classes) else ():
            copies = np.bincount(np.asarray(term.incidences[0].index), outcome.copies.sum(axis=0))
            if copies[copies > 0].mean() < _FEWEST_FOR_LAPLACE:
                warn(
                    f"Most levels of '{term.name}' have only one record of "
                    f"'{model.traits[outcome.trait]}', so laplace gives too low a variance. The "
                    "default method does not.",
                    ModelWarning,
                )
