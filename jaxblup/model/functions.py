"""Linear functions k' (β, u) of a model's effects, as sparse rows on the host."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxblup.arrays import HostIndex, HostMatrix, to_host
from jaxblup.model.model import Model

Parts = Mapping[str, sp.sparray]  # by term, over its levels × effects


@dataclass(frozen=True)
class Functions:
    """Each is a sum of shared rows, so that an average over many herds is held only once.

    The unknowns are a solution's fixed effects, row by row, then each term's effects without fixed
    genetic groups.
    """

    mix: sp.csr_array  # (functions, rows)
    rows: sp.csr_array  # (rows, unknowns)

    @classmethod
    def of(cls, model: Model, fixed: sp.sparray | None, effects: Parts) -> "Functions":
        """Of effects as a solution has them, with their groups."""
        count = next(own.shape[0] for own in (fixed, *effects.values()) if own is not None)
        fixed = sp.csr_array((count, fixed_size(model))) if fixed is None else fixed
        nothing = {
            term.name: sp.csr_array((count, term.size * term.effects)) for term in model.terms
        }
        parts = [
            fixed + _through_groups(model, effects, count),
            *(nothing | dict(effects)).values(),
        ]
        return cls(sp.eye_array(count, format="csr"), sp.hstack(parts, format="csr"))

    def __len__(self) -> int:
        return self.mix.shape[0]

    def __add__(self, other: "Functions") -> "Functions":
        mix = sp.hstack([self.mix, other.mix], format="csr")
        return Functions(mix, sp.vstack([self.rows, other.rows], format="csr"))

    def __getitem__(self, chosen: HostIndex) -> "Functions":
        return Functions(self.mix[chosen], self.rows)

    def __matmul__(self, x: HostMatrix) -> HostMatrix:
        """x may hold only the first unknowns."""
        rows = self.rows if len(x) == self.rows.shape[1] else self.rows[:, : len(x)]
        return self.mix @ (rows @ x)

    def combined(self, weights: HostMatrix | sp.sparray) -> "Functions":
        return Functions(sp.csr_array(weights) @ self.mix, self.rows)

    def terms(self, model: Model) -> list[str]:
        """The random terms that any of them may have."""
        has = np.diff([(self.rows.indices < end).sum() for end in _ends(model)]) > 0
        return [term.name for term, own in zip(model.terms, has) if own]

    def columns(self) -> HostMatrix:
        """(unknowns, functions)."""
        return (self.mix @ self.rows).T.toarray()


def fixed_size(model: Model) -> int:
    return model.fixed.absorbed_free.size + model.fixed.free.size


def _ends(model: Model) -> HostIndex:
    return np.cumsum([fixed_size(model), *(term.size * term.effects for term in model.terms)])


def of_trait(matrix: sp.sparray, place: int, count: int) -> sp.csr_array:
    """Each column becomes the one at `place` among `count`, as for one trait or effect."""
    own = sp.csr_array(matrix)
    indices = own.indices.astype(np.int64) * count + place
    return sp.csr_array((own.data, indices, own.indptr), (own.shape[0], own.shape[1] * count))


def at_columns(matrix: sp.sparray, first: int, total: int) -> sp.csr_array:
    own = sp.csr_array(matrix)
    return sp.csr_array((own.data, own.indices + first, own.indptr), (own.shape[0], total))


def _through_groups(model: Model, effects: Parts, count: int) -> sp.csr_array:
    """k' Q, at the groups' places."""
    total, (levels, traits) = (
        sp.csr_array((count, fixed_size(model))),
        model.fixed.absorbed_free.shape,
    )
    for groups in (groups for groups in model.fixed.groups if groups.term in effects):
        for effect, (place, trait) in enumerate(groups.cells):
            own = sp.csr_array(effects[groups.term])[:, effect :: len(groups.cells)]
            shares, first = own @ model.description.group_fractions, groups.rows(place).start
            total += of_trait(
                at_columns(shares, levels + first, total.shape[1] // traits), trait, traits
            )
    return total


def as_unknowns(model: Model, fixed: Any, effects: Mapping[str, Any]) -> HostMatrix:
    """From arrays as a solution has them, each with a last axis of columns."""
    fixed, own = to_host(fixed), {name: to_host(u).copy() for name, u in effects.items()}
    beta = fixed[len(model.fixed.absorbed_free) :]
    for groups in model.fixed.groups:
        for effect, (place, trait) in enumerate(groups.cells):
            shares = model.description.group_fractions @ beta[groups.rows(place), trait]
            own[groups.term][:, effect] -= shares
    parts = (fixed, *(own[term.name] for term in model.terms))
    return np.vstack([part.reshape(-1, part.shape[-1]) for part in parts])


def in_parts(model: Model, x: HostMatrix) -> tuple[HostMatrix, dict[str, HostMatrix]]:
    """The fixed effects and each term's, from (unknowns, columns)."""
    fixed, *others = np.split(x, _ends(model)[:-1])
    effects = {t.name: own.reshape(t.size, t.effects, -1) for t, own in zip(model.terms, others)}
    return fixed.reshape(-1, model.y.shape[1], x.shape[1]), effects
