"""The native products with packed doses. Nothing is unpacked: a byte, which holds one animal's four
markers, is the place in a table of 256 vectors.

For Z x the table holds the four markers' sum for each byte. For Z' x it gathers the animals that
have that byte. Several rows of bytes go through the animals together, which saves loads and stores.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxblup import limits
from jaxblup.kernels.cpu.values import Buffer, total

if TYPE_CHECKING:
    from jaxblup.kernels.cpu.code import Code
    from jaxblup.kernels.cpu.values import Value

ROWS_TOGETHER = 4  # their tables fit the first cache; a block's rows are a multiple of it
_TILE = 16_384  # animals, whose vectors fit the second
_MARKERS = 4 * ROWS_TOGETHER
_LANES = 16  # the most animals in a register
_BYTES_A_THREAD = 1 << 22
_CALLED = range(3)  # the fourth code is a missing dose


class Turn(NamedTuple):
    """Some rows, for a tile of animals."""

    rows: list[Buffer]
    means: Buffer  # of all markers
    marker: Value  # the first of these rows
    animals: tuple[Value, Value]


def turns(code: Code, doses: Any, result: Buffer, by_animal: bool) -> Iterator[Turn]:
    """The result starts at zero. Threads share its rows, so no sum depends on their number."""
    animals, rows = doses.codes.shape[-1], math.prod(doses.codes.shape[:2])
    codes = Buffer(code, doses.codes.address, (rows, animals), doses.codes.dtype)
    means = Buffer(code, doses.means.address, (4 * rows,), doses.means.dtype)
    threads = max(min(limits.cores(), rows * animals // _BYTES_A_THREAD), 1)
    of_animals = (code.integer(0), code.integer(animals))
    of_markers = (code.integer(0), code.integer(4 * rows))
    if by_animal:
        own = of_animals = code.share(animals, threads, _LANES)
    else:
        own = of_markers = code.share(4 * rows, threads, _MARKERS)
    for row in code.loop(*own):
        result[row] = 0

    first, stop = of_animals
    for tile in code.loop(0, (stop - first + _TILE - 1) / _TILE):
        start = first + tile * _TILE
        edges = (start, stop.where(stop.compare("<", start + _TILE), start + _TILE))
        for group in code.loop(*(marker / _MARKERS for marker in of_markers)):
            together = [codes.at(group * ROWS_TOGETHER + k) for k in range(ROWS_TOGETHER)]
            yield Turn(together, means, group * _MARKERS, edges)


def entry(doses: Any, dose: Value | int, mean: Value) -> Value:
    centred = dose - mean
    return centred * centred if doses.squared else centred


def times(code: Code, sums: Buffer, doses: Any, x: Buffer) -> None:
    """Z x."""
    lanes = x.shape[1]
    tables = code.local((ROWS_TOGETHER, 256, lanes), x.dtype)
    of_codes, of_halves = code.local((4, 4, lanes), x.dtype, 0), code.local((2, 16, lanes), x.dtype)
    for turn in turns(code, doses, sums, by_animal=True):
        for k in code.loop(0, ROWS_TOGETHER):
            for j in range(4):
                marker = turn.marker + 4 * k + j
                effect = x[marker]
                for dose in _CALLED:
                    of_codes[j, dose] = entry(doses, dose, turn.means[marker]) * effect
            for half in range(2):
                low, high = of_codes.at(2 * half), of_codes.at(2 * half + 1)
                _all_sums(code, of_halves.at(half), low, high)
            _all_sums(code, tables.at(k), of_halves.at(0), of_halves.at(1))
        for animal in code.loop(*turn.animals):
            sums[animal] += total(tables[k, row[animal]] for k, row in enumerate(turn.rows))


def _all_sums(code: Code, sums: Buffer, low: Buffer, high: Buffer) -> None:
    """By the low and the high bits of a place."""
    lows = [low[place] for place in range(len(low))]
    for place in code.loop(0, len(high)):
        for offset, value in enumerate(lows):
            sums[place * len(low) + offset] = value + high[place]


def transposed_times(code: Code, products: Buffer, doses: Any, x: Buffer) -> None:
    """Z' x."""
    lanes = x.shape[1]
    tables = code.local((ROWS_TOGETHER, 256, lanes), x.dtype)
    of_codes, of_halves = code.local((4, 4, lanes), x.dtype), code.local((2, 16, lanes), x.dtype)
    for turn in turns(code, doses, products, by_animal=False):
        for k in code.loop(0, ROWS_TOGETHER):
            for place in code.loop(0, 256):
                tables[k, place] = 0
        for animal in code.loop(*turn.animals):
            own, places = x[animal], [row[animal] for row in turn.rows]
            for row, place in enumerate(places):
                tables[row, place] += own
        for k in code.loop(0, ROWS_TOGETHER):
            _margins(code, tables.at(k), of_halves.at(0), of_halves.at(1))
            for half in range(2):
                _margins(code, of_halves.at(half), of_codes.at(2 * half), of_codes.at(2 * half + 1))
            for j in range(4):
                marker = turn.marker + 4 * k + j
                mean = turn.means[marker]
                parts = (entry(doses, dose, mean) * of_codes[j, dose] for dose in _CALLED)
                products[marker] += total(parts)


def _margins(code: Code, sums: Buffer, low: Buffer, high: Buffer) -> None:
    """The transpose of `_all_sums`."""
    low.store(0)
    for place in code.loop(0, len(high)):
        values = [sums[place * len(low) + offset] for offset in range(len(low))]
        high[place] = total(values)
        for offset, value in enumerate(values):
            low[offset] += value
