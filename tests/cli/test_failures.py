"""How the command ends when something other than its input goes wrong."""

import os
import signal

import jax
import numpy as np
import polars as pl
import pytest
from jax.experimental.compilation_cache import compilation_cache

from jaxblup.cli import cache
from jaxblup.cli.console import Console
from jaxblup.cli.failures import exit_on_interrupt


@pytest.fixture
def failing(command, monkeypatch):
    """Run a command that does this in the place of its work."""

    def run(work, *more):
        monkeypatch.setattr("jaxblup.cli.pedigree.run", lambda *_: work())
        status, _, errors = command("pedigree", "any.csv", *more)
        return status, errors

    return run


def raising(error):
    def work():
        raise error

    return work


@pytest.mark.parametrize("error", [KeyError("x"), pl.exceptions.PanicException("x\nmore")])
def test_an_unforeseen_error_is_one_line_unless_more_is_asked_for(failing, error):
    status, errors = failing(raising(error))
    assert status == 4 and errors.count("\n") == 1
    assert type(error).__name__ in errors and "--traceback" in errors
    status, errors = failing(raising(error), "--traceback")
    assert status == 4 and "Traceback (most recent call last)" in errors


@pytest.mark.parametrize(
    ("work", "size"),
    [
        (lambda: np.empty(2**60, np.uint8), "1,152,921,505 GB"),
        (
            raising(
                RuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 30000000000 bytes.")
            ),
            "30 GB",
        ),
        (raising(RuntimeError("RESOURCE_EXHAUSTED: while trying to allocate 2.00GiB.")), "2.15 GB"),
        (raising(MemoryError()), "more than was free"),
    ],
)
def test_running_out_of_memory_is_a_refusal_with_the_size(failing, work, size):
    status, errors = failing(work)
    assert status == 2 and "The memory ran out" in errors and size in errors


def test_ctrl_c_during_the_imports_ends_the_process_at_once(monkeypatch, capsys):
    statuses = []
    monkeypatch.setattr(os, "_exit", statuses.append)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with exit_on_interrupt(True):
            signal.raise_signal(signal.SIGINT)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert statuses == [130] and capsys.readouterr().err.startswith("interrupted")


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """The command's folder of programs, in which JAX keeps every one."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    settings = {
        "jax_enable_compilation_cache": True,
        "jax_compilation_cache_dir": str(cache._program_folder()),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}
    for values in (settings, before):
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        if values is settings:
            yield cache._program_folder()


@pytest.mark.parametrize("is_the_commands", [True, False])
def test_a_damaged_program_is_no_warning(is_the_commands, programs, monkeypatch, capsys):
    def run():
        assert jax.jit(lambda x: 2 * x)(3.0) == 6

    run()
    (entry,) = programs.glob("jit__lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    if not is_the_commands:
        monkeypatch.setenv("XDG_CACHE_HOME", "elsewhere")
    with Console() as console:
        run()
    errors = capsys.readouterr().err
    assert not console.warnings
    if is_the_commands:
        assert entry.stat().st_size > 100 and not errors
    else:
        assert entry.stat().st_size == 100 and str(programs) in errors
