"""What the data say at given variances, by Monte Carlo.

With α = P y, the score for a parameter is ½ (α' V̇ α − tr(P V̇)), and the average information
is ½ (V̇ α)' P (V̇ α). For a term with K = L L', α' V̇ α is the sum of squares of L' Z' α: in a
pedigree, of the predicted Mendelian terms. Only the trace needs samples. A parameter of K has
V̇ = Z (G ⊗ K̇) Z', and JAX gives K̇.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxblup.arrays import Columns, Index, Scalar, Square, contract, take
from jaxblup.covariance.parameters import values_of, with_values
from jaxblup.estimation.parameters import Information, Theta
from jaxblup.estimation.rates import Rates
from jaxblup.exceptions import InputError, choose
from jaxblup.kernels.blocks import inverse_root, multiply
from jaxblup.kernels.draws import signs
from jaxblup.kernels.vectors import cross_products
from jaxblup.model.model import RESIDUAL, Effects, Model
from jaxblup.model.named import parameters_of
from jaxblup.model.random import RandomTerm
from jaxblup.model.simulate import realise, standard_draws
from jaxblup.reliability.formulations import PUBLISHED, Spread, asymptotic_estimate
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
    by_entries: dict[str, Square]  # the score by each G that follows from parameters

    def with_parts(self, **parts: Any) -> "Evidence":
        """They may be the host's arrays."""
        return self._replace(**parts)


class FromData(NamedTuple):
    squares: Theta  # α' V̇ α for each parameter
    information: Information
    status: Int[Array, ""]  # the worst of its solves
    by_entries: dict[str, Square]  # α' V̇ α for the entries of each G that follows from parameters


def products(model: Model, left: Effects, right: Effects) -> Products:
    """Σ left_a · right_b over each term's rows, and over the records of each residual class."""
    sums = {term.name: cross_products(left[term.name], right[term.name]) for term in model.terms}
    names, a, b = model.residual.names, left[RESIDUAL], right[RESIDUAL]
    if len(names) == 1:
        return sums | {names[0]: cross_products(a, b)}
    return sums | dict(zip(names, model.residual.class_sums(a[:, :, None] * b[:, None])))


def check_formulation(model: Model, formulation: str) -> str:
    named = [one.key for one in parameters_of(model)]
    if choose("formulation", formulation, PUBLISHED) != "gc1" and named:
        raise InputError(f"Only the formulation gc1 has a trace for a parameter like {named[0]}.")
    return formulation


def latent_dual(model: Model, alpha: Columns) -> Effects:
    """L' Z' α. Times L_G' it is the prediction of the standard draws."""
    dual = {
        term.name: term.structure.colour_transpose(term.transpose(alpha)) for term in model.terms
    }
    return dual | {RESIDUAL: alpha / model.residual.root_weights}


def _slopes(term: RandomTerm, root: Square, dual: Columns, summed: bool) -> dict[str, Array]:
    """(G ⊗ K̇) dual for each element of each of K's parameters, by key, with the elements first. If
    `summed`, its inner product with each column of dual."""

    def image(values: dict[str, Array]) -> Array:
        related = with_values(term.structure, values).matvec(dual)
        spread = multiply(contract("ac,bc->ab", root, root).astype(dual.dtype), related)
        return (dual * spread).sum(axis=(0, 1)) if summed else spread

    values = values_of(term.structure)
    slopes, axes = jax.jacfwd(image)(values) if values else {}, 1 if summed else 3
    flat = {name: own.reshape(*own.shape[:axes], -1) for name, own in slopes.items()}
    return {f"{term.name}.{name}": jnp.moveaxis(own, -1, 0) for name, own in flat.items()}


@program("schedule")
def from_data(
    model: Model, rates: Rates, alpha: Columns, equations: Equations, schedule: Schedule
) -> FromData:
    latent = latent_dual(model, alpha)
    sums, moved = products(model, latent, latent), {}
    for term in model.terms:
        dual = term.transpose(alpha)
        for key, own in _slopes(term, equations.roots[term.name], dual, False).items():
            sums[key], moved[key] = contract("plak,lak->pk", own, dual), own[..., 0]
    squares, by_entries = rates.derivative(sums)[:, 0], {n: sums[n][..., 0] for n in rates.formed}
    spread = {term.name: term.structure.colour(latent[term.name]) for term in model.terms}
    spread[RESIDUAL] = latent[RESIDUAL]
    rates, spread, moved = schedule.narrow((rates, spread, moved))
    model, count = equations.model, rates.layout.count
    batch, root_weights = min(schedule.batch, count), model.residual.root_weights
    of_structures = [named for named in rates.layout.named or () if not named.of_effects]

    def columns(chosen: Index) -> tuple[Array, Array]:
        """The chosen parameters' rows of (V̇ α)' P (V̇ α), and the status of their solves."""
        is_chosen = jnp.arange(count)[:, None] == chosen[None]
        change = rates.along(is_chosen.astype(rates.units.dtype))
        effects = {
            t.name: contract("abk,lb->lak", change[t.name], spread[t.name][..., 0])
            for t in model.terms
        }
        for named in of_structures:
            amounts = change[named.key].reshape(-1, batch)
            effects[named.term] += contract("pla,pk->lak", moved[named.key], amounts)
        by_class = jnp.stack([change[name] for name in model.residual.names])
        by_record = by_class if len(by_class) == 1 else take(by_class, model.residual.classes)
        variates = model.apply(zero_location(model, batch).beta, effects)
        variates += (by_record * spread[RESIDUAL][:, None]).sum(axis=2) / root_weights
        own, progress = equations.solve(variates)
        sums = products(model, spread, own.dual | {RESIDUAL: own.alpha / root_weights})
        for named in of_structures:
            sums[named.key] = contract("pla,lak->pk", moved[named.key], own.dual[named.term])
        return rates.derivative(sums).T, progress.status.max()

    chosen = np.arange(count + -count % batch).reshape(-1, batch)
    rows, status = lax.map(columns, chosen)
    information = rows.reshape(-1, count)[:count].astype(squares.dtype)
    return FromData(squares, (information + information.T) / 4, status.max(), by_entries)


@program("steps", "schedule", "formulation")
def sample_traces(
    equations: Equations,
    rates: Rates,
    key: PRNGKeyArray,
    first: Array,
    stop: Array,
    steps: int,
    schedule: Schedule,
    formulation: str,
) -> Tally:
    """The moments of each sample's estimate of tr(P V̇), per standardised parameter."""
    model, rates = equations.model, schedule.narrow(rates)
    equations = replace(equations, drawn=True)

    def run(samples: Index, used: Bool[Array, " batch"]) -> Tally:
        draws = only_used(standard_draws(model, key, samples, signs), used)
        traces, progress = traces_of(equations, draws, formulation)
        moments = {"traces": Moments.of(rates.derivative(traces), used)}
        moments |= {f"of {name}": Moments.of(traces[name][None], used) for name in rates.formed}
        return Tally.of(moments, progress)

    return accumulate(run, first, stop, steps, schedule)


def traces_of(equations: Equations, draws: Effects, formulation: str) -> tuple[Products, Progress]:
    """Each draw's estimate of tr(P V̇), for each entry of a matrix and each parameter of a K."""
    model = equations.model
    solved, progress = equations.solve(realise(model, equations.roots, draws).y)
    dual = latent_dual(model, solved.alpha)
    traces = products(model, dual, dual)
    if formulation != "gc1":
        cross, own = products(model, draws, dual), products(model, draws, draws)
        reformulated = partial(_reformulated, formulation)
        traces = jax.tree.map(reformulated, equations.roots, traces, cross, own)
    for term in model.terms:
        traces |= _slopes(term, equations.roots[term.name], solved.dual[term.name], True)
    return traces, progress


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
        by_entries={
            name: (squares - tally.moments[f"of {name}"].mean[0]) / 2
            for name, squares in data.by_entries.items()
        },
    )
