"""The exact restricted log-likelihood as a JAX function.

Its value, and its gradient in the variances, the structures' parameters, the response and the
weights, come from the exact route on the host. Any other derivative comes from a dense V.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxblup.arrays import Scalar, is_concrete
from jaxblup.covariance.parameters import values_of
from jaxblup.derivatives import along
from jaxblup.estimation.dense_likelihood import dense_likelihood
from jaxblup.estimation.exact_evidence import Exact, host_slopes
from jaxblup.estimation.nudge import off_the_boundary
from jaxblup.exact.callback import can_call_back, on_host
from jaxblup.exact.design import HostVariances
from jaxblup.exact.route import Route
from jaxblup.model.model import Model
from jaxblup.model.named import with_parameters
from jaxblup.model.variances import Variances


class _Usual(NamedTuple):
    """The inputs in which the host has the gradient."""

    variances: Any
    y: Any
    weights: Any
    structures: Any  # by term, the parameters

    @classmethod
    def of(cls, model: Model, variances: Variances) -> "_Usual":
        own = {term.name: values_of(term.structure) for term in model.terms}
        return cls(variances, model.y, model.residual.weights, own)

    def into(self, model: Model) -> Model:
        own = {
            f"{t}.{name}": x for t, values in self.structures.items() for name, x in values.items()
        }
        arrays = (self.y, self.weights)
        return eqx.tree_at(lambda m: (m.y, m.residual.weights), with_parameters(model, own), arrays)


def _host_can(model: Model, variances: Variances) -> bool:
    return is_concrete((model, variances)) or can_call_back(model)


def _scalar(model: Model) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), model.y.dtype)


@eqx.filter_custom_jvp
def exact_likelihood(model: Model, variances: Variances) -> Scalar:
    if not _host_can(model, variances):
        return dense_likelihood(
            model, variances, "an exact likelihood with this structure under jit"
        )
    return on_host(lambda *inputs: Exact(*inputs).loglik, _scalar(model), model, variances)


@exact_likelihood.def_jvp
def _first_derivative(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    direction = _Usual.of(*tangents)
    names = _Usual.of(*primals).structures  # a parameter that does not move is no leaf
    moving = {t: {n: direction.structures[t].get(n) for n in own} for t, own in names.items()}
    direction = direction._replace(structures=moving)
    is_usual = len(jax.tree.leaves(direction)) == len(jax.tree.leaves(tangents))
    if not (is_usual and _host_can(*primals)):
        purpose = "this derivative of the exact likelihood"
        return eqx.filter_jvp(partial(dense_likelihood, purpose=purpose), primals, tangents)
    value, gradient = _value_and_gradient(*primals)
    return value, along(gradient, direction).astype(value.dtype)


@eqx.filter_custom_jvp
def _value_and_gradient(model: Model, variances: Variances) -> tuple[Scalar, _Usual]:
    """The sparse route's gradient needs each G off the boundary. The value is carried back along
    that gradient, so that it is the value at the given variances."""
    like = (_scalar(model), _Usual.of(model, variances))
    inside = off_the_boundary(model, variances)
    return on_host(_host_value_and_gradient, like, model, inside, variances)


@_value_and_gradient.def_jvp
def _second_derivative(primals: Any, tangents: Any) -> Any:
    def dense(model: Model, variances: Variances) -> tuple[Scalar, _Usual]:
        def of(usual: _Usual) -> Scalar:
            own = usual.into(model)
            return dense_likelihood(own, usual.variances, "second derivatives of the likelihood")

        return jax.value_and_grad(of)(_Usual.of(model, variances))

    return eqx.filter_jvp(dense, primals, tangents)


def _host_value_and_gradient(
    route: Route, model: Model, variances: HostVariances, given: HostVariances
) -> tuple[float, _Usual]:
    """dℓ = ½ tr((α α' − P) dV) − α' dy at `variances`, and ℓ at the nearby `given` ones."""
    design, exact = route.design, Exact(route, model, variances)
    alpha = exact.alpha.reshape(design.observed.shape)
    squares = alpha[:, :, None] * alpha[:, None, :]
    sums = design.class_sums(squares)
    traces, by_structure = exact.factorised.traces() | exact.structure_traces(model), {}
    for term in model.terms:
        dual, slopes = exact.duals[term.name], {}
        sums[term.name] = dual.T @ term.structure.host_matvec(dual)
        moved = host_slopes(term, variances[term.name], dual[:, :, None])
        for (name, value), (key, own) in zip(values_of(term.structure).items(), moved.items()):
            slope = (own.reshape(len(own), -1) @ dual.ravel() - traces[key]) / 2
            slopes[name] = slope.reshape(np.shape(value))
        by_structure[term.name] = slopes
    by_record = (squares - exact.factorised.record_blocks()) / 2
    by_response = np.empty_like(alpha)
    by_response[np.asarray(model.order)] = -alpha
    by_matrix = {name: (sums[name] - traces[name]) / 2 for name in variances}
    back = sum((by_matrix[name] * (given[name] - variances[name])).sum() for name in variances)
    return exact.loglik + back, _Usual(
        variances=by_matrix,
        y=by_response,
        weights=design.weight_slopes(by_record, variances),
        structures=by_structure,
    )
