"""Read genotypes: PLINK .bed or .raw, a table of doses, BLUPF90's SNP file, or an array."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxblup.covariance.genotypes import (
    CELLS_AT_ONCE,
    Codes,
    Genotypes,
    join_animals,
    pack,
    pack_whole,
)
from jaxblup.covariance.quality import warn_of_duplicates
from jaxblup.errors import DataWarning, InputError, listing, warn
from jaxblup.io.decoding import read_text
from jaxblup.io.delimited import SPACES, split_text
from jaxblup.io.layout import refuse_ragged
from jaxblup.io.tables import as_file, as_words
from jaxblup.io.wide import read_wide

_Read = tuple[str, pl.Series, pl.Series, pl.Series | None, Codes]


def read_genotypes(
    source: Any,
    *,
    ids: Sequence[Any] | None = None,
    markers: Sequence[str] | None = None,
    min_call_rate: float = 0.0,
    min_frequency: float = 0.0,
    missing: Any = (),
) -> Genotypes:
    """Doses of 0 to 2, with a row for each animal. A missing dose takes the marker's mean.

    ids, markers: the labels of an array's rows and columns.
    min_call_rate, min_frequency: drop the markers below these. Monomorphic ones always go.
    missing: codes for a missing dose, beyond empty cells and NA. Codes of 0 to 2 are passed over.
    """
    if not (0 <= min_call_rate <= 1 and 0 <= min_frequency <= 0.5):
        raise InputError(
            "A call rate lies between 0 and 1, and a minor frequency between 0 and 0.5."
        )
    file, codes = (
        as_file(source),
        [code for code in as_words(missing) if code not in ("0", "1", "2")],
    )
    is_bed = file is not None and Path(file.path).suffix.lower() == ".bed"
    name, labels, names, alleles, packed = (
        _bed(Path(str(file))) if is_bed else _doses(source, ids, markers, codes)
    )
    require_distinct(labels, name, "id")
    require_distinct(names, name, "marker")
    genotypes = Genotypes(labels.alias("id"), names, alleles, packed, min_call_rate, min_frequency)
    if genotypes.uncalled.any():
        warn(
            f"{name} has no dose at all for {listing(labels.filter(genotypes.uncalled))}.",
            DataWarning,
        )
    warn_of_duplicates(genotypes, name)
    return genotypes


def require_distinct(labels: pl.Series, source: str, what: str) -> None:
    if labels.null_count():
        raise InputError(
            f"{source}: {what} number {labels.is_null().arg_true()[0] + 1} is missing."
        )
    if labels.n_unique() < len(labels):
        raise InputError(
            f"{source} repeats the {what} {listing(labels.filter(~labels.is_first_distinct()))}."
        )


def _doses(source: Any, ids: Any, markers: Sequence[str] | None, missing: list[str]) -> _Read:
    wide, labels, parts = read_wide(source, "genotypes", ids, missing), [], []
    names = wide.header if markers is None else [str(marker) for marker in markers]
    for part in wide.parts:
        names = names or [str(j + 1) for j in range(part.values.shape[1])]
        if len(names) != part.values.shape[1]:
            raise InputError(
                f"{wide.name} has {part.values.shape[1]:,} markers, but {len(names):,} names."
            )
        outside = np.argwhere((part.values < 0) | (part.values > 2))
        if len(outside):
            row, column = outside[0].tolist()
            raise InputError(
                f"{wide.name}, {part.places.unit} {part.places.lines[row]}: marker "
                f"'{names[column]}' of '{part.ids[row]}' has the code "
                f"{part.values[row, column]:g}. Doses run from 0 to 2; declare a code for "
                "missing ones with --missing."
            )
        labels.append(part.ids)
        parts.append(pack(part.values.T))
    if not parts or names is None:
        raise InputError(f"{wide.name} holds no animals.")
    series, alleles = pl.Series(names), None
    if wide.plink:  # each name ends in the allele that is counted
        series, alleles = series.str.replace(r"_[^_]*$", ""), series.str.extract(r"_([^_(]*)[^_]*$")
    return wide.name, pl.concat(labels), series, alleles, join_animals(parts, len(names))


def _bed(path: Path) -> _Read:
    from bed_reader import open_bed

    (ids,) = _fields(path.with_suffix(".fam"), 1)
    names, alleles = _fields(path.with_suffix(".bim"), 1, 4)
    codes = np.empty((-(-len(names) // 4), len(ids)), np.uint8)
    step = 4 * (CELLS_AT_ONCE // 4 // len(ids) + 1)
    try:
        with open_bed(path, iid_count=len(ids), sid_count=len(names), count_A1=True) as bed:
            for first in range(0, len(names), step):
                doses = bed.read(np.s_[:, first : first + step], dtype="int8").T
                codes[first // 4 : (first + step) // 4] = pack_whole(np.where(doses < 0, 3, doses))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} with its .bim and .fam files: {error}") from None
    numbers = pl.Series(np.arange(1, len(names) + 1)).cast(pl.String)
    return str(path), ids, numbers.zip_with(names == ".", names), alleles, codes


def _fields(path: Path, *columns: int) -> list[pl.Series]:
    """Some of the six columns of a .fam or .bim file, which may use tabs or spaces."""
    grid = split_text(read_text(path), str(path), SPACES)
    if not len(grid.rows):
        raise InputError(f"{path} is empty.")
    refuse_ragged(str(path), grid.rows, grid.lines, grid.rows.list.len().to_numpy(), 6)
    return [grid.rows.list.get(column) for column in columns]
