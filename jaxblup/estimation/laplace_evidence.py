"""The evidence of the Laplace likelihood, with its information from differences of the score."""

from typing import Any

import numpy as np

from jaxblup.arrays import HostIndex, HostMatrix, HostVector, on_device, to_host
from jaxblup.estimation.evidence import Evidence
from jaxblup.estimation.exact_evidence import host_evidence
from jaxblup.estimation.parameters import Parameters
from jaxblup.estimation.rounds import RemlState
from jaxblup.estimation.saving import Search
from jaxblup.exact.laplace import Laplace, Maximum

_NUDGE = 1e-4  # of θ


class LaplaceEvidence(Laplace):
    def evidence(self, state: RemlState, rough: bool) -> tuple[Evidence, float]:
        parameters, theta = state.parameters, to_host(state.theta)
        score, best = self._score(parameters, theta)
        places, nudges = _nudges(parameters, theta)
        information = np.zeros((len(theta), len(theta)))
        if len(places):
            falls = [score - self._score(parameters, theta + nudge)[0] for nudge in nudges]
            slopes = np.linalg.solve(nudges[:, places], np.array(falls)[:, places])
            values, vectors = np.linalg.eigh((slopes + slopes.T) / 2)
            information[np.ix_(places, places)] = vectors * abs(values) @ vectors.T
        parts: Any = (score, information, 0 * information, best.loglik, int(best.status), {})
        return on_device(Evidence(*parts)), best.loglik

    def thresholds(self, values: dict[str, Any], state: RemlState) -> dict[int, Any]:
        return self.maximum(values).thresholds

    @property
    def search(self) -> Search | None:
        return None if self.point is None else Search(self.point, [])

    def resume(self, search: Search) -> None:
        self.point = search.point

    def _score(self, parameters: Parameters, theta: HostVector) -> tuple[HostVector, Maximum]:
        best = self.maximum(parameters.on_host(Parameters.variances, theta))
        if self.conditional is None:
            return 0 * theta, best
        own = host_evidence(self.conditional, best.conditional, parameters, theta, pull=best.pull)
        return to_host(own.score), best


def _nudges(parameters: Parameters, theta: HostVector) -> tuple[HostIndex, HostMatrix]:
    """The elements that matter, and for each a small move that stays inside: a covariance takes its
    variances along, and a named parameter heads for its farther end."""
    layout, free = parameters.layout, np.asarray(parameters.free)
    nudges, first = np.diag(_NUDGE * (0.1 + abs(theta))), len(layout.entries)
    for place, (matrix, a, b) in enumerate(layout.entries):
        for row in (a, b):
            nudges[place, layout.entries.index((matrix, row, row))] = nudges[place, place]
    below, above = (
        theta[first:] - to_host(parameters.lower),
        to_host(parameters.upper) - theta[first:],
    )
    nudges[first:] *= np.where(below > above, -1, 1)[:, None]
    places = np.flatnonzero(nudges[free].any(axis=0))
    return places, nudges[places]
