"""The entry point of selection, which takes paths and data frames."""

from __future__ import annotations

from jaxblup.api import as_matrix, read_pedigree
from jaxblup.exceptions import InputError, flag
from jaxblup.inference.analysis import Analysis
from jaxblup.inference.fit import Fit
from jaxblup.io.matrices.read import Matrix, MatrixSource
from jaxblup.io.source import MissingCodes, TableSource
from jaxblup.io.tables.read import as_words, naming, read_table
from jaxblup.model.index import IndexWeights
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.selection.candidates import COLUMNS, candidates_in
from jaxblup.selection.contributions import (
    Contributions,
    contributions_of,
    through_errors,
    through_given_matrix,
    through_pedigree,
)


def optimum_contributions(
    candidates: TableSource,
    *,
    pedigree: Pedigree | TableSource | None = None,
    matrix: Matrix | MatrixSource | None = None,
    kinship: bool | None = None,
    max_coancestry: float,
    ebv: str | None = None,
    fit: Fit | None = None,
    max_error_variance: float | None = None,
    index: IndexWeights | None = None,
    missing: MissingCodes = (),
) -> Contributions:
    """The shares c of the next generation's genes that give most merit under a limit on coancestry.

    A limit that cannot be met is an error, which gives the least that can.

    Args:
        candidates: A table with id and ebv. With the column sex, each sex gives half. The columns
            least and most bound each share.
        pedigree: From `read_pedigree`, or anything that it takes.
        matrix: In its place, relationships from `read_matrix`, or anything that it takes.
        kinship: True if the matrix holds kinships, A / 2, and False if it holds relationships.
            Without it, a matrix whose diagonal is near 0.5 is refused.
        max_coancestry: The limit on c' A c / 2.
        ebv: The column of merit. By default ebv, else ebv_index, else the only one like ebv_L.
        fit: The one that the merits come from, for the errors of its first genetic term.
        max_error_variance: A limit on c' PEV c, the variance of the response around its prediction.
        index: With several effects, the weights that make up the merit.
        missing: Further codes for a missing value.

    Returns:
        `Contributions`.

    Example:
        >>> young = jb.breeding_values(model, solution).tail(20).join(records["id", "sex"], on="id")
        >>> best = jb.optimum_contributions(young, pedigree=pedigree, max_coancestry=0.25)
        >>> round(best.coancestry, 4), round(best.table["contribution"].sum(), 4)
        (0.25, 1.0)
    """
    if (pedigree is None) == (matrix is None):
        raise InputError("Give either a pedigree or a matrix.")
    kinship = None if kinship is None else flag("kinship", kinship)
    if kinship is not None and matrix is None:
        raise InputError("--kinship (kinship=) describes a matrix; leave it out with a pedigree.")
    if fit is None and (max_error_variance is not None or index is not None):
        raise InputError("The error variance, and its index, need fit=.")
    table = read_table(
        candidates, "candidates", naming([*COLUMNS, ebv or "ebv"]), as_words(missing)
    )
    pool = candidates_in(table, ebv)
    if pedigree is None:
        related = through_given_matrix(pool, *as_matrix(matrix), kinship)
    elif isinstance(pedigree, Pedigree):
        related = through_pedigree(pool, pedigree)
    else:
        related = through_pedigree(pool, read_pedigree(pedigree, missing=missing))
    errors = (
        None if fit is None else through_errors(pool, Analysis.of(fit, tol=1e-10, batch=1), index)
    )
    return contributions_of(pool, related, max_coancestry, errors, max_error_variance)
