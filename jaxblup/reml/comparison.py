"""Likelihood-ratio tests between nested variance models."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, comb

from jaxblup.errors import InputError
from jaxblup.reml.fit import Fit


class LikelihoodRatio(NamedTuple):
    statistic: float
    df: int
    p_value: float
    mixture: dict[int, float]  # the null distribution: a weight for each χ²'s degrees of freedom


def likelihood_ratio_test(null: Fit, full: Fit) -> LikelihoodRatio:
    """Test exact fits with the same records and fixed effects, the first nested in the second.

    A variance of zero lies on the boundary, so the statistic is a mixture of χ². Adding one
    variance, with any covariances, gives ½ χ²(df − 1) + ½ χ²(df). Adding several separate
    variances gives the binomial mixture, which takes their estimates as uncorrelated. Adding
    several with covariances also gets the even mixture, which is then conservative.
    """
    if null.loglik is None or full.loglik is None or not (null.converged and full.converged):
        raise InputError("The test needs two converged fits by method='exact'.")
    if _mean_model(null) != _mean_model(full) or not np.array_equal(
        null.model.y, full.model.y, equal_nan=True
    ):
        raise InputError(
            "Restricted likelihoods compare only for the same records and fixed effects."
        )
    df, statistic = full.parameters - null.parameters, 2 * (full.loglik - null.loglik)
    if df < 1 or statistic < -0.01:
        raise InputError(
            "The first fit is not nested in the second, which must estimate more and fit no worse."
        )
    added = min(
        sum(max(_variances(full, t.name) - _variances(null, t.name), 0) for t in full.model.terms),
        df,
    )
    added = added if added == df else min(added, 1)
    mixture = {df - i: float(comb(added, i)) / 2**added for i in range(added + 1)}
    statistic = statistic if statistic > 1e-4 else 0.0  # below the fits' own tolerance
    p_value = sum(w * (chdtrc(k, statistic) if k else statistic == 0) for k, w in mixture.items())
    return LikelihoodRatio(statistic, df, float(p_value), mixture)


def _mean_model(fit: Fit) -> tuple:
    equations = fit.model.description.formula.equations
    return [set(map(frozenset, e.fixed)) for e in equations], int(
        np.sum(fit.model.fixed.free) + np.sum(fit.model.fixed.absorbed_free)
    )


def _variances(fit: Fit, term: str) -> int:
    """How many of the term's variances are present, and not fixed at zero."""
    if term not in fit.layout.names:
        return 0
    return int(np.diag(fit.layout.matrices(fit.free | (fit.uncertainty.values != 0))[term]).sum())
