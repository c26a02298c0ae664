"""A model's parameters beyond its (co)variances. Each has the key "term.name".

Those of a structure K stand among the variances, so that one dict says all that a model needs.
Those of a matrix G may stand there in its place.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblup.arrays import HostVector, is_concrete, namespace
from jaxblup.covariance.parameters import Declared, declared, with_values
from jaxblup.exceptions import InputError, listing, suggestion
from jaxblup.model.model import Model
from jaxblup.model.random import RandomTerm
from jaxblup.model.terms import UNSET_FUNCTIONS
from jaxblup.model.variances import GivenVariances, Variances, as_matrices


class Named(NamedTuple):
    term: str
    name: str
    shape: tuple[int, ...]
    of_effects: bool  # whether it is of G, and not of K

    @property
    def key(self) -> str:
        return f"{self.term}.{self.name}"

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=int))


def parameters_of(model: Model) -> dict[Named, Declared]:
    return {
        Named(term.name, name, np.shape(own.value), of_effects): own
        for term in model.terms
        for of_effects, holder in ((False, term.structure), (True, term.cov))
        for name, own in declared(holder).items()
    }


def structure_values(model: Model) -> dict[str, Any]:
    """The values that its structures hold."""
    own = parameters_of(model).items()
    return {named.key: one.value for named, one in own if not named.of_effects}


def within(term: str, holder: Any, values: Mapping[str, Any]) -> Any:
    """A term's structure or `cov`, with those of the values that are its own."""
    keys = {name: f"{term}.{name}" for name in declared(holder)}
    return with_values(holder, {name: values[key] for name, key in keys.items() if key in values})


def with_parameters(model: Model, values: Mapping[str, Any]) -> Model:
    """With these values in its structures, unchecked. Other keys are passed over."""

    def moved(term: RandomTerm) -> RandomTerm:
        structure = within(term.name, term.structure, values)
        return term if structure is term.structure else replace(term, structure=structure)

    terms = tuple(map(moved, model.terms))
    is_same = all(new is old for new, old in zip(terms, model.terms))
    return model if is_same else replace(model, terms=terms)


def by_key(model: Model, given: GivenVariances) -> dict[str, Any]:
    """With a term's dict of parameters, as in `Fit.parameter_values`, spread over their keys."""
    known = [*model.variance_names, *(named.key for named in parameters_of(model))]
    if not isinstance(given, Mapping):
        raise InputError(f"Variances are a dict with the keys {listing(known)}.")
    flat: dict[str, Any] = {}
    for name, value in given.items():
        is_nested = isinstance(value, Mapping)
        own = {f"{name}.{n}": x for n, x in value.items()} if is_nested else {name: value}
        for key in own:
            if key not in known:
                kind = "parameter" if is_nested or "." in str(key) else "term"
                raise InputError(f"The model has no {kind} '{key}'. {suggestion(str(key), known)}")
            if key in flat:
                raise InputError(f"'{key}' is given twice.")
        flat |= own
    return flat


def _shaped(named: Named, value: Any) -> Any:
    """A number stands for all its elements, and a vector for a single column."""
    if not value.ndim:
        return namespace(value).full(named.shape, value)
    if value.squeeze().shape != tuple(length for length in named.shape if length != 1):
        raise InputError(f"'{named.key}' has the shape {named.shape}, not {value.shape}.")
    return value.reshape(named.shape)


def checked_value(named: Named, own: Declared, given: Any, may_lack: bool = False) -> HostVector:
    """With `may_lack`, NaN or None passes."""
    try:
        value = np.array(given, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"'{named.key}' must be given as numbers.") from None
    value = _shaped(named, value)
    if (outside := ~own.range.holds(value) & ~(may_lack & np.isnan(value))).any():
        raise InputError(f"'{named.key}' must lie {own.range}; it is {value[outside][0]:g}.")
    return np.asarray(np.clip(value, own.range.lower, own.range.upper))


def given_value(model: Model, named: Named, own: Declared, given: Any) -> Any:
    """A traced value outside its range becomes NaN."""
    if is_concrete(given):
        return jax.device_put(checked_value(named, own, given).astype(model.y.dtype))
    value = _shaped(named, jnp.asarray(given, model.y.dtype))
    return jnp.where(own.range.holds(value), value, jnp.nan)


def at_variances(model: Model, variances: GivenVariances) -> tuple[Model, Variances]:
    """The model with the given parameters in its structures, and the checked matrices."""
    given, parameters = by_key(model, variances), parameters_of(model)
    values = {
        named.key: given_value(model, named, own, given.pop(named.key))
        for named, own in parameters.items()
        if named.key in given
    }
    about = model.description.terms
    for term in model.terms:
        of_term = [named for named in parameters if named.term == term.name]
        of_structure = [named.key for named in of_term if not named.of_effects]
        of_effects = [named.key for named in of_term if named.of_effects]
        if of_structure and about[term.name].function in UNSET_FUNCTIONS:
            _require(of_structure, values)
        if values.keys() & of_effects:
            if term.name in given:
                raise InputError(f"Give either '{term.name}' or {listing(of_effects)}, not both.")
            _require(of_effects, values)
            given[term.name] = within(term.name, term.cov, values).matrix()
    return with_parameters(model, values), as_matrices(model, given)


def _require(keys: list[str], values: Mapping[str, Any]) -> None:
    if absent := [key for key in keys if key not in values]:
        raise InputError(f"No value is given for {listing(absent)}; give it among the variances.")


def checked(model: Model, variances: GivenVariances) -> Variances:
    """The matrices, and the parameters of the structures."""
    model, matrices = at_variances(model, variances)
    return matrices | structure_values(model)
