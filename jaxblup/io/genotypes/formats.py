"""Tell the formats of genotypes apart, and name those that are not read."""

import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedIOBase
from itertools import islice
from pathlib import Path

import polars as pl

from jaxblup.exceptions import InputError
from jaxblup.io.source import File
from jaxblup.io.tables.lines import Text
from jaxblup.table import MISSING, Table

_TO_VCF = "Convert it to VCF"
_BINARY = {  # by their first bytes
    rb"\x6c\x1b[\x02-\x21]": "a PLINK 2 .pgen file. Convert it with plink2 --make-bed",
    rb".{16}bgen": "a BGEN file. Convert it with plink2 --make-bed",
    rb"BCF[\x02\x04]": f"a BCF file. {_TO_VCF} with bcftools view",
    rb"COREARRAY": f"a GDS file. {_TO_VCF} or PLINK's .bed",
    rb"RD[ABX]\d\n|X\n\0\0": "an R data file. Write the table out with write.csv",
    rb"\x93NUMPY": "a NumPy file. Save it as CSV, or in Python pass the array with ids=",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed, but not with gzip. Unpack it",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as xlsx or CSV",
}
_BY_HEADER = {  # by their first line, with single spaces between its cells
    r"rs\S* alleles chrom pos": f"a HapMap file. {_TO_VCF}, as TASSEL does",
    r"\[Header\]": "an Illumina final report. Export it for PLINK, and use plink --make-bed",
}
_ALLELES = r"( [ACGTBDI0-4] [ACGTBDI0-4])+"
_FAM = r"(\S+ ){4}(0|1|2|-9|NA) \S+"
_MAP = r"\S+ \S+ [\d.eE+-]+ \d+"
_GIVE_BED = "which holds no genotypes. Give the .bed file"
_BY_ROWS = {  # by suffix, and by what every line looks like
    ".ped": (_FAM + _ALLELES, "a PLINK .ped file. Convert it with plink --make-bed"),
    ".tped": (_MAP + _ALLELES, "a PLINK .tped file. Convert it with plink --make-bed"),
    ".fam": (_FAM, f"a PLINK .fam file, {_GIVE_BED}"),
    ".bim": (_MAP + r" \S+ \S+", f"a PLINK .bim file, {_GIVE_BED}"),
    ".map": (_MAP, "a PLINK .map file. Convert it and its .ped with plink --make-bed"),
    ".gen": (
        r"(\S+ ){2,3}\d+ [ACGT]+ [ACGT]+( [\d.]+ [\d.]+ [\d.]+)+",
        "an Oxford .gen file. Convert it with plink2 --make-bed",
    ),
}
_LETTERS = r"^([ACGTBDI]([/:|_ ]?[ACGTBDI])*|[HRYSWKM])$"
_VCF_CALL = r"^\d+([/|]\d+)+(:.*)?$"
_VCF_HEADER = re.compile(r'[\s"]*(##fileformat=VCF|#CHROM[\s",;]+POS[\s",;]+ID\b)', re.I)


@contextmanager
def unpacked(path: Path) -> Iterator[BufferedIOBase]:
    """The file's bytes as a stream, through gzip if they need it."""
    try:
        with path.open("rb") as raw:
            yield gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}.") from None


def without_gz(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in (".gz", ".bgz") else path


def _opening(file: File) -> bytes:
    """Nothing for a pipe, which can be read only once, or for a file that cannot be read."""
    with suppress(InputError, OSError):
        if Path(file.path).is_file():
            with unpacked(Path(file.path)) as stream:
                return stream.read(20)
    return b""


def is_bed(file: File) -> bool:
    named_so = without_gz(Path(file.path)).suffix.lower() == ".bed"
    return named_so or _opening(file)[:3] in (b"\x6c\x1b\x00", b"\x6c\x1b\x01")


def is_vcf(text: Text) -> bool:
    filled = (line for line in text.lines if line.strip())
    return any(_VCF_HEADER.match(line) for line in islice(filled, 10_000))


def refuse_binary(file: File) -> None:
    opening = _opening(file)
    for pattern, kind in _BINARY.items():
        if re.match(pattern, opening, re.S):
            raise InputError(f"{file} is {kind}.")


def refuse_text(text: Text) -> None:
    """Name the format of a file that could not be read as a table, if it is a known one."""
    filled = (line for line in text.lines if line.strip())
    top = [" ".join(re.findall(r'[^\s,;"]+', line)[:206]) for line in islice(filled, 10)]
    if not top:
        return
    for pattern, kind in _BY_HEADER.items():
        if re.match(pattern, top[0], re.I):
            raise InputError(f"{text.file} is {kind}.")
    own_suffix = without_gz(Path(text.file.path)).suffix.lower()
    # Without its suffix, a format of numbers alone could as well be a faulty table of doses.
    lettered = any(re.search(r" [ACGT] [ACGT]( |$)", line) for line in top)
    for suffix, (pattern, kind) in _BY_ROWS.items():
        fits = all(re.match(rf"{pattern}( [\d.]+){{0,2}}$", line) for line in top)
        if fits and (suffix == own_suffix or (lettered and own_suffix not in _BY_ROWS)):
            raise InputError(f"{text.file} is {kind}.")


def refuse_letters(table: Table, column: str) -> None:
    """Cells that are genotypes must not be mistaken for a code for missing ones."""
    cells = table.raw(column).cast(pl.String).str.strip_chars()
    given = ~cells.is_in(list(table.missing)) & ~cells.str.to_lowercase().is_in(MISSING)
    remedy = "Write each genotype as the count of one allele, or give a VCF or PLINK file"
    letters = given & cells.str.to_uppercase().str.contains(_LETTERS)
    table.refuse(column, letters, f"is written in letters, and not as a dose. {remedy}")
    calls = given & cells.str.contains(_VCF_CALL)
    table.refuse(column, calls, f"is a call as in a VCF, and not a dose. {remedy}")
    words = cells.filter(given & cells.str.contains(r"^\p{L}"))
    if words.n_unique() > 3:
        reason = (
            "is one of many words among the doses. A table has a row for each animal: "
            "its id, and then only doses"
        )
        table.refuse(column, cells.is_in(words.unique().to_list()), reason)
