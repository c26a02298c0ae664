"""One small kernel is tried before any other, to learn whether native kernels work here at all.

They depend on llvmlite and on the layout of XLA's call frame, and a later release of either may
break them. The JAX form of each pass then gives the same results, more slowly.
"""

import functools

import jax
import numpy as np

from jaxblup.arrays import cpu_device
from jaxblup.kernels.cpu import compiler, frame
from jaxblup.kernels.cpu.code import Code
from jaxblup.threads import meanwhile


def kernels_work() -> bool:
    """Whether the trial kernel passed, and LLVM has rejected no kernel since."""
    _try_once()
    return not compiler.has_given_up()


@functools.cache
def _try_once() -> None:
    if frame.version() is None:
        compiler.give_up("this jaxlib has an unknown foreign function interface")
        return
    try:
        # A new thread is free of whatever the caller is tracing, and of any mesh that it has set.
        with meanwhile(_adds_correctly) as outcome:
            is_right = outcome()
    except Exception as error:  # LLVM and XLA raise errors of many classes
        compiler.give_up(f"a trial kernel failed with {error!r}")
        return
    if not is_right:
        compiler.give_up("XLA does not call a trial kernel in the way that it was written for")


def _adds_correctly() -> bool:
    """Compile, register and run a kernel that adds one vector to another in place."""
    first, second = np.arange(5, dtype=np.float32), np.full(5, 10, np.float32)
    code = Code()
    sums, addend = code.overwrite(code.argument(0, first)), code.argument(1, second)
    for row in code.over(sums):
        sums[row] += addend[row]
    name = compiler.register("trial", code.finish())
    if compiler.has_given_up():
        return False
    kernel = jax.ffi.ffi_call(name, code.results, input_output_aliases=code.aliases)
    (result,) = jax.jit(kernel)(*jax.device_put((first, second), cpu_device()))
    return np.array_equal(result, first + second)
