"""Marker effects from a fit, and breeding values from marker effects."""

import jax
import numpy as np
import polars as pl

from jaxblup.arrays import Columns, multiply, to_host
from jaxblup.covariance.genotypes import Genotypes
from jaxblup.covariance.single_step import SingleStep
from jaxblup.errors import InputError, listing
from jaxblup.model.model import Model
from jaxblup.model.structures import GENOTYPE_FUNCTIONS
from jaxblup.model.variances import GivenVariances, Variances, as_matrices
from jaxblup.solve.blup import Solution
from jaxblup.table import positions


def marker_effects(
    model: Model, variances: GivenVariances, solution: Solution, *, term: str | None = None
) -> pl.DataFrame:
    """marker, allele (if the file named it), frequency, and effect_L of one more such allele.

    They are Z' G⁻¹ û / 2Σp(1 − p), found without G⁻¹. They account for the markers' part of
    û, which is all of it unless G has a ridge, or is blended or tuned.
    """
    about, genotypes = model.description.terms, model.description.genotypes
    names = [
        name
        for name in about
        if about[name].function in GENOTYPE_FUNCTIONS and term in (None, name)
    ]
    if not names or genotypes is None:
        raise InputError("Only genomic() and single_step() have marker effects.")
    weights = to_host(_weights(model, as_matrices(model, variances), solution, names[0]))[..., 0]
    effects = (
        np.vstack([z @ weights for _, z in genotypes.centred(genotypes.means)]) / genotypes.scale
    )
    columns = {
        "marker": genotypes.markers,
        "allele": genotypes.alleles,
        "frequency": genotypes.means / 2,
    }
    columns |= {
        f"effect_{label}": values for label, values in zip(model.effects(names[0]), effects.T)
    }
    return pl.DataFrame(
        {name: values for name, values in columns.items() if values is not None}
    ).filter(genotypes.kept)


@jax.jit(static_argnames="name")
def _weights(model: Model, variances: Variances, solution: Solution, name: str) -> Columns:
    """G⁻¹ û of the genotyped animals, times the markers' share of G."""
    term, residual = model.term(name), model.residual
    alpha = residual.weigh(
        residual.precision(variances), model.response() - solution.fitted[model.order, :, None]
    )
    dual, structure = multiply(variances[name], term.transpose(alpha)), term.structure
    if not isinstance(structure, SingleStep):
        return dual
    return structure.marker_share * structure.genotyped_dual(dual)


def values_from_markers(markers: pl.DataFrame, genotypes: Genotypes) -> pl.DataFrame:
    labels = [column for column in markers.columns if column.startswith("effect_")]
    if not labels or not {"marker", "frequency"} <= set(markers.columns):
        raise InputError("The marker effects must be a table from marker_effects, or markers.csv.")
    names = markers["marker"].cast(pl.String)
    place = positions(names, genotypes.markers)
    if (place < 0).any():
        raise InputError(f"The genotypes lack the markers {listing(names.filter(place < 0))}.")
    sign = np.ones(len(place))
    if (
        "allele" in markers.columns and genotypes.alleles is not None
    ):  # the file may count the other one
        sign[(markers["allele"].cast(pl.String) != genotypes.alleles.gather(place)).to_numpy()] = -1
    means, effects = (
        np.zeros(len(genotypes.markers)),
        np.zeros((len(genotypes.markers), len(labels))),
    )
    means[place] = 1 + sign * (2 * markers["frequency"].to_numpy() - 1)
    effects[place] = sign[:, None] * markers.select(labels).to_numpy()
    values = np.zeros((len(genotypes), len(labels)))
    for rows, z in genotypes.centred(means):
        values += z.T @ effects[rows]
    columns = {
        label.replace("effect_", "ebv_", 1): column for label, column in zip(labels, values.T)
    }
    return pl.DataFrame({"id": genotypes.labels, **columns})
