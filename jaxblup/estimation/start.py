"""Starting values, and a scale for each effect, from the data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxblup.arrays import (
    HostVector,
    Vector,
    is_concrete,
    namespace,
    off_device,
    on_device,
    to_device,
)
from jaxblup.estimation.held import formed_terms, held_values, varying_rows
from jaxblup.estimation.layout import Layout
from jaxblup.estimation.named_start import named_start, nearest, turning_terms
from jaxblup.estimation.parameters import Parameters, Theta
from jaxblup.estimation.phenotypic import variance_after_fixed_effects
from jaxblup.exceptions import InputError, listing
from jaxblup.model.model import RESIDUAL, Model
from jaxblup.model.named import by_key, given_value, parameters_of
from jaxblup.model.random import RandomTerm
from jaxblup.model.residual import Residual
from jaxblup.model.variances import GivenVariances, as_matrices

# The equations need R⁻¹, so a residual variance stops at this share of the phenotypic one.
_LEAST_RESIDUAL = {np.dtype("float64"): 1e-7, np.dtype("float32"): 1e-4}
_ON_THE_LINK = {"probit": 0.5, "logit": 1.5, "log": 0.5}  # stands for the phenotypic variance
_NUDGE = 1e-3  # of a given start, off the boundary, where an interior method cannot begin


class _Rows(NamedTuple):
    """For some rows of the joint matrix."""

    scale: Vector  # the variance at which an effect alone would explain its trait
    share: HostVector  # of that scale, to start with
    levels: Vector  # the independent draws behind it
    floor: HostVector


def starting_point(
    model: Model, start: GivenVariances | None, fixed: GivenVariances | None
) -> tuple[Parameters, Theta]:
    start, fixed = (by_key(model, {} if own is None else own) for own in (start, fixed))
    start = _without_other_nugget(model, start)
    whole = Layout.of(model, formed_terms(model, fixed))
    layout = whole.without_formed()
    held = held_values(model, layout, fixed)
    given, varying = _given(model, whole, start), varying_rows(layout, held)
    turning = turning_terms(model, layout, held)
    if not is_concrete((model, given)):
        traced = jax.jit(_start, static_argnums=5)
        return traced(model, whole, to_device(held), given, varying, turning)[:2]
    with np.errstate(divide="ignore", invalid="ignore"):  # such data are refused next
        parameters, theta, usable = _start(model, whole, held, given, varying, turning)
    _check(model, parameters, theta, usable)
    for term in (term for term in whole.formed if term in start):
        theta = nearest(parameters, theta, term, checked_start(model, start)[term])
    return on_device((parameters, theta))


def _without_other_nugget(model: Model, start: dict[str, Any]) -> dict[str, Any]:
    """A fit with a nugget may start one without, and the reverse."""
    given = start.get(RESIDUAL)
    is_zero = is_concrete(given) and np.all(np.asarray(given, object) == 0)
    if model.residual.replaced_by or (is_zero and model.has_grid):
        return {key: value for key, value in start.items() if key != RESIDUAL}
    return start


def checked_start(model: Model, start: GivenVariances) -> dict[str, Any]:
    """Every matrix, checked, with the identity for those that the start leaves out."""
    stand_ins = {name: np.eye(len(model.effects(name))) for name in model.variance_names}
    if model.residual.replaced_by:
        del stand_ins[RESIDUAL]
    return off_device(as_matrices(model, stand_ins | dict(start)))


def _given(model: Model, whole: Layout, start: GivenVariances) -> Any:
    """The user's start as a vector, with NaN for what it leaves out."""
    layout = whole.without_formed()
    values = layout.unpacked(np.full(layout.count, np.nan))
    if not start:
        return layout.packed(values)
    matrices = checked_start(model, start)
    values |= {name: matrices[name] for name in start.keys() & layout.names}
    for named, own in parameters_of(model).items():
        if named.key in start:
            values[named.key] = off_device(given_value(model, named, own, start[named.key]))
    if (unknown := start.keys() & whole.formed) and not is_concrete((model, start)):
        raise InputError(f"Under a transformation, start {listing(unknown)} by its parameters.")
    return layout.packed(values)


def _check(model: Model, parameters: Parameters, theta: Theta, usable: Array) -> None:
    for trait, varies in zip(model.traits, np.asarray(usable)):
        if not varies:
            raise InputError(
                f"Nothing varies in '{trait}' beyond the fixed effects, so REML has no data."
            )
    if not np.isfinite(theta).all():
        raise InputError(
            "No positive definite matrices have the fixed (co)variances that were given."
        )
    as_matrices(model, parameters.on_host(Parameters.variances, theta))


def _start(
    model: Model, whole: Layout, held: Any, given: Any, varying: Any, turning: tuple[str, ...]
) -> tuple[Parameters, Any, Bool[Array, " traits"]]:
    """Half of each trait's variance goes to the residual, and half to its random effects.

    It takes NumPy arrays, so that nothing is compiled for a model's size, or traced ones.
    """
    layout = whole.without_formed()
    xp, dtype, (rows, columns) = namespace(held), model.y.dtype, layout.places
    residual = off_device(model.residual)
    phenotypic, usable = variance_after_fixed_effects(model)
    for trait, family in model.non_gaussian.items():
        weight = np.broadcast_to(residual.weights, model.y.shape)[:, trait].mean()
        phenotypic[trait], usable[trait] = _ON_THE_LINK[family.link] * weight, True
    by_name = {term.name: _random_rows(model, term, residual, phenotypic) for term in model.terms}
    by_name |= zip(residual.names, _residual_rows(residual, phenotypic, dtype))
    parts = [by_name[name] for name in layout.names]
    deviation = xp.sqrt(xp.concatenate([part.scale for part in parts]))
    rough = {name: by_name[name].scale * by_name[name].share.astype(dtype) for name in whole.formed}
    named = named_start(model, layout, rough, held.dtype)
    parameters = Parameters(
        whole=whole,
        units=xp.concatenate([deviation[rows] * deviation[columns], named.units]),
        free=xp.isnan(held),
        varying=varying,
        floor=xp.asarray(np.concatenate([part.floor for part in parts]), held.dtype),
        levels=xp.concatenate([part.levels for part in parts]),
        covs={term.name: term.cov for term in model.terms if term.cov and term.name in rough},
        lower=named.lower,
        upper=named.upper,
        turning=turning,
    )

    is_variance = rows == columns
    shares = np.concatenate([part.share for part in parts])
    default = xp.asarray(shares[rows] * is_variance, held.dtype)
    standardised, own = xp.split(given.astype(held.dtype) / parameters.units, [len(rows)])
    nudged = standardised * (1 + _NUDGE * is_variance).astype(held.dtype) + _NUDGE * default
    nudged = xp.concatenate([nudged, named.inside(own + _NUDGE * (named.theta - own))])
    theta = xp.where(xp.isnan(given), xp.concatenate([default, named.theta]), nudged)
    theta = xp.where(parameters.free, theta, held / parameters.units)
    return parameters, _inflated(parameters, theta), usable


def _random_rows(model: Model, term: RandomTerm, residual: Residual, phenotypic: Any) -> _Rows:
    xp, seen = namespace(phenotypic), residual.seen[residual.pattern]
    by_effect: list[list[Any]] = [[] for _ in term.labels]  # the regressors' mean squares
    for part in off_device(term.incidences):
        for trait, effect, c in part.links:
            squares = 1 if part.values is None else part.values[:, c] ** 2
            counts = seen[:, trait] if xp is np else seen[:, trait].astype(phenotypic.dtype)
            by_effect[effect].append((counts * squares).sum() / counts.sum())
    mean_square = xp.stack([xp.stack(own).max() for own in by_effect]).astype(phenotypic.dtype)
    mean_square = xp.where(mean_square > 0, mean_square, 1)
    reach = mean_square * model.stated_diagonal(term.name).mean()
    of_a_record = phenotypic / residual.weights.mean(axis=0)
    traits = np.array(term.traits)
    effects_per_trait = np.zeros(len(model.traits))
    for other in model.terms:
        np.add.at(effects_per_trait, list(other.traits), 1 / _sites(model, other))
    is_residual = term.name in (residual.replaced_by or ())
    return _Rows(
        scale=of_a_record[traits] / reach,
        share=0.5 / effects_per_trait[traits] + 0.5 * is_residual,
        levels=xp.full(term.effects, term.structure.rank, phenotypic.dtype),
        floor=np.full(term.effects, _LEAST_RESIDUAL[model.y.dtype] * is_residual),
    )


def _sites(model: Model, term: RandomTerm) -> int:
    """The terms that share the records with this one, as the sites of ar1(by=) do."""
    specs = {spec.name: spec for spec in model.description.formula.specs}
    own = specs[term.name]
    return sum(spec.position == own.position for spec in specs.values()) if own.by else 1


def _residual_rows(residual: Residual, phenotypic: Any, dtype: np.dtype) -> list[_Rows]:
    xp, traits = namespace(phenotypic), len(phenotypic)
    classes = residual.pattern_class[residual.pattern]
    is_seen = residual.seen[residual.pattern].any(axis=1)
    counts = [(is_seen & (classes == c)).sum() for c in range(len(residual.names))]
    share, floor = np.full(traits, 0.5), np.full(traits, _LEAST_RESIDUAL[dtype])
    return [_Rows(phenotypic, share, xp.full(traits, n, phenotypic.dtype), floor) for n in counts]


def _inflated(parameters: Parameters, theta: Any) -> Theta:
    """Fixed covariances may need larger variances beside them. NaN if none are large enough."""
    xp, (rows, columns) = namespace(theta), parameters.layout.places
    may_grow = parameters.free & np.pad(rows == columns, (0, len(parameters.lower)))
    factors = 4 ** xp.arange(12, dtype=theta.dtype)
    trials = xp.where(may_grow[None], theta[None] * factors[:, None], theta[None])
    if xp is np:
        return next(filter(parameters.is_inside, trials), np.nan * theta)
    is_inside = jax.vmap(parameters.is_inside)(trials)
    return jnp.where(is_inside.any(), trials[is_inside.argmax()], jnp.nan)
