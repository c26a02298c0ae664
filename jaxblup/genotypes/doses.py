"""Z, the centred doses, as an operator on the packed codes. A missing dose is zero."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, UInt

from jaxblup.arrays import Vector, contract
from jaxblup.genotypes.packing import CELLS_AT_ONCE, Codes, markers_per_row, unpack
from jaxblup.kernels.cpu import doses as native
from jaxblup.kernels.cpu import one_column
from jaxblup.kernels.cpu.compiler import features
from jaxblup.kernels.forms import Writer, has_known_shapes, is_native_here, two_forms
from jaxblup.kernels.meshes import under_auto_axes, with_auto_axes

ByMarker = Float[Array, "markers columns"]
ByAnimal = Float[Array, "animals columns"]
Blocked = UInt[Array, "blocks rows animals"]
Axes = tuple[str, ...]
_LANE_BYTES = 64  # of the columns in one native pass
_FEW_BYTES = 16  # up to which one column after another is quicker, with AVX-512
_ALIGNMENT = 64  # bytes; a CPU device then uses the host's array as it is


class Doses(eqx.Module):
    codes: Blocked
    means: Float[Array, "blocks markers"]
    ploidy: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)  # its devices share the blocks
    squared: bool = eqx.field(static=True, default=False)  # Z ∘ Z

    def times(self, x: ByMarker) -> ByAnimal:
        """Z x."""
        if self.mesh is None:
            return self._by_lanes(_TIMES, x)

        def summed(own: Doses, x: ByMarker, axes: Axes) -> ByAnimal:
            return lax.psum(own.times(_share(x, own.means.size, axes)), axes)

        return self._on_mesh(self.mesh, summed, x)

    def transposed_times(self, x: ByAnimal) -> ByMarker:
        """Z' x."""
        if self.mesh is None:
            return self._by_lanes(_TRANSPOSED_TIMES, x)

        def gathered(own: Doses, x: ByAnimal, axes: Axes) -> ByMarker:
            return lax.all_gather(own.transposed_times(x), axes, tiled=True)

        return self._on_mesh(self.mesh, gathered, x)

    @under_auto_axes
    def _on_mesh(self, mesh: Mesh, product: Callable[..., Array], x: Array) -> Array:
        """Only the codes are split. XLA would otherwise split whatever the others come from."""
        axes, whole = tuple(mesh.axis_names), PartitionSpec()

        def on_device(codes: Blocked, means: Array, x: Array) -> Array:
            own = replace(self, codes=codes, means=_share(means, len(codes), axes), mesh=None)
            return product(own, x, axes)

        specs = (PartitionSpec(axes), whole, whole)
        mapped = jax.shard_map(
            on_device, mesh=with_auto_axes(mesh), in_specs=specs, out_specs=whole, check_vma=False
        )
        return mapped(self.codes, self.means, x)

    @property
    def is_native(self) -> bool:
        is_packed = markers_per_row(self.codes) == 4
        return is_packed and self.codes.shape[1] % native.ROWS_TOGETHER == 0 and is_native_here()

    def _by_lanes(self, forms: "_Product", x: Array) -> Array:
        """Natively, a few columns at a time, and a power of two of them."""
        x = x.astype(jnp.result_type(x, self.means))
        own, columns = replace(self, means=self.means.astype(x.dtype)), x.shape[1]
        if not (has_known_shapes(x) and self.is_native):
            return forms.in_jax(own, x)
        if columns * x.dtype.itemsize <= _FEW_BYTES and "+avx512f" in features():
            product, lanes = forms.of_one_column, 1
        else:
            widest = _LANE_BYTES // x.dtype.itemsize
            product, lanes = forms.of_columns, min(widest, 1 << (columns - 1).bit_length())
        x = jnp.pad(x, ((0, 0), (0, -columns % lanes)))
        if columns <= lanes:
            return product(own, x)[:, :columns]
        products = lax.map(partial(product, own), x.reshape(len(x), -1, lanes).swapaxes(0, 1))
        return products.swapaxes(0, 1).reshape(products.shape[1], -1)[:, :columns]

    def entries(self, block: tuple[Codes, Vector]) -> Float[Array, "markers animals"]:
        """Of one block's codes and means."""
        codes, means = block
        doses, called = unpack(codes, means.dtype, self.ploidy)
        centred = jnp.where(called, doses - means[:, None], 0)
        return centred**2 if self.squared else centred


def _share(x: Array, rows: int, axes: Axes) -> Array:
    """This device's."""
    return lax.dynamic_slice_in_dim(x, rows * lax.axis_index(axes), rows)


def _times(doses: Doses, x: ByMarker) -> ByAnimal:
    """One block of markers at a time is expanded to floats."""

    def add(total: ByAnimal, own: tuple[Any, ByMarker]) -> tuple[ByAnimal, None]:
        return total + contract("mi,mk->ik", doses.entries(own[0]), own[1]), None

    zero = jnp.zeros((doses.codes.shape[-1], x.shape[1]), x.dtype)
    by_block = ((doses.codes, doses.means), x.reshape(*doses.means.shape, -1))
    return lax.scan(jax.checkpoint(add), zero, by_block)[0]


def _transposed_times(doses: Doses, x: ByAnimal) -> ByMarker:
    def project(block: tuple[Codes, Vector]) -> ByMarker:
        return contract("mi,ik->mk", doses.entries(block), x)

    return lax.map(jax.checkpoint(project), (doses.codes, doses.means)).reshape(-1, x.shape[1])


class _Product(NamedTuple):
    in_jax: Callable[[Doses, Array], Array]
    of_columns: Callable[[Doses, Array], Array]
    of_one_column: Callable[[Doses, Array], Array]

    @classmethod
    def of(cls, in_jax: Callable[[Doses, Array], Array], *writers: Writer) -> "_Product":
        return cls(in_jax, *(two_forms(write)(in_jax) for write in writers))


_TIMES = _Product.of(_times, native.times, one_column.times)
_TRANSPOSED_TIMES = _Product.of(
    _transposed_times, native.transposed_times, one_column.transposed_times
)


def in_blocks(codes: Codes, mesh: Mesh | None) -> Blocked:
    """On the device, or a share on each device of the mesh. At least the last row is spare."""
    count, animals, together = len(codes) + 1, codes.shape[1], native.ROWS_TOGETHER
    devices = 1 if mesh is None else mesh.size
    widest = max(CELLS_AT_ONCE // 2 // animals, 32) // markers_per_row(codes)
    rows = together * -(-min(widest, -(-count // devices)) // together)
    shape = (devices * -(-count // (rows * devices)), rows, animals)

    def share(index: tuple[slice, ...] | None) -> Codes:
        first, stop, _ = (index or [slice(None)])[0].indices(shape[0])
        size = (stop - first) * rows * animals * codes.itemsize
        space = np.zeros(size + _ALIGNMENT, np.uint8)
        aligned = space[-space.ctypes.data % _ALIGNMENT :][:size].view(codes.dtype)
        own = codes[first * rows : stop * rows]
        aligned.reshape(-1, animals)[: len(own)] = own
        return aligned.reshape(-1, rows, animals)

    if mesh is None:
        return jax.device_put(share(None))
    by_block = NamedSharding(with_auto_axes(mesh), PartitionSpec(mesh.axis_names))
    return jax.make_array_from_callback(shape, by_block, share)
