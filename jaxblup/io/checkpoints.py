"""Checkpoints on disk: one .npz of named arrays for REML and one for PEV. Nothing is pickled."""

import contextlib
import os
import time
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxblup.errors import InputError

FORMAT = 1
_NAMES = ("reml", "pev")


class Checkpoints:
    """Pass it to `reml` and `pev` as `checkpoints=`. It saves at most once in `every` seconds.

    With `resume`, a run goes on from what the folder holds, and refuses what other data, another
    model or other settings made. Without it, the folder's checkpoints are replaced at the first
    save. Of several processes all read, and only the first writes.
    """

    def __init__(
        self, folder: str | os.PathLike[str], *, resume: bool = True, every: float = 60.0
    ) -> None:
        self.folder, self.every, self._current = Path(folder), every, resume
        self._saved_at = time.monotonic()

    def load(self, name: str, stamp: str) -> Mapping[str, np.ndarray] | None:
        path, remedy = self.folder / f"{name}.npz", "Delete it, or run without --resume."
        if not (self._current and path.exists()):
            return None
        try:
            with np.load(path, allow_pickle=False) as archive:
                saved = dict(archive)
            number, own = int(saved.pop("format")), str(saved.pop("stamp"))
        except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is not a readable checkpoint ({error}). {remedy}") from None
        if number != FORMAT:
            raise InputError(f"{path} has format {number}; upgrade jaxblup to read it.")
        if own != stamp:
            raise InputError(
                f"{path} was made from other data, another model or other settings. {remedy}"
            )
        return saved

    def save(self, name: str, stamp: str, arrays: Mapping[str, Any], final: bool = False) -> None:
        path = self.folder / f"{name}.npz"
        due = time.monotonic() - self._saved_at >= self.every or (
            final and self._current and path.exists()
        )
        if not due or jax.process_index():
            return
        if not self._current:
            self.clear()
            self._current = True
        self.folder.mkdir(parents=True, exist_ok=True)
        with path.with_suffix(".part").open("wb") as file:
            np.savez(file, allow_pickle=False, format=FORMAT, stamp=stamp, **arrays)
            file.flush()
            os.fsync(file.fileno())
        path.with_suffix(".part").replace(path)
        self._saved_at = time.monotonic()

    def clear(self) -> None:
        for name in _NAMES:
            for suffix in (".npz", ".part"):
                (self.folder / f"{name}{suffix}").unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # absent, or holding the user's own files
            self.folder.rmdir()
