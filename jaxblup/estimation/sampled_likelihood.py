"""The restricted log-likelihood at any size.

    −2ℓ = (n − p) log 2π + log |R| + Σ log |K| + log |C| + y' P y

C is the coefficient matrix. With the preconditioner M⁻¹ = S S', log |C| = log |M| + log |S' C S|.
The first is a sum of log pivots. The second is small, and is the mean of s' log(S' C S) s over sign
vectors s. The gradient is that of this very estimate, so it passes through S as well.
"""

import math
import zlib
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxblup.arrays import Blocks, Columns, Index, Scalar
from jaxblup.derivatives import first_order
from jaxblup.estimation.stand_ins import Data, half_of_ypy
from jaxblup.kernels.blocks import multiply, square_roots
from jaxblup.kernels.draws import signs
from jaxblup.kernels.vectors import PerColumn, inner
from jaxblup.model.model import Model
from jaxblup.model.simulate import drawn
from jaxblup.model.variances import Variances
from jaxblup.sampling.loop import accumulate, only_used
from jaxblup.sampling.moments import Moments
from jaxblup.sampling.schedule import Schedule
from jaxblup.sampling.tally import Tally
from jaxblup.solve.equations import Equations, differentiable_equations
from jaxblup.solve.preconditioner import Unknowns
from jaxblup.solve.programs import program, shapes_of
from jaxblup.solve.shifted import WEIGHTS, logarithm


class Inputs(NamedTuple):
    model: Model
    variances: Variances
    key: PRNGKeyArray
    tol: Scalar

    def data(self) -> Data:
        return Data.of(self.model, self.variances, self.tol)


class Probed(NamedTuple):
    values: Float[Array, " samples"]  # each probe's estimate of the log-likelihood
    status: Int[Array, ""]


class _Whitened(eqx.Module):
    """S' C S."""

    equations: Equations
    fixed_root: Blocks
    roots: dict[str, Blocks]  # of the inverse pivots

    @classmethod
    def of(cls, equations: Equations) -> "_Whitened":
        preconditioner = equations.preconditioner
        roots = {name: square_roots(b.inverse_pivot) for name, b in preconditioner.bases.items()}
        return cls(equations, square_roots(preconditioner.fixed_inverse_pivot), roots)

    def __call__(self, x: Unknowns) -> Unknowns:
        fixed = self.equations.model.fixed
        beta = fixed.whiten(multiply(self.fixed_root, x.beta))
        terms = {name: multiply(root, x.terms[name]) for name, root in self.roots.items()}
        image = self.equations.operator(Unknowns(beta, terms))
        beta = multiply(self.fixed_root.mT, fixed.whiten(image.beta, transposed=True))
        terms = {name: multiply(root.mT, image.terms[name]) for name, root in self.roots.items()}
        return Unknowns(beta, terms)

    def known_logdet(self) -> Scalar:
        """log |R| + Σ log |K| + log |M|, with the absorbed factor's pivots."""
        records = self.equations.records
        fixed, terms = records.predictor
        diagonals = (jnp.diagonal(fixed.whitening, axis1=1, axis2=2), fixed.scaling)
        halves = [
            _log_diagonal(square_roots(records.weight)).sum(),
            _log_diagonal(square_roots(records.absorbed_inverse)).sum(),
            _log_diagonal(self.fixed_root).sum(),
            *(_log_of_positive(diagonal).sum() for diagonal in diagonals),
        ]
        priors = [term.effects * term.structure.basis_logdet() for term in terms]
        for term in terms:  # the pivot may be one block for all rows
            logs = _log_diagonal(self.roots[term.name])
            halves.append(logs.sum() * (term.structure.rank / len(logs)))
        return sum(priors) - 2 * jnp.stack(halves).sum()


def _log_of_positive(x: Array) -> Array:
    """What does not exist has a zero here."""
    return jnp.log(jnp.where(x > 0, x, 1))


def _log_diagonal(roots: Blocks) -> Float[Array, "rows effects"]:
    return _log_of_positive(jnp.diagonal(roots, axis1=1, axis2=2))


def _probes(model: Model, key: PRNGKeyArray, samples: Index) -> Unknowns:
    """A term's probes follow from its name, so two models share those of their common terms."""

    def of(name: str, shape: tuple[int, int]) -> Columns:
        return drawn(model, name, shape, signs, key, (zlib.crc32(name.encode()) >> 1, samples))

    free = model.fixed.free
    beta = jnp.where(free[:, :, None], of("", (free.shape[0], free.shape[1])), 0)
    terms = {term.name: of(term.name, (term.structure.rank, term.effects)) for term in model.terms}
    return Unknowns(beta, model.plan.on_cores(terms))


def _constant(model: Model) -> Scalar:
    """(n − p) log 2π."""
    columns = model.fixed.absorbed_free.sum() + model.fixed.free.sum()
    freedom = (model.residual.observed.sum() - columns).astype(model.y.dtype)
    return freedom * math.log(2 * math.pi)


def _estimate(
    inputs: Inputs, data: Data, count: int, schedule: Schedule, stand_in: bool
) -> tuple[Scalar, Probed]:
    model, variances, key, tol = inputs
    operator = _Whitened.of(differentiable_equations(model, variances, tol))
    frozen = lax.stop_gradient(operator)

    def moved(solutions: Unknowns) -> PerColumn:
        """Zero, with the derivative of s' log(S' C S) s."""
        forms = lax.map(jax.checkpoint(lambda x: inner(x, operator(x))), solutions)
        total = (jnp.asarray(WEIGHTS, forms.dtype)[:, None] * forms).sum(axis=0)
        return total - lax.stop_gradient(total)

    def run(samples: Index, used: Bool[Array, " batch"]) -> Tally:
        probes, settings = only_used(_probes(model, key, samples), used), frozen.equations
        found = logarithm(frozen, probes, settings.tol, settings.max_iterations, stand_in)
        forms = found.forms if found.solutions is None else found.forms + moved(found.solutions)
        progress = [found.progress]
        for term in lax.stop_gradient(model.terms):
            own, remainder = probes.terms[term.name], term.structure.basis_remainder
            if remainder(own) is not None:
                more = logarithm(remainder, own, settings.tol, settings.max_iterations, False)
                forms, progress = forms - more.forms, [*progress, more.progress]
        # Each sample has a place of its own, whose mean is its value over the count.
        places = jnp.arange(count, dtype=samples.dtype)
        placed = jnp.where(places[:, None] == samples[None], forms[None], 0)
        status = jnp.max(jnp.stack([one.status for one in progress]))
        moments = {"forms": Moments.of(placed[None], used)}
        return Tally(moments, status, found.progress.iterations.max())

    steps = schedule.steps(count)
    tally = accumulate(jax.checkpoint(run) if steps > 1 else run, 0, count, steps, schedule)
    known = _constant(model) + 2 * half_of_ypy(model, variances, data) + operator.known_logdet()
    values = -(known + count * tally.moments["forms"].mean[0]) / 2
    status = jnp.maximum(data.solution.status, tally.status)
    values = values * jnp.where(status == 0, jnp.ones_like(known), jnp.nan)
    return values.mean(), Probed(lax.stop_gradient(values), status)


_compiled = program("count", "schedule", "stand_in")(_estimate)


def _value(inputs: Inputs, count: int, schedule: Schedule) -> tuple[Scalar, Probed]:
    return _compiled(inputs, inputs.data(), count, schedule, False)


def _stand_in(inputs: Inputs, count: int, schedule: Schedule) -> tuple[Scalar, Probed]:
    return _estimate(inputs, inputs.data(), count, schedule, True)


def precompile(inputs: Inputs, count: int, schedule: Schedule) -> None:
    data = shapes_of(partial(Data.of, tol=inputs.tol), inputs.model, inputs.variances)
    _compiled.precompile(inputs, data, count, schedule, False)


sampled_likelihood = first_order(
    _value,
    _stand_in,
    "The sampled log_likelihood has first derivatives only. Use method='exact', or the average "
    "information of reml_evidence.",
)
