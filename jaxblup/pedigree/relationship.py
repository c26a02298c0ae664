"""The numerator relationship matrix A = T D T' as an operator (Henderson 1976)."""

from __future__ import annotations

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxblup import limits
from jaxblup.arrays import Scalar, Vector, per_row, to_host
from jaxblup.exceptions import InputError
from jaxblup.kernels.links import Links, Rows
from jaxblup.kernels.sweeps import down, up


class Relationship(eqx.Module):
    """The numerator relationship matrix A, never formed. It is `Pedigree.relationship`.

    Arguments have one row an animal, in the order of `Pedigree.ids`, and any further axes.

    Example:
        >>> first = (pedigree.ids == "A001").astype(float)
        >>> float(pedigree.relationship.matvec(first) @ first)
        1.0
    """

    links: Links
    mendelian_variance: Vector
    self_relationship: Vector

    @property
    def size(self) -> int:
        return self.links.size

    def matvec(self, x: Float[ArrayLike, "animals ..."]) -> Rows:
        """A x."""
        return self.colour(self.colour_transpose(self._rows(x)))

    def solve(self, x: Float[ArrayLike, "animals ..."]) -> Rows:
        """A⁻¹ x = (I − P)' D⁻¹ (I − P) x."""
        scaled = self.weigh(self.mendelian(self._rows(x)))
        return self.links.credit_parents(scaled, -scaled)

    def mendelian(self, x: Rows) -> Rows:
        """(I − P) x: each animal's deviation from its parent average."""
        return x - self.links.parent_average(x)

    def weigh(self, deviations: Rows) -> Rows:
        """D⁻¹ times Mendelian terms."""
        return deviations / per_row(self.mendelian_variance, deviations)

    def colour(self, z: Rows) -> Rows:
        """T √D z: breeding values from standardised Mendelian terms."""
        return down(self.links, z * per_row(jnp.sqrt(self.mendelian_variance), z))

    def colour_transpose(self, x: Rows) -> Rows:
        return up(self.links, x) * per_row(jnp.sqrt(self.mendelian_variance), x)

    def sample(self, key: PRNGKeyArray, samples: int | None = None) -> Rows:
        """A draw from N(0, A), or `samples` of them in columns."""
        shape = (self.size,) if samples is None else (self.size, samples)
        return self.colour(jax.random.normal(key, shape, self.mendelian_variance.dtype))

    def logdet(self) -> Scalar:
        """log |A|."""
        return jnp.log(self.mendelian_variance).sum()

    def diagonal(self) -> Vector:
        """1 + F, unless inbreeding is ignored."""
        return self.self_relationship

    def dense(self) -> Float[Array, "animals animals"]:
        """A, as an (animals, animals) array."""
        limits.enforce("animals for a dense A", self.size, limits.DENSE, "Use matvec.")
        return self.matvec(jnp.eye(self.size, dtype=self.mendelian_variance.dtype))

    def sparse_inverse(self) -> sp.csr_array:
        """A⁻¹ on the host."""
        deviation = sp.eye_array(self.size) - self.links.host_shares()
        return sp.csr_array(deviation.T @ self._host_precision() @ deviation)

    def _host_precision(self) -> sp.sparray:
        return sp.diags_array(1 / to_host(self.mendelian_variance))

    def host_logdet(self) -> float:
        return float(np.log(to_host(self.mendelian_variance)).sum())

    def _rows(self, x: Float[ArrayLike, "animals ..."]) -> Rows:
        rows = jnp.asarray(x, self.mendelian_variance.dtype)
        if rows.shape[:1] != (self.size,):
            raise InputError(f"Expected {self.size:,} rows, one an animal, not shape {rows.shape}.")
        return rows
