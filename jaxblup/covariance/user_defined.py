"""What lets a covariance that a user has written run in the library's programs as it is."""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any

import jax
from jax.tree_util import Partial

from jaxblup.arrays import Tree


def with_static_functions(tree: Tree) -> Tree:
    """The tree with no function among its leaves, so that `jax.jit` takes it as an argument.

    An Equinox layer keeps its activation as a leaf. A `Partial` of that function is called in the
    same way, but JAX counts it as part of the tree's structure.
    """
    if not any(map(callable, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: Partial(leaf) if callable(leaf) else leaf, tree)


def use_full_precision(cls: type, *methods: str) -> None:
    """Let the matrix products in these methods of a user's class default to full precision.

    An accelerator would otherwise round their factors to three digits or fewer, and a product with
    K would be neither linear nor symmetric enough for conjugate gradients. The library's own
    classes state the precision of each product, through `contract`.
    """
    if cls.__module__.startswith("jaxblup."):
        return
    for name in methods:
        if isinstance(method := vars(cls).get(name), FunctionType):
            setattr(cls, name, _at_full_precision(method))


def _at_full_precision(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def precise(*arguments: Any, **options: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return method(*arguments, **options)

    return precise
