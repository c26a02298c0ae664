"""Warn of a random regression whose results depend on where a covariate's zero lies."""

import numpy as np

from jaxblup.arrays import HostMask, float_dtype
from jaxblup.exceptions import ModelWarning, listing, warn
from jaxblup.model.centring import FAR_FROM_ZERO, distance_from_zero, linear_covariates
from jaxblup.model.description import TermDescription
from jaxblup.model.random import RandomTerm

_MOST_ROUNDING = 1e-3  # of the variance of a record, from rounding the entries of G
_FARTHEST_FOR_GROUPS = 5e4  # at twice this distance a group's slope passes for its intercept


def warn_of_distant_origin(term: RandomTerm, about: TermDescription, observed: HostMask) -> None:
    """An unstructured G gives one model from any origin, as long as the arithmetic can hold it."""
    distance = distance_from_zero(term, about, observed)
    if distance <= FAR_FROM_ZERO:
        if _has_distant_covariate(term, about, observed):
            cause = "The term has no intercept, as 1 + lin(...) would give it, so the fit"
            warn_of_origin(term.name, about, cause)
    elif term.diagonal or term.cov is not None:
        warn_of_origin(term.name, about, "Its G is not unstructured, so the fit")
    elif about.pedigree and about.pedigree.has_fixed_groups and distance > _FARTHEST_FOR_GROUPS:
        cause = "The genetic groups' slopes may then pass for their intercepts, so the fit"
        warn_of_origin(term.name, about, cause)
    elif distance**2 * np.finfo(float_dtype()).eps > _MOST_ROUNDING:
        cause = f"Its G is then too nearly singular for {float_dtype()}, so the results' accuracy"
        warn_of_origin(term.name, about, cause)


def _has_distant_covariate(term: RandomTerm, about: TermDescription, observed: HostMask) -> bool:
    """Whether a covariate is far from zero in every record. An indicator of entries is not."""
    for part, source in zip(term.incidences, about.sources):
        is_used, first = observed[:, [trait for trait, _, _ in part.links]].any(axis=1), 0
        for coding in source.regressors.codings if source.regressors else ():
            if is_used.any() and [v.kind for v in coding.product if v.kind != "factor"] == ["lin"]:
                x = np.asarray(part.values)[is_used, first : first + coding.size].sum(axis=1)
                if x.all() and np.ptp(x) > 0 and abs(x.mean()) > FAR_FROM_ZERO * x.std():
                    return True
            first += coding.size
    return False


def warn_of_origin(name: str, about: TermDescription, cause: str) -> None:
    """`cause` is the start of a sentence, up to and including its subject."""
    warn(
        f"The regression of '{name}' on {listing(linear_covariates(about))} has its "
        f"zero far outside the data. {cause} depends on where that zero lies. Subtract a typical "
        "value from the covariate, or use legendre().",
        ModelWarning,
    )
