"""The ids of a matrix's rows: its own, those given, or those in the file beside it."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxblup.arrays import HostIndex
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.io.decoding import read_text
from jaxblup.io.source import File
from jaxblup.io.tables.delimited import Grid, split_text
from jaxblup.io.tables.read import as_file, read_table, require_distinct
from jaxblup.table import positions

HOW_TO_GIVE = (
    "Give them with --matrix-ids (ids=), in the order of its rows: a file with one id a line, "
    "or with FID and IID, or a .fam."
)
_FORMS = "A file of ids has one id a line, or FID and IID, or is a .fam; it has no title."
_HEADINGS = ("iid", "id", "ids", "animal", "sample", "taxa", "name", "x")
_IID_COLUMN = {1: 0, 2: 1, 6: 1}  # by the number of columns


class Ids(NamedTuple):
    labels: pl.Series
    source: str


def as_labels(ids: Any, source: str) -> pl.Series:
    return read_table({"id": ids}, source, len).labels("id")


def find_ids(given: Any, matrix: File | None) -> Ids | None:
    """Those given or else, for GCTA's x.grm and PLINK's x.rel, those in x.grm.id or x.rel.id."""
    if given is None and matrix is not None:
        named = re.fullmatch(r"(.*\.(grm|rel))(\.bin|\.sp)?(\.gz)?", str(matrix), re.S)
        if named and Path(f"{named[1]}.id").exists():
            given = f"{named[1]}.id"
    if given is None:
        return None
    file = as_file(given)
    source = "ids=" if file is None else str(file)
    labels = as_labels(given if file is None else _read_ids(file), "ids of the matrix")
    require_distinct(labels, source, "id")
    return Ids(labels, source)


def _read_ids(file: File) -> pl.Series:
    grid = split_text(read_text(Path(file.path), file.encoding), str(file), file.delimiter)
    if not len(grid.rows):
        raise InputError(f"{file} is empty.")
    first = [cell.strip("# \t").lower() for cell in grid.rows[0]]
    if first == ["", "x"]:  # R's write.csv numbers the lines
        return grid.rows.list.last()[1:]
    while len(first) > 1 and not first[-1]:
        first.pop()
    named = [first.index(heading) for heading in _HEADINGS if heading in first]
    if _is_first_animal(file, grid, first):
        named = []
    column = first.index("iid") if "iid" in first else _IID_COLUMN.get(len(first))
    if named == [0] and len(first) > 1 and first[0] != "x":
        column = 0
    if column is None:
        raise InputError(f"{file} has {len(first)} columns. {_FORMS}")
    filled = grid.rows.list.eval(pl.element().str.strip_chars() != "").list.sum().to_numpy()
    for row in np.flatnonzero(filled != len(first))[:1]:
        raise InputError(
            f"{file}, line {grid.lines[row]}: {filled[row]} cell(s), where line {grid.lines[0]} "
            f"has {len(first)}. {_FORMS}"
        )
    ids = grid.rows.list.get(column).str.strip_chars()[int(column in named) :]
    if column == 1 and ids.n_unique() < len(ids):
        raise InputError(
            f"{file} repeats the id {listing(ids.filter(~ids.is_first_distinct()))} in its second "
            "column, which is PLINK's IID. Give --matrix-ids (ids=) a file with one id a line, as "
            "the records have them: FID_IID, for example."
        )
    return ids


def _is_first_animal(file: File, grid: Grid, first: list[str]) -> bool:
    """Whether the first line is an FID and an IID, although one may be a word such as Animal."""
    if len(first) == 1 or "iid" in first:
        return False
    families = grid.rows.list.first().str.strip_chars().str.to_lowercase()
    is_from_plink = str(file).removesuffix(".gz").endswith((".grm.id", ".rel.id", ".fam"))
    return bool((families[1:] == first[0]).any()) or (is_from_plink and first[1] not in _HEADINGS)


def row_labels(
    own: pl.Series | None, size: int, ids: Ids | None, name: str, numbered: bool
) -> pl.Series:
    """Given ids name rows that have none, or that are only numbered. Else they must agree.

    `numbered` says that the format itself makes `own` row numbers.
    """
    if own is not None:
        require_distinct(own, name, "id")
    if ids is None:
        if own is None:
            raise InputError(f"{name} has {size:,} rows and columns, but no ids. {HOW_TO_GIVE}")
        return own
    if len(ids.labels) != size:
        raise InputError(
            f"{name} has {size:,} rows, but {ids.source} has {len(ids.labels):,} ids. Give "
            "--matrix-ids (ids=) the ids that the matrix was made from, one for each row."
        )
    if own is None or (own.equals(ids.labels) and not numbered):
        return ids.labels
    numbers, unknown = row_numbers(own), positions(own, ids.labels) < 0
    if numbers is None:
        differ = f", such as {listing(own[:3])}, and {ids.source} "
        differ += f"lacks {listing(own.filter(unknown))}" if unknown.any() else "has another order"
        raise InputError(f"{name} has ids of its own{differ}. Leave out --matrix-ids (ids=).")
    labels = ids.labels.gather(numbers)
    if not numbered and not unknown.any() and not labels.equals(own):
        warn(
            f"The numbers in {name} are taken as rows of {ids.source}, so '{own[0]}' is the id "
            f"'{labels[0]}'. If they are the ids themselves, leave out --matrix-ids (ids=).",
            DataWarning,
        )
    return labels


def row_numbers(labels: pl.Series) -> HostIndex | None:
    """From 0, if the labels just count the rows: from 0 or 1, or as R's and polars' V1 do."""
    digits = labels.str.extract(r"^(?:V|X|column_)?(0|[1-9]\d{0,9})$")
    if digits.null_count():
        return None
    numbers = digits.cast(pl.Int64).to_numpy()
    numbers = numbers - min(numbers.min(), 1)
    return numbers if np.array_equal(np.sort(numbers), np.arange(len(numbers))) else None
