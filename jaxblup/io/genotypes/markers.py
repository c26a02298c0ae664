"""Predict candidates from a table of marker effects, as a frame or as markers.csv."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from jaxblup.arrays import HostVector
from jaxblup.exceptions import InputError
from jaxblup.genotypes.genotypes import ASSUMED, Genotypes
from jaxblup.genotypes.quality import warn_of_duplicates
from jaxblup.genotypes.scale import Scale
from jaxblup.io.genotypes.calls import Reading, as_written
from jaxblup.io.genotypes.read import as_genotypes, check_animal_call_rate, read_calls
from jaxblup.io.source import MissingCodes, TableSource
from jaxblup.io.tables.read import as_words, naming, read_table, require_distinct
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.results.candidates import values_from_markers, with_polygenic
from jaxblup.table import Table

# A reader that guesses types makes numbers of the codings, without their leading zero.
_CODINGS = {"12": "012", "-101": "-101", "1": "01", ASSUMED: ASSUMED}


def predict_genotypes(
    markers: TableSource,
    genotypes: Genotypes | TableSource,
    *,
    missing: MissingCodes = (),
    coding: str = "auto",
    ploidy: int | None = None,
    family_ids: bool = False,
    vcf_field: str = "auto",
    min_animal_call_rate: float | None = None,
    polygenic: TableSource | None = None,
    pedigree: Pedigree | None = None,
) -> pl.DataFrame:
    """Breeding values of newly genotyped candidates from their markers, without refitting.

    Markers are matched by name, else by chromosome and position, and on both alleles. Doses are
    centred on the frequencies of the fit. After single step a value includes the fit's base and
    the candidate's polygenic part, which is the genotyped animals' average unless it is given.

    Args:
        markers: The result of `marker_effects`, as a frame or as the path of markers.csv.
        genotypes: From `read_genotypes`, or a path or a frame that it takes.
        missing, coding, ploidy, family_ids, vcf_field: As in `read_genotypes`. What the candidates'
            own codes do not show is taken from the fit.
        min_animal_call_rate: A candidate that is called at a smaller share of the fit's markers
            gets no value. By default all get one, and a warning names those under 0.8.
        polygenic: The result of `polygenic_effects`, as a frame or as the path of polygenic.csv.
        pedigree: From `read_pedigree`, with the candidates. One that is not in `polygenic` gets its
            parent average.

    Returns:
        A frame with a row for each candidate: id, and ebv_L for each effect L.

    Example:
        >>> markers = {"marker": ["snp1"], "frequency": [0.5], "effect_milk": [3.0]}
        >>> jb.predict_genotypes(markers, {"id": ["a", "b"], "snp1": [2, 0]}).rows()
        [('a', 3.0), ('b', -3.0)]
    """
    check_animal_call_rate(min_animal_call_rate)
    table = read_table(markers, "marker effects", naming(["marker", "allele", "frequency"]))
    effects, fitted = _effects(table), _scale(table)
    reading = Reading(str(coding), ploidy, family_ids, as_words(missing), fitted, vcf_field)
    if not isinstance(genotypes, Genotypes):
        calls = read_calls(genotypes, reading)
        genotypes = as_genotypes(calls)
        warn_of_duplicates(genotypes, calls.name)
    elif reading.missing or coding != "auto" or ploidy or family_ids or vcf_field != "auto":
        raise InputError(
            "These genotypes are already read. Give missing, coding, ploidy, family_ids and "
            "vcf_field to read_genotypes."
        )
    values = values_from_markers(effects, fitted, genotypes, min_animal_call_rate)
    if polygenic is not None:
        return with_polygenic(values, _polygenic(polygenic, values.columns[1:]), pedigree)
    if pedigree is not None:
        raise InputError("The pedigree is for the polygenic part, so give polygenic= too.")
    return values


def _polygenic(source: TableSource, values: list[str]) -> pl.DataFrame:
    """With the columns of the candidates' values."""
    table = read_table(source, "polygenic effects", naming(["id"]))
    wanted = {"id": "id"} | {name: name.replace("ebv_", "polygenic_", 1) for name in values}
    for column in wanted.values():
        if table.find(column) is None:
            raise InputError(table.lacks(column))
    ids = table.labels("id")
    groups = table.labels("group") if table.find("group") else ids.clear(len(ids))
    if not groups.null_count():
        raise InputError(f"{table.source} holds no animals.")
    require_distinct(ids.filter(groups.is_null()), table.source, "id")
    numbers = {name: _all_numbers(table, wanted[name]) for name in values}
    return pl.DataFrame({"id": ids, "group": groups, **numbers})


def _all_numbers(table: Table, column: str) -> HostVector:
    numbers = table.numbers(column)
    table.refuse(column, np.isnan(numbers), "is no number")
    return numbers


def _effects(table: Table) -> pl.DataFrame:
    labels = {
        "effect_" + column[len("effect_") :]: column
        for column in table.columns
        if column.lower().startswith("effect_")
    }
    if not len(table):
        raise InputError(f"{table.source} holds no markers.")
    if not labels or not (table.find("marker") and table.find("frequency")):
        raise InputError(
            "The marker effects must be a table from marker_effects, or markers.csv, with the "
            f"columns marker, frequency and effect_…; {table.source} lacks some of them."
        )
    columns: dict[str, Any] = {}
    for name in filter(table.find, ["marker", "allele", "other_allele", "chromosome"]):
        columns[name] = as_written(table, name)
    require_distinct(columns["marker"], table.source, "marker")
    for name in filter(table.find, ["position", "numbered_of"]):
        columns[name] = pl.Series(table.numbers(name)).cast(pl.Int64, strict=False)
    for name, column in {"frequency": "frequency", **labels}.items():
        columns[name] = _all_numbers(table, column)
    for name in filter(table.find, (label.replace("effect_", "base_", 1) for label in labels)):
        columns[name] = _all_numbers(table, name)
        table.refuse(name, columns[name] != columns[name][:1], "is not the one base of a fit")
    table.refuse("frequency", abs(columns["frequency"] - 0.5) > 0.5, "is not between 0 and 1")
    return pl.DataFrame(columns)


def _scale(table: Table) -> Scale:
    """A table without these columns is of diploid doses."""
    coding, ploidy = "012", 2
    if table.find("coding") and len(table):
        given = table.labels("coding").str.strip_chars_start("0").fill_null("")
        known = given.is_in(list(_CODINGS)) & (given == given[0])
        table.refuse("coding", ~known, "is not the one coding of a fit")
        coding = _CODINGS[given[0]]
    if table.find("ploidy") and len(table):
        numbers = table.numbers("ploidy")
        whole = (numbers >= 1) & (numbers == numbers[0].round())
        table.refuse("ploidy", ~whole, "is not the one ploidy of a fit")
        ploidy = int(numbers[0])
    return Scale(coding, ploidy)
