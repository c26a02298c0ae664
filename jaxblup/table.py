"""A table of raw cells, and the rules that read a column as labels, ids or numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from jaxblup.arrays import HostIndex, HostMask, HostVector, places_of
from jaxblup.exceptions import DataWarning, InputError, listing, suggestion, warn

MISSING = ("", "na", "n/a", "#n/a", "nan", "<na>", "null", ".", "*")
_UNKNOWN_ANIMAL = r"(?i)^([0０]+([.,]0*)?|unknown|unk|none|-|\?)$"
# What a failed formula leaves in a cell, in any language of Excel or in LibreOffice.
_SPREADSHEET_ERROR = r"^(#[¡¿]?\p{L}[\w/]*[!?]|#(NV|N/[BD])|#{3,}|Err:[0-9]{3})$"
_MISSING_WORDS = pl.lit(pl.Series([list(MISSING)]))
_FEW_LABELS = 5_000  # below this, to set up a join takes longer than to look them up
_SLOTS_A_LEVEL = 20  # up to which numbers are looked up in an array
_BELOW = np.array([-1, -1, *10 ** np.arange(1, 18) - 1, np.iinfo(np.int64).max])  # by their digits
_EXPONENT = r"^\d([.,]\d+)?[eE]\+\d+$"
_NUMBER = r"^[+\-−]?(\d[\d.,'’\s]*|[.,]\d+)([eE][+-]?\d+)?$"


@dataclass(frozen=True)
class Table:
    """Cells as they were given, with the line that each row came from."""

    frame: pl.DataFrame
    source: str
    lines: HostIndex
    unit: str = "line"
    decimal: str | None = None  # None: each column shows its own mark
    missing: tuple[str, ...] = ()
    named_by_user: bool = False  # the columns' names were given, not found
    columns_option: str | None = None  # the command's option that gives them, if it has one
    _labels: dict[str, pl.Series] = field(default_factory=dict, init=False)
    _animals: dict[str, pl.Series] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return self.frame.height

    @property
    def columns(self) -> list[str]:
        return self.frame.columns

    @property
    def is_frame(self) -> bool:
        """Whether its rows count from 0, as they do in no text file or sheet."""
        return bool(len(self)) and self.lines.min() == 0

    def where(self, row: int, column: str) -> str:
        return f"{self.source}, {self.unit} {self.lines[row]}, column '{column}'"

    def keep(self, rows: HostMask) -> "Table":
        return self if rows.all() else self.take(np.flatnonzero(rows))

    def take(self, rows: HostIndex) -> "Table":
        """These rows, in this order, with the labels that were already read."""
        table = replace(self, frame=self.frame[rows], lines=self.lines[rows])
        for column, labels in self._labels.items():
            table._labels[column] = labels.gather(rows)
        return table

    def with_labels(self, column: str, labels: pl.Series) -> "Table":
        """The table with a further column."""
        table = replace(self, frame=self.frame.with_columns(labels.alias(column)))
        table._labels.update(self._labels | {column: labels})
        return table

    def find(self, column: str) -> str | None:
        """The column of this name or, if only one does, that differs in case or spacing."""
        if column in self.columns:
            return column
        alike = [heading for heading in self.columns if folded(heading) == folded(column)]
        return alike[0] if len(alike) == 1 else None

    def lacks(self, column: str) -> str:
        unnamed = all(re.fullmatch(r"V\d+", heading) for heading in self.columns)
        remedy = how_to_name_columns(self.columns_option)
        advice = f" No header is found; {remedy}." * unnamed
        return f"{self.source} has no column '{column}'. {suggestion(column, self.columns)}{advice}"

    def raw(self, column: str) -> pl.Series:
        heading = self.find(column)
        if heading is None:
            raise InputError(self.lacks(column))
        if self.frame[heading].dtype.is_nested() or self.frame[heading].dtype in (
            pl.Object,
            pl.Binary,
        ):
            raise InputError(
                f"{self.source}, column '{heading}': each cell must be one number or word."
            )
        # polars takes a name such as ^a$ for a pattern, which then matches no column.
        return self.frame[heading].alias(heading.removeprefix("^"))

    def refuse(self, column: str, bad: pl.Series | HostMask, reason: str, more: str = "") -> None:
        """Raise for the first bad cell, if there is one."""
        rows = np.flatnonzero(bad.fill_null(False) if isinstance(bad, pl.Series) else bad)
        if len(rows):
            count = f" ({len(rows):,} cells in all)" if len(rows) > 1 else ""
            cell = str(self.raw(column)[int(rows[0])])[:80]
            raise InputError(f"{self.where(rows[0], column)}: '{cell}' {reason}{count}.{more}")

    def labels(self, column: str) -> pl.Series:
        """The cells as text, null where missing. 12, 12.0 and "12" are one label."""
        if column not in self._labels:
            self._labels[column] = self._read_labels(column)
        return self._labels[column]

    def _read_labels(self, column: str) -> pl.Series:
        cells = self.raw(column)
        if cells.dtype.is_integer() and not self.missing:
            return cells.cast(pl.String)
        if if_whole_numbers(cells) is not None:  # then no rule applies, and all take long
            return cells
        if cells.dtype.is_float():
            exact = 2.0 ** (24 if cells.dtype == pl.Float32 else 53)
            reason = "is a float too large to hold every digit; read the column as text"
            self.refuse(column, cells.fill_nan(None).abs() > exact, reason)
            cells = cells.cast(pl.Float64)
            whole = _blank(cells, cells != cells.floor()).cast(pl.Int64, strict=False)
            cells = whole.cast(pl.String).fill_null(cells.cast(pl.String))
        # A code such as 999 may well be somebody's id, so only words and negatives count here.
        text = _text(cells, [code for code in self.missing if not re.fullmatch(r"[\d.,]+", code)])
        text = self._without_spreadsheet_errors(column, text)
        if not text.str.contains(r"[.,+]").any():
            return text
        text = self._without_exponents(column, text)
        # Three zeros may be a thousands group, unless every cell has them.
        zeros = "0+" if text.drop_nulls().str.contains(r"[.,]000$").all() else "(0|00|0{4,})"
        has_fractions = text.str.contains(r"^\d+[.,]\d*[1-9]").any()
        return text if has_fractions else text.str.replace(rf"^(-?\d+)[.,]{zeros}$", "${1}")

    def _without_spreadsheet_errors(self, column: str, text: pl.Series) -> pl.Series:
        """Read as a label, #REF! would make one herd or one sire of all the cells that have it."""
        is_error = text.str.contains(_SPREADSHEET_ERROR)
        if is_error.any():
            row = is_error.arg_true()[0]
            warn(
                f"{self.where(row, column)}: '{text[row]}' is a spreadsheet's error and no label, "
                f"so {is_error.sum():,} such cell(s) count as missing. Correct the formula, or "
                "write NA.",
                DataWarning,
            )
        return _blank(text, is_error)

    def _without_exponents(self, column: str, text: pl.Series) -> pl.Series:
        """R writes the id 100000 as 1e+05, which is exact. A spreadsheet's 2.76E+14 is not."""
        exponent = text.str.contains(_EXPONENT)
        if not exponent.any():
            return text
        value = _blank(text, ~exponent).str.replace(",", ".").cast(pl.Float64, strict=False)
        digits = text.str.extract(r"^([\d.,]+)").str.replace(r"[.,]", "").str.len_chars()
        has_every_digit = value < 10.0 ** digits.clip(0, 15).cast(pl.Float64)
        is_round_in_r = text.str.contains("e") & (value < 1e11)
        complete = has_every_digit | is_round_in_r
        reason = "is an id that a spreadsheet has rounded; export the column again as text"
        self.refuse(column, ~complete, reason)
        return _blank(value, value != value.floor()).cast(pl.Int64).cast(pl.String).fill_null(text)

    def animals(self, column: str, codes: Sequence[str] = ()) -> pl.Series:
        """Ids, null where the cell is one of the ways to write an unknown animal, or a code."""
        if column not in self._animals:
            labels = self.labels(column)
            self._animals[column] = _blank(labels, labels.str.contains(_UNKNOWN_ANIMAL))
        ids = self._animals[column]
        return _blank(ids, ids.is_in(list(codes))) if codes else ids

    def numbers(self, column: str, *, trait: bool = False) -> HostVector:
        """The cells as floats, NaN where missing."""
        cells, codes = self.raw(column), self._codes(trait)
        if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
            values = cells.cast(pl.Float64)
        else:
            text = _text(cells, codes)
            values = self._with_point(column, text).cast(pl.Float64, strict=False)
            reason = "is not a number; correct it, or declare it as a missing code (--missing)"
            self.refuse(column, values.is_null() & text.is_not_null(), reason)
        self.refuse(column, values.is_infinite(), "is not a finite number")
        numbers = values.to_numpy(writable=True)
        coded = pl.Series(codes, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls()
        numbers[np.isin(numbers, coded.to_numpy())] = np.nan
        return numbers

    def positions(self, column: str) -> pl.Series:
        """The cells as whole numbers, null where missing."""
        values = self.numbers(column)
        is_bad = (values != np.round(values)) & ~np.isnan(values) | (abs(values) > 2.0**53)
        lines = f" See {self.unit} {listing(np.sort(self.lines[is_bad]))}." * bool(is_bad.sum() > 1)
        self.refuse(column, is_bad, "is no whole number, as a position must be", lines)
        return pl.Series(values, nan_to_null=True).cast(pl.Int64)

    def is_numeric(self, column: str) -> bool:
        """Whether a bare column is a covariate. Numbers mixed with a few words are refused."""
        cells = self.raw(column)
        if cells.dtype != pl.String:
            return cells.dtype.is_numeric()
        text = _text(cells, self._codes(trait=False))
        words = ~text.str.contains(_NUMBER)
        if not words.any():
            return True
        if words.sum() <= 0.5 * text.count() and words.sum() < text.count():
            self.refuse(
                column,
                words,
                "is a word in a column of numbers; correct it, declare it as a missing code "
                f"(--missing), or write factor({column})",
            )
        return False

    def words(self, column: str) -> pl.Series:
        """A trait's cells as text, null where missing."""
        text = _text(self.raw(column), self._codes(trait=True))
        reason = "is a spreadsheet's error; correct it, or declare it as a missing code (--missing)"
        self.refuse(column, text.str.contains(_SPREADSHEET_ERROR), reason)
        return text

    def holds_numbers(self, column: str) -> bool:
        """Whether any of a trait's cells is one."""
        is_numeric = self.raw(column).dtype.is_numeric()
        return is_numeric or not self.words_among_numbers(column).all()

    def words_among_numbers(self, column: str) -> pl.Series:
        """Whether each of a trait's cells is no number."""
        return ~self.words(column).str.contains(_NUMBER)

    def _codes(self, trait: bool) -> list[str]:
        """The user's missing codes. A zero only ever marks a missing trait."""
        return [code for code in self.missing if trait or code.strip("0.,")]

    def _with_point(self, column: str, text: pl.Series) -> pl.Series:
        """Numbers spelt with a decimal point and no thousands mark."""
        if self.decimal != "," and not text.str.contains(r"[^0-9.eE+-]").any():
            return text
        text = text.str.normalize("NFKC").str.replace("\u2212", "-", literal=True)
        spaced = text.str.contains(r"^[+-]?\d{1,3}([ '’]\d{3})+([.,]\d*)?$")
        text = text.str.replace_all(r"[ '’]", "").zip_with(spaced.fill_null(False), text)
        comma, mark = text.str.contains(",", literal=True), self.decimal
        if mark is None:
            if not comma.any():
                return text
            grouped = text.str.contains(r"^[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$")
            mark = "," if (comma & ~grouped).any() else "."
            if mark == "." and not text.str.contains(r"\.|,.*,").any():
                reason = "may hold a decimal comma or a thousands mark; say which with --decimal"
                self.refuse(column, comma, reason)
        other = "," if mark == "." else "."
        grouped = text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?$")
        stray = text.str.contains(other, literal=True) & ~grouped
        self.refuse(column, stray, f"is not a number with the decimal mark '{mark}' (--decimal)")
        return text.str.replace_all(other, "", literal=True).str.replace(",", ".", literal=True)


def how_to_name_columns(option: str | None) -> str:
    """The remedy for a file without a header, given the command's option for that file, if any."""
    return "add a header" + (f", or name the columns with {option}" if option else "")


def folded(name: str) -> str:
    return re.sub(r"[\s_.]+", "", name).lower()


def _text(cells: pl.Series, codes: Sequence[str]) -> pl.Series:
    """In one query, since for a small table each one costs more than its work."""
    text = pl.first().cast(pl.String).str.strip_chars()
    is_missing = text.str.to_lowercase().is_in(_MISSING_WORDS)
    if codes:
        is_missing |= text.is_in(list(codes))
    return cells.to_frame().select(pl.when(~is_missing).then(text)).to_series()


def _blank(text: pl.Series, where: pl.Series) -> pl.Series:
    return text.set(where.fill_null(False), None) if where.any() else text


def whole_numbers(labels: pl.Series) -> HostIndex:
    """Each label's value if it is plain digits, with no zero in front; else -1. Such labels are
    equal just when their values are, which are far quicker to compare."""
    number = pl.first().cast(pl.Int64, strict=False).fill_null(-1)
    length = pl.first().str.len_bytes().fill_null(0).clip(0, len(_BELOW) - 1)
    values, digits = (x.to_numpy() for x in labels.to_frame().select(number=number, length=length))
    return np.where(values > _BELOW[digits], values, -1)


def if_whole_numbers(labels: pl.Series) -> HostIndex | None:
    """Their values, with -1 for a null, if the labels are many and all such."""
    if len(labels) <= _FEW_LABELS or labels.dtype != pl.String:
        return None
    for some in (labels.head(100), labels):
        values = whole_numbers(some)
        if np.count_nonzero(values < 0) > some.null_count():
            return None
    return values


def positions(labels: pl.Series, levels: pl.Series) -> HostIndex:
    """Where each label stands among distinct `levels`; -1 if it is null or not there."""
    if len(labels) + len(levels) <= _FEW_LABELS:
        places = dict(zip(levels.to_list(), range(len(levels)))) | {None: -1}
        return np.array([places.get(label, -1) for label in labels.to_list()], np.int32)
    is_plain = labels.dtype == pl.String and not levels.null_count()
    if is_plain and (known := if_whole_numbers(levels)) is not None:
        wanted = whole_numbers(labels)
        if (beyond := known.max() + 1) <= _SLOTS_A_LEVEL * len(levels):
            return places_of(known, beyond)[np.minimum(wanted, beyond)]
        labels, levels = pl.Series(wanted), pl.Series(known)
    lookup = pl.DataFrame({"label": levels}).with_row_index("position")
    found = pl.DataFrame({"label": labels}).join(lookup, "label", "left", maintain_order="left")
    return found["position"].cast(pl.Int32).fill_null(-1).to_numpy(writable=True)


def comparable(*columns: pl.Series) -> list[pl.Series]:
    """As integers if all their labels are whole numbers, and otherwise as they are."""
    numbers = []
    for column in columns:
        if (values := if_whole_numbers(column)) is None:
            return list(columns)
        numbers.append(pl.Series(column.name, values).set(column.is_null(), None))
    return numbers


def sorted_levels(labels: pl.Series) -> pl.Series:
    """The distinct labels: numbers in their order, then words in theirs."""
    levels = labels.drop_nulls().unique()
    keys = pl.DataFrame({"number": levels.cast(pl.Float64, strict=False), "label": levels})
    return keys.sort("number", "label", nulls_last=True)["label"]
