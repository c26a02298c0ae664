"""Warn when the records of several fields lie on one grid, because each is numbered from 1."""

import re

import polars as pl

from jaxblup.exceptions import DataWarning, InputError, warn
from jaxblup.model.terms import Formula, RandomSpec
from jaxblup.table import Table

_PLACE = re.compile(
    r"(site|loc|location|locality|place|env|environment|trial|field|farm|station|study|experiment"
    r"|expt)s?[ _.]?(id|db_?id|name|code|no)?",
    re.IGNORECASE,
)
_LEAST_OVERLAP = 0.5  # of the plots outside the largest field
_MOST_REPEATS = 0.05  # of the records, on plots that are repeated even within one field


def warn_of_overlaid_fields(
    formula: Formula, spec: RandomSpec, cells: pl.DataFrame, table: Table
) -> None:
    """`cells` has the positions of the records of `table`, and the site if the term has `by`.

    A plot may well have several records, so repeats alone say nothing. A plot cannot be in two
    places, however, and it holds the same entry whenever it is measured.
    """
    is_placed = cells.select(pl.all_horizontal(pl.all().is_not_null())).to_series()
    plots = cells.filter(is_placed).select(pl.struct(pl.all()).rank("dense")).to_series()
    if plots.n_unique() == len(plots):
        return
    in_term = {v.column for product in spec.regressors for v in product}
    in_term |= {*spec.keys[0].names, spec.by or ""}
    of_model = [v.column for e in formula.equations for v in e.variables() if v.kind == "factor"]
    of_model += [name for term in formula.specs for key in term.keys for name in key.names]
    places = [column for column in table.columns if _PLACE.fullmatch(column)]
    columns = {}
    for name in dict.fromkeys([*places, *of_model]):
        if name not in in_term and (labels := _labels(table, name)) is not None:
            columns[name] = labels.filter(is_placed)
    for name, labels in columns.items():
        others = [columns[other] for other in columns if other != name and other in of_model]
        is_field = bool(_PLACE.fullmatch(name)) or (
            len(spec.keys[0].names) > 1 and _has_new_layouts(plots, labels, others)
        )
        if is_field and _overlap(plots, labels):
            combine = f"give by= a column that combines '{spec.by}' and '{name}'"
            advice = combine if spec.by else f"write ar1(..., by={name})"
            warn(
                f"The levels of '{name}' share the positions of '{spec.name}', so they are fitted "
                f"as one field. If they are different fields, {advice}.",
                DataWarning,
            )
            return


def _labels(table: Table, column: str) -> pl.Series | None:
    """None for a column that cannot be read as a factor. The model may not need it at all."""
    try:
        return table.labels(column)
    except InputError:
        return None


def _pairs(plots: pl.Series, labels: pl.Series) -> pl.DataFrame:
    """The distinct combinations of a plot and a level."""
    return pl.DataFrame({"plot": plots, "level": labels}).drop_nulls().unique()


def _overlap(plots: pl.Series, labels: pl.Series) -> bool:
    """Whether most plots outside the largest level also occur in another level."""
    pairs = _pairs(plots, labels)
    if pairs["level"].n_unique() < 2:
        return False
    largest = pairs["level"].unique_counts().sort()[-1]
    repeats = len(pairs) - pairs["plot"].n_unique()
    return repeats > 1 and repeats >= _LEAST_OVERLAP * (len(pairs) - largest)


def _has_new_layouts(plots: pl.Series, labels: pl.Series, others: list[pl.Series]) -> bool:
    """Whether the factor has a few levels that each use a plot once, while another factor, such as
    the genotype, changes within the plots."""
    if labels.n_unique() > 2 * plots.unique_counts().sort()[-1]:
        return False
    if len(_pairs(plots, labels)) < (1 - _MOST_REPEATS) * len(plots):
        return False
    # Entries recur in several plots and levels. A record's own id does not, nor a nested block.
    return any(
        _overlap(plots, other) and _overlap(other, labels) and other.n_unique() > labels.n_unique()
        for other in others
    )
