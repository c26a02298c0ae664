"""Who descends from whom, in chunks of equal width for the passes of sweeps.py."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxblup.arrays import (
    HostIndex,
    Index,
    namespace,
    on_device,
    per_row,
    places_of,
    resized,
    take,
    to_device,
)
from jaxblup.kernels.rows import scatter

Rows = Float[Array, "animals ..."]
Window = Callable[[Array], Array]
# What one turn of a sweep's loop costs, in rows, and the widest chunk. A CPU's chunk should fit its
# cache. An accelerator moves a generation in the time that it takes to launch a turn's kernels.
_ON_A_CPU, _ON_AN_ACCELERATOR = (512, 2**14), (2**17, 2**24)
_DEEP = 64  # generations


class Links(eqx.Module):
    """Who descends from whom. An unknown parent has the index one past the last animal."""

    sire: Index
    dam: Index
    chunks: Int[Array, "chunks 2"]  # first row and end; no chunk spans two generations
    width: int = eqx.field(static=True)
    dam_share: float = eqx.field(static=True)  # 1/4 when the "dam" is a maternal grandsire
    filled: Int[Array, ""] | None = None  # if there is padding, the chunks that hold animals

    @property
    def turns(self) -> Any:
        return len(self.chunks) if self.filled is None else self.filled

    def padded(self, size: int) -> "Links":
        """With further founders at the end, which no pass visits: their values must be zero.

        The width and the table of chunks follow from the size, unless the pedigree is very deep.
        """
        parents = self.host_parents()
        widths = _generations(parents, np.asarray(self.chunks))
        width = max(size // 12, 1) if len(widths) <= _DEEP else self.width
        chunks = _chunks(widths, width)
        places = max(2 ** (len(chunks) - 1).bit_length(), 256)
        sire, dam = (resized(np.where(side < 0, size, side), size, size) for side in parents.T)
        return replace(
            self,
            sire=to_device(sire),
            dam=to_device(dam),
            chunks=to_device(resized(np.array(chunks), places)),
            width=width,
            filled=to_device(len(chunks)),
        )

    def generations(self) -> HostIndex:
        """Of each animal."""
        widths = _generations(self.host_parents(), np.asarray(self.chunks))
        return np.repeat(np.arange(len(widths), dtype=np.int32), widths)

    def among(self, rows: HostIndex) -> "Links":
        """Of some animals in order of generation, whose parents are all among them."""
        widths = np.bincount(self.generations()[rows])
        parents = places_of(rows, self.size)[self.host_parents()[rows]]
        return link(parents, widths[widths > 0], self.dam_share)

    def only_of(self, keeps: Any) -> "Links":
        """With unknown parents for all but these animals."""
        where = namespace(keeps).where
        sides = {side: where(keeps, getattr(self, side), self.size) for side in ("sire", "dam")}
        return replace(self, **on_device(sides))

    @property
    def size(self) -> int:
        return self.sire.shape[0]

    def parent_average(self, x: Rows, window: Window = lambda rows: rows) -> Rows:
        """P x."""

        def of(parent: Index) -> Rows:
            rows = window(parent)
            values = take(x, jnp.minimum(rows, self.size - 1))
            return jnp.where(per_row(rows < self.size, x), values, 0)

        return 0.5 * of(self.sire) + self.dam_share * of(self.dam)

    def credit_parents(self, x: Rows, amounts: Rows, window: Window = lambda rows: rows) -> Rows:
        """x + P' amounts."""
        if self.dam_share != 0.5:
            return self.add_to_parents(x, 0.5 * amounts, self.dam_share * amounts, window)
        half = 0.5 * amounts
        return scatter(scatter(x, window(self.sire), half), window(self.dam), half)

    def add_to_parents(self, x: Rows, to_sire: Rows, to_dam: Rows, window: Window) -> Rows:
        """In one scatter: amounts that were computed from x would make a second one copy x."""
        parents = jnp.concatenate([window(self.sire), window(self.dam)])
        return scatter(x, parents, jnp.concatenate([to_sire, to_dam]))

    def window(self, chunk: Array) -> tuple[Array, Window]:
        """The first row of a full-width window over a chunk, and a function that cuts it out."""
        first = jnp.minimum(self.chunks[chunk, 0], self.size - self.width)

        def cut(x: Rows) -> Rows:
            return lax.dynamic_slice_in_dim(x, first, self.width, allow_negative_indices=False)

        return first, cut

    def youngest_first(self, x: Rows, step: Callable[[Rows, Window, Window], Rows]) -> Rows:
        """Fold `step(x, window, only)` over the chunks; `only` zeroes other chunks' rows."""
        count = self.turns

        def body(turn: Array, x: Rows) -> Rows:
            chunk = count - 1 - turn
            first, window = self.window(chunk)
            rows = first + jnp.arange(self.width, dtype=first.dtype)
            inside = (rows >= self.chunks[chunk, 0]) & (rows < self.chunks[chunk, 1])
            return step(x, window, lambda values: jnp.where(per_row(inside, values), values, 0))

        return lax.fori_loop(0, count, body, x)

    def host_parents(self) -> Int[np.ndarray, "animals 2"]:
        """Sire and dam of each animal, -1 if unknown."""
        parents = np.column_stack([self.sire, self.dam])
        return np.where(parents == self.size, -1, parents).astype(np.int32)

    def host_shares(self) -> sp.csr_array:
        """P."""
        parents = self.host_parents()
        rows, sides = np.nonzero(parents >= 0)
        shares = np.array([0.5, self.dam_share])[sides]
        return sp.csr_array((shares, (rows, parents[rows, sides])), shape=(self.size, self.size))


def link(parents: Int[np.ndarray, "animals 2"], widths: HostIndex, dam_share: float) -> Links:
    """Cut generations of the given widths into chunks, of the width that makes a pass cheapest."""
    size = len(parents)
    turn, widest = _ON_A_CPU if jax.default_backend() == "cpu" else _ON_AN_ACCELERATOR
    options = [min(2**power, size) for power in range(widest.bit_length())]
    width = min(options, key=lambda w: np.ceil(widths / w).sum() * (w + turn))
    chunks = _chunks(widths, width)
    sire, dam = np.where(parents < 0, size, parents).T
    return Links(to_device(sire), to_device(dam), to_device(chunks), width, dam_share)


def _chunks(widths: HostIndex, width: int) -> list[tuple[int, int]]:
    ends = np.cumsum(widths)
    return [
        (first, min(first + width, end))
        for start, end in zip(ends - widths, ends)
        for first in range(start, end, width)
    ]


def _generations(
    parents: Int[np.ndarray, "animals 2"], chunks: Int[np.ndarray, "chunks 2"]
) -> HostIndex:
    """The widths of the longest runs of chunks in which no animal is another's parent."""
    latest_parents = np.maximum.reduceat(parents.max(axis=1), chunks[:, 0])
    starts = [0]
    for first, latest in zip(chunks[:, 0].tolist(), latest_parents.tolist()):
        if latest >= starts[-1]:
            starts.append(first)
    return np.diff([*starts, len(parents)])
