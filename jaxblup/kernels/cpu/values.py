"""Numbers and arrays inside a kernel. Their operators write LLVM instructions.

An array's last axis is the vector's lanes, so x[i, a] of a (rows, effects, batch) array is one
vector for the whole batch, and x[i] is a `Row` of them. LLVM cuts vectors to fit the processor.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir

from jaxblup.kernels.cpu.vectors import DOUBLE

if TYPE_CHECKING:
    from jaxblup.kernels.cpu.code import Code

INTEGER = ir.IntType(64)
_FLOATS = {4: ir.FloatType(), 8: ir.DoubleType()}
_LANE = ir.IntType(32)
_CACHE_LINE = 64
_ROWS_AHEAD, _BYTES_AHEAD = 48, 4_096  # at most, for prefetching


def llvm_type(dtype: np.dtype, lanes: int = 1) -> ir.Type:
    one = _FLOATS[dtype.itemsize] if dtype.kind == "f" else ir.IntType(8 * dtype.itemsize)
    return one if lanes == 1 else ir.VectorType(one, lanes)


def _operator(of_floats: str, of_integers: str, swapped: bool = False) -> Callable[..., Any]:
    def operate(self: Value, other: Any) -> Any:
        if isinstance(other, Row):
            return NotImplemented
        a, b = self.beside(other)[:: -1 if swapped else 1]
        builder = self.code.builder
        if a.dtype.kind != "f":
            return a.like(getattr(builder, of_integers)(a.raw, b.raw))
        return a.like(getattr(builder, of_floats)(a.raw, b.raw, flags=("contract",)))

    return operate


class Value:
    """An integer, or a float in one or more lanes. Mixed precisions give the higher."""

    def __init__(self, code: Code, raw: ir.Value, dtype: np.dtype, lanes: int = 1) -> None:
        self.code, self.raw, self.dtype, self.lanes = code, raw, dtype, lanes

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swapped=True)
    __truediv__, __rtruediv__ = _operator("fdiv", "sdiv"), _operator("fdiv", "sdiv", swapped=True)

    __xor__, __or__ = _operator("", "xor"), _operator("", "or_")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")

    def like(self, raw: ir.Value) -> Value:
        return Value(self.code, raw, self.dtype, self.lanes)

    def compare(self, relation: str, other: Any) -> ir.Value:
        a, b = self.beside(other)
        builder = self.code.builder
        compare = builder.fcmp_ordered if a.dtype.kind == "f" else builder.icmp_signed
        return compare(relation, a.raw, b.raw)

    def where(self, condition: ir.Value, otherwise: Any) -> Value:
        a, b = self.beside(otherwise)
        return a.like(self.code.builder.select(condition, a.raw, b.raw))

    def with_lanes(self, lanes: int) -> Value:
        """Cut to so many lanes, or filled up with copies of the first."""
        if lanes == self.lanes:
            return self
        chosen = ir.VectorType(_LANE, lanes)([k if k < self.lanes else 0 for k in range(lanes)])
        raw = self.code.builder.shuffle_vector(self.raw, self.raw, chosen)
        return Value(self.code, raw, self.dtype, lanes)

    def ahead(self, buffer: Buffer, step: int = 1) -> Value:
        """The index some turns of a loop from here, within a buffer's rows."""
        row_bytes = math.prod(buffer.shape[1:]) * buffer.dtype.itemsize
        later = self + step * min(max(_BYTES_AHEAD // row_bytes, 2), _ROWS_AHEAD)
        rows = self.code.rows(buffer)
        return later.where(later.compare("<", rows) if step > 0 else later.compare(">=", 0), self)

    def sqrt(self) -> Value:
        """Of one lane."""
        root = self.code.module.declare_intrinsic("llvm.sqrt", [self.raw.type])
        return self.like(self.code.builder.call(root, [self.raw]))

    def beside(self, other: Value | float) -> tuple[Value, Value]:
        """Both, in one type."""
        if not isinstance(other, Value):
            other = self.code.constant(other, self.dtype)
        dtype, lanes = np.promote_types(self.dtype, other.dtype), max(self.lanes, other.lanes)
        return self.to(dtype, lanes), other.to(dtype, lanes)

    def to(self, dtype: np.dtype, lanes: int) -> Value:
        builder, raw = self.code.builder, self.raw
        if dtype != self.dtype:
            narrow = builder.fptrunc if dtype.kind == "f" else builder.trunc
            convert = builder.fpext if dtype == DOUBLE else narrow
            raw = convert(raw, llvm_type(dtype, self.lanes))
        if lanes != self.lanes:
            empty = llvm_type(dtype, lanes)(ir.Undefined)
            first = builder.insert_element(empty, raw, _LANE(0))
            raw = builder.shuffle_vector(first, empty, ir.VectorType(_LANE, lanes)(None))
        return Value(self.code, raw, dtype, lanes)


class Row:
    """A level's effects, or a record's traits: one vector for each."""

    def __init__(self, values: Iterable[Value]) -> None:
        self.values = list(values)

    def __add__(self, other: Row) -> Row:
        return Row(a + b for a, b in zip(self.values, other.values, strict=True))

    def __sub__(self, other: Row) -> Row:
        return Row(a - b for a, b in zip(self.values, other.values, strict=True))

    def __mul__(self, factor: Value | float) -> Row:
        return Row(a * factor for a in self.values)

    __rmul__ = __mul__

    def __getitem__(self, place: int) -> Value:
        return self.values[place]

    def dot(self, other: Row) -> Value:
        return total(a * b for a, b in zip(self.values, other.values, strict=True))

    def to(self, dtype: np.dtype) -> Row:
        return Row(a.to(dtype, a.lanes) for a in self.values)


def total(parts: Iterable[Any]) -> Any:
    first, *others = parts
    return sum(others, first)


class Buffer:
    """An array in memory. Indexing loads or stores what is left: a number, a vector or a row.

    Nothing is checked against its bounds.
    """

    def __init__(
        self, code: Code, address: Callable[[], ir.Value], shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        self.code, self.address, self.shape, self.dtype = code, address, shape, dtype

    def __len__(self) -> int:
        return self.shape[0]

    def at(self, *indices: Value | int) -> Buffer:
        """A part of it, which is not loaded yet."""
        address, shape = self.address(), self.shape
        for index in indices:
            shape = shape[1:]
            offset = self.code.integer(index * math.prod(shape))
            address = self.code.builder.gep(address, [offset.raw])
        return Buffer(self.code, lambda: address, shape, self.dtype)

    def where(self, condition: ir.Value, otherwise: Buffer) -> Buffer:
        address = self.code.builder.select(condition, self.address(), otherwise.address())
        address.set_metadata("unpredictable", self.code.module.add_metadata([]))
        return Buffer(self.code, lambda: address, self.shape, self.dtype)

    def __getitem__(self, indices: Any) -> Any:
        return self.at(*_as_tuple(indices)).load()

    def __setitem__(self, indices: Any, value: Row | Value | float) -> None:
        self.at(*_as_tuple(indices)).store(value)

    def load(self) -> Any:
        if len(self.shape) == 2:
            return Row(self[a] for a in range(len(self)))
        raw = self.code.builder.load(self._vector(), align=self.dtype.itemsize)
        if self.dtype.kind == "i":  # an index
            return self.code.integer(self.code.builder.sext(raw, INTEGER))
        if self.dtype == np.uint8:  # a place in a table
            return self.code.integer(self.code.builder.zext(raw, INTEGER))
        return Value(self.code, raw, self.dtype, math.prod(self.shape))

    def store(self, value: Row | Value | float) -> None:
        """A number fills it."""
        if isinstance(value, Row):
            for a in range(len(self)):
                self[a] = value[a]
        elif len(self.shape) > 1:
            rows: Iterable[Any] = range(len(self)) if len(self.shape) == 2 else self.code.over(self)
            for row in rows:
                self[row] = value
        else:
            own = value if isinstance(value, Value) else self.code.constant(value, self.dtype)
            raw = own.to(self.dtype, math.prod(self.shape)).raw
            self.code.builder.store(raw, self._vector(), align=self.dtype.itemsize)

    def prefetch(self) -> None:
        """Start to bring it into the cache."""
        builder, word = self.code.builder, ir.IntType(32)
        start = builder.bitcast(self.address(), ir.IntType(8).as_pointer())
        signature = ir.FunctionType(ir.VoidType(), [start.type, word, word, word])
        hint = self.code.module.declare_intrinsic("llvm.prefetch.p0", fnty=signature)
        for offset in range(0, math.prod(self.shape) * self.dtype.itemsize, _CACHE_LINE):
            builder.call(hint, [builder.gep(start, [INTEGER(offset)]), word(0), word(3), word(1)])

    def stream(self, row: Value, step: int = 1) -> None:
        """Prefetch for a loop over its rows. The processor cannot follow long rows backward."""
        if math.prod(self.shape[1:]) * self.dtype.itemsize >= _CACHE_LINE // 2:
            self.at(row.ahead(self, step)).prefetch()

    def add(self, value: Row | Value) -> None:
        self.store(self.load() + value)

    def times(self, row: Row, transposed: bool = False) -> Row:
        """This block, or its transpose, times a row."""
        return self.code.product(self, row, transposed)

    def symmetric_times(self, row: Row) -> Row:
        """Its transpose is the quicker for a batch of one."""
        return self.times(row, transposed=True)

    def _vector(self) -> ir.Value:
        kind = llvm_type(self.dtype, math.prod(self.shape))
        return self.code.builder.bitcast(self.address(), kind.as_pointer())


def _as_tuple(indices: Any) -> tuple:
    return indices if isinstance(indices, tuple) else (indices,)
