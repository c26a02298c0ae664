"""Columns C⁻¹ k of the inverse of the equations, by the exact factor or matrix-free.

k' C⁻¹ k is the variance of the error of k' (β̂, û). That estimate is λ' y, with weights λ that come
with the solve.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblup.arrays import (
    NOT_TRACEABLE,
    HostBlocks,
    HostIndex,
    HostMatrix,
    cast,
    is_concrete,
    on_device,
    to_host,
)
from jaxblup.exact.planning import exact_route
from jaxblup.exceptions import InputError
from jaxblup.model.functions import Functions, in_parts
from jaxblup.model.model import Model
from jaxblup.model.padding import without_labels
from jaxblup.model.variances import Variances
from jaxblup.sampling.prepared import Prepared
from jaxblup.sampling.schedule import Resources, Schedule
from jaxblup.solve.blup import report_status
from jaxblup.solve.equations import Equations, Location
from jaxblup.solve.programs import program
from jaxblup.threads import side_by_side

_EXACT_ENTRIES = 2**22  # in a batch of columns


class Images(NamedTuple):
    chosen: HostIndex  # among the functions
    columns: HostMatrix  # (unknowns, chosen), at least in the terms that were asked for
    weights: HostBlocks  # λ, as (records, traits, chosen)


@dataclass(frozen=True)
class Inverse:
    model: Model  # Gaussian, or a working one
    variances: Variances
    is_exact: bool
    tol: float
    memory: float | None
    batch: int  # without a factor, at most

    def images(self, functions: Functions, terms: list[str] | None = None) -> Iterator[Images]:
        """The columns, in batches. What a function has of aliased columns does not count.

        The columns are whole in the random `terms`, which must include those that the functions
        have. By default they are just those.
        """
        every, batch = np.arange(len(functions)), self._schedule.batch
        images = partial(self._images, functions, terms or functions.terms(self.model))
        jobs = (partial(images, every[at : at + batch]) for at in every[::batch])
        return side_by_side(jobs, self._schedule.threads)

    def _images(self, functions: Functions, terms: list[str], chosen: HostIndex) -> Images:
        free = np.vstack([self.model.fixed.absorbed_free, self.model.fixed.free])[:, :, None]
        of_fixed, of_effects = in_parts(self.model, functions[chosen].columns())
        if self.is_exact:
            *parts, weights = self._by_factor(of_fixed * free, of_effects, terms)
        else:
            *parts, weights = self._by_iterating(of_fixed * free, of_effects)
        return Images(chosen, np.vstack([part.reshape(-1, len(chosen)) for part in parts]), weights)

    @cached_property
    def _schedule(self) -> Schedule:
        if self.is_exact:
            return Schedule(max(_EXACT_ENTRIES // self.model.predictor.entries, 1))
        return Resources(memory=self.memory).schedule(self.model, self.batch, self.tol)

    def _by_factor(
        self, fixed: HostBlocks, effects: dict[str, HostBlocks], wanted: list[str]
    ) -> list[Any]:
        """The terms that are not `wanted` get zeros."""
        route, variances = (
            exact_route(self.model, self.memory),
            jax.tree.map(to_host, self.variances),
        )
        design, count = route.design, fixed.shape[-1]

        def prior(name: str, k: HostBlocks) -> HostMatrix:
            if name not in wanted:
                return np.zeros((k[..., 0].size, count))
            mixed = (variances[name] @ k).reshape(len(k), -1)
            return self.model.term(name).structure.host_matvec(mixed).reshape(-1, count)

        nothing = np.zeros((design.X.shape[0], count))
        y = sum((design.Z[name] @ prior(name, effects[name]) for name in wanted), nothing)
        beta, weights = route.factorise(variances).forced(y, fixed[design.free])
        of_fixed = np.zeros_like(fixed)
        of_fixed[design.free] = -beta
        of_effects = [
            prior(n, k - (design.Z[n].T @ weights).reshape(k.shape)) for n, k in effects.items()
        ]
        return [of_fixed, *of_effects, weights.reshape(*design.observed.shape, count)]

    @cached_property
    def _prepared(self) -> Prepared:
        if not is_concrete((self.model, self.variances)):  # a derivative would be zero
            raise InputError(NOT_TRACEABLE)
        return Prepared(without_labels(on_device(self.model)), self.variances, self.tol)

    def _by_iterating(self, fixed: HostBlocks, effects: dict[str, HostBlocks]) -> list[Any]:
        schedule, count = self._schedule, fixed.shape[-1]
        levels, spare = (
            len(self.model.fixed.absorbed_free),
            ((0, 0), (0, 0), (0, schedule.batch - count)),
        )
        given: Any = (fixed[:levels], fixed[levels:], effects)
        forcing = Location(*jax.tree.map(lambda x: np.pad(x, spare), given))
        parts, status = _forced(self._prepared.at(schedule), on_device(forcing))
        if schedule.single and int(status):
            parts, status = _forced(
                self._prepared.at(replace(schedule, single=False)), on_device(forcing)
            )
        report_status(status, "A solve for standard errors")
        return [np.asarray(part)[..., :count] for part in parts]


@program()
def _forced(equations: Equations, forcing: Location) -> tuple[list[Any], Any]:
    solved, progress = equations.solve(None, cast(forcing, equations.model.y.dtype))
    absorbed, beta, effects = solved.location
    of_terms = [effects[term.name] for term in equations.model.terms]
    return [jnp.concatenate([absorbed, beta]), *of_terms, -solved.alpha], progress.status.max()
