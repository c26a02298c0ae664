"""The parameters that a structure, or a covariance among effects, declares for REML to estimate."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxblup.arrays import cast, in_float64, to_device, to_host
from jaxblup.exceptions import flag

Holder = TypeVar("Holder")
End = float | Callable[[Any], float]
UNNAMED = {"jaxblup.unnamed": True}  # a field that adds nothing to the names of those within it
_RANGE = "jaxblup.range"
_STEP = 1e-5  # of a central difference, relative to the room that a parameter has
_ROUNDING = 1e-6  # by which float32 may have put a value past a closed end
_LEAST_SIZE = 1e-2


class Range(NamedTuple):
    lower: float
    upper: float
    closed: bool

    def holds(self, values: Any) -> Any:
        if self.closed:
            low, high = (_ROUNDING * abs(end) for end in (self.lower, self.upper))
            is_within = (self.lower - low <= values) & (values <= self.upper + high)
            return is_within & (abs(values) < math.inf)
        return (self.lower < values) & (values < self.upper)

    def __str__(self) -> str:
        ends = f"{self.lower:.4g} and {self.upper:.4g}"
        return f"between {ends}" if self.closed else f"strictly between {ends}"


class Declared(NamedTuple):
    value: Any
    range: Range
    leaf: int  # its place among the leaves of the whole pytree


def parameter(lower: End = -math.inf, upper: End = math.inf, *, closed: bool = False) -> Any:
    """Declare a field of a `Covariance` or an `EffectCovariance` that `reml` is to estimate.

    The field holds a number, an array, or a dict of those by name. Its value is the start. Whatever
    depends on it must be computed in the methods, with `jax.numpy`, and not kept from `__init__`.

    Args:
        lower, upper: The ends of its range. Each is a number, or a function of the instance.
        closed: Whether the ends themselves are allowed. If not, an estimate stays a little inside.

    Returns:
        A dataclass field.

    Example:
        >>> import jax.numpy as jnp
        >>> class Uneven(jb.Covariance):
        ...     ratio: jax.Array = jb.parameter(0)
        ...     size = property(lambda self: 2)
        ...     def diagonal(self):
        ...         return jnp.array([1, self.ratio])
        ...     def colour(self, z):
        ...         return jnp.sqrt(self.diagonal())[:, None, None] * z
        >>> Uneven(2).diagonal().tolist()
        [1.0, 2.0]
    """
    closed = flag("closed", closed)
    return eqx.field(converter=_as_arrays, metadata={_RANGE: (lower, upper, closed)})


def _as_arrays(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _as_arrays(one) for name, one in value.items()}
    is_float = isinstance(value, jax.Array) and jax.numpy.issubdtype(value.dtype, np.floating)
    return value if is_float else to_device(to_host(value))


def declared(holder: Any) -> dict[str, Declared]:
    """By name. One that is within another field has that field's name before its own."""
    leaves = enumerate(_leaves(holder, (), None))
    return {name: Declared(value, own, leaf) for leaf, (name, value, own) in leaves if own}


def _leaves(
    node: Any, words: tuple[str, ...], within: Range | None
) -> Iterator[tuple[str, Any, Range | None]]:
    """In the pytree's order, each with its name and any range."""
    children = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
    fields = dataclasses.fields(node) if dataclasses.is_dataclass(node) else ()
    metadata = {field.name: field.metadata for field in fields}
    for path, child in children:
        if not path:
            yield ".".join(words), child, within
            continue
        word = jax.tree_util.keystr(path, simple=True)
        about: Mapping[str, Any] = metadata.get(word, {})
        own = _range_of(node, *about[_RANGE]) if _RANGE in about else within
        is_unnamed = UNNAMED.keys() <= about.keys() or (_RANGE in about and type(child) is dict)
        yield from _leaves(child, words if is_unnamed else (*words, word), own)


def _range_of(holder: Any, lower: End, upper: End, closed: bool) -> Range:
    low, high = (float(end(holder) if callable(end) else end) for end in (lower, upper))
    return Range(low, high, closed)


def with_values(holder: Holder, values: Mapping[str, Any]) -> Holder:
    """With other values of some parameters."""
    if not values:
        return holder
    (leaves, tree), own = jax.tree.flatten(holder), declared(holder)
    for name, value in values.items():
        leaves[own[name].leaf] = value
    return jax.tree.unflatten(tree, leaves)


def values_of(holder: Any) -> dict[str, Any]:
    return {name: one.value for name, one in declared(holder).items()}


@dataclasses.dataclass(frozen=True)
class Neighbours(Generic[Holder]):
    """A structure just on either side of one parameter's value, for the host's derivatives. SciPy's
    matrices have no others."""

    behind: Holder
    ahead: Holder
    width: float

    def slope(self, function: Callable[[Holder], Any]) -> Any:
        with in_float64((self.ahead, self.behind)) as (ahead, behind):
            return (function(ahead) - function(behind)) / self.width


def neighbours(holder: Holder) -> list[Neighbours[Holder]]:
    """For each element of each parameter, in float64."""
    own, pairs = declared(holder), []
    holder = with_values(holder, cast(jax.tree.map(np.asarray, values_of(holder)), np.float64))
    for name, (given, (lower, upper, closed), _) in own.items():
        for index in np.ndindex(np.shape(given)):
            value = float(to_host(given)[index])
            room = min(value - lower, upper - value)
            size = max(abs(value), _LEAST_SIZE) if room == math.inf else room
            step = _STEP * (max(size, _LEAST_SIZE) if closed else size)
            ends = np.clip([value - step, value + step], lower, upper)
            sides = [with_values(holder, {name: _with_entry(given, index, end)}) for end in ends]
            pairs.append(Neighbours(sides[0], sides[1], float(ends[1] - ends[0])))
    return pairs


def _with_entry(values: Any, index: tuple[int, ...], entry: float) -> np.ndarray:
    changed = np.array(values, np.float64)
    changed[index] = entry
    return changed
