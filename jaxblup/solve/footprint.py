"""Refuse a compiled program whose arrays would not fit the memory, before it runs."""

import jax

from jaxblup import limits

_ADVICE = "Fit fewer traits or regression coefficients at once, or leave out old records."


def require_room(compiled: jax.stages.Compiled) -> None:
    """XLA plans every array of a program as it compiles, so the figure is its own and no estimate.

    Only the CPU is checked, since the host's limits say nothing of an accelerator's memory.
    """
    sizes = compiled.memory_analysis() if jax.default_backend() == "cpu" else None
    if sizes is not None:
        needed = (
            sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
        )
        limits.enforce_memory("Solving this model's equations", needed, _ADVICE)
