"""Read and check the traits that are not Gaussian."""

from dataclasses import replace

import numpy as np
import polars as pl

from jaxblup import limits
from jaxblup.arrays import HostMask, HostVector
from jaxblup.build.class_ranges import in_range_order
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.model.terms import Equation, Formula
from jaxblup.table import Table, positions, sorted_levels


def check_families(formula: Formula, residual_by: str | None) -> None:
    others = [equation for equation in formula.equations if equation.family]
    for spec in (spec for spec in formula.specs if spec.is_residual and others):
        message = f"ar1(nugget=false) cannot be the residual of '{others[0].trait.name}'"
        raise formula.fault(spec.position, f"{message}, which is not Gaussian.")
    if residual_by and len(others) == len(formula.equations):
        raise InputError("Residual classes need a Gaussian trait; the others' variance is 1.")


def class_labels(table: Table, equation: Equation) -> pl.Series | None:
    """The names of the classes in their order, or None if they are numbers.

    The order is the formula's, or that of a frame's categories. Otherwise ranges such as 6-10 are
    ordered by their numbers, and other names as text.
    """
    column, family = equation.trait.column, equation.family
    if family is None or family.name == "poisson" or family.size:
        return None
    if family.classes:
        return pl.Series(family.classes)
    dtype = table.raw(column).dtype
    if isinstance(dtype, pl.Enum):
        labels = dtype.categories.str.strip_chars().unique(maintain_order=True)
    elif dtype == pl.Boolean or dtype.is_numeric():
        return None
    else:
        labels = sorted_levels(table.words(column))
    # Categories that are sorted as text state no order, since pandas sorts them so by default.
    is_stated = isinstance(dtype, pl.Enum) and not labels.is_sorted()
    may_be_ranges = not is_stated and len(labels) <= limits.CLASSES
    if may_be_ranges and (ranges := in_range_order(labels.to_list())):
        return pl.Series(ranges)
    if not isinstance(dtype, pl.Enum) and table.holds_numbers(column):
        return None
    numbers = labels.cast(pl.Float64, strict=False)
    return None if not numbers.null_count() and numbers.is_sorted() else labels


def read_trait(table: Table, equation: Equation) -> HostVector:
    """A class that is no number gets its place in the order, from 0."""
    column, labels = equation.trait.column, class_labels(table, equation)
    if labels is None:
        _refuse_words_among_classes(table, equation)
        return table.numbers(column, trait=True)
    words = table.words(column)
    is_seen = words.is_not_null().to_numpy()
    places = positions(
        table.labels(column) if table.raw(column).dtype.is_float() else words, labels
    )
    table.refuse(column, is_seen & (places < 0), f"is not in the order {listing(labels)}")
    return np.where(is_seen, places, np.nan)


def _refuse_words_among_classes(table: Table, equation: Equation) -> None:
    column, family = equation.trait.column, equation.family
    if family and family.name == "ordinal" and table.raw(column).dtype == pl.String:
        reason = 'is a word among numbered classes; list the classes as in order="1, 2, 3+", or '
        reason += "declare it as a missing code (--missing)"
        table.refuse(column, table.words_among_numbers(column), reason)


def read_sizes(table: Table, equation: Equation) -> HostVector:
    """The trials or the exposure."""
    family = equation.family
    if family is None or family.size is None:
        return np.ones(len(table))
    sizes = table.numbers(family.size)
    table.refuse(family.size, sizes < 0, "is negative")
    if family.name == "binomial":
        table.refuse(family.size, sizes % 1 > 0, "is no whole number of trials")
    return sizes


def check_counts(table: Table, equation: Equation, y: HostVector, sizes: HostVector) -> None:
    column, family = equation.trait.column, equation.family
    if family is None or family.name == "ordinal" or class_labels(table, equation) is not None:
        return
    advice = f"; for classes write ordinal({column})" * (family.name == "binomial")
    table.refuse(column, y < 0, "is a negative count", " If it marks no record, use --missing.")
    if (lost := np.isnan(y) & (table.numbers(column) == 0)).any():
        warn(
            f"{table.source}: the missing code 0 takes {lost.sum():,} zero(s) from '{column}', "
            "which is then fitted as if none had occurred. If they are counts, write NA for what "
            "is missing instead.",
            DataWarning,
        )
    table.refuse(column, y % 1 > 0, "is no whole number, as a count must be")
    if family.name == "poisson":
        table.refuse(column, (y > 0) & (sizes == 0), f"is counted where '{family.size}' is zero")
    elif family.size:
        table.refuse(column, y > sizes, f"is more cases than there are trials in '{family.size}'")
    else:
        reason = f"is more cases than the one trial; give the trials as binomial({column}, size)"
        table.refuse(column, y > 1, reason + advice)


def with_classes(
    table: Table, equation: Equation, y: HostVector, sizes: HostVector
) -> tuple[Equation, HostVector]:
    """The equation with its trait's classes, and y without room for unused categories."""
    column, family, seen = equation.trait.column, equation.family, ~np.isnan(y)
    if family is None:
        return equation, y
    if family.name == "poisson" or family.size:
        has_no_trial_left = family.name == "binomial" and (y == sizes)[seen].all()
        if has_no_trial_left or not y[seen].any():
            _refuse_one_class(table, column, seen)
        return equation, y
    values, labels = np.unique(y[seen]), class_labels(table, equation)
    if len(values) == 1:
        _refuse_one_class(table, column, seen)
    advice = "Join classes, or fit it as Gaussian."
    limits.enforce(f"classes of '{column}'", len(values), limits.CLASSES, advice)
    names = [f"{value:.15g}" for value in values]
    if labels is not None:
        names = labels.gather(values.astype(int)).to_list()
        y, values = np.where(seen, np.searchsorted(values, y), np.nan), np.arange(len(values))
    if family.name == "binomial" and len(values) > 2:
        reason = f"is a third class, after {listing(names[:2])}; write ordinal({column})"
        table.refuse(column, y > 1, reason)
    if labels is not None and not family.classes:
        _warn_of_alphabetical_order(column, names)
    family = replace(family, classes=tuple(names), values=tuple(map(float, values)))
    return replace(equation, family=family), y


def _warn_of_alphabetical_order(column: str, names: list[str]) -> None:
    """Two classes draw no warning, since their order changes only the sign of the effects."""
    if len(names) > 2 and names == sorted(names) and names != in_range_order(names):
        warn(
            f"The classes of '{column}' are taken in alphabetical order: {listing(names)}. Every "
            f"estimate depends on it, so list them yourself, as in ordinal({column}, "
            'order="lowest, ..., highest").',
            DataWarning,
        )


def _refuse_one_class(table: Table, column: str, seen: HostMask) -> None:
    first = int(np.argmax(seen))
    raise InputError(
        f"{table.where(first, column)}: '{table.raw(column)[first]}' is in the same class as every "
        "other record. A single class, or no count above zero, leaves nothing to fit."
        + f" Missing codes are left out: {listing(table.missing)}."
        * bool(table.missing)
    )
