"""The coordinates and block pivots in which the equations are nearly the identity."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxblup.arrays import Blocks, Columns, Index, take
from jaxblup.covariance.additive import Peeled
from jaxblup.covariance.base import Ascent, Basis, Descent, Point
from jaxblup.kernels.blocks import between, invert_within, multiply
from jaxblup.kernels.cpu import iteration as native
from jaxblup.kernels.forms import two_forms
from jaxblup.kernels.rows import scatter
from jaxblup.kernels.vectors import PerColumn, Search, add_scaled, inner
from jaxblup.model.core import between_mates
from jaxblup.model.fixed import Fixed
from jaxblup.model.model import Model
from jaxblup.model.predictor import Effects
from jaxblup.model.residual import Residual
from jaxblup.model.variances import Variances
from jaxblup.solve.families import for_families
from jaxblup.solve.records import Records

Points = dict[str, Point]


def effects_at(points: Points) -> Effects:
    return {name: point.v for name, point in points.items()}


class Unknowns(NamedTuple):
    beta: Columns
    terms: Effects


class Attachment(eqx.Module):
    """A term eliminated into its host: v = z − coupling · v_host[owner]."""

    coupling: Blocks
    owner: Index
    host: str = eqx.field(static=True)

    def inherited(self, host: Columns) -> Columns:
        return multiply(self.coupling, take(host, self.owner))

    def pass_on(self, host: Columns, reduced: Columns) -> Columns:
        return scatter(host, self.owner, -multiply(self.coupling.mT, reduced))


@two_forms(native.independent_descent)
def _attached_descent(basis: Basis, search: Search, link: Attachment, host: Columns) -> Descent:
    x, z = search.turned(basis.precondition(search.residual))
    v = z - link.inherited(host)
    return Descent(x, Point(z, v), inner(v, v))


@two_forms(native.attached_ascent)
def _attached_ascent(
    basis: Basis,
    link: Attachment,
    t: Columns,
    host: Columns,
    point: Point,
    residual: Columns,
    length: PerColumn,
) -> tuple[Ascent, Columns]:
    """With the host's sums, to which it has added."""
    residual = add_scaled(residual, -length, t + point.v)
    ascent = Ascent(residual, inner(residual, basis.precondition(residual)))
    return ascent, link.pass_on(host, t + point.v)


class Preconditioner(eqx.Module):
    bases: dict[str, Basis]
    attachments: dict[str, Attachment]
    fixed: Fixed
    fixed_inverse_pivot: Blocks

    def at(self, z: Effects) -> Points:
        points = {name: basis.at(z[name]) for name, basis in self.bases.items()}
        for name, link in self.attachments.items():
            points[name] = Point(z[name], points[name].v - link.inherited(points[link.host].v))
        return points

    def expand(self, z: Effects) -> Effects:
        """The standardised effects v = B z."""
        return effects_at(self.at(z))

    def coordinates(self, v: Effects) -> Effects:
        links = self.attachments.items()
        v = v | {name: v[name] + link.inherited(v[link.host]) for name, link in links}
        return {name: basis.coordinates(v[name]) for name, basis in self.bases.items()}

    def reduce(self, t: Effects, points: Points | None = None) -> Effects:
        """B' (t + K⁻¹ v) at these points, or B' t without them."""
        t, reduced = dict(t), {}
        for name, link in self.attachments.items():
            reduced[name] = t[name] if points is None else t[name] + points[name].v
            t[link.host] = link.pass_on(t[link.host], reduced[name])
        for name in self._unattached:
            reduced[name] = self.bases[name].reduce(t[name], points[name] if points else None)
        return reduced

    def descend(self, search: Search) -> tuple[Unknowns, Columns, Points, PerColumn]:
        """x after the last step; the new direction, in β and in the terms; and its v' K⁻¹ v."""
        x, direction, residual, *pace = search

        def of(name: str) -> Search:
            return Search(x.terms[name], direction.terms[name], residual.terms[name], *pace)

        of_beta = Search(x.beta, direction.beta, residual.beta, *pace)
        moved, beta = of_beta.turned(self.solve_fixed(residual.beta))
        descents = {name: self.bases[name].descend(of(name)) for name in self._unattached}
        for name, link in self.attachments.items():
            host = descents[link.host].point.v
            descents[name] = _attached_descent(self.bases[name], of(name), link, host)
        return (
            Unknowns(moved, {name: descent.x for name, descent in descents.items()}),
            beta,
            {name: descent.point for name, descent in descents.items()},
            sum((descent.energy for descent in descents.values()), jnp.zeros_like(search.length)),
        )

    def ascend(
        self, sums: Unknowns, points: Points, residual: Unknowns, length: PerColumn
    ) -> tuple[Unknowns, PerColumn]:
        """The residual after a step along these points, given the records' sums; and its energy."""
        t, ascents = dict(sums.terms), {}
        for name, link in self.attachments.items():
            step = (points[name], residual.terms[name], length)
            both = _attached_ascent(self.bases[name], link, t[name], t[link.host], *step)
            ascents[name], t[link.host] = both
        for name in self._unattached:
            step = (points[name], residual.terms[name], length)
            ascents[name] = self.bases[name].ascend(t[name], *step)
        beta = add_scaled(residual.beta, -length, sums.beta)
        energies = (ascent.energy for ascent in ascents.values())
        terms = {name: ascent.residual for name, ascent in ascents.items()}
        return Unknowns(beta, terms), sum(energies, inner(beta, self.solve_fixed(beta)))

    @property
    def _unattached(self) -> list[str]:
        return [name for name in self.bases if name not in self.attachments]

    def solve_fixed(self, beta: Columns) -> Columns:
        whitened = self.fixed.whiten(beta, transposed=True)
        return self.fixed.whiten(multiply(self.fixed_inverse_pivot, whitened))

    def __call__(self, r: Unknowns) -> Unknowns:
        terms = {name: basis.precondition(r.terms[name]) for name, basis in self.bases.items()}
        return Unknowns(self.solve_fixed(r.beta), terms)


def build_preconditioner(
    model: Model, records: Records, roots: Variances, peeled: bool
) -> Preconditioner:
    predictor, left = records.predictor, records.left()

    def standardised(blocks: Blocks, rows: str, columns: str) -> Blocks:
        return between(roots[rows], blocks, roots[columns])

    blocks = {
        t.name: standardised(t.own_information(left), t.name, t.name) for t in predictor.terms
    }
    bases: dict[str, Basis] = {}
    attachments: dict[str, Attachment] = {}
    for term in sorted(predictor.terms, key=lambda term: term.host is None):
        basis_for = term.structure.basis if peeled else term.structure.diagonal_basis
        bases[term.name] = basis_for(blocks[term.name])
        # Two terms on one host would each claim the same information; the first takes it.
        taken = term.host in [link.host for link in attachments.values()]
        if peeled and term.host is not None and term.owner is not None and not taken:
            cross = term.information(left, predictor.term(term.host), term.incidences[0].column)
            cross = standardised(cross, term.name, term.host)
            coupling = multiply(bases[term.name].inverse_pivot, cross)
            blocks[term.host] = scatter(
                blocks[term.host], term.owner, -multiply(cross.mT, coupling)
            )
            attachments[term.name] = Attachment(coupling, term.owner, term.host)
    for name, core in model.plan.cores.items():
        if core.families is not None and isinstance(basis := bases[name], Peeled):
            link = between_mates(predictor.term(name), core.families.mate, left)
            link = standardised(link, name, name)
            bases[name] = for_families(basis, core.families, link, records, name)
    fixed_inverse_pivot = _fixed_inverse_pivot(records, model.residual)
    return Preconditioner(bases, attachments, predictor.fixed, fixed_inverse_pivot)


def _fixed_inverse_pivot(records: Records, residual: Residual) -> Blocks:
    """Whitened columns are alike across traits, so each gets the records' mean precision."""
    scale = jnp.sqrt(jnp.where(residual.observed, residual.weights, 0).sum(axis=0))
    mean = records.weight.sum(axis=0) / jnp.outer(scale, scale)
    free = records.predictor.fixed.free
    return invert_within(jnp.broadcast_to(mean, (len(free), *mean.shape)), free)
