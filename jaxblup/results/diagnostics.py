"""What the command finds for its report beyond the estimates, at a cost in step with the rest."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl
from jaxtyping import PRNGKeyArray

from jaxblup.exceptions import InputError, ModelWarning, warn, warnings_to
from jaxblup.inference.analysis import Analysis
from jaxblup.inference.fit import Fit
from jaxblup.model.model import Model
from jaxblup.model.variances import Variances
from jaxblup.results.curves import Points, curve_table, recorded_range, regression_column
from jaxblup.results.residuals import residual_table
from jaxblup.results.trends import with_trend_errors
from jaxblup.results.wald import wald_table
from jaxblup.solve.equations import is_large
from jaxblup.threads import meanwhile

_MOST_TRAITS = 3  # of a large model, whose diagnostics still cost less than its PEV
_OUTLIERS = 100
_POINTS = 25
Found = TypeVar("Found")


class _Effort(NamedTuple):
    samples: int  # for the leverages
    columns: int  # of one test
    of_trend: int  # solves


_USUAL, _BRIEF = _Effort(64, 200, 200), _Effort(16, 16, 8)


class Diagnostics(NamedTuple):
    tests: pl.DataFrame
    residuals: pl.DataFrame
    trends: pl.DataFrame | None  # with their errors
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
    """A large model's lets it be solved in float32, and still gives about five digits."""
    return 1e-5 if is_large(model) else 1e-6


def diagnose(
    analysis: Analysis, key: PRNGKeyArray, trends: pl.DataFrame | None, thorough: bool
) -> Diagnostics:
    """Unless `thorough`, a large model's are brief."""
    is_brief = is_large(analysis.model) and not (analysis.is_exact or thorough)
    samples, most, of_trend = _BRIEF if is_brief else _USUAL

    def others() -> tuple[pl.DataFrame, pl.DataFrame | None]:
        residuals = residual_table(analysis, key, samples)
        if trends is None:
            return residuals, None
        return residuals, with_trend_errors(analysis, analysis.model.term(), trends, of_trend)

    with meanwhile(others, not analysis.is_exact) as later:  # much of a test is the host's work
        tests = wald_table(analysis, most)
        return Diagnostics(tests, *later(), None if analysis.is_exact else samples)


def curves(model: Model, variances: Variances, fit: Fit | None) -> pl.DataFrame | None:
    """Over the range of the records, if all regressions with a covariate have just that one."""
    column = regression_column(model)
    if column is None:
        return None
    equations = enumerate(model.description.formula.equations)
    traits = [t for t, own in equations if column in (v.column for v in own.variables())]
    points = np.linspace(*recorded_range(model, column, traits), _POINTS)
    with warnings_to(lambda *_: None):  # one trait's records may reach further than another's
        return curve_table(model, variances, fit, {column: points})


def summed_table(model: Model, variances: Variances, fit: Fit | None, at: Points) -> pl.DataFrame:
    ((column, points),) = at.items()
    table = curve_table(model, variances, fit, at, summed=True)
    return table.select(pl.lit(f"{column} {points[0]} to {points[-1]}").alias("over"), pl.all())


def if_possible(what: str, find: Callable[[], Found]) -> Found | None:
    """The evaluation is worth writing without it."""
    try:
        return find()
    except (InputError, ArithmeticError, MemoryError, np.linalg.LinAlgError) as error:
        warn(f"{what} are left out: {error}", ModelWarning)
        return None
