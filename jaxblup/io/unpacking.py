"""A file's bytes, unpacked if it is gzip, unless they would not fit the memory."""

import gzip
import io
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxblup import limits
from jaxblup.exceptions import InputError
from jaxblup.io.gzip_size import BEST_RATIO, size_range

_PART = 1 << 20
_SAMPLE_AFTER = 32 << 20  # unpacked bytes; a smaller file is read sooner than it is sampled


def read_bytes(path: Path) -> bytes:
    content = io.BytesIO()
    for part in read_parts(path, _PART):
        content.write(part)
    _Room(path, limits.FILE_COPIES).check(content.tell(), at_least=False)
    return content.getvalue()


def read_lines(path: Path, size: int, copies: float = limits.FILE_COPIES) -> Iterator[bytes]:
    """Whole lines, about `size` bytes of them at a time. The reader needs so many `copies` of the
    unpacked size in memory."""
    held: list[bytes] = []
    for part in read_parts(path, size, copies):
        lines, line_end, rest = part.rpartition(b"\n")
        if line_end:
            yield b"".join([*held, lines, line_end])
            held = []
        held.append(rest)
        _Room(path, limits.FILE_COPIES).refuse_past_ceiling(size * (len(held) - 1))
    if last := b"".join(held):
        yield last


def read_parts(path: Path, size: int, copies: float = limits.FILE_COPIES) -> Iterator[bytes]:
    room = _Room(path, copies)
    try:
        with path.open("rb") as raw:
            if path.is_file() and raw.peek(2) == b"\x1f":
                raise EOFError("the file is cut short after the first byte of a gzip header")
            if raw.peek(2)[:2] == b"\x1f\x8b":
                yield from _parts(room, gzip.GzipFile(fileobj=raw), size, sample=raw.seekable())
            else:
                room.refuse_past_ceiling(os.fstat(raw.fileno()).st_size, at_least=False)
                yield from _parts(room, raw, size, sample=False)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}.") from None


class _Room(NamedTuple):
    path: Path
    copies: float

    @property
    def largest(self) -> float:
        return limits.memory_ceiling() / self.copies

    def check(self, size: float, at_least: bool = True) -> None:
        advice = "Leave out the rows or columns that are not needed."
        limits.enforce_memory(f"Reading {self.path}", self.copies * size, advice, at_least=at_least)

    def refuse_past_ceiling(self, size: float, at_least: bool = True) -> None:
        if size and size > self.largest:
            self.check(size, at_least)


def _parts(room: _Room, stream: io.BufferedIOBase, size: int, sample: bool) -> Iterator[bytes]:
    done, most = 0, room.largest
    while part := stream.read(size):
        done += len(part)
        if done > most:
            room.check(done)
        if sample and done >= _SAMPLE_AFTER:
            _refuse_large_gzip(room)
            sample = False
        yield part


def _refuse_large_gzip(room: _Room) -> None:
    """Judge the unpacked size from samples, and count it where they leave a doubt."""
    path, largest = room.path, room.largest
    if path.stat().st_size * BEST_RATIO <= largest:
        return
    least, most = size_range(path)
    room.refuse_past_ceiling(least)
    if most > largest:
        with gzip.open(path) as stream:
            while stream.read(_PART):
                if stream.tell() > largest:
                    room.check(stream.tell())
