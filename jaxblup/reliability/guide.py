"""The guided estimator's guide: the errors that the preconditioner M implies for all animals."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxblup.arrays import Blocks, Columns, HostBlocks, HostMatrix, take, to_host
from jaxblup.covariance.additive import Peeled, guessed_blocks
from jaxblup.covariance.base import plus_identity
from jaxblup.kernels.blocks import between, multiply
from jaxblup.model.core import own_part, relationship_of
from jaxblup.model.predictor import Effects
from jaxblup.reliability.views import Quantity, View, Views
from jaxblup.solve.equations import Equations
from jaxblup.solve.preconditioner import Unknowns
from jaxblup.solve.programs import program
from jaxblup.solve.records import Load


class Lift(NamedTuple):
    """From errors on the cores to those of all animals.

    An absorbed animal's is H x = F u − d G Z' α, with α what the records pass makes of x. The
    local part H0 x has, for α, only what its own parents add to its own record.
    """

    equations: Equations
    left: Blocks

    @classmethod
    def of(cls, equations: Equations) -> "Lift":
        return cls(equations, equations.records.left())

    def local(self, u: Effects) -> Effects:
        """H0 u."""
        return u | {n: self._lifted(n, u[n], self._own(n, u[n])) for n in self.equations.absorbed}

    def corrected(self, u: Effects, x: Unknowns, times: int) -> Effects:
        """H0 u + times · (H − H0) x."""
        equations, lifted = self.equations, dict(u)
        if not equations.absorbed:
            return lifted
        v = equations.preconditioner.expand(x.terms)
        alpha = equations.records.absorb(Load(beta=x.beta, v=v)).alpha
        for name in equations.absorbed:
            of_x = multiply(equations.roots[name], v[name])
            both = self._own(name, u[name] - times * of_x) + times * alpha
            lifted[name] = self._lifted(name, u[name], both)
        return lifted

    def _own(self, name: str, u: Columns) -> Columns:
        term = own_part(self.equations.records.predictor.term(name))
        return multiply(self.left, term.apply(u, self.left.shape[1]))

    def _lifted(self, name: str, u: Columns, alpha: Columns) -> Columns:
        absorbed, plan = self.equations.absorbed[name], self.equations.model.plan
        return absorbed.lift(u, -own_part(absorbed.term).transpose(plan.unsort(alpha)))


def guide(equations: Equations, views: Views) -> dict[Quantity, HostMatrix]:
    """The variance of each view under M⁻¹."""
    preconditioner, blocks = equations.preconditioner, {}
    for name, basis in preconditioner.bases.items():
        if name in equations.absorbed:
            relationship = relationship_of(equations.model.term(name))
            blocks[name] = guessed_blocks(relationship, _all_gains(equations, name))
        else:
            blocks[name] = basis.variance()
    for name, link in preconditioner.attachments.items():
        owner = np.asarray(equations.model.term(name).owner)
        coupling, of_host = to_host(link.coupling), blocks[link.host][owner]
        blocks[name] = blocks[name] + coupling @ of_host @ coupling.mT
    return {
        quantity: _of_view(view, to_host(equations.roots[view.term]), blocks[view.term])
        for quantity, view in views.items()
    }


def _of_view(view: View, root: HostMatrix, standardised: HostBlocks) -> HostMatrix:
    """In one product, so that no second array of blocks is made."""
    rows = root if view.combinations is None else to_host(view.combinations) @ root
    squares = np.einsum("qa,qb->abq", rows, rows).reshape(-1, len(rows))
    entries = standardised.reshape(len(standardised), -1)
    return to_host(entries @ squares.astype(entries.dtype))


@program("name")
def _all_gains(equations: Equations, name: str) -> Blocks:
    """The core's, and for an absorbed animal I − d L' Z' · left · Z L."""
    core, term = equations.model.plan.cores[name], equations.model.term(name)
    root = equations.roots[name]
    on_core = equations.preconditioner.bases[name]
    assert isinstance(on_core, Peeled)
    left = equations.model.plan.unsort(equations.records.left())
    information = between(root, own_part(term).own_information(left), root)
    absorbed = plus_identity(-core.absorbed_variance(term)[:, None, None] * information)
    return jnp.where(core.is_absorbed[:, None, None], absorbed, take(on_core.gain, core.sources[0]))
