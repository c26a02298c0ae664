"""The labels and recipes that go with a model's arrays. They stay on the host."""

from dataclasses import dataclass, field
from functools import cached_property

import jax.numpy as jnp
import numpy as np
import polars as pl
import scipy.sparse as sp
from jaxtyping import Bool

from jaxblup.arrays import HostIndex, HostMask
from jaxblup.genotypes.genotypes import Genotypes
from jaxblup.model.coding import Coding, Covariates, Values, joined
from jaxblup.model.digest import digest_of
from jaxblup.model.terms import (
    GENETIC_FUNCTIONS,
    GRID_FUNCTION,
    NONADDITIVE_FUNCTIONS,
    Formula,
    Key,
)
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.table import Table


@dataclass(frozen=True, eq=False)
class Regressors:
    """The left of a `|`: codings side by side, a factor giving one column a level."""

    codings: tuple[Coding, ...]
    indices: tuple[HostIndex, ...]

    def labels(self) -> list[str]:
        if any(coding.factors for coding in self.codings):
            return [label or "0" for coding in self.codings for label in coding.labels()]
        return [str(k) for k in range(sum(coding.size for coding in self.codings))]

    @property
    def is_one_factor(self) -> bool:
        first, *others = self.codings
        return bool(first.factors) and not (first.bases or others)

    def on(self, table: Table) -> "Regressors":
        return Regressors(self.codings, tuple(coding.index(table) for coding in self.codings))

    def values(self, covariates: Covariates) -> Values:
        parts = []
        for coding, index in zip(self.codings, self.indices):
            hot = (index[:, None] == np.arange(len(coding.levels))).astype(np.float32)
            values = coding.values(covariates)
            if values is not None:
                hot = (values[:, None, :] * hot[:, :, None]).reshape(len(hot), -1)
            parts.append(hot)
        if all(isinstance(part, np.ndarray) for part in parts):
            return np.concatenate(parts, axis=1)
        return jnp.concatenate(parts, axis=1)


@dataclass(frozen=True, eq=False)
class Source:
    """Where one incidence comes from."""

    key: Key
    regressors: Regressors | None
    # For the key's columns of animals, in which 0 is unknown: the further codes that are.
    unknown: dict[str, tuple[str, ...]]
    on_grid: bool | None = None  # whether the columns hold positions
    site: tuple[str, str] | None = None  # a column, and the level whose records alone have cells

    def cells(self, table: Table) -> pl.DataFrame:
        columns = (self._column(table, name) for name in self.key.names)
        return pl.DataFrame({str(place): column for place, column in enumerate(columns)})

    def is_within(self, table: Table) -> HostMask:
        """The records of its site, or all."""
        if self.site is None:
            return np.ones(len(table), bool)
        return (table.labels(self.site[0]) == self.site[1]).fill_null(False).to_numpy()

    def _column(self, table: Table, name: str) -> pl.Series:
        if self.on_grid:
            positions = table.positions(name).cast(pl.String)
            return positions.set(pl.Series(~self.is_within(table)), None)
        if name in self.unknown:
            return table.animals(name, self.unknown[name])
        return table.labels(name)

    def labels(self, table: Table) -> pl.Series:
        return joined(self.cells(table), ":")


@dataclass(frozen=True, eq=False)
class TermDescription:
    function: str
    levels: pl.Series
    sources: tuple[Source, ...]
    pedigree: Pedigree | None  # its animals are the last levels, after any random groups
    environment: tuple[str, ...]  # the columns within which the structure is repeated
    of_sires: bool  # whether its first column holds the recorded animals' sires
    relationships: dict[frozenset[str], float]  # in the base population, between two columns' ids

    @property
    def is_genetic(self) -> bool:
        return self.function in GENETIC_FUNCTIONS

    @property
    def is_grid(self) -> bool:
        return self.function == GRID_FUNCTION

    @property
    def precedence(self) -> tuple[bool, ...]:
        """The term with the least gives the breeding values."""
        is_of_genes = self.function in NONADDITIVE_FUNCTIONS
        return not self.is_genetic, not is_of_genes, self.is_grid, bool(self.environment)


@dataclass(frozen=True, eq=False)
class FixedDescription:
    absorbed: Coding | None
    codings: tuple[Coding, ...]  # of Fixed.terms
    present: Bool[np.ndarray, "columns traits"]  # the columns of β that have records
    # For each trait, the free columns of β if only those were aliased that the formula implies.
    most_free: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False)
class Description:
    """Equal descriptions share compiled programs. They are compared by a digest, which is made
    only when two of them meet, so `jit` does not walk a million ids at every call."""

    formula: Formula
    fixed: FixedDescription
    terms: dict[str, TermDescription]
    pedigree: Pedigree | None
    genotypes: Genotypes | None
    source: str
    table_rows: int
    rows: HostIndex  # of the given table, for each record of the model
    values: int  # of all traits together, before any mask
    notes: tuple[str, ...]
    missing: tuple[str, ...]  # the user's codes
    from_pedigree: dict[str, tuple[str, tuple[int, ...]]]  # parents that the records lacked
    group_fractions: sp.csr_array | None = field(compare=False)  # Q, if groups are fixed
    lines: HostIndex | None = None  # in the file, for each record; None for a frame

    @cached_property
    def _digest(self) -> bytes:
        return digest_of(self)

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return (
            isinstance(other, Description)
            and hash(self) == hash(other)
            and self._digest == other._digest
        )

    def __hash__(self) -> int:
        return hash((self.formula.text, self.table_rows))


# For a model whose labels must not tell compiled programs apart.
NO_LABELS = Description(
    formula=Formula("", ()),
    fixed=FixedDescription(None, (), np.zeros((0, 0), bool)),
    terms={},
    pedigree=None,
    genotypes=None,
    source="",
    table_rows=0,
    rows=np.zeros(0, int),
    values=0,
    notes=(),
    missing=(),
    from_pedigree={},
    group_fractions=None,
)
