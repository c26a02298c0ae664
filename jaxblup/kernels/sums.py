"""Sums of rows by level that keep their digits in float32, and suit a GPU.

A scatter adds one row at a time. Into a level of 150,000 rows that is 0.1% wrong, and on a GPU
the additions queue for the one slot. So a crowded level's rows are dealt over about √rows slots,
which are then summed. On a CPU a one-hot product is slower than that, and less exact.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxblup.arrays import HostIndex, HostMask, Index, to_device
from jaxblup.kernels.rows import scatter

FEW_LEVELS = 32
_LEAST_SLOTS = 256
_CROWDED = 2_000  # rows in one level


class Spill(eqx.Module):
    """Further slots, after the levels' own, over which the crowded levels' rows are dealt."""

    slot: Index  # of each row
    level: Index  # of each further slot


def spill_for(index: HostIndex, levels: int, counted: HostMask | None = None) -> Spill | None:
    """None if no level needs one. Rows that are not `counted`, or past the end, add nothing."""
    counted = index < levels if counted is None else counted
    sizes = np.bincount(index[counted], minlength=levels)
    if levels <= FEW_LEVELS or sizes.max() <= _CROWDED:
        return None
    blocks = np.where(sizes > _CROWDED, np.sqrt(sizes), 0).astype(int)
    first = levels + np.cumsum(blocks) - blocks
    rows = np.flatnonzero(counted)
    rows = rows[blocks[index[rows]] > 0]
    rows = rows[np.argsort(index[rows], kind="stable")]
    slot = np.where(counted, index, levels + blocks.sum())
    slot[rows] = first[index[rows]] + np.arange(len(rows)) % blocks[index[rows]]
    return Spill(to_device(slot), to_device(np.repeat(np.arange(levels), blocks)))


def most_slots(rows: int) -> int:
    """The most further slots that `spill_for` gives to so many rows, however they are spread."""
    return 0 if rows <= _CROWDED else math.ceil(rows / math.sqrt(_CROWDED))


def add_by(
    x: Float[Array, "levels ..."],
    index: Index,
    values: Float[Array, "rows ..."],
    spill: Spill | None = None,
) -> Float[Array, "levels ..."]:
    """x[index] += values. An index past the end adds nothing."""
    levels = len(x)
    if levels <= FEW_LEVELS and len(index) > _LEAST_SLOTS:
        return x + _dealt(index, values, levels)
    if spill is None:
        return scatter(x, index, values)
    further = jnp.zeros((len(spill.level), *x.shape[1:]), x.dtype)
    slots = scatter(jnp.concatenate([x, further]), spill.slot, values)
    return scatter(slots[:levels], spill.level, slots[levels:])


def _dealt(
    index: Index, values: Float[Array, "rows ..."], levels: int
) -> Float[Array, "levels ..."]:
    """With few levels, each can have its slots whether it is crowded or not."""
    slots = max(math.isqrt(len(index)), _LEAST_SLOTS)
    slot = index * slots + jnp.arange(len(index), dtype=index.dtype) % slots
    sums = scatter(jnp.zeros((levels * slots, *values.shape[1:]), values.dtype), slot, values)
    return sums.reshape(levels, slots, *values.shape[1:]).sum(axis=1)


def level_sums(
    values: Float[Array, "rows ..."], index: Index, levels: int, spill: Spill | None = None
) -> Float[Array, "levels ..."]:
    return add_by(jnp.zeros((levels, *values.shape[1:]), values.dtype), index, values, spill)
