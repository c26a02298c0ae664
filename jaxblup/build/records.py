"""Choose the records and observations that a formula can use, and account for the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from jaxblup.arrays import HostIndex, HostMask, HostMatrix, HostVector
from jaxblup.build.outcomes import check_counts, class_labels, read_sizes, read_trait, with_classes
from jaxblup.build.record_checks import (
    warn_of_heaps,
    warn_of_lost_values,
    warn_of_repeats,
    warn_of_spellings,
)
from jaxblup.exceptions import DataWarning, InputError, ModelWarning, choose, listing, warn
from jaxblup.model.terms import (
    Equation,
    Formula,
    Product,
    Variable,
    distinct,
)
from jaxblup.model.transforms import outside_domain, transformed
from jaxblup.table import Table

Weights = str | Sequence[str | None] | Mapping[str, str] | None


@dataclass(frozen=True)
class Records:
    table: Table
    rows: HostIndex
    y: HostMatrix
    covariates: dict[str, HostVector]  # NaN where missing
    weights: HostMatrix  # one column, or one for each trait
    classes: pl.Series | None
    notes: list[str]
    sizes: HostMatrix | None  # the trials or exposures

    def weights_of(self, trait: int) -> HostVector:
        return np.broadcast_to(self.weights, self.y.shape)[:, trait]

    def take(self, order: HostIndex) -> "Records":
        covariates = {column: x[order] for column, x in self.covariates.items()}
        classes = None if self.classes is None else self.classes.gather(order)
        arrays = (self.rows[order], self.y[order], covariates, self.weights[order], classes)
        sizes = None if self.sizes is None else self.sizes[order]
        return Records(self.table.take(order), *arrays, self.notes, sizes)


def settle_kinds(formula: Formula, table: Table) -> Formula:
    """Make each bare column a factor or a covariate, by what it holds."""
    used = {variable for equation in formula.equations for variable in equation.variables()}
    declared = {v.column for v in used if v.kind not in ("bare", "factor")}
    bare = sorted({v.column for v in used if v.kind == "bare"})
    kinds = {column: "lin" if column in declared else _kind(table, column) for column in bare}

    def settled(products: tuple[Product, ...]) -> tuple[Product, ...]:
        def one(v: Variable) -> Variable:
            return replace(v, kind=kinds[v.column]) if v.kind == "bare" else v

        return distinct([tuple(map(one, product)) for product in products])

    def equation(old: Equation) -> Equation:
        random = tuple(replace(spec, regressors=settled(spec.regressors)) for spec in old.random)
        return replace(old, fixed=settled(old.fixed), random=random)

    return Formula(formula.text, tuple(map(equation, formula.equations)))


def _kind(table: Table, column: str) -> str:
    if not table.is_numeric(column):
        return "factor"
    x = table.numbers(column)
    x = x[~np.isnan(x)]
    if (x == np.round(x)).all() and len(np.unique(x)) < len(x):
        warn(
            f"'{column}' holds repeated whole numbers and is taken as a covariate. Write "
            f"factor({column}) if they are codes, or lin({column}) if that is right.",
            ModelWarning,
        )
    return "lin"


def read_covariates(formula: Formula, table: Table) -> dict[str, HostVector]:
    """By column, before any transformation."""
    used = {variable for equation in formula.equations for variable in equation.variables()}
    return {c: table.numbers(c) for c in sorted({v.column for v in used if v.kind != "factor"})}


def check_domain(variable: Variable, x: HostVector, table: Table) -> None:
    """Refuse the values that have no logarithm or root, and report those past a stated range."""
    if variable.transform:
        reason = f"has no {variable.transform}; write NA if it stands for a missing value"
        table.refuse(variable.column, outside_domain(variable.transform, x), reason)
    if variable.bounds:
        (low, high), x = variable.bounds, transformed(variable.transform, x)
        if (outside := (x < low) | (x > high)).any():
            warn(
                f"{table.source}: {outside.sum():,} value(s) lie outside the range of {variable}, "
                f"and are extrapolated ({table.unit} {listing(table.lines[outside], 5)}).",
                DataWarning,
            )


def _weight_columns(formula: Formula, weights: Weights) -> list[str | None]:
    """For each trait."""
    traits = formula.traits
    if weights is None or isinstance(weights, str):
        return [weights or None] * len(traits)
    if isinstance(weights, Mapping):
        for trait in weights:
            choose("trait called", trait, traits)
        return [weights.get(trait) for trait in traits]
    columns = list(weights)
    if len(columns) != len(traits) or not all(isinstance(c, str | None) for c in columns):
        raise InputError(
            f"Weights are one column, or one for each of the traits {listing(traits)}. "
            "Or name the traits, as in --weights TRAIT=COLUMN."
        )
    return columns


def _read_weights(table: Table, column: str | None) -> HostVector:
    if column is None:
        return np.ones(len(table))
    weights = table.numbers(column)
    table.refuse(column, weights < 0, "is a negative weight")
    return weights


def select_records(
    formula: Formula, table: Table, weights: Weights, by: str | None, groups: Sequence[str]
) -> tuple[Records, Formula]:
    """With the formula that knows its traits' classes. `groups` are the pedigree's, whose codes
    must not be advised as missing ones."""
    equations = formula.equations
    y = np.column_stack([read_trait(table, equation) for equation in equations])
    sizes = np.column_stack([read_sizes(table, equation) for equation in equations])
    covariates = read_covariates(formula, table)
    in_words = [e.trait.column for e in equations if class_labels(table, e) is not None]
    numbers = {e.trait.column: x for e, x in zip(equations, y.T) if e.trait.column not in in_words}
    warn_of_lost_values(table, covariates | numbers)
    factors = {v.column for e in equations for v in e.variables()} - covariates.keys()
    lacking = {column: table.labels(column).is_null().to_numpy() for column in factors}
    lacking |= {column: np.isnan(x) for column, x in covariates.items()}
    weight_columns = _weight_columns(formula, weights)
    weight_of = {column: _read_weights(table, column) for column in weight_columns}
    classes = table.labels(by) if by else None

    losses, empty = [], np.isnan(y).all(axis=1)
    if empty.any():
        losses.append(f"dropped: {empty.sum():,} row(s) with no value for any trait")
    for equation, values, column, size in zip(equations, y.T, weight_columns, sizes.T):
        check_counts(table, equation, values, size)
        reasons = {f"'{v.column}' is missing": lacking[v.column] for v in equation.variables()}
        reasons[f"'{column}' is missing or zero"] = ~(weight_of[column] > 0)
        if equation.family and equation.family.size:
            reasons[f"'{equation.family.size}' is missing or zero"] = ~(size > 0)
        if classes is not None:
            reasons[f"'{by}' is missing"] = classes.is_null().to_numpy()
        losses += _drop(table, equation.trait.name, values, reasons)
        check_domain(equation.trait, values, table)
    warn_of_heaps(table.source, formula, y, covariates, groups)
    equations, by_trait = zip(*(with_classes(table, *own) for own in zip(equations, y.T, sizes.T)))
    y = np.column_stack([transformed(e.trait.transform, x) for e, x in zip(equations, by_trait)])
    has_sizes = any(e.family and e.family.size for e in equations)

    keep = ~np.isnan(y).all(axis=1)
    for variable in dict.fromkeys(v for e in equations for v in e.variables()):
        if variable.kind != "factor":
            check_domain(variable, np.where(keep, covariates[variable.column], np.nan), table)
    warn_of_repeats(formula, table, keep)
    weight = np.column_stack([weight_of[column] for column in weight_columns])
    weight = weight[:, :1] if len(weight_of) == 1 else np.where(weight > 0, weight, 1)
    records = Records(
        table=table.keep(keep),
        rows=np.flatnonzero(keep),
        y=y[keep],
        covariates={column: x[keep] for column, x in covariates.items()},
        weights=weight[keep],
        classes=None if classes is None else classes.filter(keep),
        notes=[
            _count_note(formula, table, y[keep]),
            *losses,
            *_weight_note(formula, weight_columns),
        ],
        sizes=np.where(np.isnan(y), 1, sizes)[keep] if has_sizes else None,
    )
    warn_of_spellings(formula, records.table, [*sorted(factors), *in_words, *([by] if by else [])])
    return records, replace(formula, equations=equations)


def _count_note(formula: Formula, table: Table, y: HostMatrix) -> str:
    counts = (~np.isnan(y)).sum(axis=0)
    by_trait = ", ".join(f"{trait} {count:,}" for trait, count in zip(formula.traits, counts))
    return f"records: {len(y):,} of the {len(table):,} rows in {table.source} ({by_trait})"


def _weight_note(formula: Formula, columns: list[str | None]) -> list[str]:
    by_trait = (f"{column or 1} for {trait}" for trait, column in zip(formula.traits, columns))
    return [f"weights: {', '.join(by_trait)}"] if any(columns) else []


def _drop(table: Table, trait: str, values: HostVector, reasons: dict[str, HostMask]) -> list[str]:
    """Blank the values in the rows of each reason, and account for them."""
    notes = []
    for reason, rows in reasons.items():
        lost = rows & ~np.isnan(values)
        if lost.any():
            places = f"{table.unit} {listing(table.lines[lost], 5)}"
            notes.append(f"dropped: {lost.sum():,} value(s) of '{trait}', as {reason} ({places})")
            warn(f"{table.source}: {notes[-1]}.", DataWarning)
            values[lost] = np.nan
    if np.isnan(values).all():
        raise InputError(f"{table.source} has no usable value of '{trait}'.")
    return notes
