"""`pev`: choose a method, run it, and gather what was asked for."""

from __future__ import annotations

from typing import Any

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxblup.arrays import is_concrete, namespace, off_device, on_device
from jaxblup.derivatives import without_derivatives
from jaxblup.exact.planning import exact_is_cheap
from jaxblup.exceptions import choose, flag
from jaxblup.model.index import IndexWeights
from jaxblup.model.model import Model
from jaxblup.model.named import at_variances
from jaxblup.model.padding import padded
from jaxblup.model.variances import GivenVariances, Variances
from jaxblup.reliability import guided
from jaxblup.reliability.formulations import PUBLISHED
from jaxblup.reliability.groups import exact_group_uncertainty, group_uncertainty
from jaxblup.reliability.linearised import linearised
from jaxblup.reliability.methods import Outcome, Sampling, exact_pev
from jaxblup.reliability.prediction_errors import PredictionErrors
from jaxblup.reliability.runs import Watcher
from jaxblup.reliability.views import Kind, Quantity, Targets, Views, Wanted, blocks_from
from jaxblup.sampling.dense_checkpoints import resuming_dense
from jaxblup.sampling.schedule import Resources, least_of_all, schedule_for
from jaxblup.sampling.store import Store
from jaxblup.sampling.tally import Tally
from jaxblup.solve.blup import report_status, tolerance
from jaxblup.solve.solution import Solution

METHODS = ("auto", "exact", "guided", *PUBLISHED)
ERRORS = ("asymptotic", "jackknife", "replicates")
_GROUPS_AT_ONCE = 32
_CONSTANT_MOMENTS = (
    "pev has no derivative through moments that were drawn beforehand. Leave out moments=, so that "
    "the samples are drawn within the function that is differentiated."
)


@resuming_dense
def pev(
    model: Model,
    variances: GivenVariances,
    *,
    key: PRNGKeyArray | None = None,
    method: str = "auto",
    samples: int | None = None,
    precision: float | None = None,
    error: str = "asymptotic",
    replicates: int = 10,
    blocks: bool = False,
    mendelian: bool = False,
    index: IndexWeights | None = None,
    moments: Tally | None = None,
    tol: float | None = None,
    batch: int | None = None,
    memory: float | None = None,
    mesh: Mesh | None = None,
    float32: bool | None = None,
    checkpoints: Store | None = None,
    callback: Watcher | None = None,
    solution: Solution | None = None,
) -> PredictionErrors:
    """Prediction error variances of every random term. With a published method it is pure.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.
        key: From `jax.random.key(seed)`; needed for sampling.
        method: "exact", "guided", one of the published gc1 gc2 gc3 fl af1 af2 af3 af4 nf1 nf2, or
            "auto": the first of exact, guided and nf2 that suits.
        samples: The total; by default 300 for the published methods and 32 for guided. A large
            model takes as many guided ones, from 8 to 300, as beat 300 of nf2. So does "auto" at
            any size; where nf2 is the better, it takes 400 of that.
        precision: Sample until no reliability has a larger standard error than this.
        error: How sampling variances, and so the weights of gc3 and af3, are found: "asymptotic",
            "jackknife", which solves twice, or "replicates".
        replicates: How many ways error="replicates" splits the samples.
        blocks: Also the covariances among each level's effects.
        mendelian: Also the PEV of the Mendelian terms.
        index: Also the PEV of this index of the first genetic term's effects.
        moments: Those of an earlier result, to reuse or to extend to `samples`.
        tol: The relative residual of each sample's solve; 1e-4 by default.
        batch: The samples that a device solves at once.
        memory: The bytes for the exact route, or for a batch of samples.
        mesh: The devices that share the samples.
        float32: Solve the samples in single precision; by default for large models.
        checkpoints: A `Checkpoints`, to save in and to resume from.
        callback: Called every few batches, with the moments so far and the samples to reach.
        solution: From `blup`, for traits that are not Gaussian. Their PEV is that on the scale of
            the link at the mode, which is otherwise found anew.

    Returns:
        `PredictionErrors`, with a (levels, effects) array for each term.

    Example:
        >>> errors = jb.pev(model, variances, key=key, method="nf2", samples=30)
        >>> errors.pev["animal"].shape, int(errors.samples)
        ((200, 1), 30)
    """
    if moments is not None and is_concrete(moments) and not is_concrete((model, variances)):
        model, variances = without_derivatives((model, variances), message=_CONSTANT_MOMENTS)
    model, variances = at_variances(model, variances)
    wanted = Wanted(flag("blocks", blocks), flag("mendelian", mendelian), index)
    views = wanted.views(model, variances)
    resources = Resources(batch, memory, mesh, float32)
    choose("error", error, ERRORS)
    options = (key, samples, precision, error, replicates, tol, moments, checkpoints, callback)
    sampling = Sampling(*options, is_automatic=method == "auto")

    obstacle = guided.obstacle(model, is_concrete((model, variances, key)), mendelian, error)
    if choose("PEV method", method, METHODS) == "auto":
        method = _automatic(model, variances, moments, obstacle is None, resources)
    if method == "guided":
        guided.refuse(obstacle)
    model, further, status = linearised(model, variances, solution, method == "exact", memory)
    if method == "exact":
        outcome = exact_pev(model, variances, views, memory)
    else:
        outcome = sampling.estimate(method, model, variances, views, resources)
    if model.fixed.groups:
        outcome = _with_groups(outcome, model, variances, views, tolerance(model, tol), resources)
    if further is not None:
        outcome = _adding(outcome, {q: further.variances(model, v) for q, v in views.items()})
    outcome = _worse(outcome, status)
    report_status(outcome.status, "A solve for the PEV")
    return _gather(outcome, model, variances, views, wanted)


def _automatic(
    model: Model, variances: Variances, moments: Tally | None, may_guide: bool, resources: Resources
) -> str:
    if moments is not None:
        return "guided" if guided.made(moments) else "nf2"
    is_cheap = is_concrete(variances) and exact_is_cheap(model, resources.memory)
    if is_concrete(variances) and least_of_all(is_cheap, resources.mesh):
        return "exact"
    return "guided" if may_guide else "nf2"


def _with_groups(
    outcome: Outcome,
    model: Model,
    variances: Variances,
    views: Views,
    tol: float,
    resources: Resources,
) -> Outcome:
    """Add the uncertainty of the fixed genetic groups to the outcome."""
    if outcome.method == "exact" and is_concrete((model, variances, views)):
        return _adding(outcome, exact_group_uncertainty(model, variances, views, resources.memory))
    batch = schedule_for(model, _GROUPS_AT_ONCE, resources.batch, resources.memory).batch
    shape = padded(model, variances, views, tol)
    additions, status = group_uncertainty(shape.model, variances, views, tol, batch)
    additions = {quantity: shape.cut(own, quantity.term) for quantity, own in additions.items()}
    return _worse(_adding(outcome, additions), status)


def _adding(outcome: Outcome, additions: dict[Quantity, Any]) -> Outcome:
    estimates = dict(outcome.estimates)
    for quantity, addition in additions.items():
        own, more = off_device((estimates[quantity].pev, addition))
        estimates[quantity] = estimates[quantity]._replace(pev=own + more)
    return outcome._replace(estimates=estimates)


def _worse(outcome: Outcome, status: Any) -> Outcome:
    both = off_device((outcome.status, status))
    return outcome._replace(status=namespace(both).maximum(*both))


def _gather(
    outcome: Outcome, model: Model, variances: Variances, views: Views, wanted: Wanted
) -> PredictionErrors:
    def by_term(kind: Kind, values: dict[Quantity, Targets]) -> dict[str, Targets]:
        return {quantity.term: values[quantity] for quantity in views if quantity.kind == kind}

    estimates = off_device(outcome.estimates)
    values = {quantity: one.pev for quantity, one in estimates.items()}
    errors = {quantity: one.standard_error for quantity, one in estimates.items()}
    own, of_pairs = by_term("pev", values), by_term("pairs", values)
    with_blocks = own if wanted.blocks else {}
    weights = {q: view.combinations for q, view in views.items() if view.combinations is not None}
    result = PredictionErrors(
        pev=own,
        standard_error=by_term("pev", errors),
        prior=by_term("pev", outcome.priors),
        blocks={t: blocks_from(own[t], of_pairs.get(t), variances[t]) for t in with_blocks},
        mendelian=by_term("mendelian", values),
        index_pev={term: x[:, 0] for term, x in by_term("index", values).items()},
        index_weights={term: x[0] for term, x in by_term("index", weights).items()},
        variances=variances,
        moments=outcome.tally,
        status=outcome.status,
        method=outcome.method,
        stamp=model.stamp,
    )
    return on_device(result)
