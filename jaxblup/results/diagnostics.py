"""What the command finds for its report beyond the estimates, at a cost in step with the rest."""

from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import PRNGKeyArray

from jaxblup.arrays import to_host
from jaxblup.inference.analysis import Analysis
from jaxblup.inference.fit import Fit
from jaxblup.model.model import Model
from jaxblup.model.variances import Variances
from jaxblup.results.curves import curve_table, regression_column
from jaxblup.results.residuals import residual_table
from jaxblup.results.wald import wald_table
from jaxblup.solve.equations import is_large
from jaxblup.threads import meanwhile

_SAMPLES, _SAMPLES_IF_LARGE = 64, 16
_SOLVES, _SOLVES_IF_LARGE = 200, 32  # for a test
_MOST_TRAITS = 3  # of a large model, whose diagnostics still cost less than its PEV
_OUTLIERS = 100
_POINTS = 25


class Diagnostics(NamedTuple):
    tests: pl.DataFrame
    residuals: pl.DataFrame
    samples: int | None  # behind the leverages

    @property
    def outliers(self) -> pl.DataFrame:
        """The furthest first."""
        own = self.residuals.filter("outlier").drop("outlier")
        return own.sort(pl.col("studentised").abs(), descending=True).head(_OUTLIERS)


def are_cheap(model: Model) -> bool:
    """By sampling and iterating."""
    return not is_large(model) or (model.is_peeled and len(model.traits) <= _MOST_TRAITS)


def tolerance_for(model: Model) -> float:
    """A large model's lets it be solved in float32, and still gives about four digits."""
    return 1e-5 if is_large(model) else 1e-6


def most_solves(analysis: Analysis) -> int:
    return _SOLVES_IF_LARGE if is_large(analysis.model) and not analysis.is_exact else _SOLVES


def diagnose(analysis: Analysis, key: PRNGKeyArray) -> Diagnostics:
    samples = _SAMPLES_IF_LARGE if is_large(analysis.model) else _SAMPLES
    with meanwhile(partial(residual_table, analysis, key, samples), not analysis.is_exact) as later:
        tests = wald_table(analysis, most_solves(analysis))
        residuals = later()
    return Diagnostics(tests, residuals, None if analysis.is_exact else samples)


def curves(model: Model, variances: Variances, fit: Fit | None) -> pl.DataFrame | None:
    """Over the range of the records, if all regressions with a covariate have just that one."""
    column = regression_column(model)
    if column is None:
        return None
    values = to_host(model.covariates[column])
    return curve_table(
        model, variances, fit, {column: np.linspace(values.min(), values.max(), _POINTS)}
    )
