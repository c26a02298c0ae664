"""Single step on the markers. H is never formed, and nothing is quadratic in the genotyped.

After blending and tuning, G = w A22 + M M', where M holds the scaled markers. So

    u2 = √w a2 + M α,    u = E u2 + ε,    ε = b − E b2

with b ~ N(0, A), a likewise on the core, α standard, and E from imputation.py. The draws z are
those of b, of a, and α, one after the other.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.sharding import Mesh

from jaxblup.arrays import (
    Blocks,
    Columns,
    HostIndex,
    HostMatrix,
    HostVector,
    Scalar,
    Vector,
    cast,
    float_dtype,
    to_device,
    to_host,
)
from jaxblup.covariance.base import Basis, Covariance, Latent
from jaxblup.covariance.blending import Moments, Recipe
from jaxblup.covariance.genomic import DENSE_ANIMALS, Markers, by_columns, on_markers
from jaxblup.covariance.imputation import Imputation, imputation
from jaxblup.covariance.layers import Layers, layered_basis
from jaxblup.covariance.single_step import (
    SingularBlockError,
    corrected_precision,
    dense_step,
    require_room,
)
from jaxblup.genotypes.genotypes import Genotypes
from jaxblup.kernels.rows import gather, scatter
from jaxblup.pedigree.metafounders import WithMetafounders
from jaxblup.pedigree.relationship import Relationship

_COLUMNS = 16  # at once
_EXACT_DIAGONAL = 2_000  # genotyped animals
_DIRECTIONS = 32  # of G − A22, beyond that, and as many probes of the rest


class MarkerStep(Covariance):
    relationship: Relationship
    imputation: Imputation
    genomic: Markers  # M M'
    polygenic_share: float = eqx.field(static=True)  # w
    marker_share: float = eqx.field(static=True)  # of Z Z' / scale in G
    self_relationship: Vector

    @property
    def size(self) -> int:
        return self.relationship.size

    @property
    def rank(self) -> int:
        return self.size + self.imputation.core.size + self.genomic.rank

    @property
    def dense_levels(self) -> int:
        return self.genomic.size

    @property
    def holds_dense_block(self) -> bool:
        return False

    @property
    def has_guide(self) -> bool:  # type: ignore[override]
        return self.genomic.has_guide

    def markers(self) -> Markers:
        return self.genomic

    def strata(self) -> HostIndex:
        """The genotyped are few, matter most, and have the largest sampling errors."""
        return np.bincount(np.asarray(self.genotyped), minlength=self.size)

    def colour(self, z: Latent) -> Columns:
        own, on_core, alpha = jnp.split(z, np.cumsum([self.size, self.imputation.core.size]))
        polygenic = gather(self.imputation.core.colour(on_core), self.imputation.genotyped)
        genotyped = self.polygenic_share**0.5 * polygenic + self.genomic.colour(alpha)
        b = self.relationship.colour(own)
        return b + self.imputation.extend(genotyped - gather(b, self.genotyped))

    def colour_transpose(self, x: Columns) -> Latent:
        genotyped = self.imputation.gathered(x)
        own = self.relationship.colour_transpose(scatter(x, self.genotyped, -genotyped))
        on_core = self.imputation.core.colour_transpose(self.imputation.on_core(genotyped))
        alpha = self.genomic.colour_transpose(genotyped)
        return jnp.concatenate([own, self.polygenic_share**0.5 * on_core, alpha])

    def diagonal(self) -> Vector:
        return self.self_relationship

    def genotyped_dual(self, dual: Columns) -> Columns:
        """G⁻¹ u2, given H⁻¹ u."""
        return self.imputation.gathered(dual)

    @property
    def genotyped(self) -> jax.Array:
        return self.imputation.rows

    def basis(self, information: Blocks) -> Basis:
        return layered_basis(self._layers(information), self.genomic.basis(information))

    def basis_logdet(self) -> Scalar:
        """ε has the precision A¹¹ in the core, and the Mendelian variances outside it."""
        return self.relationship.logdet() + self.imputation.pivots_logdet()

    def basis_remainder(self, z: Latent) -> Latent:
        rows = self.imputation.core_rows
        return z.at[rows].set(self.imputation.whitened(gather(z, rows)))

    def adapted(self, information: HostVector) -> "MarkerStep":
        layers = jax.jit(MarkerStep._layers)(self, to_device(information[:, None, None]))
        weighing = jax.tree_util.Partial(Layers.weigh, layers)
        return replace(self, genomic=self.genomic.with_spectrum(weighing, information.sum()))

    def sparse_precision(self) -> tuple[sp.csr_array, float] | None:
        """The exact route needs the genotyped block after all."""
        count = self.genomic.size
        require_room(count)
        with self._for_the_host() as structure:
            wide = cast(structure, float_dtype())
            a, excess = (wide._apply(times, np.eye(count)) for times in (_pedigree, _excess))
        try:
            return corrected_precision(self.relationship, np.asarray(self.genotyped), a + excess, a)
        except SingularBlockError:
            if count > _EXACT_DIAGONAL:
                raise
            return None

    def _layers(self, information: Blocks) -> Layers:
        return Layers.of(self.relationship, self.imputation, self.polygenic_share, information)

    def _apply(self, function: jax.stages.Wrapped, x: HostMatrix) -> HostMatrix:
        return by_columns(lambda own: function(self, own), x, float_dtype(), self.genomic.mesh)


@jax.jit
def _pedigree(step: MarkerStep, x: Columns) -> Columns:
    """A22 x."""
    own = step.imputation
    return gather(own.core.matvec(own.on_core(x)), own.genotyped)


@jax.jit
def _excess(step: MarkerStep, x: Columns) -> Columns:
    """(G − A22) x."""
    return step.genomic.matvec(x) + (step.polygenic_share - 1) * _pedigree(step, x)


@jax.jit
def _extended_products(step: MarkerStep, pairs: Columns) -> Columns:
    """Σ E x ∘ E y, over the neighbouring columns x and y."""
    extended = step.imputation.extend(pairs)
    return (extended[..., 0::2] * extended[..., 1::2]).sum(axis=-1)


def _diagonal(step: MarkerStep) -> HostVector:
    """That of H = A + E (G − A22) E', from pairs of columns for which Σ x y' stands for G − A22."""
    count, total = step.genomic.size, to_host(step.relationship.diagonal())
    if count <= _EXACT_DIAGONAL:
        left, right = np.eye(count), step._apply(_excess, np.eye(count))
    else:
        left, right = _leading_pairs(step)
    pairs = np.stack([left, right], axis=2).reshape(count, 1, -1)
    pairs = np.pad(pairs, ((0, 0), (0, 0), (0, -pairs.shape[2] % _COLUMNS)))
    for own in np.split(pairs, pairs.shape[2] // _COLUMNS, axis=2):
        total = total + to_host(_extended_products(step, to_device(own)))[:, 0]
    return total


def _leading_pairs(step: MarkerStep) -> tuple[HostMatrix, HostMatrix]:
    """With Q the leading directions of Δ = G − A22, the part Q U' + U Q' agrees with Δ on them. Of
    the rest only the diagonal is kept, through probes of signs."""
    random, rows = np.random.RandomState(0), np.asarray(step.genotyped)
    signs = random.choice([-1.0, 1.0], (step.genomic.size, _DIRECTIONS))
    directions = np.linalg.qr(step._apply(_excess, signs))[0]
    images = step._apply(_excess, directions)
    twice_u = 2 * images - directions @ (directions.T @ images)
    of_pedigree = to_host(step.relationship.diagonal())[rows]
    own = to_host(step.genomic.diagonal()) + (step.polygenic_share - 1) * of_pedigree
    rest = own - (directions * twice_u).sum(axis=1)
    signs = random.choice([-1.0, 1.0], signs.shape)
    return np.hstack([directions, signs]), np.hstack([twice_u, rest[:, None] * signs / _DIRECTIONS])


def single_step(
    relationship: Relationship,
    rows: HostIndex,
    genotypes: Genotypes,
    mesh: Mesh | None,
    blend: float,
    tune: bool,
    form: str = "auto",
) -> Covariance:
    """H, for the genotyped animals in these rows. Metafounders take the place of tuning."""
    from_half = isinstance(relationship, WithMetafounders)
    recipe = Recipe(blend, tune and len(rows) > 1 and not from_half, from_half)
    if form == "dense" or (form == "auto" and len(rows) <= DENSE_ANIMALS and mesh is None):
        return dense_step(relationship, rows, genotypes, recipe)
    return on_the_markers(relationship, rows, genotypes, recipe, mesh)


def on_the_markers(
    relationship: Relationship,
    rows: HostIndex,
    genotypes: Genotypes,
    recipe: Recipe,
    mesh: Mesh | None,
) -> MarkerStep:
    markers = on_markers(genotypes, 0.0, mesh, recipe.from_half)
    of_pedigree = relationship.diagonal()
    step = MarkerStep(relationship, imputation(relationship, rows), markers, 0.0, 1.0, of_pedigree)
    mean_a = step._apply(_pedigree, np.ones((len(rows), 1))).mean() / len(rows)
    of_g = Moments(to_host(markers.diagonal()).mean(), 0.0)  # only a centred G is tuned
    shares = recipe.shares(of_g, Moments(to_host(of_pedigree)[rows].mean(), mean_a))
    step = replace(
        step,
        genomic=markers.scaled(shares.markers, shares.constant),
        polygenic_share=shares.pedigree,
        marker_share=shares.markers,
    )
    return replace(step, self_relationship=to_device(_diagonal(step)))
