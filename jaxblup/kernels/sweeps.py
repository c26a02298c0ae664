"""The two passes over a pedigree. With P the matrix of parent shares, T = (I − P)⁻¹:
`down` is T x, from founders to their descendants, and `up` is T' x.

Animals stand in order of generation, and a pass is one loop over chunks of equal width, so
compile time does not depend on the depth. Each loop carries one array and updates it once;
a second output makes XLA copy the whole array for every chunk.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxblup.arrays import Blocks, Columns
from jaxblup.kernels.blocks import multiply
from jaxblup.kernels.columnwise import columnwise
from jaxblup.kernels.cpu import pedigree as native
from jaxblup.kernels.forms import two_forms
from jaxblup.kernels.links import Links, Rows, Window


@columnwise
def weighted_down(operator: tuple[Links, Blocks | None], z: Columns) -> Columns:
    """a with a_i = z_i + gain_i · (parent average of a)."""
    return _down(*operator, z)


@columnwise
def weighted_up(
    operator: tuple[Links, Blocks | None], columns: tuple[Columns, Columns | None]
) -> Columns:
    """x with x = t + P' (gain · x − q), for `columns` (t, q) and symmetric gains."""
    return _up(*operator, *columns)


@two_forms(native.down, like=lambda links, gain, z: z)
def _down(links: Links, gain: Blocks | None, z: Columns) -> Columns:
    # A window may reach past its chunk. Those rows get wrong values, and right ones later.
    def body(chunk: Array, a: Columns) -> Columns:
        first, window = links.window(chunk)
        inherited = links.parent_average(a, window)
        inherited = inherited if gain is None else multiply(window(gain), inherited)
        values = window(z) + inherited
        return lax.dynamic_update_slice_in_dim(a, values, first, 0, allow_negative_indices=False)

    return lax.fori_loop(0, links.turns, body, jnp.zeros_like(z))


@two_forms(native.up, like=lambda links, gain, t, q: t)
def _up(links: Links, gain: Blocks | None, t: Columns, q: Columns | None) -> Columns:
    def step(x: Columns, window: Window, only: Window) -> Columns:
        message = window(x) if gain is None else multiply(window(gain), window(x))
        message = message if q is None else message - window(q)
        return links.credit_parents(x, only(message), window)

    return links.youngest_first(t, step)


@jax.custom_jvp
def gained_down(links: Links, gain: Blocks, z: Columns) -> Columns:
    """`weighted_down`, with derivatives in the gains too."""
    return weighted_down((links, gain), z)


@gained_down.defjvp
def _gained_down_jvp(primals: Any, tangents: Any) -> tuple[Columns, Columns]:
    (links, gain, z), (_, gain_dot, z_dot) = primals, tangents
    a = gained_down(links, gain, z)
    forcing = z_dot + multiply(gain_dot, links.parent_average(a))
    return a, _triangular_solve(links, gain, forcing, transposed=False)


@jax.custom_jvp
def gained_up(links: Links, gain: Blocks, t: Columns, q: Columns | None) -> Columns:
    """`weighted_up`, likewise."""
    return weighted_up((links, gain), (t, q))


@gained_up.defjvp
def _gained_up_jvp(primals: Any, tangents: Any) -> tuple[Columns, Columns]:
    (links, gain, t, q), (_, gain_dot, t_dot, q_dot) = primals, tangents
    x = gained_up(links, gain, t, q)
    message = multiply(gain_dot, x) if q is None else multiply(gain_dot, x) - q_dot
    return x, _triangular_solve(links, gain, links.credit_parents(t_dot, message), transposed=True)


def down(links: Links, z: Rows) -> Rows:
    """T z."""
    return _triangular_solve(links, None, z.reshape(len(z), 1, -1), False).reshape(z.shape)


def up(links: Links, x: Rows) -> Rows:
    """T' x."""
    return _triangular_solve(links, None, x.reshape(len(x), 1, -1), True).reshape(x.shape)


def _triangular_solve(links: Links, gain: Blocks | None, x: Columns, transposed: bool) -> Columns:
    """Each sweep is the other's transpose, which gives them derivatives of any order."""
    solves = [
        lambda _, b: weighted_down((links, gain), b),
        lambda _, b: weighted_up((links, gain), (b, None)),
    ]

    def gained(a: Columns) -> Columns:
        return a if gain is None else multiply(gain, a)

    def matvec(a: Columns) -> Columns:
        if transposed:
            return links.credit_parents(a, -gained(a))
        return a - gained(links.parent_average(a))

    return lax.custom_linear_solve(matvec, x, solves[transposed], solves[not transposed])
