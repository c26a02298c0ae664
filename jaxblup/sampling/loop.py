"""The one Monte Carlo loop: number the samples, solve them in batches, and keep only moments."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool

from jaxblup.arrays import Index, Scalar, Tree, cast
from jaxblup.kernels.meshes import with_auto_axes
from jaxblup.model.model import Model
from jaxblup.model.variances import Variances
from jaxblup.sampling.schedule import Schedule
from jaxblup.sampling.tally import Tally, merge
from jaxblup.solve.cg import Status
from jaxblup.solve.equations import Equations, set_up
from jaxblup.threads import side_by_side

Batch = Callable[[Index, Bool[Array, " batch"]], Tally]


def sample_equations(model: Model, variances: Variances, tol: Scalar | float) -> Equations:
    return set_up(model, variances, tol, drawn=True)


def accumulate(run: Batch, first: Any, stop: Any, steps: int, schedule: Schedule) -> Tally:
    """Merge `run(samples, used)` over the samples from `first` to `stop`, in `steps` strides."""

    def on_device(device: Any) -> Tally:
        def batch(step: Any) -> Tally:
            start = first + step * schedule.stride + device * schedule.batch
            samples = (start + jnp.arange(schedule.batch)).astype(jnp.int32)
            tally = traced(samples, samples < stop)
            return cast(tally, jnp.float64) if schedule.single else tally

        def add(total: Tally, step: Array) -> tuple[Tally, None]:
            return total.merge(batch(step)), None

        if steps == 1:
            return batch(0)
        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(batch, 0))
        return lax.scan(add, empty, jnp.arange(steps))[0]

    traced = jax.jit(run)
    if schedule.mesh is None:
        return on_device(0)
    mesh = with_auto_axes(schedule.mesh)

    def everywhere() -> Tally:
        own = on_device(lax.axis_index(mesh.axis_names))
        stacked = lax.all_gather(own, mesh.axis_names)
        tallies = [jax.tree.map(itemgetter(device), stacked) for device in range(mesh.size)]
        return reduce(Tally.merge, tallies)

    whole = PartitionSpec()
    return jax.shard_map(everywhere, mesh=mesh, in_specs=(), out_specs=whole, check_vma=False)()


def in_strides(
    sample: Callable[[int, int, int, Schedule], Tally],
    first: int,
    stop: int,
    schedule: Schedule,
    traced: bool,
    tally: Tally | None = None,
    watch: Callable[[Tally, int], None] | None = None,
) -> Tally:
    """Extend a tally by `sample(start, stop, steps, schedule)`: in one call when traced, and
    otherwise in several, so that the host can watch, and redo in float64 what float32
    could not solve."""
    if traced:
        if first < stop:
            whole = sample(first, stop, schedule.steps(stop - first), schedule)
            tally = whole if tally is None else merge(tally, whole)
        assert tally is not None
        return tally

    def call(start: int, schedule: Schedule) -> tuple[Tally, Schedule]:
        more = sample(start, stop, schedule.strides_a_call, schedule)
        if schedule.single and Status.CONVERGED < int(more.status) < Status.INVALID_VARIANCES:
            return call(start, replace(schedule, single=False))
        return more, schedule

    tally = _untied(tally)
    starts = range(first, stop, schedule.stride * schedule.strides_a_call)
    jobs = (partial(call, start, schedule) for start in starts)
    for more, used in side_by_side(jobs, schedule.threads):
        schedule = schedule if used.single else used
        tally = more if tally is None else merge(tally, more)
        if watch:
            watch(tally, stop)
    assert tally is not None
    return _untied(tally)


def _untied(tally: Tree) -> Tree:
    """Moments stay on their mesh until a run ends. Only a copy from the host is tied to no device,
    and so can enter any program."""

    def copied(x: Any) -> Any:
        is_on_a_mesh = isinstance(getattr(x, "sharding", None), NamedSharding)
        return jax.device_put(jax.device_get(x)) if is_on_a_mesh else x

    return jax.tree.map(copied, tally)


def only_used(draws: Any, used: Bool[Array, " batch"]) -> Any:
    """Zeros for the spare columns of a last batch, which then take no iterations."""
    return jax.tree.map(lambda z: jnp.where(used[None, None], z, 0), draws)
