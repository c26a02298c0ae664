"""The solver's coordinates for single step on the markers.

The markers, the polygenic part a and the rest ε all explain the same records. So each is counted
from what it would be, given the layers above it: x = B (z − pivot⁻¹ B' W y), for a peeled B, the
information W and their sum y. That is a block factorisation, which leaves the markers only what
the pedigree's layers cannot explain.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxblup.arrays import Blocks, Columns, HostBlocks, Vector, per_row
from jaxblup.covariance.additive import Peeled, peel, pinned_gains, with_gains
from jaxblup.covariance.base import Basis, Latent, Point, plus_identity
from jaxblup.covariance.imputation import Imputation
from jaxblup.kernels.blocks import invert, multiply
from jaxblup.kernels.rows import gather
from jaxblup.kernels.vectors import PerColumn, inner
from jaxblup.pedigree.relationship import Relationship


class _Layer(eqx.Module):
    peeled: Peeled
    information: Blocks  # between it and y

    def given(self, y: Columns, z: Columns) -> Columns:
        pull = self.peeled.reduce(multiply(self.information, y))
        return self.peeled.expand(z - self.peeled.precondition(pull))

    def transposed(self, t: Columns, x: Columns | None) -> tuple[Columns, Columns]:
        """For y and for z, with the prior's part at x."""
        reduced = self.peeled.reduce(t, None if x is None else Point(x, x))
        pull = self.peeled.expand(self.peeled.precondition(reduced))
        return -multiply(self.information, pull), reduced

    def energy(self, x: Columns) -> PerColumn:
        return self.peeled.prior_energy(Point(x, x))


class _Parts(NamedTuple):
    rest: Columns
    polygenic: Columns
    genomic: Point | None = None


class Layers(eqx.Module):
    """All that lies beneath the markers."""

    imputation: Imputation
    rest: _Layer
    polygenic: _Layer
    is_free: Vector  # 0 for a genotyped animal, whose ε is zero
    root_share: float = eqx.field(static=True)  # √w

    @classmethod
    def of(
        cls, relationship: Relationship, imputation: Imputation, share: float, information: Blocks
    ) -> "Layers":
        rows = imputation.rows
        is_free = jnp.ones(relationship.size, information.dtype).at[rows].set(0)
        pinned = with_gains(relationship, pinned_gains(relationship, information, is_free))
        on_core = imputation.on_core(gather(_gathered(relationship, is_free, information), rows))
        polygenic = _Layer(peel(imputation.core, share * on_core), share**0.5 * on_core)
        return cls(imputation, _Layer(pinned, information), polygenic, is_free, share**0.5)

    def down(self, y: Columns, of_rest: Columns, of_core: Columns) -> tuple[Columns, _Parts]:
        """All animals' values, from the markers' part y and the layers' own coordinates."""
        a = self.polygenic.given(self.imputation.on_core(y), of_core)
        imputed = self.imputation.extend(y + self.root_share * gather(a, self.imputation.genotyped))
        rest = self.rest.given(imputed, per_row(self.is_free, y) * of_rest)
        return imputed + rest, _Parts(rest, a)

    def up(self, t: Columns, parts: _Parts | None) -> tuple[Columns, Columns, Columns]:
        """Its transpose, with the layers' priors at these parts."""
        pull, of_rest = self.rest.transposed(t, parts and parts.rest)
        y = self.imputation.gathered(t + pull)
        sums = self.root_share * self.imputation.on_core(y)
        pull, of_core = self.polygenic.transposed(sums, parts and parts.polygenic)
        y += gather(pull, self.imputation.genotyped)
        return y, per_row(self.is_free, t) * of_rest, of_core

    def weigh(self, y: Columns) -> Columns:
        """The information that is left for the markers, times y."""
        sizes = (len(self.is_free), self.imputation.core.size)
        v, parts = self.down(y, *(jnp.zeros((size, *y.shape[1:]), y.dtype) for size in sizes))
        return self.up(multiply(self.rest.information, v), parts)[0]


def _gathered(relationship: Relationship, is_free: Vector, information: Blocks) -> Blocks:
    """For a genotyped animal, the information of its records and of its descendants without a
    genotype. As a founder of variance one it has the pivot I + that."""
    variance = jnp.where(is_free > 0, relationship.mendelian_variance, 1)
    cut = Relationship(relationship.links.only_of(is_free > 0), variance, variance)
    return -plus_identity(-invert(peel(cut, information).gain))


class _Layered(Basis):
    """A genotyped animal's coordinate in ε is idle: it has a standard prior, and no effect."""

    layers: Layers
    top: Basis

    def at(self, z: Latent) -> Point:
        of_rest, of_core, alpha = self._split(z)
        genomic = self.top.at(alpha)
        v, parts = self.layers.down(genomic.v, of_rest, of_core)
        return Point(z, v, parts._replace(genomic=genomic))

    def expand(self, z: Latent) -> Columns:
        return self.at(z).v

    def reduce(self, t: Columns, point: Point | None = None) -> Latent:
        parts = point and point.parts
        y, of_rest, of_core = self.layers.up(t, parts)
        if point is not None:
            of_rest += self._idle(point.z)
        return jnp.concatenate([of_rest, of_core, self.top.reduce(y, parts and parts.genomic)])

    def prior_energy(self, point: Point) -> PerColumn:
        (rest, polygenic, genomic), idle = point.parts, self._idle(point.z)
        beneath = self.layers.rest.energy(rest) + self.layers.polygenic.energy(polygenic)
        return beneath + inner(idle, idle) + self.top.prior_energy(genomic)

    def drawn(self, structure: object, z: Latent) -> Point:
        of_rest, of_core, alpha = self._split(z)
        own, a = self.layers.imputation, self.layers.rest.peeled.relationship.colour(of_rest)
        rest = per_row(self.layers.is_free, a) * (a - own.extend(gather(a, own.rows)))
        # The priors' parts of `reduce` need no more than these.
        return Point(z, rest, _Parts(rest, own.core.colour(of_core), Point(alpha, alpha)))

    def untraced(self, z: Latent) -> Latent:
        return z.at[: len(self.layers.is_free)].set(0)

    def variance(self) -> HostBlocks:
        return self.layers.rest.peeled.variance()

    def _split(self, z: Latent) -> list[Latent]:
        return jnp.split(z, np.cumsum([len(self.layers.is_free), self.layers.imputation.core.size]))

    def _idle(self, z: Latent) -> Columns:
        return per_row(1 - self.layers.is_free, z) * self._split(z)[0]


def layered_basis(layers: Layers, top: Basis) -> Basis:
    of_rest = plus_identity(layers.rest.peeled.inverse_pivot, 1 - layers.is_free)
    pivots = [of_rest, layers.polygenic.peeled.inverse_pivot, top.inverse_pivot]
    return _Layered(jnp.concatenate(pivots), layers, top)
