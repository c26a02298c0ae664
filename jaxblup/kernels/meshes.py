"""Accept a mesh of either kind.

The passes leave it to XLA where their arrays lie, which JAX calls Auto axes. `jax.make_mesh` gives
Explicit axes, on which every gather and scatter would have to state how its result is split. So a
mesh that the user passes or has set is turned into one with Auto axes.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.sharding import AbstractMesh, AxisType, Mesh, PartitionSpec

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def with_auto_axes(mesh: Mesh) -> Mesh:
    """The same devices under the same names, with Auto axes."""
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def under_auto_axes(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The function, traced with Auto axes if its caller or one of its arrays has Explicit ones.
    Every device then gets the whole result."""

    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        mesh = _explicit_mesh((arguments, options))
        if mesh is None:
            return function(*arguments, **options)
        arrays, others = eqx.partition((arguments, options), eqx.is_array)

        def of_arrays(arrays: Any) -> Result:
            arguments, options = eqx.combine(arrays, others)
            return function(*arguments, **options)

        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(of_arrays, out_sharding=PartitionSpec())(arrays)

    return wrapped


def _explicit_mesh(tree: Any) -> AbstractMesh | None:
    """The mesh that is set, or else that of one of the arrays, if it has Explicit axes."""
    meshes = [jax.sharding.get_abstract_mesh()]
    if meshes[0].empty:
        arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
        meshes = [jax.typeof(array).sharding.mesh for array in arrays]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)
