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
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxblup.arrays import cpu_device

Function = TypeVar("Function", bound=Callable[..., Any])
# Writes a kernel, given the `Code`, then the results and the arguments with `Buffer`s for arrays.
Writer = Callable[..., None]
Shapes = tuple[jax.ShapeDtypeStruct, ...]

LEAST_ROWS = 1_000  # below it, XLA's own code is as quick
LONGEST_AXIS = 64  # of effects or of a batch, which a kernel spells out
_FLOATS = {np.dtype(np.float32), np.dtype(np.float64)}


@dataclass(frozen=True)
class _Forms:
    write: Writer
    in_jax: Callable[..., Any]
    arguments: Any  # the shape of their tree
    results: Any
    avals: tuple[Any, ...]  # of the results
    is_double: bool  # whether x64 was on at the call


def two_forms(
    write: Writer, like: Callable[..., Any] | None = None, always: bool = False
) -> Callable[[Function], Function]:
    """Give a function of pytrees the native form that `write` writes: for many rows, or `always`.

    Its first argument's arrays may have any shape. The others', and the results, are spelt out
    beyond their first axis. `like` takes the same arguments and returns arrays shaped like the
    results, so that a long JAX form is traced only where it is used.
    """

    def decorate(jax_form: Any) -> Any:
        in_jax = jax.jit(jax_form, inline=True)

        @functools.partial(jax.jit, inline=True)
        def either(*arguments: Any) -> Any:
            # Under shard_map a result's type also says between which devices it differs.
            is_mapped = bool(jax.sharding.get_abstract_mesh().manual_axes)
            typed = in_jax if like is None or is_mapped else like
            jaxpr, shapes = jax.make_jaxpr(typed, return_shape=True)(*arguments)
            if not _is_narrow((arguments[1:], shapes)):
                return in_jax(*arguments)
            leaves, tree = jax.tree.flatten(arguments)
            results, is_double = jax.tree.structure(shapes), jax.config.values["jax_enable_x64"]
            forms = _Forms(write, in_jax, tree, results, tuple(jaxpr.out_avals), is_double)
            return forms.results.unflatten(_pass.bind(*leaves, forms=forms))

        @functools.wraps(jax_form)
        def chosen(*arguments: Any) -> Any:
            is_worth_it = has_known_shapes(arguments) and (always or _rows(arguments) >= LEAST_ROWS)
            is_native = is_worth_it and _is_allowed()
            return (either if is_native else jax_form)(*arguments)

        return chosen

    return decorate


def is_native_here() -> bool:
    """Whether passes on the default device take their native form."""
    return jax.default_backend() == "cpu" and _is_allowed()


def has_known_shapes(tree: Any) -> bool:
    """Whether no size is symbolic. Only an exported program has such sizes, and it takes the JAX
    form in any case."""
    lengths = (length for x in jax.tree.leaves(tree) for length in np.shape(x))
    return not any(map(jax.export.is_symbolic_dim, lengths))


def _is_allowed() -> bool:
    if os.environ.get("JAXBLUP_NATIVE") == "0" or cpu_device() is None:
        return False
    from jaxblup.kernels.cpu.trial import kernels_work

    return kernels_work()


def _rows(tree: Any) -> int:
    return max(np.shape(x)[0] if np.ndim(x) else 0 for x in jax.tree.leaves(tree))


def _is_narrow(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree)
    floats = {x.dtype for x in leaves if x.dtype.kind not in "iub"}
    is_short = all(0 < length <= LONGEST_AXIS for x in leaves for length in x.shape[1:])
    return is_short and len(floats) <= 1 and floats <= _FLOATS


def _in_jax(*leaves: Any, forms: _Forms) -> list[Any]:
    with jax.enable_x64(forms.is_double):
        results = jax.tree.leaves(forms.in_jax(*forms.arguments.unflatten(leaves)))
    assert _shapes(results) == _shapes(forms.avals), forms.write
    return results


def _in_machine_code(*leaves: Any, forms: _Forms) -> list[Any]:
    return _kernel(forms, _shapes(leaves))(leaves)


def _shapes(arrays: Any) -> Shapes:
    return tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays)


@functools.lru_cache(maxsize=256)
def _kernel(forms: _Forms, given: Shapes) -> Callable[[Any], list[Any]]:
    """A model's programs share most of their passes, and writing one takes a while."""
    from jaxblup.kernels.cpu import compiler
    from jaxblup.kernels.cpu.code import Code

    code, wanted = Code(), _shapes(forms.avals)
    arguments = forms.arguments.unflatten(map(code.argument, range(len(given)), given))
    results = forms.results.unflatten(map(code.result, wanted))
    forms.write(code, results, *arguments)
    text, operands, shapes, aliases = code.finish(), code.operands, code.results, code.aliases

    def call(leaves: Any) -> list[Any]:
        name = compiler.register(forms.write.__name__, text)
        if compiler.has_given_up():
            return _in_jax(*leaves, forms=forms)
        kernel = jax.ffi.ffi_call(name, shapes, input_output_aliases=aliases)
        return list(kernel(*(leaves[place] for place in operands)))[: len(wanted)]

    return call


def _lower_for_cpu(context: Any, *values: Any, **parameters: Any) -> Any:
    from jaxblup.kernels.cpu.compiler import has_given_up

    # An exported program must run in a process that has none of our kernels.
    is_portable = context.module_context.lowering_parameters.for_export
    form = _in_jax if is_portable or has_given_up() else _in_machine_code
    return mlir.lower_fun(form)(context, *values, **parameters)


def _of_some(leaves: Any, places: list[int], forms: _Forms) -> Callable[..., list[Any]]:
    """The JAX form, as a function of the arguments at these places."""

    def function(*chosen: Any) -> list[Any]:
        given = dict(zip(places, chosen))
        return _in_jax(*(given.get(place, x) for place, x in enumerate(leaves)), forms=forms)

    return function


def _jvp(leaves: Any, tangents: Any, forms: _Forms) -> Any:
    moving = [place for place, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    own, rates = ([values[place] for place in moving] for values in (leaves, tangents))
    return jax.jvp(_of_some(leaves, moving, forms), own, rates)


def _transpose(cotangents: Any, *leaves: Any, forms: _Forms) -> list[Any]:
    linear = [place for place, x in enumerate(leaves) if ad.is_undefined_primal(x)]
    avals = [leaves[place].aval for place in linear]
    transposed = jax.linear_transpose(_of_some(leaves, linear, forms), *avals)
    found = dict(zip(linear, transposed([ad.instantiate_zeros(x) for x in cotangents])))
    return [found.get(place) for place in range(len(leaves))]


def _vmap(leaves: Any, axes: Any, forms: _Forms) -> Any:
    results = jax.vmap(functools.partial(_in_jax, forms=forms), tuple(axes))(*leaves)
    return results, [0] * len(results)


_pass = Primitive("jaxblup_pass")
_pass.multiple_results = True
_pass.def_impl(_in_jax)
_pass.def_abstract_eval(lambda *_, forms: forms.avals)
mlir.register_lowering(_pass, mlir.lower_fun(_in_jax))
mlir.register_lowering(_pass, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_pass] = _jvp
ad.primitive_transposes[_pass] = _transpose
batching.primitive_batchers[_pass] = _vmap
