"""Gathers and scatters whose indices jump about. XLA's own code waits for each row in turn."""

from jaxtyping import Array, Float, Shaped

from jaxblup.arrays import Index, add_at, take
from jaxblup.kernels.cpu import vectors as native
from jaxblup.kernels.forms import two_forms

_gather = two_forms(native.gather)(take)
_scatter = two_forms(native.scatter, like=lambda x, index, values: x)(add_at)


def gather(x: Shaped[Array, "levels ..."], index: Index) -> Shaped[Array, "rows ..."]:
    """`take`."""
    return (_gather if _suits(x) else take)(x, index)


def scatter(
    x: Float[Array, "levels ..."], index: Index, values: Float[Array, "rows ..."]
) -> Float[Array, "levels ..."]:
    """`add_at`."""
    is_alike = values.shape == (len(index), *x.shape[1:]) and values.dtype == x.dtype
    return (_scatter if _suits(x) and is_alike else add_at)(x, index, values)


def _suits(x: Array) -> bool:
    return x.dtype.kind == "f" and x.ndim <= 3
