"""The fixed effects. The largest factor is absorbed; the other columns share one array β,
of shape (columns, traits, batch), and stay in the equations.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxblup.arrays import Columns, Index, contract, take
from jaxblup.kernels.links import Links
from jaxblup.kernels.sums import Spill, level_sums
from jaxblup.kernels.sweeps import down, up

_FEW_COVARIATES = 16


def _sums(x: Array, index: Index, levels: int, spill: Spill | None) -> Array:
    return x.sum(axis=0, keepdims=True) if levels == 1 else level_sums(x, index, levels, spill)


class FixedTerm(eqx.Module):
    """Record r gains Σ_c values[r, c] · β[offset + index[r] · width + c]."""

    index: Index
    spill: Spill | None
    values: Float[Array, "records width"] | None
    offset: int = eqx.field(static=True)
    levels: int = eqx.field(static=True)

    @property
    def width(self) -> int:
        return 1 if self.values is None else self.values.shape[1]

    @property
    def rows(self) -> slice:
        return slice(self.offset, self.offset + self.levels * self.width)

    @property
    def _is_one_product(self) -> bool:
        return self.levels == 1 and self.width > _FEW_COVARIATES

    def apply(self, beta: Columns) -> Columns:
        if self.values is not None and self._is_one_product:
            return contract("rc,ctk->rtk", self.values, beta[self.rows])
        own = take(beta[self.rows].reshape(self.levels, self.width, *beta.shape[1:]), self.index)
        if self.values is None:
            return own[:, 0]
        parts = [own[:, c] * self.values[:, c, None, None] for c in range(self.width)]
        return sum(parts[1:], parts[0])

    def transpose(self, r: Columns) -> Columns:
        if self.values is not None and self._is_one_product:
            return contract("rc,rtk->ctk", self.values, r)
        own = r[:, None] if self.values is None else r[:, None] * self.values[:, :, None, None]
        return _sums(own, self.index, self.levels, self.spill).reshape(-1, *r.shape[1:])


def joined(terms: Sequence[FixedTerm]) -> Iterator[FixedTerm]:
    """With each long run of plain covariates as one term. Apart, a thousand of them would take
    many minutes to compile."""

    def run_of(place: int) -> int | None:
        """The same number for plain covariates that follow each other in β."""
        term = terms[place]
        is_plain = term.levels == 1 and term.values is not None
        return term.offset - starts[place] if is_plain else None

    starts = np.cumsum([0, *(term.levels * term.width for term in terms)])
    for gap, places in groupby(range(len(terms)), run_of):
        run = [terms[place] for place in places]
        if gap is None or len(run) <= _FEW_COVARIATES:
            yield from run
        else:
            values = [term.values for term in run if term.values is not None]
            yield replace(run[0], values=jnp.concatenate(values, axis=1))


class Groups(eqx.Module):
    """Fixed genetic groups g, which add Q g to a term's effects. Q is a sweep, never stored.

    An effect's groups are the rows offset + place · count + (0 … count) of β, in its trait's
    column, where `place` is the effect's place within that trait.
    """

    links: Links
    group_of: Int[Array, "animals 2"]  # `count` for a known or ungrouped parent
    spills: tuple[Spill | None, ...]  # of the sires' groups, and of the dams'
    term: str = eqx.field(static=True)
    offset: int = eqx.field(static=True)
    count: int = eqx.field(static=True)
    cells: tuple[tuple[int, int], ...] = eqx.field(static=True)  # each effect's place and trait

    def rows(self, place: int) -> slice:
        return slice(self.offset + place * self.count, self.offset + (place + 1) * self.count)

    def apply(self, beta: Columns) -> Columns:
        g = jnp.stack([beta[self.rows(place), trait] for place, trait in self.cells], axis=1)
        g = jnp.concatenate([g, jnp.zeros_like(g[:1])])
        return down(self.links, (take(g, self.group_of[:, 0]) + take(g, self.group_of[:, 1])) / 2)

    def add_transpose(self, beta: Columns, x: Columns) -> Columns:
        """β + Q' x."""
        x = up(self.links, x) / 2
        sire_spill, dam_spill = self.spills
        g = level_sums(x, self.group_of[:, 0], self.count, sire_spill)
        g += level_sums(x, self.group_of[:, 1], self.count, dam_spill)
        for effect, (place, trait) in enumerate(self.cells):
            beta = beta.at[self.rows(place), trait].add(g[:, effect])
        return beta


class Fixed(eqx.Module):
    absorbed: Index
    absorbed_spill: Spill | None
    absorbed_free: Bool[Array, "levels traits"]
    terms: tuple[FixedTerm, ...]
    groups: tuple[Groups, ...]
    free: Bool[Array, "columns traits"]  # False: aliased, or not in that trait's model
    # For each trait an F with F F' ≈ (X' X)⁻¹ after absorption: dense for the first columns,
    # diagonal for the large factors that follow.
    whitening: Float[Array, "traits dense dense"]
    scaling: Float[Array, "large traits"]
    precedence: Int[Array, "traits dense"]  # the order in which F is triangular

    def estimable(
        self, free: Bool[np.ndarray, "columns traits"]
    ) -> Bool[np.ndarray, "columns traits"]:
        """A mask of free columns, in a form that does not show which genetic group is the base."""
        free = free.copy()
        for groups in self.groups:
            for place, trait in groups.cells:
                free[groups.rows(place), trait].sort()
        return free

    def absorbed_sums(self, r: Columns) -> Columns:
        return _sums(r, self.absorbed, len(self.absorbed_free), self.absorbed_spill)

    def apply(self, beta: Columns) -> Columns:
        """X β, without the groups."""
        zero = jnp.zeros((len(self.absorbed), *beta.shape[1:]), beta.dtype)
        return sum((term.apply(beta) for term in joined(self.terms)), zero)

    def transpose(self, r: Columns) -> Columns:
        """X' r, with zeros for the groups."""
        beta = jnp.zeros((*self.free.shape, r.shape[-1]), r.dtype)
        for term in joined(self.terms):
            beta = beta.at[term.rows].set(term.transpose(r))
        return beta

    def whiten(self, beta: Columns, transposed: bool = False) -> Columns:
        """F β, or F' β."""
        dense = self.whitening.shape[1]
        product = "tji,jtk->itk" if transposed else "tij,jtk->itk"
        small = contract(product, self.whitening, beta[:dense])
        return jnp.concatenate([small, beta[dense:] * self.scaling[:, :, None]])
