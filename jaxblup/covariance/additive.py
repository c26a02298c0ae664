"""Additive genetic effects through a pedigree, K = A, and the peeled preconditioner."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxblup.arrays import (
    Blocks,
    Columns,
    HostBlocks,
    HostMatrix,
    HostVector,
    Scalar,
    Vector,
    per_row,
    resized,
    to_host,
)
from jaxblup.covariance.base import (
    Basis,
    Covariance,
    Point,
    native_ascent,
    native_descent,
    plus_identity,
)
from jaxblup.kernels.blocks import invert, multiply
from jaxblup.kernels.cpu.iteration import peeled_ascent, peeled_descent
from jaxblup.kernels.cpu.pedigree import gains
from jaxblup.kernels.forms import two_forms
from jaxblup.kernels.links import Links, Window
from jaxblup.kernels.sweeps import gained_down, gained_up
from jaxblup.kernels.vectors import PerColumn, inner
from jaxblup.pedigree.metafounders import WithMetafounders
from jaxblup.pedigree.relationship import Relationship
from jaxblup.pedigree.tracing import diagonal_blocks

_CERTAIN = 1e9  # information


class Additive(Covariance):
    is_peeled: ClassVar[bool] = True
    has_guide: ClassVar[bool] = True
    on_host: ClassVar[bool] = True
    relationship: Relationship

    @property
    def size(self) -> int:
        return self.relationship.size

    def colour(self, z: Columns) -> Columns:
        return self.relationship.colour(z)

    def colour_transpose(self, x: Columns) -> Columns:
        return self.relationship.colour_transpose(x)

    def diagonal(self) -> Vector:
        return self.relationship.diagonal()

    def pedigree(self) -> Relationship:
        return self.relationship

    def basis(self, information: Blocks) -> Basis:
        return peel(self.relationship, information)

    def diagonal_basis(self, information: Blocks) -> Basis:
        diagonal = inverse_diagonal(self.relationship)
        return _Unpeeled(invert(plus_identity(information, diagonal)), self.relationship)

    def sparse_precision(self) -> tuple[sp.csr_array, float]:
        return self.relationship.sparse_inverse(), self.relationship.host_logdet()

    def host_matvec(self, x: HostMatrix) -> HostMatrix:
        from jaxblup.kernels.host_sweeps import times_relationship

        links, product = self.relationship.links, np.array(x, np.float64, order="C")
        variance = np.array(self.relationship.mendelian_variance, np.float64)
        times_relationship(links.host_parents(), links.dam_share, variance, product)
        return product

    def host_diagonal(self) -> HostVector:
        return to_host(self.relationship.self_relationship)

    def padded(self, size: int) -> Covariance:
        own = self.relationship
        variances = (resized(x, size, 1) for x in (own.mendelian_variance, own.self_relationship))
        return Additive(Relationship(own.links.padded(size), *variances))

    def basis_logdet(self) -> Scalar:
        return self.relationship.logdet()


class Metafounded(Additive):
    """K = A(Γ). Its first Mendelian terms are correlated, which the shortcuts for A do not know."""

    on_host: ClassVar[bool] = False
    host_matvec = Covariance.host_matvec

    def pedigree(self) -> None:  # type: ignore[override]
        return None

    def padded(self, size: int) -> None:  # type: ignore[override]
        return None


class Peeled(Basis):
    """B⁻¹ = I − gain · P, so that B⁻ᵀ · pivot · B⁻¹ is the term's block of the equations
    but for the fill between mates.

    The prior's part of the product rides along with the two sweeps, so the preconditioner
    adds no pass over the pedigree.
    """

    gain: Blocks
    relationship: Relationship

    def expand(self, z: Columns) -> Columns:
        return gained_down(self.relationship.links, self.gain, z)

    def reduce(self, t: Columns, point: Point | None = None) -> Columns:
        links = self.relationship.links
        if point is None:
            return gained_up(links, self.gain, t, None)
        q = self.relationship.weigh(self.relationship.mendelian(point.v))
        return gained_up(links, self.gain, t + q, q)

    def prior_energy(self, point: Point) -> PerColumn:
        deviation = self.relationship.mendelian(point.v)
        return inner(deviation, self.relationship.weigh(deviation))

    def precondition(self, residual: Columns) -> Columns:
        """By the gains, so that the pivots need not be held beside them."""
        variance = per_row(self.relationship.mendelian_variance, residual)
        return multiply(self.gain, residual) * variance

    def coordinates(self, v: Columns) -> Columns:
        return v - multiply(self.gain, self.relationship.links.parent_average(v))

    def variance(self) -> HostBlocks:
        return guessed_blocks(self.relationship, self.gain)


class _Fused(Peeled):
    """With independent Mendelian terms, each pass of an iteration is one loop."""

    descend = native_descent(peeled_descent)
    ascend = native_ascent(peeled_ascent)


def guessed_blocks(relationship: Relationship, gain: Blocks) -> HostBlocks:
    """The diagonal blocks of the inverse of the peeled preconditioner with these gains."""
    links = relationship.links
    chunks = np.asarray(links.chunks)[: int(links.turns)]
    size = chunks[-1, 1]  # without any padding
    pedigree = (links.host_parents()[:size], chunks, links.dam_share)
    gain_and_variance = (np.asarray(x)[:size] for x in (gain, relationship.mendelian_variance))
    return diagonal_blocks(*pedigree, *gain_and_variance)


def peel(relationship: Relationship, information: Blocks) -> Peeled:
    """Eliminate animals youngest first. With d the Mendelian variance,

    pivot = I / d + information,   gain = pivot⁻¹ / d,

    and each parent's information grows by share² · gain · information.
    """
    gain = _gains(relationship.links, relationship.mendelian_variance, information)
    return with_gains(relationship, gain)


def pinned_gains(relationship: Relationship, information: Blocks, is_free: Vector) -> Blocks:
    """With the others held at zero. They have no gain, and pass share² / d to each parent."""
    information = plus_identity(information, _CERTAIN * (1 - is_free))
    return per_row(is_free, information) * peel(relationship, information).gain


def with_gains(relationship: Relationship, gain: Blocks) -> Peeled:
    kind = Peeled if isinstance(relationship, WithMetafounders) else _Fused
    return kind(gain * per_row(relationship.mendelian_variance, gain), gain, relationship)


@two_forms(gains, like=lambda links, variance, information: information)
def _gains(links: Links, variance: Vector, information: Blocks) -> Blocks:
    def gain_of(information: Blocks, variance: Vector) -> Blocks:
        return invert(plus_identity(information * per_row(variance, information)))

    def step(information: Blocks, window: Window, only: Window) -> Blocks:
        own = window(information)
        passed_on = multiply(gain_of(own, window(variance)), own)
        return _credit_squared(links, information, only(passed_on), window)

    return gain_of(links.youngest_first(information, step), variance)


def inverse_diagonal(relationship: Relationship) -> Vector:
    """The diagonal of A⁻¹."""
    precision = 1 / relationship.mendelian_variance
    return _credit_squared(relationship.links, precision, precision, lambda rows: rows)


def _credit_squared(links: Links, x: Blocks, amounts: Blocks, window: Window) -> Blocks:
    """Add to each parent its squared share of the amounts. A selfed parent has both shares."""
    sire, dam = window(links.sire), window(links.dam)
    selfed = per_row(sire == dam, amounts)
    to_sire = jnp.where(selfed, (0.25 + links.dam_share) * amounts, 0.25 * amounts)
    return links.add_to_parents(x, to_sire, links.dam_share**2 * amounts, window)


class _Unpeeled(Basis):
    relationship: Relationship

    def expand(self, z: Columns) -> Columns:
        return z

    def reduce(self, t: Columns, point: Point | None = None) -> Columns:
        return t if point is None else t + self.relationship.solve(point.v)

    def coordinates(self, v: Columns) -> Columns:
        return v
