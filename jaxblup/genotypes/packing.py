"""Allele doses, held compactly: two bits each, or 16 where some are fractions or above 2."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped, UInt

from jaxblup.arrays import HostIndex, HostMask, HostVector

Codes = UInt[Any, "rows animals"]  # uint8 with four markers a row, or uint16 with one
_STEPS = 60_000  # to the full dose; whole doses are exact, and a diploid's four decimals
_MISSING_FRACTION = 65_535
CELLS_AT_ONCE = 4_000_000
_SHIFTS = np.arange(0, 8, 2, dtype=np.uint8)
_LONG_ROW = 256  # animals, from which counting whole bytes pays


def pack(doses: Float[np.ndarray, "markers animals"], ploidy: int = 2) -> Codes:
    """From doses of 0 to the ploidy, with NaN for missing."""
    missing = np.isnan(doses)
    if ploidy > 2 or ((doses != np.round(doses)) & ~missing).any():
        return _pack_fractions(doses, ploidy)
    return pack_whole(np.where(missing, 3, doses))


def pack_whole(doses: Shaped[np.ndarray, "markers animals"]) -> Codes:
    """From 0, 1 and 2, with 3 for missing."""
    codes = np.zeros((-(-len(doses) // 4) * 4, doses.shape[1]), np.uint8)
    codes[: len(doses)] = doses
    return codes[0::4] | codes[1::4] << 2 | codes[2::4] << 4 | codes[3::4] << 6


def _pack_fractions(doses: Float[np.ndarray, "markers animals"], ploidy: int) -> Codes:
    steps = np.round(doses * (_STEPS // ploidy))
    return np.where(np.isnan(doses), _MISSING_FRACTION, steps).astype(np.uint16)


def pack_markers(markers: Iterable[HostVector], animals: int, ploidy: int) -> Codes:
    """From the doses of one marker after another."""
    rows, step = iter(markers), markers_at_once(animals)
    parts, counts = [], []
    while block := list(islice(rows, step)):
        parts.append(pack(np.array(block), ploidy))
        counts.append(len(block))
    return np.vstack(_alike(parts, counts, ploidy))


def markers_at_once(animals: int) -> int:
    """So many that their codes fill whole bytes."""
    return 4 * (CELLS_AT_ONCE // 4 // animals + 1)


def markers_per_row(codes: Codes) -> int:
    return 4 if codes.dtype == np.uint8 else 1


def unpack(codes: Codes, dtype: Any, ploidy: int = 2) -> tuple[Any, Any]:
    """(markers, animals) doses and whether each was called, for NumPy or JAX codes."""
    if markers_per_row(codes) == 1:
        return codes.astype(dtype) / (_STEPS // ploidy), codes != _MISSING_FRACTION
    codes = ((codes[:, None] >> _SHIFTS[None, :, None]) & 3).reshape(-1, codes.shape[1])
    return codes.astype(dtype), codes != 3


def row_blocks(codes: Codes) -> Iterator[Codes]:
    step = CELLS_AT_ONCE // 4 // codes.shape[1] + 1
    return (codes[first : first + step] for first in range(0, len(codes), step))


def tally(codes: UInt[np.ndarray, "rows animals"]) -> Int[np.ndarray, "markers 4"]:
    """How many animals have each of a marker's four two-bit codes."""
    if codes.shape[1] < _LONG_ROW:
        shifted = codes[:, None] >> _SHIFTS[:, None] & 3
        return np.stack([(shifted == code).sum(axis=2).ravel() for code in range(4)], axis=1)
    by_byte = np.array([np.bincount(row, minlength=256) for row in codes]).reshape(-1, 4, 4, 4, 4)
    others = [(1, 2, 3), (1, 2, 4), (1, 3, 4), (2, 3, 4)]
    return np.stack([by_byte.sum(axis=axes) for axes in others], axis=1).reshape(-1, 4)


def sums(codes: Codes, markers: int, ploidy: int) -> tuple[HostIndex, HostVector, HostMask]:
    """Each marker's calls and total dose, and whether each animal has a call."""

    def of(own: Codes) -> tuple[HostIndex, HostVector]:
        if markers_per_row(codes) == 4:
            counts = tally(own)
            return counts[:, :3].sum(axis=1), counts[:, 1] + 2.0 * counts[:, 2]
        doses, called = unpack(own, np.float64, ploidy)
        return called.sum(axis=1), (doses * called).sum(axis=1)

    calls, totals = zip(*map(of, row_blocks(codes)))
    in_last_row = markers - markers_per_row(codes) * (len(codes) - 1)
    any_call = unpack(codes[-1:], np.float32, ploidy)[1][:in_last_row].any(axis=0)
    all_missing = np.iinfo(codes.dtype).max
    any_call |= codes[:-1].min(axis=0, initial=all_missing) < all_missing
    return np.concatenate(calls)[:markers], np.concatenate(totals)[:markers], any_call


def missing_by_animal(codes: Codes, counted: HostMask) -> HostIndex:
    """How many of the counted markers each animal lacks. Two-bit codes are never unpacked."""
    per_row = markers_per_row(codes)
    by_row = np.pad(counted, (0, per_row * len(codes) - len(counted))).reshape(-1, per_row)
    masks = (by_row << _SHIFTS[None, :per_row]).sum(axis=1, dtype=np.uint8)
    total, first = np.zeros(codes.shape[1], int), 0
    for block in row_blocks(codes):
        is_missing = block & block >> 1 if per_row == 4 else block == _MISSING_FRACTION
        flags = is_missing & masks[first : first + len(block), None]
        total += np.bitwise_count(flags).sum(axis=0, dtype=np.int32)
        first += len(block)
    return total


def sums_of_squares(codes: Codes, markers: int, ploidy: int) -> HostVector:
    """Each marker's sum of squared doses, over its calls."""

    def of(block: Codes) -> HostVector:
        if markers_per_row(codes) == 4:
            return tally(block) @ np.array([0.0, 1, 4, 0])
        doses, called = unpack(block, np.float64, ploidy)
        return (doses**2 * called).sum(axis=1)

    return np.concatenate([of(block) for block in row_blocks(codes)])[:markers]


def join_animals(parts: Sequence[Codes], markers: int, ploidy: int = 2) -> Codes:
    return np.hstack(_alike(parts, [markers] * len(parts), ploidy))


def _alike(parts: Sequence[Codes], markers: Sequence[int], ploidy: int) -> Sequence[Codes]:
    """All as fractions, if any part holds them."""

    def as_fractions(codes: Codes, count: int) -> Codes:
        doses, called = unpack(codes, np.float64, ploidy)
        return _pack_fractions(np.where(called, doses, np.nan)[:count], ploidy)

    mixed = len({part.dtype for part in parts}) > 1
    return list(map(as_fractions, parts, markers)) if mixed else parts
