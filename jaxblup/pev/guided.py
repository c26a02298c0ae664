"""The guided estimator: the preconditioner M = R R' as a control variate.

1. v0 = diag(M⁻¹) is known exactly, by tracing ancestors.
2. For random signs z, a = R⁻ᵀ z and b = C⁻¹ R z have E[a ∘ b] = diag(C⁻¹) and E[a ∘ a] = v0.
   So v0 + mean(a ∘ (b − a)) is unbiased, and quiet where M is close to C.
3. Each relative correction is shrunk toward those of similar levels.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxblup.arrays import (
    HostBlocks,
    HostVector,
    Index,
    Scalar,
    invert,
    is_concrete,
    multiply,
    square_root,
    to_device,
    to_host,
)
from jaxblup.errors import InputError
from jaxblup.model.model import Model
from jaxblup.model.simulate import signs, standard_draws
from jaxblup.model.variances import Variances
from jaxblup.pev.sampled import Estimate
from jaxblup.pev.views import View
from jaxblup.solve.equations import set_up
from jaxblup.solve.moments import Moments
from jaxblup.solve.preconditioner import Unknowns
from jaxblup.solve.sampling import Schedule, Tally, accumulate, only_used

_CLASSES = 10
_SMALLEST_CLASS = 50


def applies(model: Model) -> bool:
    return all(term.structure.has_guide for term in model.terms)


def is_better(model: Model) -> bool:
    """Whether it beats NF2 on models of this kind; benchmarks/guided.py measures them."""
    return applies(model)


def check(
    model: Model, variances: Variances, key: PRNGKeyArray | None, mendelian: bool, error: str
) -> None:
    obstacles = {
        "structures other than a pedigree or independent levels": not applies(model),
        "a JAX transformation": not is_concrete((model, variances, key)),
        "Mendelian terms": mendelian,
        f"error='{error}'": error != "asymptotic",
    }
    for obstacle, met in obstacles.items():
        if met:
            raise InputError(f"The guided estimator does not work with {obstacle}; use nf2.")


@partial(jax.jit, static_argnames=("steps", "schedule"))
def sample(
    model: Model,
    variances: Variances,
    views: dict[str, View],
    key: PRNGKeyArray,
    tol: Scalar,
    first: Array,
    stop: Array,
    steps: int,
    schedule: Schedule,
) -> Tally:
    """The moments of a ∘ (b − a)."""
    equations = set_up(model, variances, tol)
    preconditioner = equations.preconditioner
    inverse = {name: basis.inverse_pivot for name, basis in preconditioner.bases.items()}
    roots = {name: jax.vmap(square_root)(blocks) for name, blocks in inverse.items()}

    def run(samples: Index, used: Bool[Array, " batch"]) -> Tally:
        z = only_used(standard_draws(model, key, samples, signs), used)
        a = {name: multiply(root, z[name]) for name, root in roots.items()}
        forcing = {name: multiply(invert(inverse[name]), a[name]) for name in a}
        beta = jnp.zeros((*model.fixed.free.shape, len(samples)), model.y.dtype)
        b, progress = equations.iterate(Unknowns(beta, forcing))
        gap = jax.tree.map(jnp.subtract, b.terms, a)
        a, gap = (equations.scale(preconditioner.expand(x)) for x in (a, gap))
        moments = {
            name: Moments.of((view.of(model, a) * view.of(model, gap))[None], used)
            for name, view in views.items()
        }
        return Tally(moments, progress.status.max(), progress.iterations.max())

    return accumulate(run, first, stop, steps, schedule)


def guide(model: Model, variances: Variances) -> dict[str, HostBlocks]:
    """The diagonal blocks of M⁻¹, for each term."""
    equations = jax.jit(set_up)(model, variances, 1.0)
    preconditioner = equations.preconditioner
    blocks = {name: basis.variance() for name, basis in preconditioner.bases.items()}
    for name, link in preconditioner.attachments.items():
        coupling = to_host(link.coupling)
        blocks[name] = (
            blocks[name] + coupling @ blocks[link.host][np.asarray(link.owner)] @ coupling.mT
        )
    roots = jax.tree.map(to_host, equations.roots)
    return {name: roots[name] @ own @ roots[name].T for name, own in blocks.items()}


def estimate(moments: Moments, guess: Array, prior: Array) -> Estimate:
    """The PEV and its error, which allows for the bias of the shrinkage."""
    n, v0, prior_ = float(moments.size), to_host(guess), to_host(prior)
    safe = np.where(v0 > 0, v0, 1)
    correction = to_host(moments.mean)[0] / safe
    noise = to_host(moments.comoment)[0, 0] / (n * (n - 1) * safe**2)
    likeness = v0 / np.where(prior_ > 0, prior_, 1)
    shrunk = [_shrink(*columns, n) for columns in zip(correction.T, noise.T, likeness.T)]
    mean, variance = np.transpose(shrunk, (1, 2, 0))
    return to_device(v0 * (1 + mean)), to_device(v0 * np.sqrt(variance))


def _shrink(
    correction: HostVector, noise: HostVector, likeness: HostVector, n: float
) -> tuple[HostVector, HostVector]:
    """Posterior means and variances, within classes of levels of similar `likeness`."""
    mean, variance = correction.copy(), noise.copy()
    classes = min(len(correction) // _SMALLEST_CLASS, _CLASSES)
    for rows in np.array_split(np.argsort(likeness), classes) if classes else ():
        x, s2 = correction[rows], noise[rows]
        tau2 = max(x.var() - s2.mean(), 0.0)
        keep = np.divide(tau2, tau2 + s2, out=np.ones(len(x)), where=s2 > 0)
        mean[rows], variance[rows] = x.mean() + keep * (x - x.mean()), keep * s2
    return mean, variance
