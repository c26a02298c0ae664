"""The lines of a text file, which can be gone through more than once without holding them all."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from jaxblup import limits
from jaxblup.io.decoding import decode, is_utf8
from jaxblup.io.source import File
from jaxblup.io.tables.delimited import without_declaration
from jaxblup.io.tables.read import as_file
from jaxblup.io.unpacking import read_bytes, read_lines

_BYTES_AT_ONCE = 1 << 22
_NOT_TEXT = (b"PK\x03\x04", b"PAR1")


class Text(NamedTuple):
    file: File
    lines: Iterable[str]
    separator: str | None  # if it is stated


def text_of(source: Any) -> Text | None:
    """None unless the source is a text file. A pipe can be read only once, and an encoding other
    than UTF-8 is judged as a whole, so those are held."""
    file = as_file(source)
    if file is None:
        return None
    path = Path(file.path)
    if path.is_file() and all(map(is_utf8, _pieces(file))):
        start = decode(next(_pieces(file), b""), str(file), None)
        return Text(file, _Streamed(file), without_declaration(start, file.delimiter)[1])
    data = read_bytes(path)
    if data.startswith(_NOT_TEXT):
        return None
    text, separator = without_declaration(decode(data, str(file), file.encoding), file.delimiter)
    del data
    return Text(file, text.split("\n"), separator)


def _pieces(file: File) -> Iterator[bytes]:
    return read_lines(Path(file.path), _BYTES_AT_ONCE, limits.GENOTYPE_COPIES)


@dataclass(frozen=True)
class _Streamed:
    file: File

    def __iter__(self) -> Iterator[str]:
        for number, piece in enumerate(_pieces(self.file)):
            text = decode(piece, str(self.file), None)
            text = text if number else without_declaration(text, None)[0]
            yield from text.removesuffix("\n").split("\n")
