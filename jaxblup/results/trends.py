"""How breeding values change over the years."""

from __future__ import annotations

import numpy as np
import polars as pl

from jaxblup.arrays import to_host
from jaxblup.exceptions import InputError
from jaxblup.model.model import Model
from jaxblup.solve.solution import Solution, location_of, require_own


def trends(model: Model, solution: Solution, *, term: str | None = None) -> pl.DataFrame:
    """Means by year of birth.

    Args:
        model: From `build_model`.
        solution: From `blup` on this model.
        term: The random term; by default the first genetic one.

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
    return known.group_by("born").agg(pl.len().alias("animals"), pl.all().mean()).sort("born")
