"""The equations at one set of variances, set up once for all the batches that share them."""

import threading
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxblup.arrays import Scalar, cast, held_still
from jaxblup.model.model import Model
from jaxblup.model.variances import Variances
from jaxblup.sampling.schedule import Schedule
from jaxblup.solve.equations import Equations, differentiable_equations
from jaxblup.solve.programs import program, shapes_of


class Prepared:
    def __init__(self, model: Model, variances: Variances, tol: Scalar | float) -> None:
        self._inputs = held_still((model, variances, tol))
        self._by_precision: dict[bool, Equations] = {}
        self._lock = threading.Lock()

    def at(self, schedule: Schedule) -> Equations:
        """In the schedule's precision."""
        with self._lock:
            if schedule.single not in self._by_precision:
                self._by_precision[schedule.single] = self._set_up(schedule.single)
            return self._by_precision[schedule.single]

    @property
    def has_double(self) -> bool:
        """Whether they were asked for at the model's own precision."""
        return False in self._by_precision

    def shapes_at(self, schedule: Schedule) -> Equations:
        return shapes_of(lambda: self._set_up(schedule.single))

    def _set_up(self, single: bool) -> Equations:
        given = jax.tree.leaves(self._inputs)
        return jax.tree.map(
            lambda x: given[x.place] if isinstance(x, _Given) else x,
            _set_up(*self._inputs, single),
            is_leaf=lambda x: isinstance(x, _Given),
        )


class _Given(eqx.Module):
    """Stands for an array that came in, since XLA would return a copy of it."""

    place: int = eqx.field(static=True)


@program("single")
def _set_up(model: Model, variances: Variances, tol: Scalar, single: bool) -> Any:
    inputs = (model, variances, tol)
    equations = differentiable_equations(*(cast(inputs, jnp.float32) if single else inputs))
    places = {id(x): _Given(place) for place, x in enumerate(jax.tree.leaves(inputs))}
    return jax.tree.map(lambda x: places.get(id(x), x), equations)
