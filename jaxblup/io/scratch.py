"""The hidden folders in which results are written before they move into place.

A run holds a lock on its folder, and the system releases that however the run ends. So a later
run can tell the folder of a killed run from that of one which is still writing.
"""

import hashlib
import os
import platform
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxblup.exceptions import InputError

NEW = ".jaxblup-"  # the prefix of a folder for the files that a run is writing
EARLIER = ".jaxblup-earlier-"  # and of one for the files that they replace
_SECONDS_TO_LOCK = 60  # a younger folder that is empty may be just about to get its lock
_SECONDS_TO_WRITE = 24 * 3600  # where no lock can tell, an older folder counts as abandoned


@contextmanager
def scratch_folder(parent: Path, prefix: str) -> Iterator[Path]:
    """A new folder that is locked during the block. The caller removes it."""
    try:
        parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f"{prefix}{_machine()}-", dir=parent))
    except OSError as error:
        raise InputError(f"Cannot write in {parent}: {error.strerror}.") from None
    with _lock(folder, wait=True):
        yield folder


def abandoned_folders(parent: Path, prefix: str) -> list[Path]:
    """The scratch folders in `parent` whose runs have ended."""
    pattern = re.compile(rf"{re.escape(prefix)}(?:([0-9a-f]{{8}})-)?[a-z0-9_]{{8}}")
    found = []
    for folder in parent.glob(f"{prefix}*"):
        with suppress(OSError):  # another run has just removed it, or it is another user's
            named = pattern.fullmatch(folder.name)
            if named and not folder.is_symlink() and _is_abandoned(folder, named[1]):
                found.append(folder)
    return found


def _is_abandoned(folder: Path, machine: str | None) -> bool:
    age, is_empty = time.time() - folder.stat().st_mtime, not any(folder.iterdir())
    if is_empty and age < _SECONDS_TO_LOCK:
        return False
    with _lock(folder, wait=False) as is_free:
        # On a shared disk, one machine may not see the locks of another.
        if is_free is None or (is_free and machine not in (None, _machine())):
            return age > _SECONDS_TO_WRITE
        return is_free


def _machine() -> str:
    return hashlib.sha256(platform.node().encode()).hexdigest()[:8]


@contextmanager
def _lock(folder: Path, wait: bool) -> Iterator[bool | None]:
    """Yield whether the lock was free and is now held, or None where folders cannot be locked."""
    if sys.platform == "win32":
        yield None
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        is_held: bool | None = True
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError as error:
            is_held = False if isinstance(error, BlockingIOError) else None
        yield is_held
    finally:
        os.close(descriptor)
