"""Decide which samples have too few calls to pass for complete ones.

A missing dose takes the marker's mean. A sample with a share c of its calls therefore has only c
times its relationships in G, and looks like an average animal whose value is well known. The rule
that finds such samples is our own. A fixed limit would suit chips, but it would reject most of a
set of low-depth sequences, in which every sample has few calls.
"""

import numpy as np

from jaxblup.arrays import HostIndex, HostMask

ENOUGH = 0.8  # the share of the usual number of calls that a sample needs


def has_too_few(calls: HostIndex, usual: float, markers: int) -> HostMask:
    """Whether each sample has no call, or far fewer than `usual`.

    Chance gives a count of calls a standard deviation of at most √markers / 2. The shortfall must
    be four times that, so that a few empty cells in a small table condemn no sample.
    """
    is_beyond_chance = usual - calls >= 2 * np.sqrt(markers)
    return (calls == 0) | ((calls < ENOUGH * usual) & is_beyond_chance)


def usual_calls(calls: HostIndex) -> float:
    """The number of calls that a sound sample of this data set has.

    On a chip the best samples form a group that stands apart from the rest, and they set the
    standard even if most animals are on a smaller chip. In low-depth data the counts spread without
    a gap, and the lower quartile sets it.
    """
    calls = calls[calls > 0]
    if not len(calls):
        return 0.0
    relative = calls / np.quantile(calls, 0.9, method="higher")
    is_best = (relative >= 0.9) & (relative <= 1.1)
    is_just_below = (relative >= 0.7) & (relative < 0.9)
    if 4 * is_just_below.sum() <= is_best.sum():
        return float(np.median(calls[is_best]))
    return float(np.quantile(calls, 0.25, method="higher"))
