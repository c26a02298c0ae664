"""Read a sheet's merged cells as they are shown. The file holds only the top left one's content."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import filterfalse, islice
from typing import NamedTuple

from jaxblup.io.tables.layout import HEADER_ROWS_SEARCHED, UNIT, Recogniser

Rows = dict[int, list[str]]  # the rows that hold anything, by their numbers, all of one length


class MergedRange(NamedTuple):
    """The rows are numbered as in the sheet, and the columns are a slice of a row."""

    top: int
    bottom: int
    start: int
    stop: int


def fill_merged(rows: Rows, ranges: Sequence[MergedRange], recognise: Recogniser) -> None:
    """Give each record the content of the ranges that cover it, in place.

    A range adds no record, and a title that spans the table stays one cell.
    """
    ranges = [span for span in ranges if span.top in rows and span.start < len(rows[span.top])]
    if not ranges:
        return
    header = _join_header_rows(rows, ranges, recognise)
    numbers = list(rows)
    for span in sorted(ranges):
        if span.top <= header:
            continue
        first = rows[span.top]
        content, width = first[span.start], len(first[span.start : span.stop])
        is_title = width > 1 and not any(first[: span.start] + first[span.stop :])
        if content and not is_title:
            covered = numbers[bisect_left(numbers, span.top) : bisect_right(numbers, span.bottom)]
            for number in covered:
                rows[number][span.start : span.stop] = [content] * width


def _join_header_rows(rows: Rows, ranges: Sequence[MergedRange], recognise: Recogniser) -> int:
    """Return the number of the header's last row, or 0 if no row names a wanted column.

    Where a wanted name is merged over several rows, these become one, in which each column has its
    lowest name. So "Parents" above "sire" and "dam" is dropped, and "id" beside them is kept. A
    unit in brackets is no name.
    """
    hits = {number: recognise(row) for number, row in islice(rows.items(), HEADER_ROWS_SEARCHED)}
    header = max(hits, key=hits.__getitem__)
    has_numbers = any(cell.replace(".", "").isdigit() for cell in rows[header])
    if not hits[header] or (hits[header] == 1 and has_numbers):
        return 0
    names = [
        span
        for span in ranges
        if span.top <= header <= span.bottom and recognise([rows[span.top][span.start]])
    ]
    top = min((span.top for span in names), default=header)
    bottom = max((span.bottom for span in names), default=header)
    tiers = [number for number in rows if top <= number <= bottom]
    columns = zip(*(rows[number] for number in reversed(tiers)))
    rows[tiers[-1]] = [next(filterfalse(UNIT.fullmatch, cells), "") for cells in columns]
    for number in tiers[:-1]:
        del rows[number]
    return tiers[-1]
