"""What one Monte Carlo round sees, for update rules of one's own."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxblup.arrays import Index, Scalar
from jaxblup.derivatives import without_derivatives
from jaxblup.estimation.evidence import SAMPLE_TOLERANCE, check_formulation, from_data, traces_of
from jaxblup.estimation.layout import Layout
from jaxblup.estimation.parameters import Information, Theta
from jaxblup.estimation.rates import Rates
from jaxblup.estimation.stand_ins import Data
from jaxblup.exceptions import at_least
from jaxblup.kernels.draws import signs
from jaxblup.keys import from_words, words_of
from jaxblup.model.model import Model
from jaxblup.model.named import at_variances, structure_values
from jaxblup.model.padding import padded
from jaxblup.model.simulate import standard_draws
from jaxblup.model.variances import GivenVariances, Variances
from jaxblup.sampling.loop import sample_equations
from jaxblup.sampling.schedule import Schedule, schedule_for
from jaxblup.solve.blup import report_status, tolerance

_REFUSAL = "reml_evidence has no derivatives; log_likelihood has."


class RemlEvidence(eqx.Module):
    """The result of `reml_evidence`. The parameters are the lower triangles of the matrices, row by
    row, in their own units, and then those of the structures. Every G counts by its entries,
    whatever its `cov`.

    Attributes:
        values: (parameters,): the variances that were given.
        score: (parameters,): the gradient of the log-likelihood, (squares − mean of traces) / 2.
        information: (parameters, parameters): the average information.
        squares: (parameters,): α' V̇ α. For a pedigree term it is the sum of squares of the
            predicted Mendelian terms, over σ⁴.
        traces: (samples, parameters): each sample's estimate of tr(P V̇), which is the same sum for
            its drawn response.
        status: The worst `Status` of the solves.

    Example:
        >>> jb.reml_evidence(model, variances, key=key, samples=8).labels
        ('animal', 'residual')
    """

    values: Theta
    score: Theta
    information: Information
    squares: Theta
    traces: Float[Array, "samples parameters"]
    status: Int[Array, ""]
    layout: Layout

    @property
    def labels(self) -> tuple[str, ...]:
        """Of the parameters, as in "animal" or "animal[milk, fat]"."""
        return tuple(map(self.layout.label, range(self.layout.count)))

    def variances(self, values: Float[ArrayLike, " parameters"]) -> Variances:
        """A (parameters,) vector as matrices by term."""
        return self.layout.variances(jnp.asarray(values))


def reml_evidence(
    model: Model,
    variances: GivenVariances,
    *,
    key: PRNGKeyArray,
    samples: int = 64,
    formulation: str = "gc1",
    tol: float | None = None,
    batch: int | None = None,
) -> RemlEvidence:
    """The score, the average information and each sample's traces at given variances. Pure, but
    without derivatives.

    With the same key, the draws are those of `reml`.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.
        key: From `jax.random.key(seed)`.
        samples: For the traces.
        formulation: Of the trace: any of the published methods of `pev`.
        tol: The relative residual of each sample's solve; 1e-4 by default.
        batch: The samples that a device solves at once.

    Returns:
        `RemlEvidence`.

    Example:
        >>> seen = jb.reml_evidence(model, variances, key=key, samples=8)
        >>> step = jax.numpy.linalg.solve(seen.information, seen.score)
        >>> better = seen.variances(seen.values + step)
    """
    model.require_gaussian("reml_evidence")
    model, matrices = at_variances(model, variances)
    tol = tolerance(model, SAMPLE_TOLERANCE if tol is None else tol)
    schedule = schedule_for(model, at_least("samples", samples, 1), batch)
    check_formulation(model, formulation)
    own = padded(model, matrices, key, tol).model
    evidence = _evidence(own, Layout.of(model), matrices, key, tol, samples, schedule, formulation)
    report_status(evidence.status, "A solve for the evidence")
    return evidence


@partial(jax.jit, static_argnames=("count", "schedule", "formulation"))
def _evidence(
    model: Model,
    layout: Layout,
    variances: Variances,
    key: PRNGKeyArray,
    tol: Scalar,
    count: int,
    schedule: Schedule,
    formulation: str,
) -> RemlEvidence:
    model, variances = without_derivatives((model, variances), message=_REFUSAL)
    equations = sample_equations(model, variances, tol)
    values = layout.packed(variances | structure_values(model))
    rates = Rates(layout, jnp.ones_like(values), {})
    key = jax.random.fold_in(from_words(words_of(key)), 0)  # as `reml` draws with this key

    def of_batch(samples: Index) -> tuple[Array, Array]:
        draws = standard_draws(model, key, samples, signs)
        traces, progress = traces_of(equations, draws, formulation)
        return rates.derivative(traces).T, progress.status.max()

    batches = np.arange(schedule.steps(count) * schedule.batch).reshape(-1, schedule.batch)
    traces, statuses = lax.map(of_batch, batches)
    traces = traces.reshape(-1, len(values))[:count]
    solution, alpha = Data.of(model, variances, tol)
    for_data = replace(equations, drawn=False)
    data = from_data(model, rates, alpha, for_data, schedule)
    return RemlEvidence(
        values=values,
        score=(data.squares - traces.mean(axis=0)) / 2,
        information=data.information,
        squares=data.squares,
        traces=traces,
        status=jnp.stack([statuses.max(), solution.status, data.status]).max(),
        layout=layout,
    )
