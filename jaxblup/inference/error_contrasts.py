"""Whether two models have the same restricted likelihood wherever they have the same V.

That likelihood holds −½ log |X' V⁻¹ X|. With X T in place of X it changes by −log |det T|. So the
two matrices X must span one space, and have the same |X' X|. Another order of the columns, other
labels of the levels, or another origin of a covariate beside a mean do no harm. Other units do.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from jaxblup.arrays import HostVector
from jaxblup.model.matrices import fixed_matrix
from jaxblup.model.model import Model

_LOG_DETERMINANT = 1e-4  # as much would be added to a likelihood-ratio statistic


def have_same_contrasts(first: Model, second: Model) -> bool:
    """The models must have the same records, observed for the same traits."""
    rounding = 1e3 * max(float(np.finfo(model.y.dtype).eps) for model in (first, second))
    for trait in range(len(first.traits)):
        x, other = _free_columns(first, trait), _free_columns(second, trait)
        if x.shape != other.shape:
            return False
        if not (_have_same_columns(x, other) or _are_equivalent(x, other, rounding)):
            return False
    return True


def _free_columns(model: Model, trait: int) -> sp.csr_array:
    """One trait's X without the aliased columns, for its observed records in the table's order."""
    fixed, stored = model.fixed, np.argsort(model.order)
    matrix = fixed_matrix(fixed, model.terms, model.description.group_fractions, trait)
    free = np.vstack([fixed.absorbed_free, fixed.free])[:, trait]
    return matrix[stored[model.residual.host_observed[stored, trait]]][:, free]


def _probe(size: int) -> HostVector:
    return np.random.default_rng(0).uniform(1, 2, size)


def _have_same_columns(x: sp.csr_array, other: sp.csr_array) -> bool:
    """The usual case, which takes one pass over the records: the same columns in any order."""
    probe = _probe(x.shape[0])
    return np.array_equal(np.sort(probe @ x), np.sort(probe @ other))


def _are_equivalent(x: sp.csr_array, other: sp.csr_array, rounding: float) -> bool:
    """Whether the matrices span one space and have the same |X' X|."""
    try:
        factor, other_factor = (
            splu((m.T @ m).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0) for m in (x, other)
        )
    except RuntimeError:  # large terms are confounded, so there is no determinant
        return False
    logdet, other_logdet = (np.log(abs(f.U.diagonal())).sum() for f in (factor, other_factor))
    # The projection of a random vector has a part in every direction of the space.
    combination = other @ other_factor.solve(other.T @ (_probe(x.shape[0]) - 1.5))
    left = combination - x @ factor.solve(x.T @ combination)
    is_spanned = np.linalg.norm(left) <= max(rounding, 1e-6) * np.linalg.norm(combination)
    return bool(is_spanned and abs(logdet - other_logdet) <= _LOG_DETERMINANT)
