"""The one answer to the question "is this the same model?".

A model's stamp is made once, when it is built, from its labels, records and relatives. Every
`with_...` method keeps it, so it tells whether the rows of a result can be labelled by a model.
The other parts of a `Fingerprint` follow what those methods change. Each guard names the parts
that its result depends on, and `require_same` compares them.

A part is unknown when its arrays are traced, and an unknown part is never refused. The checksum
of an array on the device is remembered, so a loop pays only for the arrays that it replaces.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxblup.arrays import is_concrete, to_device
from jaxblup.covariance.parameters import values_of, with_values
from jaxblup.exceptions import InputError
from jaxblup.model.digest import OpaqueError, digest_of, remembered_digest

if TYPE_CHECKING:
    from jaxblup.model.model import Model

Stamp: TypeAlias = Int[Array, ""]
Checksum: TypeAlias = Int[Array, ""] | np.int32

_MODULUS, _PATTERN = 256, 77
_UNKNOWN = np.int32(0)


class Fingerprint(NamedTuple):
    """A checksum for each part of a model. It is a pytree of integers, so a result that holds one
    passes through `jit` and `vmap`, and another model's fingerprint compiles nothing anew."""

    labels: Checksum | None = _UNKNOWN  # the model's stamp
    design: Checksum = _UNKNOWN  # each record's levels, the pedigree and the genotypes
    estimable: Checksum = _UNKNOWN  # which fixed effects are estimated
    mask: Checksum = _UNKNOWN  # which values are observed
    response: Checksum = _UNKNOWN  # those values, and any trials or exposures
    residual_classes: Checksum = _UNKNOWN
    weights: Checksum = _UNKNOWN
    covariates: Checksum = _UNKNOWN
    structures: Checksum = _UNKNOWN  # each K, without its parameters, which count as variances
    form: Checksum = _UNKNOWN  # the precision, and the classes that hold the matrices K


# The parts that decide the coefficient matrix of the mixed-model equations.
EQUATIONS = ("labels", "mask", "residual_classes", "weights", "covariates", "structures")
# One model has other bits in these parts when it is built in another form.
_OF_ONE_FORM = ("weights", "covariates", "structures")
_DIFFERENCES = {
    "labels": "built from other records, terms or relatives",
    "design": "with other levels or relatives",
    "estimable": "in which other fixed effects can be estimated",
    "mask": "in which other values are observed",
    "response": "with another response",
    "residual_classes": "with other residual classes",
    "weights": "with other weights",
    "covariates": "with other values of a covariate",
    "structures": "with another covariance structure",
}


def fingerprint_of(model: Model, *parts: str) -> Fingerprint:
    """The named parts of a model's fingerprint. The others are left unknown, and cost nothing."""
    found: dict[str, Any] = {"labels": model.stamp} if "labels" in parts else {}
    is_of_one_form = any(part in _OF_ONE_FORM for part in parts)
    for part in {*parts, *["form"] * is_of_one_form} - {"labels"}:
        with suppress(OpaqueError):
            found[part] = _checksum(int.from_bytes(_DIGESTS[part](model)[:4], "little"))
    return Fingerprint(**found)


def difference(first: Fingerprint, second: Fingerprint, *parts: str) -> str | None:
    """Words for the first of these parts that is known in both fingerprints and differs."""
    has_other_form = _differ(first.form, second.form)
    for part in parts:
        is_comparable = not (has_other_form and part in _OF_ONE_FORM)
        if is_comparable and _differ(getattr(first, part), getattr(second, part)):
            return _DIFFERENCES[part]
    return None


def require_same(
    first: Fingerprint, second: Fingerprint, *parts: str, what: str, remedy: str = ""
) -> None:
    """Refuse `what`, which came from one of two models, if they differ in one of these parts."""
    if words := difference(first, second, *parts):
        raise InputError(f"{what} belongs to another model: one {words}. {remedy}".strip())


def parts_behind(model: Model) -> tuple[str, ...]:
    """The parts that a model's prediction errors depend on. The response is among them only if a
    trait is not Gaussian, since the errors are then those at the mode."""
    return (*EQUATIONS, "response") if model.families else EQUATIONS


def as_stamp(checksum: int) -> Stamp:
    """The stamp of a model whose inputs have this checksum."""
    return to_device(_checksum(checksum))


def _checksum(number: int) -> np.int32:
    """The last bits are a pattern that sums and multiples of checksums do not keep."""
    return np.int32(number % 2**31 // _MODULUS * _MODULUS + _PATTERN)


def _is_known(checksum: Any) -> bool:
    """A checksum is lost in a result that is traced, or was made by arithmetic on others."""
    is_whole = hasattr(checksum, "dtype") and jax.numpy.issubdtype(checksum.dtype, np.integer)
    if not (is_whole and is_concrete(checksum)):
        return False
    return bool((np.asarray(checksum) % _MODULUS == _PATTERN).all())


def _differ(first: Any, second: Any) -> bool:
    are_known = _is_known(first) and _is_known(second)
    return are_known and bool((np.asarray(first) != np.asarray(second)).any())


def _by_record(by_pattern: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    return by_pattern[pattern]


def _observed_values(
    y: np.ndarray, sizes: Any, order: np.ndarray, seen: np.ndarray, pattern: np.ndarray
) -> list[np.ndarray]:
    """The response in the table's order, so that models with other terms can be compared."""
    rows = np.empty_like(order)
    rows[order] = np.arange(len(order))
    observed = seen[pattern[rows]]
    arrays = [y] if sizes is None else [y, sizes[rows]]
    # Adding zero turns −0 into 0, which has other bits.
    return [observed, *(x[observed].astype(np.float64) + 0.0 for x in arrays)]


def _for_each_trait(weights: np.ndarray) -> np.ndarray:
    """Equal weights for every trait are the same as one weight for each record."""
    return weights[:, :1] if (weights == weights[:, :1]).all() else weights


def _design(model: Model) -> bytes:
    about, fixed = model.description, model.fixed
    indices: list[Any] = [model.order, fixed.absorbed, *(term.index for term in fixed.terms)]
    indices += [part.index for term in model.terms for part in term.incidences]
    indices += [] if about.pedigree is None else [about.pedigree.parents, about.pedigree.group_of]
    indices += [] if about.genotypes is None else [about.genotypes.codes]
    return digest_of(indices)


def _estimable(model: Model) -> bytes:
    fixed = model.fixed
    if not is_concrete((fixed.absorbed_free, fixed.free)):
        raise OpaqueError
    return digest_of((fixed.absorbed_free, fixed.estimable(np.asarray(fixed.free))))


def _structures(model: Model) -> bytes:
    structures = [term.structure for term in model.terms]
    return digest_of([with_values(k, dict.fromkeys(values_of(k), 0.0)) for k in structures])


def _form(model: Model) -> bytes:
    def layout(structure: Any) -> tuple[type, ...]:
        inner = getattr(structure, "inner", None)  # of one that is repeated in each environment
        return (type(structure), *(() if inner is None else layout(inner)))

    layouts = [layout(term.structure) for term in model.terms]
    return digest_of((str(model.y.dtype), layouts, model.marker_mesh is None))


_DIGESTS: dict[str, Callable[[Model], bytes]] = {
    "design": _design,
    "estimable": _estimable,
    "mask": lambda m: remembered_digest(_by_record, m.residual.seen, m.residual.pattern),
    "response": lambda m: remembered_digest(
        _observed_values, m.y, m.sizes, m.order, m.residual.seen, m.residual.pattern
    ),
    "residual_classes": lambda m: remembered_digest(
        _by_record, m.residual.pattern_class, m.residual.pattern
    ),
    "weights": lambda m: remembered_digest(_for_each_trait, m.residual.weights),
    "covariates": lambda m: digest_of(sorted(m.covariates.items())),
    "structures": _structures,
    "form": _form,
}
