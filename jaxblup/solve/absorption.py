"""Between all animals and the cores, at given variances. See model/core.py."""

from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp

from jaxblup.arrays import Blocks, Columns, Square, take
from jaxblup.kernels.blocks import invert_within, multiply
from jaxblup.model.core import Core, own_part
from jaxblup.model.model import Model
from jaxblup.model.predictor import Effects
from jaxblup.model.random import RandomTerm
from jaxblup.model.variances import Variances


class Absorption(NamedTuple):
    """The absorbed animals of one term, whose Mendelian terms m have the covariances d G."""

    core: Core
    term: RandomTerm  # on all animals
    variance: Square

    def mendelian(self, dual: Columns) -> Columns:
        """d G · dual: the prediction of m, and zero in the core."""
        d = self.core.absorbed_variance(self.term)
        return d[:, None, None] * multiply(self.variance, dual)

    def lift(self, u: Columns, dual: Columns) -> Columns:
        """The effects of all animals, from the core's."""
        return self.core.inherit(u) + self.mendelian(dual)

    def record_covariance(self, traits: int) -> Blocks:
        """Z d G Z' of each record."""
        parts = own_part(self.term).incidences

        def to_traits(blocks: Blocks) -> Blocks:
            spread = [part.spread(blocks, traits, True) for part in parts]
            return sum(spread[1:], spread[0])

        d = take(self.core.absorbed_variance(self.term), parts[0].index)
        return to_traits(to_traits(d[:, None, None] * self.variance[None]).mT)


def absorptions(model: Model, variances: Variances) -> dict[str, Absorption]:
    cores = model.plan.cores.items()
    return {name: Absorption(core, model.term(name), variances[name]) for name, core in cores}


def record_weights(
    model: Model, variances: Variances, precision: Blocks, absorbed: Collection[Absorption]
) -> Blocks:
    """W of each record as stored: the inverse of R plus its absorbed animals' covariance."""
    residual = model.residual
    if not absorbed:
        return residual.record_precision(precision)
    own = residual.for_records(residual.by_pattern(variances))
    own = own / (residual.root_weights * residual.root_weights.mT)
    covariance = sum((one.record_covariance(model.y.shape[1]) for one in absorbed), own)
    return invert_within(covariance, residual.observed)


def forced_through(
    absorbed: dict[str, Absorption], y: Columns, forcing: Effects
) -> tuple[Columns, Effects]:
    """The response and the cores' forcing that stand for a forcing on all animals. It gives each m
    a mean, and passes on to the parents."""
    for name, one in absorbed.items():
        y = jnp.subtract(y, one.term.apply(one.mendelian(forcing[name]), y.shape[1]))
    return y, forcing | {name: one.core.credit(forcing[name]) for name, one in absorbed.items()}
