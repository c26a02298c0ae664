"""A sparse matrix on the device, as one loop over chunks of its entries.

Chunks bound the memory of a product. Where they follow the levels of a triangular matrix, the
same loop is a substitution. Either way JAX can differentiate, transpose and export it.
"""

from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxblup.arrays import HostIndex, add_at, per_row, take, to_device, to_host
from jaxblup.kernels.cpu import vectors as native
from jaxblup.kernels.forms import two_forms

Rows = Float[Array, "rows ..."]
_WIDEST = 2**15
_ENTRIES_PER_LOOP_STEP = 64  # what one turn of the loop costs, in entries


class Entries(eqx.Module):
    """M. Chunks are filled up with zeros."""

    rows: Int[Array, "chunks width"]
    columns: Int[Array, "chunks width"]
    values: Float[Array, "chunks width"]
    shape: tuple[int, int] = eqx.field(static=True)

    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values, self.shape[::-1])

    def squared(self) -> "Entries":
        """M ∘ M."""
        return Entries(self.rows, self.columns, self.values**2, self.shape)

    def times(self, x: Rows) -> Rows:
        """M x."""
        zero = jnp.zeros((self.shape[0], *x.shape[1:]), jnp.result_type(x, self.values))
        return self._accumulate(zero, jnp.asarray(x), reverse=False)

    def substitute(self, x: Rows, reverse: bool = False) -> Rows:
        """(I − M)⁻¹ x, if each level reads only rows that earlier ones have finished. The
        transposed matrix takes its levels in `reverse`."""
        return self._accumulate(x, None, reverse)

    def on_host(self) -> sp.csr_array:
        values = to_host(self.values)
        real = values != 0
        places = (np.asarray(self.rows)[real], np.asarray(self.columns)[real])
        return sp.csr_array((values[real], places), self.shape)

    def _accumulate(self, start: Rows, source: Rows | None, reverse: bool) -> Rows:
        if start.ndim == 3 and start.dtype == self.values.dtype and self.values.size:
            return (_backward if reverse else _forward)(self, start, source)
        return _accumulate(self, start, source, reverse)


def _accumulate(entries: Entries, start: Rows, source: Rows | None, reverse: bool) -> Rows:
    def add(total: Rows, chunk: tuple[Array, Array, Array]) -> tuple[Rows, None]:
        rows, columns, values = chunk
        read = take(total if source is None else source, columns)
        return add_at(total, rows, per_row(values, read) * read), None

    return lax.scan(add, start, (entries.rows, entries.columns, entries.values), reverse=reverse)[0]


_forward, _backward = (
    two_forms(write, like=lambda entries, start, source: start)(partial(_accumulate, reverse=back))
    for write, back in ((native.entries_forward, False), (native.entries_backward, True))
)


def in_chunks(matrix: sp.sparray, levels: HostIndex | None = None) -> Entries:
    """With `levels`, one for each row, they follow in order and no chunk spans two."""
    entries = sp.csr_array(matrix).tocoo()
    level = np.zeros(entries.nnz, int) if levels is None else levels[entries.row]
    order, counts = np.argsort(level, kind="stable"), np.bincount(level)

    def chunks(width: int) -> HostIndex:
        return -(-counts // width)

    options = [2**power for power in range(_WIDEST.bit_length())]
    width = min(options, key=lambda w: chunks(w).sum() * (w + _ENTRIES_PER_LOOP_STEP))
    padding = chunks(width) * width - counts
    places = np.arange(entries.nnz) + np.repeat(np.cumsum(padding) - padding, counts)

    def padded(values: np.ndarray) -> Array:
        slots = np.zeros(chunks(width).sum() * width, values.dtype)
        slots[places] = values[order]
        return to_device(slots.reshape(-1, width))

    shape = (int(matrix.shape[0]), int(matrix.shape[1]))
    return Entries(padded(entries.row), padded(entries.col), padded(entries.data), shape)
