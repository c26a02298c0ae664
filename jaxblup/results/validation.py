"""Legarra and Reverter's LR method: do values from the earlier records hold up when all are in?"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from jaxblup.arrays import HostMask, to_host
from jaxblup.errors import InputError, listing
from jaxblup.model.model import Model
from jaxblup.model.variances import GivenVariances, as_matrices
from jaxblup.solve.blup import blup
from jaxblup.solve.design import host_matvec
from jaxblup.table import positions

# Weighting the late records down to nothing keeps the model's levels and polynomials as they are.
_NO_WEIGHT = 1e-12


def validate(
    model: Model,
    variances: GivenVariances,
    dates: Any,
    cut: Any,
    *,
    focal: Sequence[Any] | None = None,
    term: str | None = None,
) -> pl.DataFrame:
    """Compare the partial values p, without the records from `cut` on, with the whole ones w.

    dates: numbers or ISO dates, one for each row of the table that the model was built from.
    focal: the animals to compare; by default those that have records, but only late ones.

    For each effect: bias = mean(p − w), which should be 0; dispersion = Cov(w, p) / Var(p), which
    should be 1; correlation, the ratio of the two accuracies; and the accuracy of p,
    √(Cov(w, p) / the focal animals' genetic variance), which takes them as unselected.
    """
    own, late = model.term(term), late_records(model, dates, cut)
    if focal is None:
        part = own.incidences[0]
        index = np.asarray(part.index)
        known = np.ones(len(index), bool) if part.share is None else np.asarray(part.share) > 0
        stored = late[np.asarray(model.order)]
        rows = np.setdiff1d(index[stored & known], index[~stored & known])
    else:
        ids = pl.Series([str(name) for name in focal], dtype=pl.String).unique()
        rows = positions(ids, model.description.terms[own.name].levels)
        if (rows < 0).any():
            raise InputError(f"'{own.name}' has no level {listing(ids.filter(rows < 0))}.")
    if len(rows) < 3 or late.all() or not late.any():
        raise InputError(
            f"A cut at {cut} leaves {(~late).sum():,} early records, {late.sum():,} late ones "
            f"and {len(rows):,} focal animals."
        )
    y = to_host(model.y)
    neutral = np.nansum(y[~late], axis=0) / np.maximum((~np.isnan(y[~late])).sum(axis=0), 1)
    early = model.with_response(np.where(late[:, None], neutral, y))
    early = early.with_weights(to_host(model.weights) * np.where(late, _NO_WEIGHT, 1))
    partial, whole = (
        to_host(blup(one, variances).effects[own.name])[rows] for one in (early, model)
    )

    mean = np.bincount(rows, minlength=own.size)[:, None] / len(rows)
    spread = (
        to_host(own.structure.diagonal())[rows].mean()
        - (mean * host_matvec(own.structure, mean)).sum()
    )
    genetic = spread * np.diag(to_host(as_matrices(model, variances)[own.name]))
    covariance = ((partial - partial.mean(axis=0)) * whole).mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):  # null for an effect without variance
        statistics = {
            "bias": (partial - whole).mean(axis=0),
            "dispersion": covariance / partial.var(axis=0),
            "correlation": covariance / (partial.std(axis=0) * whole.std(axis=0)),
            "accuracy": np.sqrt(np.maximum(covariance, 0) / genetic),
        }
    return pl.DataFrame(
        {"effect": own.labels, "animals": len(rows), **statistics}, nan_to_null=True
    )


def late_records(model: Model, dates: Any, cut: Any) -> HostMask:
    if len(dates) != model.description.table_rows:
        raise InputError(
            f"Give a date for each of the table's {model.description.table_rows:,} rows."
        )
    cells = dates if isinstance(dates, pl.Series) else pl.Series([str(date) for date in dates])
    text = pl.concat(
        [cells.cast(pl.String).gather(model.rows), pl.Series([str(cut)])], how="vertical"
    ).str.strip_chars()
    numbers, iso = (
        text.cast(pl.Float64, strict=False).fill_nan(None),
        text.str.extract(r"^(\d{4}-\d\d-\d\d)"),
    )
    for values in (numbers, iso):
        if not values.null_count():
            return (values[:-1] >= values[-1]).to_numpy()
    odd = text.filter((numbers if numbers[-1] is not None else iso).is_null())
    raise InputError(
        f"The dates and the cut must all be numbers, or all like 2024-12-31, unlike '{odd[0]}'."
    )
