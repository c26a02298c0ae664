"""The options of a Monte Carlo REML algorithm, as `reml` describes them."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

from jaxblup.estimation.evidence import SAMPLE_TOLERANCE, check_formulation
from jaxblup.estimation.updates import (
    AverageInformation,
    ExpectationMaximisation,
    StochasticGradient,
    Update,
)
from jaxblup.exceptions import InputError, at_least, choose
from jaxblup.model.model import Model
from jaxblup.sampling.schedule import Resources, Schedule
from jaxblup.solve.blup import tolerance

if TYPE_CHECKING:
    import optax

MONTE_CARLO = ("ai", "em", "gradient")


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
            fresh=choose("kind of draws", self.draws, ("fixed", "fresh")) == "fresh",
            formulation=check_formulation(model, self.formulation),
            tol=tol,
            schedule=resources.schedule(model, self.samples, tol),
        )
