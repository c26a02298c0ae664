"""What the data say at given variances, by Monte Carlo.

With α = P y, the score for a parameter is ½ (α' V̇ α − tr(P V̇)), and the average information
is ½ (V̇ α)' P (V̇ α). For a term with K = L L', α' V̇ α is the sum of squares of L' Z' α: in a
pedigree, of the predicted Mendelian terms. Only the trace needs samples.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxblup.arrays import Columns, Index, Scalar, Square, contract, take
from jaxblup.estimation.parameters import Information, Layout, Theta
from jaxblup.kernels.blocks import inverse_root
from jaxblup.kernels.draws import signs
from jaxblup.kernels.vectors import cross_products
from jaxblup.model.model import RESIDUAL, Effects, Model
from jaxblup.model.simulate import realise, standard_draws
from jaxblup.reliability.formulations import Spread, asymptotic_estimate
from jaxblup.sampling.loop import accumulate, only_used
from jaxblup.sampling.moments import Moments
from jaxblup.sampling.schedule import Schedule
from jaxblup.sampling.tally import Tally
from jaxblup.solve.cg import Progress
from jaxblup.solve.equations import Equations, zero_location
from jaxblup.solve.programs import Program, program

Products = dict[str, Float[Array, "effects effects batch"]]


SAMPLE_TOLERANCE = 1e-4


class Evidence(NamedTuple):
    """Derivatives are with respect to the standardised parameters θ."""

    score: Theta
    information: Information
    noise: Information  # the score's Monte Carlo covariance
    loglik: Scalar  # NaN unless exact
    status: Int[Array, ""]


class FromData(NamedTuple):
    squares: Theta  # α' V̇ α for each parameter
    information: Information
    status: Int[Array, ""]  # the worst of its solves


def products(model: Model, left: Effects, right: Effects) -> Products:
    """Σ left_a · right_b over each term's rows, and over the records of each residual class."""
    sums = {term.name: cross_products(left[term.name], right[term.name]) for term in model.terms}
    names, a, b = model.residual.names, left[RESIDUAL], right[RESIDUAL]
    if len(names) == 1:
        return sums | {names[0]: cross_products(a, b)}
    return sums | dict(zip(names, model.residual.class_sums(a[:, :, None] * b[:, None])))


def latent_dual(model: Model, alpha: Columns) -> Effects:
    """L' Z' α. Times L_G' it is the prediction of the standard draws."""
    dual = {
        term.name: term.structure.colour_transpose(term.transpose(alpha)) for term in model.terms
    }
    return dual | {RESIDUAL: alpha / model.residual.root_weights}


@program("schedule")
def from_data(
    model: Model,
    layout: Layout,
    units: Theta,
    alpha: Columns,
    equations: Equations,
    schedule: Schedule,
) -> FromData:
    latent = latent_dual(model, alpha)
    squares = layout.derivative(products(model, latent, latent))[:, 0] * units
    spread = {term.name: term.structure.colour(latent[term.name]) for term in model.terms}
    spread[RESIDUAL] = latent[RESIDUAL]
    units, spread = schedule.narrow((units, spread))
    model, count = equations.model, len(layout.entries)
    batch, root_weights = min(schedule.batch, count), model.residual.root_weights

    def columns(chosen: Index) -> tuple[Array, Array]:
        """The chosen parameters' rows of (V̇ α)' P (V̇ α), and the status of their solves."""
        is_chosen = jnp.arange(count)[:, None] == chosen[None]
        rates = layout.matrices(jnp.where(is_chosen, units[:, None], 0))
        effects = {
            t.name: contract("abk,lb->lak", rates[t.name], spread[t.name][..., 0])
            for t in model.terms
        }
        by_class = jnp.stack([rates[name] for name in model.residual.names])
        by_record = by_class if len(by_class) == 1 else take(by_class, model.residual.classes)
        variates = model.apply(zero_location(model, batch).beta, effects)
        variates += (by_record * spread[RESIDUAL][:, None]).sum(axis=2) / root_weights
        own, progress = equations.solve(variates)
        dual = own.dual | {RESIDUAL: own.alpha / root_weights}
        rows = layout.derivative(products(model, spread, dual))
        return rows.T * units[None], progress.status.max()

    chosen = np.arange(count + -count % batch).reshape(-1, batch)
    rows, status = lax.map(columns, chosen)
    information = rows.reshape(-1, count)[:count].astype(squares.dtype)
    return FromData(squares, (information + information.T) / 4, status.max())


@program("steps", "schedule", "formulation")
def sample_traces(
    equations: Equations,
    layout: Layout,
    units: Theta,
    key: PRNGKeyArray,
    first: Array,
    stop: Array,
    steps: int,
    schedule: Schedule,
    formulation: str,
) -> Tally:
    """The moments of each sample's estimate of tr(P V̇), per standardised parameter."""
    model, units = equations.model, schedule.narrow(units)
    equations = replace(equations, drawn=True)

    def run(samples: Index, used: Bool[Array, " batch"]) -> Tally:
        draws = only_used(standard_draws(model, key, samples, signs), used)
        traces, progress = traces_of(equations, layout, draws, formulation)
        moments = Moments.of(traces * units[:, None], used)
        return Tally({"traces": moments}, progress.status.max(), progress.iterations.max())

    return accumulate(run, first, stop, steps, schedule)


def traces_of(
    equations: Equations, layout: Layout, draws: Effects, formulation: str
) -> tuple[Float[Array, "parameters batch"], Progress]:
    """Each draw's estimate of tr(P V̇), for each (co)variance."""
    model = equations.model
    solved, progress = equations.solve(realise(model, equations.roots, draws).y)
    dual = latent_dual(model, solved.alpha)
    traces = products(model, dual, dual)
    if formulation != "gc1":
        cross, own = products(model, draws, dual), products(model, draws, draws)
        reformulated = partial(_reformulated, formulation)
        traces = jax.tree.map(reformulated, equations.roots, traces, cross, own)
    return layout.derivative(traces), progress


def _reformulated(formulation: str, root: Square, dual: Array, cross: Array, own: Array) -> Array:
    """The trace by another formulation of the PEV of the standard draws z, pooled over levels.

    The trace is L_G⁻ᵀ (q I − Σ PEV(z)) L_G⁻¹, and ẑ = L_G' · dual.
    """
    count = jnp.maximum(own[0, 0], 1)[None, None]  # signs, so z'z is the number of levels
    predicted = contract("ca,cdk,db->abk", root, dual, root) / count
    agreed = contract("ack,cb->abk", cross, root) / count
    agreed, truth = (agreed + agreed.swapaxes(0, 1)) / 2, own / count

    def reliability(sign: int) -> Array:
        """Of (z_a + sign · z_b) / √2, and on the diagonal of z_a."""

        def of(m: Array) -> Array:
            diagonal = jnp.einsum("aak->ak", m)
            return jnp.where(same, m, (diagonal[:, None] + diagonal[None]) / 2 + sign * m)

        prediction, agreement = of(predicted), of(agreed)
        error = of(truth) + prediction - 2 * agreement
        return asymptotic_estimate(formulation, Spread(prediction, error, agreement - prediction))

    same = jnp.eye(len(root), dtype=bool)[:, :, None]
    explained = jnp.where(same, reliability(1), (reliability(1) - reliability(-1)) / 2) * count
    back = inverse_root(root)
    return contract("ca,cdk,db->abk", back, explained, back)


@Program
def combine(data: FromData, solved: Int[Array, ""], tally: Tally) -> Evidence:
    """From the data's part and the sampled traces. `solved` is the status of the solve for α."""
    traces = tally.moments["traces"]
    return Evidence(
        score=(data.squares - traces.mean) / 2,
        information=data.information,
        noise=traces.covariance / (4 * traces.size),
        loglik=jnp.full((), jnp.nan, data.squares.dtype),
        status=jnp.maximum(jnp.maximum(data.status, solved), tally.status),
    )
