"""Set JAX up for a command, before anything is computed."""

from argparse import Namespace

import jax


def configure_jax(arguments: Namespace) -> None:
    jax.config.update("jax_enable_x64", not getattr(arguments, "float32", False))
