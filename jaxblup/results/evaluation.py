"""Everything that one run produced, for the files and the report."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from jaxblup.arrays import HostMatrix, to_host
from jaxblup.inference.fit import Fit
from jaxblup.model.model import Model
from jaxblup.model.named import parameters_of
from jaxblup.model.variances import Variances, correlations_of, is_diagonal
from jaxblup.reliability.prediction_errors import PredictionErrors
from jaxblup.results.diagnostics import Diagnostics
from jaxblup.solve.solution import Solution


@dataclass(frozen=True)
class Evaluation:
    model: Model
    fit: Fit | None  # None if the variances were given
    variances: Variances
    solution: Solution
    errors: PredictionErrors | None
    tables: dict[str, pl.DataFrame]  # by the stem of their file
    diagnostics: Diagnostics | None
    curves: pl.DataFrame | None  # of a random regression
    summed: pl.DataFrame | None  # its variances, over the range of the index
    seed: int
    seconds: dict[str, float]
    warnings: list[str]

    @property
    def parameters(self) -> dict[str, dict[str, Any]]:
        """By term and name."""
        if self.fit:
            return self.fit.parameter_values
        given: dict[str, dict[str, Any]] = {}
        for named in (named for named in parameters_of(self.model) if not named.of_effects):
            given.setdefault(named.term, {})[named.name] = self.variances[named.key]
        return given

    @property
    def correlations(self) -> dict[str, HostMatrix]:
        """Of each matrix that has covariances; NaN for those that REML could not estimate."""
        model = self.model
        names = [n for n in model.variance_names if len(model.effects(n)) > 1]
        own = {n: to_host(self.variances[n]) for n in names if not is_diagonal(model, n)}
        found = {name: correlations_of(matrix) for name, matrix in own.items() if matrix.any()}
        for name, matrix in found.items():
            if self.fit:
                matrix[np.isnan(self.fit.correlations(name).standard_error)] = np.nan
        return found

    @property
    def converged(self) -> bool:
        return all(
            part is None or bool(part.converged) for part in (self.fit, self.solution, self.errors)
        )
