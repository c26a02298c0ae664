"""Sizes past which a job is refused at once. docs/limits.md lists them."""

import os
from pathlib import Path

from jaxblup.errors import LimitError

TRAITS = 64
EFFECTS = 128
FORMULA_LENGTH = 20_000
FORMULA_NESTING = 20
FORMULA_TERMS = 1_000
DEGREE = 12
COLUMNS = 100_000
ANIMALS = 500_000_000
GENERATIONS = 100_000
GROUPS = 2_000
RESIDUAL_CLASSES = 500
DENSE = 30_000
CLASSICAL = 10_000
CONTRASTS = 10_000
EXACT_EQUATIONS = 500_000
SAMPLES = 1_000_000


def enforce(what: str, size: int, limit: int, advice: str = "") -> None:
    if size > limit:
        raise LimitError(f"Too many {what}: {size:,}, and the limit is {limit:,}. {advice}".strip())


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def machine_memory() -> int:
    """Bytes of memory in this machine or container; 8 GB where the system does not say."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return 8 * 10**9
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def memory_budget(given: float | None) -> float:
    """The bytes that one large piece of work may take: by default 3/4 of the machine."""
    return 0.75 * machine_memory() if given is None else given


def enforce_memory(what: str, needed: float, advice: str, budget: float | None = None) -> None:
    budget = memory_budget(budget)
    if needed > budget:
        raise LimitError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and "
            f"{budget / 1e9:.3g} GB are allowed. {advice}"
        )
