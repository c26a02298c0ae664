"""Set JAX up for a command, before anything is computed."""

import contextlib
from argparse import Namespace

import jax
import numpy as np
from jax.sharding import Mesh

from jaxblup.exceptions import InputError, at_least
from jaxblup.limits import cores
from jaxblup.model.model import Model
from jaxblup.solve.equations import is_large

_MOST_CPU_DEVICES = 8


def configure_jax(arguments: Namespace) -> None:
    jax.config.update("jax_enable_x64", not getattr(arguments, "float32", False))
    if arguments.command != "fit":
        return
    if arguments.devices is not None or arguments.coordinator:
        count = min(cores(), _MOST_CPU_DEVICES) if arguments.devices is None else arguments.devices
        with contextlib.suppress(RuntimeError):  # a calling program has already started JAX
            jax.config.update("jax_num_cpu_devices", at_least("--devices", count, 1))
    cluster = (arguments.coordinator, arguments.processes, arguments.process_id)
    if cluster != (None, None, None):
        has_port = None not in cluster and ":" in arguments.coordinator
        if not (has_port and 0 <= arguments.process_id < arguments.processes):
            raise InputError(
                "Give --coordinator HOST:PORT, --processes N and a --process-id below N together."
            )
        jax.distributed.initialize(
            *cluster,
            coordinator_bind_address=arguments.coordinator,
            cluster_detection_method="deactivate",
        )


def mesh_for(model: Model, arguments: Namespace) -> Mesh | None:
    """All devices, unless the model is too small to repay them and none were asked for."""
    wanted = is_large(model) or arguments.devices or arguments.coordinator
    wanted = wanted and model.marker_mesh is None
    return Mesh(np.array(jax.devices()), "samples") if wanted and jax.device_count() > 1 else None


def marker_mesh_for(arguments: Namespace) -> Mesh | None:
    return Mesh(np.array(jax.devices()), "markers") if arguments.split_markers else None
