"""The parts of a parsed formula."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxblup import limits
from jaxblup.arrays import namespace
from jaxblup.exceptions import FormulaError

PEDIGREE_FUNCTIONS = ("animal", "sire_mgs", "single_step")
GENOTYPE_FUNCTIONS = ("genomic", "single_step")
INDEPENDENT_FUNCTIONS = ("iid", "pe")
# Their variances count in a heritability, and the first of them gives the breeding values.
GENETIC_FUNCTIONS = (*PEDIGREE_FUNCTIONS, "genomic", "related")
MARKER_KERNELS = ("genomic_dominance", "epistasis", "kernel")
NONADDITIVE_FUNCTIONS = ("dominance", *MARKER_KERNELS)
GRID_FUNCTION = "ar1"
# Nobody gave their parameters a value, so those must come with the variances.
UNSET_FUNCTIONS = (GRID_FUNCTION, "kernel")


@dataclass(frozen=True)
class Variable:
    column: str
    kind: str  # bare, factor, lin, poly or legendre
    degree: int = 1
    position: int = field(default=0, compare=False)
    transform: str | None = None  # log, log10 or sqrt
    bounds: tuple[float, float] | None = None  # the stated range of Legendre polynomials

    @property
    def name(self) -> str:
        return f"{self.transform}_{self.column}" if self.transform else self.column

    def __str__(self) -> str:
        if self.kind not in ("poly", "legendre"):
            return self.name
        numbers = ", ".join(f"{number:.15g}" for number in (self.degree, *(self.bounds or ())))
        return f"{self.kind}({self.name}, {numbers})"


Product = tuple[Variable, ...]  # empty for the intercept


@dataclass(frozen=True)
class Key:
    """The columns that together give a record's level of a random term."""

    columns: tuple[Variable, ...]
    share: float = 1.0  # of the level's effect, in the record

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.column for variable in self.columns)

    @property
    def name(self) -> str:
        return ":".join(self.names)


Slot = tuple[Key, ...]  # one effect, summed over the keys


@dataclass(frozen=True)
class RandomSpec:
    function: str
    name: str
    slots: tuple[Slot, ...]
    regressors: tuple[Product, ...]  # empty without a `|`
    diagonal: bool
    options: tuple[tuple[str, Any], ...]
    position: int = field(compare=False)
    cov: str | None = None  # as "fa2", if G is a function of parameters

    @property
    def is_grid(self) -> bool:
        return self.function == GRID_FUNCTION

    @property
    def by(self) -> str | None:
        """The column of sites, each of which has a grid of its own."""
        return dict(self.options).get("by") or None

    @property
    def is_residual(self) -> bool:
        return not dict(self.options).get("nugget", True)

    @property
    def keys(self) -> list[Key]:
        return [key for slot in self.slots for key in slot]

    @property
    def subjects(self) -> list[Key]:
        """The keys whose own effect the term is first of all: not a dam's, nor a grandsire's."""
        largest = max(abs(key.share) for key in self.slots[0])
        return [key for key in self.slots[0] if abs(key.share) == largest]

    @property
    def environment(self) -> tuple[str, ...]:
        """The columns within which a structure is repeated, as env in genomic(id:env)."""
        is_combined = self.function in INDEPENDENT_FUNCTIONS or self.is_grid
        return () if is_combined else self.keys[0].names[1:]


@dataclass(frozen=True)
class Family:
    """Of a trait that is not Gaussian."""

    name: str  # ordinal, binomial or poisson
    link: str
    size: str | None = None  # the column of trials, or of exposures
    classes: tuple[str, ...] = ()  # in order, if each record has one
    values: tuple[float, ...] = ()  # that stand for them in y

    @property
    def may_covary(self) -> bool:
        """Whether each record has one Gaussian residual, which can covary with other traits'."""
        return self.link == "probit" and self.size is None

    def places(self, y: Any) -> Any:
        """Of the classes that these values stand for."""
        between = (np.array(self.values[1:]) + self.values[:-1]) / 2
        return sum((y > edge).astype(np.int32) for edge in between.tolist())

    def can_be(self, y: Any, size: Any) -> Any:
        """Whether each value is possible."""
        if self.name == "ordinal":
            return namespace(y).isin(y, np.array(self.values, y.dtype))
        return (y >= 0) & (y % 1 == 0) & ((y <= size) | (self.name == "poisson"))


@dataclass(frozen=True)
class Equation:
    trait: Variable
    fixed: tuple[Product, ...]
    random: tuple[RandomSpec, ...]
    family: Family | None = None

    def variables(self) -> Iterator[Variable]:
        """The factors and covariates without which a record of this trait cannot be used."""
        for product in (*self.fixed, *(p for spec in self.random for p in spec.regressors)):
            yield from product


@dataclass(frozen=True)
class Formula:
    text: str
    equations: tuple[Equation, ...]

    @property
    def traits(self) -> tuple[str, ...]:
        return tuple(equation.trait.name for equation in self.equations)

    @property
    def specs(self) -> list[RandomSpec]:
        """The random terms of every trait."""
        return [spec for equation in self.equations for spec in equation.random]

    @property
    def pedigree_columns(self) -> list[str]:
        """The columns whose ids are animals of the pedigree."""
        specs = [spec for spec in self.specs if spec.function in (*PEDIGREE_FUNCTIONS, "dominance")]
        return list(dict.fromkeys(key.names[0] for spec in specs for key in spec.keys))

    def fault(self, position: int, message: str) -> FormulaError:
        return fault(self.text, position, message)

    def columns(self) -> Iterator[Variable]:
        for equation in self.equations:
            keys = [key for spec in equation.random for key in spec.keys]
            levels = [column for key in keys for column in key.columns]
            sites = [Variable(s.by, "factor", position=s.position) for s in equation.random if s.by]
            yield from (equation.trait, *equation.variables(), *levels, *sites)
            if equation.family and equation.family.size:
                yield Variable(equation.family.size, "lin", position=equation.trait.position)


def distinct(products: Sequence[Product]) -> tuple[Product, ...]:
    """Without repeats, a:b being b:a."""
    first: dict[frozenset[Variable], Product] = {}
    for product in products:
        first.setdefault(frozenset(product), tuple(dict.fromkeys(product)))
    limits.enforce("terms in the formula", len(first), limits.FORMULA_TERMS)
    return tuple(first.values())


def fault(formula: str, position: int, message: str) -> FormulaError:
    """An error that points into the formula."""
    start = max(position - 60, 0)
    shown = re.sub(r"\s", " ", formula[start : position + 60])
    return FormulaError(f"{message}\n  {shown}\n  {' ' * (position - start)}^")
