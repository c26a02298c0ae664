"""A kernel as it is being written: its loops, its local arrays, and the buffers from XLA."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from llvmlite import ir

from jaxblup.kernels.cpu import frame
from jaxblup.kernels.cpu.products import times
from jaxblup.kernels.cpu.values import INTEGER, Buffer, Value, llvm_type

NAME = "kernel"
_WRITTEN_OUT = 8
_INDEX = np.dtype(np.int64)


class Code:
    """Only the arguments that it touches become operands, so XLA need not compute the others."""

    product = staticmethod(times)

    def __init__(self) -> None:
        self.module = ir.Module()
        self.operands: list[int] = []  # the places of those arguments
        self.results: list[jax.ShapeDtypeStruct] = []
        self.aliases: dict[int, int] = {}  # from an operand to the result in its memory
        self._places: dict[Buffer, int] = {}
        self._handed: dict[Buffer, Callable[[], ir.Value]] = {}

        self._threads = 1

        self._body = body = ir.Function(self.module, frame.BODY, "body")
        self._frame, self._thread = body.args
        self._entry = ir.IRBuilder(body.append_basic_block())  # for addresses and local arrays
        self.builder = ir.IRBuilder(body.append_basic_block())
        self._entry.position_before(self._entry.branch(self.builder.block))

    def finish(self) -> str:
        self.builder.ret_void()
        frame.handler(self._body, NAME, self._threads)
        return str(self.module)

    def argument(self, place: int, like: Any) -> Buffer:
        @functools.cache
        def handed() -> ir.Value:
            self.operands.append(place)
            return frame.buffer(self._entry, self._frame, frame.ARGUMENTS, len(self.operands) - 1)

        return self._buffer(handed, place, like.shape, like.dtype)

    def result(self, like: Any, shape: tuple[int, ...] | None = None, dtype: Any = None) -> Buffer:
        """XLA knows it as `like`, and the kernel by any other shape and type."""
        place = len(self.results)
        self.results.append(jax.ShapeDtypeStruct(like.shape, like.dtype))
        handed = frame.buffer(self._entry, self._frame, frame.RESULTS, place)
        return self._buffer(
            lambda: handed, place, shape or like.shape, like.dtype if dtype is None else dtype
        )

    def overwrite(self, argument: Buffer, result: Buffer | None = None) -> Buffer:
        """Let a result start as an argument. XLA copies that only if it still needs it."""
        result = self.result(argument) if result is None else result
        argument.address()
        self.aliases[self.operands.index(self._places[argument])] = self._places[result]
        return result

    def scratch(self, shape: tuple[int, ...], dtype: np.dtype) -> Buffer:
        """A large array without values. To XLA it is words, so JAX need not allow float64."""
        words = jax.ShapeDtypeStruct((*shape, dtype.itemsize // 4), np.int32)
        return self.result(words, shape, dtype)

    def local(self, shape: tuple[int, ...], dtype: np.dtype, value: Any = None) -> Buffer:
        """A small array, which stays in registers where it can."""
        space = self._entry.alloca(ir.ArrayType(llvm_type(dtype), math.prod(shape)))
        space.align = 64
        address = self._entry.bitcast(space, llvm_type(dtype).as_pointer())
        buffer = Buffer(self, lambda: address, shape, dtype)
        if value is not None:
            buffer.store(value)
        return buffer

    def constant(self, number: float, dtype: np.dtype) -> Value:
        return Value(self, llvm_type(dtype)(dtype.type(number).item()), dtype)

    def integer(self, number: Value | ir.Value | int) -> Value:
        if isinstance(number, Value):
            return number
        return Value(self, number if isinstance(number, ir.Value) else INTEGER(number), _INDEX)

    def loop(
        self, first: Value | int, stop: Value | int, backward: bool = False
    ) -> Iterator[Value]:
        """The body of a `for` over this is written once, and runs for each index."""
        builder, first, stop = self.builder, self.integer(first), self.integer(stop)
        before = builder.block
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)

        builder.position_at_end(head)
        counter = builder.phi(INTEGER)
        counter.add_incoming((stop if backward else first).raw, before)
        index = self.integer(counter)
        goes_on = index.compare(">", first) if backward else index.compare("<", stop)
        builder.cbranch(goes_on, body, after)

        builder.position_at_end(body)
        following = index - 1 if backward else index + 1
        yield following if backward else index
        counter.add_incoming(following.raw, builder.block)
        builder.branch(head)
        builder.position_at_end(after)

    def share(self, count: int, threads: int, unit: int) -> tuple[Value, Value]:
        """Have so many threads run the kernel. Each gets its own range of the `count`, which starts
        at a whole `unit`. They must not write to the same memory."""
        self._threads = threads if frame.HAS_THREADS else 1
        each = unit * -(-count // (unit * self._threads))
        edges = (self.integer(self._thread) * each + offset for offset in (0, each))
        first, stop = (edge.where(edge.compare("<", count), count) for edge in edges)
        return first, stop

    def rows(self, buffer: Buffer) -> Value:
        """Of a whole buffer they are read when it runs, so one kernel serves every size."""
        handed = self._handed.get(buffer)
        return self.integer(len(buffer) if handed is None else frame.rows(self._entry, handed()))

    def over(self, buffer: Buffer, backward: bool = False) -> Iterator[Value]:
        return self.loop(0, self.rows(buffer), backward)

    def few(self, count: int) -> Iterable[Any]:
        """A loop that is written out if it is short."""
        return range(count) if count <= _WRITTEN_OUT else self.loop(0, count)

    def _buffer(
        self, handed: Callable[[], ir.Value], place: int, shape: tuple[int, ...], dtype: np.dtype
    ) -> Buffer:
        @functools.cache
        def address() -> ir.Value:
            data = frame.data(self._entry, handed())
            return self._entry.bitcast(data, llvm_type(dtype).as_pointer())

        buffer = Buffer(self, address, shape, dtype)
        self._places[buffer], self._handed[buffer] = place, handed
        return buffer
