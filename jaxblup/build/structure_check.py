"""Try a user's own covariance structure once, so that a mistake shows where it was made."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxblup.arrays import HostMatrix, float_dtype, is_traced, to_device, to_host
from jaxblup.covariance.additive import Additive, Metafounded
from jaxblup.covariance.among_effects import EffectCovariance
from jaxblup.covariance.autoregressive import Autoregressive
from jaxblup.covariance.base import Covariance
from jaxblup.covariance.dominance import Dominance
from jaxblup.covariance.genomic import Markers
from jaxblup.covariance.identity import Identity
from jaxblup.covariance.marker_step import MarkerStep
from jaxblup.covariance.nonadditive import GaussianKernel
from jaxblup.covariance.parameters import declared, neighbours, values_of, with_values
from jaxblup.covariance.replicated import Replicated
from jaxblup.covariance.single_step import SingleStep
from jaxblup.covariance.sparse_inverse import SparseInverse
from jaxblup.covariance.sparse_root import SparseRoot
from jaxblup.covariance.spectral import Spectral
from jaxblup.covariance.user_defined import with_static_functions
from jaxblup.exceptions import InputError, ModelWarning, listing, warn
from jaxblup.model.random import RandomTerm

_COLUMNS = 3
_SLACK = 1e-3
_MOST_DENSE_LEVELS = 2_000
_TESTED = (
    Additive, Identity, Markers, MarkerStep, Metafounded, SingleStep, SparseInverse, SparseRoot,
    Spectral, Autoregressive, Dominance, GaussianKernel,
)  # fmt: skip


def require_interface(term: str, structure: Any) -> None:
    """What must hold before its size can be asked."""
    name = f"The structure '{term}'"
    if isinstance(structure, type):
        raise InputError(f"{name} is the class {structure.__name__}; give an instance of it.")
    if not isinstance(structure, Covariance):
        raise InputError(f"{name} is no Covariance. For a matrix, use read_matrix(matrix, ids=).")
    for attribute in ("size", "rank"):
        if callable(getattr(structure, attribute)):
            raise InputError(f"{name} has {attribute} as a method; make it a @property.")
    if not callable(structure.diagonal):
        raise InputError(f"{name} must have diagonal() as a method.")


def check_structure(term: str, structure: Covariance, effects: int) -> None:
    if isinstance(structure, Replicated):
        structure = structure.inner
    if type(structure) in _TESTED:
        return
    name = f"{type(structure).__name__}, the structure of '{term}'"
    structure = with_static_functions(structure)
    _require_numbers(name, structure)
    _check_shapes(name, structure, effects)
    _require_static_size(name, structure)
    if not is_traced(structure):
        _check_ranges(name, structure)
        for own in (structure, *_moved(structure)):
            _check_values(name, own, effects)
            _check_sparse_forms(name, own)
        x = np.random.default_rng(0).normal(size=(structure.size, 1, 1))
        _check_derivatives(name, structure, lambda own: own.matvec(jnp.asarray(x)))


def check_cov(term: RandomTerm) -> None:
    cov, size = term.cov, term.effects
    if not isinstance(cov, EffectCovariance):
        raise InputError(f"The cov of '{term.name}' must be an instance of an EffectCovariance.")
    name = f"{type(cov).__name__}, the cov of '{term.name}'"
    _require_numbers(name, cov)
    if not declared(cov):
        raise InputError(f"{name}, has no field from parameter(). To hold a matrix, use fixed=.")
    if both := declared(cov).keys() & declared(term.structure).keys():
        raise InputError(f"{name}, and its structure both have a parameter {listing(both)}.")
    if is_traced(cov):
        return
    _check_ranges(name, cov)
    matrix = to_host(cov.matrix())
    if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T):
        raise InputError(
            f"In {name}, matrix() must be symmetric and {size} × {size}, for the effects "
            f"{listing(term.labels)}. It has the shape {matrix.shape}."
        )
    _check_derivatives(name, cov, lambda own: own.matrix())


def _require_numbers(name: str, holder: Any) -> None:
    """Every leaf becomes an argument of a compiled program."""
    for path, leaf in jax.tree.leaves_with_path(holder):
        try:
            jax.typeof(leaf)
        except TypeError:
            field = jax.tree_util.keystr(path).removeprefix(".")
            raise InputError(
                f"In {name}, the field {field} holds a {type(leaf).__name__}, which JAX cannot "
                "trace. Declare it with eqx.field(static=True), or make it an array of numbers."
            ) from None


def _check_ranges(name: str, holder: Any) -> None:
    for field, (value, limits, _) in declared(holder).items():
        if not limits.holds(to_host(value)).all():
            raise InputError(f"In {name}, {field} must lie {limits}; it is {to_host(value)}.")


def _moved(holder: Any) -> list[Any]:
    """At other values of any parameters, where what was kept from `__init__` shows."""
    values = {}
    for field, (value, (lower, upper, _), _) in declared(holder).items():
        value = to_host(value)
        up, down = (np.minimum(room, abs(value) + 0.1) for room in (upper - value, value - lower))
        values[field] = to_device(value + np.where(up >= down, up, -down) / 3)
    return [with_values(holder, values)] if values else []


def _check_derivatives(name: str, holder: Any, image: Callable[[Any], Any]) -> None:
    """JAX must see all that each parameter does."""
    for moved in _moved(holder):
        values = values_of(moved)
        try:
            by_field = jax.jacfwd(lambda own, at=moved: image(with_values(at, own)))(values)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(
                f"In {name}, JAX cannot differentiate by the parameters. Compute with jax.numpy, "
                f"and without float(). It failed with: {error}"
            ) from error
        pairs = iter(neighbours(moved))
        for field, value in values.items():
            slopes = to_host(by_field[field]).reshape(-1, value.size).T
            seen = [next(pairs).slope(lambda own: to_host(image(own)).ravel()) for _ in slopes]
            if not np.any(seen):
                raise InputError(
                    f"In {name}, nothing depends on {field}. Use it in the methods, since "
                    "__init__ is not run again when it changes."
                )
            if not abs(slopes - seen).max() <= _SLACK * abs(np.array(seen)).max():
                raise InputError(f"In {name}, JAX's derivative by {field} is not the true one.")


def _check_shapes(name: str, structure: Covariance, effects: int) -> None:
    given, wanted = (structure.rank, effects, _COLUMNS), (structure.size, effects, _COLUMNS)
    rule = (
        f"In {name}, colour(z) gets the shape (rank, effects, batch), here {given}, and must "
        f"multiply along the first axis to give {wanted}, as jnp.tensordot(L, z, 1) does. If L is "
        "not square, define rank as its number of columns."
    )
    z = jax.ShapeDtypeStruct(given, float_dtype())
    try:
        shape = jax.eval_shape(lambda z: structure.colour(z), z).shape
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"{rule} It failed with: {error}") from error
    if shape != wanted:
        raise InputError(f"{rule} It gave {shape}.")
    if (shape := np.shape(structure.diagonal())) != (structure.size,):
        raise InputError(
            f"In {name}, diagonal() must have the shape ({structure.size},), not {shape}."
        )


def _check_values(name: str, structure: Covariance, effects: int) -> None:
    """colour must be linear, and the diagonal that of L L', at a few levels."""
    z = np.random.default_rng(0).normal(size=(structure.rank, effects, _COLUMNS))
    z[..., 2] = z[..., 0] - 2 * z[..., 1]
    u = to_host(structure.colour(to_device(z)))
    if not np.isfinite(u).all():
        raise InputError(f"In {name}, colour(z) gives values that are not finite.")
    if abs(u[..., 0] - 2 * u[..., 1] - u[..., 2]).max() > _SLACK * abs(u).max():
        raise InputError(
            f"In {name}, colour(z) is not one matrix L times each column of z, whose shape is "
            "(rank, effects, batch)."
        )
    levels = np.linspace(0, structure.size - 1, _COLUMNS).astype(int)
    units = np.zeros((structure.size, effects, _COLUMNS))
    units[levels, 0, range(_COLUMNS)] = 1
    true = (to_host(structure.colour_transpose(to_device(units))) ** 2).sum(axis=(0, 1))
    stated = structure.host_diagonal()[levels]
    if (wrong := np.flatnonzero(~np.isclose(stated, true, _SLACK, _SLACK * true.max()))).size:
        at = wrong[0]
        warn(
            f"In {name}, diagonal()[{levels[at]}] is {stated[at]:.4g}, but L L' has {true[at]:.4g} "
            "there. Reliabilities and heritabilities rest on it.",
            ModelWarning,
        )


def _require_static_size(name: str, structure: Covariance) -> None:
    leaves, tree = jax.tree.flatten(structure)

    def use_as_a_shape(leaves: list[Any]) -> None:
        traced = jax.tree.unflatten(tree, leaves)
        np.empty((traced.size, traced.rank, 0))

    try:
        jax.eval_shape(use_as_a_shape, leaves)
    except TypeError as error:
        raise InputError(
            f"In {name}, size and rank must be known under jit. Take them from an array's shape, "
            "or from a field that is declared with eqx.field(static=True). It failed with: "
            f"{error}"
        ) from error


def _check_sparse_forms(name: str, structure: Covariance) -> None:
    """The exact route takes them in place of `colour`, so they must be of the same K."""
    precision, root = structure.sparse_precision(), structure.sparse_root()
    if precision is None and root is None:
        return
    x = np.random.default_rng(0).normal(size=(structure.size, 1))
    related = to_host(structure.matvec(to_device(x[:, None])))[:, 0]
    if root is not None:
        fits = sp.issparse(root) and root.shape[0] == len(x)
        if not fits or abs(root @ (root.T @ x) - related).max() > _SLACK * abs(related).max():
            raise InputError(f"In {name}, sparse_root() is not a sparse L with L L' = K.")
    if precision is not None:
        _check_precision(f"In {name}, sparse_precision()", precision, x, related)


def _check_precision(name: str, precision: Any, x: HostMatrix, related: HostMatrix) -> None:
    is_pair = isinstance(precision, tuple | list) and len(precision) == 2
    if not (is_pair and sp.issparse(precision[0]) and precision[0].shape == (len(x),) * 2):
        raise InputError(f"{name} must give a sparse K⁻¹ and log |K|.")
    inverse, logdet = precision
    rounding = 100 * np.finfo(float_dtype()).eps * (abs(inverse) @ abs(related)).max()
    if abs(inverse @ related - x).max() > _SLACK * abs(x).max() + rounding:
        raise InputError(f"{name} does not give the inverse of L L'.")
    if len(x) <= _MOST_DENSE_LEVELS:
        true = -np.linalg.slogdet(inverse.toarray())[1]
        if not np.isclose(logdet, true, _SLACK, 0.01):
            warn(
                f"{name} gives {logdet:.6g} as log |K|, which is {true:.6g}. The exact "
                "log-likelihood rests on it.",
                ModelWarning,
            )
