"""Which fixed columns, genetic groups among them, a set of records can estimate.

The constraint: the factor with most levels carries the mean. Any other column that earlier ones
span is set to zero. That is a factor's first level, and the group that contributes most.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from jaxblup.arrays import HostIndex, HostMask, HostVector, to_device, to_host
from jaxblup.model.aliasing import LargeTerm, Rank, analyse
from jaxblup.model.fixed import Fixed
from jaxblup.model.matrices import fixed_matrix
from jaxblup.model.random import RandomTerm

_LEAST_SHARE, _LEAST_RECORDS = 0.1, 50


def are_strays(records: float, of_all: float) -> bool:
    """Whether so many records' worth is too little to estimate a group by."""
    return records < min(_LEAST_SHARE * of_all, _LEAST_RECORDS)


@dataclass(frozen=True)
class TraitDesign:
    """One trait's X: the absorbed levels, then the columns of β."""

    fixed: Fixed
    terms: Sequence[RandomTerm]
    trait: int
    dense: int  # columns of β before the large terms
    matrix: sp.csr_array

    @classmethod
    def of(
        cls,
        fixed: Fixed,
        terms: Sequence[RandomTerm],
        fractions: sp.csr_array | None,
        trait: int,
        dense: int,
    ) -> "TraitDesign":
        return cls(fixed, terms, trait, dense, fixed_matrix(fixed, terms, fractions, trait))

    @property
    def levels(self) -> int:
        return len(self.fixed.absorbed_free)

    @property
    def is_group(self) -> HostMask:
        place = np.arange(self.matrix.shape[1]) - self.levels
        first = min((groups.offset for groups in self.fixed.groups), default=self.dense)
        return (place >= first) & (place < self.dense)

    def totals(self, weights: HostVector) -> HostVector:
        """How much each column contributes to records of these weights; 0 leaves one out."""
        return np.sqrt(weights) @ abs(self.matrix)

    def constrained(self, weights: HostVector, allowed: HostMask) -> Rank:
        """The rank, under the constraint that this module states."""
        if self.has_unknown_ids():
            allowed = self.estimable_groups(weights, allowed)
        return self.rank(weights, allowed)

    def rank(self, weights: HostVector, allowed: HostMask) -> Rank:
        used = weights > 0
        matrix = self.matrix.copy() if used.all() else self.matrix[used]
        roots = np.repeat(np.sqrt(weights[used]), np.diff(matrix.indptr))
        matrix.data *= roots * allowed[matrix.indices]
        matrix.eliminate_zeros()
        absorbed, beta = matrix[:, : self.levels], matrix[:, self.levels :]
        large = []
        for term in self.fixed.terms:
            if term.offset >= self.dense:
                values = None if term.values is None else to_host(term.values)[used]
                large.append(LargeTerm(beta[:, term.rows], values))
        order = self._order((self.totals(weights) * allowed)[self.levels :])
        return analyse(absorbed, beta[:, : self.dense], order, large)

    def estimable_groups(self, weights: HostVector, allowed: HostMask) -> HostMask:
        """`allowed`, without the groups that must be zero.

        A record whose dam is unknown has no maternal effect, so a few such records would be the
        base of that effect. They are counted to the largest group, which then is the base. Many
        such records make as good a base as a group does, and are left.
        """
        filled = replace(self, matrix=self.matrix + self._unknown_ids(weights, allowed))
        free = np.concatenate([np.ones(self.levels, bool), filled.rank(weights, allowed).free])
        return allowed & (free | ~self.is_group)

    def has_unknown_ids(self) -> bool:
        grouped = {groups.term for groups in self.fixed.groups}
        parts = [part for term in self.terms if term.name in grouped for part in term.incidences]
        return any(not part.known().all() for part in parts)

    def _unknown_ids(self, weights: HostVector, allowed: HostMask) -> sp.csr_array:
        """What the records without an id would add to the largest group's column."""
        totals, named = self.totals(weights) * allowed, {term.name: term for term in self.terms}
        total = sp.csr_array(self.matrix.shape)
        for groups in self.fixed.groups:
            for part in named[groups.term].incidences:
                rows = np.flatnonzero(~part.known() & (weights > 0))
                if not are_strays(len(rows), int(np.count_nonzero(weights))):
                    continue
                for _, effect, c in (link for link in part.links if link[0] == self.trait):
                    own = groups.rows(groups.cells[effect][0])
                    column = self.levels + own.start + _last_largest(totals[self.levels :][own])
                    values = part.nominal_share * part.regressor(c)[rows]
                    total += sp.csr_array((values, (rows, np.full(len(rows), column))), total.shape)
        return total

    def _order(self, totals: HostVector) -> HostIndex:
        """The small columns, those to be kept first: later levels, and the smaller groups."""
        order = [np.zeros(0, int)]
        for term in self.fixed.terms:
            if term.offset < self.dense:
                by_level = np.arange(term.rows.start, term.rows.stop).reshape(-1, term.width)
                order.append(by_level[::-1].ravel())
        first_group = sum(map(len, order))
        groups = first_group + np.argsort(totals[first_group : self.dense], kind="stable")
        return np.concatenate([*order, groups])


def _last_largest(values: HostVector) -> int:
    return int(np.argsort(values, kind="stable")[-1])


def with_ranks(fixed: Fixed, ranks: Sequence[Rank]) -> Fixed:
    """With each trait's free columns, and the preconditioner that goes with them."""
    return replace(
        fixed,
        free=to_device(np.column_stack([rank.free for rank in ranks])),
        whitening=to_device([rank.whitening for rank in ranks]),
        precedence=to_device([rank.order for rank in ranks]),
        scaling=to_device(np.column_stack([rank.scaling for rank in ranks])),
    )
