"""A file, with whatever its reader cannot tell from the file itself."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol, TypeAlias

import polars as pl

from jaxblup.exceptions import InputError
from jaxblup.io.argument_types import PATH, instance_of, require


@dataclass(frozen=True)
class File:
    """A path, with whatever its reader cannot tell from the file. What is left out is detected.

    Args:
        path: Of the file.
        columns: Names by position; they replace any header.
        separator: One character, "tab" or "space".
        decimal: "." or ",".
        encoding: The code page of a file that is not Unicode, as in "cp1250".
        sheet: Of a workbook.

    Example:
        >>> source = jb.File("pedigree.txt", columns=["id", "sire", "dam"], separator="space")
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    columns: Sequence[str] | None = None  # names by position; they replace any header
    separator: str | None = None  # one character, "tab" or "space"
    decimal: str | None = None  # "." or ","
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        require("path", self.path, PATH)
        for name in ("separator", "decimal", "encoding"):
            require(name, getattr(self, name), instance_of("text", str | None))
        require("sheet", self.sheet or None, instance_of("the name of a sheet", str | None))
        require("columns", self.columns, instance_of("a list of names", Iterable | None))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark is '.' or ',', not '{self.decimal}'.")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(
                f"A separator is one character, 'tab' or 'space', not '{self.separator}'."
            )
        if isinstance(self.columns, str):
            object.__setattr__(self, "columns", [name.strip() for name in self.columns.split(",")])

    @property
    def delimiter(self) -> str | None:
        return {"tab": "\t", "\\t": "\t", "space": " "}.get(self.separator or "", self.separator)

    def __str__(self) -> str:
        return os.fspath(self.path)


class PandasFrame(Protocol):
    """A pandas data frame, which is known by its methods, so that pandas need not be installed."""

    @property
    def iloc(self) -> Any: ...


FileSource: TypeAlias = str | os.PathLike[str] | File
# A dict holds a sequence or an array for each column.
TableSource: TypeAlias = FileSource | pl.DataFrame | pl.LazyFrame | PandasFrame | Mapping[Any, Any]
MissingCodes: TypeAlias = str | float | Iterable[str | float] | None
