"""The algebra of many small blocks."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxblup.arrays import (
    Blocks,
    Columns,
    Square,
    Vector,
    contract,
)
from jaxblup.kernels.cpu import blocks as native
from jaxblup.kernels.forms import two_forms

_WRITTEN_OUT = 4  # up to this size a product is plain arithmetic, which fuses with its neighbours


def multiply(blocks: Float[Array, "*rows a b"], x: Float[Array, "rows b c"]) -> Columns:
    """blocks[i] @ x[i] for every row, or one block for all rows."""
    if blocks.ndim == 2:
        blocks = blocks[None]
    inner = blocks.shape[-1]
    if inner > _WRITTEN_OUT:
        return _multiply(blocks, x)
    # Slices that keep their axis make a shorter program than an index followed by a new axis.
    products = [blocks[:, :, j : j + 1] * x[:, j : j + 1] for j in range(inner)]
    return sum(products[1:], products[0])


@two_forms(native.multiply)
def _multiply(blocks: Float[Array, "rows a b"], x: Float[Array, "rows b c"]) -> Columns:
    if len(blocks) == 1:
        return contract("ab,rbc->rac", blocks[0], x)
    if len(x) == 1:
        return contract("rab,bc->rac", blocks, x[0])
    return contract("rab,rbc->rac", blocks, x)


def between(left: Square, blocks: Blocks, right: Square) -> Blocks:
    """left' · block · right, for each block."""
    return multiply(left.T, multiply(blocks, right[None]))


def invert(blocks: Blocks) -> Blocks:
    """Invert positive definite blocks by the sweep operator, which no scaling upsets."""
    return 1 / blocks if blocks.shape[-1] == 1 else _invert(blocks)


@two_forms(native.invert, like=lambda blocks: blocks)
def _invert(blocks: Blocks) -> Blocks:
    size = blocks.shape[-1]

    def sweep(j: Array, a: Blocks) -> Blocks:
        row = lax.dynamic_index_in_dim(a, j, 1, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, j, 1)
        here = jnp.arange(size) == j
        row = jnp.where(here[None], -1, row)
        kept = jnp.where((here[:, None] | here[None, :])[None], 0, a)
        return kept - row[:, :, None] * (row / pivot)[:, None, :]

    return -lax.fori_loop(0, size, sweep, blocks)


def invert_within(blocks: Blocks, used: Bool[Array, "rows effects"]) -> Blocks:
    """Invert the `used` rows and columns of each block, and leave zeros in the others."""
    both = used[:, :, None] & used[:, None, :]
    identity = jnp.eye(blocks.shape[-1], dtype=blocks.dtype)[None]
    return jnp.where(both, invert(jnp.where(both, blocks, identity)), 0)


def square_root(matrix: Square) -> Square:
    """Lower triangular L with L L' = matrix, which may be singular: a column whose pivot is
    negligible is zero."""
    size, rounding = len(matrix), 8 * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix)

    def eliminate(rest: Square, j: Array) -> tuple[Square, Vector]:
        usable = rest[j, j] > rounding[j]
        column = rest[j] / jnp.sqrt(jnp.where(usable, rest[j, j], 1))
        column = jnp.where(usable & (jnp.arange(size) >= j), column, 0)
        return rest - jnp.outer(column, column), column

    if size == 1:
        return eliminate(matrix, jnp.array(0))[1][None]
    return lax.scan(eliminate, matrix, jnp.arange(size))[1].T


@two_forms(native.square_roots, like=lambda blocks: blocks)
def square_roots(blocks: Blocks) -> Blocks:
    """The `square_root` of each block."""
    return jax.vmap(square_root)(blocks)


def inverse_root(root: Square) -> Square:
    """A generalised inverse of the result of `square_root`."""
    root = root + jnp.diag(jnp.diagonal(root) == 0).astype(root.dtype)
    return jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)
