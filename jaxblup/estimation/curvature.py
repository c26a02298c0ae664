"""The curvature of the quadratic model on which a step is taken.

It is the average information. But a G that is not linear in its parameters adds −Σ S ∘ ∂²G, where S
is the score by the entries of G. Without that term, factor-analytic fits take hundreds of rounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxblup.arrays import Scalar, contract
from jaxblup.estimation.evidence import Evidence
from jaxblup.estimation.parameters import Information, Parameters, Theta

# As if each parameter were known to ten phenotypic variances. It leaves the optimum where it
# is, and keeps still what the data say nothing about.
_RIDGE = 1e-2
_LEAST_SHARE = 0.1  # of the curvature, that G's term may leave in any direction
_NEAR_AN_END = 1e-3
_SECANTS = 8
_LONG = 5.0  # standard errors
_STIFFER = 1.2  # than the model, for a step to count
_MOST_STIFFENING = 30.0  # by one step, in any direction


def curvature_at(parameters: Parameters, theta: Theta, evidence: Evidence) -> Information:
    """Positive definite."""
    rows, columns = parameters.layout.places
    size, named = 1 + jnp.diagonal(parameters.layout.joint(theta)), theta[len(rows) :]
    ridge = jnp.diag(_RIDGE / jnp.concatenate([size[rows] * size[columns], (1 + abs(named)) ** 2]))
    if not evidence.by_entries:
        return evidence.information + ridge

    def linear_part(theta: Theta) -> Scalar:
        variances = parameters.variances(theta)
        parts = [(score * variances[name]).sum() for name, score in evidence.by_entries.items()]
        return jnp.stack(parts).sum()

    bend = -jax.hessian(linear_part)(theta)
    values, vectors = jnp.linalg.eigh(bend)
    firmer = contract("pi,i,qi->pq", vectors, jnp.maximum(values, 0), vectors)
    safe = parameters.without_idle(theta, evidence.information + firmer) + ridge
    whole = parameters.without_idle(theta, evidence.information + bend) + ridge
    moving = parameters.free & ~_is_pressed(parameters, theta, evidence.score)
    both, apart = moving[:, None] & moving[None, :], jnp.diag(jnp.diagonal(safe))
    return _toward(jnp.where(both, safe, apart), jnp.where(both, whole, apart))


def _is_pressed(parameters: Parameters, theta: Theta, score: Theta) -> Bool[Array, " parameters"]:
    """Against an end of its range. The likelihood need not be concave along such a parameter."""
    first = len(parameters.layout.entries)
    below, above = theta[first:] - parameters.lower, parameters.upper - theta[first:]
    return jnp.pad(jnp.where(score[first:] < 0, below, above) < _NEAR_AN_END, (first, 0))


def _toward(safe: Information, whole: Information) -> Information:
    """`whole`, but in no direction much less than `safe`, which is positive definite."""
    root = jnp.linalg.cholesky(safe)
    half = solve_triangular(root, whole, lower=True)
    shares, vectors = jnp.linalg.eigh(solve_triangular(root, half.T, lower=True))
    directions = contract("pq,qi->pi", root, vectors)
    return contract("pi,i,qi->pq", directions, jnp.clip(abs(shares), _LEAST_SHARE, 1), directions)


class Secants(NamedTuple):
    """The last few steps, oldest first, and by how much the score fell over each.

    Where the parameters cannot fit the data well, the true curvature can be several times the
    model's, and the steps would overshoot without end.
    """

    steps: Float[Array, "secants parameters"]
    falls: Float[Array, "secants parameters"]
    theta: Theta  # of the last round
    score: Theta

    @classmethod
    def none(cls, theta: Theta) -> "Secants":
        zeros = jnp.zeros((_SECANTS, len(theta)), theta.dtype)
        return cls(zeros, zeros, theta, jnp.zeros_like(theta))

    def after(self, parameters: Parameters, theta: Theta, evidence: Evidence) -> "Secants":
        """A long step ends what was known, since the curvature has changed along it."""
        step, score = theta - self.theta, jnp.where(parameters.free, evidence.score, 0)
        is_short = contract("p,pq,q->", step, evidence.information, step) < _LONG**2

        def with_latest(earlier: Array, latest: Theta) -> Array:
            return jnp.where(is_short, jnp.concatenate([earlier[1:], latest[None]]), 0)

        falls = with_latest(self.falls, self.score - score)
        return Secants(with_latest(self.steps, step), falls, theta, score)

    def stiffened(self, curvature: Information) -> Information:
        """By a symmetric update of rank one for each step that met more curvature than this."""

        def update(matrix: Information, pair: tuple[Theta, Theta]) -> tuple[Information, None]:
            step, fall = pair
            expected = contract("pq,q->p", matrix, step)
            excess = fall - expected
            along = (step * excess).sum()
            is_stiffer = along > (_STIFFER - 1) * (step * expected).sum()
            # Noise in the scores must not make the optimum seem nearer than it is.
            size = (excess * jnp.linalg.solve(matrix, excess)).sum()
            change = jnp.outer(excess, excess) / jnp.maximum(along, size / _MOST_STIFFENING)
            return jnp.where(is_stiffer, matrix + change, matrix), None

        return jax.lax.scan(update, curvature, (self.steps, self.falls))[0]
