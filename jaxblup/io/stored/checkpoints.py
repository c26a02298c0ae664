"""Checkpoints on disk: one .npz of named arrays for REML and one for PEV. Nothing is pickled."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxblup.codec import DAMAGE, Archive
from jaxblup.exceptions import DataWarning, InputError, flag, listing, warn
from jaxblup.io.argument_types import NUMBER, PATH, takes
from jaxblup.io.output import writing
from jaxblup.io.stored.early_checkpoints import early_stamp, how_to_resume
from jaxblup.model.fingerprint import Fingerprint
from jaxblup.sampling.store import Origin, OtherOriginError

FORMAT = 1
_NAMES = ("reml", "pev")
_IMAGE, _FINGERPRINT = "image/", "fingerprint/"


def _taken(saved: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Remove the arrays whose names have this prefix, and return them by the rest of the name."""
    names = [name for name in saved if name.startswith(prefix)]
    return {name.removeprefix(prefix): saved.pop(name) for name in names}


class Checkpoints:
    """A folder in which `reml` and `pev` save their progress.

    Of several processes all read, and only the first writes.

    Args:
        folder: It is made at the first save.
        resume: Go on from what the folder holds, and refuse what other data, another model or other
            settings made. Otherwise its checkpoints are replaced at the first save.
        every: The least seconds between two saves.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit = jb.reml(model, checkpoints=jb.Checkpoints(folder, every=300))
    """

    @takes(folder=PATH, every=NUMBER)
    def __init__(
        self, folder: str | os.PathLike[str], *, resume: bool = True, every: float = 60.0
    ) -> None:
        self.folder, self.every, self._current = Path(folder), every, flag("resume", resume)
        self._saved_at = time.monotonic()
        self._waiting: dict[str, tuple[Origin, Mapping[str, Any]]] = {}

    def load(self, name: str, origin: Origin) -> Mapping[str, np.ndarray] | None:
        path, remedy = self.folder / f"{name}.npz", "Delete it, or run without --resume."
        if not (self._current and path.exists()):
            return None
        try:
            with path.open("rb") as file:
                saved = dict(Archive(file))
            number, stamp = int(saved.pop("format")), str(saved.pop("stamp"))
        except DAMAGE as error:
            raise InputError(
                f"{path} is damaged, and not a readable checkpoint ({error}). {remedy}"
            ) from None
        if number != FORMAT:
            raise InputError(f"{path} has format {number}; upgrade jaxblup to read it.")
        images, parts = _taken(saved, _IMAGE), _taken(saved, _FINGERPRINT)
        difference = origin.difference(Fingerprint(**parts))
        is_other = stamp != (origin.stamp if parts else early_stamp(origin))
        if difference or is_other or (images and not origin.has_images(images)):
            cause = f": it belongs to a model {difference}" if difference else ""
            if not parts:
                remedy += f" {how_to_resume(origin.model)}"
            raise OtherOriginError(
                f"{path} was made from other data, another model or other settings{cause}. {remedy}"
            )
        if not images and origin.unstamped:
            warn(
                f"{path} knows only the diagonal of the matrix of {listing(origin.unstamped)}. "
                "If that matrix has changed since, run without --resume.",
                DataWarning,
            )
        return saved

    def save(
        self, name: str, origin: Origin, arrays: Mapping[str, Any], final: bool = False
    ) -> None:
        """A final state that is not yet due waits for the next save, which builds on it: on
        another machine it could not be computed again to the last bit."""
        if origin.model.marker_mesh is not None:
            _ = origin.images  # every process must take part in their products
        if jax.process_index():
            return
        is_begun = self._current and (self.folder / f"{name}.npz").exists()
        due = time.monotonic() - self._saved_at >= self.every or (final and is_begun)
        if due or final:
            self._waiting[name] = (origin, arrays)
        if not due:
            return
        waiting, self._waiting = self._waiting, {}
        if not self._current:
            self.clear()
            self._current = True
        for own_name, (own_origin, own_arrays) in waiting.items():
            self._write(self.folder / f"{own_name}.npz", own_origin, own_arrays)
        self._saved_at = time.monotonic()

    def _write(self, path: Path, origin: Origin, arrays: Mapping[str, Any]) -> None:
        content = {_IMAGE + name: image for name, image in origin.images.items()} | dict(arrays)
        content |= {_FINGERPRINT + part: x for part, x in origin.fingerprint._asdict().items()}
        self.folder.mkdir(parents=True, exist_ok=True)
        with writing(path), path.with_suffix(".part").open("wb") as file:
            np.savez(file, allow_pickle=False, format=FORMAT, stamp=origin.stamp, **content)
            file.flush()
            os.fsync(file.fileno())
        path.with_suffix(".part").replace(path)

    def clear(self) -> None:
        self._waiting = {}
        for name in _NAMES:
            for suffix in (".npz", ".part"):
                (self.folder / f"{name}{suffix}").unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # absent, or holding the user's own files
            self.folder.rmdir()
