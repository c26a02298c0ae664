"""Give each random term its levels and covariance structure, and match recorded ids to them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from jaxblup.covariance.additive import Additive
from jaxblup.covariance.base import Covariance
from jaxblup.covariance.genomic import genomic
from jaxblup.covariance.genotypes import Genotypes
from jaxblup.covariance.identity import Identity
from jaxblup.covariance.single_step import single_step
from jaxblup.errors import InputError, PedigreeWarning, listing, warn
from jaxblup.model.formula import RandomSpec
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.table import Table, positions, sorted_levels

PEDIGREE_FUNCTIONS = ("animal", "sire_mgs", "single_step")
GENOTYPE_FUNCTIONS = ("genomic", "single_step")
_HARDLY_ANY = 0.1


@dataclass(frozen=True)
class Relatives:
    """What is known of how the levels are related."""

    pedigree: Pedigree | None = None
    genotypes: Genotypes | None = None
    matrix: tuple[pl.Series, Covariance] | None = None
    structures: Mapping[str, tuple[pl.Series, Covariance]] = field(default_factory=dict)


def complete_pedigree(pedigree: Pedigree, columns: Sequence[pl.Series], source: str) -> Pedigree:
    """Add as founders the animals in `columns` that the pedigree lacks."""
    ids = pl.concat(columns).drop_nulls()
    absent = ids.filter(positions(ids, pedigree.labels) < 0).unique(maintain_order=True)
    if not len(absent):
        return pedigree
    samples = f"there: {listing(absent[:5])}; in the pedigree: {listing(pedigree.labels[-5:])}"
    if len(absent) > (1 - _HARDLY_ANY) * ids.n_unique():
        raise InputError(
            f"Hardly any ids in {source} are in the pedigree: {len(absent):,} of "
            f"{ids.n_unique():,} are not. Ids {samples}. Ids are text, so 007 is not 7."
        )
    warn(
        f"{len(absent):,} animal(s) in {source} are not in the pedigree and are taken as "
        f"founders: {listing(absent)}.",
        PedigreeWarning,
    )
    return pedigree.with_founders(absent)


def _require(ids: Mapping[str, pl.Series], levels: pl.Series, table: Table, reason: str) -> None:
    for column, labels in ids.items():
        absent = (positions(labels, levels) < 0) & labels.is_not_null().to_numpy()
        table.refuse(column, absent, f"{reason}; the known ids are like {listing(levels[:3])}")


def structure_for(
    spec: RandomSpec, ids: Mapping[str, pl.Series], table: Table, relatives: Relatives
) -> tuple[pl.Series, Covariance, Pedigree | None]:
    genotypes, options = relatives.genotypes, dict(spec.options)
    if spec.function in GENOTYPE_FUNCTIONS and genotypes is None:
        raise InputError(f"{spec.function}() needs genotypes (--genotypes).")
    if spec.function in GENOTYPE_FUNCTIONS and genotypes is not None and not genotypes.kept.any():
        raise InputError(f"No marker is left for {spec.function}(); {genotypes}.")
    if spec.function == "genomic" and genotypes is not None:
        _require(ids, genotypes.labels, table, "has no genotype (single_step() allows that)")
        return genotypes.labels, genomic(genotypes, **options), None
    if spec.function in PEDIGREE_FUNCTIONS:
        pedigree = relatives.pedigree
        if pedigree is None:
            raise InputError(f"{spec.function}() needs a pedigree (--pedigree).")
        if spec.function == "single_step" and genotypes is not None:
            if pedigree.group_variance is not None:
                raise InputError("single_step() takes fixed genetic groups, but not random ones.")
            return pedigree.labels, single_step(pedigree, genotypes, **options), pedigree
        if pedigree.group_variance is None:
            return pedigree.labels, Additive(pedigree.relationship), pedigree
        levels = pl.concat([pl.Series(pedigree.groups), pedigree.labels])
        if levels.n_unique() < len(levels):
            raise InputError("A random genetic group has the name of an animal; rename it.")
        return levels, Additive(pedigree.relationship_with_groups()), pedigree
    if spec.function == "related":
        labelled = relatives.structures.get(spec.name, relatives.matrix)
        if labelled is None:
            raise InputError(
                f"'{spec.name}' needs a relationship matrix (--matrix), or an entry in structures."
            )
        levels, structure = labelled
        _require(ids, levels, table, f"is not among the levels of '{spec.name}'")
        return levels, structure, None
    levels = sorted_levels(pl.concat(ids.values()))
    return levels, Identity(len(levels)), None
