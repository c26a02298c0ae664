"""Keep the command's compiled programs on disk, so that the next run need not wait for them."""

import contextlib
import hashlib
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path

import jax
from llvmlite import binding

_MOST_BYTES = 300e6
CACHE_TROUBLE = r"Error (reading|writing) persistent compilation cache entry for '([^']*)'"


def use_program_cache(name: str = "jaxblup") -> None:
    """Let JAX keep its programs under this name among the user's caches.

    Nothing changes if JAX has been told about its cache already, or no folder can be written.
    """
    if not _is_left_to_us():
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = _program_folder(name)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            _prune(folder)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def mend_program_cache(warning: str, say: Callable[[str], None]) -> bool:
    """Deal with a warning of JAX about its cache, and return whether it was one.

    A kill or a full disk can cut an entry short, and JAX never replaces an entry that exists. It
    warns before it compiles the program again, so deleting the entry now lets it store a sound one.
    The warning gives only the program's name, and all entries of that name go. Nothing is deleted
    from a folder that the user chose.
    """
    trouble = re.match(CACHE_TROUBLE, warning)
    if trouble is None:
        return False
    action, program = trouble.groups()
    folder = jax.config.values["jax_compilation_cache_dir"]
    try:
        if folder == str(_program_folder()):
            for entry in Path(folder).iterdir() if action == "reading" else ():
                if entry.name.startswith(f"{program}-") and entry.name.endswith("-cache"):
                    entry.unlink(missing_ok=True)
            return True
    except (OSError, RuntimeError):
        pass
    remedy = f"Delete the files {program}-* there." if action == "reading" else "Is it full?"
    say(f"note: JAX failed in {action} a compiled program in {folder}, which costs time. {remedy}")
    return True


def _program_folder(name: str = "jaxblup") -> Path:
    return _user_caches() / name / _processor()


def _is_left_to_us() -> bool:
    settings = jax.config.values
    return settings["jax_enable_compilation_cache"] and not settings["jax_compilation_cache_dir"]


def _user_caches() -> Path:
    if named := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _processor() -> str:
    """Unlike nodes of a cluster may share a home folder, but must not share machine code."""
    kind = binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten()
    return hashlib.sha256(kind.encode()).hexdigest()[:12]


def _prune(folder: Path) -> None:
    """The oldest programs go first."""
    programs = [entry for entry in os.scandir(folder) if entry.name.endswith("-cache")]
    files = [(entry.stat(), entry.path) for entry in programs]
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            os.unlink(path)
