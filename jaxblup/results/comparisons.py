"""Tables and figures that follow from the errors of contrasts."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy.sparse as sp

from jaxblup.arrays import HostMatrix, HostVector, is_traced, to_host
from jaxblup.exceptions import InputError
from jaxblup.model.index import IndexWeights
from jaxblup.model.model import Model
from jaxblup.model.variances import GivenVariances
from jaxblup.reliability.contrasts import ContrastWeights, contrast_rows, contrasts, determination
from jaxblup.solve.solution import Solution, require_solves


class Response(NamedTuple):
    expected: float
    variance: float


def _require_untraced(function: str, *inputs: Any) -> None:
    if is_traced(inputs):
        raise InputError(
            f"{function} gives its results on the host, so it cannot be traced by jit, vmap or "
            "grad. contrasts gives the same errors, and can."
        )


def animal_pev(
    model: Model, variances: GivenVariances, ids: Collection[Any], *, term: str | None = None
) -> pl.DataFrame:
    """Exact PEV of chosen animals, at any size. Each animal and effect costs one solve.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.
        ids: Of the animals.
        term: The random term; by default the first genetic one.

    Returns:
        A frame with a row for each animal: id, and pev_L and reliability_L for each effect L.

    Example:
        >>> jb.animal_pev(model, variances, ["A001", "A200"]).columns
        ['id', 'pev_weight', 'reliability_weight']
    """
    _require_untraced("animal_pev", model, variances)
    own = model.term(term)
    first_effect = np.eye(own.effects)[0]
    chosen = contrast_rows(model, own, [{name: 1.0} for name in ids], first_effect).tocoo()
    columns = chosen.col[chosen.data != 0][:, None] + np.arange(own.effects)
    rows = sp.eye_array(own.size * own.effects, format="csr")[columns.ravel()]
    result = contrasts(model, variances, rows, term=own.name)
    table = {"id": pl.Series([str(name) for name in ids])}
    for e, label in enumerate(own.labels):
        table[f"pev_{label}"] = pl.Series(result.pev[e :: own.effects])
        table[f"reliability_{label}"] = pl.Series(result.cd[e :: own.effects])
    return pl.DataFrame(table)


def connectedness(
    model: Model,
    variances: GivenVariances,
    members: Mapping[Any, Collection[Any]],
    *,
    term: str | None = None,
    index: IndexWeights | None = None,
) -> pl.DataFrame:
    """How well the mean breeding values of herds, breeds or years can be compared.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.
        members: The ids in each set, by its name.
        term: The random term; by default the first genetic one.
        index: With several effects, their weights: by label, or one for each.

    Returns:
        A frame with a row for each pair: first, second, and the variance, pev and cd of the
        difference between their means.

    Example:
        >>> years = {"old": pedigree.ids[:20], "young": pedigree.ids[-20:]}
        >>> jb.connectedness(model, variances, years).columns
        ['first', 'second', 'variance', 'pev', 'cd']
    """
    _require_untraced("connectedness", model, variances)
    if len(members) < 2 or not all(map(len, members.values())):
        raise InputError("Connectedness needs two or more sets of animals, none of them empty.")
    means = [dict.fromkeys(ids, 1 / len(set(ids))) for ids in members.values()]
    result = contrasts(model, variances, means, term=term, index=index)
    a, b = np.transpose(list(combinations(range(len(means)), 2)))

    def of_differences(covariance: HostMatrix) -> HostVector:
        return covariance[a, a] + covariance[b, b] - 2 * covariance[a, b]

    variance, pev = of_differences(result.covariance), of_differences(result.error_covariance)
    names = pl.Series([str(name) for name in members])
    return pl.DataFrame(
        {
            "first": names[a],
            "second": names[b],
            "variance": variance,
            "pev": pev,
            "cd": determination(variance, pev),
        }
    )


def selection_response(
    model: Model,
    variances: GivenVariances,
    solution: Solution,
    contributions: ContrastWeights,
    *,
    term: str | None = None,
    index: IndexWeights | None = None,
) -> Response:
    """The mean breeding value that parents with the contributions c pass on.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.
        solution: From `blup` on this model.
        contributions: A dict from id to share, or an array of the shape (levels,).
        term: The random term; by default the first genetic one.
        index: With several effects, their weights: by label, or one for each.

    Returns:
        A named pair: `expected` = c'û, and the `variance` c' PEV c of the true mean around it.

    Example:
        >>> parents = {"A199": 0.5, "A200": 0.5}
        >>> expected, variance = jb.selection_response(model, variances, solution, parents)
    """
    _require_untraced("selection_response", model, variances, solution)
    require_solves(model, solution)
    own = model.term(term)
    rows = contrast_rows(model, own, contributions, index)
    if rows.shape[0] != 1:
        raise InputError("Give one set of contributions.")
    expected = rows @ to_host(solution.effects[own.name]).ravel()
    uncertain = contrasts(model, variances, rows, term=own.name)
    return Response(float(expected[0]), float(uncertain.pev[0]))
