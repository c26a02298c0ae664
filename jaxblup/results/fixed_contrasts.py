"""Covariances and contrasts of the fixed effects."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import polars as pl
import scipy.sparse as sp
from scipy.special import stdtr

from jaxblup.arrays import HostMatrix
from jaxblup.exceptions import InputError, choose, one_of
from jaxblup.inference.analysis import Analysis
from jaxblup.inference.fit import Fit
from jaxblup.model.functions import Functions, fixed_size
from jaxblup.results.tables import fixed_places


def fixed_covariance(fit: Fit, term: str | None = None) -> HostMatrix:
    """The covariance of the fixed effects' estimates, by one solve each, at any size.

    Args:
        fit: From `reml`.
        term: A fixed term; by default all.

    Returns:
        A square array, in the order of those rows of `fixed_effects`. It is zero for an aliased
        column, and NaN for an infinite estimate.

    Example:
        >>> jb.fixed_covariance(jb.reml(model), "sex").shape
        (2, 2)
    """
    analysis, places = Analysis.of(fit), fixed_places(fit.model)
    if term is not None:
        places = _of_term(places, term)
    units = sp.eye_array(fixed_size(fit.model), format="csr")[places["place"].to_numpy()]
    covariance = analysis.errors(Functions.of(fit.model, units, {})).covariance
    is_finite = places["side"].to_numpy() == 0
    return np.where(np.outer(is_finite, is_finite), covariance, np.nan)


def fixed_contrasts(
    fit: Fit, weights: Mapping[str, Mapping[Any, Any]], *, trait: str | None = None
) -> pl.DataFrame:
    """Weighted sums of fixed effects, with t tests on Satterthwaite's degrees of freedom.

    Args:
        fit: From `reml`.
        weights: For each contrast's name, a dict from (term, level) to weight. Both are as in
            `fixed_effects`, and a plain covariate needs only its name.
        trait: Needed if there are several.

    Returns:
        A frame with a row for each: contrast, estimate, std_error, df, t, p and estimable. The
        numbers are empty where it is not.

    Example:
        >>> males = {"M - F": {("sex", "M"): 1, ("sex", "F"): -1}}
        >>> jb.fixed_contrasts(jb.reml(model), males)["estimable"].to_list()
        [True]
    """
    analysis, model = Analysis.of(fit), fit.model
    number = model.traits.index(one_of("trait", trait, model.traits))
    places = fixed_places(model)
    places = places.filter(pl.col("term").is_in(places.filter(trait=number)["term"].to_list()))
    # A level that only other traits have is known too, and not estimable.
    places = places.filter((pl.col("trait") == number) | ~pl.col("term").str.ends_with(":group"))
    places = places.with_columns(pl.col("place") - pl.col("trait") + number)
    places = places.unique("place", maintain_order=True)
    rows = sp.lil_array((len(weights), fixed_size(model)))
    for row, (name, own) in enumerate(weights.items()):
        is_dict = isinstance(own, Mapping) and all(isinstance(x, Real) for x in own.values())
        if not (is_dict and any(own.values()) and np.isfinite([*own.values()]).all()):
            raise InputError(
                f"The contrast '{name}' must be a dict from (term, level) to finite weights, not "
                "all zero."
            )
        for key, weight in own.items():
            rows[row, _place(places, key)] += weight
    functions = Functions.of(model, rows.tocsr(), {})
    table = t_tests(analysis, number, functions)
    return table.insert_column(0, pl.Series("contrast", list(map(str, weights)), pl.String))


def _of_term(places: pl.DataFrame, term: str) -> pl.DataFrame:
    terms = places["term"].unique(maintain_order=True).to_list()
    return places.filter(term=choose("fixed term", term, terms))


def _place(places: pl.DataFrame, key: Any) -> int:
    term, level = key if isinstance(key, tuple) and len(key) == 2 else (key, None)
    own = _of_term(places, term)
    if level is None and len(own) > 1:
        raise InputError(f"Say which level of '{term}' is meant, as in {(term, own['level'][0])}.")
    if level is not None:
        own = own.filter(
            level=choose(f"level of '{term}' called", str(level), own["level"].to_list())
        )
    return own["place"][0]


def t_tests(analysis: Analysis, trait: int, functions: Functions) -> pl.DataFrame:
    is_estimable = analysis.null_space(trait).can_estimate(functions)
    covariance, weights = analysis.errors(functions, analysis.has_freedom(trait))
    values, variances = (
        analysis.values(functions),
        np.where(is_estimable, np.diag(covariance), np.nan),
    )
    df = np.where(is_estimable, np.inf, np.nan)
    for place in np.flatnonzero(is_estimable):
        df[place] = (
            np.inf if weights is None else analysis.freedom(variances[place], weights[..., place])
        )
    t = values / np.sqrt(variances)
    columns = {"estimate": np.where(is_estimable, values, np.nan), "std_error": np.sqrt(variances)}
    columns |= {"df": df, "t": t, "p": 2 * stdtr(df, -abs(t)), "estimable": is_estimable}
    return pl.DataFrame(columns, nan_to_null=True)
