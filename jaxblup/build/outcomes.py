"""Read and check the traits that are not Gaussian, and say what was found in them."""

from dataclasses import replace

import numpy as np
import polars as pl

from jaxblup import limits
from jaxblup.arrays import HostMask, HostVector
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.model.extremes import without_extremes
from jaxblup.model.model import Model
from jaxblup.model.terms import Equation, Family, Formula
from jaxblup.table import Table, positions, sorted_levels

_LEVELS_NAMED = 20


def check_families(formula: Formula, residual_by: str | None) -> None:
    others = [equation for equation in formula.equations if equation.family]
    for spec in (spec for spec in formula.specs if spec.is_residual and others):
        message = f"ar1(nugget=false) cannot be the residual of '{others[0].trait.name}'"
        raise formula.fault(spec.position, f"{message}, which is not Gaussian.")
    if residual_by and len(others) == len(formula.equations):
        raise InputError("Residual classes need a Gaussian trait; the others' variance is 1.")


def class_labels(table: Table, equation: Equation) -> pl.Series | None:
    """In their order: that of a frame's categories, or of sorted names. None for numbers."""
    column, family = equation.trait.column, equation.family
    if family is None or family.name == "poisson" or family.size:
        return None
    dtype = table.raw(column).dtype
    if isinstance(dtype, pl.Enum):
        labels = dtype.categories.str.strip_chars().unique(maintain_order=True)
    elif dtype == pl.Boolean or table.holds_numbers(column):
        return None
    else:
        labels = sorted_levels(table.words(column))
    numbers = labels.cast(pl.Float64, strict=False)
    return None if not numbers.null_count() and numbers.is_sorted() else labels


def read_trait(table: Table, equation: Equation) -> HostVector:
    """A class that is no number gets its place in the order, from 0."""
    column, labels = equation.trait.column, class_labels(table, equation)
    if labels is None:
        return table.numbers(column, trait=True)
    places = positions(table.words(column), labels)
    return np.where(places < 0, np.nan, places)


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
    table.refuse(column, y < 0, "is a negative count")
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
    family = replace(family, classes=tuple(names), values=tuple(map(float, values)))
    return replace(equation, family=family), y


def _refuse_one_class(table: Table, column: str, seen: HostMask) -> None:
    first = int(np.argmax(seen))
    raise InputError(
        f"{table.where(first, column)}: '{table.raw(column)[first]}' is in the same class as every "
        "other record. A single class, or no count above zero, leaves nothing to fit."
    )


def with_outcome_notes(model: Model) -> Model:
    if not model.families:
        return model
    notes = [_kind(model, trait, family) for trait, family in model.non_gaussian.items()]
    notes += _apart(model) + _extreme_levels(model)
    about = replace(model.description, notes=(*model.description.notes, *notes))
    return replace(model, description=about)


def _kind(model: Model, trait: int, family: Family) -> str:
    y = np.asarray(model.y)[np.asarray(model.order), trait]
    weights = np.broadcast_to(model.residual.weights, model.y.shape)[:, trait] * ~np.isnan(y)
    start = f"{model.traits[trait]}: {family.name}, {family.link} link"
    if family.classes:
        counts = (weights @ (y == y.dtype.type(value)) for value in family.values)
        each = (f"{name} ({count:,.10g})" for name, count in zip(family.classes, counts))
        return f"{start}; classes in order, with their counts: {' < '.join(each)}"
    sizes = np.ones(len(y)) if model.sizes is None else np.asarray(model.sizes)[:, trait]
    unit = "trials" if family.name == "binomial" else f"of '{family.size}'"
    within = f"{weights @ sizes:,.10g} {unit if family.size else 'records'}"
    return f"{start}; {weights @ np.nan_to_num(y):,.10g} counted in {within}"


def _apart(model: Model) -> list[str]:
    """The residual covariances that the model lacks."""
    others, traits = model.non_gaussian, model.traits
    gaussian = [name for trait, name in enumerate(traits) if trait not in others]
    alone = [traits[trait] for trait, family in others.items() if not family.may_covary]
    notes = []
    if len(others) > 1:
        given = f", given {listing(gaussian)}" * bool(gaussian)
        notes.append(
            f"the residuals of {listing(traits[t] for t in others)} are uncorrelated{given}"
        )
    if alone and gaussian:
        notes.append(f"{listing(alone)}: no residual covariance with {listing(gaussian)}")
    return notes


def _extreme_levels(model: Model) -> list[str]:
    about, first = model.description.fixed, len(model.fixed.absorbed_free)
    extremes, notes = without_extremes(model)[1], []
    placed = [(about.absorbed, 0)] if about.absorbed else []
    placed += [(c, first + term.offset) for c, term in zip(about.codings, model.fixed.terms)]
    for trait, family in model.non_gaussian.items():
        named = []
        for coding, start in placed:
            sides = extremes.levels[start : start + coding.size, trait]
            for side, sign in ((-1, "-inf"), (1, "inf")):
                if (sides == side).any():
                    levels = listing(coding.labels().filter(sides == side), _LEVELS_NAMED)
                    named.append(f"{coding.name} {levels} ({sign})")
        if named:
            how = "count zero" if family.name == "poisson" else "lie in one extreme class"
            notes.append(
                f"{model.traits[trait]}: {np.count_nonzero(extremes.levels[:, trait]):,} fixed "
                f"level(s) have no finite estimate, as their records all {how}: "
                f"{'; '.join(named)}. Their {np.count_nonzero(extremes.records[:, trait]):,} "
                "record(s) say nothing of the other effects, and are left out of those"
            )
            warn(f"{notes[-1]}. To use them, join levels or make the factor random.", DataWarning)
    return notes
