"""The best step on the quadratic model of the likelihood, among positive semi-definite matrices.

    maximise  score' δ − ½ δ' information δ + μ log |G + δ − lower| + μ log |upper − δ|

It is followed as μ falls to almost nothing, by damped Newton steps, which cannot leave the cone.
So a variance can reach zero, or a correlation ±1, stay there while the data push outward, and
come back when they do not. Every algorithm uses this step to tell how far it is from the optimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxblup.arrays import Scalar, contract
from jaxblup.reml.evidence import Evidence
from jaxblup.reml.parameters import Information, Parameters, Theta

_BARRIER = {np.dtype("float64"): 1e-6, np.dtype("float32"): 1e-3}
_MOST_GROWTH = 10.0
_MOST_STEPS = 2_000
# As if each parameter were known to ten phenotypic variances. It leaves the optimum where it
# is, and keeps still what the data say nothing about.
_RIDGE = 1e-2


class Step(NamedTuple):
    delta: Theta
    distance: Scalar  # to the optimum; it bounds every parameter's, in standard errors
    barrier: Information  # the boundary's curvature, which is large along what it holds
    blocked: Bool[Array, ""]


def newton_step(parameters: Parameters, theta: Theta, evidence: Evidence, keep: Scalar) -> Step:
    """`keep` is the share of each matrix, in any direction, that the step must leave."""
    layout, score, (rows, columns) = parameters.layout, evidence.score, parameters.layout.places
    joint, last = layout.joint(theta), _BARRIER[theta.dtype]
    size = 1 + jnp.diagonal(joint)
    information = evidence.information + jnp.diag(_RIDGE / (size[rows] * size[columns]))
    below = (1 - keep) * (joint - jnp.diag(parameters.floor))
    above = (_MOST_GROWTH - 1) * joint + jnp.eye(len(joint), dtype=joint.dtype)

    def barrier(delta: Theta) -> tuple[Theta, Information]:
        move = layout.joint(delta)
        up, curve_up = parameters.log_det_derivatives(parameters.inverse(below + move))
        down, curve_down = parameters.log_det_derivatives(parameters.inverse(above - move))
        return up - down, curve_up + curve_down

    def improve(state: tuple) -> tuple:
        delta, mu, count, _, _, _ = state
        push, curvature = barrier(delta)
        gradient = score - contract("pq,q->p", information, delta) + mu * push
        move = parameters.solve(information + mu * curvature, gradient)
        decrement = jnp.sqrt(jnp.abs((gradient * move).sum()) / mu)
        # Rounding can put a point just outside the cone; then the last good one stands.
        sound = jnp.isfinite(decrement)
        done = ~sound | ((mu <= last) & (decrement < 0.05)) | (count >= _MOST_STEPS)
        good, bent = (
            jnp.where(sound, new, old) for new, old in zip((delta, mu * curvature), state[4:])
        )
        mu = jnp.where(decrement < 0.5, jnp.maximum(mu / 5, last), mu)
        return delta + move / (1 + decrement), mu, count + 1, done, good, bent

    zero = jnp.zeros_like(theta)
    first = jnp.maximum(
        (score * parameters.solve(information + barrier(zero)[1], score)).sum(), last
    )
    state = (zero, first, 0, False, zero, jnp.zeros_like(information))
    *_, delta, curvature = lax.while_loop(lambda state: ~state[3], improve, state)
    gain = jnp.maximum(contract("p,pq,q->", delta, information, delta), (score * delta).sum())
    blocked = (parameters.free & (jnp.diagonal(curvature) > jnp.diagonal(information))).any()
    return Step(delta, jnp.sqrt(gain), curvature, blocked)
