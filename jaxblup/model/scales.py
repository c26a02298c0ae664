"""From drawn liabilities to classes and counts."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from jaxblup.arrays import is_concrete, off_device, on_device
from jaxblup.exceptions import InputError, choose
from jaxblup.model.likelihoods import LINKS
from jaxblup.model.model import Model
from jaxblup.model.outcomes import Classes, Outcome, outcomes_of
from jaxblup.model.terms import Family

ByTrait = Float[Array, "records traits"]
_HUGE = 1e5  # mean count; JAX draws in float32, which larger ones outgrow


class Scale(NamedTuple):
    mean: Any  # one number, or one for each record
    thresholds: Any = None


def scales_of(
    model: Model, means: Mapping[str, Any], thresholds: Mapping[str, Any]
) -> dict[int, Scale]:
    """By the number of each trait that is not Gaussian or has a mean."""
    scales = {}
    for outcome in outcomes_of(model, np.zeros((1, 1), bool)):
        _refuse_frequencies(model, outcome.trait)
        scales[outcome.trait] = _of_the_data(outcome)
    for name, given in means.items():
        trait = model.traits.index(choose("trait", name, model.traits))
        mean = _numbers(f"mean of '{name}'", given, [(), (len(model.y),)], model)
        scales[trait] = scales.get(trait, Scale(0))._replace(mean=mean)
    ordinal = [model.traits[t] for t, own in model.non_gaussian.items() if own.name == "ordinal"]
    for name, given in thresholds.items():
        trait = model.traits.index(choose("ordinal trait", name, ordinal))
        own = _numbers(f"thresholds of '{name}'", given, [scales[trait].thresholds.shape], model)
        if is_concrete(own) and (own[1:] < own[:-1]).any():
            raise InputError(f"The thresholds of '{name}' must rise.")
        scales[trait] = scales[trait]._replace(thresholds=own)
    return on_device(scales)


def _refuse_frequencies(model: Model, trait: int) -> None:
    weights = off_device(model.residual.weights)
    if is_concrete(weights) and (np.broadcast_to(weights, model.y.shape)[:, trait] != 1).any():
        raise InputError(
            f"simulate draws one value of '{model.traits[trait]}' for a record, so it cannot have "
            "frequencies as weights. Give each copy its own row."
        )


def _of_the_data(outcome: Outcome) -> Scale:
    if not isinstance(outcome, Classes):
        return Scale(outcome.log_rate)
    t, free = outcome.start()
    after_others = jnp.pad(free, (outcome.first, 0))
    return Scale(t[0], outcome.reported(after_others))


def _numbers(what: str, given: Any, shapes: list[tuple[int, ...]], model: Model) -> Array:
    values = jnp.asarray(given, model.y.dtype)
    if values.shape not in shapes:
        raise InputError(f"The {what} must have the shape {shapes[-1]}, not {values.shape}.")
    if is_concrete(values) and np.isnan(values).any():
        raise InputError(f"The {what} must hold no NaN.")
    return values


def on_own_scales(
    model: Model, scales: dict[int, Scale], y: ByTrait, e: ByTrait, key: PRNGKeyArray
) -> ByTrait:
    """From Gaussian values without means, and their residuals."""
    sizes = jnp.ones_like(y) if model.sizes is None else model.in_given_order(model.sizes)
    families = tuple(map(model.non_gaussian.get, range(y.shape[1])))
    return _on_own_scales(families, scales, y, e, sizes, key)


@jax.jit(static_argnames="families")
def _on_own_scales(
    families: tuple[Family | None, ...],
    scales: dict[int, Scale],
    y: ByTrait,
    e: ByTrait,
    sizes: ByTrait,
    key: PRNGKeyArray,
) -> ByTrait:
    for trait, (mean, thresholds) in scales.items():
        family, own = families[trait], y[:, trait] + mean
        if family is not None:
            t, noise = own - e[:, trait], e[:, trait]
            stream = jax.random.fold_in(jax.random.fold_in(key, 2**31 - 1), trait)
            if family.classes:
                own = _classes(family, t, noise, thresholds)
            else:
                own = _counts(family, t, sizes[:, trait], stream)
            own = jnp.where(jnp.isnan(t), jnp.nan, own)
        y = y.at[:, trait].set(own.astype(y.dtype))
    return y


def _classes(family: Family, t: Array, normal: Array, thresholds: Array) -> Array:
    noise = normal if family.link == "probit" else log_ndtr(normal) - log_ndtr(-normal)
    place = ((t + noise)[:, None] > thresholds[None]).sum(axis=1)
    return jnp.array(family.values, t.dtype)[place]


def _counts(family: Family, t: Array, sizes: Array, key: PRNGKeyArray) -> Array:
    if family.name == "poisson":
        mean = sizes * jnp.exp(t)
        nearly = jnp.round(mean + jnp.sqrt(mean) * jax.random.normal(key, t.shape, t.dtype))
        counts = jax.random.poisson(key, jnp.minimum(mean, _HUGE)).astype(t.dtype)
        return jnp.where(mean > _HUGE, nearly, counts)
    return jax.random.binomial(key, sizes, jnp.exp(LINKS[family.link].log_cdf(t)), dtype=t.dtype)
