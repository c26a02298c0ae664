"""Optimum contributions (Meuwissen 1997), from labelled candidates and their relatives."""

from typing import NamedTuple

import numpy as np
import polars as pl
import scipy.sparse as sp

from jaxblup.arrays import HostIndex, HostVector
from jaxblup.covariance.additive import Metafounded
from jaxblup.covariance.base import Covariance
from jaxblup.covariance.kinships import (
    is_high_for_relationships,
    is_low_for_relationships,
    looks_like_kinships,
)
from jaxblup.exceptions import DataWarning, InputError, warn
from jaxblup.inference.analysis import Analysis
from jaxblup.model.functions import Functions
from jaxblup.model.index import IndexWeights, index_weights
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.selection.candidates import Candidates
from jaxblup.selection.optimum import InfeasibleError, Limit, Optimiser
from jaxblup.selection.quadratic import Product, UnsolvedError

_SLACK = 1e-5  # by which products in float32 may pass a limit


class Contributions(NamedTuple):
    """The result of `optimum_contributions`.

    Attributes:
        table: A row for each candidate, in the order given: id, sex if they have one, ebv and
            contribution. The contributions sum to 1.
        merit: c' ebv.
        coancestry: c' A c / 2.
        error_variance: c' PEV c, if a fit was given.

    Example:
        >>> young = jb.breeding_values(model, solution).tail(20)
        >>> best = jb.optimum_contributions(young, pedigree=pedigree, max_coancestry=0.25)
        >>> parents = best.table.filter(best.table["contribution"] > 0)
    """

    table: pl.DataFrame
    merit: float
    coancestry: float
    error_variance: float | None


def through_pedigree(candidates: Candidates, pedigree: Pedigree) -> Product:
    """A among the candidates, by sweeps over their ancestors alone."""
    from jaxblup.kernels.host_sweeps import times_relationship

    if pedigree.gamma is not None:
        labels = pl.concat([pl.Series(pedigree.groups), pedigree.labels])
        return through_matrix(candidates, labels, Metafounded(pedigree.relationship_with_groups()))
    rows = candidates.among(pedigree.labels, "the pedigree")
    if pedigree.dam_share == 0.5:
        candidates.compare_sexes(pedigree.parents, rows)
    is_kept, latest = np.zeros(len(pedigree), bool), rows
    while len(latest):
        is_kept[latest] = True
        parents = np.unique(pedigree.parents[latest])
        latest = parents[(parents >= 0) & ~is_kept[parents]]
    places = np.append(np.cumsum(is_kept, dtype=np.int32) - 1, np.int32(-1))
    parents, variance = places[pedigree.parents[is_kept]], pedigree.mendelian_variance[is_kept]
    own = places[rows]

    def times(c: HostVector) -> HostVector:
        x = _spread(c, own, len(parents))
        times_relationship(parents, pedigree.dam_share, variance, x)
        return x[own, 0]

    return times


def through_matrix(candidates: Candidates, labels: pl.Series, structure: Covariance) -> Product:
    rows = candidates.among(labels, "the matrix")
    return lambda c: structure.host_matvec(_spread(c, rows, structure.size))[rows, 0]


def through_given_matrix(
    candidates: Candidates, labels: pl.Series, structure: Covariance, kinship: bool | None
) -> Product:
    """A among the candidates, from the user's matrix. If that holds kinships, A is twice it."""
    times = through_matrix(candidates, labels, structure)
    if kinship is None:
        _check_scale(structure.host_diagonal())
    return (lambda c: 2 * times(c)) if kinship else times


def _check_scale(diagonal: HostVector) -> None:
    """Kinships that are taken for relationships would allow twice the coancestry asked for."""
    finding = f"The matrix has a mean diagonal of {diagonal.mean():.3g}"
    remedy = (
        "If it holds kinships (A / 2), give --kinship (kinship=True); if it does hold "
        "relationships, give --no-kinship (kinship=False)."
    )
    if looks_like_kinships(diagonal):
        raise InputError(
            f"{finding}, as a kinship matrix has, while relationships have 1 + F there. Read as "
            f"relationships, kinships would allow twice the coancestry that is asked for. {remedy}"
        )
    if is_low_for_relationships(diagonal):
        warn(
            f"{finding}, and its least entry there is {diagonal.min():.3g}. It is read as "
            f"relationships, but those have 1 + F there, so the coancestry may be too low. "
            f"{remedy}",
            DataWarning,
        )
    if is_high_for_relationships(diagonal):
        warn(
            f"{finding}. It is read as relationships, but those of diploids have at most 2 there. "
            "If it is an inverse, give --matrix-inverse (inverse=True in read_matrix). If it is in "
            "percent or on another scale, rescale it. --no-kinship (kinship=False) confirms that "
            "it holds relationships.",
            DataWarning,
        )


def through_errors(
    candidates: Candidates, analysis: Analysis, index: IndexWeights | None
) -> Product:
    model, term = analysis.model, analysis.model.term()
    if index is None and term.effects > 1:
        raise InputError(f"Say with index= how the merit weighs {', '.join(term.labels)}.")
    rows = candidates.among(model.description.terms[term.name].levels, f"the term '{term.name}'")
    weights = index_weights(term, [1.0] if index is None else index)
    chosen = sp.kron(sp.eye_array(term.size, format="csr")[rows], weights[None], "csr")
    functions = Functions.of(model, None, {term.name: chosen})
    return lambda c: analysis.times_errors(functions, c)


def _spread(c: HostVector, rows: HostIndex, size: int) -> np.ndarray:
    x = np.zeros((size, 1))
    x[rows, 0] = c
    return x


def contributions_of(
    candidates: Candidates,
    related: Product,
    max_coancestry: float,
    errors: Product | None,
    max_error_variance: float | None,
) -> Contributions:
    for name, value in (("coancestry", max_coancestry), ("error variance", max_error_variance)):
        if value is not None and not 0 < value < np.inf:
            raise InputError(f"The limit on the {name} must be a positive number, not {value}.")
    optimiser, limits = (
        Optimiser(candidates.merits, candidates.region),
        [Limit(related, 2 * max_coancestry)],
    )
    if errors is not None and max_error_variance is not None:
        limits.append(Limit(errors, max_error_variance))
    try:
        c = optimiser.under(*limits) if len(limits) == 1 else optimiser.under_both(*limits)
        if any(own.share(c) > 1 + _SLACK for own in limits):
            raise UnsolvedError
    except InfeasibleError as error:
        raise InputError(_out_of_reach(error, max_coancestry, max_error_variance)) from None
    except UnsolvedError:
        raise InputError(
            "The search for the optimum did not converge; try another limit."
        ) from None
    table, columns = candidates.table, {"id": candidates.ids}
    columns |= {"sex": table.labels("sex")} if table.find("sex") else {}
    frame = pl.DataFrame(columns).with_columns(ebv=candidates.merits, contribution=c)
    error_variance = None if errors is None else float(c @ errors(c))
    return Contributions(
        frame, float(c @ candidates.merits), float(c @ related(c)) / 2, error_variance
    )


def _out_of_reach(error: InfeasibleError, coancestry: float, variance: float | None) -> str:
    least = error.least if error.limit else error.least / 2
    unit = 10.0 ** (np.floor(np.log10(least)) - 5)
    shown = f"{np.ceil(least / unit + 0.5) * unit:.6g}"  # rounded up, so that it can be given back
    if error.limit:
        return (
            f"No contributions within the limit on coancestry have an error variance of "
            f"{variance:g}. The least is {shown}."
        )
    return f"No contributions have a coancestry of {coancestry:g}. The least is {shown}."
