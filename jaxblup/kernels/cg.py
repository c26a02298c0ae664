"""Preconditioned conjugate gradients for many right-hand sides, each stopping on its own."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxblup.kernels.vectors import PerColumn, Search, Vectors, add_scaled


class Passes(Protocol):
    """An iteration is these two calls, which leave no inner product a pass of its own."""

    def descend(self, search: Search) -> tuple[Vectors, Vectors, PerColumn, Any]:
        """x after the last step, the new direction p, p' C p, and what `ascend` needs for C p."""

    def ascend(self, image: Any, residual: Vectors, length: PerColumn) -> tuple[Vectors, PerColumn]:
        """r − length · C p, and its r' M⁻¹ r."""


class _State(NamedTuple):
    search: Search
    energy: PerColumn  # r' M⁻¹ r
    iterations: Int[Array, " batch"]


def conjugate_gradients(
    passes: Passes,
    start: Vectors,
    residual: Vectors,
    energy: PerColumn,
    goal: PerColumn,
    max_iterations: Array,
) -> tuple[Vectors, Int[Array, " batch"]]:
    """Iterate from `start`, whose residual and its energy are given, until r' M⁻¹ r ≤ goal.

    A column that is done stands still, so its result does not depend on the others.
    """

    def active(state: _State) -> Array:
        return (state.energy > goal) & (state.iterations < max_iterations)

    def ratio(top: PerColumn, bottom: PerColumn, wanted: Array) -> PerColumn:
        wanted &= bottom != 0
        return jnp.where(wanted, top / jnp.where(wanted, bottom, 1), 0)

    def step(state: _State) -> _State:
        moving = active(state)
        x, direction, curvature, image = passes.descend(state.search)
        length = ratio(state.energy, curvature, moving)
        residual, energy = passes.ascend(image, state.search.residual, length)
        momentum = ratio(energy, state.energy, moving)
        return _State(
            search=Search(x, direction, residual, length, momentum),
            energy=jnp.where(moving, energy, state.energy),
            iterations=state.iterations + moving.astype(jnp.int32),
        )

    still, no_direction = jnp.zeros_like(energy), jax.tree.map(jnp.zeros_like, residual)
    search = Search(start, no_direction, residual, still, still)
    first = _State(search, energy, jnp.zeros(goal.shape, jnp.int32))
    search, _, iterations = lax.while_loop(lambda state: active(state).any(), step, first)
    return add_scaled(search.x, search.length, search.direction), iterations
