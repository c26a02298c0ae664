"""When to stop, and what to report then.

The test is never the size of the algorithm's own step, which for EM is small long before the
optimum. It is the Newton step: the distance that remains, in standard errors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxblup.arrays import HostMatrix, HostVector

_LEAST_WINDOW = 4


class Round(NamedTuple):
    """What one round saw at its starting point θ, on the host."""

    theta: HostVector
    delta: HostVector
    distance: float
    loglik: float
    complete: bool  # False if it used only the first few samples
    information: HostMatrix
    barrier: HostMatrix
    noise: HostMatrix


class Verdict(NamedTuple):
    converged: bool
    distance: float
    summary: Round  # the point to report, with its remaining step, information and noise


def verdict(
    rounds: Sequence[Round], tol: float, fresh: bool, newton: bool, free: np.ndarray
) -> Verdict:
    """With fixed draws the last round decides. Monte Carlo AI (`newton`) also takes its last step.

    With fresh draws the later half of the rounds is averaged. They must have stopped drifting,
    and their mean step must be within the tolerance plus what its own noise would give.
    """
    last = rounds[-1]
    if not fresh:
        distance = last.distance
        if len(rounds) > 2 and not rounds[-2].complete and distance < 1:
            # The rough rounds showed how much of the distance one step leaves.
            distance *= min(rounds[-2].distance / rounds[-3].distance, 1)
        converged = bool(last.complete and distance < tol)
        moved = last._replace(theta=last.theta + last.delta, delta=0 * last.delta)
        return Verdict(
            converged,
            distance if converged else last.distance,
            moved if newton and converged else last,
        )
    window = rounds[len(rounds) // 2 :]
    mean = Round(*(np.mean(values, axis=0) for values in zip(*window)))
    mean = mean._replace(noise=mean.noise / len(window))
    own = np.ix_(free, free)
    noise = np.trace(
        np.linalg.pinv((mean.information + mean.barrier)[own], hermitian=True) @ mean.noise[own]
    )

    def length(delta: HostVector) -> float:
        return float(np.sqrt(max(delta @ mean.information @ delta, 0)))

    distance = length(mean.delta)
    scatter = max(length(one.theta - mean.theta) for one in window)
    settled = len(window) >= _LEAST_WINDOW and scatter < 0.5 + 3 * np.sqrt(noise * len(window))
    return Verdict(bool(settled and distance < tol + np.sqrt(noise)), distance, mean)
