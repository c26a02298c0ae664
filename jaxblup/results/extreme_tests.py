"""The likelihood-ratio test of a fixed term that has levels without a finite estimate.

A Wald test needs finite estimates, so it could only compare the other levels. The likelihood has a
finite limit, and its ratio tests them all. As in the Wald test, the variances are held at their
values, and the terms that contain the tested one are left out of both models.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxblup.arrays import HostMask, off_device
from jaxblup.exact.laplace import Laplace
from jaxblup.exact.planning import exact_route
from jaxblup.exceptions import InputError
from jaxblup.inference.analysis import Analysis
from jaxblup.model.estimability import TraitDesign, with_ranks
from jaxblup.model.model import Model
from jaxblup.model.named import structure_values

_MOST_SECONDS = 0.2  # for one factor of the equations; a test takes some dozens of them


def likelihood_ratio(
    analysis: Analysis, with_term: HostMask, without_term: HostMask
) -> float | None:
    """Twice the difference between the Laplace log-likelihoods of two sets of fixed columns.

    It is None for a model of several traits, for one that is too large, and if a search fails.
    """
    model = analysis.model
    if len(model.traits) > 1 or not analysis.is_exact:
        return None
    values = analysis.variances | structure_values(model)
    try:
        if exact_route(model, analysis.memory).seconds > _MOST_SECONDS:
            return None
        full, null = (
            Laplace(_with_columns(model, columns), analysis.memory).maximum(values)
            for columns in (with_term, without_term)
        )
    except (InputError, np.linalg.LinAlgError):
        return None
    return None if full.status or null.status else max(2 * (full.loglik - null.loglik), 0.0)


def _with_columns(model: Model, allowed: HostMask) -> Model:
    """The model with only these fixed columns, which are numbered as in a solution."""
    fixed: Any = off_device(model.fixed)
    allowed = allowed.copy()
    levels = len(fixed.absorbed_free)
    if not allowed[:levels].any():  # The absorbed factor goes, and its first column is the mean.
        allowed[0] = () in model.description.formula.equations[0].fixed
        fixed = replace(fixed, absorbed=np.zeros_like(fixed.absorbed), absorbed_spill=None)
    fixed = replace(fixed, absorbed_free=allowed[:levels, None])
    fractions, dense = model.description.group_fractions, fixed.whitening.shape[1]
    design = TraitDesign.of(fixed, model.terms, fractions, 0, dense)
    weights = (model.residual.host_weights * model.residual.host_observed)[:, 0]
    return replace(model, fixed=with_ranks(fixed, [design.rank(weights, allowed)]))
