"""A random term: levels and values for each record, a structure K, and Var(u) = G ⊗ K."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxblup.arrays import Blocks, Columns, HostMask, HostVector, Index, Vector, take
from jaxblup.covariance.among_effects import EffectCovariance
from jaxblup.covariance.base import Covariance
from jaxblup.covariance.user_defined import with_static_functions
from jaxblup.kernels.sums import Spill, add_by, level_sums


class Incidence(eqx.Module):
    """One column of ids. For each of the `links` (trait, effect, c), record r's trait gains
    share[r] · values[r, c] · u[index[r], effect]. None stands for ones.
    """

    index: Index
    spill: Spill | None
    share: Vector | None  # `nominal_share`, or 0 where the id is missing
    values: Float[Array, "records columns"] | None
    links: tuple[tuple[int, int, int], ...] = eqx.field(static=True)
    column: str = eqx.field(static=True)
    nominal_share: float = eqx.field(static=True)  # 1/2 for a grandsire, -1 for an opponent
    # Whether the values are the indicators of one factor, as in (env | id).
    one_hot: bool | None = eqx.field(static=True, default=None)

    def spread(self, x: Columns, size: int, to_traits: bool) -> Columns:
        """Carry per-record rows along the links, from effects to traits or back."""
        if self.share is not None:
            x = x * self.share[:, None, None]
        one_to_one = tuple((t, t, 0) for t in range(max(size, x.shape[1])))
        if self.values is None and self.links == one_to_one:
            return x
        sums = [jnp.zeros_like(x[:, 0]) for _ in range(size)]
        for trait, effect, c in self.links:
            source, target = (effect, trait) if to_traits else (trait, effect)
            sums[target] += x[:, source] * (1 if self.values is None else self.values[:, c, None])
        return jnp.stack(sums, axis=1)

    def gather(self, u: Columns, traits: int) -> Columns:
        """Its part of Z u."""
        if not self._picks:
            return self.spread(take(u, self.index), traits, True)
        (amounts, picks), rows = self._picked(u.shape[1]), u.reshape(-1, u.shape[-1])
        parts = [jnp.zeros((len(self.index), u.shape[-1]), u.dtype)] * traits
        for trait, places in picks:
            parts[trait] = parts[trait] + amounts * take(rows, places)
        return jnp.stack(parts, axis=1)

    def add_transpose(self, total: Columns, r: Columns) -> Columns:
        """total + its part of Z' r."""
        if not self._picks:
            return add_by(total, self.index, self.spread(r, total.shape[1], False), self.spill)
        (amounts, picks), rows = self._picked(total.shape[1]), total.reshape(-1, 1, r.shape[-1])
        for trait, places in picks:
            rows = add_by(rows, places, (amounts * r[:, trait])[:, None], None)
        return rows.reshape(total.shape)

    @property
    def _picks(self) -> bool:
        """Whether a record takes just its own effect, and not all of them times its values."""
        return bool(self.one_hot) and self.spill is None

    def _picked(self, effects: int) -> tuple[Float[Array, "records 1"], list[tuple[int, Index]]]:
        """Each record's coefficient; and for each trait, its place among levels × effects."""
        assert self.values is not None
        amounts = self.values.max(axis=1) * (1 if self.share is None else self.share)
        places = self.index * effects + self.values.argmax(axis=1).astype(self.index.dtype)
        return amounts[:, None], [(t, places + first) for t, first, c in self.links if not c]

    def known(self) -> HostMask:
        """The records that have an id."""
        return np.ones(len(self.index), bool) if self.share is None else np.asarray(self.share) != 0

    def regressor(self, c: int) -> HostVector:
        return np.ones(len(self.index)) if self.values is None else np.asarray(self.values)[:, c]

    def host_values(self, c: int) -> HostVector:
        values = self.regressor(c)
        return values if self.share is None else values * np.asarray(self.share)


class RandomTerm(eqx.Module):
    incidences: tuple[Incidence, ...]
    structure: Covariance = eqx.field(converter=with_static_functions)
    # An independent term on the same ids as another term, its `host`, is preconditioned with it.
    # `owner` is each level's level in the host.
    owner: Index | None
    host: str | None = eqx.field(static=True)
    name: str = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)  # of the effects
    traits: tuple[int, ...] = eqx.field(static=True)  # of the effects
    diagonal: bool = eqx.field(static=True)
    # If G is a function of parameters.
    cov: EffectCovariance | None = eqx.field(converter=with_static_functions, default=None)
    # On a grid, whether no cell has two records, nor any record two cells.
    unrepeated: bool | None = eqx.field(static=True, default=None)

    @property
    def size(self) -> int:
        return self.structure.size

    @property
    def effects(self) -> int:
        return len(self.labels)

    def apply(self, u: Columns, traits: int) -> Columns:
        """Z u."""
        parts = [part.gather(u, traits) for part in self.incidences]
        return sum(parts[1:], parts[0])

    def transpose(self, r: Columns) -> Columns:
        """Z' r."""
        total = jnp.zeros((self.size, self.effects, r.shape[-1]), r.dtype)
        for part in self.incidences:
            total = part.add_transpose(total, r)
        return total

    def on_column(self, column: str) -> list[Incidence]:
        return [part for part in self.incidences if part.column == column]

    def to_effects(self, x: Blocks, column: str) -> Blocks:
        """Z' x for each record by itself, from the incidences on one column."""
        parts = [part.spread(x, self.effects, False) for part in self.on_column(column)]
        return sum(parts[1:], parts[0])

    def information(self, weight: Blocks, other: "RandomTerm", column: str) -> Blocks:
        """Z' W Z_other by this term's levels, from the two terms' incidences on one column."""
        part = self.on_column(column)[0]
        blocks = self.to_effects(other.to_effects(weight, column).mT, column)
        return level_sums(blocks, part.index, self.size, part.spill)

    def own_information(self, weight: Blocks) -> Blocks:
        """The diagonal blocks of Z' W Z."""
        columns = dict.fromkeys(part.column for part in self.incidences)
        parts = [self.information(weight, self, column) for column in columns]
        return sum(parts[1:], parts[0])
