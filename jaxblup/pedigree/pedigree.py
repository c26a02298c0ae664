"""A compiled pedigree."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl
import scipy.sparse as sp
from jaxtyping import Bool, Int, Shaped

from jaxblup.arrays import HostIndex, HostMatrix, HostVector, cached_constant, to_device
from jaxblup.exceptions import PedigreeError, listing
from jaxblup.kernels.links import Links, link
from jaxblup.pedigree.metafounders import related_through
from jaxblup.pedigree.relationship import Relationship
from jaxblup.pedigree.tracing import diagonal_blocks, mendelian_variance

ONLY_GROUP = "base"


@dataclass(frozen=True, eq=False, repr=False)
class Pedigree:
    """Animals in order of generation, so that parents stand before their progeny. It comes from
    `read_pedigree`.

    Attributes:
        inbreeding: (animals,).
        born: (animals,) years of birth, NaN if unknown.
        groups: The names of the genetic groups.
        notes: What was added, merged or cut.
        gamma: (groups, groups) if they are metafounders, else None.

    Example:
        >>> len(pedigree), pedigree.table().columns
        (200, ['id', 'sire', 'dam', 'inbreeding'])
    """

    labels: pl.Series
    parents: Int[np.ndarray, "animals 2"]  # rows of sire and dam, -1 if unknown
    widths: HostIndex  # animals in each generation
    inbreeding: HostVector
    born: HostVector
    dam_share: float
    groups: tuple[str, ...]
    group_of: Int[np.ndarray, "animals 2"]  # the group of an unknown parent, else -1
    group_variance: float | None  # as a multiple of the additive variance; None if fixed
    notes: tuple[str, ...]
    ignores_inbreeding: bool = False
    codes: tuple[str, ...] = ()  # that stood for a group or an unknown parent
    parent_columns: tuple[str | None, str | None] = (None, None)  # as the table called them
    gamma: HostMatrix | None = None  # the groups' relationships, if they are metafounders

    def __len__(self) -> int:
        return len(self.parents)

    def __repr__(self) -> str:
        known = np.bincount((self.parents >= 0).sum(axis=1), minlength=3)
        lines = [
            f"Pedigree: {len(self):,} animals in {len(self.widths):,} generations; "
            f"{known[2]:,} with both parents known, {known[1]:,} with one, {known[0]:,} founders",
            f"inbred animals: {(self.inbreeding > 0).sum():,}; mean F "
            f"{self.inbreeding.mean():.4f}, highest {self.inbreeding.max():.4f}",
        ]
        if self.groups:
            kind = "fixed" if self.has_fixed_groups else "random"
            kind = kind if self.gamma is None else "metafounders"
            lines.append(f"genetic groups: {len(self.groups):,}, {kind}")
        return "\n  ".join([*lines, *self.notes])

    @cached_property
    def ids(self) -> Shaped[np.ndarray, " animals"]:
        """The ids as strings, in the order of every other array."""
        return self.labels.to_numpy()

    @cached_property
    def mendelian_variance(self) -> HostVector:
        variance = mendelian_variance(self.parents, self.inbreeding, self.dam_share)
        # Some 50 generations of selfing leave none, to rounding, and A would be singular.
        return np.maximum(variance, 1e-12)

    @cached_constant
    def relationship(self) -> Relationship:
        """A, as an operator."""
        links = link(self.parents, self.widths, self.dam_share)
        diagonal = 1 + self.inbreeding
        if self.ignores_inbreeding:  # that sets only D; the diagonal of T D T' still exceeds one
            diagonal = _diagonal(links, self.mendelian_variance)
        return Relationship(links, to_device(self.mendelian_variance), to_device(diagonal))

    @property
    def has_fixed_groups(self) -> bool:
        return bool(self.groups) and not self.has_random_groups

    @property
    def has_random_groups(self) -> bool:
        """Whether they are levels of the term, as metafounders are too."""
        return self.group_variance is not None or self.gamma is not None

    @property
    def ungrouped(self) -> Bool[np.ndarray, "animals 2"]:
        """The unknown parents that have no group."""
        return (self.parents < 0) & (self.group_of < 0)

    def table(self) -> pl.DataFrame:
        """id, sire, dam and inbreeding, with a group's name where it stands for a parent."""
        names = pl.concat([self.labels, pl.Series([*self.groups, None], dtype=pl.String)])
        rows = np.where(self.group_of >= 0, len(self) + self.group_of, self.parents)
        sire, dam = (names.gather(side) for side in (rows % len(names)).T)
        second = "dam" if self.dam_share == 0.5 else "mgs"
        return pl.DataFrame(
            {"id": self.labels, "sire": sire, second: dam, "inbreeding": self.inbreeding}
        )

    def with_founders(self, ids: pl.Series) -> "Pedigree":
        """The pedigree with unrelated animals put first."""
        count = len(ids)
        unknown = np.full((count, 2), -1, np.int32)
        return replace(
            self,
            labels=pl.concat([ids, self.labels]),
            parents=np.vstack([unknown, np.where(self.parents >= 0, self.parents + count, -1)]),
            widths=np.concatenate([[self.widths[0] + count], self.widths[1:]]),
            inbreeding=np.concatenate([np.zeros(count), self.inbreeding]),
            born=np.concatenate([np.full(count, np.nan), self.born]),
            group_of=np.vstack([unknown, self.group_of]),
            notes=(*self.notes, f"added as founders: {count:,} animal(s) from other files"),
        )

    def all_grouped(self) -> "Pedigree":
        """With a group for every unknown parent. If the user named none, they all form one."""
        ungrouped = self.ungrouped
        if self.groups not in ((), (ONLY_GROUP,)) and ungrouped.any():
            animals = self.labels.filter(ungrouped[:, 0] | ungrouped[:, 1])
            raise PedigreeError(
                f"With metafounders every unknown parent needs a group, and {len(animals):,} "
                f"animal(s) lack one: {listing(animals)}. Give each a row that names its groups."
            )
        group_of = np.where(ungrouped, 0, self.group_of)
        return replace(self, groups=self.groups or (ONLY_GROUP,), group_of=group_of)

    def group_fractions(self) -> sp.csr_array:
        """Q: the share of each animal's genes that comes from each group."""
        rows, sides = np.nonzero(self.group_of >= 0)
        entries = (np.full(len(rows), 0.5), (rows, self.group_of[rows, sides]))
        fractions = step = sp.csr_array(entries, shape=(len(self), len(self.groups)))
        shares = self.relationship.links.host_shares()
        while (step := shares @ step).nnz:
            fractions = fractions + step
        return fractions

    def relationship_with_groups(self) -> Relationship:
        """The groups come first. It is A + v Q Q' for random groups, and A(Γ) for metafounders."""
        if not self.has_random_groups:
            raise PedigreeError("Fixed groups have no relationship matrix.")
        count = len(self.groups)
        parents = np.where(self.parents >= 0, self.parents + count, self.group_of)
        parents = np.vstack([np.full((count, 2), -1), parents])
        widths = np.concatenate([[count], self.widths])
        if self.gamma is not None:
            return related_through(self.gamma, parents, widths, self.group_fractions())
        links = link(parents, widths, self.dam_share)
        variance = np.concatenate([np.full(count, self.group_variance), self.mendelian_variance])
        return Relationship(links, to_device(variance), to_device(_diagonal(links, variance)))


def _diagonal(links: Links, variance: HostVector) -> HostVector:
    """The diagonal of T D T', for any Mendelian variances D."""
    pedigree = (links.host_parents(), np.asarray(links.chunks), links.dam_share)
    return diagonal_blocks(*pedigree, np.ones((len(variance), 1, 1)), variance)[:, 0, 0]
