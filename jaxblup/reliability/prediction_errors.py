"""The result of `pev`."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxblup.arrays import Blocks, HostVector, off_device, on_device, to_host
from jaxblup.model.fingerprint import Stamp
from jaxblup.model.variances import Variances
from jaxblup.reliability.formulations import ratio
from jaxblup.sampling.tally import Tally

PerEffect = dict[str, Float[Array, "levels effects"]]


class PredictionErrors(eqx.Module):
    """The result of `pev`. Each array is in a dict by term.

    Sampled values are as estimated, and may stray past 0 or the prior variance; `reliability` and
    the tables do not.

    Attributes:
        pev: (levels, effects).
        standard_error: (levels, effects): that of `pev`, from sampling.
        prior: (levels, effects): each level's own variance, which is (1 + F) σ²a in a pedigree.
        blocks: (levels, effects, effects), with blocks=True.
        mendelian: (levels, effects): the PEV of the Mendelian terms, with mendelian=True.
        index_pev: (levels,), with index=.
        moments: Of the samples, to extend or to `merge`; None if exact.
        status: The worst `Status` of the solves.
        method: The one that was used.

    Example:
        >>> jb.pev(model, variances).reliability["animal"].shape
        (200, 1)
    """

    pev: PerEffect
    standard_error: PerEffect
    prior: PerEffect
    blocks: dict[str, Blocks]
    mendelian: PerEffect
    index_pev: dict[str, Float[Array, " levels"]]
    index_weights: dict[str, Float[Array, " effects"]]
    variances: Variances
    moments: Tally | None
    status: Int[Array, ""]
    method: str = eqx.field(static=True)
    stamp: Stamp | None = None  # of the model

    @property
    def samples(self) -> Int[Array, ""] | None:
        """How many were drawn; None if exact."""
        return None if self.moments is None else self.moments.samples.astype(jnp.int32)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether every solve did."""
        return on_device(off_device(self.status) == 0)

    @property
    def reliability(self) -> PerEffect:
        """1 − PEV / prior variance, within 0 to 1."""
        pev, prior = off_device((self.pev, self.prior))
        return on_device({n: (1 - ratio(pev[n], prior[n], 1.0)).clip(0, 1) for n in pev})

    @property
    def accuracy(self) -> PerEffect:
        """The square root of `reliability`."""
        return on_device({name: x**0.5 for name, x in off_device(self.reliability).items()})

    def of_index(self, term: str, weights: HostVector) -> tuple[HostVector, HostVector] | None:
        """The PEV and prior variance of an index, if it, or the blocks, were asked for."""
        variance = to_host(self.variances[term])
        if term in self.index_weights and np.allclose(self.index_weights[term], weights, 1e-5, 0):
            pev = to_host(self.index_pev[term])
        elif term in self.blocks:
            pev = to_host(self.blocks[term]) @ weights @ weights
        else:
            return None
        levels = to_host(self.prior[term]).sum(axis=1) / (np.trace(variance) or 1)
        return pev, levels * (weights @ variance @ weights)
