"""REML for classes and counts, by expectation propagation.

At given variances, all sites are renewed together until they stand still. The derivative of the
likelihood that they approximate is then that of the working model (Seeger 2005), so the evidence is
Gaussian REML's. The sites are kept from round to round.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxblup.arrays import HostMatrix, on_device, to_host
from jaxblup.estimation.cavities import ExactCavities, SampledCavities
from jaxblup.estimation.evidence import Evidence
from jaxblup.estimation.exact_evidence import exact_evidence, values_and_rates
from jaxblup.estimation.nuisance import (
    lacking_information,
    lacking_pairs,
    with_copies,
    without_nuisance,
)
from jaxblup.estimation.parameters import Parameters
from jaxblup.estimation.rounds import FEW_SAMPLES, RemlState, sampled_evidence
from jaxblup.estimation.saving import Search
from jaxblup.exact.mode import Taken, newton_step
from jaxblup.exact.planning import exact_route
from jaxblup.keys import from_words
from jaxblup.model.extremes import without_extremes
from jaxblup.model.liabilities import Liabilities, Point
from jaxblup.model.likelihoods import Slopes
from jaxblup.model.model import Model
from jaxblup.model.named import with_parameters
from jaxblup.model.sites import Cavity, moved, renewed
from jaxblup.solve.blup import report_status
from jaxblup.solve.cg import Status
from jaxblup.solve.equations import default_tolerance, is_large
from jaxblup.solve.mode import MOST_STEPS

Cavities = ExactCavities | SampledCavities
_NARROWEST, _WIDEST = 1e-10, 100.0  # cavity; a record alone in its fixed level has an infinite one
_NEAR_THE_MODE = 0.3  # the length of the step after which the sites begin
_LEAST_SHARE = 0.25  # of their change that the sites take, if they swing


class Propagation:
    def __init__(self, model: Model, exact: bool, memory: float | None, tol: float) -> None:
        self.model, extremes = without_extremes(model)
        self.left_out, self.exact, self.memory, self.tol = extremes.records != 0, exact, memory, tol
        self.point: Point | None = None
        self.sites: list[Slopes] = []

    def evidence(self, state: RemlState, rough: bool) -> tuple[Evidence, float]:
        values, rates = state.parameters.on_host(values_and_rates, state.theta)
        liabilities, cavities = self._at(values, state, rough)
        tol = float(np.clip(float(state.distance) / 10, self.tol, 10))
        taken, of_copies = self._settle(liabilities, cavities, tol)
        working = taken.model(liabilities)
        evidence = self._of_working_model(working, state, rough)
        evidence = with_copies(evidence, rates, liabilities, self.sites, of_copies)
        lacking = lacking_information(
            working, lacking_pairs(self.model), values, rates, cavities.project
        )
        evidence = without_nuisance(evidence, rates, values, liabilities, self.sites, lacking)
        status = np.maximum(evidence.status, cavities.status)
        return on_device(evidence.with_parts(loglik=np.nan, status=status)), np.nan

    def thresholds(self, values: dict[str, Any], state: RemlState) -> dict[int, Any]:
        """At these variances, by trait."""
        liabilities, cavities = self._at(values, state, False)
        if any(len(own.counts) > 2 for own in liabilities.ordinal):
            self._settle(liabilities, cavities, self.tol)
        report_status(cavities.status, "The search for the thresholds")
        return liabilities.reported((self.point or liabilities.start()).thresholds)

    def evidence_on_records(self, state: RemlState) -> Evidence:
        """The working model's evidence, in which a count's residual entry stands for a variance
        that each record adds to its predictor. A large model gets it from a few samples."""
        values = state.parameters.on_host(Parameters.variances, state.theta)
        rough = is_large(self.model) and state.settings.samples > FEW_SAMPLES
        liabilities, cavities = self._at(values, state, rough)
        if self.point is None:
            self._settle(liabilities, cavities, self.tol)
        taken = self._step(liabilities, cavities)
        unweighted = replace(liabilities, model=with_parameters(self.model, values))
        evidence = self._of_working_model(taken.model(unweighted), state, rough)
        return evidence.with_parts(status=np.maximum(evidence.status, cavities.status))

    @property
    def search(self) -> Search | None:
        return None if self.point is None else Search(self.point, list(self.sites))

    def resume(self, search: Search) -> None:
        self.point, self.sites = search.point, list(search.sites)

    def _of_working_model(self, working: Model, state: RemlState, rough: bool) -> Evidence:
        if not self.exact:
            return jax.device_get(sampled_evidence(on_device(working), state, rough))
        route = exact_route(working, self.memory)
        return jax.device_get(exact_evidence(route, working, state.parameters, state.theta)[0])

    def _at(
        self, values: dict[str, Any], state: RemlState, rough: bool
    ) -> tuple[Liabilities, Cavities]:
        variances = {name: to_host(values[name]) for name in self.model.variance_names}
        liabilities = Liabilities.of(with_parameters(self.model, values), variances, self.left_out)
        liabilities = _weighted_by_trials(liabilities)
        if self.exact:
            return liabilities, ExactCavities(variances, self.memory)
        settings = replace(state.settings, samples=FEW_SAMPLES) if rough else state.settings
        return liabilities, SampledCavities(variances, settings, from_words(state.key))

    def _settle(
        self, liabilities: Liabilities, cavities: Cavities, tol: float
    ) -> tuple[Taken, list[Cavity]]:
        """Until a sweep changes the sites by less than `tol` standard errors."""
        if self.point is None:
            self._approach(liabilities, cavities)
        tol = max(tol, 30 * default_tolerance(self.model) * len(self.left_out) ** 0.5)
        taken, share, last = self._step(liabilities, cavities), 1.0, np.inf
        for sweep in range(MOST_STEPS):
            before = taken.quadratic.curvature
            if cavities.are_cheap or not sweep:
                working = liabilities.working(taken.quadratic)
                of_records = cavities.variances_of(working, liabilities.traits, before)
            of_copies = self._renew(liabilities, np.clip(of_records, _NARROWEST, _WIDEST), share)
            taken = self._step(liabilities, cavities)
            change = _change(taken, before) / share
            if not change > tol or cavities.status:
                return taken, of_copies
            share, last = max(share / (1 + (change > last)), _LEAST_SHARE), change
        cavities.status = int(Status.ITERATIONS)
        return taken, of_copies

    def _approach(self, liabilities: Liabilities, cavities: Cavities) -> None:
        """The first sites are the likelihood's own slopes near the mode."""
        self.point = liabilities.start()
        for _ in range(MOST_STEPS):
            self.sites = liabilities.slopes(self.point)
            if not self._step(liabilities, cavities).length > _NEAR_THE_MODE or cavities.status:
                return

    def _step(self, liabilities: Liabilities, cavities: Cavities) -> Taken:
        """To the posterior mean that the sites give."""
        assert self.point is not None
        old = self.point
        taken = newton_step(liabilities, old, liabilities.quadratic(self.sites), cavities.project)
        self.point = new = liabilities.cautiously(old, taken.step)
        each = zip(liabilities.outcomes, self.sites, (new.t - old.t).T)
        self.sites = [moved(*own, old.thresholds, new.thresholds) for own in each]
        return taken

    def _renew(
        self, liabilities: Liabilities, of_records: HostMatrix, share: float
    ) -> list[Cavity]:
        assert self.point is not None
        (t, thresholds), cavities = self.point, []
        for place, (outcome, old) in enumerate(zip(liabilities.outcomes, self.sites)):
            cavities.append(Cavity.of(outcome, old, t[:, place], of_records[:, place]))
            new = renewed(outcome, old, cavities[-1], thresholds, liabilities.spread(outcome))
            self.sites[place] = new._replace(
                slope=old.slope + share * (new.slope - old.slope),
                curvature=old.curvature + share * (new.curvature - old.curvature),
            )
        return cavities


def _change(taken: Taken, before: HostMatrix) -> float:
    now, step = taken.quadratic.curvature, taken.step
    of_means = (now * step.combined(step.moves) ** 2).sum()
    of_variances = (np.log(now / before) ** 2 * np.minimum(now, 1)).sum() / 2
    return float(np.sqrt(of_means + of_variances + step.shift @ step.information @ step.shift))


def _weighted_by_trials(liabilities: Liabilities) -> Liabilities:
    """So that in the working model a residual variance is that of one copy's liability."""
    model = liabilities.model
    weights: Any = np.array(model.residual.host_weights)
    binomial = [own for own in liabilities.outcomes if len(own.copies) > 1]
    for outcome in binomial:
        copies = outcome.copies.sum(axis=0)
        weights[:, outcome.trait] = np.where(copies > 0, copies, 1)
    if not binomial:
        return liabilities
    residual = replace(model.residual, weights=on_device(weights))
    return replace(liabilities, model=replace(model, residual=residual))
