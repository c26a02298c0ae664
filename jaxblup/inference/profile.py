"""Profile-likelihood intervals, after Venzon and Moolgavkar (1988).

A limit of g is its extreme among the variances whose log-likelihood is within χ² / 2 of the best.
There the score is a multiple of the gradient of g. Each step tilts the score by that gradient, just
so far that the quadratic model falls to the limit. The step stays among valid matrices, so a limit
can lie on the boundary.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import chdtri

from jaxblup.arrays import Scalar, contract, to_device, to_host
from jaxblup.estimation.algorithm import Algorithm
from jaxblup.estimation.evidence import Evidence
from jaxblup.estimation.exact_evidence import exact_evidence
from jaxblup.estimation.newton import newton_step
from jaxblup.estimation.parameters import Parameters, Theta
from jaxblup.estimation.rounds import SAMPLES, first_state, sampled_evidence
from jaxblup.exact.planning import exact_route
from jaxblup.exceptions import ConvergenceWarning, InputError, warn
from jaxblup.inference.probes import probed
from jaxblup.inference.quantities import Quantity
from jaxblup.model.model import Model
from jaxblup.model.variances import GivenVariances
from jaxblup.sampling.schedule import Resources

_MOST_ROUNDS = 80
_FULL_STEPS = 12  # later ones are halved, since the model knows nothing of the curvature of g
_SETTLED = {4: 3e-2, 8: 2e-3}  # standard errors, by the bytes of a float
_UNBOUNDED = 1e6  # phenotypic variances
_TILTS = 1e-3, 1e5  # the range searched, in multiples of the tilt that the information suggests
_BISECTIONS = 22
_UNSEEN_FALL = 0.01  # of the log-likelihood
_NEGLIGIBLE = 1e-4  # phenotypic variances


class Interval(NamedTuple):
    lower: float
    upper: float


class Surface:
    """The likelihood around its optimum: exact, or with `samples` fixed draws."""

    def __init__(
        self,
        model: Model,
        optimum: GivenVariances,
        held: GivenVariances,
        samples: int | None,
        key: PRNGKeyArray,
    ) -> None:
        self.model, self.key = model, key
        self.route = None if samples else exact_route(model)
        algorithm = Algorithm("ai", samples or SAMPLES, "fixed", "gc1", None, None)
        self.state = first_state(model, key, algorithm, optimum, held, Resources())
        self.parameters = self.state.parameters
        values = self.parameters.layout.packed(optimum)
        _, self.best = self._at(to_device(values / to_host(self.parameters.units)))

    def interval(self, quantity: Quantity, level: float) -> Interval:
        if not 0 < level < 1:
            raise InputError(f"The level lies between 0 and 1, as 0.95 does; it is {level}.")

        def of_theta(theta: Theta) -> Any:
            value = jnp.asarray(quantity(self.parameters.values(theta)))
            if value.size != 1:
                raise InputError(f"A profile is of one number, not of the shape {value.shape}.")
            return value.reshape(())

        target = self.best - chdtri(1, 1 - level) / 2
        return Interval(*(self._limit(of_theta, target, side) for side in (-1, 1)))

    def _at(self, theta: Theta) -> tuple[Evidence, float]:
        if self.route:
            return exact_evidence(self.route, self.model, self.parameters, theta)
        probes = probed(self.model, self.parameters.variances(theta), self.key)
        evidence = sampled_evidence(self.model, replace(self.state, theta=theta))
        if probes is None or evidence.status:
            raise InputError("A solve failed on the way to a limit, so there is no interval.")
        return evidence, float(probes.mean())

    def _on_boundary(self, theta: Theta, evidence: Evidence) -> Theta:
        """The steps stop just short of it. Eigenvalues that they took near zero are zero here, if
        the likelihood cannot tell the difference."""
        layout = self.parameters.layout
        matrices = layout.unpacked(to_host(theta))
        for name, matrix in layout.matrices(to_host(theta)).items():
            values, vectors = np.linalg.eigh(matrix)
            has_variance = np.diag(matrix) > _NEGLIGIBLE
            root = has_variance[:, None] * vectors * np.sqrt(values * (values > _NEGLIGIBLE))
            matrices[name] = root @ root.T
        snapped = layout.packed(matrices)
        named = snapped[len(layout.entries) :]
        for end in map(to_host, (self.parameters.lower, self.parameters.upper)):
            np.copyto(named, end, where=abs(named - end) < _NEGLIGIBLE)
        moved = to_device(np.where(self.parameters.free, snapped, theta))
        is_valid = np.linalg.eigvalsh(layout.joint(to_host(moved)))[0] > -1e-7  # with what is held
        return moved if is_valid and _fall(evidence, moved - theta) < _UNSEEN_FALL else theta

    def _limit(self, function: Callable[[Theta], Any], target: float, side: int) -> float:
        theta = self.state.theta
        for number in range(_MOST_ROUNDS):
            evidence, loglik = self._at(theta)
            slope = side * jnp.where(self.parameters.free, jax.grad(function)(theta), 0)
            if not np.isfinite(slope).all():
                raise InputError("The quantity has no derivative here, so it has no profile.")
            delta = _tilted_step(self.parameters, theta, evidence, slope, loglik - target)
            length = float(jnp.sqrt(abs(_squared_length(evidence, delta))))
            if length < _SETTLED[theta.dtype.itemsize]:
                ends = (theta + delta, self._on_boundary(theta + delta, evidence))
                return side * float(np.nanmax([side * function(end) for end in ends]))
            last, theta = theta, theta + delta * (1 if number < _FULL_STEPS else 0.5)
            if abs(theta).max() > _UNBOUNDED:
                still_moves = abs(function(theta)) > 1.2 * abs(function(last))
                return side * np.inf if still_moves else float(function(theta))
        which = "lower" if side < 0 else "upper"
        warn(f"The {which} limit did not settle in {_MOST_ROUNDS} rounds.", ConvergenceWarning)
        return float(function(theta))


def _fall(evidence: Evidence, delta: Theta) -> Any:
    """Of the log-likelihood over a step, by its quadratic model."""
    return _squared_length(evidence, delta) / 2 - contract("p,p->", evidence.score, delta)


def _squared_length(evidence: Evidence, delta: Theta) -> Scalar:
    """The squared length of a step, in standard errors."""
    return contract("p,pq,q->", delta, evidence.information, delta)


@jax.jit
def _tilted_step(
    parameters: Parameters, theta: Theta, evidence: Evidence, slope: Theta, room: Any
) -> Theta:
    """The step furthest up `slope` for which the likelihood's model falls by at most `room`."""
    information = parameters.without_idle(theta, evidence.information)
    information += 1e-6 * jnp.eye(len(theta), dtype=theta.dtype)
    spread = jnp.sqrt((slope * parameters.solve(information, slope)).sum())
    unit = slope / jnp.where(spread > 0, spread, 1)

    def step(log_tilt: Any) -> Theta:
        tilted = evidence._replace(score=evidence.score + jnp.exp(log_tilt) * unit)
        return newton_step(parameters, theta, tilted, jnp.asarray(0.1, theta.dtype)).delta

    def narrow(_: Any, ends: tuple[Any, Any]) -> tuple[Any, Any]:
        low, high = ends
        middle = (low + high) / 2
        fall = _fall(evidence, step(middle))
        return jnp.where(fall <= room, middle, low), jnp.where(fall <= room, high, middle)

    ends = tuple(jnp.log(jnp.asarray(_TILTS, theta.dtype)))
    low, _ = jax.lax.fori_loop(0, _BISECTIONS, narrow, ends)
    return step(low)
