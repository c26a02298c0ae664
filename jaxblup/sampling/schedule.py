"""How many samples are solved at once, on which devices, and at which precision."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxblup import limits
from jaxblup.arrays import Tree, cast, is_concrete
from jaxblup.exceptions import InputError, at_least, flag
from jaxblup.model.model import Model
from jaxblup.solve.equations import is_large

_WIDEST = 32
_CACHED = 8  # on a CPU a large model gains nothing from more
_MOST_THREADS = 8
_MOST_STRIDES = 4  # in one call
_PROCESS_BYTES = 1e9  # of the libraries and the compiler
_ARRAYS_PER_COLUMN = 10  # of the size of the unknowns plus the records, alive at once


@dataclass(frozen=True)
class Schedule:
    """How many samples each device solves at once, and whether in float32."""

    batch: int
    mesh: Mesh | None = None
    single: bool = False
    threads: int = 1  # of the host, each with a call of its own
    strides_a_call: int = 1  # they share their work arrays, whose page faults take long

    @property
    def stride(self) -> int:
        return self.batch * (1 if self.mesh is None else self.mesh.size)

    def narrow(self, tree: Tree) -> Tree:
        return cast(tree, jnp.float32) if self.single else tree

    def steps(self, samples: int) -> int:
        return math.ceil(samples / self.stride)


@dataclass(frozen=True)
class Resources:
    """What the user allows the samples. Whatever is None follows from the model and the machine."""

    batch: int | None = None
    memory: float | None = None
    mesh: Mesh | None = None
    float32: bool | None = None

    def __post_init__(self) -> None:
        if self.float32 is not None:
            object.__setattr__(self, "float32", flag("float32", self.float32))

    def schedule(self, model: Model, samples: int, tol: float) -> Schedule:
        single = _suits_single(model, tol, self.float32)
        return schedule_for(model, samples, self.batch, self.memory, self.mesh, single)


def schedule_for(
    model: Model,
    samples: int,
    batch: int | None = None,
    memory: float | None = None,
    mesh: Mesh | None = None,
    single: bool = False,
) -> Schedule:
    """The widest batch that `memory` bytes hold, evened out over the samples."""
    limits.enforce("samples", at_least("samples", samples, 1), limits.SAMPLES)
    if mesh is not None and model.marker_mesh is not None:
        raise InputError("The devices share either the markers or the samples; leave out mesh=.")
    together = mesh or model.marker_mesh
    devices = 1 if mesh is None else mesh.size
    local_devices = 1 if together is None else len(together.local_devices)
    if memory is None:
        memory = _default_memory(local_devices)
    memory = min(memory, _share_of_the_allowance())
    columns = int(memory / local_devices // _column_bytes(model, single))
    is_memory_bound = jax.default_backend() == "cpu" and is_large(model)
    if batch is None:
        widest = min(max(columns, 1), _CACHED if is_memory_bound else _WIDEST)
        per_device = math.ceil(samples / devices)
        steps = math.ceil(per_device / least_of_all(widest, together))
        batch = math.ceil(per_device / steps)
    batches = columns // at_least("batch", batch, 1)
    if not is_memory_bound or model.marker_mesh is not None:
        return Schedule(batch, mesh, single)
    threads = min(batches, limits.cores(), _MOST_THREADS) if mesh is None else 1
    # Not by the threads that there are, since the order of the sums must not depend on those.
    strides = min(samples // (batch * max(devices, _MOST_THREADS)), _MOST_STRIDES)
    return Schedule(batch, mesh, single, max(threads, 1), max(strides, 1))


def _default_memory(local_devices: int) -> float:
    """A quarter of the machine, or half of each accelerator."""
    held = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if jax.default_backend() == "cpu" or not held:
        return limits.machine_memory() / 4
    return held / 2 * local_devices


def _share_of_the_allowance() -> float:
    """The bytes that `memory_allowed`, which is for the whole process, leaves for one set of
    batches. The libraries and the compiler come first, and two jobs may run side by side."""
    allowed = limits.memory_given()
    return math.inf if allowed is None else max((allowed - _PROCESS_BYTES) / 2, allowed / 8)


def _column_bytes(model: Model, single: bool) -> int:
    bytes_per_entry = 4 if single else model.y.dtype.itemsize
    return _ARRAYS_PER_COLUMN * model.predictor.entries * bytes_per_entry


def least_of_all(own: int, mesh: Mesh | None) -> int:
    """The least value among the mesh's processes. They must all run one program, whatever memory
    each has, or they would wait for each other for ever."""
    if mesh is None or not mesh.is_multi_process:
        return own
    by_device = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    with jax.ensure_compile_time_eval():
        values = jax.make_array_from_callback(
            (mesh.size,), by_device, lambda _: np.array([own], np.int32)
        )
        least = jax.jit(jnp.min, out_shardings=NamedSharding(mesh, PartitionSpec()))(values)
        return int(np.asarray(least.addressable_data(0)))


def _suits_single(model: Model, tol: float, asked: bool | None) -> bool:
    """Whether to solve a float64 model's samples in float32. Their sums stay in float64."""
    if model.y.dtype != jnp.float64:
        return False
    if asked is not None:
        return asked
    return is_large(model) and is_concrete(tol) and tol >= 1e-5
