"""A fit in progress as named arrays, and back."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxblup.arrays import to_device
from jaxblup.estimation.parameters import Parameters
from jaxblup.estimation.rounds import RemlState
from jaxblup.estimation.stopping import Round
from jaxblup.exceptions import InputError
from jaxblup.model.liabilities import Point
from jaxblup.model.likelihoods import Bounds, Slopes
from jaxblup.model.model import Model
from jaxblup.sampling.store import Origin, OtherOriginError, Store

_FIELDS = ("theta", "rounds", "distance", "status")
Progress = tuple[RemlState, tuple[Round, ...]]


class Search(NamedTuple):
    """Where the approximation of classes and counts stands after a round.

    The next round starts from it, so a resumed fit needs it to repeat an unbroken one exactly.
    """

    point: Point
    sites: list[Slopes]  # the pseudo-records of each trait; the Laplace method has none

    def arrays(self) -> dict[str, Any]:
        arrays = {f"search/{field}": x for field, x in self.point._asdict().items()}
        for number, site in enumerate(self.sites):
            arrays[f"search/site/{number}"] = np.broadcast_arrays(*site[:3])
            for field, x in zip(Bounds._fields, site.bounds or ()):
                arrays[f"search/bounds/{number}/{field}"] = x
        return arrays

    @classmethod
    def among(cls, saved: Mapping[str, np.ndarray]) -> "Search | None":
        """The search in a checkpoint's arrays. Gaussian traits and early checkpoints have none."""
        if "search/t" not in saved:
            return None
        sites = []
        for number in range(sum(name.startswith("search/site/") for name in saved)):
            value, slope, curvature = saved[f"search/site/{number}"]
            names = [f"search/bounds/{number}/{field}" for field in Bounds._fields]
            bounds = Bounds(*(saved[name] for name in names)) if names[0] in saved else None
            sites.append(Slopes(value, slope, curvature, bounds))
        return cls(Point(saved["search/t"], saved["search/thresholds"]), sites)


class Saver:
    def __init__(self, store: Store, model: Model, method: str, first: RemlState) -> None:
        own = first.settings
        settings = (method, own.samples, own.fresh, own.formulation, own.tol)
        self.store, self.method, self.first = store, method, first
        self.restored_search: Search | None = None  # `restore` sets it
        parameters = first.parameters
        arrays: list[Any] = [first.theta, parameters.free, first.key]
        if parameters.layout.named:  # their units and a G's form follow from no data
            at_start = parameters.on_host(Parameters.variances, first.theta)
            arrays += [parameters.units, parameters.lower, parameters.upper, at_start]
        self.origin = Origin(model, settings, arrays)

    def save(
        self, state: RemlState, rounds: tuple[Round, ...], final: bool, search: Search | None = None
    ) -> None:
        remembered = (state.memory, state.secants)
        arrays = {field: getattr(state, field) for field in _FIELDS}
        arrays |= {f"memory/{i}": leaf for i, leaf in enumerate(jax.tree.leaves(remembered))}
        arrays |= {f"round/{field}": values for field, values in zip(Round._fields, zip(*rounds))}
        arrays |= search.arrays() if search else {}
        self.store.save("reml", self.origin, arrays, final)

    def restore(self) -> Progress:
        saved, state = self.store.load("reml", self.origin), self.first
        if saved is None:
            return state, ()
        leaves, shape = jax.tree.flatten((state.memory, state.secants))
        if len(leaves) != sum(name.startswith("memory/") for name in saved):
            raise InputError("The REML checkpoint was made with another optimiser.")
        saved_leaves = [np.asarray(saved[f"memory/{i}"]) for i in range(len(leaves))]
        memory, secants = jax.tree.unflatten(shape, jax.device_put(saved_leaves))
        fields: dict[str, Any] = {field: to_device(saved[field]) for field in _FIELDS}
        by_field = [saved[f"round/{field}"] for field in Round._fields]
        rounds = tuple(Round(*values) for values in zip(*by_field))
        self.restored_search = Search.among(saved)
        return replace(state, memory=memory, secants=secants, **fields), rounds


def restore_any(savers: Sequence[Saver]) -> tuple[Saver, Progress]:
    """The first of them whose fit the store holds, or the very first if it holds none."""
    for saver in savers[:-1]:
        with suppress(OtherOriginError):
            return saver, saver.restore()
    return savers[-1], savers[-1].restore()
