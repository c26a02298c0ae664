"""From a file's bytes to text with plain line ends."""

import codecs
import re
import unicodedata
from pathlib import Path

from jaxblup.exceptions import DataWarning, InputError, warn
from jaxblup.io.unpacking import read_bytes

_MARKS = {  # UTF-32's marks begin like UTF-16's, so they come first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_text(path: Path, encoding: str | None = None) -> str:
    return decode(read_bytes(path), str(path), encoding)


def decode(data: bytes, name: str, encoding: str | None) -> str:
    """By the byte-order mark, else as UTF-8, else by `encoding`, else as Windows-1252."""
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    marked = marked or _unmarked_utf16(data[:2000])
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1

        if marked or (not encoding and _mostly_utf8(data[: 1 << 20])):
            raise InputError(
                f"{name}, line {line}: this is not valid {marked or 'utf-8'}, as the rest is."
            ) from None
        text = _from_code_page(data, name, line, encoding)
    if "\0" in text:
        raise InputError(f"{name} is not text. Tables can be text, gzip, xlsx or Parquet.")
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text))
        text = re.sub("[\u00a0\u202f]", " ", text)  # spaces that only look the same
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def is_utf8(piece: bytes) -> bool:
    try:
        return "\0" not in piece.decode()
    except UnicodeDecodeError:
        return False


def _mostly_utf8(start: bytes) -> bool:
    """Valid UTF-8 accents hardly ever arise by chance in a code page."""
    text = start.decode(errors="replace")
    bad = text.count("\ufffd")
    return len(re.findall(r"[^\x00-\x7f\ufffd]", text)) >= max(bad, 1)


def _unmarked_utf16(start: bytes) -> str | None:
    for codec, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high.count(0) > 0.5 * len(high) > 0:
            return codec
    return None


def _from_code_page(data: bytes, name: str, line: int, encoding: str | None) -> str:
    advice = "Name its code page with --encoding, as in cp1250 or shift_jis."
    try:
        text = data.decode(encoding or "cp1252")
    except (LookupError, UnicodeError):
        raise InputError(
            f"{name} (line {line}) is neither UTF-8 nor {encoding or 'cp1252'}. {advice}"
        ) from None
    if not encoding:
        sample = text.split("\n", line)[line - 1][:60].strip()
        warn(
            f"{name} is not UTF-8; read as Windows-1252: line {line} is '{sample}'. {advice}",
            DataWarning,
        )
    return text
