"""What REML estimates, as one vector θ, standardised by a rough scale for each element.

Standardising makes every later constant free of the traits' units.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxblup.arrays import Square, Vector, cast, contract, in_float64, namespace
from jaxblup.covariance.among_effects import EffectCovariance
from jaxblup.estimation.layout import Layout
from jaxblup.estimation.rates import Rates
from jaxblup.model.named import within
from jaxblup.model.variances import Variances
from jaxblup.solve.programs import Program

Theta = Float[Array, " parameters"]
Information = Float[Array, "parameters parameters"]
_IDLE = 1e3  # roundings, in an eigenvalue of J' J


class Parameters(eqx.Module):
    whole: Layout  # of what is reported, which includes each G that follows from parameters
    units: Theta  # a value is θ times this
    free: Bool[Array, " parameters"]
    varying: Bool[Array, " effects"]  # rows of the joint matrix that must stay positive definite
    floor: Vector  # the least that each row's variance may be
    levels: Vector  # for each row, the independent draws behind it: Mendelian terms or records
    covs: dict[str, EffectCovariance]
    lower: Float[Array, " named"]  # the ranges of the named parameters' θ
    upper: Float[Array, " named"]
    turning: tuple[str, ...] = eqx.field(static=True)  # the covs that are reported canonically

    @property
    def layout(self) -> Layout:
        """Of θ."""
        return self.whole.without_formed()

    def values(self, theta: Theta) -> dict[str, Any]:
        """Every matrix and every named parameter, as they are reported."""
        values = self.layout.unpacked(theta * self.units)
        for term, cov in self.covs.items():
            cov = within(term, cov, values)
            values[term] = cov.matrix()
            if term in self.turning:
                turned = cov._canonical()
                values |= {f"{term}.{name}": getattr(turned, name) for name in cov._turned}
        return values

    def variances(self, theta: Theta) -> Variances:
        """The matrices, and the parameters of the structures."""
        values = self.layout.unpacked(theta * self.units)
        formed = {term: within(term, cov, values).matrix() for term, cov in self.covs.items()}
        return self.layout.variances(theta * self.units) | formed

    def rates(self, theta: Theta) -> Rates:
        if not self.covs:
            return Rates(self.layout, self.units, {})
        slopes = jax.jacfwd(self.variances)(theta)
        return Rates(self.layout, self.units, {term: slopes[term] for term in self.covs})

    def on_host(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """`function(parameters, *arrays)` in float64. Only a G from parameters needs a program."""
        inputs = cast(jax.tree.map(np.asarray, (self, *arrays)), np.float64)
        if not self.covs:
            return function(*inputs)
        with in_float64(inputs) as inputs:
            return jax.device_get(_program(function)(*inputs))

    def without_idle(self, theta: Theta, information: Information) -> Information:
        """Exactly zero in the directions that change no G, as a rotation of the loadings does not.
        Solves to a tolerance leave it of either sign there."""
        if not self.covs:
            return information
        kept = jnp.eye(len(theta), dtype=theta.dtype)
        for term, slopes in self.rates(theta).formed.items():
            is_own = self.free & self.layout.of_effects(term)
            scale = abs(jnp.einsum("aap->ap", slopes)).max(axis=1) ** 0.5  # the traits' units
            scale = jnp.where(scale > 0, scale, 1)
            own = jnp.where(is_own[None, None], slopes, 0) / jnp.outer(scale, scale)[:, :, None]
            gram = contract("abp,abq->pq", own, own)
            size = jnp.diagonal(gram).max()
            values, vectors = jnp.linalg.eigh(gram + jnp.diag(jnp.where(is_own, 0, size)))
            is_idle = values < _IDLE * jnp.finfo(theta.dtype).eps * size
            kept -= contract("pi,i,qi->pq", vectors, is_idle.astype(theta.dtype), vectors)
        return contract("pq,qr,rs->ps", kept, information, kept)

    def padded(self, joint: Square) -> Square:
        """The joint matrix with the identity in the rows that do not vary."""
        both = self.varying[:, None] & self.varying[None, :]
        return namespace(joint).where(both, joint, np.eye(len(joint), dtype=joint.dtype))

    def is_inside(self, theta: Theta) -> Bool[Array, ""]:
        """Whether the matrices that vary are positive definite, and above their floor, and the
        named parameters within their ranges."""
        xp, first = namespace(theta), len(self.layout.entries)
        is_within = (self.lower < theta[first:]) & (theta[first:] < self.upper)
        joint = self.padded(self.layout.joint(theta) - xp.diag(self.floor))
        try:
            root = xp.linalg.cholesky(joint)
        except np.linalg.LinAlgError:
            return xp.asarray(False)
        return xp.isfinite(root).all() & (is_within | ~self.free[first:]).all()

    def inverse(self, joint: Square) -> Square:
        """The inverse over the rows that vary."""
        root = jnp.linalg.cholesky(self.padded(joint))
        inverse = jax.scipy.linalg.cho_solve((root, True), jnp.eye(len(joint), dtype=joint.dtype))
        return inverse * self.varying[:, None].astype(joint.dtype)

    def log_det_derivatives(self, inverse: Square) -> tuple[Theta, Information]:
        """The gradient of log |M| in the (co)variances, and minus its Hessian, from M⁻¹."""
        (i, j), copies = self.layout.places, self.layout.copies.astype(inverse.dtype)
        products = inverse[i][:, i] * inverse[j][:, j] + inverse[i][:, j] * inverse[j][:, i]
        return copies * inverse[i, j], products * np.outer(copies, copies) / 2

    def solve(self, information: Information, score: Theta) -> Theta:
        """information⁻¹ score over the free parameters, and zero for the others."""
        both = self.free[:, None] & self.free[None, :]
        matrix = jnp.where(both, information, jnp.eye(len(score), dtype=score.dtype))
        scale = jax.lax.rsqrt(jnp.diagonal(matrix))
        scaled_score = jnp.where(self.free, score, 0) * scale
        return jnp.linalg.solve(matrix * jnp.outer(scale, scale), scaled_score) * scale


_program = functools.cache(Program)
