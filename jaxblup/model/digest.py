"""A hash of the whole content of nested data, on which every comparison of models rests.

Checkpoints hold digests of arrays, lists and text, so the bytes that those give must not change.
"""

import dataclasses
import hashlib
import io
import pickle
import uuid
import weakref
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any

import jax
import numpy as np
import polars as pl

from jaxblup.arrays import is_concrete

_BY_IDENTITY = (type, FunctionType, ModuleType)
_IDENTITIES: weakref.WeakKeyDictionary[Any, bytes] = weakref.WeakKeyDictionary()
# By a function and the ids of its arrays: the digest, and references that remove the entry as soon
# as one of the arrays is freed.
_REMEMBERED: dict[tuple[Any, ...], tuple[bytes, list[Any]]] = {}


class OpaqueError(TypeError):
    """A value is traced, or will not show its content."""


def digest_of(value: Any, seen: dict[int, bytes] | None = None) -> bytes:
    """The digest of a value. Classes and functions of the user's count by identity.

    `seen` holds the digests of dataclasses, since one pedigree stands in several places.
    """
    if isinstance(value, jax.Array | np.ndarray):
        return _of_array(value)
    digest = hashlib.sha256()
    for part in _parts(value, {} if seen is None else seen):
        digest.update(part)
    return digest.digest()


def cache_key(value: Any) -> bytes:
    """The digest of a value or, if it has none, a key that equals no other."""
    try:
        return digest_of(value)
    except OpaqueError:
        return uuid.uuid4().bytes


def remembered_digest(function: Callable[..., Any], *arrays: Any) -> bytes:
    """The digest of `function(*arrays)`, which is computed on the host. Arrays on the device cannot
    change, so for them it is computed only once."""
    if not is_concrete(arrays):
        raise OpaqueError
    key, leaves = (function, *map(id, arrays)), jax.tree.leaves(arrays)
    if (known := _REMEMBERED.get(key)) is not None:
        return known[0]
    digest = digest_of(function(*jax.tree.map(np.asarray, arrays)))
    if all(isinstance(leaf, jax.Array) for leaf in leaves):
        forget = _REMEMBERED.pop
        _REMEMBERED[key] = (digest, [weakref.ref(x, lambda _: forget(key, None)) for x in leaves])
    return digest


def _parts(value: Any, seen: dict[int, bytes]) -> Iterator[bytes | memoryview]:
    if isinstance(value, jax.Array | np.ndarray):
        yield _of_array(value)
        return
    yield type(value).__name__.encode()
    if isinstance(value, _BY_IDENTITY):
        yield _identity(value)
    elif dataclasses.is_dataclass(value):
        if id(value) not in seen:
            fields = [
                f for f in dataclasses.fields(value) if f.compare or not _is_ours(type(value))
            ]
            content = [type(value), *(getattr(value, f.name) for f in fields)]
            seen[id(value)] = digest_of(content, seen)
        yield seen[id(value)]
    elif isinstance(value, pl.Series):
        yield from _parts((value.name, value.hash().to_numpy()), seen)
    elif isinstance(value, pl.DataFrame):
        yield from _parts(value.get_columns(), seen)
    elif isinstance(value, dict):
        yield from _parts(list(value.items()), seen)
    elif isinstance(value, frozenset):
        yield from sorted(digest_of(item, seen) for item in value)
    elif isinstance(value, list | tuple):
        yield str(len(value)).encode()
        for item in value:
            yield from _parts(item, seen)
    elif value is None or isinstance(value, str | bytes | int | float | np.generic):
        yield repr(value).encode()
    elif isinstance(value, jax.sharding.Mesh):
        yield repr((value.axis_names, value.device_ids.tolist())).encode()
    else:
        yield _State.of(value)


def _of_array(array: Any) -> bytes:
    """An array has the same digest on the host and on the device."""
    if not is_concrete(array):
        raise OpaqueError
    if isinstance(array, jax.Array):
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended) or not array.is_fully_replicated:
            raise OpaqueError  # it is a random key, or no device holds all of it
        return remembered_digest(np.asarray, array)
    if array.dtype == object:
        return digest_of(array.tolist())
    digest = hashlib.sha256(f"{array.dtype}{array.shape}".encode())
    digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.digest()


def _is_ours(value: Any) -> bool:
    return getattr(value, "__module__", "").startswith("jaxblup.")


def _identity(value: Any) -> bytes:
    """Ours count by name. A class of the user's may be defined again under its old name."""
    if _is_ours(value) and "<" not in value.__qualname__:
        return value.__qualname__.encode()
    return _IDENTITIES.setdefault(value, uuid.uuid4().bytes)


class _State(pickle.Pickler):
    """The state of any other object, such as a structure of the user's may hold. Nothing is ever
    unpickled."""

    @classmethod
    def of(cls, value: Any) -> bytes:
        state = io.BytesIO()
        try:
            cls(state, pickle.HIGHEST_PROTOCOL).dump(value)
        except (pickle.PickleError, TypeError, AttributeError, ValueError) as error:
            raise OpaqueError from error
        return state.getvalue()

    def persistent_id(self, value: Any) -> bytes | None:
        return (
            digest_of(value) if isinstance(value, (jax.Array, np.ndarray, *_BY_IDENTITY)) else None
        )
