"""Make a pedigree's groups metafounders, with a Γ that is given or estimated."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import polars as pl
import scipy.sparse as sp

from jaxblup.arrays import HostIndex, HostMatrix
from jaxblup.build.animals import complete_pedigree
from jaxblup.covariance.gamma import estimated_gamma
from jaxblup.exceptions import InputError, listing
from jaxblup.genotypes.genotypes import Genotypes
from jaxblup.genotypes.screening import for_single_step
from jaxblup.io.argument_types import instance_of, takes
from jaxblup.io.matrices.ids import HOW_TO_GIVE
from jaxblup.io.matrices.read import MatrixSource, read_values
from jaxblup.io.tables.read import as_file, naming, read_table
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.table import Table, positions

_PEDIGREE = instance_of("the result of read_pedigree", Pedigree)
_SINGULAR = 1e-6  # the least eigenvalue of Γ, over the largest


@takes(pedigree=_PEDIGREE)
def with_metafounders(pedigree: Pedigree, gamma: MatrixSource | float) -> Pedigree:
    """The pedigree, with its genetic groups as metafounders (Legarra et al. 2015).

    Args:
        pedigree: From `read_pedigree`. Without groups it gets one metafounder, "base", for all
            unknown parents. With groups, every unknown parent needs one.
        gamma: Their relationships Γ: the result of `estimate_gamma`, a file or frame that
            `read_matrix` takes, an array in the order of `pedigree.groups`, or one number.

    Returns:
        A `Pedigree`, for `build_model`.

    Example:
        >>> jb.with_metafounders(pedigree, 0.4).groups
        ('base',)
    """
    pedigree = _all_grouped(pedigree)
    values = _in_order(gamma, pedigree.groups)
    eigenvalues = np.linalg.eigvalsh(values)
    if not eigenvalues[0] > _SINGULAR * eigenvalues[-1] > 0:
        raise InputError(
            f"Γ must be positive definite, and its lowest eigenvalue is {eigenvalues[0]:.3g}. "
            "Merge the groups that it does not tell apart."
        )
    if (is_high := values.diagonal() >= 2).any():
        names = listing(np.array(pedigree.groups)[is_high])
        raise InputError(
            f"A metafounder's relationship to itself is below 2; that of {names} is not."
        )
    return replace(pedigree, gamma=values)


@takes(pedigree=_PEDIGREE, genotypes=instance_of("the result of read_genotypes", Genotypes))
def estimate_gamma(pedigree: Pedigree, genotypes: Genotypes) -> pl.DataFrame:
    """Γ, from the groups' allele frequencies by generalised least squares.

    Args:
        pedigree: As for `with_metafounders`.
        genotypes: From `read_genotypes`.

    Returns:
        A frame with the column id, and a row and a column for each group.

    Example:
        >>> founders = jb.read_pedigree({"id": ["a", "b"], "sire": [0, 0], "dam": [0, 0]})
        >>> doses = jb.read_genotypes({"id": ["a", "b"], "snp1": [2, 1], "snp2": [0, 1]})
        >>> jb.estimate_gamma(founders, doses)["base"].round(3).to_list()
        [0.5]
    """
    genotypes.require_diploid("Γ")
    genotypes = for_single_step(genotypes)
    pedigree = complete_pedigree(_all_grouped(pedigree), [genotypes.labels], "the genotypes")
    return gamma_table(pedigree.groups, estimated_gamma(_all_grouped(pedigree), genotypes))


def gamma_table(groups: tuple[str, ...], values: HostMatrix) -> pl.DataFrame:
    return pl.DataFrame(values, list(groups)).insert_column(0, pl.Series("id", groups))


def _all_grouped(pedigree: Pedigree) -> Pedigree:
    refused = {
        "a group variance": pedigree.group_variance is not None,
        "ignoring inbreeding": pedigree.ignores_inbreeding,
        "a pedigree of sires and maternal grandsires": pedigree.dam_share != 0.5,
    }
    for name in filter(refused.get, refused):
        raise InputError(f"Metafounders do not go with {name}.")
    return pedigree.all_grouped()


def _in_order(gamma: MatrixSource | float, groups: tuple[str, ...]) -> HostMatrix:
    if isinstance(gamma, int | float | list | tuple | np.generic | np.ndarray | jax.Array):
        values = np.atleast_2d(np.asarray(gamma, float))
        if values.shape != (len(groups),) * 2:
            raise InputError(f"Γ needs a row and a column for each of {listing(groups)}.")
        labels, read = read_values(values, groups, "Γ")
    elif (picked := _picked_by_name(gamma, groups)) is not None:
        labels, read = read_values(picked, groups, str(as_file(gamma) or "Γ"))
    else:
        try:
            labels, read = read_values(gamma, None, "Γ")
        except InputError as error:
            advice = "Name the groups in a header and a first column."
            raise InputError(str(error).replace(HOW_TO_GIVE, advice)) from None
    places = positions(pl.Series(groups), labels)
    if (places < 0).any():
        lacking = listing(np.array(groups)[places < 0])
        raise InputError(f"Γ lacks the group(s) {lacking}; it has {listing(labels)}.")
    return sp.csr_array(read).toarray()[np.ix_(places, places)]


def _picked_by_name(source: MatrixSource, groups: tuple[str, ...]) -> HostMatrix | None:
    """Γ from a table whose header and one of whose columns name every group, or else None.

    Unlike the ids of another matrix, the groups are known beforehand. Their column may therefore
    stand anywhere, and other columns, such as notes, can be passed over.
    """
    file = as_file(source)
    if file is not None and not Path(file.path).is_file():  # a pipe can be read only once
        return None
    with suppress(InputError):
        table = read_table(source, "Γ", naming(groups))
        columns = [table.find(group) for group in groups]
        if None in columns or len(set(columns)) < len(groups):
            return None
        for column in (column for column in table.columns if column not in columns):
            if (rows := _rows_of_groups(table, column, groups)) is not None:
                return np.column_stack([table.take(rows).numbers(group) for group in groups])
    return None


def _rows_of_groups(table: Table, column: str, groups: tuple[str, ...]) -> HostIndex | None:
    """The row of each group, if the column names each of them exactly once."""
    labels = table.labels(column).to_list()
    if any(labels.count(group) != 1 for group in groups):
        return None
    return np.array([labels.index(group) for group in groups])
