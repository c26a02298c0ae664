"""Decide which samples have too few calls to pass for complete ones.

A missing dose takes the marker's mean. A sample with a share c of its calls therefore has only c
times its relationships in G, and looks like an average animal whose value is well known. The rule
that finds such samples is our own. A fixed limit would suit chips, but it would reject most of a
set of low-depth sequences, in which every sample has few calls.
"""

import numpy as np

from jaxblup.arrays import HostIndex, HostMask

_ENOUGH = 0.8  # the share of a complete sample's calls that a sample needs
_ENOUGH_AT_LOW_DEPTH = 0.5  # and of the lower quartile, where no group of samples is complete


def has_too_few(calls: HostIndex, usual: float, markers: int, share: float = _ENOUGH) -> HostMask:
    """Whether each sample has no call, or less than this share of the `usual` number.

    Chance gives a count of calls a standard deviation of at most √markers / 2. The shortfall must
    be four times that, so that a few empty cells in a small table condemn no sample.
    """
    is_beyond_chance = usual - calls >= 2 * np.sqrt(markers)
    return (calls == 0) | ((calls < share * usual) & is_beyond_chance)


def far_below_the_others(calls: HostIndex, markers: int) -> HostMask:
    """Whether each sample has far fewer calls than a sound sample of this data set has.

    On a chip the best samples form a group that stands apart from the rest, and they set the
    standard even if most animals are on a smaller chip. In sequence data the counts spread without
    a gap, and sound samples lie far down in that spread. The lower quartile then sets the standard.
    """
    counts = calls[calls > 0]
    if not len(counts):
        return calls == 0
    relative = counts / np.quantile(counts, 0.9, method="higher")
    is_best = (relative >= 0.9) & (relative <= 1.1)
    is_just_below = (relative >= 0.7) & (relative < 0.9)
    if 4 * is_just_below.sum() <= is_best.sum():
        return has_too_few(calls, float(np.median(counts[is_best])), markers)
    quartile = float(np.quantile(counts, 0.25, method="higher"))
    return has_too_few(calls, quartile, markers, _ENOUGH_AT_LOW_DEPTH)
