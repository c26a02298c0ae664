"""Read genotypes: PLINK's files, VCF, a table of codes, BLUPF90's SNP file, or an array."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl
from jaxtyping import ArrayLike

from jaxblup.arrays import HostMask
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.genotypes.genotypes import Genotypes
from jaxblup.genotypes.quality import warn_of_duplicates
from jaxblup.genotypes.screening import screened
from jaxblup.io.argument_types import LABELS, NUMBER, WORDS, takes
from jaxblup.io.genotypes.calls import Calls, Reading, name_markers
from jaxblup.io.genotypes.dose_table import read_dose_table
from jaxblup.io.genotypes.formats import is_bed, is_vcf, refuse_binary, refuse_letters, refuse_text
from jaxblup.io.genotypes.plink import read_bed, read_traw
from jaxblup.io.genotypes.vcf import read_vcf
from jaxblup.io.genotypes.weights import read_weights
from jaxblup.io.source import MissingCodes, TableSource
from jaxblup.io.tables.lines import text_of
from jaxblup.io.tables.read import as_file, as_words, require_distinct
from jaxblup.io.tables.wide import TRAW, wide_from


@takes(
    ids=LABELS,
    markers=LABELS,
    min_call_rate=NUMBER,
    min_frequency=NUMBER,
    min_animal_call_rate=NUMBER,
    missing=WORDS,
    ploidy=NUMBER,
)
def read_genotypes(
    source: TableSource | ArrayLike,
    *,
    ids: Iterable[Any] | None = None,
    markers: Iterable[str] | None = None,
    min_call_rate: float = 0.0,
    min_frequency: float = 0.0,
    min_animal_call_rate: float | None = None,
    missing: MissingCodes = (),
    coding: str = "auto",
    ploidy: int | None = None,
    family_ids: bool = False,
    vcf_field: str = "auto",
    weights: TableSource | ArrayLike | None = None,
) -> Genotypes:
    """Read allele doses. A missing dose takes the marker's mean.

    Args:
        source: PLINK's files, a VCF, BLUPF90's SNP file, a table with a row for each animal, or an
            (animals, markers) array.
        ids, markers: The labels of an array's rows and columns.
        min_call_rate, min_frequency: Drop the markers below these. Monomorphic ones always go.
        min_animal_call_rate: Leave out the genotypes of the animals below this; 0 keeps every one
            as it is. By default a warning names the animals with far fewer calls than the others,
            and single step leaves those out.
        missing: Codes for a missing dose, beyond empty cells and NA. A code that is a genotype is
            passed over, with a warning.
        coding: Of a table. "012" is doses, from 0 to the ploidy. In "-101" and "01" the lowest and
            the highest code are the two homozygotes. "auto" tells "-101" from "012".
        ploidy: By default 2, or what a VCF shows.
        family_ids: Make the ids of a PLINK file FID_IID, and not IID.
        vcf_field: Where a VCF's doses come from. "auto" takes GT, and DS where GT is missing, and
            takes a 0/0 without reads as missing. "GT" takes the calls as they are written. "DS"
            takes DS, and GT where DS is missing.
        weights: Of the markers in G: a table of marker and weight, or a number for each in their
            order. Only their ratios count.

    Returns:
        `Genotypes`, for `build_model`.

    Example:
        >>> jb.read_genotypes({"id": ["a", "b"], "snp1": [0, 2], "snp2": [2, 2]})
        genotypes: 2 animals, 1 of 2 markers (dropped: 1 monomorphic)
    """
    if not (0 <= min_call_rate <= 1 and 0 <= min_frequency <= 0.5):
        raise InputError(
            "A call rate lies between 0 and 1, and a minor frequency between 0 and 0.5."
        )
    check_animal_call_rate(min_animal_call_rate)
    reading = Reading(str(coding), ploidy, family_ids, as_words(missing), vcf_field=vcf_field)
    names = None if markers is None else list(markers)
    calls = read_calls(source, reading, ids, names)
    genotypes = replace(
        as_genotypes(calls, weights),
        min_call_rate=min_call_rate,
        min_frequency=min_frequency,
        min_animal_call_rate=min_animal_call_rate,
        excluded=_excluded(calls),
    )
    genotypes = screened(genotypes, calls.name)
    warn_of_duplicates(genotypes, calls.name)
    return genotypes


def check_animal_call_rate(limit: float | None) -> None:
    if limit is not None and not 0 <= limit <= 1:
        raise InputError(f"--min-animal-call-rate is a share between 0 and 1, not {limit:g}.")


def _excluded(calls: Calls) -> HostMask | None:
    """The markers with a negative position, which is PLINK's mark for one to leave out."""
    if "position" not in calls.markers.columns:
        return None
    is_negative = (calls.markers["position"] < 0).fill_null(False)
    if is_negative.all():
        warn(
            f"{calls.name}: every marker has a negative position, so PLINK would leave out all of "
            "them. They are used here. Write 0 for a position that is unknown.",
            DataWarning,
        )
    elif is_negative.any():
        warn(
            f"{calls.name}: {is_negative.sum():,} marker(s) have a negative position, and are "
            f"dropped, as in PLINK: {listing(calls.markers['marker'].filter(is_negative))}. To "
            "use a marker whose position is unknown, write 0.",
            DataWarning,
        )
        return is_negative.to_numpy()
    return None


def read_calls(
    source: Any, reading: Reading, ids: Any = None, markers: Sequence[str] | None = None
) -> Calls:
    """By the reader of the source's format."""
    file = as_file(source)
    if file is not None and is_bed(file):
        reading.refuse_vcf_field(str(file))
        return _self_labelled(read_bed(file, reading), ids, markers)
    if file is not None:
        refuse_binary(file)
    text = text_of(source)
    if text is not None and is_vcf(text):
        return _self_labelled(read_vcf(text, reading), ids, markers)
    reading.refuse_vcf_field(str(file or "The table of genotypes"))
    # Which numbers mean missing depends on the coding, so only the words are applied at once.
    codes = pl.Series(reading.missing, dtype=pl.String)
    words = codes.filter(codes.cast(pl.Float64, strict=False).is_null()).to_list()
    table = partial(wide_from, source, text, "genotypes", ids, words, refuse_letters)
    try:
        wide = table()
        if wide.lead == TRAW:
            return _self_labelled(read_traw(wide, reading), ids, markers)
        return read_dose_table(wide, table, markers, reading)
    except InputError as error:
        failure = error
    if text is not None:
        refuse_text(text)
    raise failure


def _self_labelled(calls: Calls, ids: Any, markers: Sequence[str] | None) -> Calls:
    if ids is not None or markers is not None:
        warn(
            f"{calls.name} names its own animals and markers; ids= and markers= are not used.",
            DataWarning,
        )
    return calls


def as_genotypes(calls: Calls, weights: Any = None) -> Genotypes:
    """Every animal and marker of the calls, which must have distinct names."""
    markers = name_markers(calls.markers)
    require_distinct(calls.ids, calls.name, "id")
    require_distinct(markers["marker"], calls.name, "marker")
    return Genotypes(
        labels=calls.ids.alias("id"),
        markers=markers["marker"],
        alleles=markers.get_column("allele", default=None),
        codes=calls.codes,
        ploidy=calls.ploidy,
        coding=calls.coding,
        has_filled_calls=calls.has_filled_calls,
        sites=markers.drop("marker", "allele", strict=False),
        weights=None if weights is None else read_weights(weights, markers["marker"]),
    )
