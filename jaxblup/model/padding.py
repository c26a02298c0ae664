"""Models of about one size, as one compiled program sees them.

Records and levels are padded up to a ladder of sizes, and the labels are left out. A padded record
has no trait, a padded level no record, and neither gets a draw. So no result changes.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxblup.arrays import is_traced, resized, to_device
from jaxblup.kernels.sums import Spill, most_slots, spill_for
from jaxblup.model.description import NO_LABELS
from jaxblup.model.fixed import Fixed, FixedTerm, Groups
from jaxblup.model.model import RESIDUAL, Model
from jaxblup.model.random import Incidence, RandomTerm
from jaxblup.model.residual import Residual

_LOWEST_RUNG = 96  # and its doubles, which keep clear of round numbers such as 1,000
_DOUBLING_UNTIL = 6_144  # beyond it the rungs are closer, since waste then costs time


@dataclass(frozen=True)
class Padded:
    true: Model
    model: Model  # what the programs get

    def cut(self, values: Any, name: str, axis: int = 0) -> Any:
        """The true rows, of a term or of the records."""
        return _with_rows(values, _rows(self.true, name), axis)

    def grow(self, values: Any, name: str, axis: int = 0) -> Any:
        return _with_rows(values, _rows(self.model, name), axis)

    def cut_fixed(self, values: Any) -> Any:
        """Of the absorbed levels, followed by β."""
        return _with_absorbed(values, self.model, self.true)

    def grow_fixed(self, values: Any) -> Any:
        return _with_absorbed(values, self.true, self.model)


def padded(model: Model, *beside: Any) -> Padded:
    """Under a transformation, of the model or of what stands `beside` it, it is left as it is."""
    if is_traced((model, beside)):
        return Padded(model, model)
    bare = without_labels(model)
    # A model with a plan is large. Only a partitionable draw is the start of a longer one.
    if model.plan.is_made or not jax.config.values["jax_threefry_partitionable"]:
        return Padded(model, bare)
    return Padded(model, _grown(bare))


def without_labels(model: Model) -> Model:
    return replace(model, covariates={}, description=NO_LABELS)


def _rung(size: int, least: int = _LOWEST_RUNG) -> int:
    steps_per_doubling = 1 if size <= _DOUBLING_UNTIL else 4
    steps = math.ceil(steps_per_doubling * math.log2(max(size, 1) / _LOWEST_RUNG))
    return max(math.ceil(_LOWEST_RUNG * 2 ** (steps / steps_per_doubling)), least)


def _rows(model: Model, name: str) -> int:
    return len(model.y) if name == RESIDUAL else model.term(name).size


def _with_rows(values: Any, rows: int, axis: int) -> Any:
    return values if values.shape[axis] == rows else resized(values, rows, axis=axis)


def _with_absorbed(values: Any, old: Model, new: Model) -> Any:
    before, after = len(old.fixed.absorbed_free), len(new.fixed.absorbed_free)
    if before == after:
        return values
    absorbed, beta = np.split(np.asarray(values), [before])
    return jax.device_put(np.concatenate([resized(absorbed, after), beta]))


def _grown(model: Model) -> Model:
    # In a small model all sizes take one rung, so that only one of them can change the program.
    largest = max([len(model.y), *(term.size for term in model.terms)])
    least = min(_rung(largest), _DOUBLING_UNTIL)
    records = _rung(len(model.y), least)
    terms = tuple(_term(term, records, least) for term in model.terms)
    filled = {term.name: term.structure.rank for term in model.terms} | {RESIDUAL: len(model.y)}
    return replace(
        model,
        y=resized(model.y, records),
        order=to_device(np.append(model.order, np.arange(len(model.y), records))),
        fixed=_fixed(model.fixed, records, least, {term.name: term for term in terms}),
        terms=terms,
        residual=_residual(model.residual, records),
        sizes=None if model.sizes is None else resized(model.sizes, records, 1),
        filled={name: to_device(rows) for name, rows in filled.items()},
    )


def _spill(index: Any, levels: int, records: int, counted: Any = None) -> Spill | None:
    """A padded record adds zeros, so any slot serves it."""
    spill = spill_for(np.asarray(index), levels, counted)
    if spill is None:
        return None
    return Spill(resized(spill.slot, records), resized(spill.level, _rung(len(spill.level))))


def _absorbed_spill(index: Any, levels: int, records: int) -> Spill | None:
    """The absorbed factor's spill, with all the slots that so many records could need. The program
    then stays the same when one of its levels becomes crowded."""
    if levels == 1 or not most_slots(records):
        return None
    spill = spill_for(np.asarray(index), levels) or Spill(index, to_device(np.zeros(0, int)))
    return Spill(resized(spill.slot, records), resized(spill.level, most_slots(records)))


def _optional(values: Any, records: int) -> Any:
    return None if values is None else resized(values, records)


def _term(term: RandomTerm, records: int, least: int) -> RandomTerm:
    structure = term.structure.padded(_rung(term.size, least)) or term.structure

    def part_of(part: Incidence) -> Incidence:
        return replace(
            part,
            index=resized(part.index, records),
            spill=_spill(part.index, structure.size, records, part.known()),
            share=_optional(part.share, records),
            values=_optional(part.values, records),
        )

    incidences = tuple(map(part_of, term.incidences))
    owner = _optional(term.owner, structure.size)
    return replace(term, incidences=incidences, structure=structure, owner=owner)


def _fixed(fixed: Fixed, records: int, least: int, random: dict[str, RandomTerm]) -> Fixed:
    levels = len(fixed.absorbed_free)
    if levels > 1:  # an intercept alone is a plain sum
        levels = _rung(levels, least // 4)

    def term_of(term: FixedTerm) -> FixedTerm:
        index, values = resized(term.index, records), _optional(term.values, records)
        spill = _spill(term.index, term.levels, records)
        return replace(term, index=index, spill=spill, values=values)

    def groups_of(groups: Groups) -> Groups:
        relationship = random[groups.term].structure.pedigree()
        if relationship is None:  # single step, whose animals are not padded
            return groups
        group_of = resized(groups.group_of, relationship.size, groups.count)
        spills = tuple(spill_for(side, groups.count) for side in np.asarray(group_of).T)
        return replace(groups, links=relationship.links, group_of=group_of, spills=spills)

    return replace(
        fixed,
        absorbed=resized(fixed.absorbed, records),
        absorbed_spill=_absorbed_spill(fixed.absorbed, levels, records),
        absorbed_free=resized(fixed.absorbed_free, levels),
        terms=tuple(map(term_of, fixed.terms)),
        groups=tuple(map(groups_of, fixed.groups)),
    )


def _residual(residual: Residual, records: int) -> Residual:
    """Each record has a pattern of its own, so the number of patterns does not matter."""
    pattern = np.asarray(residual.pattern)
    classes = np.asarray(residual.pattern_class)[pattern]
    return replace(
        residual,
        pattern=to_device(np.arange(records)),
        seen=to_device(resized(np.asarray(residual.seen)[pattern], records)),
        pattern_class=to_device(resized(classes, records)),
        class_spill=_spill(classes, len(residual.names), records),
        weights=resized(residual.weights, records, 1),
        working=None if residual.working is None else _with_identities(residual.working, records),
    )


def _with_identities(blocks: Any, records: int) -> Any:
    identities = np.tile(np.eye(blocks.shape[1]), (records - len(blocks), 1, 1))
    return to_device(np.concatenate([blocks, identities]))
