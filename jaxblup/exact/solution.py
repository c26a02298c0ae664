"""The solution of `blup` from an exact factor, for which nothing is compiled."""

from typing import Any

import jax
import numpy as np

from jaxblup.arrays import HostMatrix, HostVector, on_device, to_device, to_host
from jaxblup.exact.design import Design, HostVariances
from jaxblup.exact.planning import exact_route
from jaxblup.exact.route import Route
from jaxblup.model.matrices import effect_matrix, fixed_matrix
from jaxblup.model.model import Model
from jaxblup.model.variances import Variances
from jaxblup.solve.cg import Status
from jaxblup.solve.solution import Solution


def exact_solution(model: Model, variances: Variances, memory: float | None) -> Solution:
    """Its residual is what the fitted values and R α leave of the centred records."""
    route, matrices = exact_route(model, memory), jax.tree.map(to_host, variances)
    design, y = route.design, route.design.response(model)
    means = design.means(y)
    alpha, fixed, effects = _solved(model, route, matrices, y)
    solution = as_solution(model, fixed, effects)
    fitted = _fitted(model, fixed, effects)
    errors = design.residual_blocks(matrices) @ alpha.reshape(*design.observed.shape, 1)
    left = y - (fitted * design.observed).ravel() - errors.ravel()
    residual = np.linalg.norm(left) / (np.linalg.norm(y - means) or 1)
    return solution._replace(residual=to_device(residual))


def as_solution(model: Model, fixed: HostMatrix, effects: dict[str, HostMatrix]) -> Solution:
    """From random effects without groups."""
    parts: dict[str, Any] = {
        "effects": with_groups(model, fixed, effects),
        "fixed": fixed,
        "fitted": _fitted(model, fixed, effects)[np.argsort(np.asarray(model.order))],
        "iterations": 0,
        "residual": 0.0,
        "status": int(Status.CONVERGED),
        "converged": True,
    }
    return Solution(**on_device(parts)).stamped(model.stamp)


def with_status(solution: Solution, status: Status) -> Solution:
    return solution._replace(status=to_device(int(status)), converged=to_device(not status))


def exact_effects(
    model: Model, variances: HostVariances, y: HostMatrix, memory: float | None
) -> tuple[HostMatrix, dict[str, HostMatrix]]:
    """The fixed and random effects, as in a solution, for (records, traits) values as stored."""
    route = exact_route(model, memory)
    _, fixed, effects = _solved(model, route, variances, (y * route.design.observed).ravel())
    return fixed, with_groups(model, fixed, effects)


def _solved(
    model: Model, route: Route, variances: HostVariances, y: HostVector
) -> tuple[HostVector, HostMatrix, dict[str, HostMatrix]]:
    """α, the fixed effects, and the random ones without groups."""
    centred = y - route.design.means(y)  # left in, the means would cost digits
    alpha = route.factorise(variances).project(centred[:, None])[:, 0]
    fixed = fixed_estimates(model, route, variances, y)
    return alpha, fixed, predicted(model, route.design, variances, alpha)


def fixed_estimates(
    model: Model, route: Route, variances: HostVariances, y: HostVector
) -> HostMatrix:
    design, means = route.design, route.design.means(y)
    fixed = np.zeros(design.free.shape)
    fixed[design.free] = route.factorise(variances).fixed_estimates(y - means)
    by_trait = means.reshape(design.observed.shape).sum(axis=0) / design.observed.sum(axis=0)
    fixed[: len(model.fixed.absorbed_free)] += np.asarray(model.fixed.absorbed_free) * by_trait
    return fixed


def predicted(
    model: Model, design: Design, variances: HostVariances, alpha: HostVector
) -> dict[str, HostMatrix]:
    """(G ⊗ K) Z' α."""
    effects = {}
    for term in model.terms:
        dual = (design.Z[term.name].T @ alpha).reshape(term.size, term.effects)
        effects[term.name] = term.structure.host_matvec(dual) @ to_host(variances[term.name])
    return effects


def _fitted(model: Model, fixed: HostMatrix, effects: dict[str, HostMatrix]) -> HostMatrix:
    """For every trait of every record, seen or not, in the stored order."""
    fractions = model.description.group_fractions
    by_trait = [
        fixed_matrix(model.fixed, model.terms, fractions, trait) @ beta
        for trait, beta in enumerate(fixed.T)
    ]
    for term in model.terms:
        for effect, trait in enumerate(term.traits):
            by_trait[trait] += effect_matrix(term, effect) @ effects[term.name][:, effect]
    return np.column_stack(by_trait)


def with_groups(
    model: Model, fixed: HostMatrix, effects: dict[str, HostMatrix]
) -> dict[str, HostMatrix]:
    """Each term's effects u with its fixed genetic groups g added: Q g + u."""
    beta, total = fixed[len(model.fixed.absorbed_free) :], dict(effects)
    fractions: Any = model.description.group_fractions
    for groups in model.fixed.groups:
        own = np.column_stack([beta[groups.rows(place), trait] for place, trait in groups.cells])
        total[groups.term] = effects[groups.term] + fractions @ own
    return total
