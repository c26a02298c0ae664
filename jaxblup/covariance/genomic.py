"""VanRaden's first G = Z Z' / (ploidy · Σp(1 − p)) + ridge · I, matrix-free in the markers.

L = [Z / √scale, √ridge · I], so the solver's unknowns are the marker effects: it is SNP-BLUP,
and G may be singular. A poorly called animal has the variance of its missing doses beside the
ridge.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxblup import limits
from jaxblup.arrays import Blocks, Columns, HostMatrix, HostVector, Vector, cast, to_device, to_host
from jaxblup.covariance.base import Basis, Covariance, Latent
from jaxblup.covariance.spectral import check_dense_size, spectral
from jaxblup.covariance.spectrum import Spectrum, sketched
from jaxblup.genotypes.doses import Blocked, Doses, in_blocks
from jaxblup.genotypes.genotypes import Genotypes
from jaxblup.genotypes.packing import markers_per_row
from jaxblup.threads import side_by_side

DENSE_ANIMALS = 4_000  # genotyped; up to which "auto" is dense
_COLUMNS_AT_ONCE = 16
_MOST_THREADS = 8
ByBlock = Float[Array, "blocks markers"]


class Markers(Covariance):
    codes: Blocked
    means: ByBlock
    weights: ByBlock  # √(weight / scale), or 0 for a marker that is not used
    ridge: float = eqx.field(static=True)
    ploidy: int = eqx.field(static=True, default=2)
    offsets: ByBlock | None = None  # what each marker's draw adds to every animal
    spectrum: Spectrum | None = None
    mesh: Mesh | None = eqx.field(static=True, default=None, metadata={"derived": lambda _: None})
    unseen_variances: Vector | None = None  # of each animal's missing doses

    @property
    def size(self) -> int:
        return self.codes.shape[-1]

    @property
    def rank(self) -> int:
        return self.means.size + (self.size if self._has_ridge else 0)

    @property
    def _has_ridge(self) -> bool:
        return bool(self.ridge) or self.unseen_variances is not None

    def _ridges(self, ndim: int = 1) -> Array | float:
        """The variance of each animal beyond the markers', for an array of `ndim` axes."""
        if self.unseen_variances is None:
            return self.ridge
        return self.ridge + self.unseen_variances.reshape(-1, *[1] * (ndim - 1))

    @property
    def has_guide(self) -> bool:  # type: ignore[override]
        return self.spectrum is not None

    @property
    def doses(self) -> Doses:
        return Doses(self.codes, self.means, self.ploidy, self.mesh)

    def markers(self) -> "Markers":
        return self

    def colour(self, z: Latent) -> Columns:
        draws = z[: self.means.size].reshape(self.means.size, -1)
        u = self.doses.times(self.weights.reshape(-1, 1) * draws)
        if self.offsets is not None:
            u += (self.offsets.reshape(-1, 1) * draws).sum(axis=0, keepdims=True)
        u = u.reshape(-1, *z.shape[1:])
        return u + self._ridges(z.ndim) ** 0.5 * z[self.means.size :] if self._has_ridge else u

    def colour_transpose(self, x: Columns) -> Latent:
        columns = x.reshape(len(x), -1)
        z = self.weights.reshape(-1, 1) * self.doses.transposed_times(columns)
        if self.offsets is not None:
            z += self.offsets.reshape(-1, 1) * columns.sum(axis=0, keepdims=True)
        z = z.reshape(-1, *x.shape[1:])
        return jnp.concatenate([z, self._ridges(x.ndim) ** 0.5 * x]) if self._has_ridge else z

    def diagonal(self) -> Vector:
        return _diagonal(self)

    def column_norms(self) -> Vector:
        """Under Hardy–Weinberg proportions."""
        variances = self.means * (1 - self.means / self.ploidy)
        markers = (self.size * variances * self.weights**2).ravel()
        ridges = jnp.full(self.rank - len(markers), self._ridges(), markers.dtype)
        return jnp.concatenate([markers, ridges])

    def basis(self, information: Blocks) -> Basis:
        if self.spectrum is None:
            return super().basis(information)
        return self.spectrum.basis(self, information)

    def adapted(self, information: HostVector) -> "Markers":
        weighing = jax.tree_util.Partial(jnp.multiply, to_device(information)[:, None, None])
        return self.with_spectrum(weighing, float(information.sum()))

    def with_spectrum(self, weighing: Callable[[Columns], Columns], total: float) -> "Markers":
        """`weighing` is a pytree that multiplies by the information on the animals."""
        narrow = cast((self, weighing), np.float32)

        def times(x: HostMatrix) -> HostMatrix:
            return by_columns(lambda own: _sandwich(*narrow, own), x, np.float32, self.mesh)

        return replace(self, spectrum=sketched(times, self.rank, total))

    def scaled(self, share: float, constant: float) -> "Markers":
        """For share · G + constant, which is one more marker, in the spare last place."""
        offsets = np.zeros(self.means.shape) if self.offsets is None else to_host(self.offsets)
        offsets = offsets * share**0.5
        offsets[-1, -1] = constant**0.5
        weights = to_host(self.weights) * share**0.5
        return replace(self, weights=to_device(weights), offsets=to_device(offsets))


@jax.jit
def _diagonal(markers: Markers) -> Vector:
    weights, doses = markers.weights.reshape(-1, 1), markers.doses
    squares = replace(doses, squared=True).times(weights**2)
    if markers.offsets is not None:
        offsets = markers.offsets.reshape(-1, 1)
        squares += 2 * doses.times(weights * offsets) + (offsets**2).sum()
    return squares[:, 0] + markers._ridges()


@jax.jit
def _sandwich(markers: Markers, weighing: Callable[[Columns], Columns], z: Latent) -> Latent:
    return markers.colour_transpose(weighing(markers.colour(z)))


def by_columns(
    function: Callable[[Columns], Any], x: HostMatrix, dtype: Any, mesh: Mesh | None
) -> HostMatrix:
    """A function of columns, on a few at a time."""
    width = min(x.shape[1], _COLUMNS_AT_ONCE)

    def job(first: int) -> Callable[[], HostMatrix]:
        own = np.zeros((len(x), 1, width), dtype)
        own[:, 0, : x.shape[1] - first] = x[:, first : first + width]
        return lambda: to_host(function(jax.device_put(own)))[:, 0]

    threads = 1 if mesh else min(limits.cores(), _MOST_THREADS)
    images = side_by_side(map(job, range(0, x.shape[1], width)), threads)
    return np.hstack(list(images))[:, : x.shape[1]]


def on_markers(
    genotypes: Genotypes, ridge: float, mesh: Mesh | None, from_half: bool = False
) -> Markers:
    codes = in_blocks(genotypes.codes, mesh)
    places = codes.shape[0] * codes.shape[1] * markers_per_row(genotypes.codes)

    def by_block(values: HostVector) -> ByBlock:
        return to_device(np.pad(values, (0, places - len(values))).reshape(len(codes), -1))

    weights = np.sqrt(genotypes.shares(from_half))
    offsets = weights * (genotypes.means - genotypes.centres(from_half))
    unseen = genotypes.unseen_variances()
    return Markers(
        codes=codes,
        means=by_block(genotypes.means),
        weights=by_block(weights),
        ridge=ridge,
        ploidy=genotypes.ploidy,
        offsets=by_block(offsets) if offsets.any() else None,
        mesh=mesh,
        unseen_variances=None if unseen is None else to_device(unseen),
    )


def genomic(
    genotypes: Genotypes, mesh: Mesh | None, ridge: float, form: str = "auto"
) -> Covariance:
    """Dense where that is cheaper: for few animals that do not far outnumber the markers."""
    animals = len(genotypes)
    is_cheaper = animals <= min(DENSE_ANIMALS, 2 * genotypes.kept.sum()) and mesh is None
    if form == "markers" or (form == "auto" and not is_cheaper):
        return on_markers(genotypes, ridge, mesh)
    check_dense_size("a dense G", animals, 4)
    return spectral(genotypes.dense_relationship() + ridge * np.eye(animals), "G")
