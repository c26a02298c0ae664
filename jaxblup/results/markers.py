"""A fit's breeding values, split into the markers' part, a base and a polygenic part."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array, Float

from jaxblup.arrays import Columns, HostMatrix, HostVector, Scalar, to_device, to_host
from jaxblup.covariance.genomic import Markers
from jaxblup.covariance.imputation import embedded
from jaxblup.covariance.marker_step import MarkerStep
from jaxblup.covariance.single_step import SingleStep
from jaxblup.exceptions import ConvergenceWarning, InputError, warn
from jaxblup.genotypes.genotypes import Genotypes
from jaxblup.genotypes.screening import for_markers_alone
from jaxblup.kernels.blocks import multiply
from jaxblup.model.model import Model
from jaxblup.model.named import at_variances
from jaxblup.model.terms import GENOTYPE_FUNCTIONS
from jaxblup.model.variances import GivenVariances, Variances
from jaxblup.reliability.linearised import working_at
from jaxblup.solve.blup import solve_data
from jaxblup.solve.equations import MAX_ITERATIONS, default_tolerance
from jaxblup.solve.solution import Solution, location_of, require_own

_MOST_MISMATCH = 0.05


def marker_effects(
    model: Model, variances: GivenVariances, solution: Solution, *, term: str | None = None
) -> pl.DataFrame:
    """The effect of one more copy of each marker's counted allele.

    Without weights they are Z' G⁻¹ û / (ploidy · Σp(1 − p)), found without G⁻¹. They account for
    the markers' part of û, which is all of it unless G has a ridge, or is blended or tuned.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.
        solution: From `blup` on this model.
        term: A genomic() or single_step() term; by default the first.

    Returns:
        A frame with a row for each marker used: marker, allele (if the file named it), frequency,
        and effect_L for each effect L. Single step adds base_L, the genotyped animals' mean value.
        Then come the columns that `predict_genotypes` matches on,
        where they apply: other_allele, chromosome, position, numbered_of, ploidy and coding.

    Example:
        >>> lines = {"id": ["a", "b", "c"], "y": [1.0, 2.0, 4.0]}
        >>> doses = {"id": lines["id"], "snp1": [0, 1, 2]}
        >>> gblup = jb.build_model("y ~ genomic(id)", lines, genotypes=doses)
        >>> given = {"genomic": 1.0, "residual": 2.0}
        >>> jb.marker_effects(gblup, given, jb.blup(gblup, given))["effect_y"].round(3).to_list()
        [1.0]
    """
    split = _split(model, variances, solution, _term(model, term, GENOTYPE_FUNCTIONS))
    genotypes, labels = split.genotypes, model.effects(split.name)
    columns: dict[str, Any] = {
        "marker": genotypes.markers,
        "allele": genotypes.alleles,
        "frequency": genotypes.means / genotypes.ploidy,
    }
    columns |= {f"effect_{label}": x for label, x in zip(labels, split.marker_effects().T)}
    if split.is_single_step:
        columns |= {f"base_{label}": x for label, x in zip(labels, split.base())}
    table = pl.DataFrame({name: values for name, values in columns.items() if values is not None})
    table = table.with_columns(genotypes.marker_table().get_columns())
    if genotypes.ploidy != 2:
        table = table.with_columns(ploidy=pl.lit(genotypes.ploidy))
    if genotypes.coding != "012":
        table = table.with_columns(coding=pl.lit(genotypes.coding))
    return table.filter(genotypes.kept)


def polygenic_effects(
    model: Model, variances: GivenVariances, solution: Solution, *, term: str | None = None
) -> pl.DataFrame:
    """What single step leaves to the pedigree: the blended share of A22, and any fixed groups.

    A genotyped animal's breeding value is this, plus the base and its markers' part from
    `marker_effects`. A new animal inherits its parent average of it.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.
        solution: From `blup` on this model.
        term: A single_step() term; by default the first.

    Returns:
        A frame with a row for each animal: id, and polygenic_L for each effect L. The genotyped
        animals' mean is zero. Any genetic groups come first, with their names in the column group.

    Example:
        >>> doses = {"id": ["A198", "A199", "A200"], "snp1": [0, 1, 2], "snp2": [2, 1, 1]}
        >>> formula = "weight ~ sex + single_step(id)"
        >>> both = jb.build_model(formula, records, pedigree=pedigree, genotypes=doses)
        >>> jb.polygenic_effects(both, variances, jb.blup(both, variances)).shape
        (200, 2)
    """
    split = _split(model, variances, solution, _term(model, term, ("single_step",)))
    name, about, step = split.name, model.description.terms[split.name], split.step
    location = location_of(model, solution)
    dual = embedded(to_device(split.dual[..., None]), step.genotyped, step.size)
    own = {name: split.polygenic_share() * step.relationship.matvec(dual)}
    values = to_host(model.with_groups(location.beta, location.effects | own)[name])[..., 0]
    mean = values[np.asarray(step.genotyped)].mean(axis=0)
    groups = about.pedigree.groups if about.pedigree else ()
    for fixed in (own for own in model.fixed.groups if own.term == name):
        beta = to_host(location.beta)[..., 0]
        of_groups = [beta[fixed.rows(place), trait] for place, trait in fixed.cells]
        values = np.vstack([np.column_stack(of_groups), values])
    ids = about.levels.tail(len(values) - len(groups))
    labels = {"id": pl.concat([ids.clear(len(groups)), ids])}
    if groups:
        labels["group"] = pl.concat([pl.Series(groups), ids.clear(len(ids))])
    columns = {f"polygenic_{label}": x for label, x in zip(model.effects(name), (values - mean).T)}
    return pl.DataFrame(labels | columns)


def _term(model: Model, wanted: str | None, functions: tuple[str, ...]) -> str:
    for name, about in model.description.terms.items():
        if about.function in functions and wanted in (None, name) and not about.environment:
            return name
    if functions != GENOTYPE_FUNCTIONS:
        raise InputError("Only single_step() has polygenic effects, and not as id:env.")
    raise InputError(
        "Only genomic() and single_step() have marker effects, and not as id:env. For effects "
        "in each environment write genomic(env | id)."
    )


class _Split(NamedTuple):
    model: Model
    solution: Solution
    name: str
    genotypes: Genotypes
    dual: HostMatrix  # G⁻¹ û of the genotyped animals

    @property
    def is_single_step(self) -> bool:
        return self.model.description.terms[self.name].function == "single_step"

    @property
    def step(self) -> SingleStep | MarkerStep:
        structure = self.model.term(self.name).structure
        assert isinstance(structure, SingleStep | MarkerStep)
        return structure

    def marker_effects(self) -> HostMatrix:
        genotypes, markers = self.genotypes, self.model.term(self.name).structure.markers()
        if markers is not None:
            effects = _on_markers(markers, to_device(self.dual[..., None]))
            return to_host(effects)[: len(genotypes.markers)]
        pedigree = self.model.description.terms[self.name].pedigree
        from_half = pedigree is not None and pedigree.gamma is not None
        offsets = np.outer(genotypes.means - genotypes.centres(from_half), self.dual.sum(axis=0))
        sums = np.vstack([z @ self.dual for _, z in genotypes.centred(genotypes.means)]) + offsets
        share = self.step.marker_share if self.is_single_step else 1.0
        return share * genotypes.shares(from_half)[:, None] * sums

    def base(self) -> HostVector:
        """The centred markers' part has the mean zero."""
        return to_host(self.solution.effects[self.name])[np.asarray(self.step.genotyped)].mean(
            axis=0
        )

    def polygenic_share(self) -> float:
        """Tuning scales it as it does the markers' share."""
        spec = next(s for s in self.model.description.formula.specs if s.name == self.name)
        blend = dict(spec.options)["blend"]
        return 1.0 if blend == 1 else self.step.marker_share * blend / (1 - blend)


def _split(model: Model, variances: GivenVariances, solution: Solution, name: str) -> _Split:
    require_own(model, solution)
    at, matrices = at_variances(model, variances)
    dual, mismatch = _dual(*working_at(at, matrices, solution), matrices, solution, name)
    if mismatch > _MOST_MISMATCH:
        warn(
            f"These marker effects miss the solution's breeding values by {mismatch:.0%}. Give the "
            "model (with its response), and the variances, that it was solved for. Solve it to a "
            "low tolerance, with --tol (tol=).",
            ConvergenceWarning,
        )
    genotypes = model.description.genotypes
    assert genotypes is not None
    if model.description.terms[name].function != "single_step":
        genotypes = for_markers_alone(genotypes)
    return _Split(model, solution, name, genotypes, to_host(dual)[..., 0])


@jax.jit(static_argnames="name")
def _dual(
    model: Model, y: Columns, variances: Variances, solution: Solution, name: str
) -> tuple[Columns, Scalar]:
    """G⁻¹ û of the genotyped animals, and the share of û that this does not give back."""
    term, residual = model.term(name), model.residual
    if residual.replaced_by:  # the fitted values are then the records, and tell nothing of α
        _, alpha = solve_data(
            model, variances, default_tolerance(model), MAX_ITERATIONS, None, True
        )
    else:
        alpha = residual.weigh(variances, y - solution.fitted[model.order, :, None])
    dual, structure = multiply(variances[name], term.transpose(alpha)), term.structure
    u = location_of(model, solution).effects[name]
    mismatch = jnp.linalg.norm(structure.matvec(dual) - u) / jnp.linalg.norm(u)
    if isinstance(structure, SingleStep | MarkerStep):
        dual = structure.genotyped_dual(dual)
    return dual, mismatch


@jax.jit
def _on_markers(markers: Markers, dual: Columns) -> Float[Array, "markers effects"]:
    draws = markers.colour_transpose(dual)[: markers.weights.size, :, 0]
    return markers.weights.reshape(-1, 1) * draws
