"""What expectation propagation needs of a working model, exactly or by sampling.

Without its own pseudo-record, a record's t has the variance 1 / P − 1 / τ, where P is the diagonal
entry of REML's projection.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxblup.arrays import (
    Columns,
    HostBlocks,
    HostMatrix,
    Index,
    Scalar,
    on_device,
    to_device,
    to_host,
)
from jaxblup.estimation.algorithm import Settings
from jaxblup.exact.design import HostVariances
from jaxblup.exact.mode import exact_projection
from jaxblup.exact.planning import exact_route
from jaxblup.kernels.draws import signs
from jaxblup.model.model import RESIDUAL, Model
from jaxblup.model.padding import padded
from jaxblup.model.simulate import realise, standard_draws
from jaxblup.model.variances import Variances
from jaxblup.sampling.loop import accumulate, in_strides, only_used
from jaxblup.sampling.moments import Moments
from jaxblup.sampling.prepared import Prepared
from jaxblup.sampling.schedule import Schedule
from jaxblup.sampling.tally import Tally
from jaxblup.solve.equations import Equations, default_tolerance, set_up
from jaxblup.solve.programs import program

_STREAM = (1,)  # apart from the traces' draws, whose errors these must not share
_TOLERANCE = 1e-3  # of a sample's solve


@dataclass
class ExactCavities:
    variances: HostVariances
    memory: float | None
    status: int = 0
    are_cheap = True

    def project(self, working: Model, y: HostBlocks) -> HostBlocks:
        return exact_projection(self.variances, self.memory)(working, y)

    def variances_of(self, working: Model, traits: list[int], curvature: HostMatrix) -> HostMatrix:
        blocks = exact_route(working, self.memory).factorise(self.variances).record_blocks()
        return 1 / np.maximum(blocks[:, traits, traits], 1e-9 * curvature) - 1 / curvature


@dataclass
class SampledCavities:
    variances: HostVariances
    settings: Settings
    key: PRNGKeyArray
    status: int = 0  # the worst of its solves
    are_cheap = False

    def project(self, working: Model, y: HostBlocks) -> HostBlocks:
        shape, tol = padded(on_device(working)), default_tolerance(working)
        variances, columns = on_device(dict(self.variances)), []
        for column in np.split(shape.grow(y, RESIDUAL), y.shape[-1], axis=-1):
            alpha, status = _projected(shape.model, variances, on_device(column), tol)
            self.status = max(self.status, int(status))
            columns.append(to_host(alpha))
        return shape.cut(np.concatenate(columns, axis=-1), RESIDUAL)

    def variances_of(self, working: Model, traits: list[int], curvature: HostMatrix) -> HostMatrix:
        """In a drawn response α has the variance P, and R⁻¹ e − α has τ − P. Their ratio stays
        sound where either is small."""
        shape, settings = padded(on_device(working)), self.settings
        tol = max(settings.tol, _TOLERANCE)
        prepared = Prepared(shape.model, jax.tree.map(to_device, self.variances), tol)

        def run(first: int, stop: int, steps: int, schedule: Schedule) -> Tally:
            return _sample(prepared.at(schedule), self.key, first, stop, steps, schedule)

        tally = in_strides(run, 0, settings.samples, settings.schedule, False)
        self.status = max(self.status, int(tally.status))
        own, rest = (
            shape.cut(to_host(tally.moments[name].mean)[0], RESIDUAL)[:, traits]
            for name in ("own", "rest")
        )
        return rest / (curvature * np.maximum(own, 1e-9 * curvature))


@program()
def _projected(working: Model, variances: Variances, y: Columns, tol: Scalar) -> tuple[Any, Any]:
    solved, progress = set_up(working, variances, tol).solve(y)
    return solved.alpha, progress.status.max()


@program("steps", "schedule")
def _sample(
    equations: Equations, key: PRNGKeyArray, first: Any, stop: Any, steps: int, schedule: Schedule
) -> Tally:
    model, equations = equations.model, replace(equations, drawn=True)

    def run(samples: Index, used: Bool[Array, " batch"]) -> Tally:
        draws = only_used(standard_draws(model, key, samples, signs, _STREAM), used)
        drawn = realise(model, equations.roots, draws)
        solved, progress = equations.solve(drawn.y)
        rest = model.residual.weigh({}, drawn.residuals) - solved.alpha
        squares = {"own": jnp.square(solved.alpha), "rest": jnp.square(rest)}
        moments = {name: Moments.of(own[None], used) for name, own in squares.items()}
        return Tally.of(moments, progress)

    return accumulate(run, first, stop, steps, schedule)
