"""Γ from the genotypes: 8 times the covariance of the metafounders' allele frequencies about ½.

The frequencies are the generalised least squares estimates in dose = Q · 2p + e, with
Var(e) ∝ A22 (Garcia-Baccino et al. 2017).
"""

import jax
import numpy as np

from jaxblup.arrays import Columns, HostMatrix, float_dtype
from jaxblup.covariance.genomic import Markers, by_columns, on_markers
from jaxblup.covariance.imputation import Imputation, imputation
from jaxblup.exceptions import InputError, listing
from jaxblup.genotypes.genotypes import Genotypes
from jaxblup.kernels.rows import gather
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.table import positions

_LEAST_ANIMALS = 0.5  # a group's information must be that of so many unrelated, pure ones


def estimated_gamma(pedigree: Pedigree, genotypes: Genotypes) -> HostMatrix:
    """The pedigree has all the genotyped animals, and a group for every unknown parent."""
    rows = positions(genotypes.labels, pedigree.labels)
    fractions = pedigree.group_fractions()[rows].toarray()
    own = imputation(pedigree.relationship, rows)
    weighted = by_columns(lambda x: _solved(own, x), fractions, float_dtype(), None)
    information = fractions.T @ weighted
    errors = np.linalg.inv(information + 1e-9 * np.eye(len(information)))
    if (is_vague := errors.diagonal() > 1 / _LEAST_ANIMALS).any():
        names = listing(np.array(pedigree.groups)[is_vague])
        raise InputError(
            f"The genotypes say too little of the group(s) {names} to estimate Γ. Merge each with "
            "a group that has genotyped descendants, or give Γ."
        )
    markers = on_markers(genotypes, 0.0, None, from_half=True)
    predictor = weighted @ errors
    scaled = by_columns(lambda x: _projected(markers, x), predictor, float_dtype(), None)
    return scaled.T @ scaled  # of (2p − 1) / √(markers / 2)


@jax.jit
def _solved(own: Imputation, x: Columns) -> Columns:
    """A22⁻¹ x, which is the genotyped animals' part of A⁻¹ E x."""
    return gather(own.core.solve(gather(own.extend(x), own.core_rows)), own.genotyped)


_projected = jax.jit(Markers.colour_transpose)
