"""How each algorithm moves, given the evidence and the Newton step."""

from __future__ import annotations

import abc
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from jaxblup.arrays import Scalar, contract
from jaxblup.estimation.curvature import curvature_at
from jaxblup.estimation.evidence import Evidence
from jaxblup.estimation.newton import Step
from jaxblup.estimation.parameters import Parameters, Theta

if TYPE_CHECKING:
    import optax

_NEAR = 2.0  # standard errors
_NOISE_IN_GAIN = 0.5


class Update(eqx.Module):
    def init(self, parameters: Parameters, theta: Theta) -> Any:
        """What the algorithm remembers between rounds."""
        return None

    @abc.abstractmethod
    def __call__(
        self, parameters: Parameters, theta: Theta, memory: Any, evidence: Evidence, step: Step
    ) -> tuple[Theta, Any]: ...


class _Anchor(NamedTuple):
    theta: Theta
    score: Theta
    loglik: Scalar


class AverageInformation(Update):
    """Take the Newton step. If it lowered the likelihood, go back half way.

    Without a likelihood, the change in it comes from the scores at both ends.
    """

    def init(self, parameters: Parameters, theta: Theta) -> _Anchor:
        return _Anchor(theta, jnp.zeros_like(theta), jnp.full((), -jnp.inf, theta.dtype))

    def __call__(
        self, parameters: Parameters, theta: Theta, memory: _Anchor, evidence: Evidence, step: Step
    ) -> tuple[Theta, _Anchor]:
        gain = ((evidence.score + memory.score) * (theta - memory.theta)).sum() / 2
        rounding = 1e-4 + 1e3 * jnp.finfo(theta.dtype).eps * jnp.abs(evidence.loglik)
        fell = jnp.where(
            jnp.isnan(evidence.loglik),
            gain < -_NOISE_IN_GAIN,
            evidence.loglik < memory.loglik - rounding,
        )
        back = ((theta + memory.theta) / 2, memory)
        forward = (theta + step.delta, _Anchor(theta, evidence.score, evidence.loglik))
        return jax.tree.map(lambda a, b: jnp.where(fell, a, b), back, forward)


def _held_at_boundary(theta: Theta, proposal: Theta, step: Step) -> Theta:
    """EM and gradient steps only creep toward a boundary, so near one they take Newton's."""
    return jnp.where(step.blocked & (step.distance < _NEAR), theta + step.delta, proposal)


def _shortened(parameters: Parameters, theta: Theta, delta: Theta) -> Theta:
    """θ + δ, with δ halved until the matrices are positive definite. Only a fixed
    (co)variance, or a noisy trace, makes that necessary. A named parameter goes at most half way to
    an end, and holds back no other."""
    first = len(parameters.layout.entries)
    rooms = ((end - theta[first:]) / 2 for end in (parameters.lower, parameters.upper))
    named = jnp.where(parameters.free[first:], jnp.clip(delta[first:], *rooms), 0)
    delta = delta.at[first:].set(named)
    shares = 0.5 ** jnp.arange(12, dtype=theta.dtype)
    is_inside = jax.vmap(lambda share: parameters.is_inside(theta + share * delta))(shares)
    share = jnp.where(is_inside, shares, 0).max()
    return theta + jnp.where(share > 0, share * delta, 0)


class ExpectationMaximisation(Update):
    """G ← (Σ m̂ m̂' / d + Σ PEV(m) / d) / q over the q Mendelian terms m.

    That is a scoring step with the information of the complete data, (q / 2) G⁻¹ ⊗ G⁻¹, and
    in this form it also serves diagonal matrices and fixed parameters. A named parameter has no
    such step. It takes half of Newton's, as if the (co)variances stood still.
    """

    def __call__(
        self, parameters: Parameters, theta: Theta, memory: None, evidence: Evidence, step: Step
    ) -> tuple[Theta, None]:
        inverse = parameters.inverse(parameters.layout.joint(theta))
        _, curvature = parameters.log_det_derivatives(inverse)
        rows, _ = parameters.layout.places
        complete_information = parameters.levels[rows][:, None] * curvature / 2
        of_named = 2 * curvature_at(parameters, theta, evidence)[len(rows) :, len(rows) :]
        delta = parameters.solve(block_diag(complete_information, of_named), evidence.score)
        return _held_at_boundary(theta, _shortened(parameters, theta, delta), step), None


class StochasticGradient(Update):
    """An optax step on the Cholesky factors, with logarithms on their diagonals, and on the named
    parameters as they are."""

    optimiser: optax.GradientTransformation = eqx.field(static=True)

    def init(self, parameters: Parameters, theta: Theta) -> Any:
        return self.optimiser.init(theta)

    def __call__(
        self, parameters: Parameters, theta: Theta, memory: Any, evidence: Evidence, step: Step
    ) -> tuple[Theta, Any]:
        import optax

        layout, (rows, columns) = parameters.layout, parameters.layout.places

        def constrained(raw: Theta) -> Theta:
            of_roots, named = jnp.split(raw, [len(rows)])
            positive = jnp.where(rows == columns, jnp.exp(of_roots), of_roots)
            root = jnp.tril(layout.joint(positive))
            joint = contract("ac,bc->ab", root, root)
            return jnp.where(parameters.free, jnp.concatenate([joint[rows, columns], named]), theta)

        entries = jnp.linalg.cholesky(parameters.padded(layout.joint(theta)))[rows, columns]
        raw = theta.at[: len(rows)].set(jnp.where(rows == columns, jnp.log(abs(entries)), entries))
        _, pull_back = jax.vjp(constrained, raw)
        (gradient,) = pull_back(-evidence.score)

        def modelled_loss(trial: Theta) -> Scalar:
            """Minus the likelihood's quadratic model, for optimisers that search along a line."""
            move = constrained(trial) - constrained(raw)
            curvature = contract("p,pq,q->", move, evidence.information, move)
            return curvature / 2 - (evidence.score * move).sum()

        search = {"value": modelled_loss(raw), "grad": gradient, "value_fn": modelled_loss}
        optimiser = optax.with_extra_args_support(self.optimiser)
        with jax.numpy_dtype_promotion("standard"):  # optax raises floats to integer powers
            change, memory = optimiser.update(gradient, memory, raw, **search)
        proposal = _shortened(parameters, theta, constrained(raw + change) - theta)
        return _held_at_boundary(theta, proposal, step), memory
