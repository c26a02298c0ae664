"""One loop of evidence, step and verdict, for every algorithm."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import jax
import numpy as np

from jaxblup.arrays import to_host
from jaxblup.estimation.evidence import Evidence
from jaxblup.estimation.exact_evidence import exact_evidence
from jaxblup.estimation.rounds import (
    FEW_SAMPLES,
    RemlState,
    advance,
    precompile_advance,
    sampled_evidence,
)
from jaxblup.estimation.saving import Progress, Saver, Search
from jaxblup.estimation.stopping import Round, StoppingRule
from jaxblup.exact.route import Route
from jaxblup.exceptions import InputError
from jaxblup.model.model import Model
from jaxblup.solve.equations import is_large
from jaxblup.threads import meanwhile

RoundWatcher = Callable[[int, float], None]  # gets a round's number, and the distance that it found
_FAR = 10.0  # standard errors; until then a large model takes rough rounds
_SLOW = 0.5  # seconds for a factor and its inverse


class Approximation(Protocol):
    """To the likelihood of classes and counts."""

    memory: float | None  # the bytes that its exact route may take

    def evidence(self, state: RemlState, rough: bool) -> tuple[Evidence, float]:
        """With the log-likelihood, or NaN."""

    def thresholds(self, values: dict[str, Any], state: RemlState) -> dict[int, Any]:
        """At these variances, by the number of their trait."""

    @property
    def search(self) -> Search | None:
        """What it carries from one round to the next, or None before the first."""

    def resume(self, search: Search) -> None:
        """Go on from what a checkpoint kept."""


@dataclass(frozen=True)
class Driver:
    model: Model
    route: Route | None  # None for a Monte Carlo algorithm
    rule: StoppingRule
    saver: Saver | None
    callback: RoundWatcher | None
    approximation: Approximation | None = None  # for traits that are not Gaussian

    def run(self, state: RemlState, rounds: tuple[Round, ...]) -> Progress:
        """On from the rounds that are done."""
        if self.approximation and self.saver and self.saver.restored_search:
            self.approximation.resume(self.saver.restored_search)
        is_over = bool(rounds) and self._is_over(state, rounds)
        while not is_over:
            state, latest = self._round(state, len(rounds) + 1)
            rounds = (*rounds, latest)
            is_over = self._is_over(state, rounds)
            if self.saver:
                search = self.approximation.search if self.approximation else None
                self.saver.save(state, rounds, final=is_over, search=search)
            if self.callback:
                self.callback(len(rounds), latest.distance)
        return state, rounds

    def _is_over(self, state: RemlState, rounds: tuple[Round, ...]) -> bool:
        is_spent = len(rounds) >= self.rule.max_rounds
        return bool(self.rule.verdict(rounds).converged or is_spent or state.status)

    def _round(self, state: RemlState, number: int) -> tuple[RemlState, Round]:
        rough = self._may_be_rough(state, number)
        if self.approximation:
            evidence, loglik = self.approximation.evidence(state, rough)
        elif self.route:
            evidence, loglik = exact_evidence(
                self.route, self.model, state.parameters, state.theta, rough
            )
        else:
            is_first = number == 1 and state.settings.schedule.threads > 1
            with meanwhile(partial(precompile_advance, state), is_first):
                evidence, loglik = sampled_evidence(self.model, state, rough), np.nan
        moved, step = advance(state, evidence)
        evidence, step = jax.device_get((evidence, step))  # an accelerator is waited for once
        if not (np.isfinite(evidence.score).all() and np.isfinite(evidence.information).all()):
            raise InputError(
                f"REML met values that are not finite in round {number}; try another start."
            )
        seen = Round(
            theta=to_host(state.theta),
            delta=to_host(step.delta),
            distance=float(step.distance),
            loglik=loglik,
            complete=not rough,
            information=to_host(evidence.information),
            barrier=to_host(step.barrier),
            noise=to_host(evidence.noise),
        )
        return moved, seen

    def _may_be_rough(self, state: RemlState, number: int) -> bool:
        settings = state.settings
        if self.route:
            pays = self.route.is_sparse and self.route.seconds > _SLOW and not self.approximation
        else:
            is_costly = is_large(self.model) and settings.samples > FEW_SAMPLES
            pays = self.rule.newton and is_costly and not settings.fresh
        is_last = number >= self.rule.max_rounds
        has_free = np.asarray(state.parameters.free).any()
        return bool(pays and has_free and not is_last and float(state.distance) > _FAR)
