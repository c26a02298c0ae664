"""The exact route from inside a JAX transformation."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxblup.arrays import is_concrete, on_device, to_host
from jaxblup.exact.planning import exact_route, require_few_equations
from jaxblup.exceptions import SingularError
from jaxblup.model.model import Model
from jaxblup.model.variances import Variances, are_usable


def can_call_back(model: Model) -> bool:
    """A callback that ran JAX again could wait for its own thread."""
    return all(term.structure.on_host for term in model.terms)


def on_host(
    function: Callable[..., Any], like: Any, model: Model, variances: Variances, *more: Any
) -> Any:
    """`function(route, model, variances, *more)` in NumPy, giving arrays shaped `like` these.

    Where nothing can be raised, invalid variances and singular equations give NaN.
    """
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)

    def failure() -> Any:
        return jax.tree.map(lambda shape: np.full(shape.shape, np.nan, shape.dtype), like)

    def call(model: Model, variances: Variances, *more: Any) -> Any:
        matrices, arrays = jax.tree.map(to_host, (variances, more))
        if not are_usable(model, matrices):
            return failure()
        result = function(exact_route(model), model, matrices, *arrays)
        return jax.tree.map(lambda x, shape: np.asarray(x, shape.dtype), result, like)

    def call_back(*inputs: Any) -> Any:
        try:
            return call(*jax.tree.map(np.asarray, inputs))
        except SingularError:
            return failure()

    if is_concrete((model, variances, more)):
        return on_device(call(model, variances, *more))
    require_few_equations(model)
    return jax.pure_callback(call_back, like, model, variances, *more, vmap_method="sequential")
