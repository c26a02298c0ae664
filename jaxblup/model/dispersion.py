"""What the residual's matrix must hold for the traits that are not Gaussian."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxblup.arrays import HostMatrix, contract, is_concrete, namespace
from jaxblup.exceptions import InputError
from jaxblup.model.likelihoods import LINKS
from jaxblup.model.model import Model

_CLOSE = 1e-3


def required_entries(model: Model) -> HostMatrix:
    """With NaN for what is free. Such a trait has the variance 1, and a covariance only with
    Gaussian traits, and only if its own residual is Gaussian too."""
    entries = np.full((len(model.traits),) * 2, np.nan)
    for trait, family in model.non_gaussian.items():
        apart = list(model.non_gaussian) if family.may_covary else slice(None)
        entries[trait, apart] = entries[apart, trait] = 0
        entries[trait, trait] = 1
    return entries


def with_required_entries(model: Model, name: str, matrix: Any) -> Any:
    """NaN stays where it is free. A logit's variance may be given as π² / 3 too. A traced matrix
    that breaks the rule becomes NaN."""
    required = required_entries(model)
    alias = required.copy()
    for trait, family in model.non_gaussian.items():
        alias[trait, trait] = LINKS["logit"].variance if family.link == "logit" else 1
    is_wrong = (abs(matrix - required) > 1e-6) & (abs(matrix - alias) > _CLOSE * alias + 1e-6)
    if not is_concrete(matrix):
        kept = jnp.where(np.isnan(required), matrix, required.astype(matrix.dtype))
        return jnp.where(is_wrong.any(), jnp.nan, kept)
    for a, b in np.argwhere(is_wrong):
        first, second = model.traits[a], model.traits[b]
        if a == b:
            raise InputError(
                f"'{first}' is not Gaussian, so its variance in '{name}' is 1, not "
                f"{matrix[a, a]:g}. Give its other variances on that scale."
            )
        raise InputError(
            f"The covariance of '{first}' and '{second}' in '{name}' must be 0. Only a Gaussian "
            "trait and a probit one with a single trial can have one; counts can covary through "
            "an iid() term on the record."
        )
    return np.where(np.isnan(required), matrix, required)


def with_implied_covariances(model: Model, variances: dict[str, Any]) -> dict[str, Any]:
    """Liabilities are uncorrelated given the Gaussian traits, but covary through them."""
    is_gaussian = model.is_gaussian
    if len(model.non_gaussian) < 2 or not is_gaussian.any():
        return variances
    among_others = np.outer(~is_gaussian, ~is_gaussian) & ~np.eye(len(is_gaussian), dtype=bool)

    def implied(matrix: Any) -> Any:
        xp, across = namespace(matrix), matrix[is_gaussian]
        through = contract("ga,gb->ab", across, xp.linalg.solve(across[:, is_gaussian], across))
        return xp.where(among_others, through, matrix)

    return variances | {name: implied(variances[name]) for name in model.residual.names}
