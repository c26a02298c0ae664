"""Refuse two models for a likelihood-ratio test if the second cannot give the first's covariances.

The models have the same records, observed for the same traits. Only what they state in the same
words is compared: the weights, and the random terms of one name.
"""

import numpy as np

from jaxblup.arrays import HostMask, HostVector
from jaxblup.covariance.parameters import values_of
from jaxblup.exceptions import InputError
from jaxblup.model.model import Model
from jaxblup.model.random import Incidence, RandomTerm

_ROUNDING = 1e-4  # relative; a float32 model stays well within it


def require_nested_weights(null: Model, full: Model) -> None:
    """The second model's residual variances can make up for other weights only if the ratio of the
    weights is the same for all records of a trait and a residual class. The weights of a trait that
    is not Gaussian are frequencies, and nothing makes up for those."""
    rows = np.argsort(null.order)[np.asarray(full.order)]
    ratios = null.residual.host_weights[rows] / full.residual.host_weights
    classes = np.asarray(full.residual.pattern_class)[np.asarray(full.residual.pattern)]
    for trait, (ratio, seen) in enumerate(zip(ratios.T, full.residual.host_observed.T)):
        of_class = np.ones(len(full.residual.names))
        if trait not in full.non_gaussian:
            of_class[classes[seen]] = ratio[seen]
        if not np.allclose(ratio[seen], of_class[classes[seen]], 1e-5, 0):
            remedy = "" if trait in full.non_gaussian else ", or compare their AIC"
            raise InputError(
                "The fits have other weights, so the first is not nested in the second. Give both "
                f"the same weights{remedy}."
            )


def require_nested_terms(null: Model, full: Model) -> None:
    """Where both models have a term of one name on one column, some term of the second must relate
    the records as the first's does. A structure with parameters may do so at other values, so it
    passes."""
    namesakes = {term.name: term for term in full.terms}
    for term in (term for term in null.terms if term.name in namesakes):
        namesake, ids = namesakes[term.name], term.incidences[0]
        has_parameters = values_of(term.structure) or values_of(namesake.structure)
        if has_parameters or not namesake.on_column(ids.column):
            continue
        is_used = null.residual.host_observed[np.argsort(null.order), ids.links[0][0]]
        wanted = _image(null, term, ids, is_used)
        candidates = [namesake, *(other for other in full.terms if other is not namesake)]
        images = (_image(full, one, part, is_used) for one in candidates for part in one.incidences)
        if not any(_is_multiple(wanted, image) for image in images):
            raise InputError(
                f"The term '{term.name}' has other levels or relatives in the two fits, so the "
                "first is not nested in the second. Give both the same table, pedigree, genotypes "
                "and matrix, or compare their AIC."
            )


def _image(model: Model, term: RandomTerm, ids: Incidence, is_used: HostMask) -> HostVector:
    """Z K Z' times a fixed vector, for one column of ids without its regressors. The records are
    in the table's order, so neither the levels' order nor levels without records matter."""
    stored = np.argsort(model.order)
    levels, has_level = np.asarray(ids.index)[stored], is_used & ids.known()[stored]
    probe = np.random.default_rng(0).normal(size=len(levels))
    sums = np.bincount(levels[has_level], probe[has_level], term.size)
    return np.where(has_level, term.structure.host_matvec(sums[:, None])[levels, 0], 0)


def _is_multiple(wanted: HostVector, image: HostVector) -> bool:
    """A variance makes up for the scale of K."""
    if not image.any():
        return not wanted.any()
    left = wanted - image * (wanted @ image) / (image @ image)
    return bool(np.linalg.norm(left) <= _ROUNDING * np.linalg.norm(wanted))
