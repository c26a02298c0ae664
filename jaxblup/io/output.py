"""Write results so that a run that fails or is interrupted leaves the earlier ones whole."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from jaxblup.errors import InputError

# A spreadsheet would run such a cell as a formula. A plain negative number is safe.
_FORMULA = r"^'*([=+@\t\r]|-(\d*[^\d]|$))"


@contextmanager
def staged(folder: Path, obsolete: Sequence[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` together, once all are complete.

    Files named in `obsolete` that were not written again belong to an older run, and go.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=".jaxblup-", dir=folder))
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}.") from None
    try:
        yield stage
        files = sorted(stage.iterdir())
        for file in files:
            if (folder / file.name).is_dir():
                raise InputError(f"Cannot write {folder / file.name}: it is a folder.")
            with file.open("r+b") as handle:
                os.fsync(handle.fileno())
        with _uninterrupted():
            for name in set(obsolete) - {file.name for file in files}:
                (folder / name).unlink(missing_ok=True)
            for file in files:
                file.replace(folder / file.name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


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
    text = pl.col(pl.String)
    guarded = pl.when(text.str.contains(_FORMULA)).then("'" + text).otherwise(text).name.keep()
    table.with_columns(guarded).write_csv(path)
