"""Wald tests of the fixed terms, each given all those that do not contain it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy.sparse as sp
from scipy.special import chdtrc, fdtrc

from jaxblup import limits
from jaxblup.arrays import HostIndex, HostMatrix
from jaxblup.inference.analysis import Analysis, Errors
from jaxblup.inference.fit import Fit
from jaxblup.model.functions import Functions, fixed_size
from jaxblup.model.null_space import NullSpace, fixed_codings

_SCHEMA = {"term": pl.String, "df": pl.Int64, "denominator_df": pl.Float64, "f": pl.Float64}
_SCHEMA |= {"p": pl.Float64, "trait": pl.String, "note": pl.String}


class _Term(NamedTuple):
    name: str
    variables: frozenset
    columns: HostIndex  # those that have records


def wald(fit: Fit) -> pl.DataFrame:
    """F tests of the fixed terms, with Satterthwaite's degrees of freedom.

    Each term is tested given all others but the interactions that contain it, which is type II. A
    column of a term takes one solve.

    Args:
        fit: From `reml`.

    Returns:
        A frame with a row for each term and trait: term, df, denominator_df, f, p and trait. For a
        term that cannot be tested the numbers are empty, and note says why.

    Example:
        >>> jb.wald(jb.reml(model)).select("term", "df").rows()
        [('sex', 1)]
    """
    return wald_table(Analysis.of(fit), limits.TESTED)


def wald_table(analysis: Analysis, most: int) -> pl.DataFrame:
    """`most` is of the columns that one test may need."""
    most = min(most, int(limits.memory_budget(analysis.memory) / 16 / analysis.model.y.size))
    rows = [row for t in range(len(analysis.model.traits)) for row in _of_trait(analysis, t, most)]
    return pl.DataFrame(rows, _SCHEMA)


def _of_trait(analysis: Analysis, trait: int, most: int) -> list[dict[str, Any]]:
    model = analysis.model
    if not (model.fixed.groups or any(own.product for own, _ in fixed_codings(model, trait))):
        return []
    space, terms = analysis.null_space(trait), _terms(analysis, trait)
    above = {t.name: _joined([o for o in terms if t.variables < o.variables]) for t in terms}
    testable = [term for term in terms if len(term.columns) + len(above[term.name]) <= most]
    solved = np.unique(np.concatenate([_joined(testable), *(above[t.name] for t in testable)]))
    solved = solved[space.free[solved]]
    units = _units(analysis, trait, solved)
    values, errors = analysis.values(units), analysis.errors(units, analysis.has_freedom(trait))
    rows = []
    for term in terms:
        row: dict[str, Any] = {"term": term.name, "trait": model.traits[trait]}
        if not any(term is own for own in testable):
            count = len(term.columns) + len(above[term.name])
            within = " with the interactions that contain it" * bool(len(above[term.name]))
            row["note"] = f"too many levels to test: {count:,}{within}, and the limit is {most:,}"
        else:
            columns = np.concatenate([term.columns, above[term.name]])
            own, higher = _hypotheses(analysis, space, columns, len(term.columns))
            on_solved = 1.0 * (columns[:, None] == solved)
            row |= _test(analysis, values, errors, own @ on_solved, higher @ on_solved)
        rows.append(row)
    return rows


def _terms(analysis: Analysis, trait: int) -> list[_Term]:
    """In the formula's order, and then the genetic groups."""
    model, space = analysis.model, analysis.null_space(trait)
    placed = {frozenset(own.product): (own.name, at) for own, at in fixed_codings(model, trait)}
    products = (frozenset(own) for own in model.description.formula.equations[trait].fixed if own)
    named: list[Any] = [(*placed[product], product) for product in products]
    for groups in model.fixed.groups:
        for (place, own), effect in zip(groups.cells, model.effects(groups.term)):
            at, label = groups.rows(place), f"{groups.term}:group"
            label += f" ({effect})" * (effect != model.traits[trait])
            at = slice(space.levels + at.start, space.levels + at.stop)
            named += [(label, at, frozenset([label]))] * (own == trait)
    counts = space.has_records & space.in_model
    return [_Term(name, own, at.start + np.flatnonzero(counts[at])) for name, at, own in named]


def _joined(terms: list[_Term]) -> HostIndex:
    return np.concatenate([np.zeros(0, int), *(term.columns for term in terms)])


def _units(analysis: Analysis, trait: int, columns: HostIndex) -> Functions:
    identity = sp.eye_array(fixed_size(analysis.model), format="csr")
    return Functions.of(analysis.model, identity[columns * len(analysis.model.traits) + trait], {})


def _hypotheses(
    analysis: Analysis, space: NullSpace, columns: HostIndex, own: int
) -> tuple[HostMatrix, HostMatrix]:
    """The estimable functions of these columns, as rows: those that need the first `own` columns,
    and those that do not."""
    model, scale, count = analysis.model, space.scale[columns], 4
    absorbed = model.description.fixed.absorbed
    has_mean = () in model.description.formula.equations[space.trait].fixed
    # The absorbed factor stands for an intercept, which no test is of.
    mean = (columns < space.levels) * 1.0 * (has_mean and bool(absorbed and absorbed.product))
    cut = 100 * space.tolerance
    while np.linalg.matrix_rank(space.directions(count)[columns] * scale[:, None], cut) == count:
        count *= 2
    free_to_move = np.column_stack([space.directions(count)[columns] * scale[:, None], mean])
    whole = _orthogonal_to(free_to_move, cut)
    higher = np.pad(_orthogonal_to(free_to_move[own:], cut), ((0, 0), (own, 0)))
    return _orthogonal_to(whole @ higher.T, 0.5) @ whole * scale, higher * scale


def _orthogonal_to(columns: HostMatrix, cut: float) -> HostMatrix:
    """An orthonormal basis, as rows."""
    if not columns.size:
        return np.eye(len(columns))
    vectors, values, _ = np.linalg.svd(columns)
    return vectors[:, (values > cut).sum() :].T


def _test(
    analysis: Analysis, values: Any, errors: Errors, own: HostMatrix, higher: HostMatrix
) -> dict[str, Any]:
    if not len(own):
        return {"df": 0, "note": "confounded with other terms"}
    covariance, df = errors.covariance, len(own)
    own = (
        own
        - np.linalg.solve(higher @ covariance @ higher.T, higher @ covariance @ own.T).T @ higher
    )
    variances, vectors = np.linalg.eigh(own @ covariance @ own.T)
    independent = vectors.T @ own
    f, denominator = float(((independent @ values) ** 2 / variances).mean()), np.inf
    if errors.weights is not None:
        each = zip(variances, independent.astype(np.float32))
        denominator = _combined([analysis.freedom(v, errors.weights @ row) for v, row in each])
    p = chdtrc(df, df * f) if np.isinf(denominator) else fdtrc(df, denominator, f)
    return {"df": df, "denominator_df": denominator, "f": f, "p": float(p)}


def _combined(freedoms: list[float]) -> float:
    """Those of the F that has the mean of these squared t's (Fai and Cornelius 1996)."""
    if min(freedoms) <= 2:
        return min(freedoms)
    excess = float(np.mean([2 / (own - 2) for own in freedoms]))
    return 2 + 2 / excess if excess else np.inf
