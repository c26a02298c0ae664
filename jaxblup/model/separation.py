"""Covariates and genetic groups that separate the classes, and so have infinite estimates.

The search for such an estimate ends where the records that it moves are fitted as certain. It shows
in that the other records cannot estimate every fixed column.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxblup.arrays import HostMask, HostMatrix, HostVector, off_device
from jaxblup.exceptions import AliasingWarning, listing, warn
from jaxblup.model.estimability import TraitDesign
from jaxblup.model.extremes import Extremes
from jaxblup.model.model import Model
from jaxblup.model.outcomes import values_and_sizes

_CERTAIN = {"probit": 5.0, "logit": 14.0, "log": 14.0}  # distances with odds of about 1e-6
_FEW_RECORDS = 20_000  # which mostly suffice to estimate every column


def warn_of_separation(
    model: Model, extremes: Extremes, fitted: HostMatrix, thresholds: Mapping[int, Any]
) -> None:
    """`fitted` is as stored."""
    residual, order = off_device((model.residual, model.order))
    for trait in model.non_gaussian:
        used = residual.seen[residual.pattern, trait] & (extremes.records[:, trait] == 0)
        if not np.isfinite(fitted[:, trait]).all():
            continue
        certain = used & fitted_as_certain(model, trait, fitted[:, trait], thresholds.get(trait))
        name = model.traits[trait]
        if certain.any() and _loses_a_column(model, trait, used & ~certain):
            rows = np.sort(model.rows[order[certain]]) + 1
            warn(
                f"A covariate or a genetic group separates the classes of '{name}', and fits "
                f"{len(rows):,} record(s) as certain (rows {listing(rows, 5)} of the table). Its "
                "estimate is infinite, so the value shown for it, or for that group's animals, is "
                "arbitrary. Drop the covariate, or join groups or make them random.",
                AliasingWarning,
            )


def fitted_as_certain(model: Model, trait: int, t: HostVector, thresholds: Any) -> HostMask:
    """The records whose predictor t leaves no other class or count a chance. All are as stored."""
    margins = _margins(model, trait, t, [0.0] if thresholds is None else thresholds)
    return margins.min(axis=0) > _CERTAIN[model.non_gaussian[trait].link]


def _margins(model: Model, trait: int, t: HostVector, thresholds: Any) -> HostMatrix:
    """(2, records): how far each lies from a lower class or count, and from a higher one."""
    family, (y, size) = model.non_gaussian[trait], off_device(values_and_sizes(model, trait))
    if family.name == "poisson":
        return np.where(y == 0, [np.full_like(t, np.inf), -t - np.log(size)], 0)
    if family.name == "binomial":
        return np.array([np.where(y > 0, t, np.inf), np.where(y < size, -t, np.inf)])
    edges, place = np.array([-np.inf, *np.asarray(thresholds), np.inf]), family.places(y)
    return np.array([t - edges[place], edges[place + 1] - t])


def _loses_a_column(model: Model, trait: int, kept: Any) -> bool:
    """A few whole absorbed levels are tried first."""
    is_tried = np.asarray(model.fixed.absorbed) % (len(kept) // _FEW_RECORDS + 1) == 0
    ranks = (_rank(model, trait, records) for records in (kept & is_tried, kept))
    return all(rank < np.asarray(model.fixed.free)[:, trait].sum() for rank in ranks)


def _rank(model: Model, trait: int, records: HostMask) -> int:
    """Of β, among these records."""

    def chosen(part: Any, *names: str) -> Any:
        arrays = {name: getattr(part, name) for name in names}
        return replace(part, **jax.tree.map(lambda x: np.asarray(x)[records], arrays))

    terms = tuple(chosen(term, "index", "values") for term in model.fixed.terms)
    fixed = off_device(replace(chosen(model.fixed, "absorbed"), terms=terms))
    grouped = [model.term(groups.term) for groups in fixed.groups]
    for place, term in enumerate(grouped):
        parts = tuple(chosen(part, "index", "share", "values") for part in term.incidences)
        grouped[place] = replace(term, incidences=parts)
    fractions = model.description.group_fractions
    design = TraitDesign.of(fixed, grouped, fractions, trait, fixed.whitening.shape[1])
    allowed = np.concatenate([fixed.absorbed_free[:, trait], fixed.free[:, trait]])
    return int(design.rank(np.ones(records.sum()), allowed).free.sum())
