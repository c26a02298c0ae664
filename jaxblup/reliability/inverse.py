"""Columns C⁻¹ k of the inverse of the equations, by the exact factor or matrix-free.

k' C⁻¹ k is the variance of the error of k' (β̂, û). That estimate is λ' y, with weights λ that come
with the solve.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblup.arrays import HostBlocks, HostIndex, HostMatrix, on_device, to_host
from jaxblup.exact.planning import exact_route
from jaxblup.model.functions import Functions, in_parts
from jaxblup.model.model import Model
from jaxblup.model.variances import Variances
from jaxblup.sampling.prepared import Prepared
from jaxblup.sampling.schedule import schedule_for
from jaxblup.solve.blup import report_status
from jaxblup.solve.equations import Equations, Location
from jaxblup.solve.programs import program

_EXACT_ENTRIES = 2**22  # in a batch of columns


class Images(NamedTuple):
    chosen: HostIndex  # among the functions
    columns: HostMatrix  # (unknowns, chosen)
    weights: HostBlocks  # λ, as (records, traits, chosen)


@dataclass(frozen=True)
class Inverse:
    model: Model  # Gaussian, or a working one
    variances: Variances
    is_exact: bool
    tol: float
    memory: float | None

    def images(self, functions: Functions) -> Iterator[Images]:
        """In batches. What a function has of aliased columns does not count."""
        fixed = self.model.fixed
        free = np.vstack([fixed.absorbed_free, fixed.free])[:, :, None]
        for first in range(0, len(functions), self._batch):
            chosen = np.arange(first, min(first + self._batch, len(functions)))
            of_fixed, of_effects = in_parts(self.model, functions[chosen].columns())
            solve = self._by_factor if self.is_exact else self._by_iterating
            *parts, weights = solve(of_fixed * free, of_effects)
            columns = np.vstack([part.reshape(-1, len(chosen)) for part in parts])
            yield Images(chosen, columns, weights)

    @cached_property
    def _batch(self) -> int:
        if self.is_exact:
            return max(_EXACT_ENTRIES // self.model.predictor.entries, 1)
        return schedule_for(self.model, 8, memory=self.memory).batch

    def _by_factor(self, fixed: HostBlocks, effects: dict[str, HostBlocks]) -> list[Any]:
        route, variances = (
            exact_route(self.model, self.memory),
            jax.tree.map(to_host, self.variances),
        )
        design, count = route.design, fixed.shape[-1]

        def prior(name: str, k: HostBlocks) -> HostMatrix:
            mixed = (variances[name] @ k).reshape(len(k), -1)
            return self.model.term(name).structure.host_matvec(mixed).reshape(-1, count)

        own = {name: k for name, k in effects.items() if k.any()}
        y = sum(
            (design.Z[n] @ prior(n, k) for n, k in own.items()),
            np.zeros((design.X.shape[0], count)),
        )
        beta, weights = route.factorise(variances).forced(y, fixed[design.free])
        of_fixed = np.zeros_like(fixed)
        of_fixed[design.free] = -beta
        of_effects = [
            prior(n, k - (design.Z[n].T @ weights).reshape(k.shape)) for n, k in effects.items()
        ]
        return [of_fixed, *of_effects, weights.reshape(*design.observed.shape, count)]

    @cached_property
    def _equations(self) -> Equations:
        prepared = Prepared(on_device(self.model), self.variances, self.tol)
        return prepared.at(schedule_for(self.model, 1))

    def _by_iterating(self, fixed: HostBlocks, effects: dict[str, HostBlocks]) -> list[Any]:
        count, levels = fixed.shape[-1], len(self.model.fixed.absorbed_free)
        spare = ((0, 0), (0, 0), (0, self._batch - count))
        given: Any = (fixed[:levels], fixed[levels:], effects)
        forcing = Location(*jax.tree.map(lambda x: np.pad(x, spare), given))
        parts, status = _forced(self._equations, on_device(forcing))
        report_status(status, "A solve for standard errors")
        return [np.asarray(part)[..., :count] for part in parts]


@program()
def _forced(equations: Equations, forcing: Location) -> tuple[list[Any], Any]:
    solved, progress = equations.solve(None, forcing)
    absorbed, beta, effects = solved.location
    of_terms = [effects[term.name] for term in equations.model.terms]
    return [jnp.concatenate([absorbed, beta]), *of_terms, -solved.alpha], progress.status.max()
