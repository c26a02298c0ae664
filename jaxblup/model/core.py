"""The core of a pedigree: what is left once its childless animals are absorbed.

Such an animal is its parent average plus a Mendelian term m that no other animal shares. If one
record at most sees m, then m is part of that record's residual, and the record loads on the
parents. With F that map from the core to all animals, u = F u_core + m.
"""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxblup.arrays import (
    Blocks,
    Columns,
    HostIndex,
    HostMask,
    HostVector,
    Index,
    Vector,
    is_concrete,
    places_of,
    take,
    to_device,
)
from jaxblup.covariance.additive import Additive
from jaxblup.kernels.links import Links
from jaxblup.kernels.rows import gather, scatter
from jaxblup.kernels.sums import level_sums, spill_for
from jaxblup.model.families import Families, families_of
from jaxblup.model.predictor import Predictor
from jaxblup.model.random import Incidence, RandomTerm
from jaxblup.pedigree.relationship import Relationship

_LEAST_SHARE = 0.05  # of the animals; fewer do not repay each record's second index
_POPULAR = 32  # progeny
_DAM_SIDE = "\0dam"  # ends a column's name, so that its information is summed apart


class Core(eqx.Module):
    rows: Index  # of its animals, in the whole pedigree
    links: Links
    is_absorbed: Bool[Array, " animals"]
    # F has two entries a row: an absorbed animal's parents, or an animal itself and a zero.
    sources: tuple[Index, Index]
    shares: tuple[Vector, Vector]
    families: Families | None
    incidences: tuple[Incidence, ...]  # of the sorted records on the core, without their values
    origins: tuple[int, ...] = eqx.field(static=True)  # of each, among the term's own

    def inherit(self, u: Columns) -> Columns:
        """F u."""
        sire, dam = (gather(u, i) * x[:, None, None] for i, x in zip(self.sources, self.shares))
        return sire + dam

    def credit(self, x: Columns) -> Columns:
        """F' x."""
        total = jnp.zeros((len(self.rows), *x.shape[1:]), x.dtype)
        for source, share in zip(self.sources, self.shares):
            total = scatter(total, source, x * share[:, None, None])
        return total

    def absorbed_variance(self, term: RandomTerm) -> Vector:
        """The Mendelian variance of each absorbed animal, and zero for the core."""
        return jnp.where(self.is_absorbed, relationship_of(term).mendelian_variance, 0)

    def reduced(self, term: RandomTerm, order: Index) -> RandomTerm:
        """The term on the core, for records in this order."""

        def with_values(part: Incidence, origin: int) -> Incidence:
            values = term.incidences[origin].values
            return replace(part, values=None if values is None else gather(values, order))

        whole = relationship_of(term)
        variances = (whole.mendelian_variance, whole.self_relationship)
        own = Relationship(self.links, *(gather(x, self.rows) for x in variances))
        incidences = tuple(map(with_values, self.incidences, self.origins))
        return replace(term, incidences=incidences, structure=Additive(own))


def own_part(term: RandomTerm) -> RandomTerm:
    """The term with only the incidences through which a record can see an absorbed animal."""
    column = term.incidences[0].column
    parts = (part for part in term.incidences if part.column.removesuffix(_DAM_SIDE) == column)
    return replace(term, incidences=tuple(parts))


def between_mates(term: RandomTerm, mate: Index, weight: Blocks) -> Blocks:
    """For a term on its core, each dam's block of Z' W Z in her mate's column."""
    column = term.incidences[0].column
    sire, dam = (term.on_column(name) for name in (column, column + _DAM_SIDE))
    is_main = take(mate, dam[0].index) == sire[0].index
    blocks = term.to_effects(term.to_effects(weight, column).mT, column + _DAM_SIDE)
    return level_sums(blocks * is_main[:, None, None], dam[0].index, term.size, dam[0].spill)


def core_of(term: RandomTerm, predictor: Predictor, order: HostIndex) -> Core | None:
    """None unless the term is a pedigree with enough animals to absorb."""
    if type(term.structure) is not Additive:
        return None
    links = relationship_of(term).links
    parents = links.host_parents()
    progeny = np.bincount(parents.ravel() + 1, minlength=term.size + 1)[1:]
    stays = _must_stay(term, predictor, progeny)
    if not 0 < stays.mean() < 1 - _LEAST_SHARE:
        return None
    animals, shares = _inheritance(parents, stays, links.dam_share)
    seen = np.asarray(term.incidences[0].index)[order]
    loaded = [side[seen] for side in animals]
    rows = _for_locality(np.flatnonzero(stays), parents, links.generations(), progeny, loaded)
    places = places_of(rows, term.size)
    sources = [np.maximum(places[side], 0) for side in animals]

    of_two = seen[(shares[0][seen] > 0) & (shares[1][seen] > 0)]
    (sire, dam), own_links = (side[of_two] for side in sources), links.among(rows)
    families = families_of(sire, dam, own_links.generations(), len(order), term.effects)

    incidences, origins = [], []
    for origin, part in enumerate(term.incidences):
        sides = 2 if part.column == term.incidences[0].column else 1
        for side, suffix in enumerate(("", _DAM_SIDE)[:sides]):
            moved = _through(part, order, sources[side], shares[side], len(rows))
            incidences.append(replace(moved, column=part.column + suffix))
            origins.append(origin)
    return Core(
        rows=to_device(rows),
        links=own_links,
        is_absorbed=to_device(~stays),
        sources=(to_device(sources[0]), to_device(sources[1])),
        shares=(to_device(shares[0]), to_device(shares[1])),
        families=families,
        incidences=tuple(incidences),
        origins=tuple(origins),
    )


def has_same_parents(one: RandomTerm, other: RandomTerm) -> bool:
    """Whether they are known to have, so that one's core serves the other."""
    if not (isinstance(one.structure, Additive) and isinstance(other.structure, Additive)):
        return False
    a, b = relationship_of(one).links, relationship_of(other).links
    if a is b or not is_concrete((a, b)):
        return a is b
    return a.dam_share == b.dam_share and np.array_equal(a.host_parents(), b.host_parents())


def relationship_of(term: RandomTerm) -> Relationship:
    assert isinstance(term.structure, Additive)
    return term.structure.relationship


def _must_stay(term: RandomTerm, predictor: Predictor, progeny: HostIndex) -> HostMask:
    """Parents; animals that several records see, or any through another column; those with a fixed
    group for a parent; and those that another term is attached to."""
    stays = progeny > 0
    for part in term.incidences:
        records = np.bincount(np.asarray(part.index)[part.known()], minlength=term.size)
        stays |= records > (1 if part.column == term.incidences[0].column else 0)
    for groups in predictor.fixed.groups:
        if groups.term == term.name:
            stays |= (np.asarray(groups.group_of) < groups.count).any(axis=1)
    for other in predictor.terms:
        if other.host == term.name:
            stays[np.asarray(other.owner)] = True
    return stays


def _inheritance(
    parents: HostIndex, stays: HostMask, dam_share: float
) -> tuple[list[HostIndex], list[HostVector]]:
    """The animals and shares of F. An entry that is zero points at the other's row, which is then
    in the cache."""
    animals = np.arange(len(stays), dtype=np.int32)
    sire, dam = np.where(stays, animals, parents[:, 0]), np.where(stays, -1, parents[:, 1])
    of_sire, of_dam = np.where(stays, 1, 0.5) * (sire >= 0), dam_share * (dam >= 0)
    selfed = sire == dam
    shares = [of_sire + of_dam * selfed, of_dam * ~selfed]
    return [np.where(sire < 0, dam, sire), np.where(dam < 0, sire, dam)], shares


def _for_locality(
    rows: HostIndex,
    parents: HostIndex,
    generation: HostIndex,
    progeny: HostIndex,
    loaded: list[HostIndex],
) -> HostIndex:
    """By generation. Within it the popular parents stand together, and the others in the order of
    the sorted records that have `loaded` on them, or on their progeny. All three passes then run
    through memory nearly in order."""
    generations = generation[rows]
    place = np.zeros(len(parents) + 1, np.int32)
    place[np.column_stack(loaded)] = np.arange(1, len(loaded[0]) + 1, dtype=np.int32)[:, None]
    starts = np.flatnonzero(np.diff(generations)) + 1
    for own in np.split(rows, starts)[::-1]:
        above = parents[own]
        place[above] = np.where(place[above] > 0, place[above], place[own, None])
    is_popular = progeny > _POPULAR
    key = generations * np.int64(len(loaded[0]) + 1) + np.where(is_popular[rows], 0, place[rows])
    return rows[np.argsort(key, kind="stable")]


def _through(
    part: Incidence, order: HostIndex, source: HostIndex, share: HostVector, levels: int
) -> Incidence:
    animal = np.asarray(part.index)[order]
    index = source[animal]
    shares = share[animal] if part.share is None else share[animal] * np.asarray(part.share)[order]
    return replace(
        part,
        index=to_device(index),
        spill=None if part.spill is None else spill_for(index, levels, shares != 0),
        share=None if (shares == 1).all() else to_device(shares),
        values=None,
    )
