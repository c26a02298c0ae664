"""Exact inbreeding, and the diagonal of any other covariance that follows a pedigree.

Both need the covariance of each animal's two parents. It comes from Colleau's indirect
method, restricted for each sire to his own ancestors and those of his mates.
"""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxblup import limits
from jaxblup.arrays import HostBlocks, HostIndex, HostVector
from jaxblup.threads import side_by_side

Parents = Int[np.ndarray, "animals 2"]
_COLUMNS = 8
_SMALL_BLOCK = 4
_SIRES_PER_THREAD = 16
_MOST_THREADS = 8


class _Tracer:
    """The progeny of each sire, and the work arrays of the kernel."""

    def __init__(
        self, parents: Parents, dam_share: float, effects: int, dtype: Any = float
    ) -> None:
        size = len(parents)
        mated = np.flatnonzero((parents >= 0).all(axis=1)).astype(np.int32)
        counts = np.bincount(parents[mated, 0], minlength=size)
        self.parents, self.dam_share = np.ascontiguousarray(parents, np.int32), dam_share
        self.sires = np.flatnonzero(counts).astype(np.int32)
        self.first = np.concatenate([[0], np.cumsum(counts)])
        self.progeny = mated[np.argsort(parents[mated, 0], kind="stable")]
        self.covariance = np.zeros((size, effects, effects), dtype)
        self.columns = effects * max(_COLUMNS // effects, 1)
        self.work: dict[int, tuple] = {}  # for each thread

    def _work(self, thread: int) -> tuple:
        size, effects, _ = self.covariance.shape
        if thread not in self.work:
            slots = np.full(size + 1, -1, np.int32)
            slots[0] = 0
            self.work[thread] = (
                slots,
                np.empty((size + 1, 3), np.int32),
                np.empty(size + 1, np.int32),
                np.empty((size + 1, effects, self.columns), self.covariance.dtype),
                np.zeros(size + 1, bool),
                tuple(range(effects)),
                tuple(range(self.columns)),
            )
        return self.work[thread]

    def trace(self, start: int, end: int, gain: HostBlocks, variance: HostVector) -> None:
        """Fill in `covariance` for the progeny of the sires in rows start to end."""
        from jaxblup.pedigree.passes import trace_mates

        sires = self.sires[slice(*np.searchsorted(self.sires, np.array([start, end], np.int32)))]
        threads = min(len(sires) // _SIRES_PER_THREAD, limits.cores(), _MOST_THREADS)

        def share(thread: int, own: HostIndex) -> None:
            family = (own, self.first, self.progeny, self.parents, self.dam_share)
            trace_mates(*family, gain, variance, self.covariance, *self._work(thread))

        if threads > 1:
            turn = np.arange(len(sires)) // _COLUMNS % threads
            jobs = (partial(share, thread, sires[turn == thread]) for thread in range(threads))
            list(side_by_side(jobs, threads))
        elif len(sires):
            share(0, sires)


def mendelian_variance(parents: Parents, inbreeding: HostVector, dam_share: float) -> HostVector:
    """d = 1 − Σ share² (1 + F) over the known parents."""
    known = np.where(parents >= 0, 1 + inbreeding[parents], 0)
    return 1 - known[:, 0] / 4 - known[:, 1] * dam_share**2


def inbreeding_coefficients(
    parents: Parents, widths: HostIndex, dam_share: float, inherited: HostVector | None = None
) -> HostVector:
    """F of animals that stand in order of generation, `widths` of them in each.

    With `inherited`, the first generation are metafounders, and that is the F which they cause.
    """
    tracer, ends = _Tracer(parents, dam_share, 1), np.cumsum(widths)
    variance = np.ones(len(parents))
    inbreeding = np.zeros(len(parents)) if inherited is None else inherited.copy()
    for start, end in zip(ends - widths, ends):
        inbreeding[start:end] += dam_share * tracer.covariance[start:end, 0, 0]
        own = mendelian_variance(parents[start:end], inbreeding, dam_share)
        variance[start:end] = own if start or inherited is None else 0
        tracer.trace(start, end, _read_only(np.empty((0, 1, 1))), variance)
    return inbreeding


def diagonal_blocks(
    parents: Parents, chunks: Parents, dam_share: float, gain: HostBlocks, variance: HostVector
) -> HostBlocks:
    """Var(a_i), where a_i = gain_i · (parent average) + m_i and Var(m_i) = variance_i · gain_i.

    Large blocks keep the gains' precision, since they would otherwise set the peak of memory.
    """
    effects = gain.shape[-1]
    gain = _read_only(np.asarray(gain, None if effects > _SMALL_BLOCK else np.float64))
    tracer = _Tracer(parents, dam_share, effects, gain.dtype)
    tracer.trace(0, len(parents), gain, np.array(variance, np.float64))
    blocks = tracer.covariance  # of each animal's parents, until its own block takes that place
    product = np.matmul if effects > 1 else np.multiply
    for start, end in chunks:
        own, average = gain[start:end], (blocks[start:end] + blocks[start:end].mT) * (dam_share / 2)
        for side, share in zip(parents[start:end].T, (0.5, dam_share)):
            average[side >= 0] += share**2 * blocks[side[side >= 0]]
        mendelian = variance[start:end, None, None] * own
        blocks[start:end] = mendelian + product(product(own, average), own)
    return blocks


def _read_only(array: HostBlocks) -> HostBlocks:
    """As JAX's arrays are. numba would compile the kernel again for the other kind."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
