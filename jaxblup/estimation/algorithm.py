"""The options of a Monte Carlo REML algorithm, as `reml` describes them."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

from jaxblup import limits
from jaxblup.estimation.evidence import SAMPLE_TOLERANCE, check_formulation
from jaxblup.estimation.updates import (
    AverageInformation,
    ExpectationMaximisation,
    StochasticGradient,
    Update,
)
from jaxblup.exceptions import InputError, at_least, choose
from jaxblup.model.model import Model
from jaxblup.model.named import parameters_of
from jaxblup.reliability.formulations import PUBLISHED
from jaxblup.sampling.schedule import Resources, Schedule
from jaxblup.solve.blup import tolerance

if TYPE_CHECKING:
    import optax

MONTE_CARLO = ("ai", "em", "gradient")
_DRAWS = ("fixed", "fresh")


@functools.cache
def _adam() -> optax.GradientTransformation:
    import optax  # only this method needs it

    return optax.adam(optax.exponential_decay(0.1, 100, 0.5, end_value=0.005), b1=0.7, b2=0.9)


@dataclass(frozen=True)
class Settings:
    """How each round's traces are sampled."""

    samples: int
    fresh: bool
    formulation: str
    tol: float
    schedule: Schedule


@dataclass(frozen=True)
class Algorithm:
    method: str
    samples: int
    draws: str
    formulation: str
    optimiser: optax.GradientTransformation | None
    solver_tol: float | None

    def without_draws(self, model: Model) -> Algorithm:
        """The algorithm of a fit that samples nothing, and so must not refuse a sampling option.

        A checkpoint's stamp holds these options, so those that are valid stay as they are. A word
        that names nothing is still an error.
        """
        choose("kind of draws", self.draws, _DRAWS)
        choose("formulation", self.formulation, PUBLISHED)
        has_only_gc1 = bool(parameters_of(model) or model.families)
        is_tolerance = self.solver_tol is not None and 0 < self.solver_tol < 1
        return Algorithm(
            method="ai",
            samples=min(max(self.samples, 2), limits.SAMPLES),
            draws="fixed" if model.families else self.draws,
            formulation="gc1" if has_only_gc1 else self.formulation,
            optimiser=None,
            solver_tol=self.solver_tol if is_tolerance else None,
        )

    def update(self) -> Update:
        if self.optimiser is not None and self.method != "gradient":
            raise InputError("An optimiser is used only by method='gradient'.")
        if choose("Monte Carlo REML method", self.method, MONTE_CARLO) == "gradient":
            return StochasticGradient(self.optimiser or _adam())
        return AverageInformation() if self.method == "ai" else ExpectationMaximisation()

    def settings(self, model: Model, resources: Resources) -> Settings:
        tol = tolerance(model, SAMPLE_TOLERANCE if self.solver_tol is None else self.solver_tol)
        return Settings(
            samples=at_least("samples", self.samples, 2),
            fresh=choose("kind of draws", self.draws, _DRAWS) == "fresh",
            formulation=check_formulation(model, self.formulation),
            tol=tol,
            schedule=resources.schedule(model, self.samples, tol),
        )
