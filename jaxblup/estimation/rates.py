"""How each matrix G moves with θ: the chain rule between REML's sums and its parameters."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxblup.arrays import contract, namespace, per_row
from jaxblup.estimation.layout import Layout

Directions = Float[Array, "parameters batch"]


class Rates(eqx.Module):
    """Its methods take NumPy and JAX arrays alike."""

    layout: Layout
    units: Float[Array, " parameters"]
    formed: dict[str, Float[Array, "effects effects parameters"]]  # ∂G/∂θ

    def along(self, directions: Directions) -> dict[str, Any]:
        """The change in each matrix and each named parameter, with a last axis of directions."""
        formed = {n: contract("abp,pk->abk", own, directions) for n, own in self.formed.items()}
        return self.layout.unpacked(directions * self.units[:, None]) | formed

    def derivative(self, sums: Mapping[str, Any]) -> Any:
        """By θ, from the derivatives by each G and, by key, by the elements of each K's parameters.
        Further axes are kept."""
        of_entries = self.layout.derivative(sums)
        xp, further = namespace(of_entries), of_entries.shape[1:]
        named = [
            np.zeros((one.size, *further), of_entries.dtype) if one.of_effects else sums[one.key]
            for one in self.layout.named or ()
        ]
        total = xp.concatenate([of_entries, *named]) * per_row(self.units, of_entries)
        for name, slopes in self.formed.items():
            total = total + contract("abp,ab...->p...", slopes, sums[name])
        return total
