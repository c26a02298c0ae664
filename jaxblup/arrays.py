"""Array conventions, on the host and on the device.

Unknowns are `(rows, effects, batch)` arrays. The batch is last, so a gather or a scatter
moves one contiguous row for all right-hand sides at once.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxblup.exceptions import InputError

Columns = Float[Array, "rows effects batch"]
Blocks = Float[Array, "rows effects effects"]
Square = Float[Array, "effects effects"]
Vector = Float[Array, " rows"]
Index = Int[Array, " rows"]
Scalar = Float[Array, ""]
HostVector = Float[np.ndarray, " rows"]
HostMatrix = Float[np.ndarray, "rows columns"]
HostBlocks = Float[np.ndarray, "rows effects effects"]
HostIndex = Int[np.ndarray, " rows"]
HostMask = Bool[np.ndarray, " rows"]

Tree = TypeVar("Tree")
NOT_TRACEABLE = (
    "This input is used in NumPy, so it cannot be traced by jit, vmap or grad. The model and the "
    "variances can be traced in blup, pev, contrasts, simulate, log_likelihood and reml_loss."
)


def float_dtype() -> np.dtype:
    """float64 if the user enabled it in JAX, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def to_device(values: Any) -> Array:
    """A device copy, with floats at the working precision and integers in 32 bits."""
    values = np.asarray(values)
    dtype = {"f": float_dtype(), "b": np.dtype(bool)}.get(values.dtype.kind, np.dtype(np.int32))
    return jax.device_put(values.astype(dtype))


def to_host(values: Any) -> Float[np.ndarray, "..."]:
    """The values as a NumPy array of float64."""
    try:
        return np.asarray(values, np.float64)
    except jax.errors.TracerArrayConversionError as error:
        raise InputError(NOT_TRACEABLE) from error


def cpu_device() -> Any:
    """This process's first CPU device, or None if JAX was told to use only an accelerator."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


@contextmanager
def outside_transformations() -> Iterator[None]:
    """Compute at once in this block, even if the caller is being traced or has set a mesh."""
    with jax.core.eval_context(), _without_mesh():
        yield


def _without_mesh() -> AbstractContextManager[None]:
    # To JAX, a mesh set to None differs from none at all, and every program would be made again.
    if jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    try:
        return jax.set_mesh(None)
    except ValueError:  # within `shard_map`, or a `vmap` whose axis has a name
        return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


@contextmanager
def in_float64(tree: Tree) -> Iterator[Tree]:
    """A block in which JAX computes in float64 for the host. It gets the tree to compute with.

    A user who has left x64 off may have an accelerator without float64, so the work and the
    tree's arrays then move to the CPU.
    """
    settings = jax.config.values
    device = None if settings["jax_enable_x64"] else cpu_device()

    def moved(leaf: Any) -> Any:
        is_whole = isinstance(leaf, jax.Array) and leaf.is_fully_replicated
        is_elsewhere = is_whole and device is not None and leaf.devices() != {device}
        return jax.device_put(np.asarray(leaf)) if is_elsewhere else leaf

    if not is_concrete(tree):
        raise InputError(NOT_TRACEABLE)
    with (
        outside_transformations(),
        jax.enable_x64(True),
        jax.default_device(device or settings["jax_default_device"]),
    ):
        yield jax.tree.map(moved, tree)


def cached_constant(method: Callable[[Any], Tree]) -> functools.cached_property[Tree]:
    """A `cached_property` that computes with JAX. Its first use may fall within a caller's `jit`,
    where a plain one would keep a tracer, and so fail at every later use."""
    return functools.cached_property(outside_transformations()(method))


def resized(values: Any, rows: int, fill: float = 0, axis: int = 0) -> Any:
    """Cut or filled up to so many rows. It is done on the host, so nothing is compiled."""
    old = np.moveaxis(np.asarray(values), axis, 0)[:rows]
    new = np.full((rows, *old.shape[1:]), fill, old.dtype)
    new[: len(old)] = old
    new = np.moveaxis(new, 0, axis)
    return new if isinstance(values, np.ndarray) else jax.device_put(new)


def places_of(rows: HostIndex, size: int) -> HostIndex:
    """Where each of `size` rows stands among these, or -1. One more entry maps -1 to itself."""
    places = np.full(size + 1, -1, np.int32)
    places[rows] = np.arange(len(rows), dtype=np.int32)
    return places


def namespace(*values: Any) -> Any:
    """NumPy if all the arrays are its own, else JAX's."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(values)) else np


def off_device(tree: Tree) -> Tree:
    """As NumPy arrays, unless they are traced. JAX would compile each step for each new shape."""
    return jax.tree.map(np.asarray, tree) if is_concrete(tree) else tree


def on_device(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else to_device(x), tree)


def is_concrete(tree: Any) -> bool:
    """Whether the values can be looked at, which they cannot under a JAX transformation."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def held_still(tree: Tree) -> Tree:
    """`stop_gradient`, which leaves concrete arrays the objects that they are."""
    return tree if is_concrete(tree) else lax.stop_gradient(tree)


def _is_staging() -> bool:
    """Whether a program is being traced, in which even results of constants cannot be looked at."""
    return not is_concrete(jax.device_put(0))


def is_traced(tree: Any) -> bool:
    """Whether the host cannot look at what is computed from it."""
    return _is_staging() or not is_concrete(tree)


def contract(subscripts: str, *operands: Any) -> Any:
    """einsum at full precision; accelerators would otherwise round the factors."""
    if namespace(operands) is np:
        return np.einsum(subscripts, *operands, optimize=len(operands) > 2)
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def per_row(values: Vector, like: Float[Array, "rows ..."]) -> Float[Array, "rows ..."]:
    """One value a row, shaped to broadcast against `like`."""
    return values.reshape(-1, *(1,) * (like.ndim - 1))


def take(x: Float[Array, "levels ..."], index: Index) -> Float[Array, "rows ..."]:
    """x[index], for indices that the host has already checked."""
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(
    x: Float[Array, "levels ..."], index: Index, values: Float[Array, "rows ..."]
) -> Float[Array, "levels ..."]:
    """x[index] += values. An index past the end, which marks an unknown parent, adds nothing."""
    return x.at[index].add(values, mode="drop", wrap_negative_indices=False)


def sum_by(values: Float[Array, "rows ..."], index: Index, size: int) -> Float[Array, "size ..."]:
    return add_at(jnp.zeros((size, *values.shape[1:]), values.dtype), index, values)


def cast(tree: Tree, dtype: Any) -> Tree:
    """The tree with its floats at another precision."""

    def of_leaf(x: Any) -> Any:
        is_float_array = hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.floating)
        return x.astype(dtype) if is_float_array else x

    return jax.tree.map(of_leaf, tree)
