"""The residual: a record has the covariance R / weight, on the traits it was seen for.

With a weight for each trait, entry (a, b) of R is divided by √(weight a · weight b).
"""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxblup.arrays import Blocks, Columns, Index, Square, take
from jaxblup.kernels.blocks import invert_within, multiply
from jaxblup.kernels.sums import Spill, level_sums


class Residual(eqx.Module):
    """Records with the same class and the same traits share a pattern, and so one inverse."""

    pattern: Index
    seen: Bool[Array, "patterns traits"]
    pattern_class: Index
    class_spill: Spill | None
    weights: Float[Array, "records 1_or_traits"]
    names: tuple[str, ...] = eqx.field(static=True)  # one covariance matrix a class
    # The terms that are the residual, as ar1(nugget=false) is. R is then zero.
    replaced_by: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @property
    def observed(self) -> Bool[Array, "records traits"]:
        return take(self.seen, self.pattern)

    @property
    def classes(self) -> Index:
        return take(self.pattern_class, self.pattern)

    def by_pattern(self, matrices: Mapping[str, Square]) -> Blocks:
        return take(jnp.stack([matrices[name] for name in self.names]), self.pattern_class)

    def precision(self, variances: Mapping[str, Square]) -> Blocks:
        """Each pattern's R⁻¹, with zeros for the traits it lacks."""
        return invert_within(self.by_pattern(variances), self.seen)

    def for_records(self, blocks: Blocks) -> Blocks:
        """Each record's block; with one pattern, the single block, which broadcasts."""
        return blocks if len(blocks) == 1 else take(blocks, self.pattern)

    def class_sums(self, x: Float[Array, "records ..."]) -> Float[Array, "classes ..."]:
        return level_sums(x, self.classes, len(self.names), self.class_spill)

    @property
    def root_weights(self) -> Columns:
        return jnp.sqrt(self.weights)[:, :, None]

    def record_precision(self, precision: Blocks) -> Blocks:
        """Each record's R⁻¹, with its weights."""
        return self.for_records(precision) * self.root_weights * self.root_weights.mT

    def weigh(self, precision: Blocks, e: Columns) -> Columns:
        """R⁻¹ e."""
        return self._weighted(precision, self.weights, e)

    def matvec(self, variances: Mapping[str, Square], x: Columns) -> Columns:
        """R x, over all traits."""
        return self._weighted(self.by_pattern(variances), 1 / self.weights, x)

    def _weighted(self, blocks: Blocks, weights: Array, x: Columns) -> Columns:
        """√weights · block · √weights · x."""
        if weights.shape[1] == 1:
            return multiply(self.for_records(blocks), x) * weights[:, :, None]
        root = jnp.sqrt(weights)[:, :, None]
        return multiply(self.for_records(blocks), x * root) * root
