"""Parts of the likelihood whose gradient needs no derivative of a solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxblup.arrays import Columns, Scalar, held_still, is_concrete, take
from jaxblup.estimation.evidence import latent_dual, products
from jaxblup.kernels.vectors import PerColumn
from jaxblup.model.model import Model
from jaxblup.model.variances import Variances
from jaxblup.solve.blup import solve_data
from jaxblup.solve.equations import MAX_ITERATIONS, Location, default_tolerance
from jaxblup.solve.solution import Solution, location_of


class Data(NamedTuple):
    """The solve for the data, held still."""

    solution: Solution
    alpha: Columns

    @classmethod
    def of(cls, model: Model, variances: Variances, tol: Scalar) -> "Data":
        """To the default tolerance, or a tighter `tol`. Unless it is traced, by the program that
        `blup` has compiled."""
        least = default_tolerance(model)
        tight = min(float(tol), least) if is_concrete(tol) else jnp.minimum(tol, least)
        inputs = held_still((model, variances, tight))
        return cls(*solve_data(*inputs, MAX_ITERATIONS, None, True))


def half_of_ypy(model: Model, variances: Variances, data: Data) -> Scalar:
    """½ y' P y = α' (y − X β̂) − ½ α' V α.

    That is stationary in α and β̂. So they can be held still, and their errors count only squared.
    """
    location = location_of(lax.stop_gradient(model), data.solution)
    linear = (data.alpha * (model.response() - fixed_part(model, location))).sum()
    return linear - half_variance(model, variances, data.alpha)[0]


def half_variance(model: Model, variances: Variances, alpha: Columns) -> PerColumn:
    """½ α' V α."""
    latent = latent_dual(model, alpha)
    squares = products(model, latent, latent)
    parts = [(variances[name][:, :, None] * own).sum(axis=(0, 1)) for name, own in squares.items()]
    return jnp.stack(parts).sum(axis=0) / 2


def fixed_part(model: Model, location: Location) -> Columns:
    """X β̂."""
    absorbed, beta, effects = location
    no_effects = jax.tree.map(jnp.zeros_like, effects)
    return take(absorbed, model.fixed.absorbed) + model.apply(beta, no_effects)
