"""Read the .fam and the .bim file, which name the animals and the markers of a .bed file."""

from pathlib import Path

import numpy as np
import polars as pl

from jaxblup.arrays import HostMask
from jaxblup.exceptions import InputError, listing
from jaxblup.io.decoding import read_text
from jaxblup.io.tables.delimited import SPACES, Grid, split_text

_FAM = (
    "A .fam file has six columns: family, id, sire, dam, sex and phenotype. Further ones are "
    "ignored. Write 0 for what is unknown, and no space within an id."
)
_BIM = (
    "A .bim file has six columns: chromosome, name, centimorgans, position and two alleles. The "
    "centimorgans may be left out of every line. Write no space within a name."
)
_SEXES = ["0", "1", "2"]


def read_fam(path: Path, encoding: str | None) -> tuple[pl.Series, pl.Series]:
    """The family and the id of each animal."""
    grid = _grid(path, encoding, second_heading=("iid",))
    counts = grid.rows.list.len().to_numpy()
    _refuse(path, grid, counts < 6, _FAM)
    # A space within an id also lengthens a line, and moves the sex into the sixth column.
    may_be_shifted = grid.rows.list.get(5).is_in(_SEXES) | ~grid.rows.list.get(4).is_in(_SEXES)
    _refuse(path, grid, (counts > counts.min()) & may_be_shifted.to_numpy(), _FAM)
    return grid.rows.list.get(0), grid.rows.list.get(1)


def read_bim(path: Path, encoding: str | None) -> list[pl.Series]:
    """The name, the two alleles, the chromosome and the position of each marker."""
    grid = _grid(path, encoding, second_heading=("snp", "id"))
    counts = grid.rows.list.len().to_numpy()
    width = max(int(np.bincount(counts).argmax()), 5)
    _refuse(path, grid, counts != width, _BIM)
    position = 2 if width == 5 else 3
    columns = [grid.rows.list.get(i) for i in (1, position + 1, position + 2, 0, position)]
    if width != 6:  # if a cell is lost or split, the position stands in an allele's place
        _refuse(path, grid, columns[1].str.contains(r"^-?\d\d").to_numpy(), _BIM)
    return columns


def _grid(path: Path, encoding: str | None, second_heading: tuple[str, ...]) -> Grid:
    """The lines of the file, split at tabs or spaces, without any header."""
    grid = split_text(read_text(path, encoding), str(path), SPACES)
    if len(grid.rows):
        first = [cell.lstrip("#").lower() for cell in grid.rows[0]]
        has_number = any(character.isdigit() for cell in first[2:4] for character in cell)
        if len(first) > 1 and first[1] in second_heading and not has_number:
            grid = grid._replace(rows=grid.rows[1:], lines=grid.lines[1:])
    if not len(grid.rows):
        raise InputError(f"{path} is empty.")
    return grid


def _refuse(path: Path, grid: Grid, is_faulty: HostMask, form: str) -> None:
    if is_faulty.any():
        row = int(is_faulty.argmax())
        cells = grid.rows[row]
        raise InputError(
            f"{path}, line {grid.lines[row]}: these {len(cells)} cell(s) do not fit the columns: "
            f"{listing(cells)}. {form}"
        )
