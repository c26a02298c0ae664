"""How the solver arranges a large model: its records by absorbed level, and its pedigrees' cores.

A plan follows from the model's ids alone, so it outlasts other responses, weights, covariates and
masks. Nothing outside the solver sees its order.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np

from jaxblup.arrays import Index, places_of, take, to_device
from jaxblup.kernels.rows import gather
from jaxblup.kernels.sums import Spill
from jaxblup.model.core import Core, core_of
from jaxblup.model.fixed import Fixed, FixedTerm, Groups, joined
from jaxblup.model.predictor import Effects, Predictor
from jaxblup.model.random import Incidence, RandomTerm

# Observations and unknowns. A smaller model compiles for longer than it solves, so it is padded to
# share its program. Stored guided moments say whether their model had a core.
LEAST_ENTRIES = 150_000


class Runs(eqx.Module):
    """The sorted records of each absorbed level."""

    starts: Index  # and the end of the last
    longest: int = eqx.field(static=True)


class Plan(eqx.Module):
    """Without arguments, it leaves everything as it is."""

    order: Index | None = None  # for each sorted record, its row as stored
    places: Index | None = None  # the inverse
    runs: Runs | None = None
    cores: dict[str, Core] = eqx.field(default_factory=dict)  # by term

    @property
    def is_made(self) -> bool:
        return self.order is not None

    def sort(self, stored: Any) -> Any:
        return _rows(stored, self.order)

    def unsort(self, values: Any) -> Any:
        return _rows(values, self.places)

    def on_cores(self, effects: Effects) -> Effects:
        cores = self.cores.items()
        return effects | {name: gather(effects[name], core.rows) for name, core in cores}

    def without_core(self, *names: str) -> "Plan":
        return replace(self, cores={n: core for n, core in self.cores.items() if n not in names})

    def arrange(self, predictor: Predictor) -> Predictor:
        """For the sorted records, and on the cores."""
        if not self.is_made:
            return predictor
        return Predictor(self._fixed(predictor.fixed), tuple(map(self._term, predictor.terms)))

    def _term(self, term: RandomTerm) -> RandomTerm:
        def sort(part: Incidence) -> Incidence:
            own = {name: self.sort(getattr(part, name)) for name in ("index", "share", "values")}
            return replace(part, spill=_spill(part.spill, self.order), **own)

        if term.name in self.cores and self.order is not None:
            return self.cores[term.name].reduced(term, self.order)
        if term.host in self.cores and term.owner is not None:
            term = replace(term, owner=take(self.cores[term.host].sources[0], term.owner))
        return replace(term, incidences=tuple(map(sort, term.incidences)))

    def _fixed(self, fixed: Fixed) -> Fixed:
        def sort(term: FixedTerm) -> FixedTerm:
            index, values = self.sort(term.index), self.sort(term.values)
            return replace(term, index=index, spill=_spill(term.spill, self.order), values=values)

        return replace(
            fixed,
            absorbed=self.sort(fixed.absorbed),
            absorbed_spill=_spill(fixed.absorbed_spill, self.order),
            terms=tuple(map(sort, joined(fixed.terms))),
            groups=tuple(map(self._groups, fixed.groups)),
        )

    def _groups(self, groups: Groups) -> Groups:
        core = self.cores.get(groups.term)
        if core is None:
            return groups
        group_of = take(groups.group_of, core.rows)
        spills = tuple(_spill(spill, core.rows) for spill in groups.spills)
        return replace(groups, links=core.links, group_of=group_of, spills=spills)


def _rows(values: Any, rows: Index | None) -> Any:
    return values if rows is None or values is None else gather(values, rows)


def _spill(spill: Spill | None, rows: Index | None) -> Spill | None:
    return None if spill is None else Spill(_rows(spill.slot, rows), spill.level)


def plan_for(predictor: Predictor) -> Plan:
    if predictor.entries <= LEAST_ENTRIES:
        return Plan()
    level = np.asarray(predictor.fixed.absorbed)
    order = np.argsort(level, kind="stable")
    lengths = np.bincount(level, minlength=len(predictor.fixed.absorbed_free))
    cores = {term.name: core_of(term, predictor, order) for term in predictor.terms}
    return Plan(
        order=to_device(order),
        places=to_device(places_of(order, len(order))[:-1]),
        runs=Runs(to_device(np.append(0, np.cumsum(lengths))), int(lengths.max())),
        cores={name: core for name, core in cores.items() if core is not None},
    )
