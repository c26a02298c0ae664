"""A pass with two forms behind one signature: JAX's, and machine code for the CPU.

The JAX form defines it, and serves accelerators, exported programs, derivatives, `vmap` and small
arrays. The choice is made when a program is lowered, since only then is its platform known.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

Function = TypeVar("Function", bound=Callable[..., Any])
# Writes a kernel, given the `Code`, then the results and the arguments with `Buffer`s for arrays.
Writer = Callable[..., None]
Shapes = tuple[jax.ShapeDtypeStruct, ...]

LEAST_ROWS = 1_000  # below it, XLA's own code is as quick
LONGEST_AXIS = 64  # of effects or of a batch, which a kernel spells out
_FLOATS = {np.dtype(np.float32), np.dtype(np.float64)}


@dataclass(frozen=True)
class _Native:
    write: Writer
    arguments: Any  # the shape of their tree
    results: Any


def two_forms(write: Writer, always: bool = False) -> Callable[[Function], Function]:
    """Give a function of pytrees the native form that `write` writes: for many rows, or `always`.

    Its first argument's arrays may have any shape. The others', and the results, are spelt out
    beyond their first axis.
    """

    def decorate(jax_form: Any) -> Any:
        @functools.partial(jax.jit, inline=True)
        def either(*arguments: Any) -> Any:
            leaves, tree = jax.tree.flatten(arguments)
            jaxpr, shapes = jax.make_jaxpr(jax_form, return_shape=True)(*arguments)
            if not _is_narrow((arguments[1:], shapes)):
                results = jaxpr_as_fun(jaxpr)(*leaves)
            else:
                native = _Native(write, tree, jax.tree.structure(shapes))
                results = _pass.bind(*leaves, jaxpr=jaxpr, native=native)
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

        @functools.wraps(jax_form)
        def chosen(*arguments: Any) -> Any:
            is_native = _is_allowed() and (always or _rows(arguments) >= LEAST_ROWS)
            return (either if is_native else jax_form)(*arguments)

        return chosen

    return decorate


def is_native_here() -> bool:
    """Whether passes on the default device take their native form."""
    from jaxblup.kernels.cpu.frame import version

    return _is_allowed() and jax.default_backend() == "cpu" and version() is not None


def _is_allowed() -> bool:
    return os.environ.get("JAXBLUP_NATIVE") != "0"


def _rows(tree: Any) -> int:
    return max(np.shape(x)[0] if np.ndim(x) else 0 for x in jax.tree.leaves(tree))


def _is_narrow(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree)
    floats = {x.dtype for x in leaves if x.dtype.kind not in "iub"}
    is_short = all(0 < length <= LONGEST_AXIS for x in leaves for length in x.shape[1:])
    return is_short and len(floats) <= 1 and floats <= _FLOATS


def _in_jax(*leaves: Any, jaxpr: ClosedJaxpr, native: _Native) -> list[Any]:
    return jaxpr_as_fun(jaxpr)(*leaves)


def _in_machine_code(*leaves: Any, jaxpr: ClosedJaxpr, native: _Native) -> list[Any]:
    return _kernel(native, _shapes(leaves), _shapes(jaxpr.out_avals))(leaves)


def _shapes(arrays: Any) -> Shapes:
    return tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays)


@functools.lru_cache(maxsize=256)
def _kernel(native: _Native, given: Shapes, wanted: Shapes) -> Callable[[Any], list[Any]]:
    """A model's programs share most of their passes, and writing one takes a while."""
    from jaxblup.kernels.cpu import compiler
    from jaxblup.kernels.cpu.code import Code

    code = Code()
    arguments = native.arguments.unflatten(map(code.argument, range(len(given)), given))
    results = native.results.unflatten(map(code.result, wanted))
    native.write(code, results, *arguments)
    text, operands, shapes, aliases = code.finish(), code.operands, code.results, code.aliases

    def call(leaves: Any) -> list[Any]:
        name = compiler.register(native.write.__name__, text)
        kernel = jax.ffi.ffi_call(name, shapes, input_output_aliases=aliases)
        return list(kernel(*(leaves[place] for place in operands)))[: len(wanted)]

    return call


def _lower_for_cpu(context: Any, *values: Any, **parameters: Any) -> Any:
    from jaxblup.kernels.cpu.frame import version

    # An exported program must run in a process that has none of our kernels.
    is_portable = context.module_context.lowering_parameters.for_export
    form = _in_jax if is_portable or version() is None else _in_machine_code
    return mlir.lower_fun(form)(context, *values, **parameters)


def _of_some(leaves: Any, places: list[int], jaxpr: ClosedJaxpr) -> Callable[..., list[Any]]:
    """The JAX form, as a function of the arguments at these places."""

    def function(*chosen: Any) -> list[Any]:
        given = dict(zip(places, chosen))
        return jaxpr_as_fun(jaxpr)(*(given.get(place, x) for place, x in enumerate(leaves)))

    return function


def _jvp(leaves: Any, tangents: Any, jaxpr: ClosedJaxpr, native: _Native) -> Any:
    moving = [place for place, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    own, rates = ([values[place] for place in moving] for values in (leaves, tangents))
    return jax.jvp(_of_some(leaves, moving, jaxpr), own, rates)


def _transpose(cotangents: Any, *leaves: Any, jaxpr: ClosedJaxpr, native: _Native) -> list[Any]:
    linear = [place for place, x in enumerate(leaves) if ad.is_undefined_primal(x)]
    avals = [jaxpr.in_avals[place] for place in linear]
    transposed = jax.linear_transpose(_of_some(leaves, linear, jaxpr), *avals)
    found = dict(zip(linear, transposed([ad.instantiate_zeros(x) for x in cotangents])))
    return [found.get(place) for place in range(len(leaves))]


def _vmap(leaves: Any, axes: Any, jaxpr: ClosedJaxpr, native: _Native) -> Any:
    results = jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes))(*leaves)
    return results, [0] * len(results)


_pass = Primitive("jaxblup_pass")
_pass.multiple_results = True
_pass.def_impl(_in_jax)
_pass.def_abstract_eval(lambda *_, jaxpr, native: jaxpr.out_avals)
mlir.register_lowering(_pass, mlir.lower_fun(_in_jax))
mlir.register_lowering(_pass, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_pass] = _jvp
ad.primitive_transposes[_pass] = _transpose
batching.primitive_batchers[_pass] = _vmap
