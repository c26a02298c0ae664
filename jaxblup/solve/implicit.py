"""Derivatives of a solve by the implicit function theorem, to any order.

With Σ = G ⊗ K, the solution satisfies a symmetric system that is linear in R and Σ:

    [R    X   Z   0 ] [α]   [y]
    [X'   0   0   0 ] [β] = [0]
    [Z'   0   0  −I ] [u]   [0]
    [0    0  −I   Σ ] [λ]   [0]

So it can be differentiated where G is singular, and neither the square roots, the
preconditioner, the warm start nor the iterations are ever differentiated. A tangent costs one
more solve of the same equations.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxblup.arrays import Columns, take
from jaxblup.kernels.blocks import multiply
from jaxblup.model.model import Model
from jaxblup.model.variances import Variances
from jaxblup.solve.cg import Progress
from jaxblup.solve.equations import Equations, Location, Solved

_Inputs = tuple[Model, Variances, Columns | None, Location | None]  # with y and the forcing


def solve(
    model: Model,
    variances: Variances,
    equations: Equations,
    y: Columns | None,
    start: Location | None = None,
    forcing: Location | None = None,
) -> tuple[Solved, Progress]:
    """`equations.solve`, differentiable in the model, the variances, y and the forcing.

    A forcing k, without y, gives the columns C⁻¹ k of the inverse of Henderson's equations. In the
    system above it puts −k on the right of the second and third rows.
    """
    return _solve((model, variances, y, forcing), equations, lax.stop_gradient(start))


@eqx.filter_custom_jvp
def _solve(
    inputs: _Inputs, equations: Equations, start: Location | None
) -> tuple[Solved, Progress]:
    _, _, y, forcing = inputs
    return equations.solve(y, forcing, start)


@_solve.def_jvp
def _solve_jvp(primals: Any, tangents: Any) -> Any:
    inputs, equations, _ = primals
    model, variances, _, _ = inputs
    solved, progress = _solve(*primals)

    def defect(inputs: _Inputs) -> Solved:
        model, variances, y, forcing = inputs
        image = jax.tree.map(jnp.negative, _saddle(model, variances, solved))
        if forcing is not None:
            forced = _where_free(model, forcing)
            image = image._replace(location=jax.tree.map(jnp.subtract, image.location, forced))
        if y is None:
            return image
        seen_y = jnp.where(model.residual.observed[:, :, None], y, 0)
        return image._replace(alpha=image.alpha + seen_y)

    rhs = eqx.filter_jvp(defect, (inputs,), (tangents[0],))[1]
    rhs = jax.tree.map(lambda x, t: jnp.zeros_like(x) if t is None else t, solved, rhs)
    # One flat vector, since JAX transposes a solve only if every leaf of its input is linear.
    flat, unravel = ravel_pytree(rhs)
    tangent = lax.custom_linear_solve(
        lambda x: ravel_pytree(_saddle(model, variances, unravel(x)))[0],
        flat,
        lambda _, b: ravel_pytree(_invert(equations, unravel(b)))[0],
        symmetric=True,
    )
    return (solved, progress), (unravel(tangent), jax.tree.map(lambda _: None, progress))


def _masks(model: Model) -> tuple[Columns, Columns, Columns]:
    """The entries of α, the absorbed levels and β that exist. The system is I on the others."""
    fixed = model.fixed
    return (
        model.residual.observed[:, :, None],
        fixed.absorbed_free[:, :, None],
        fixed.free[:, :, None],
    )


def _where_free(model: Model, forcing: Location) -> Location:
    """The forcing with zeros for the fixed effects that do not exist, as the solver takes it."""
    _, has_level, free = _masks(model)
    absorbed, beta, effects = forcing
    return Location(jnp.where(has_level, absorbed, 0), jnp.where(free, beta, 0), effects)


def _saddle(model: Model, variances: Variances, x: Solved) -> Solved:
    seen, has_level, free = _masks(model)
    levels, beta, effects = x.location
    alpha = jnp.where(seen, x.alpha, 0)
    records = model.residual.matvec(variances, alpha)
    records += model.apply(jnp.where(free, beta, 0), effects)
    records += take(jnp.where(has_level, levels, 0), model.fixed.absorbed)
    sums, (by_beta, by_effects) = model.fixed.absorbed_sums(alpha), model.transpose(alpha)
    location = Location(
        jnp.where(has_level, sums, levels),
        jnp.where(free, by_beta, beta),
        jax.tree.map(jnp.subtract, by_effects, x.dual),
    )
    dual = {
        t.name: multiply(variances[t.name], t.structure.matvec(x.dual[t.name])) - effects[t.name]
        for t in model.terms
    }
    return Solved(location, jnp.where(seen, records, x.alpha), dual)


def _invert(equations: Equations, b: Solved) -> Solved:
    """The saddle system is Henderson's equations for u + b.dual."""
    model = equations.model
    seen, has_level, free = _masks(model)
    y = b.alpha + model.apply(jnp.zeros_like(b.location.beta), b.dual)
    x, _ = equations.solve(y, forcing=jax.tree.map(jnp.negative, b.location))
    location = Location(
        jnp.where(has_level, x.location.absorbed, b.location.absorbed),
        jnp.where(free, x.location.beta, b.location.beta),
        jax.tree.map(jnp.subtract, x.location.effects, b.dual),
    )
    return Solved(location, jnp.where(seen, x.alpha, b.alpha), x.dual)
