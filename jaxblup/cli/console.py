"""Progress and warnings on standard error, and results on standard output."""

import functools
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import rich.console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from jaxblup.exceptions import warnings_to
from jaxblup.kernels.native import on_compiling

Update = Callable[[str, float | None], None]  # what to say, and the share that is done if known


def printable(text: str) -> str:
    """Without the control characters that a file's labels might hold."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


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
        warnings.showwarning = self._show  # for those of other packages
        return self

    def __exit__(self, *exception: Any) -> None:
        self._open.close()

    def _show(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in self.warnings:
            self.warnings.append(str(message))
            self._stderr.print(printable(f"warning: {message}"), style="yellow")

    def say(self, text: str) -> None:
        encoding = sys.stdout.encoding or "utf-8"
        print(printable(text).encode(encoding, "replace").decode(encoding))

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
