"""Tell a matrix of kinships from one of relationships, by its diagonal.

A kinship, or coancestry, is half a relationship. An individual with the inbreeding F has the
relationship 1 + F to itself, and the kinship (1 + F) / 2. So the kinships of fully inbred lines
cannot be told from the relationships of outbred animals.
"""

from jaxblup.arrays import HostVector, is_concrete
from jaxblup.covariance.base import Covariance
from jaxblup.covariance.parameters import declared
from jaxblup.exceptions import DataWarning, warn

_NEAR_HALF = (0.4, 0.65)  # estimates from markers scatter around 0.5, and inbreeding adds to it
_LEAST_MEAN_RELATIONSHIP = 0.85
_HIGHEST_MEAN_RELATIONSHIP = 2.2  # fully inbred diploids have 2


def looks_like_kinships(diagonal: HostVector) -> bool:
    """Whether the diagonal is near 0.5."""
    return bool(_NEAR_HALF[0] <= diagonal.mean() <= _NEAR_HALF[1])


def is_low_for_relationships(diagonal: HostVector) -> bool:
    """Whether the diagonal is well below 1, or runs from 0.5 to 1 as for founders and lines."""
    spans_kinships = 0.499 < diagonal.min() < _NEAR_HALF[1] and diagonal.max() < 1.001
    return bool(diagonal.mean() < _LEAST_MEAN_RELATIONSHIP or spans_kinships)


def is_high_for_relationships(diagonal: HostVector) -> bool:
    """Whether the diagonal is well above 2, as that of an inverse or of percentages usually is."""
    return bool(diagonal.mean() > _HIGHEST_MEAN_RELATIONSHIP)


def warn_of_kinships(term: str, structure: Covariance) -> None:
    """Warn if K looks like kinships, which make the term's variance twice the additive one.

    A structure with parameters has no diagonal of its own to judge.
    """
    if declared(structure) or not is_concrete(structure):
        return
    diagonal = structure.host_diagonal()
    if looks_like_kinships(diagonal):
        warn(
            f"The matrix of '{term}' has a mean diagonal of {diagonal.mean():.3g}, as a kinship "
            "matrix (A / 2) has. The term's variance, whether estimated or given, is then twice "
            "the additive variance. To work with the additive variance, double the matrix. With "
            "estimated variances, breeding values and heritability are the same either way.",
            DataWarning,
        )
