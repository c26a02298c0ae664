"""Give each random term its levels and covariance structure, and match recorded ids to them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import polars as pl
from jax.sharding import Mesh

from jaxblup.build.codings import sorted_combinations
from jaxblup.build.grids import grid_for
from jaxblup.covariance.additive import Additive, Metafounded
from jaxblup.covariance.among_effects import EffectCovariance
from jaxblup.covariance.base import Covariance
from jaxblup.covariance.dominance import dominance
from jaxblup.covariance.genomic import genomic
from jaxblup.covariance.identity import Identity
from jaxblup.covariance.kinships import warn_of_kinships
from jaxblup.covariance.marker_step import single_step
from jaxblup.covariance.nonadditive import epistasis, gaussian_kernel, genomic_dominance
from jaxblup.covariance.replicated import Replicated
from jaxblup.exceptions import InputError, listing
from jaxblup.genotypes.genotypes import Genotypes
from jaxblup.genotypes.screening import for_markers_alone
from jaxblup.model.coding import joined
from jaxblup.model.terms import (
    GENOTYPE_FUNCTIONS,
    INDEPENDENT_FUNCTIONS,
    MARKER_KERNELS,
    RandomSpec,
)
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.pedigree.relationship import Relationship
from jaxblup.spelling import respelt
from jaxblup.table import Table, positions

Cells = Mapping[tuple[str, ...], pl.DataFrame]  # each key's columns, by their names
Labelled = tuple[pl.Series, Covariance]
_KERNELS: dict[str, Callable[..., Covariance]] = {
    "genomic_dominance": genomic_dominance,
    "epistasis": epistasis,
    "kernel": gaussian_kernel,
}


@dataclass(frozen=True)
class Relatives:
    """What is known of how the levels are related."""

    pedigree: Pedigree | None = None
    genotypes: Genotypes | None = None
    matrix: Labelled | None = None  # for the related() terms that have none of their own
    structures: Mapping[str, Labelled] = field(default_factory=dict)
    marker_mesh: Mesh | None = None  # its devices share the markers
    covs: Mapping[str, EffectCovariance] = field(default_factory=dict)  # the user's own, by term

    def name_for(self, spec: RandomSpec) -> str | None:
        """Which of the `structures` a related() term takes: related(id:env) may take related's."""
        names = (spec.name, spec.name.split(":")[0]) if spec.environment else (spec.name,)
        return next((name for name in names if name in self.structures), None)


class Levels(NamedTuple):
    labels: pl.Series
    structure: Covariance
    pedigree: Pedigree | None = None  # if the levels end in its animals


def structure_for(spec: RandomSpec, cells: Cells, table: Table, relatives: Relatives) -> Levels:
    if spec.function in INDEPENDENT_FUNCTIONS:
        labels = _labels(spec, sorted_combinations(pl.concat(cells.values())))
        return Levels(labels, Identity(len(labels)))
    if spec.is_grid:
        every, structure = grid_for(spec, *cells.values())
        return Levels(_labels(spec, every), structure)
    if spec.environment and relatives.pedigree is not None:  # groups belong to the main effect
        plain = replace(relatives.pedigree, group_variance=None, gamma=None)
        relatives = replace(relatives, pedigree=plain)
    own = _related_levels(spec, relatives)
    if own.pedigree is None:
        _require(spec, cells, own.labels, table)
    if not spec.environment:
        return own
    environments = sorted_combinations(pl.concat(cells.values())[:, 1:])
    pairs = own.labels.to_frame("id").join(environments, how="cross", maintain_order="left_right")
    return Levels(_labels(spec, pairs), Replicated(own.structure, len(environments)))


def _labels(spec: RandomSpec, combinations: pl.DataFrame) -> pl.Series:
    labels = joined(combinations, ":")
    if combinations.width > 1 and labels.n_unique() < len(labels):
        twice = listing(labels.filter(~labels.is_first_distinct()))
        raise InputError(
            f"Two levels of '{spec.name}' are called {twice}; take ':' out of the ids."
        )
    return labels


def _related_levels(spec: RandomSpec, relatives: Relatives) -> Levels:
    pedigree, genotypes, options = relatives.pedigree, relatives.genotypes, dict(spec.options)
    if spec.function == "related":
        name = relatives.name_for(spec)
        labelled = relatives.matrix if name is None else relatives.structures[name]
        if labelled is None:
            flag = f"--matrix {spec.name}=FILE" if relatives.structures else "--matrix"
            raise InputError(
                f"'{spec.name}' needs a relationship matrix ({flag}), or in Python an entry in "
                "structures."
            )
        warn_of_kinships(spec.name, labelled[1])
        return Levels(*labelled)
    if spec.function in (*GENOTYPE_FUNCTIONS, *MARKER_KERNELS):
        if genotypes is None:
            raise InputError(f"{spec.function}() needs genotypes (--genotypes).")
        if spec.function != "single_step":
            genotypes = for_markers_alone(genotypes)
        if not genotypes.kept.any():
            raise InputError(f"No marker is left for {spec.function}(); {genotypes}.")
        if relatives.marker_mesh is not None and options.get("form") == "dense":
            raise InputError('Markers cannot be split over devices with form="dense".')
        if spec.function == "genomic":
            return Levels(genotypes.labels, genomic(genotypes, relatives.marker_mesh, **options))
        if spec.function in MARKER_KERNELS:
            return Levels(genotypes.labels, _KERNELS[spec.function](genotypes, **options))
    if pedigree is None:
        raise InputError(f"{spec.function}() needs a pedigree (--pedigree).")
    if spec.function == "dominance":
        return Levels(pedigree.labels, dominance(pedigree))
    labels, relationship = _of_pedigree(pedigree)
    if spec.function == "single_step" and genotypes is not None:
        genotypes.require_diploid("single_step()")
        if pedigree.group_variance is not None:
            raise InputError(
                "single_step() takes fixed genetic groups or metafounders, but not random groups."
            )
        rows = positions(genotypes.labels, labels)
        structure = single_step(relationship, rows, genotypes, relatives.marker_mesh, **options)
        return Levels(labels, structure, pedigree)
    kind = Additive if pedigree.gamma is None else Metafounded
    return Levels(labels, kind(relationship), pedigree)


def _of_pedigree(pedigree: Pedigree) -> tuple[pl.Series, Relationship]:
    if not pedigree.has_random_groups:
        return pedigree.labels, pedigree.relationship
    labels = pl.concat([pl.Series(pedigree.groups), pedigree.labels])
    if labels.n_unique() < len(labels):
        kind = "random genetic group" if pedigree.gamma is None else "metafounder"
        raise InputError(f"A {kind} has the name of an animal; rename it.")
    return labels, pedigree.relationship_with_groups()


def _require(spec: RandomSpec, cells: Cells, known: pl.Series, table: Table) -> None:
    """Genotypes and matrices must hold every recorded id."""
    reason = f"is not among the levels of '{spec.name}'"
    if spec.function in ("genomic", *MARKER_KERNELS):
        reason = "has no genotype"
    for names, columns in cells.items():
        ids = columns.to_series(0)
        absent = (positions(ids, known) < 0) & ids.is_not_null().to_numpy()
        if absent.any():
            advice = respelt(ids.filter(absent).unique(maintain_order=True), known)
            if len(names) > 1 and absent.all() and not advice:
                advice = f" The id comes first, as in {spec.function}(id:env)."
            if spec.function == "genomic" and not advice and not absent.all():
                advice = " single_step() allows animals without one."
            like = f"the known ids are like {listing(known[:3])}"
            table.refuse(names[0], absent, f"{reason}; {like}", advice)
