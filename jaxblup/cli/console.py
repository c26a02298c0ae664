"""Progress and warnings on standard error, and results on standard output."""

import functools
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import rich.console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from jaxblup.cli.cache import CACHE_TROUBLE, mend_program_cache
from jaxblup.cli.failures import printable
from jaxblup.exceptions import warnings_to
from jaxblup.io.output import writing
from jaxblup.kernels.native import on_compiling

Update = Callable[[str, float | None], None]  # what to say, and the share that is done if known


class Console:
    """While open, it shows and keeps the package's warnings. It times each step."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.seconds: dict[str, float] = {}
        self._stderr = rich.console.Console(
            stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True
        )
        self._open = ExitStack()

    def __enter__(self) -> "Console":
        self._open.enter_context(warnings_to(self._show))
        self._open.enter_context(warnings.catch_warnings())
        warnings.showwarning = self._show_foreign
        warnings.filterwarnings("always", CACHE_TROUBLE)  # two entries may fail in the same words
        return self

    def __exit__(self, *exception: Any) -> None:
        self._open.close()

    def _show(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in self.warnings:
            self.warnings.append(str(message))
            self._stderr.print(printable(f"warning: {message}"), style="yellow")

    def _show_foreign(self, message: Warning | str, *_: Any, **__: Any) -> None:
        """Show another package's warning. One about the cache says nothing of the results."""
        if not mend_program_cache(str(message), self._stderr.print):
            self._show(message)

    def say(self, text: str) -> None:
        encoding = sys.stdout.encoding or "utf-8"
        with writing("the standard output"):
            try:
                print(printable(text).encode(encoding, "replace").decode(encoding), flush=True)
            except OSError as error:
                # Python would fail once more at exit, on the text that is still in the buffer.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                if not isinstance(error, BrokenPipeError):  # as when `head` has read enough
                    raise

    @contextmanager
    def step(self, name: str, title: str) -> Iterator[Update]:
        """A progress bar on a terminal; in a log, a line every ten seconds."""
        columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn())
        live = self._stderr.is_terminal
        start = shown = time.perf_counter()
        with Progress(*columns, console=self._stderr, transient=True, disable=not live) as bar:
            task = bar.add_task(title, total=None)

            def update(detail: str, share: float | None) -> None:
                nonlocal shown
                text = f"{title}: {detail}"
                bar.update(task, description=text, total=share and 1, completed=share)
                if not live and time.perf_counter() > shown + 10:
                    shown = time.perf_counter()
                    self._stderr.print(text)

            @functools.cache
            def say_once() -> None:
                self._stderr.print(f"{title}: compiling for this machine, as a first run must")

            with on_compiling(say_once):
                yield update
        elapsed = time.perf_counter() - start
        self.seconds[name] = self.seconds.get(name, 0) + elapsed
        self._stderr.print(f"{title}: {elapsed:.1f} s", style="dim")
