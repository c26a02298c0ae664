"""The tables of tests, effects, means and outliers, as rows of text."""

from typing import Any

import polars as pl

from jaxblup.exceptions import listing
from jaxblup.inference.summary import Rows
from jaxblup.model.coding import joined
from jaxblup.results.diagnostics import Diagnostics
from jaxblup.results.evaluation import Evaluation
from jaxblup.results.tables import fixed_places

_LEVELS_SHOWN = 12  # of a fixed term


def rows_of(
    table: pl.DataFrame, formats: dict[str, str], empty: str = "", several: bool = False
) -> Rows:
    """A column of traits is shown only if there are `several`, or it has several."""
    if "trait" in table.columns and table["trait"].n_unique() < 2 and not several:
        table = table.drop("trait")

    def cell(column: str, value: Any) -> str:
        if value is None:
            return empty * (column == next(iter(formats)))
        if column == "p" and value < 1e-4:
            return "< 0.0001"
        if column in ("F", "denominator_df") and value >= 1_000:
            return f"{value:,.0f}"
        return format(value, formats[column]) if column in formats else str(value)[:100]

    header = [
        name.replace("std_error", "std. error").replace("denominator_", "den. ")
        for name in table.columns
    ]
    return [header, *([cell(*own) for own in row.items()] for row in table.iter_rows(named=True))]


def tests(diagnostics: Diagnostics) -> tuple[Rows, list[str]]:
    """The rows of the tests, and a note for each term that has no test or an unusual one."""
    table = diagnostics.tests
    done = table.drop_nulls("f").select("term", "trait", "df", "denominator_df", F="f", p="p")
    several = diagnostics.residuals["trait"].n_unique() > 1
    noted = table.drop_nulls("note")["term", "trait", "note"].rows()
    notes = [f"{term}{f' ({trait})' * several}: {note}" for term, trait, note in noted]
    return rows_of(done, {"denominator_df": ".1f", "F": ".4g", "p": ".4f"}, several=several), notes


def fixed(evaluation: Evaluation) -> tuple[Rows, list[str]]:
    """The terms with few levels, and a line that names the others."""
    table = evaluation.tables["effects"].head(len(fixed_places(evaluation.model)))
    is_small = pl.len().over("term", "effect") <= _LEVELS_SHOWN
    large = table.filter(~is_small)["term"].unique(maintain_order=True)
    own = table.filter(is_small).head(20 * _LEVELS_SHOWN)
    numbers = [
        name for name in ("estimate", "std_error") if name in own.columns and own[name].count()
    ]
    shown = own.select(
        "term",
        "level",
        pl.col("effect").alias("trait"),
        *(pl.when(~pl.col("aliased")).then(n) for n in numbers),
    )
    notes = [f"effects.csv has the levels of {', '.join(large)}."] * bool(len(large))
    return rows_of(shown, dict.fromkeys(("estimate", "std_error"), ".5g"), "0 (base)"), notes


def means(table: pl.DataFrame, count: int) -> tuple[Rows, list[str]]:
    """The highest of each trait, and a line for each note, which names the levels that it is on."""
    names, last = table.columns[: table.columns.index("mean")], table.columns.index("trait") + 1
    ranked = table.sort("mean", descending=True, nulls_last=True)
    best = ranked.group_by("trait", maintain_order=True).head(count).select(table.columns[:last])
    formats = {"mean": ".6g", "std_error": ".4g", "sed": ".4g"}
    notes, several = [], table["trait"].n_unique() > 1
    for column in table.columns[last:]:
        groups = table.filter(pl.col(column) != "").group_by("trait", column, maintain_order=True)
        for (trait, note), rows in groups:
            levels = "" if rows["estimable"][0] else listing(joined(rows.select(names), ":"))
            subject = f"{levels}{f' ({trait})' * several}".strip()
            notes.append(f"{subject}: {note}" if subject else str(note))
    return rows_of(best.drop("estimable"), formats, "not estimable"), notes


def summed(table: pl.DataFrame) -> Rows:
    variances, ratios = ("genetic", "phenotypic"), ("heritability", "std_error")
    return rows_of(table, dict.fromkeys(variances, ".6g") | dict.fromkeys(ratios, ".3f"))


def outliers(evaluation: Evaluation, count: int) -> tuple[str, Rows]:
    """What there is to say of them, and the furthest."""
    assert evaluation.diagnostics is not None
    diagnostics, source = evaluation.diagnostics, evaluation.model.description.source
    total, table = diagnostics.residuals["outlier"].sum(), diagnostics.outliers.head(count)
    how = f" The leverages are from {diagnostics.samples} samples." * bool(diagnostics.samples)
    if len(evaluation.model.non_gaussian) == len(evaluation.model.traits):
        return "Outliers are sought only in Gaussian traits.", []
    if not total:
        return f"No residual is larger than chance would give among so many.{how}", []
    place = "line" if table["line"].count() else "row"
    shown = table.select(
        place,
        "trait",
        (pl.col("fitted") + pl.col("residual")).alias("value"),
        "fitted",
        "studentised",
        "leverage",
    )
    formats = {"value": ".6g", "fitted": ".6g", "studentised": ".1f", "leverage": ".2f"}
    words = f"{total:,} residual(s) in {source} are larger than chance would give among so many."
    return f"{words} The records are kept.{how}", rows_of(
        shown, formats, several=len(evaluation.model.traits) > 1
    )
