"""What a covariance structure provides, and the defaults that follow from K = L L'."""

from __future__ import annotations

import abc
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from jaxblup.arrays import (
    Blocks,
    Columns,
    HostBlocks,
    HostIndex,
    HostMatrix,
    HostVector,
    Scalar,
    Vector,
    cast,
    float_dtype,
    in_float64,
    per_row,
    to_device,
    to_host,
)
from jaxblup.codec import storable
from jaxblup.covariance.user_defined import use_full_precision
from jaxblup.exporting import exportable
from jaxblup.kernels.blocks import invert, multiply
from jaxblup.kernels.forms import Writer, two_forms
from jaxblup.kernels.vectors import PerColumn, Search, add_scaled, inner
from jaxblup.pedigree.relationship import Relationship

if TYPE_CHECKING:
    from jaxblup.covariance.genomic import Markers

Latent = Float[Array, "rank effects batch"]
_COLUMNS_AT_ONCE = 256


class Point(NamedTuple):
    """A term's unknowns, in both coordinates."""

    z: Latent
    v: Columns
    parts: Any = None  # what else its basis found on the way, and needs again


class Descent(NamedTuple):
    x: Latent
    point: Point  # the new direction
    energy: PerColumn  # its v' K⁻¹ v


class Ascent(NamedTuple):
    residual: Latent
    energy: PerColumn  # r' M⁻¹ r


class Basis(eqx.Module):
    """The coordinates z in which conjugate gradients solves for a term's effects v = B z.

    The effects are standardised, so that their prior precision is I ⊗ K⁻¹. B is chosen to make
    the term's equations nearly block diagonal, and `inverse_pivot` inverts those blocks.
    """

    inverse_pivot: Blocks

    @abc.abstractmethod
    def expand(self, z: Latent) -> Columns:
        """v = B z."""

    @abc.abstractmethod
    def reduce(self, t: Columns, point: Point | None = None) -> Latent:
        """B' (t + K⁻¹ v) at the point (z, v), or B' t without one."""

    def at(self, z: Latent) -> Point:
        return Point(z, self.expand(z))

    def drawn(self, structure: Covariance, z: Latent) -> Point:
        """From standard draws, a point whose prior's part has the covariance B' K⁻¹ B."""
        return Point(z, structure.colour(z))

    def prior_energy(self, point: Point) -> PerColumn:
        """v' K⁻¹ v."""
        return inner(point.z, self.reduce(jnp.zeros_like(point.v), point))

    def precondition(self, residual: Latent) -> Latent:
        return multiply(self.inverse_pivot, residual)

    def descend(self, search: Search) -> Descent:
        """The first pass of an iteration: take the last step, turn, and expand the direction."""
        x, z = search.turned(self.precondition(search.residual))
        point = self.at(z)
        return Descent(x, point, self.prior_energy(point))

    def ascend(self, t: Columns, point: Point, residual: Latent, length: PerColumn) -> Ascent:
        """The last pass: the residual after a step, given the records' sums t for its direction."""
        residual = add_scaled(residual, -length, self.reduce(t, point))
        return Ascent(residual, inner(residual, self.precondition(residual)))

    def coordinates(self, v: Columns) -> Latent:
        """The z of given effects, for a warm start. Zero, a cold start, is always valid."""
        return jnp.zeros((len(self.inverse_pivot), *v.shape[1:]), v.dtype)

    def variance(self) -> HostBlocks:
        """The diagonal blocks of B · inverse_pivot · B', for a structure that `has_guide`."""
        raise NotImplementedError

    def untraced(self, z: Latent) -> Latent | None:
        """If `variance` leaves out some coordinates, z with zeros for all the others."""
        return None


def native_descent(write: Writer) -> Any:
    """`Basis.descend` with a native form, for a square B."""

    def like(basis: Basis, search: Search) -> Descent:
        return Descent(search.x, Point(search.x, search.x), search.length)

    return two_forms(write, like)(Basis.descend)


def native_ascent(write: Writer) -> Any:
    """`Basis.ascend`, likewise."""

    def like(basis: Basis, t: Columns, point: Point, residual: Latent, length: PerColumn) -> Ascent:
        return Ascent(residual, length)

    return two_forms(write, like)(Basis.ascend)


class Covariance(eqx.Module):
    """A positive semi-definite K = L L' over a term's levels. Subclass it for a structure of your
    own, with `size`, `colour` and `diagonal`, and `rank` if L is not square.

    It is an Equinox module, so its arrays can be differentiated. `reml` estimates the fields that
    are declared with `parameter`. `build_model` tries it once. A field may hold an Equinox layer
    or a function. Matrix products in these methods are taken at full precision.

    Example:
        >>> import jax.numpy as jnp
        >>> class Dense(jb.Covariance):
        ...     root: jax.Array
        ...     size = property(lambda self: len(self.root))
        ...     def colour(self, z):
        ...         return jnp.tensordot(self.root, z, 1)
        ...     def diagonal(self):
        ...         return (self.root**2).sum(axis=1)
        >>> own = {"related": (["F", "M"], Dense(jnp.eye(2)))}
        >>> by_sex = jb.build_model("weight ~ related(sex)", records, structures=own)
    """

    is_peeled: ClassVar[bool] = False  # whether it is a pedigree, or has independent levels
    has_guide: ClassVar[bool] = False  # whether the guided PEV estimator can use its basis
    on_host: ClassVar[bool] = False  # whether the exact route can use it inside a callback

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        storable(cls)
        use_full_precision(cls, "colour", "colour_transpose", "matvec", "diagonal")

    def __check_init__(self) -> None:
        exportable(type(self))  # only now is its class a pytree

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of levels."""

    @property
    def rank(self) -> int:
        """The number of columns of L."""
        return self.size

    @property
    def dense_levels(self) -> int:
        """The rows of any dense block in `sparse_precision`."""
        return 0

    @property
    def holds_dense_block(self) -> bool:
        """Whether the solver's products have that block too."""
        return bool(self.dense_levels)

    @abc.abstractmethod
    def colour(self, z: Latent) -> Columns:
        """L z, along the first axis: from (rank, effects, batch) to (size, effects, batch)."""

    @abc.abstractmethod
    def diagonal(self) -> Vector:
        """The diagonal of K, of the shape (size,)."""

    def colour_transpose(self, x: Columns) -> Latent:
        """L' x."""
        latent = jnp.zeros((self.rank, *x.shape[1:]), x.dtype)
        return jax.vjp(self.colour, latent)[1](x)[0]

    def matvec(self, x: Columns) -> Columns:
        """K x."""
        return self.colour(self.colour_transpose(x))

    def column_norms(self) -> Vector:
        """The diagonal of L' L, or a guess at it: it only steers the preconditioner."""
        return jnp.full(self.rank, self.diagonal().sum() / self.rank)

    def basis(self, information: Blocks) -> Basis:
        """Coordinates for the solver, given what each level's own records say about it."""
        mean = information.mean(axis=0, keepdims=True)
        pivots = plus_identity(per_row(self.column_norms(), mean) * mean)
        return Whitened(invert(pivots), self)

    def diagonal_basis(self, information: Blocks) -> Basis:
        """Coordinates for the plain block-diagonal preconditioner."""
        return self.basis(information)

    def adapted(self, information: HostVector) -> Covariance:
        """The same K, prepared for records that say about so much of each level."""
        return self

    def markers(self) -> Markers | None:
        """Its packed markers, if it works on them."""
        return None

    def strata(self) -> HostIndex:
        """A number for each level. The sampled PEV must be precise enough within each number."""
        return np.zeros(self.size, int)

    def pedigree(self) -> Relationship | None:
        """The relationship matrix, if K is one, so that the effects have Mendelian terms."""
        return None

    def prior(self, mendelian: bool) -> Vector:
        """The variance of each level, or of its Mendelian term."""
        relationship = self.pedigree()
        return relationship.mendelian_variance if mendelian and relationship else self.diagonal()

    def sparse_precision(self) -> tuple[sp.csr_array, float] | None:
        """K⁻¹ and log |K|, if K has a sparse inverse. The exact route uses it, or `sparse_root`."""
        return None

    def sparse_root(self) -> sp.csr_array | None:
        """L, if it is sparse. With neither this nor a sparse inverse, the exact route is dense."""
        return None

    def host_matvec(self, x: HostMatrix) -> HostMatrix:
        """K x in float64. A structure that is `on_host` finds it without JAX."""
        with self._for_the_host() as structure:
            return to_host(_matvec(structure, to_device(x[:, None])))[:, 0]

    def host_columns(self, levels: HostIndex) -> HostMatrix:
        """K[:, levels], likewise."""
        width, parts = min(len(levels), _COLUMNS_AT_ONCE), []
        for first in range(0, len(levels), width):
            own = np.resize(levels[first:], width)  # one width, and so one program
            parts.append(self.host_matvec(1.0 * (np.arange(self.size)[:, None] == own)))
        return np.hstack(parts)[:, : len(levels)]

    def host_diagonal(self) -> HostVector:
        """The diagonal of K, likewise."""
        with self._for_the_host() as structure:
            return to_host(cast(structure, float_dtype()).diagonal())

    def _for_the_host(self) -> AbstractContextManager[Self]:
        """A block in float64. Markers that are split over accelerators are too many to move to
        the CPU, so they stay where they are, at the model's precision."""
        markers = self.markers()
        mesh = None if markers is None else markers.mesh
        if mesh is not None and mesh.devices.flat[0].platform != "cpu":
            return nullcontext(self)
        return in_float64(self)

    def host_prior(self, mendelian: bool) -> HostVector:
        relationship = self.pedigree()
        if mendelian and relationship:
            return to_host(relationship.mendelian_variance)
        return self.host_diagonal()

    def padded(self, size: int) -> Covariance | None:
        """The structure with further, unrelated levels, if it can have them."""
        return None

    def basis_logdet(self) -> Scalar | float:
        """−log |B' K⁻¹ B| for the B of `basis`. It is zero where B whitens the prior."""
        return 0.0

    def basis_remainder(self, z: Latent) -> Latent | None:
        """S z, if `basis_logdet` lacks a part −log |S| that can only be sampled."""
        return None


@jax.jit
def _matvec(structure: Covariance, x: Columns) -> Columns:
    return cast(structure, x.dtype).matvec(x)


class Whitened(Basis):
    """v = L z. The prior of z is the identity, so K need not have an inverse."""

    structure: Covariance

    def expand(self, z: Latent) -> Columns:
        return self.structure.colour(z)

    def reduce(self, t: Columns, point: Point | None = None) -> Latent:
        reduced = self.structure.colour_transpose(t)
        return reduced if point is None else reduced + point.z

    def prior_energy(self, point: Point) -> PerColumn:
        return inner(point.z, point.z)


def plus_identity(blocks: Blocks, times: Vector | None = None) -> Blocks:
    identity = jnp.eye(blocks.shape[-1], dtype=blocks.dtype)[None]
    return blocks + (identity if times is None else per_row(times, blocks) * identity)
