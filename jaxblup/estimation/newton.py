"""The best step on the quadratic model of the likelihood, among positive semi-definite matrices.

    maximise  score' δ − ½ δ' information δ + μ log |G + δ − lower| + μ log |upper − δ|

It is followed as μ falls to almost nothing, by damped Newton steps, which cannot leave the cone.
So a variance can reach zero, or a correlation ±1, stay there while the data push outward, and
come back when they do not. A named parameter has such barriers at the ends of its range.
Every algorithm uses this step to tell how far it is from the optimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Int

from jaxblup.arrays import Scalar, contract
from jaxblup.estimation.curvature import Secants, curvature_at
from jaxblup.estimation.evidence import Evidence
from jaxblup.estimation.parameters import Information, Parameters, Theta

_BARRIER = {np.dtype("float64"): 1e-6, np.dtype("float32"): 1e-3}
_MOST_GROWTH = 10.0
_MOST_STEPS = 2_000


class Step(NamedTuple):
    delta: Theta
    distance: Scalar  # to the optimum; it bounds every parameter's, in standard errors
    barrier: Information  # the boundary's curvature, which is large along what it holds
    blocked: Bool[Array, ""]


class _Search(NamedTuple):
    delta: Theta
    mu: Scalar
    steps: Int[Array, ""]
    done: Bool[Array, ""]
    # Rounding can put a point just outside the cone; then the last good one stands.
    good_delta: Theta
    good_curvature: Information


def newton_step(
    parameters: Parameters,
    theta: Theta,
    evidence: Evidence,
    keep: Scalar,
    secants: Secants | None = None,
) -> Step:
    """`keep` is the share of each matrix, in any direction, that the step must leave."""
    layout, score = parameters.layout, evidence.score
    rows, _ = layout.places
    joint, last_mu = layout.joint(theta), _BARRIER[theta.dtype]
    information, named = curvature_at(parameters, theta, evidence), theta[len(rows) :]
    if secants is not None:
        information = secants.stiffened(information)
    room_below = (1 - keep) * (joint - jnp.diag(parameters.floor))
    room_above = (_MOST_GROWTH - 1) * joint + jnp.eye(len(joint), dtype=joint.dtype)
    to_ends = (1 - keep) * jnp.stack([named - parameters.lower, parameters.upper - named])
    to_ends = jnp.minimum(to_ends, 1 + abs(named)[None])
    rooms = jnp.where(parameters.free[None, len(rows) :], to_ends, 1)

    def barrier(delta: Theta) -> tuple[Theta, Information]:
        """Its gradient and its curvature."""
        move, shift = layout.joint(delta), delta[len(rows) :]
        up, curve_up = parameters.log_det_derivatives(parameters.inverse(room_below + move))
        down, curve_down = parameters.log_det_derivatives(parameters.inverse(room_above - move))
        below, above = 1 / (rooms[0] + shift), 1 / (rooms[1] - shift)
        below, above = (jnp.where(x > 0, x, jnp.nan) for x in (below, above))
        curvature = block_diag(curve_up + curve_down, jnp.diag(below**2 + above**2))
        return jnp.concatenate([up - down, below - above]), curvature

    def improve(search: _Search) -> _Search:
        delta, mu = search.delta, search.mu
        push, curvature = barrier(delta)
        gradient = score - contract("pq,q->p", information, delta) + mu * push
        move = parameters.solve(information + mu * curvature, gradient)
        decrement = jnp.sqrt(jnp.abs((gradient * move).sum()) / mu)
        sound = jnp.isfinite(decrement)
        arrived = (mu <= last_mu) & (decrement < 0.05)
        return _Search(
            delta=delta + move / (1 + decrement),
            mu=jnp.where(decrement < 0.5, jnp.maximum(mu / 5, last_mu), mu),
            steps=search.steps + 1,
            done=~sound | arrived | (search.steps >= _MOST_STEPS),
            good_delta=jnp.where(sound, delta, search.good_delta),
            good_curvature=jnp.where(sound, mu * curvature, search.good_curvature),
        )

    zero = jnp.zeros_like(theta)
    _, first_curvature = barrier(zero)
    first_gain = (score * parameters.solve(information + first_curvature, score)).sum()
    first = _Search(
        delta=zero,
        mu=jnp.maximum(first_gain, last_mu),
        steps=jnp.array(0),
        done=jnp.array(False),
        good_delta=zero,
        good_curvature=jnp.zeros_like(information),
    )
    found = lax.while_loop(lambda search: ~search.done, improve, first)
    delta, curvature = found.good_delta, found.good_curvature
    gain = jnp.maximum(contract("p,pq,q->", delta, information, delta), (score * delta).sum())
    is_held = parameters.free & (jnp.diagonal(curvature) > jnp.diagonal(information))
    return Step(delta, jnp.sqrt(gain), curvature, is_held.any())
