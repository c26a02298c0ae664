"""The directions in which one trait's fixed effects can move without changing any record.

A function k' β is estimable if it changes along none of them. Random ones show that, and each takes
one least-squares fit: any β, less the estimates that its own X β would give.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from jaxblup.arrays import HostMask, HostMatrix, HostVector, off_device, to_host
from jaxblup.model.coding import Coding
from jaxblup.model.estimability import TraitDesign
from jaxblup.model.functions import Functions
from jaxblup.model.model import Model

_LEAST_TOLERANCE = 1e-7
_TRIED = 2  # directions, for a test of estimability


def fixed_codings(model: Model, trait: int | None = None) -> list[tuple[Coding, slice]]:
    """Each fixed term, of all traits or of one, with its rows in a solution's fixed effects."""
    about, levels = model.description.fixed, len(model.fixed.absorbed_free)
    placed = [(about.absorbed, 0)] if about.absorbed else []
    placed += [(own, levels + term.offset) for own, term in zip(about.codings, model.fixed.terms)]
    if trait is not None:
        products = set(map(frozenset, model.description.formula.equations[trait].fixed))
        placed = [(own, first) for own, first in placed if frozenset(own.product) in products]
    return [(own, slice(first, first + own.size)) for own, first in placed]


def _with_strays(model: Model, trait: int) -> HostMask:
    """The groups' columns of the effects that some records have no id for. Such records could
    estimate a group that is set to zero, so no other columns span it."""
    levels = len(model.fixed.absorbed_free)
    columns = np.zeros(levels + len(model.fixed.free), bool)
    for groups in model.fixed.groups:
        for part in (part for part in model.term(groups.term).incidences if not part.known().all()):
            for _, effect, _ in (link for link in part.links if link[0] == trait):
                columns[levels:][groups.rows(groups.cells[effect][0])] = True
    return columns


class NullSpace:
    def __init__(self, model: Model, trait: int, used: HostMask, holds_base: bool = False) -> None:
        """`used` are the records that count, as stored. With `holds_base`, the genetic groups that
        are set to zero count as known."""
        fixed, fractions = off_device(model.fixed), model.description.group_fractions
        design = TraitDesign.of(fixed, model.terms, fractions, trait, fixed.whitening.shape[1])
        weights = np.broadcast_to(to_host(model.residual.weights), model.y.shape)[:, trait] * used
        self.trait, self.traits, self.levels = trait, len(model.traits), design.levels
        self.gram = sp.csr_array(design.matrix.T @ design.matrix.multiply(weights[:, None]).tocsr())
        self.has_records = self.gram.diagonal() > 0
        self.free = np.concatenate([fixed.absorbed_free, fixed.free])[:, trait] & self.has_records
        is_held = holds_base | (self.has_records & _with_strays(model, trait))
        self.in_model = design.is_group & (self.free | ~is_held)
        for _, rows in fixed_codings(model, trait):
            self.in_model[rows] = True
        reach = (design.matrix != 0).T @ weights
        self.scale = np.sqrt(
            np.divide(self.gram.diagonal(), reach, np.ones(len(reach)), where=reach > 0)
        )
        blocks = [to_host(fixed.whitening[trait]), sp.diags_array(to_host(fixed.scaling[:, trait]))]
        self._whitening, self._total = sp.block_diag(blocks, format="csr"), weights.sum()
        self._rng, self._found = np.random.default_rng(0), np.zeros((len(reach), 0))

    def directions(self, count: int) -> HostMatrix:
        """(columns, count). Times `scale`, their entries are of order one."""
        while self._found.shape[1] < count:
            beta = self._rng.normal(size=len(self.scale)) * self.in_model / self.scale
            self._found = np.column_stack([self._found, beta - self._estimates(beta)])
        return self._found[:, :count]

    @property
    def tolerance(self) -> float:
        """Columns count as aliased when rounding is all that parts them."""
        directions = self.directions(_TRIED)
        left = abs((directions * (self.gram @ directions)).sum(axis=0)).max()
        return max(_LEAST_TOLERANCE, 30 * (left / self._total) ** 0.5)

    def can_estimate(self, functions: Functions) -> HostMask:
        """As far as they concern this trait."""
        changes, slack = self._changes(functions)
        return abs(changes).max(axis=1) <= slack

    def can_compare(self, functions: Functions) -> HostMask:
        """Likewise for the difference of each two."""
        changes, slack = self._changes(functions)
        first, second = (abs(own[:, None] - own) <= slack[:, None] + slack for own in changes.T)
        return first & second

    def _changes(self, functions: Functions) -> tuple[HostMatrix, HostVector]:
        """Along some directions, with how much of that may be rounding."""
        of_trait = np.eye(self.traits)[:, [self.trait]]
        sizes = Functions(abs(functions.mix), abs(functions.rows)) @ np.kron(
            1 / self.scale[:, None], of_trait
        )
        return functions @ np.kron(self.directions(_TRIED), of_trait), self.tolerance * sizes[:, 0]

    def _estimates(self, beta: HostVector) -> HostVector:
        """By the normal equations, with the absorbed factor eliminated."""
        first, free = self.levels, self.free[self.levels :]
        totals = np.where(self.free[:first], self.gram.diagonal()[:first], np.inf)
        across, within = self.gram[:first, first:], self.gram[first:, first:]
        of_levels, of_others = np.split(self.gram @ beta, [first])

        def reduced(x: HostVector) -> HostVector:
            return free * (within @ x - across.T @ (across @ x / totals))

        def guess(r: HostVector) -> HostVector:
            return free * (self._whitening @ (self._whitening.T @ r))

        rhs, shape = free * (of_others - across.T @ (of_levels / totals)), within.shape
        x, least = rhs, 1e-14 * np.linalg.norm(of_others)
        if len(rhs):
            operator, inverse = (
                LinearOperator(shape, own, dtype=float) for own in (reduced, guess)
            )
            x, _ = cg(operator, rhs, rtol=1e-13, atol=least, maxiter=2_000, M=inverse)
        return np.concatenate([(of_levels - across @ x) / totals, x])
