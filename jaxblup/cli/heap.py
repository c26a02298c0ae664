"""Let the command use its freed memory again. glibc hands each large array back to the system,
and the page faults for the next one take a tenth of a large run."""

import ctypes
import os
import platform

# Numbered as in malloc.h. Never shrink the heap, map nothing beside it, and have only one.
_SETTINGS = {"M_TRIM_THRESHOLD": (-1, -1), "M_MMAP_MAX": (-4, 0), "M_ARENA_MAX": (-8, 1)}


def keep_freed_memory() -> None:
    """Before any thread starts. A user's own settings stand."""
    has_own = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not has_own:
        for parameter, value in _SETTINGS.values():
            ctypes.CDLL(None).mallopt(parameter, value)
