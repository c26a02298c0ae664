"""What the data say at given variances, exactly, with the restricted log-likelihood."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxblup.arrays import HostBlocks, HostMatrix, HostVector, on_device
from jaxblup.covariance.parameters import declared, neighbours
from jaxblup.estimation.evidence import Evidence
from jaxblup.estimation.parameters import Parameters, Theta
from jaxblup.estimation.rates import Rates
from jaxblup.exact.design import Design, HostVariances
from jaxblup.exact.route import Factorised, Route
from jaxblup.exceptions import InputError
from jaxblup.model.model import Model
from jaxblup.model.named import with_parameters
from jaxblup.model.random import RandomTerm
from jaxblup.model.variances import are_usable

_PROBES = 16
_NUDGE = 1e-9


class Exact:
    """The model's response, solved exactly at given variances."""

    def __init__(self, route: Route, model: Model, variances: HostVariances) -> None:
        design = route.design
        self.factorised = route.factorise(variances)
        y = design.response(model)
        y = y - design.means(y)  # P removes them anyway. Left in, they would cost digits.
        self.alpha = self.factorised.project(y[:, None])[:, 0]
        freedom = design.observed.sum() - design.X.shape[1]
        deviance = freedom * np.log(2 * np.pi) + self.factorised.logdet + y @ self.alpha
        self.loglik = -0.5 * float(deviance)  # as lme4 reports it
        self.duals = {  # Z' α
            term.name: (design.Z[term.name].T @ self.alpha).reshape(term.size, term.effects)
            for term in model.terms
        }

    def structure_traces(self, model: Model) -> dict[str, HostVector]:
        """tr(P V̇) for the elements of each K's parameters, by key."""
        traces: dict[str, HostVector] = {}
        for term in model.terms:
            if declared(term.structure):
                traces |= _by_key(term, self.factorised.structure_traces(term.name))
        return traces


def _by_key(term: RandomTerm, elements: Any) -> dict[str, Any]:
    sizes = {f"{term.name}.{n}": np.size(one.value) for n, one in declared(term.structure).items()}
    return dict(zip(sizes, np.split(np.array(elements), np.cumsum([*sizes.values()], dtype=int))))


def host_slopes(term: RandomTerm, variance: HostMatrix, dual: HostBlocks) -> dict[str, Any]:
    """(G ⊗ K̇) dual for each element of each of K's parameters, by key, with the elements first.
    dual is (levels, effects, batch)."""
    mixed = (variance @ dual).reshape(term.size, -1)
    slopes = [pair.slope(lambda k: k.host_matvec(mixed)) for pair in neighbours(term.structure)]
    return _by_key(term, [slope.reshape(dual.shape) for slope in slopes])


def exact_evidence(
    route: Route, model: Model, parameters: Parameters, theta: Theta, rough: bool = False
) -> tuple[Evidence, float]:
    """The evidence, and the log-likelihood in float64. If `rough`, the traces are sampled."""
    evidence = host_evidence(route, model, parameters, theta, rough)
    return on_device(evidence), float(evidence.loglik)


def host_evidence(
    route: Route,
    model: Model,
    parameters: Parameters,
    theta: Any,
    rough: bool = False,
    pull: HostVector | None = None,
) -> Evidence:
    """In float64. A `pull` on the fitted values adds pull' V̇ α to the score."""
    values, rates = parameters.on_host(values_and_rates, theta)
    model = with_parameters(model, values)
    variances = {name: values[name] for name in model.variance_names}
    for name in parameters.covs:
        variances[name] = _off_the_boundary(model, name, variances[name])
    route = route.at(model)
    design, exact = route.design, Exact(route, model, variances)
    alpha, factorised, loglik = exact.alpha, exact.factorised, exact.loglik
    spread = {t.name: t.structure.host_matvec(exact.duals[t.name]) for t in model.terms}
    standardised = alpha.reshape(design.observed.shape) / design.root_weights
    for c, name in enumerate(model.residual.names):
        spread[name] = standardised * (design.classes == c)[:, None]

    variates = _variates(design, model, variances, exact, spread, rates)
    information = variates.T @ factorised.project(variates)
    if rough:
        traces = _rough_traces(design, factorised, variances)
    else:
        traces = factorised.traces() | exact.structure_traces(model)
    score = (alpha @ variates - rates.derivative(traces)) / 2
    by_entries = {n: (exact.duals[n].T @ spread[n] - traces[n]) / 2 for n in rates.formed}
    # The likelihood is carried back along its gradient, to where each G was before its nudge.
    loglik += sum((by_entries[n] * (values[n] - variances[n])).sum() for n in rates.formed)
    parts: dict[str, Any] = {
        "score": score if pull is None else score + pull @ variates,
        "information": (information + information.T) / 4,
        "noise": np.zeros_like(information),
        "loglik": loglik,
        "status": 0,
        "by_entries": by_entries,
    }
    return Evidence(**parts)


def _variates(
    design: Design,
    model: Model,
    variances: HostVariances,
    exact: Exact,
    spread: dict[str, HostMatrix],
    rates: Rates,
) -> HostMatrix:
    """V̇ α, with a column for each element of θ. `spread` is K Z' α for each term."""
    layout = rates.layout

    def variate(m: int, a: int, b: int) -> HostVector:
        name = layout.names[m]
        moved = np.zeros_like(spread[name])
        moved[:, a], moved[:, b] = spread[name][:, b], spread[name][:, a]
        if name in design.Z:
            return design.Z[name] @ moved.ravel()
        return (moved / design.root_weights).ravel()

    variates = np.zeros((len(exact.alpha), layout.count))
    variates[:, : len(layout.entries)] = np.column_stack([variate(*at) for at in layout.entries])
    moved: dict[str, Any] = {}
    for term in model.terms:
        moved |= host_slopes(term, variances[term.name], exact.duals[term.name][:, :, None])
    for named, at in layout.slices.items():
        if not named.of_effects:
            variates[:, at] = design.Z[named.term] @ moved[named.key].reshape(named.size, -1).T
    variates *= rates.units
    for name, slopes in rates.formed.items():
        effects = np.einsum("lb,abp->lap", spread[name], slopes, optimize=True)
        variates += design.Z[name] @ effects.reshape(-1, layout.count)
    return variates


def values_and_rates(parameters: Parameters, theta: Theta) -> tuple[dict[str, Any], Rates]:
    return parameters.variances(theta), parameters.rates(theta)


def _off_the_boundary(model: Model, name: str, matrix: HostMatrix) -> HostMatrix:
    """The sparse route's traces are only of the directions in which G has variance."""
    if not are_usable(model, {name: matrix}):
        raise InputError(
            f"REML reached parameters at which the matrix of '{name}' is no covariance matrix. "
            "Narrow their ranges."
        )
    return matrix + _NUDGE * np.diag(matrix.diagonal())


def _rough_traces(
    design: Design, factorised: Factorised, variances: HostVariances
) -> dict[str, HostMatrix]:
    """The mean of (P s)' V̇ s over a few fixed sign vectors, which spares the factor's inverse.

    They are in the units of each value's own precision, so that no trait drowns another.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (*design.observed.shape, _PROBES))
    scale = np.sqrt(np.einsum("raa->ra", design.invertible_blocks(variances)))[:, :, None]
    seen = design.observed[:, :, None]
    right = signs * seen / scale
    left = factorised.project((signs * seen * scale).reshape(-1, _PROBES)).reshape(right.shape)
    return mean_products(design, design.terms.values(), variances, left, right)


def mean_products(
    design: Design,
    terms: Iterable[RandomTerm],
    variances: HostVariances,
    left: HostBlocks,
    right: HostBlocks,
) -> dict[str, HostMatrix]:
    """left' V̇ right over their columns, for each matrix's entries and each parameter of a K."""
    count = left.shape[-1]
    sums = design.class_sums(left @ right.mT)
    for term in terms:
        name, by_effect = term.name, (term.size, term.effects, count)
        of_left = of_right = (design.Z[name].T @ left.reshape(-1, count)).reshape(by_effect)
        if right is not left:
            of_right = (design.Z[name].T @ right.reshape(-1, count)).reshape(by_effect)
        related = term.structure.host_matvec(of_right.reshape(term.size, -1))
        sums[name] = np.einsum("lak,lbk->ab", of_left, related.reshape(by_effect))
        for key, own in host_slopes(term, variances[name], of_right).items():
            sums[key] = own.reshape(len(own), -1) @ of_left.ravel()
    return {name: own / count for name, own in sums.items()}
