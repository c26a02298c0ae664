"""PLINK's .bed with its .bim and .fam, its .traw, and the labels of its .raw."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from jaxtyping import UInt8

from jaxblup.arrays import HostVector
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.genotypes.packing import Codes, markers_at_once, pack_markers, pack_whole
from jaxblup.io.genotypes.calls import Calls, Reading
from jaxblup.io.genotypes.coding import blank_missing, warn_of_passed_over
from jaxblup.io.genotypes.formats import unpacked, without_gz
from jaxblup.io.genotypes.plink_labels import read_bim, read_fam
from jaxblup.io.source import File
from jaxblup.io.tables.wide import Wide

_BY_MARKER, _BY_ANIMAL = b"\x6c\x1b\x01", b"\x6c\x1b\x00"
# Two bits a call, from the low end of a byte: both allele 1, missing, one of each, both allele 2.
_DOSES_IN_BYTE = np.array([2, 3, 1, 0], np.uint8)[np.arange(256)[:, None] >> [0, 2, 4, 6] & 3]
# The same four doses as one word, in the bits that the first of a row's four markers has.
_WORDS = _DOSES_IN_BYTE.view(np.uint32)[:, 0]
_ROWS_TO_TELL = 50  # of a .bed file; in fewer, a real animal may have nothing but zeros


def read_bed(file: File, reading: Reading) -> Calls:
    """Doses count allele 1. Any of the three files may be gzipped."""
    path = Path(file.path)
    _refuse_options(str(file), reading)
    with unpacked(path) as stream:
        if stream.read(3) not in (_BY_MARKER, _BY_ANIMAL):
            raise InputError(f"{path} does not begin as a PLINK .bed file does.")
    fam, bim = _companion(path, ".fam"), _companion(path, ".bim")
    families, animals = read_fam(fam, file.encoding)
    markers = _markers(*read_bim(bim, file.encoding))
    ids = plink_ids(families, animals, str(fam), reading)
    return Calls(str(file), ids, markers, _bed_codes(path, len(ids), len(markers)))


def _refuse_options(name: str, reading: Reading) -> None:
    reading.refuse_coding(name, "a PLINK file")
    if reading.ploidy not in (None, 2):
        raise InputError(
            f"{name} is a PLINK file, which holds diploid calls. For --ploidy {reading.ploidy} "
            "give a VCF or a table of doses."
        )


def _companion(bed: Path, suffix: str) -> Path:
    plain = without_gz(bed).with_suffix(suffix)
    for ending in (suffix, f"{suffix}.gz", suffix.upper()):
        if plain.with_suffix(ending).exists():
            return plain.with_suffix(ending)
    raise InputError(f"Cannot read {plain}, which {bed} needs beside it: there is no such file.")


def _markers(
    names: pl.Series,
    counted: pl.Series,
    other: pl.Series,
    chromosomes: pl.Series,
    places: pl.Series,
) -> pl.DataFrame:
    text = {"marker": names, "allele": counted, "other_allele": other, "chromosome": chromosomes}
    table = pl.DataFrame(text).select(pl.all().cast(pl.String).str.strip_chars())
    return table.with_columns(position=_base_pairs(places))


def _base_pairs(cells: pl.Series) -> pl.Series:
    """Also with thousands marks, or as R's 1e+05. Null where the cell is no number."""
    text = cells.cast(pl.String).str.strip_chars()
    grouped = text.str.contains(r"^\d{1,3}([., ']\d{3})+$").fill_null(False)
    plain = text.str.replace_all(r"\D", "").zip_with(grouped, text)
    return plain.cast(pl.Float64, strict=False).cast(pl.Int64, strict=False)


def _bed_codes(path: Path, animals: int, markers: int) -> Codes:
    codes = np.empty((-(-markers // 4), animals), np.uint8)
    misfit = InputError(
        f"Cannot read {path} with its .bim and .fam files: it is not of the size that "
        f"{markers:,} markers and {animals:,} animals take. The .bed file is cut short, or the "
        "three files do not belong together. Write all three again with plink --make-bed."
    )
    last_bytes: list[UInt8[np.ndarray, " rows"]] = []
    with unpacked(path) as stream:

        def next_rows(rows: int, columns: int) -> UInt8[np.ndarray, "rows bytes"]:
            size = rows * -(-columns // 4)
            data = np.frombuffer(stream.read(size), np.uint8)
            if len(data) < size:
                raise misfit
            data = data.reshape(rows, -1)
            last_bytes.append(data[:, -1].copy())
            return data

        is_by_marker = stream.read(3) == _BY_MARKER
        if is_by_marker:
            step = markers_at_once(8 * animals)  # few enough for the cache
            for first in range(0, markers, step):
                data = next_rows(min(step, markers - first), animals)
                codes[first // 4 : (first + step) // 4] = _by_fours(data)[:, :animals]
        else:
            for animal in range(animals):
                doses = _DOSES_IN_BYTE[next_rows(1, markers)].ravel()[:markers]
                codes[:, [animal]] = pack_whole(doses[:, None])
        if stream.read(1):
            raise misfit
    if is_by_marker:
        _warn_if_lines_are_miscounted(path, np.concatenate(last_bytes), animals, "animal", ".fam")
    else:
        _warn_if_lines_are_miscounted(path, np.concatenate(last_bytes), markers, "marker", ".bim")
    return codes


def _warn_if_lines_are_miscounted(
    path: Path, last_bytes: UInt8[np.ndarray, " rows"], lines: int, unit: str, suffix: str
) -> None:
    """A byte holds four calls, so the size of a .bed file hides up to three lost or added lines.

    The last byte of each row shows them. Its spare bits are zeros, or with some writers another
    constant, whereas real calls vary from row to row.
    """
    last = (lines - 1) % 4
    places = last_bytes[:, None] >> np.array([[0, 2, 4, 6]], np.uint8) & 3
    spare = places[:, last + 1 :]
    remedy = f"Restore the {suffix} file that was written with it, and remove {unit}s with PLINK."
    if (varies := (spare != spare[:1]).any(axis=0)).any():
        warn(
            f"{path} holds calls after the last of the {lines:,} {unit}s in its {suffix} file, "
            f"which seems to have lost {varies.sum()} line(s). Every {unit} after a lost line then "
            f"has the genotypes of another. {remedy}",
            DataWarning,
        )
    elif last and len(places) >= _ROWS_TO_TELL and not places[:, last:].any():
        warn(
            f"{path} holds only zeros for the last of the {lines:,} {unit}s in its {suffix} file, "
            f"which seems to have a line too many. Every {unit} after an added line then has the "
            f"genotypes of another. {remedy}",
            DataWarning,
        )


def _by_fours(data: UInt8[np.ndarray, "markers bytes"]) -> Codes:
    """From four animals in a byte to four markers in it."""
    words = _WORDS.take(data[0::4])
    for place in (1, 2, 3):
        own = data[place::4]
        words[: len(own)] |= (_WORDS << 2 * place).take(own)
    return words.view(np.uint8)


def plink_ids(families: pl.Series, animals: pl.Series, name: str, reading: Reading) -> pl.Series:
    """IID, which need only be distinct within a family, or FID_IID."""
    joined = families + "_" + animals
    if reading.family_ids:
        return joined
    if animals.is_duplicated().any() and not joined.is_duplicated().any():
        repeated = animals.filter(~animals.is_first_distinct()).unique(maintain_order=True)
        own = animals == repeated[0]
        raise InputError(
            f"{name} repeats the id {listing(repeated)} in different families ({repeated[0]} is "
            f"in {listing(families.filter(own))}). With --family-ids the ids are FID_IID, as in "
            f"{joined.filter(own)[0]}; the records and the pedigree must then have those."
        )
    return animals


def raw_markers(columns: pl.Series, name: str) -> pl.DataFrame:
    """The columns of a .raw file are called NAME_COUNTED, or NAME_COUNTED(/OTHER)."""
    if columns.str.ends_with("_HET").any():
        raise InputError(
            f"{name} has columns for dominance (_HET). Write it with plink --recode A, not AD."
        )
    markers = pl.DataFrame(
        {
            "marker": columns.str.replace(r"_[^_]*$", ""),
            "allele": columns.str.extract(r"_([^_(]*)[^_]*$"),
            "other_allele": columns.str.extract(r"\(/([^_]*)\)$"),
        }
    )
    return markers if markers["other_allele"].count() else markers.drop("other_allele")


def read_traw(wide: Wide, reading: Reading) -> Calls:
    """A row for each marker, and a column called FID_IID for each animal."""
    _refuse_options(wide.name, reading)
    samples = pl.Series(wide.header, dtype=pl.String)
    leads, passed_over = [], set()

    def doses() -> Iterator[HostVector]:
        for _, codes, places in wide.parts:
            values, _, spared = blank_missing(codes, reading.missing, 0, 2)
            for row, column in np.argwhere((values < 0) | (values > 2))[:1].tolist():
                raise InputError(
                    f"{places.where(row, samples[column])}: the code {values[row, column]:g} is "
                    "no dose of 0 to 2. If it marks a missing one, declare it with --missing."
                )
            passed_over.update(spared)
            leads.append(places.frame.with_columns(CHR=places.labels("CHR")))
            yield from values
        if not leads:
            raise InputError(f"{wide.name} holds no markers.")

    codes = pack_markers(doses(), len(samples), 2)
    warn_of_passed_over(wide.name, passed_over)
    lead = pl.concat(leads)
    markers = _markers(lead["SNP"], lead["COUNTED"], lead["ALT"], lead["CHR"], lead["POS"])
    return Calls(wide.name, _traw_ids(samples, wide.name, reading), markers, codes)


def _traw_ids(samples: pl.Series, name: str, reading: Reading) -> pl.Series:
    if not samples.str.contains("_").all():
        reading.refuse_family_ids(name)
        return samples
    if reading.family_ids:
        return samples
    families, animals, doubtful = [], [], []
    for sample in samples:
        family, _, animal = sample.partition("_")
        half = sample[: len(sample) // 2]
        if sample == f"{half}_{half}":  # as PLINK's --double-id writes it
            family = animal = half
        elif "_" in animal and family != "0":
            doubtful.append(f"{sample} as {animal}")
        families.append(family)
        animals.append(animal)
    if doubtful:
        warn(
            f"{name}: the family id is taken to end at the first underscore, which reads "
            f"{listing(doubtful, 3)}. --family-ids keeps the names whole.",
            DataWarning,
        )
    return plink_ids(pl.Series(families), pl.Series(animals), name, reading)
