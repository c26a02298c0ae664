"""From text to rows of cells: find the separator, and split."""

import csv
import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxblup.arrays import HostIndex
from jaxblup.exceptions import InputError
from jaxblup.io.tables.guard import unguarded

SPACES = " "  # any run of blanks
_SEPARATORS = ("\t", ";", "|", ",", SPACES)  # in order of trust
_SAMPLE = 200
_WORD = r'"[^"]*"|[^ \t]+'


class Grid(NamedTuple):
    """Rows of any length, with blank ones left out."""

    rows: pl.Series  # of lists of text
    lines: HostIndex
    separator: str | None  # None for a spreadsheet
    quoted_first: bool = False  # whether rows begin with a quote, as R's row names do


def split_text(text: str, name: str, separator: str | None) -> Grid:
    grid = _split(text, name, separator)
    may_be_guarded = "'" in text and re.search("'[=+@-]", text)
    return grid._replace(rows=unguarded(grid.rows)) if may_be_guarded else grid


def _split(text: str, name: str, separator: str | None) -> Grid:
    text, separator = without_declaration(text, separator)
    lines = pl.Series([text]).str.split("\n")[0]
    used = lines.str.contains(r"[^\s,;|\"]") & ~lines.str.starts_with("```")
    numbers, kept = np.flatnonzero(used) + 1, lines.filter(used)
    separator = separator or sniff(kept.head(_SAMPLE).to_list())
    quoted_first = bool(kept.tail(1).str.starts_with('"').any())
    if separator == SPACES:
        rows = kept.str.extract_all(_WORD)
    else:
        rows = kept.str.split(separator)
        if '"' in text and not _quotes_are_simple(rows):
            return Grid(*_split_quoted(lines.to_list(), name, separator), separator, quoted_first)
    if '"' in text:
        rows = rows.list.eval(pl.element().str.replace(r'^\s*=?"(.*)"\s*$', "${1}"))
    return Grid(rows, numbers, separator, quoted_first)


def without_declaration(text: str, separator: str | None) -> tuple[str, str | None]:
    """Take the separator from a first line like Excel's sep=; and blank that line."""
    declared = re.match(r'\s*"?sep=(.)"?[,;\t]*\n', text)
    if not declared:
        return text, separator
    return "\n" * declared[0].count("\n") + text[declared.end() :], separator or declared[1]


def sniff(lines: list[str]) -> str:
    """The separator that gives most lines the same number of cells, above one."""
    lines = [re.sub(r'"[^"]*"', "q", line) for line in lines]
    lines = [line for line in lines if not line.startswith("#")] or lines
    sample = "\n".join(lines)

    def agreement(separator: str) -> int:
        mark = None if separator == SPACES else separator
        counts = Counter(len(line.split(mark)) for line in lines)
        del counts[1]
        return max(counts.values(), default=0)

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    if not re.search(r"\D,|,\D", sample) and scores[SPACES] >= scores[","]:
        scores[","] = 0  # they are decimal commas
    has_marks = any(scores[mark] > len(lines) / 2 for mark in ";|,")
    has_empty_tabbed_cells = re.search(r"\t\t|^\t|\t$", sample, re.M)
    if has_marks or (has_empty_tabbed_cells and scores["\t"] > 0.8 * len(lines)):
        scores[SPACES] = 0  # they are within cells
    best = max(scores, key=lambda separator: scores[separator])
    return best if scores[best] > 0.3 * len(lines) else "\x1f"  # a single column


def _quotes_are_simple(rows: pl.Series) -> bool:
    """Whether no quoted cell holds a separator, a quote or a line end."""
    simple = pl.element().str.contains(r'^(\s*=?"[^"]*"\s*|[^"]*)$')
    return bool(rows.list.eval(simple).list.all().all())


def _swallows_rows(row: list[str], separator: str) -> bool:
    """A stray quote takes the lines up to the next one into its cell."""
    of_a_row = max(len(row) - 1, 2)
    return any("\n" in cell and cell.count(separator) >= of_a_row for cell in row)


def _split_quoted(lines: list[str], name: str, separator: str) -> tuple[pl.Series, HostIndex]:
    ended = (f"{line}\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True)
    parts, numbers, ends = [pl.Series([], dtype=pl.List(pl.String))], [], [0]
    try:
        while True:
            rows, seen = [], len(ends)
            for row in islice(reader, 100_000):
                if any(cell.strip() for cell in row) and not row[0].startswith("```"):
                    if _swallows_rows(row, separator):
                        raise csv.Error("a quoted cell seems to hold other rows")
                    rows.append(row)
                    numbers.append(ends[-1] + 1)
                ends.append(reader.line_num)
            if len(ends) == seen:
                return pl.concat(parts), np.array(numbers, int)
            parts.append(pl.Series(rows, dtype=pl.List(pl.String)))
    except csv.Error as error:
        raise InputError(
            f"{name}, line {ends[-1] + 1}: the quotes do not match ({error})."
        ) from None
