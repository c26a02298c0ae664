"""Sizes past which a job is refused at once. docs/limits.md lists them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

from jaxblup.exceptions import JaxblupWarning, LimitError, warn
from jaxblup.machine import cores as cores
from jaxblup.machine import machine_memory as machine_memory

TRAITS = 64
EFFECTS = 128
FORMULA_LENGTH = 20_000
FORMULA_NESTING = 20
FORMULA_TERMS = 1_000
DEGREE = 12
COLUMNS = 100_000
ANIMALS = 500_000_000
BYTES_PER_ANIMAL = 300  # at the peak of compiling a pedigree
GENERATIONS = 100_000
GROUPS = 2_000
RESIDUAL_CLASSES = 500
CLASSES = 50
DENSE = 15_000
GRID = 4_000_000
GRID_SIDE = 2_000
SITES = 100
FAMILIES = 20_000
SINGLE_STEP = 20_000
BYTES_PER_GENOTYPED_PAIR = 36  # four matrices in float64, and some room
DENSE_LIKELIHOOD = 5_000
CLASSICAL = 10_000
TESTED = 1_000
CONTRASTS = 10_000
EXACT_EQUATIONS = 500_000
SAMPLES = 1_000_000
FILE_COPIES = 3  # the memory to read a file, in multiples of its unpacked size
GENOTYPE_COPIES = 0.5  # likewise for genotypes, of which only the packed doses are kept
TABLE_COPIES = 12  # and to split a text table into cells

_given: float | None = None  # for the whole process, since its threads share the memory


def enforce(what: str, size: int, limit: int, advice: str = "") -> None:
    if size > limit:
        raise LimitError(f"Too many {what}: {size:,}, and the limit is {limit:,}. {advice}".strip())


@contextmanager
def memory_allowed(given: float | None) -> Iterator[None]:
    """Hold every memory check in a `with` block to so many bytes.

    Args:
        given: The bytes. None changes nothing.

    Returns:
        A context manager. It holds for the whole process, threads included.

    Example:
        >>> with jb.memory_allowed(4e9):
        ...     errors = jb.pev(model, variances, method="exact")
    """
    global _given
    before = _given
    _given = before if given is None else given
    try:
        yield
    finally:
        _given = before


def memory_given() -> float | None:
    """The bytes of the enclosing `memory_allowed`, if there is one."""
    return _given


def memory_budget(given: float | None) -> float:
    """The bytes for work that can be done in another way: by default 3/4 of the machine."""
    given = memory_given() if given is None else given
    return _default_budget() if given is None else given


def memory_ceiling() -> float:
    """The bytes for a step that has no leaner way. A given figure can only raise them."""
    return max(_default_budget(), memory_budget(None))


def _default_budget() -> float:
    return 0.75 * machine_memory()


def enforce_memory(
    what: str, needed: float, advice: str, budget: float | None = None, at_least: bool = False
) -> None:
    """Refuse a step that passes `budget`. Without one, refuse it past `memory_ceiling`, and
    warn if it only passes the figure that was given. With `at_least`, it may need still more."""
    needs = f"{what} needs {'at least' if at_least else 'about'} {needed / 1e9:.3g} GB of memory"
    if budget is None:
        budget = memory_ceiling()
        enough = "GB" if at_least else math.ceil(needed / 1e9)
        advice += (
            f" If the machine has the memory, allow it with --memory {enough},"
            " or in Python with jaxblup.memory_allowed(bytes)."
        )
        if (given := memory_budget(None)) < needed <= budget:
            warn(f"{needs}, more than the {given / 1e9:.3g} GB given; going on.", JaxblupWarning)
    if needed > budget:
        raise LimitError(f"{needs}, and {budget / 1e9:.3g} GB are allowed. {advice}")


def enforce_animals(count: int) -> None:
    """Memory bounds a pedigree, until its rows can no longer be numbered in 32 bits."""
    enforce("animals", count, ANIMALS)
    advice = "Leave out animals that have neither records nor recorded descendants."
    enforce_memory(f"A pedigree of {count:,} animals", BYTES_PER_ANIMAL * count, advice)
