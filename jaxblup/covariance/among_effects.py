"""G, the covariance among a term's effects, as a function of parameters."""

from __future__ import annotations

import abc
import re
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxblup.arrays import Scalar, Square, Vector, contract
from jaxblup.codec import storable
from jaxblup.covariance.parameters import parameter
from jaxblup.covariance.user_defined import use_full_precision
from jaxblup.exporting import exportable

BUILT_IN = re.compile(r"equal|(fa|rank)([1-9][0-9]{0,2})")
# The shares of each variance at the start: of the first factor, of all others, and of its own.
_FIRST, _OTHERS, _SPECIFIC = 0.5, 0.15, 0.35


class EffectCovariance(eqx.Module):
    """A term's matrix G as a function of parameters. Subclass it with `matrix`, and fields from
    `parameter`. G must be positive semi-definite throughout their ranges.

    Example:
        >>> import jax.numpy as jnp
        >>> class Alike(jb.EffectCovariance):
        ...     variance: jax.Array = jb.parameter(0, closed=True)
        ...     def matrix(self):
        ...         return self.variance * jnp.eye(2)
        >>> formula, cov = "weight ~ sex + animal(id, dam)", {"animal": Alike(1.0)}
        >>> maternal = jb.build_model(formula, records, pedigree=pedigree, cov=cov)
    """

    _turned: ClassVar[tuple[str, ...]] = ()  # the parameters that `_canonical` changes

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        storable(cls)
        use_full_precision(cls, "matrix")

    def __check_init__(self) -> None:
        exportable(type(self))

    @abc.abstractmethod
    def matrix(self) -> Square:
        """G, of the shape (effects, effects), in the order of `Model.effects`."""

    def _start(self, variances: Any) -> dict[str, tuple[Any, Any]]:
        """The start and the unit of each parameter that follows from the effects' rough variances.
        They may be NumPy's."""
        return {}

    def _canonical(self) -> EffectCovariance:
        """The one that is reported, among those with the same matrix."""
        return self


class ReducedRank(EffectCovariance):
    """G = Λ Λ'. Any rotation of Λ gives the same, so it is reported on its principal axes."""

    _turned: ClassVar[tuple[str, ...]] = ("loadings",)
    loadings: Float[Array, "effects factors"] = parameter()

    def matrix(self) -> Square:
        return contract("af,bf->ab", self.loadings, self.loadings)

    def _start(self, variances: Any) -> dict[str, tuple[Any, Any]]:
        """The factors are cosines, since one that is zero, or like another, would stay so."""
        effects, factors = self.loadings.shape
        angles = np.pi * np.outer(np.arange(effects) + 0.5, np.arange(factors)) / effects
        shares = np.array([_FIRST, *[2 * _OTHERS / max(factors - 1, 1)] * (factors - 1)])
        pattern = (np.cos(angles) * np.sqrt(shares)).astype(variances.dtype)
        deviations = variances[:, None] ** 0.5
        return {"loadings": (deviations * pattern, deviations)}

    def _canonical(self) -> EffectCovariance:
        """Orthogonal columns, the longest first, each with a positive sum."""
        _, axes = jnp.linalg.eigh(contract("af,ag->fg", self.loadings, self.loadings))
        turned = contract("af,fg->ag", self.loadings, axes[:, ::-1])
        is_negative = turned.sum(axis=0, keepdims=True) < 0
        return replace(self, loadings=jnp.where(is_negative, -turned, turned))


class FactorAnalytic(ReducedRank):
    """G = Λ Λ' + Ψ, with the specific variances on the diagonal of Ψ."""

    specific: Vector = parameter(0, closed=True)

    def matrix(self) -> Square:
        return super().matrix() + jnp.diag(self.specific)

    def _start(self, variances: Any) -> dict[str, tuple[Any, Any]]:
        return super()._start(variances) | {"specific": (_SPECIFIC * variances, variances)}


class EqualCovariance(EffectCovariance):
    """One variance for all effects, and one correlation between any two."""

    effects: int = eqx.field(static=True)
    variance: Scalar = parameter(0, closed=True)
    correlation: Scalar = parameter(lambda self: -1 / (self.effects - 1), 1, closed=True)

    def matrix(self) -> Square:
        is_own = jnp.eye(self.effects, dtype=bool)
        return self.variance * jnp.where(is_own, 1, self.correlation)

    def _start(self, variances: Any) -> dict[str, tuple[Any, Any]]:
        return {"variance": (variances.mean(), variances.mean())}


def factors_in(name: str) -> int:
    """Of a `cov=` word; 1 for "equal"."""
    match = BUILT_IN.fullmatch(name)
    return int(match[2] or 1) if match else 0


def built_in(name: str, effects: int) -> EffectCovariance:
    """Its values only hold the shapes, since `_start` gives those that are used."""
    shapes: dict[str, Any] = {"loadings": np.eye(effects, factors_in(name))}
    if name == "equal":
        shapes = {"variance": 1.0, "correlation": 0.5}
        return EqualCovariance(effects, **shapes)
    if name.startswith("fa"):
        shapes["specific"] = np.ones(effects)
        return FactorAnalytic(**shapes)
    return ReducedRank(**shapes)
