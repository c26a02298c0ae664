"""The one Monte Carlo loop: number the samples, solve them in batches, and keep only moments."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Int

from jaxblup import limits
from jaxblup.arrays import Index, Scalar
from jaxblup.errors import InputError, at_least
from jaxblup.model.model import Model
from jaxblup.model.variances import Variances
from jaxblup.solve.equations import Equations, set_up
from jaxblup.solve.moments import Moments

_WIDEST = 32
_ARRAYS_PER_COLUMN = 8  # of the size of the unknowns plus the records, alive at once


class Tally(NamedTuple):
    """Named moments of some samples, and the worst of their solves."""

    moments: dict[str, Moments]
    status: Int[Array, ""]
    iterations: Int[Array, ""]

    @property
    def samples(self) -> Scalar:
        return next(iter(self.moments.values())).size

    def merge(self, other: "Tally") -> "Tally":
        """The tally of both sets of samples, which must have come from different draws."""
        if self.moments.keys() != other.moments.keys():
            raise InputError("These moments are of different quantities and cannot be merged.")
        return Tally(
            {name: moments.merge(other.moments[name]) for name, moments in self.moments.items()},
            jnp.maximum(self.status, other.status),
            jnp.maximum(self.iterations, other.iterations),
        )


Batch = Callable[[Index, Bool[Array, " batch"]], Tally]


@dataclass(frozen=True)
class Schedule:
    """How many samples each device solves at once."""

    batch: int
    mesh: Mesh | None = None

    @property
    def stride(self) -> int:
        return self.batch * (1 if self.mesh is None else self.mesh.size)

    def steps(self, samples: int) -> int:
        return math.ceil(samples / self.stride)


def schedule_for(
    model: Model,
    samples: int,
    batch: int | None = None,
    memory: float | None = None,
    mesh: Mesh | None = None,
) -> Schedule:
    """The widest batch that `memory` bytes hold, evened out over the samples."""
    limits.enforce("samples", at_least("samples", samples, 1), limits.SAMPLES)
    if batch is not None:
        return Schedule(at_least("batch", batch, 1), mesh)
    memory = limits.machine_memory() / 4 if memory is None else memory
    entries = model.y.size + sum(term.structure.rank * term.effects for term in model.terms)
    column = _ARRAYS_PER_COLUMN * entries * model.y.dtype.itemsize
    devices, local = (1, 1) if mesh is None else (mesh.size, len(mesh.local_devices))
    widest = int(min(max(memory / local // column, 1), _WIDEST))
    share = math.ceil(samples / devices)
    return Schedule(math.ceil(share / math.ceil(share / widest)), mesh)


def sample_equations(model: Model, variances: Variances, tol: Scalar | float) -> Equations:
    """A drawn response has errors of order one a record, however large its signal.

    The tolerance is held to that scale, so that it still suffices at a heritability near one.
    """
    return set_up(model, variances, tol, ceiling=model.y.size)


def accumulate(run: Batch, first: Any, stop: Any, steps: int, schedule: Schedule) -> Tally:
    """Merge `run(samples, used)` over the samples from `first` to `stop`, in `steps` strides."""

    def on_device(device: Any) -> Tally:
        def batch(step: Any) -> Tally:
            start = first + step * schedule.stride + device * schedule.batch
            samples = (start + jnp.arange(schedule.batch)).astype(jnp.int32)
            return traced(samples, samples < stop)

        if steps == 1:
            return batch(0)
        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(batch, 0))
        return lax.scan(
            lambda total, step: (total.merge(batch(step)), None), empty, jnp.arange(steps)
        )[0]

    traced, mesh = jax.jit(run), schedule.mesh
    if mesh is None:
        return on_device(0)

    def everywhere() -> Tally:
        tallies = lax.all_gather(on_device(lax.axis_index(mesh.axis_names)), mesh.axis_names)
        return reduce(
            Tally.merge, [jax.tree.map(lambda x, i=i: x[i], tallies) for i in range(mesh.size)]
        )

    return jax.shard_map(
        everywhere, mesh=mesh, in_specs=(), out_specs=PartitionSpec(), check_vma=False
    )()


def only_used(draws: Any, used: Bool[Array, " batch"]) -> Any:
    """Zeros for the spare columns of a last batch, which then take no iterations."""
    return jax.tree.map(lambda z: jnp.where(used[None, None], z, 0), draws)
