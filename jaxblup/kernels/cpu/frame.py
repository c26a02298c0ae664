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
_HANDLER = ir.FunctionType(_POINTER, [_POINTER])  # a thread starts in such a function too
BODY = ir.FunctionType(ir.VoidType(), [_POINTER, ir.IntType(64)])  # with its thread's number
SUCCESS = _POINTER(None)
HAS_THREADS = os.name == "posix"

_KNOWN_MAJOR = 0
# In bytes. Of XLA_FFI_CallFrame:
_EXTENSION, ARGUMENTS, RESULTS = 8, 72, 112
_DATA, _DIMENSIONS = 24, 40  # of XLA_FFI_Buffer
_KIND, _METADATA = 8, 24  # of XLA_FFI_Metadata_Extension
_MAJOR, _MINOR, _TRAITS = 24, 28, 32  # of XLA_FFI_Metadata
_IS_QUERY = 1


@functools.cache
def version() -> tuple[int, int] | None:
    """That of the installed jaxlib, or None if its layout may be another."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    except OSError:
        return None
    found = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    is_known = len(found) == 2 and int(found["MAJOR"]) == _KNOWN_MAJOR and sys.maxsize > 2**32
    return (_KNOWN_MAJOR, int(found["MINOR"])) if is_known else None


def handler(body: ir.Function, name: str, threads: int) -> None:
    """Write the function that XLA calls. It answers the query for its version, or runs `body`."""
    function = ir.Function(body.module, _HANDLER, name)
    entry, extended, query, call = (function.append_basic_block() for _ in range(4))
    builder = ir.IRBuilder(entry)
    extension = builder.load(_field(builder, function.args[0], _EXTENSION))
    builder.cbranch(builder.icmp_unsigned("==", extension, _POINTER(None)), call, extended)

    builder.position_at_end(extended)
    kind = builder.load(_field(builder, extension, _KIND, _WORD))
    builder.cbranch(builder.icmp_unsigned("==", kind, _WORD(_IS_QUERY)), query, call)

    builder.position_at_end(query)
    metadata = builder.load(_field(builder, extension, _METADATA))
    for offset, number in zip((_MAJOR, _MINOR, _TRAITS), (*(version() or ()), 0), strict=True):
        builder.store(_WORD(number), _field(builder, metadata, offset, _WORD))
    builder.ret(SUCCESS)

    builder.position_at_end(call)
    _run(builder, body, function.args[0], threads)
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
