"""Likelihood-ratio tests between nested variance models."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, comb

from jaxblup.exact.design import Design
from jaxblup.exact.planning import exact_route
from jaxblup.exceptions import ConvergenceWarning, InputError, warn
from jaxblup.inference.error_contrasts import have_same_contrasts
from jaxblup.inference.fit import Fit
from jaxblup.inference.nested_variances import require_nested_terms, require_nested_weights
from jaxblup.inference.probes import error_of_mean
from jaxblup.model.fingerprint import fingerprint_of, require_same
from jaxblup.model.named import parameters_of
from jaxblup.model.terms import RandomSpec

_LEVEL = 0.05
_RULE = "Restricted likelihoods compare only for the same records and fixed effects."


class _Fields(NamedTuple):
    statistic: float
    df: int
    p_value: float
    mixture: dict[int, float]  # the null distribution: a weight for each χ²'s degrees of freedom


class LikelihoodRatio(_Fields):
    """A named tuple of four. Beside them it keeps the Monte Carlo error of its statistic."""

    monte_carlo_error: float = 0.0


def likelihood_ratio_test(null: Fit, full: Fit) -> LikelihoodRatio:
    """Test a variance model against one that it is nested in.

    A variance of zero lies on the boundary, so the statistic is a mixture of χ². Adding one
    variance, with any covariances, gives ½ χ²(df − 1) + ½ χ²(df). Adding several separate variances
    gives the binomial mixture, which takes their estimates as uncorrelated. Adding several with
    covariances also gets the even mixture, which is then conservative.

    Args:
        null, full: Fits with the same records, weights and fixed effects, whose covariates are in
            the same units. A random term of both needs the same levels and relatives. Monte Carlo
            fits should have one key; if their error could turn the test at 5%, that is a warning.
            Fits by "laplace" may differ in their fixed effects too.

    Returns:
        A named tuple: statistic, df, p_value, and mixture, the weight of each χ² by its degrees of
        freedom. Its attribute `monte_carlo_error` is that of the statistic.

    Example:
        >>> null = jb.reml(jb.build_model("weight ~ sex", records))
        >>> jb.likelihood_ratio_test(null, jb.reml(model)).mixture
        {1: 0.5, 0: 0.5}
    """
    for fit in (fit for fit in (null, full) if fit.method != "laplace"):
        fit.model.require_gaussian("The test of REML fits", "Fit both with method='laplace'.")
    if not (null.converged and full.converged) or null.loglik is None or full.loglik is None:
        raise InputError("The test needs two converged fits, each with its likelihood.")
    _require_comparable(null, full)
    df, statistic = full.parameters - null.parameters, 2 * (full.loglik - null.loglik)
    error = 2 * _error_of_difference(null, full)
    is_sampled = bool(null.samples or full.samples)
    # A sampled fit also ends a little short of the optimum.
    if df < 1 or statistic < -0.01 - 4 * error - 0.2 * is_sampled * full.parameters:
        raise InputError(
            "The first fit is not nested in the second, which must estimate more and fit no worse."
        )
    gains = [_variances(full, name) - _variances(null, name) for name in _with_boundary(null, full)]
    added = sum(max(gain, 0) for gain in gains) + _ends_left(null, full)
    is_formed = any(name not in null.layout.names for name in full.layout.formed)
    added = df if added >= df and not is_formed else min(added, 1)
    mixture = {df - i: float(comb(added, i)) / 2**added for i in range(added + 1)}
    statistic = statistic if statistic > 1e-4 else 0.0  # below the fits' own tolerance

    def p_value(value: float) -> float:
        tails = [chdtrc(k, max(value, 0)) if k else value <= 0 for k in mixture]
        return float(np.dot(list(mixture.values()), tails))

    if p_value(statistic + 2 * error) < _LEVEL <= p_value(statistic - 2 * error):
        warn(
            f"The statistic is {statistic:.3g} ± {error:.2g}, which cannot decide the test at "
            f"{_LEVEL:.0%}. Fit both models with one key, or compare their log_likelihood with "
            "more samples.",
            ConvergenceWarning,
        )
    result = LikelihoodRatio(statistic, df, p_value(statistic), mixture)
    result.monte_carlo_error = error
    return result


def _require_comparable(null: Fit, full: Fit) -> None:
    """Refuse two fits that are not of the same data, or whose models are plainly not nested."""
    if null.model.families != full.model.families:
        raise InputError("The fits must have the same families and links; compare their AIC.")
    first, second = (fingerprint_of(fit.model, "response") for fit in (null, full))
    require_same(first, second, "response", what="The first fit", remedy=_RULE)
    if null.method == "laplace":
        _require_nested_means(null, full)
    elif _mean_model(null) != _mean_model(full):
        raise InputError(_RULE)
    elif not have_same_contrasts(null.model, full.model):
        raise InputError(
            f"{_RULE} The fixed terms of these fits have the same names, but other values: a "
            "covariate has other units or values, or a factor has other levels. Fit both models "
            "to one table."
        )
    require_nested_weights(null.model, full.model)
    require_nested_terms(null.model, full.model)


def _error_of_difference(null: Fit, full: Fit) -> float:
    """Fits with one key share their probes, and most of their noise cancels."""
    first, second = (fit.probes if fit.samples else None for fit in (null, full))
    if first is not None and second is not None and len(first) == len(second):
        return error_of_mean(second - first)
    return float(np.hypot(null.loglik_error or 0, full.loglik_error or 0))


def _require_nested_means(null: Fit, full: Fit) -> None:
    """Any X β of the first must leave no residual in the second."""
    design, route = Design(null.model), exact_route(full.model)
    lengths = np.sqrt((design.X**2).sum(axis=0))
    mean = design.X @ (np.random.default_rng(0).normal(size=len(lengths)) / lengths)
    given = mean.reshape(design.observed.shape)[np.argsort(null.model.order)]
    mean = given[np.asarray(full.model.order)].reshape(-1, 1)
    sizes = {name: len(full.model.effects(name)) for name in full.model.variance_names}
    left = route.factorise({name: np.eye(size) for name, size in sizes.items()}).project(mean)
    if abs(left).max() > 1e-5 * abs(mean).max():
        raise InputError("The first fit's fixed effects are not nested in the second's.")


def _mean_model(fit: Fit) -> tuple:
    """Each trait's fixed terms, and the rank of X."""
    fixed, equations = fit.model.fixed, fit.model.description.formula.equations
    terms = [set(map(frozenset, equation.fixed)) for equation in equations]
    return terms, int(np.sum(fixed.free) + np.sum(fixed.absorbed_free))


def _with_boundary(null: Fit, full: Fit) -> list[str]:
    """The terms whose variances the null can hold at zero. A grid that is the residual, or that
    only splits the null's into sites, is none. The residual is one where it is a nugget."""

    def was_there(spec: RandomSpec) -> bool:
        stem = spec.name.removesuffix(f":{dict(spec.options).get('site')}")
        return spec.is_residual or (bool(spec.by) and stem in null.layout.names)

    names = (spec.name for spec in full.model.description.formula.specs if not was_there(spec))
    nugget = full.model.residual.names if null.model.residual.replaced_by else ()
    return [*dict.fromkeys(names), *nugget]


def _variances(fit: Fit, term: str) -> int:
    """How many of the term's variances are present, and not fixed at zero."""
    if term not in fit.layout.names:
        return 0
    if term in fit.layout.formed:
        return len(fit.model.effects(term))
    is_present = fit.free | (fit.uncertainty.values != 0)
    return int(np.diag(fit.layout.matrices(is_present)[term]).sum())


def _ends_left(null: Fit, full: Fit) -> int:
    """How many parameters the other estimates, which the null holds at an end of their range. It
    may do so by leaving them out, as a reduced rank does the specific variances."""
    values, free = null.layout.unpacked(null.uncertainty.values), null.layout.unpacked(null.free)
    estimated, count = full.layout.unpacked(full.free), 0
    before, after = (set(fit.layout.named or ()) for fit in (null, full))
    for named, (_, (lower, upper, _), _) in parameters_of(full.model).items():
        of_term = {own for own in before if own.term == named.term}
        if named in before & after:
            at_an_end = np.isclose(values[named.key], lower) | np.isclose(values[named.key], upper)
            count += int((at_an_end & ~free[named.key] & estimated[named.key]).sum())
        elif named in after and of_term and of_term < after and np.isfinite([lower, upper]).any():
            count += int(estimated[named.key].sum())
    return count
