"""The products of doses.py for a single column, with AVX-512. The lanes are then animals, and half
a byte is the place in a table of 16 numbers, which stays in registers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir

from jaxblup.kernels.cpu.doses import ROWS_TOGETHER, Turn, entry, turns
from jaxblup.kernels.cpu.values import Buffer, Value, llvm_type, total

if TYPE_CHECKING:
    from jaxblup.kernels.cpu.code import Code

_REGISTER = 64  # bytes
_CODES = (np.arange(16) % 4, np.arange(16) // 4)  # of a half byte's two markers


def times(code: Code, sums: Buffer, doses: Any, x: Buffer) -> None:
    for turn in turns(code, doses, sums, by_animal=True):
        tables = []
        for half in range(2 * len(turn.rows)):
            pair = (2 * half, 2 * half + 1)
            tables.append(total(_table(doses, turn, j) * x[turn.marker + j] for j in pair))
        for animal, lanes in _in_lanes(code, turn, x.dtype):
            halves = [half for row in turn.rows for half in _halves(row, animal, lanes, x.dtype)]
            _run(sums, animal, lanes).add(total(map(_looked_up, tables, halves)))


def transposed_times(code: Code, products: Buffer, doses: Any, x: Buffer) -> None:
    width = _REGISTER // x.dtype.itemsize
    sums = [code.local((width,), x.dtype) for _ in range(4)]
    spread = code.local((width,), x.dtype)
    for turn in turns(code, doses, products, by_animal=False):
        for k, row in enumerate(turn.rows):
            tables = [_table(doses, turn, 4 * k + j) for j in range(4)]
            own = [products.at(turn.marker + 4 * k + j) for j in range(4)]
            for one in sums:
                one.store(0)
            for animal, lanes in _in_lanes(code, turn, x.dtype):
                halves, values = _halves(row, animal, lanes, x.dtype), _run(x, animal, lanes).load()
                for j, into in enumerate(sums if lanes > 1 else own):
                    into.add(_looked_up(tables[j], halves[j // 2]) * values)
            for one, product in zip(sums, own):
                spread.store(one.load())
                product.add(total(spread[lane] for lane in range(width)))


def _table(doses: Any, turn: Turn, j: int) -> Value:
    """The entry of the turn's marker j, for each value of its half byte."""
    mean, codes = turn.means[turn.marker + j], _CODES[j % 2]

    def constant(numbers: np.ndarray) -> Value:
        raw = llvm_type(mean.dtype, 16)(numbers.astype(float).tolist())
        return Value(mean.code, raw, mean.dtype, 16)

    return entry(doses, constant(codes), mean) * constant(codes < 3)


def _in_lanes(code: Code, turn: Turn, dtype: np.dtype) -> Iterator[tuple[Value, int]]:
    """A loop over whole registers of animals, and one over those that are left."""
    (start, stop), lanes = turn.animals, _REGISTER // dtype.itemsize
    count = (stop - start) / lanes
    for step in code.loop(0, count):
        yield start + step * lanes, lanes
    for animal in code.loop(start + count * lanes, stop):
        yield animal, 1


def _run(buffer: Buffer, first: Value, lanes: int) -> Buffer:
    return Buffer(buffer.code, buffer.at(first).address, (lanes,), buffer.dtype)


def _halves(row: Buffer, animal: Value, lanes: int, dtype: np.dtype) -> tuple[Value, Value]:
    """As integers of the floats' size. Only their low four bits count."""
    builder, places = row.code.builder, np.dtype(f"i{dtype.itemsize}")
    row.at(animal + ROWS_TOGETHER * len(row)).prefetch()  # for the next turn
    address = builder.bitcast(row.at(animal).address(), llvm_type(row.dtype, lanes).as_pointer())
    raw = builder.zext(builder.load(address, align=1), llvm_type(places, lanes))
    low = Value(row.code, raw, places, lanes)
    return low, low >> 4


def _looked_up(table: Value, places: Value) -> Value:
    code, lanes = table.code, places.lanes
    if lanes == 1:
        place = code.builder.and_(places.raw, places.raw.type(15))
        return Value(code, code.builder.extract_element(table.raw, place), table.dtype)
    if lanes == 16:
        name, operands = "permvar.sf", [table.raw, places.raw]
    else:
        ranges = (ir.VectorType(ir.IntType(32), 8)([*range(k, k + 8)]) for k in (0, 8))
        low, high = (code.builder.shuffle_vector(table.raw, table.raw, own) for own in ranges)
        name, operands = "vpermi2var.pd", [low, places.raw, high]
    signature = ir.FunctionType(llvm_type(table.dtype, lanes), [x.type for x in operands])
    permute = code.module.declare_intrinsic(f"llvm.x86.avx512.{name}.512", fnty=signature)
    return Value(code, code.builder.call(permute, operands), table.dtype, lanes)
