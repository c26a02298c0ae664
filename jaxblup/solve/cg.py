"""How far a solve came, and why it stopped."""

from __future__ import annotations

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxblup.arrays import Scalar
from jaxblup.kernels.vectors import PerColumn


class Status(enum.IntEnum):
    """Why a solve stopped, from best to worst.

    Attributes:
        CONVERGED: It reached the tolerance.
        PRECISION: Rounding keeps the residual above the tolerance.
        ITERATIONS: It ran out of iterations.
        NOT_FINITE: It met a value that is not finite.
        INVALID_VARIANCES: A variance is negative, or a matrix not positive semi-definite.

    Example:
        >>> jb.Status(int(solution.status)).name
        'CONVERGED'
    """

    CONVERGED = 0
    PRECISION = 1
    ITERATIONS = 2
    NOT_FINITE = 3
    INVALID_VARIANCES = 4

    @property
    def advice(self) -> str:
        return (
            "it converged",
            "rounding keeps the residual above the tolerance; loosen that with --tol (tol=), or "
            "compute in float64",
            "it ran out of iterations; look for nearly confounded terms or extreme variances, "
            "loosen the tolerance with --tol (tol=), or in Python raise blup's max_iterations",
            "it met a value that is not finite; look at the response and the variances",
            "a variance is negative, or a matrix not positive semi-definite",
        )[self]


class Progress(NamedTuple):
    iterations: Int[Array, " batch"]
    residual: PerColumn  # relative, in the preconditioner's norm
    status: Int[Array, " batch"]


def judge(
    energy: PerColumn, reference: PerColumn, tol: Scalar, iterations: Array, max_iterations: Array
) -> Progress:
    """Judge a solution by its true residual, which rounding can leave above the recurrence's."""
    residual = jnp.sqrt(energy / jnp.where(reference > 0, reference, 1))
    spent = iterations >= max_iterations
    status = jnp.select(
        [~jnp.isfinite(residual), spent & (residual > tol), residual > 2 * tol],
        [Status.NOT_FINITE, Status.ITERATIONS, Status.PRECISION],
        Status.CONVERGED,
    )
    return Progress(iterations, residual, status.astype(jnp.int32))
