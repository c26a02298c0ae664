"""Write results so that a run that fails or is interrupted leaves the earlier ones whole."""

import errno
import os
import re
import shutil
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import polars as pl

from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.io.scratch import EARLIER, NEW, abandoned_folders, scratch_folder
from jaxblup.io.tables.guard import guarded


class WriteError(OSError):
    """A failed write. The system's own error names no file once that is open."""

    def __str__(self) -> str:
        return f"Cannot write {self.filename}: {self.strerror}."


@contextmanager
def writing(path: Path | str) -> Iterator[None]:
    """Name this file in any `OSError` of the block."""
    try:
        yield
    except OSError as error:
        raise _write_error(error, path) from error


def _write_error(error: OSError, path: Path | str) -> WriteError:
    in_words = re.search(r"\(os error (\d+)\)", str(error))  # polars gives the number only so
    number = error.errno or (int(in_words[1]) if in_words else None)
    return WriteError(number, error.strerror or str(error).partition(" (os error")[0], str(path))


@contextmanager
def staged(folder: Path, obsolete: Sequence[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` together, once all are complete.

    Files named in `obsolete` that were not written again belong to an older run, and go. So do the
    scratch folders of runs that were killed.
    """
    for leftover in abandoned_folders(folder, NEW):
        shutil.rmtree(leftover, ignore_errors=True)
    with scratch_folder(folder, NEW) as stage:
        try:
            with _naming_final_paths(stage, folder):
                yield stage
                names = sorted(file.name for file in stage.iterdir())
                for name in names:
                    _refuse_folder(folder / name)
                    with writing(stage / name), (stage / name).open("r+b") as handle:
                        os.fsync(handle.fileno())
            stale = [name for name in obsolete if not (folder / name).is_dir()]
            old = [name for name in sorted({*names, *stale}) if os.path.lexists(folder / name)]
            with _uninterrupted(), scratch_folder(folder, EARLIER) as aside:
                _exchange(folder, old, aside, stage, names)
        finally:
            shutil.rmtree(stage, ignore_errors=True)
    _clear_earlier_results(folder, {*names, *obsolete})


@contextmanager
def _naming_final_paths(stage: Path, folder: Path) -> Iterator[None]:
    """Let a failed write name the file that the user asked for, and not its scratch copy."""
    try:
        yield
    except OSError as error:
        paths = [Path(error.filename)] if error.filename else list(stage.iterdir())
        if paths and paths[0].parent != stage:
            raise
        raise _write_error(error, folder / paths[0].name if len(paths) == 1 else folder) from error


def _clear_earlier_results(folder: Path, replaced: set[str]) -> None:
    """A run that is killed amid its moves leaves the only copy of some earlier results aside. They
    are deleted only once newer ones have taken their place."""
    for aside in abandoned_folders(folder, EARLIER):
        with suppress(OSError):
            if kept := sorted({file.name for file in aside.iterdir()} - replaced):
                warn(
                    f"A run that did not finish left the earlier {listing(kept)} in {aside}. "
                    "Take what you need, and delete that folder.",
                    DataWarning,
                )
            else:
                shutil.rmtree(aside)


def probe(folder: Path, names: Sequence[str], obsolete: Sequence[str] = ()) -> None:
    """Refuse now what would stop `staged` from writing these files after the work."""
    with scratch_folder(folder, NEW) as trial:
        trial.rmdir()
    for name in names:
        _refuse_folder(folder / name)
    for path in (folder / name for name in (*names, *obsolete)):
        try:
            if path.is_file():
                path.replace(path)  # changes nothing, but needs the same access as a move
        except FileNotFoundError:  # another run has just moved it
            continue
        except OSError as error:
            raise InputError(_cannot_replace(path, error)) from None


def _refuse_folder(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")


def _cannot_replace(path: Path, error: OSError) -> str:
    cause = f"Cannot replace {path}: {error.strerror or error}."
    if isinstance(error, PermissionError) or error.errno in (errno.EBUSY, errno.ETXTBSY):
        return f"{cause} If another program has it open, close it; then run again."
    return cause


def _exchange(
    folder: Path, old: Sequence[str], aside: Path, stage: Path, new: Sequence[str]
) -> None:
    """All old files leave before a new one comes, so the folder never holds two runs' files."""
    placed = []
    try:
        for name in old:
            (folder / name).replace(aside / name)
        for name in new:
            (stage / name).replace(folder / name)
            placed.append(name)
    except BaseException as error:
        outcome = _roll_back(folder, placed, aside)
        if isinstance(error, OSError):
            raise InputError(f"{_cannot_replace(folder / name, error)} {outcome}") from None
        error.add_note(outcome)
        raise
    shutil.rmtree(aside, ignore_errors=True)


def _roll_back(folder: Path, placed: Sequence[str], aside: Path) -> str:
    """Undo as much as can be undone, and say where the earlier results are. None is deleted."""
    for name in placed:
        with suppress(OSError):
            (folder / name).unlink()
    stuck = [name for name in placed if os.path.lexists(folder / name)]
    if not stuck:
        for file in sorted(aside.iterdir()):
            with suppress(OSError):
                file.replace(folder / file.name)
    away = sorted(file.name for file in aside.iterdir())
    with suppress(OSError):
        aside.rmdir()  # only if it is empty
    notes = [f"This run's {listing(stuck)} could not be taken back."] if stuck else []
    notes += [f"The earlier {listing(away)} could not be put back from {aside}."] if away else []
    return " ".join(notes) or "Earlier results are unchanged."


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and termination until the block ends."""
    caught: list[int] = []
    main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
    handlers = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for pending in caught:
            signal.raise_signal(pending)


def write_csv(table: pl.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    with writing(path):
        guarded(table).write_csv(path)
