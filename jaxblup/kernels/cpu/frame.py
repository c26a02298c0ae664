"""How XLA calls a kernel: the few fields that it needs of the structures in jaxlib's `c_api.h`.

XLA keeps their layout within a major version of its foreign function interface.
"""

import functools
import os
import re
import sys
from pathlib import Path

import jax
from llvmlite import ir

_POINTER = ir.IntType(8).as_pointer()
_WORD = ir.IntType(32)
_SIZE = ir.IntType(64)
_HANDLER = ir.FunctionType(_POINTER, [_POINTER])  # a thread starts in such a function too
BODY = ir.FunctionType(ir.VoidType(), [_POINTER, ir.IntType(64)])  # with its thread's number
SUCCESS = _POINTER(None)
HAS_THREADS = os.name == "posix"

# The version whose header the offsets below were taken from. The kernels declare it whatever
# jaxlib is installed, so that an XLA which no longer supports it can refuse them.
WRITTEN_FOR = (0, 3)
# In bytes. Of XLA_FFI_CallFrame:
_EXTENSION, ARGUMENTS, RESULTS = 8, 72, 112
_ARGUMENT_LIST, _RESULT_LIST = 40, 80  # the XLA_FFI_Args and XLA_FFI_Rets that hold those two
_DATA, _DIMENSIONS = 24, 40  # of XLA_FFI_Buffer
_KIND, _METADATA = 8, 24  # of XLA_FFI_Metadata_Extension
_MAJOR, _MINOR, _TRAITS = 24, 28, 32  # of XLA_FFI_Metadata
_IS_QUERY = 1
# Each structure begins with its `struct_size`. It must reach past the last field that is used.
_FRAME_SIZE, _LIST_SIZE, _BUFFER_SIZE, _QUERY_SIZE, _METADATA_SIZE = 120, 40, 48, 32, 36


@functools.cache
def version() -> tuple[int, int] | None:
    """The version that the kernels declare, or None if the installed jaxlib has another major
    version, and so may have another layout."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    except OSError:
        return None
    major = re.search(r"#define XLA_FFI_API_MAJOR (\d+)", header)
    is_known = major is not None and int(major[1]) == WRITTEN_FOR[0] and sys.maxsize > 2**32
    return WRITTEN_FOR if is_known else None


def handler(body: ir.Function, name: str, threads: int) -> None:
    """Write the function that XLA calls. It answers the query for its version, or runs `body`.

    If a structure has an unexpected size, it returns without following any pointer in it. The
    trial kernel then fails, and no other kernel is used.
    """
    function = ir.Function(body.module, _HANDLER, name)
    entry, extended, query, call = (function.append_basic_block() for _ in range(4))
    builder, frame = ir.IRBuilder(entry), function.args[0]
    _return_unless_size(builder, frame, ">=", _FRAME_SIZE)
    extension = builder.load(_field(builder, frame, _EXTENSION))
    builder.cbranch(builder.icmp_unsigned("==", extension, _POINTER(None)), call, extended)

    builder.position_at_end(extended)
    kind = builder.load(_field(builder, extension, _KIND, _WORD))
    builder.cbranch(builder.icmp_unsigned("==", kind, _WORD(_IS_QUERY)), query, call)

    builder.position_at_end(query)
    _return_unless_size(builder, extension, ">=", _QUERY_SIZE)
    metadata = builder.load(_field(builder, extension, _METADATA))
    _return_unless_size(builder, metadata, ">=", _METADATA_SIZE)
    for offset, number in zip((_MAJOR, _MINOR, _TRAITS), (*WRITTEN_FOR, 0), strict=True):
        builder.store(_WORD(number), _field(builder, metadata, offset, _WORD))
    builder.ret(SUCCESS)

    builder.position_at_end(call)
    # The lists lie within the frame, so one that had grown would move the fields after it.
    for offset in (_ARGUMENT_LIST, _RESULT_LIST):
        _return_unless_size(builder, builder.gep(frame, [_WORD(offset)]), "==", _LIST_SIZE)
    _return_unless_size(builder, buffer(builder, frame, RESULTS, 0), ">=", _BUFFER_SIZE)
    _run(builder, body, frame, threads)
    builder.ret(SUCCESS)


def _return_unless_size(
    builder: ir.IRBuilder, structure: ir.Value, comparison: str, size: int
) -> None:
    stated = builder.load(_field(builder, structure, 0, _SIZE))
    with builder.if_then(builder.not_(builder.icmp_unsigned(comparison, stated, _SIZE(size)))):
        builder.ret(SUCCESS)


def _run(builder: ir.IRBuilder, body: ir.Function, frame: ir.Value, threads: int) -> None:
    """On threads of its own: to wait for XLA's, which may all be waiting, could take for ever."""
    module, begun = body.module, []
    for number in range(1, threads):
        start = ir.Function(module, _HANDLER, f"thread{number}")
        own = ir.IRBuilder(start.append_basic_block())
        own.call(body, [start.args[0], BODY.args[1](number)])
        own.ret(SUCCESS)
        handle = builder.alloca(_POINTER)
        status = _call(builder, "pthread_create", handle, SUCCESS, start, frame)
        begun.append((start, handle, status))
    builder.call(body, [frame, BODY.args[1](0)])
    for start, handle, status in begun:
        with builder.if_else(builder.icmp_signed("==", status, _WORD(0))) as (has_begun, failed):
            with has_begun:
                _call(builder, "pthread_join", builder.load(handle), SUCCESS)
            with failed:
                builder.call(start, [frame])


def _call(builder: ir.IRBuilder, name: str, *arguments: ir.Value) -> ir.Value:
    """A function of the C library, which returns a status."""
    signature = ir.FunctionType(_WORD, [argument.type for argument in arguments])
    known = builder.module.globals.get(name)
    return builder.call(known or ir.Function(builder.module, signature, name), arguments)


def buffer(builder: ir.IRBuilder, frame: ir.Value, side: int, place: int) -> ir.Value:
    """One of the ARGUMENTS or RESULTS."""
    buffers = builder.load(_field(builder, frame, side))
    return builder.load(_field(builder, buffers, 8 * place))


def data(builder: ir.IRBuilder, buffer: ir.Value) -> ir.Value:
    return builder.load(_field(builder, buffer, _DATA))


def rows(builder: ir.IRBuilder, buffer: ir.Value) -> ir.Value:
    dimensions = builder.load(_field(builder, buffer, _DIMENSIONS))
    return builder.load(_field(builder, dimensions, 0, ir.IntType(64)))


def _field(
    builder: ir.IRBuilder, base: ir.Value, offset: int, kind: ir.Type = _POINTER
) -> ir.Value:
    return builder.bitcast(builder.gep(base, [_WORD(offset)]), kind.as_pointer())
