"""Values for the covariances that the data leave open.

Predictions need such values, and they should not depend on where REML's search began. So G is
completed to the matrix with the largest determinant. Its inverse is zero at each open pair: the two
effects are independent, given all the others.
"""

import numpy as np
from jaxtyping import Bool

from jaxblup.arrays import HostMask, HostMatrix

Pairs = Bool[np.ndarray, "effects effects"]
_MOST_SWEEPS = 500
_NEGLIGIBLE = 1e-10  # in a correlation, or in an eigenvalue of the correlations


def completed(matrix: HostMatrix, is_open: Pairs) -> HostMatrix:
    """A positive semi-definite matrix with its open covariances replaced.

    Each effect in turn is regressed on those with which its covariance is known, and the regression
    gives its other covariances. No such step lowers the determinant or makes the matrix indefinite.
    """
    if not (is_open.any() and np.isfinite(matrix).all()):
        return matrix
    deviations = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    scale, is_other = np.outer(deviations, deviations), ~np.eye(len(matrix), dtype=bool)
    is_open = is_open & is_other
    correlations = _built_up(matrix / scale, is_open)
    if np.linalg.eigvalsh(correlations)[0] < -_NEGLIGIBLE:
        correlations = matrix / scale
    for _ in range(_MOST_SWEEPS):
        before = correlations.copy()
        for effect in np.flatnonzero(is_open.any(axis=1)).tolist():
            _regress(correlations, is_open, effect, is_other[effect])
        if abs(correlations - before).max() < _NEGLIGIBLE:
            break
    return np.where(is_open, correlations * scale, matrix)


def _built_up(correlations: HostMatrix, is_open: Pairs) -> HostMatrix:
    """A start that owes nothing to the open values, which the sweeps cannot move in a singular G.

    The effects are added one by one, first those with most known covariances to the ones before.
    That is already the answer for a chain of groups, but it may be indefinite for a ring.
    """
    correlations, is_added = correlations.copy(), np.zeros(len(correlations), bool)
    while not is_added.all():
        effect = int(np.where(is_added, -1, (~is_open & is_added).sum(axis=1)).argmax())
        _regress(correlations, is_open, effect, is_added)
        is_added[effect] = True
    return correlations


def _regress(correlations: HostMatrix, is_open: Pairs, effect: int, others: HostMask) -> None:
    """Set, in place, the open correlations of one effect with these others."""
    unknown, known = is_open[effect] & others, ~is_open[effect] & others
    among = correlations[np.ix_(known, known)]
    slopes = np.linalg.lstsq(among, correlations[known, effect], _NEGLIGIBLE)[0]
    implied = correlations[np.ix_(unknown, known)] @ slopes
    correlations[effect, unknown] = correlations[unknown, effect] = implied
