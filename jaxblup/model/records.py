"""Choose the records and observations that a formula can use, and account for the rest."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from jaxblup.arrays import HostIndex, HostMask, HostMatrix, HostVector
from jaxblup.errors import DataWarning, InputError, ModelWarning, listing, warn
from jaxblup.model.formula import Equation, Formula, Product, Variable, distinct
from jaxblup.pedigree.columns import role
from jaxblup.table import Table

_MISSING_CODES = (0, -9, -99, -999, -9999, -99999, 999, 9999, 99999)


@dataclass(frozen=True)
class Records:
    table: Table
    rows: HostIndex
    y: HostMatrix
    covariates: dict[str, HostVector]  # NaN where missing
    weights: HostVector
    classes: pl.Series | None
    notes: list[str]

    def take(self, order: HostIndex) -> "Records":
        covariates = {column: x[order] for column, x in self.covariates.items()}
        classes = None if self.classes is None else self.classes.gather(order)
        arrays = (self.rows[order], self.y[order], covariates, self.weights[order], classes)
        return Records(self.table.take(order), *arrays, self.notes)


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
        return Equation(old.trait, settled(old.fixed), random)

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


def select_records(formula: Formula, table: Table, weights: str | None, by: str | None) -> Records:
    equations = formula.equations
    y = np.column_stack([table.numbers(e.trait.column, trait=True) for e in equations])
    used = {variable for equation in equations for variable in equation.variables()}
    numeric = sorted({v.column for v in used if v.kind != "factor"})
    covariates = {column: table.numbers(column) for column in numeric}
    lacking = {
        c: table.labels(c).is_null().to_numpy() for c in {v.column for v in used} - {*numeric}
    }
    lacking |= {column: np.isnan(x) for column, x in covariates.items()}
    weight = table.numbers(weights) if weights else np.ones(len(table))
    classes = table.labels(by) if by else None
    for_all = {}
    if weights:
        table.refuse(weights, weight < 0, "is a negative weight")
        for_all[f"'{weights}' is missing or zero"] = ~(weight > 0)
    if classes is not None:
        for_all[f"'{by}' is missing"] = classes.is_null().to_numpy()

    notes, empty = [], np.isnan(y).all(axis=1)
    if empty.any():
        notes.append(f"dropped: {empty.sum():,} row(s) with no value for any trait")
    for equation, values in zip(equations, y.T):
        trait = equation.trait.column
        reasons = {f"'{v.column}' is missing": lacking[v.column] for v in equation.variables()}
        for reason, rows in (reasons | for_all).items():
            lost = rows & ~np.isnan(values)
            if lost.any():
                places = f"{table.unit} {listing(table.lines[lost], 5)}"
                notes.append(
                    f"dropped: {lost.sum():,} value(s) of '{trait}', as {reason} ({places})"
                )
                warn(f"{table.source}: {notes[-1]}.", DataWarning)
                values[lost] = np.nan
        if np.isnan(values).all():
            raise InputError(f"{table.source} has no usable value of '{trait}'.")
        _warn_of_heaps(table.source, trait, values[~np.isnan(values)])

    keep = ~np.isnan(y).all(axis=1)
    _warn_of_repeats(formula, table, keep)
    counts = ", ".join(f"{e.trait.column} {n:,}" for e, n in zip(equations, (~np.isnan(y)).sum(0)))
    notes.insert(
        0, f"records: {keep.sum():,} of the {len(table):,} rows in {table.source} ({counts})"
    )
    return Records(
        table=table.keep(keep),
        rows=np.flatnonzero(keep),
        y=y[keep],
        covariates={column: x[keep] for column, x in covariates.items()},
        weights=weight[keep],
        classes=None if classes is None else classes.filter(keep),
        notes=notes,
    )


def _warn_of_repeats(formula: Formula, table: Table, keep: HostMask) -> None:
    """Two equal records can be real, so they are kept; but mostly it is one, pasted twice."""
    animals = [v.column for v in formula.columns() if role(v.column) == "id"]
    if animals and table.labels(animals[0]).n_unique() < len(table):
        again = (
            ~table.frame.select(pl.struct(pl.all()).is_first_distinct()).to_series().to_numpy()
            & keep
        )
        if again.any():
            places = f"{table.unit} {listing(table.lines[again], 5)}"
            message = (
                f"{again.sum():,} record(s) repeat an earlier one exactly, and are kept ({places})"
            )
            warn(f"{table.source}: {message}.", DataWarning)


def _warn_of_heaps(source: str, trait: str, values: HostVector) -> None:
    """A usual missing code that lies far from the other values, or is far commoner than any."""
    rest = values[~np.isin(values, _MISSING_CODES)]
    if len(rest) < 3:
        return
    counts = np.unique(rest[:100_000], return_counts=True)[1] * max(len(rest) / 100_000, 1)
    for code in _MISSING_CODES:
        heap = int((values == code).sum())
        outside = not rest.min() <= code <= rest.max() and abs(code - rest.mean()) > 4 * rest.std()
        common = len(counts) > 20 and heap > max(5 * counts.max(), 0.02 * len(values))
        if heap and len(counts) > 2 and (outside or common):
            warn(
                f"{source}: {heap:,} value(s) of '{trait}' are {code}, and are taken as data. "
                f"If that marks a missing value, pass --missing={code}.",
                DataWarning,
            )
