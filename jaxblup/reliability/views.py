"""The quantities whose PEV is wanted. Each is a linear combination of one level's effects, so
every estimator needs only its scalar form. Covariances follow by polarisation:
Cov(a, b) = (Var(a + b) − Var(a − b)) / 4.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxblup.arrays import (
    Blocks,
    Columns,
    HostBlocks,
    HostMatrix,
    Square,
    contract,
    is_concrete,
    namespace,
    off_device,
    to_device,
    to_host,
)
from jaxblup.exceptions import InputError
from jaxblup.kernels.blocks import multiply
from jaxblup.model.index import IndexWeights, index_weights
from jaxblup.model.model import Effects, Model
from jaxblup.model.variances import Variances

Targets = Float[Array, "levels targets"]
Kind = Literal["pev", "pairs", "mendelian", "index"]


class Quantity(NamedTuple):
    kind: Kind
    term: str

    @property
    def label(self) -> str:
        """The name of its moments, in a tally and in a checkpoint."""
        return f"{self.kind}:{self.term}"


class Estimated(NamedTuple):
    pev: Targets
    standard_error: Targets


class View(eqx.Module):
    combinations: Float[Array, "targets effects"] | None  # None: each effect by itself
    term: str = eqx.field(static=True)
    mendelian: bool = eqx.field(static=True, default=False)

    def of(self, model: Model, effects: Effects) -> Columns:
        u, relationship = effects[self.term], model.term(self.term).structure.pedigree()
        if self.mendelian and relationship:
            u = relationship.mendelian(u)
        return u if self.combinations is None else multiply(self.combinations, u)

    def of_effects(self, effects: HostMatrix) -> HostMatrix:
        """The targets on the host, from the (levels, effects) values of its term."""
        return effects if self.combinations is None else effects @ to_host(self.combinations).T

    def of_blocks(self, blocks: Blocks | HostBlocks) -> Any:
        """The variances of the targets, from the covariances of the effects."""
        if self.combinations is None:
            return blocks.diagonal(axis1=1, axis2=2)
        combinations = off_device(self.combinations)
        return contract("qa,lab,qb->lq", combinations, blocks, combinations)

    def prior(self, model: Model, variances: Variances) -> Targets:
        levels = model.term(self.term).structure.prior(self.mendelian)
        return levels[:, None] * self.of_blocks(variances[self.term][None])


Views = dict[Quantity, View]


@dataclass(frozen=True)
class Wanted:
    """What is asked for beyond each effect's own PEV."""

    blocks: bool = False
    mendelian: bool = False
    index: IndexWeights | None = None

    def views(self, model: Model, variances: Variances) -> Views:
        main = model.term()
        views = {Quantity("pev", term.name): View(None, term.name) for term in model.terms}
        for term in model.terms:
            if self.blocks and term.effects > 1:
                views[Quantity("pairs", term.name)] = View(pairs(variances[term.name]), term.name)
            if self.mendelian and term.structure.pedigree():
                views[Quantity("mendelian", term.name)] = View(None, term.name, mendelian=True)
        if self.mendelian and not any(view.mendelian for view in views.values()):
            raise InputError(
                "Only animal() and sire_mgs() have Mendelian terms, without metafounders."
            )
        if self.index is not None:
            weights = to_device(index_weights(main, self.index)[None])
            views[Quantity("index", main.name)] = View(weights, main.name)
        return views


def priors_of(model: Model, variances: Variances, views: Views) -> dict[Quantity, Targets]:
    """On the host, unless they are traced."""
    if not is_concrete((model, variances, views)):
        return {quantity: view.prior(model, variances) for quantity, view in views.items()}
    priors = {}
    for quantity, view in views.items():
        levels = model.term(view.term).structure.host_prior(view.mendelian)
        priors[quantity] = levels[:, None] * view.of_blocks(to_host(variances[view.term])[None])
    return priors


def _scale(variance: Square) -> Float[Array, " effects"]:
    xp, diagonal = namespace(variance), variance.diagonal()
    return xp.sqrt(xp.where(diagonal > 0, diagonal, 1))


def pairs(variance: Square) -> Float[Array, "targets effects"]:
    """The sum of each pair of standardised effects, then each difference."""
    units = jnp.diag(1 / _scale(variance))
    a, b = np.triu_indices(len(variance), 1)
    return jnp.concatenate([units[a] + units[b], units[a] - units[b]])


def blocks_from(diagonal: Targets, of_pairs: Targets | None, variance: Square) -> Blocks:
    """Covariance blocks, from the variances of the effects and of their `pairs`, if any."""
    if of_pairs is None:
        return diagonal[:, :, None]
    xp, size, scale = namespace(diagonal), len(variance), _scale(off_device(variance))
    a, b = np.triu_indices(size, 1)
    of_sums, of_differences = xp.split(of_pairs, 2, axis=1)
    covariances = (of_sums - of_differences) / 4 * (scale[a] * scale[b])[None]
    place = np.diag(np.arange(size))
    place[a, b] = place[b, a] = size + np.arange(len(a))
    return xp.concatenate([diagonal, covariances], axis=1)[:, place]
