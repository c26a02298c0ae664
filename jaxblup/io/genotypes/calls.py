"""What every reader of genotypes is told, and what it hands back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from jaxblup.exceptions import InputError, choose, flag
from jaxblup.genotypes.genotypes import HIGHEST_PLOIDY
from jaxblup.genotypes.packing import Codes
from jaxblup.genotypes.scale import Scale
from jaxblup.table import Table


@dataclass(frozen=True)
class Reading:
    """What the user states of a source."""

    coding: str = "auto"
    ploidy: int | None = None
    family_ids: bool = False
    missing: Sequence[str] = ()
    fitted: Scale | None = None  # of the genotypes of the fit, if these are its candidates
    vcf_field: str = "auto"

    def __post_init__(self) -> None:
        flag("family_ids", self.family_ids)
        choose("genotype coding", self.coding, ("auto", "012", "-101", "01"))
        choose("VCF field", self.vcf_field, ("auto", "GT", "DS"))
        if self.ploidy is not None and self.ploidy not in range(1, HIGHEST_PLOIDY + 1):
            raise InputError(
                f"A ploidy is a whole number from 1 to {HIGHEST_PLOIDY}, not {self.ploidy!r}."
            )

    def refuse_coding(self, name: str, kind: str) -> None:
        if self.coding not in ("auto", "012"):
            raise InputError(
                f"{name} is {kind}, which has a coding of its own. Leave out --genotype-coding."
            )

    def refuse_vcf_field(self, name: str) -> None:
        if self.vcf_field != "auto":
            raise InputError(f"{name} is no VCF. Leave out --vcf-field.")

    def refuse_family_ids(self, name: str) -> None:
        if self.family_ids:
            raise InputError(f"{name} has no PLINK family ids. Leave out --family-ids.")


class Calls(NamedTuple):
    name: str
    ids: pl.Series
    markers: pl.DataFrame  # as `Genotypes.marker_table`
    codes: Codes
    ploidy: int = 2
    coding: str = "012"
    has_filled_calls: bool = False  # as in `Genotypes`


def name_markers(markers: pl.DataFrame) -> pl.DataFrame:
    """A marker called . takes its number, and those that share a name and a site their alleles."""
    name = pl.col("marker")
    unnamed = name.is_null() | name.is_in([".", ""])
    if "allele" in markers.columns:  # a .raw file has no positions, and may lack the other allele
        site = [column for column in ("chromosome", "position") if column in markers.columns]
        alleles = [column for column in ("other_allele", "allele") if column in markers.columns]
        shared = ~unnamed & (pl.len().over("marker", *site) > 1)
        in_full = pl.concat_str("marker", *alleles, separator=":", ignore_nulls=True)
        markers = markers.with_columns(marker=pl.when(shared).then(in_full).otherwise(name))
    if not markers.select(unnamed.any()).item():
        return markers
    numbers = pl.int_range(1, len(markers) + 1).cast(pl.String)
    return markers.with_columns(
        marker=pl.when(unnamed).then(numbers).otherwise(name),
        numbered_of=pl.when(unnamed).then(pl.lit(len(markers), pl.Int64)),
    )


def as_written(table: Table, column: str) -> pl.Series:
    """As it is written: NA may be a marker's name, and * an allele."""
    if table.raw(column).dtype.is_float():
        return table.labels(column)
    text = table.raw(column).cast(pl.String).str.strip_chars().replace("", None)
    # Other readers leave the apostrophe of `write_csv` on the alleles of an indel.
    return text if column == "marker" else text.str.replace(r"^'([+-])", "${1}")
