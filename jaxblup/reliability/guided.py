"""The guided estimator: the preconditioner M as a control variate. With J = I − M⁻¹ C,

    C⁻¹ = M⁻¹ + J M⁻¹ + J C⁻¹ J'

1. diag(M⁻¹) is known exactly, by tracing ancestors.
2. For a probe a of covariance M⁻¹, a ∘ J a has the mean diag(J M⁻¹). It takes no solve.
3. For a drawn prediction error x, of covariance C⁻¹, (J x)² has the mean diag(J C⁻¹ J').

Both sampled terms are unbiased for any M, and small where M is close to C. The second is the
noisier, so it is shrunk toward the mean of similar levels; that vanishes as the samples grow.

The markers' part of diag(M⁻¹) cannot be traced. It is the mean square of further probes, which take
no solve either.

An absorbed animal's error is H x, plus a part that is independent of x and has a known variance.
The guide has the local part H0 x, which is its parents' alone. With E = H − H0, the sampled terms
become H0 a ∘ (H0 J a + 2 E a) and (H0 J x + E x)².
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxblup import limits
from jaxblup.arrays import Columns, HostVector, Index, to_device, to_host
from jaxblup.exceptions import InputError
from jaxblup.kernels.blocks import multiply, square_roots
from jaxblup.kernels.draws import signs
from jaxblup.model.core import own_part
from jaxblup.model.model import Effects, Model
from jaxblup.model.simulate import residual_draw, standard_draws
from jaxblup.reliability.guide import Lift
from jaxblup.reliability.views import Estimated, Quantity, Targets, Views
from jaxblup.sampling.loop import accumulate, only_used
from jaxblup.sampling.moments import Moments
from jaxblup.sampling.schedule import Schedule
from jaxblup.sampling.tally import Tally
from jaxblup.solve.equations import Equations, zero_location
from jaxblup.solve.preconditioner import Unknowns, effects_at
from jaxblup.solve.programs import program
from jaxblup.solve.records import Load
from jaxblup.threads import side_by_side

_PROBES = 16  # for each sample, of what cannot be traced
_CLASSES = 10
_SMALLEST_CLASS = 50
_LEAST_SPREAD = 0.1
# The moments of a mean over all levels have this prefix. The terms with a core end their label,
# since the samples correct only the guide that has just those.
_SHARED, _CORE = "shared:", " | core of "


def obstacle(model: Model, concrete: bool, mendelian: bool, error: str) -> str | None:
    """What the guided estimator cannot work with, if anything."""
    obstacles = {
        "a dense or a supplied structure": not model.has_guide,
        "a JAX transformation": not concrete,
        "Mendelian terms": mendelian,
        f"error='{error}'": error != "asymptotic",
    }
    return next((name for name, is_met in obstacles.items() if is_met), None)


def refuse(obstacle: str | None) -> None:
    if obstacle is not None:
        raise InputError(f"The guided estimator does not work with {obstacle}; use nf2.")


def made(tally: Tally) -> bool:
    """Whether these are the guided estimator's moments."""
    return any(label.startswith(_SHARED) for label in tally.moments)


def quantity_of(label: str) -> str:
    """The label of the quantity that some moments belong to."""
    return label.removeprefix(_SHARED).split(_CORE)[0]


def as_sampled(model: Model, tally: Tally) -> Model:
    """The model with the cores that it had when these moments were drawn."""
    if not made(tally):
        return model
    cores = {name for label in tally.moments for name in label.split(_CORE)[1:]}
    if not cores <= model.plan.cores.keys():
        raise InputError("These moments were drawn from a model with another structure.")
    return replace(model, plan=model.plan.without_core(*model.plan.cores.keys() - cores))


def _shared(model: Model, label: str) -> str:
    return _CORE.join([_SHARED + label, *sorted(model.plan.cores)])


@program("steps", "schedule")
def sample(
    equations: Equations,
    views: Views,
    key: PRNGKeyArray,
    first: Array,
    stop: Array,
    steps: int,
    schedule: Schedule,
) -> Tally:
    """The moments of a ∘ J a, (J x)², and any untraced part of the guide."""
    model, views = equations.model, schedule.narrow(views)
    plan, records, preconditioner = model.plan, equations.records, equations.preconditioner
    bases = preconditioner.bases
    roots = {name: square_roots(basis.inverse_pivot) for name, basis in bases.items()}
    lift = Lift.of(equations)

    def times_j(x: Unknowns, image: Unknowns) -> Effects:
        """The effects of J x, given C x."""
        solved = {n: multiply(b.inverse_pivot, image.terms[n]) for n, b in bases.items()}
        return equations.effects(jax.tree.map(jnp.subtract, x.terms, solved))

    def run(samples: Index, used: Bool[Array, " batch"]) -> Tally:
        probes, draws = (
            only_used(standard_draws(model, key, samples, signs, (stream,)), used)
            for stream in range(2)
        )
        probes = plan.on_cores(probes)
        beta = zero_location(model, len(samples)).beta

        a = Unknowns(beta, {name: multiply(root, probes[name]) for name, root in roots.items()})
        probe = lift.local(equations.effects(a.terms))
        moved_probe = lift.corrected(times_j(a, equations.operator(a)), a, 2)

        # r = C x has the covariance C: the records' part from e, and the prior's from v.
        z = plan.on_cores(draws)
        terms = records.predictor.terms
        points = {t.name: bases[t.name].drawn(t.structure, z[t.name]) for t in terms}
        noise = records.sums(Load(plan.sort(_noise(equations, draws))))
        r = Unknowns(noise.beta, preconditioner.reduce(noise.terms, points))
        # The solve starts from v. Where the records say almost nothing, as of the mean of a few
        # founders with many descendants, x is nearly v, and a start from zero would stop short.
        start = Unknowns(beta, preconditioner.coordinates(effects_at(points)))
        x, progress = equations.iterate(r, start)
        moved_error = lift.corrected(times_j(x, r), x, 1)

        untraced = _untraced(equations, roots, views, key, samples)
        moments = {}
        for quantity, view in views.items():
            first_order = view.of(model, probe) * view.of(model, moved_probe)
            second_order = view.of(model, moved_error) ** 2
            parts = [first_order, second_order, *([untraced[quantity]] if untraced else [])]
            moments[quantity.label] = Moments.of(jnp.stack(parts), used)
            rows = jnp.asarray(model.true_rows(view.term), first_order.dtype)
            mean = first_order.sum(axis=0) / rows
            moments[_shared(model, quantity.label)] = Moments.of(mean[None], used)
        return Tally.of(moments, progress)

    return accumulate(run, first, stop, steps, schedule)


def _untraced(
    equations: Equations, roots: Effects, views: Views, key: PRNGKeyArray, samples: Index
) -> dict[Quantity, Columns]:
    """Each sample's estimate of the part of diag(M⁻¹) that no tracing finds, if there is one."""
    model, bases = equations.model, equations.preconditioner.bases
    if all(basis.untraced(roots[name]) is None for name, basis in bases.items()):
        return {}

    def squares(turn: Array) -> dict[Quantity, Columns]:
        draws = model.plan.on_cores(standard_draws(model, key, samples, signs, (2, turn)))
        z = {}
        for name, basis in bases.items():
            own = basis.untraced(multiply(roots[name], draws[name]))
            z[name] = jnp.zeros_like(draws[name]) if own is None else own
        probe = Lift.of(equations).local(equations.effects(z))
        return {quantity: view.of(model, probe) ** 2 / _PROBES for quantity, view in views.items()}

    def add(turn: Array, total: dict[Quantity, Columns]) -> dict[Quantity, Columns]:
        return jax.tree.map(jnp.add, total, squares(turn))

    return lax.fori_loop(0, _PROBES, add, jax.tree.map(jnp.zeros_like, jax.eval_shape(squares, 0)))


def _noise(equations: Equations, draws: Effects) -> Columns:
    """The residuals, with the absorbed animals' Mendelian terms."""
    e = residual_draw(equations.model, equations.roots, draws)
    for name, core in equations.model.plan.cores.items():
        term = equations.model.term(name)
        deviation = jnp.sqrt(core.absorbed_variance(term))[:, None, None]
        m = deviation * multiply(equations.roots[name], draws[name])
        e += own_part(term).apply(m, e.shape[1])
    return e


def estimate(model: Model, tally: Tally, label: str, guess: Targets, prior: Targets) -> Estimated:
    """The PEV and its error, which allows for the bias of the shrinkage."""
    moments, count = tally.moments[label], float(tally.samples)
    first_order, second_order, *untraced = to_host(moments.mean)
    noise = to_host(moments.comoment) / (count * (count - 1))  # of the means
    shared_noise = to_host(tally.moments[_shared(model, label)].comoment) / (count * (count - 1))

    # The first order is shrunk as a share of the guess, among levels of like guessed reliability.
    guessed, variance = sum(untraced, to_host(guess)), to_host(prior)
    unit = np.where(guessed > 0, guessed, 1)
    share, share_noise = first_order / unit, noise[0, 0] / unit**2
    shared = np.minimum(shared_noise[0, 0], noise[0, 0]) / unit**2
    likeness = guessed / np.where(variance > 0, variance, 1)
    jobs = (partial(_shrink, *own) for own in zip(share.T, share_noise.T, shared.T, likeness.T))
    for t, shrunk in enumerate(side_by_side(jobs, min(limits.cores(), share.shape[1]))):
        share[:, t], share_noise[:, t] = shrunk

    pev = guessed * (1 + share) + second_order
    error = np.sqrt(guessed**2 * share_noise + noise[1:, 1:].sum(axis=(0, 1)))
    return Estimated(to_device(pev), to_device(error))


def _shrink(
    x: HostVector, noise: HostVector, shared: HostVector, likeness: HostVector
) -> tuple[HostVector, HostVector]:
    """Posterior means and variances, within classes of levels of similar `likeness`.

    Shrinking cannot remove the `shared` part of the noise, which moves all levels together.
    """
    x, noise, shared = map(np.ascontiguousarray, (x, noise, shared))
    mean, variance = x.copy(), noise.copy()
    classes = min(len(x) // _SMALLEST_CLASS, _CLASSES)
    for rows in np.array_split(np.argsort(likeness), classes) if classes else ():
        centre, own = x[rows].mean(), noise[rows] - shared[rows]
        # The spread beyond noise is itself an estimate, and zero would claim too much.
        spread = max(x[rows].var() - own.mean(), _LEAST_SPREAD * own.mean())
        keep = np.divide(spread, spread + own, out=np.ones(len(own)), where=own > 0)
        mean[rows], variance[rows] = centre + keep * (x[rows] - centre), keep * own + shared[rows]
    return mean, variance
