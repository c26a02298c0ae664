"""A file, with whatever its reader cannot tell from the file itself."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from jaxblup.errors import InputError


@dataclass(frozen=True)
class File:
    """Use it in place of a path. Each option that is left out is detected."""

    path: str | os.PathLike[str]
    _: KW_ONLY
    columns: Sequence[str] | None = None  # names by position; they replace any header
    separator: str | None = None  # one character, "tab" or "space"
    decimal: str | None = None  # "." or ","
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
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
