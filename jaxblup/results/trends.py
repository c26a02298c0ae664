"""How breeding values change over the years."""

from __future__ import annotations

import numpy as np
import polars as pl
import scipy.sparse as sp

from jaxblup import limits
from jaxblup.arrays import to_host
from jaxblup.exceptions import InputError
from jaxblup.inference.analysis import Analysis
from jaxblup.model.functions import Functions
from jaxblup.model.model import Model
from jaxblup.model.random import RandomTerm
from jaxblup.model.variances import GivenVariances
from jaxblup.solve.solution import Solution, location_of, require_own


def trends(
    model: Model,
    solution: Solution,
    *,
    term: str | None = None,
    variances: GivenVariances | None = None,
) -> pl.DataFrame:
    """Means by year of birth.

    Args:
        model: From `build_model`.
        solution: From `blup` on this model.
        term: The random term; by default the first genetic one.
        variances: Those of the solution, to add std_error_L: that of each mean breeding value, by
            a solve for each year and effect.

    Returns:
        A frame with a row for each year: born, animals, inbreeding, and ebv_L and mendelian_L for
        each effect L.

    Example:
        >>> jb.trends(model, solution).columns
        ['born', 'animals', 'inbreeding', 'ebv_weight', 'mendelian_weight']
    """
    require_own(model, solution)
    own = model.term(term)
    pedigree, relationship = model.description.terms[own.name].pedigree, own.structure.pedigree()
    if pedigree is None or np.isnan(pedigree.born).all():
        raise InputError("Trends need a pedigree with a column of birth years (--born).")
    values = {"ebv": to_host(solution.effects[own.name])}
    if relationship is not None:
        u = values["ebv"]
        if model.fixed.groups:
            u = to_host(location_of(model, solution).effects[own.name])[..., 0]
        values["mendelian"] = u - relationship.links.host_shares() @ u
    columns = {"born": pedigree.born, "inbreeding": pedigree.inbreeding} | {
        f"{kind}_{label}": x[-len(pedigree) :, e]
        for e, label in enumerate(own.labels)
        for kind, x in values.items()
    }
    known = pl.DataFrame(columns, nan_to_null=True).drop_nulls("born").cast({"born": pl.Int32})
    table = known.group_by("born").agg(pl.len().alias("animals"), pl.all().mean()).sort("born")
    if variances is None:
        return table
    return with_trend_errors(Analysis.at(model, variances, solution), own, table, limits.CONTRASTS)


def with_trend_errors(
    analysis: Analysis, term: RandomTerm, table: pl.DataFrame, most: int
) -> pl.DataFrame:
    """By at most so many solves, for years that are evenly spread."""
    pedigree = analysis.model.description.terms[term.name].pedigree
    assert pedigree is not None
    count = min(len(table), max(most // term.effects, 2))
    chosen = np.linspace(0, len(table) - 1, count).round().astype(int)
    members = [np.flatnonzero(np.trunc(pedigree.born) == year) for year in table["born"][chosen]]
    sizes = np.array([len(own) for own in members])
    places = np.concatenate(members) + term.size - len(pedigree)
    entries = (np.repeat(1 / sizes, sizes), places, np.cumsum([0, *sizes]))
    means = sp.kron(sp.csr_array(entries, (count, term.size)), sp.eye_array(term.effects), "csr")
    errors = np.full((len(table), term.effects), np.nan)
    variances = analysis.error_variances(Functions.of(analysis.model, None, {term.name: means}))
    errors[chosen] = np.sqrt(variances).reshape(count, -1)
    names = [f"std_error_{label}" for label in term.labels]
    return table.hstack(pl.DataFrame(dict(zip(names, errors.T)), nan_to_null=True))
