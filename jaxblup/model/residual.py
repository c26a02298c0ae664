"""The residual: a record has the covariance R / weight, on the traits it was seen for.

With a weight for each trait, entry (a, b) of R is divided by √(weight a · weight b).
"""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxblup.arrays import Blocks, Columns, Index, Square, take
from jaxblup.kernels.blocks import invert_within, multiply, square_roots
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
    # In a working model, each record's own R in place of its class's; see liabilities.py.
    working: Blocks | None = None

    @property
    def observed(self) -> Bool[Array, "records traits"]:
        return take(self.seen, self.pattern)

    @property
    def host_observed(self) -> Bool[np.ndarray, "records traits"]:
        return np.asarray(self.seen)[np.asarray(self.pattern)]

    @property
    def host_weights(self) -> Float[np.ndarray, "records traits"]:
        return np.broadcast_to(self.weights, (len(self.pattern), self.seen.shape[1]))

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

    def covariances(self, variances: Mapping[str, Square]) -> Blocks:
        """Each record's R, or the single one, before its weights."""
        if self.working is not None:
            return self.working
        return self.for_records(self.by_pattern(variances))

    def roots(self, roots: Mapping[str, Square]) -> Blocks:
        """Their square roots, given those of the classes."""
        return self.covariances(roots) if self.working is None else square_roots(self.working)

    def _precisions(self, variances: Mapping[str, Square]) -> Blocks:
        if self.working is not None:
            return invert_within(self.working, self.observed)
        return self.for_records(self.precision(variances))

    def class_sums(self, x: Float[Array, "records ..."]) -> Float[Array, "classes ..."]:
        return level_sums(x, self.classes, len(self.names), self.class_spill)

    @property
    def root_weights(self) -> Columns:
        return jnp.sqrt(self.weights)[:, :, None]

    def record_precision(self, variances: Mapping[str, Square]) -> Blocks:
        """Each record's R⁻¹, with its weights."""
        return self._precisions(variances) * self.root_weights * self.root_weights.mT

    def weigh(self, variances: Mapping[str, Square], e: Columns) -> Columns:
        """R⁻¹ e."""
        return _weighted(self._precisions(variances), self.weights, e)

    def matvec(self, variances: Mapping[str, Square], x: Columns) -> Columns:
        """R x, over all traits."""
        return _weighted(self.covariances(variances), 1 / self.weights, x)


def _weighted(blocks: Blocks, weights: Array, x: Columns) -> Columns:
    """√weights · block · √weights · x."""
    if weights.shape[1] == 1:
        return multiply(blocks, x) * weights[:, :, None]
    root = jnp.sqrt(weights)[:, :, None]
    return multiply(blocks, x * root) * root
