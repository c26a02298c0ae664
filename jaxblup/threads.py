"""Jobs side by side. Most kernels take one core, and XLA runs one program at a time for a thread.

A job's warnings and errors come when its result is taken, so their order is always the same.
"""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import jax

from jaxblup.exceptions import JaxblupWarning, warn, warnings_to

Result = TypeVar("Result")


def side_by_side(jobs: Iterable[Callable[[], Result]], threads: int) -> Iterator[Result]:
    """Their results, in order. Only so many jobs are under way at once, which bounds memory."""
    if threads == 1:
        yield from (job() for job in jobs)
        return
    with ThreadPoolExecutor(threads) as pool:
        begun: deque[Callable[[], Result]] = deque()
        for job in jobs:
            begun.append(_begin(pool, job))
            if len(begun) == threads:
                yield begun.popleft()()
        while begun:
            yield begun.popleft()()


@contextmanager
def meanwhile(job: Callable[[], Result], wanted: bool = True) -> Iterator[Callable[[], Result]]:
    """Run a job beside a `with` block, which gets a function for its result. Unless that is
    `wanted`, the function is the job."""
    if not wanted:
        yield job
        return
    with ThreadPoolExecutor(1) as pool:
        yield _begin(pool, job)


def _begin(pool: ThreadPoolExecutor, job: Callable[[], Result]) -> Callable[[], Result]:
    """With JAX's `with` settings, which hold only in their own thread."""
    settings = jax.config.values
    is_double, device = settings["jax_enable_x64"], settings["jax_default_device"]
    is_partitionable = settings["jax_threefry_partitionable"]
    held: list[tuple[str, type[JaxblupWarning]]] = []

    def run() -> Result:
        with (
            warnings_to(lambda *warning: held.append(warning)),
            jax.enable_x64(is_double),
            jax.default_device(device),
            jax.threefry_partitionable(is_partitionable),
        ):
            return jax.block_until_ready(job())

    def result() -> Result:
        future.exception()  # waits
        while held:
            warn(*held.pop(0))
        return future.result()

    try:
        future = pool.submit(run)
    except RuntimeError:  # no thread may start, as when the main one has ended
        return functools.cache(job)
    return result
