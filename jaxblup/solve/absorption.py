"""Parts of the effects that only one record sees, and that so count with its residual: a childless
animal's Mendelian term (see model/core.py), and a plot's share of a grid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from jaxblup import limits
from jaxblup.arrays import Blocks, Columns, Square, take
from jaxblup.covariance.autoregressive import Autoregressive
from jaxblup.covariance.base import Covariance
from jaxblup.kernels.blocks import invert_within, multiply
from jaxblup.model.core import Core, own_part
from jaxblup.model.model import Model
from jaxblup.model.predictor import Effects, Predictor
from jaxblup.model.random import Incidence, RandomTerm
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

    def credit(self, forcing: Columns) -> Columns:
        return self.core.credit(forcing)

    def record_covariance(self, traits: int) -> Blocks:
        parts = own_part(self.term).incidences
        d = take(self.core.absorbed_variance(self.term), parts[0].index)
        return _of_records(parts, d[:, None, None] * self.variance[None], traits)


class Apart(NamedTuple):
    """A grid's K as (K − d I) + d I. The records then have a precision, even without a nugget."""

    term: RandomTerm
    rest: Covariance
    variance: Square  # d G

    @classmethod
    def of(cls, term: RandomTerm, structure: Autoregressive, variance: Square) -> "Apart":
        d, rest = structure.split()
        return cls(term, rest, d * variance)

    def mendelian(self, dual: Columns) -> Columns:
        return multiply(self.variance, dual)

    def lift(self, u: Columns, dual: Columns) -> Columns:
        return u + self.mendelian(dual)

    def credit(self, forcing: Columns) -> Columns:
        return forcing

    def record_covariance(self, traits: int) -> Blocks:
        parts = self.term.incidences
        each = jnp.broadcast_to(self.variance, (len(parts[0].index), *self.variance.shape))
        return _of_records(parts, each, traits)


Absorbed = dict[str, Absorption | Apart]


def _of_records(parts: Sequence[Incidence], blocks: Blocks, traits: int) -> Blocks:
    """Z · block · Z' of each record."""

    def to_traits(blocks: Blocks) -> Blocks:
        spread = [part.spread(blocks, traits, True) for part in parts]
        return sum(spread[1:], spread[0])

    return to_traits(to_traits(blocks).mT)


def absorptions(model: Model, variances: Variances) -> Absorbed:
    cores = model.plan.cores.items()
    absorbed: Absorbed = {n: Absorption(core, model.term(n), variances[n]) for n, core in cores}
    for term in model.terms:
        if not (isinstance(grid := term.structure, Autoregressive) and term.unrepeated):
            continue
        if term.name in (model.residual.replaced_by or ()):
            what = f"positions along one axis of '{term.name}' for the solver without a nugget"
            advice = (
                "Add a nugget. Exact REML and PEV, and the command with them, have no such limit."
            )
            limits.enforce(what, max(grid.shape), limits.GRID_SIDE, advice)
        if grid.has_modes:
            absorbed[term.name] = Apart.of(term, grid, variances[term.name])
    return absorbed


def what_is_left(predictor: Predictor, absorbed: Absorbed) -> Predictor:
    """With each grid's K − d I."""
    rests = {name: one.rest for name, one in absorbed.items() if isinstance(one, Apart)}
    terms = (replace(t, structure=rests[t.name]) if t.name in rests else t for t in predictor.terms)
    return Predictor(predictor.fixed, tuple(terms))


def record_weights(model: Model, variances: Variances, absorbed: Absorbed) -> Blocks:
    """W of each record as stored: the inverse of R plus the absorbed parts' covariance."""
    residual = model.residual
    if not absorbed:
        return residual.record_precision(variances)
    own = residual.covariances(variances) / (residual.root_weights * residual.root_weights.mT)
    covariance = sum((one.record_covariance(model.y.shape[1]) for one in absorbed.values()), own)
    return invert_within(covariance, residual.observed)


def forced_through(absorbed: Absorbed, y: Columns, forcing: Effects) -> tuple[Columns, Effects]:
    """The response and the cores' forcing that stand for a forcing on all animals. It gives each m
    a mean, and passes on to the parents."""
    for name, one in absorbed.items():
        y = jnp.subtract(y, one.term.apply(one.mendelian(forcing[name]), y.shape[1]))
    return y, forcing | {name: one.credit(forcing[name]) for name, one in absorbed.items()}
