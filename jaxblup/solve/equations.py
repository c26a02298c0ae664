"""Henderson's mixed-model equations as an operator. No matrix is formed.

    [X' R⁻¹ X    X' R⁻¹ Z            ] [β]   [X' R⁻¹ y]
    [Z' R⁻¹ X    Z' R⁻¹ Z + G⁻¹ ⊗ K⁻¹] [u] = [Z' R⁻¹ y] + forcing

The unknowns are v with u = L_G v, whose prior precision is I ⊗ K⁻¹. G is never inverted, so it
may be singular, and the traits' scales drop out. In a large model they are those of the pedigree's
core, and the records' precision W allows for the absorbed animals.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxblup.arrays import Columns, Scalar, take
from jaxblup.kernels.blocks import inverse_root, multiply
from jaxblup.kernels.cg import conjugate_gradients
from jaxblup.kernels.columnwise import columnwise
from jaxblup.kernels.vectors import PerColumn, Search, inner
from jaxblup.model.model import RESIDUAL, Model
from jaxblup.model.predictor import Effects
from jaxblup.model.variances import Variances, are_valid, roots_of
from jaxblup.solve.absorption import (
    Absorbed,
    absorptions,
    forced_through,
    record_weights,
    what_is_left,
)
from jaxblup.solve.cg import Progress, Status, judge
from jaxblup.solve.preconditioner import (
    Points,
    Preconditioner,
    Unknowns,
    build_preconditioner,
    effects_at,
)
from jaxblup.solve.records import Load, Records, scaled

MAX_ITERATIONS = 5_000
_LARGE = 300_000


class Location(NamedTuple):
    """A value for every effect of the model."""

    absorbed: Columns
    beta: Columns
    effects: Effects


def zero_location(model: Model, batch: int) -> Location:
    def zeros(*shape: int) -> Columns:
        return jnp.zeros((*shape, batch), model.y.dtype)

    effects = {term.name: zeros(term.size, term.effects) for term in model.terms}
    absorbed, beta = zeros(*model.fixed.absorbed_free.shape), zeros(*model.fixed.free.shape)
    return Location(absorbed, beta, effects)


class Solved(NamedTuple):
    location: Location  # the effects leave out fixed genetic groups
    alpha: Columns  # R⁻¹ ê, which is P y
    dual: Effects  # (G ⊗ K)⁻¹ û, found as Z' α, which needs no inverse


class _Image(NamedTuple):
    """C p, but for its last pass."""

    sums: Unknowns
    points: Points


class Equations(eqx.Module):
    model: Model
    roots: Variances
    absorbed: Absorbed
    records: Records
    preconditioner: Preconditioner
    valid: Bool[Array, ""]
    tol: Scalar
    max_iterations: Array
    drawn: bool = eqx.field(static=True)  # the responses come from the model, with β = 0

    def effects(self, z: Effects) -> Effects:
        """u = L B z, on the cores."""
        return scaled(self.roots, self.preconditioner.expand(z))

    def operator(self, x: Unknowns) -> Unknowns:
        """The coefficient matrix, after absorption and in the preconditioner's coordinates."""
        points = self.preconditioner.at(x.terms)
        sums = self.records.sums(Load(beta=x.beta, v=effects_at(points)))
        return Unknowns(sums.beta, self.preconditioner.reduce(sums.terms, points))

    def descend(self, search: Search) -> tuple[Unknowns, Unknowns, PerColumn, _Image]:
        x, beta, points, of_prior = self.preconditioner.descend(search)
        sums = self.records.sums(Load(beta=beta, v=effects_at(points)))
        direction = Unknowns(beta, {name: point.z for name, point in points.items()})
        image = _Image(Unknowns(sums.beta, sums.terms), points)
        return x, direction, of_prior + sums.energy, image

    def ascend(
        self, image: _Image, residual: Unknowns, length: PerColumn
    ) -> tuple[Unknowns, PerColumn]:
        return self.preconditioner.ascend(*image, residual, length)

    def iterate(self, rhs: Unknowns, start: Unknowns | None = None) -> tuple[Unknowns, Progress]:
        # A drawn response has errors of order one a record, however large its signal. Held to
        # that scale, the tolerance still suffices at a heritability near one.
        initial = self.energy(rhs)
        observations = self.model.true_rows(RESIDUAL) * self.model.y.shape[1]
        reference = jnp.minimum(initial, observations) if self.drawn else initial
        goal = self.tol**2 * reference

        def residual(x: Unknowns) -> Unknowns:
            return jax.tree.map(jnp.subtract, rhs, self.operator(x))

        if start is None:
            first = (jax.tree.map(jnp.zeros_like, rhs), rhs, initial)
        else:  # no start helps where the solution is zero
            start = jax.tree.map(lambda x: jnp.where(reference[None, None] > 0, x, 0), start)
            left_over = residual(start)
            first = (start, left_over, self.energy(left_over))
        x, iterations = conjugate_gradients(self, *first, goal, self.max_iterations)
        left = self.energy(residual(x))
        progress = judge(left, reference, self.tol, iterations, self.max_iterations)
        status = jnp.where(self.valid, progress.status, jnp.int32(Status.INVALID_VARIANCES))
        return x, progress._replace(status=status)

    def energy(self, residual: Unknowns) -> PerColumn:
        return inner(residual, self.preconditioner(residual))

    def solve(
        self, y: Columns | None, forcing: Location | None = None, start: Location | None = None
    ) -> tuple[Solved, Progress]:
        """Solve for a batch of responses, which must be finite even where not observed."""
        if y is None:
            assert forcing is not None
            y = jnp.zeros((*self.model.y.shape, forcing.beta.shape[-1]), self.model.y.dtype)
        return _solve(self, (y, forcing, start))


@columnwise
def _solve(
    equations: Equations, columns: tuple[Columns, Location | None, Location | None]
) -> tuple[Solved, Progress]:
    y, forcing, start = columns
    model, records, preconditioner = equations.model, equations.records, equations.preconditioner
    if forcing is not None:
        y, on_cores = forced_through(equations.absorbed, y, forcing.effects)
    load = Load(model.plan.sort(y), forcing=None if forcing is None else forcing.absorbed)

    levels, beta, _ = zero_location(model, y.shape[-1])
    if not equations.drawn:
        load, levels, beta = _without_fixed_effects(equations, load)

    _, rhs_beta, t, _ = records.sums(load)
    if forcing is not None:
        rhs_beta += jnp.where(model.fixed.free[:, :, None], forcing.beta, 0)
        t = jax.tree.map(jnp.add, t, scaled(equations.roots, on_cores, transposed=True))
    first = None if start is None else _coordinates(equations, start, beta)
    x, progress = equations.iterate(Unknowns(rhs_beta, preconditioner.reduce(t)), first)

    v = preconditioner.expand(x.terms)
    more, alpha = records.absorb(load._replace(beta=-x.beta, v=jax.tree.map(jnp.negative, v)))
    alpha = model.plan.unsort(alpha)
    dual = {term.name: term.transpose(alpha) for term in model.terms}
    if forcing is not None:
        dual = jax.tree.map(jnp.add, dual, forcing.effects)
    effects = scaled(equations.roots, v)
    effects |= {n: one.lift(effects[n], dual[n]) for n, one in equations.absorbed.items()}
    return Solved(Location(levels + more, beta + x.beta, effects), alpha, dual), progress


def _without_fixed_effects(equations: Equations, load: Load) -> tuple[Load, Columns, Columns]:
    """With the levels and the β that were taken out. The tolerance is relative, so large fixed
    effects would use it up."""
    predictor = equations.records.predictor
    assert load.y is not None
    levels, sums, t, _ = equations.records.sums(Load(load.y))
    beta = equations.preconditioner.solve_fixed(sums)
    fitted = take(levels, predictor.fixed.absorbed)
    fitted += predictor.apply(beta, jax.tree.map(jnp.zeros_like, t))
    return load._replace(y=load.y - fitted), levels, beta


def _coordinates(equations: Equations, start: Location, beta: Columns) -> Unknowns:
    effects = equations.model.plan.on_cores(start.effects)
    v = {name: multiply(inverse_root(equations.roots[name]), u) for name, u in effects.items()}
    return Unknowns(start.beta - beta, equations.preconditioner.coordinates(v))


def is_large(model: Model) -> bool:
    """Whether its samples are bound by memory traffic, so that float32 and more devices pay."""
    has_dense_block = any(term.structure.holds_dense_block for term in model.terms)
    return model.predictor.entries >= _LARGE and not has_dense_block


def default_tolerance(model: Model) -> float:
    return 1e-8 if model.y.dtype == jnp.float64 else 1e-5


def set_up(
    model: Model,
    variances: Variances,
    tol: Scalar | float,
    max_iterations: Array | int = MAX_ITERATIONS,
    peeled: bool = True,
    drawn: bool = False,
) -> Equations:
    """The equations at these variances. Derivatives do not pass through them; see implicit.py."""
    model, variances = jax.lax.stop_gradient((model, variances))
    return differentiable_equations(model, variances, tol, max_iterations, peeled, drawn)


def differentiable_equations(
    model: Model,
    variances: Variances,
    tol: Scalar | float,
    max_iterations: Array | int = MAX_ITERATIONS,
    peeled: bool = True,
    drawn: bool = False,
) -> Equations:
    """Their operator and preconditioner have derivatives; their iterations never do."""
    roots, residual, plan = roots_of(variances), model.residual, model.plan
    absorbed = absorptions(model, variances)
    weight = plan.sort(record_weights(model, variances, absorbed))
    predictor = plan.arrange(what_is_left(model.predictor, absorbed))
    records = Records.of(predictor, roots, weight, plan.runs)
    random = {term.name: variances[term.name] for term in model.terms}
    precision, seen = residual.precision(variances), residual.seen
    if residual.replaced_by:
        precision, seen = weight, plan.sort(residual.observed.astype(weight.dtype)) > 0
    positive = jnp.where(seen, jnp.diagonal(precision, axis1=1, axis2=2) > 0, True).all()
    return Equations(
        model=model,
        roots=roots,
        absorbed=absorbed,
        records=records,
        preconditioner=build_preconditioner(model, records, roots, peeled),
        valid=are_valid(random, roots) & positive,
        tol=jnp.asarray(tol, model.y.dtype),
        max_iterations=jnp.asarray(max_iterations, jnp.int32),
        drawn=drawn,
    )
