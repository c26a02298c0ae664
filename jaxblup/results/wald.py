"""Wald tests of the fixed terms, each given all those that do not contain it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy.sparse as sp
from scipy.special import chdtrc, fdtrc

from jaxblup import limits
from jaxblup.arrays import HostIndex, HostMask, HostMatrix, to_host
from jaxblup.exceptions import listing
from jaxblup.inference.analysis import Analysis, Errors
from jaxblup.inference.fit import Fit
from jaxblup.model.extremes import without_extremes
from jaxblup.model.functions import Functions, fixed_size
from jaxblup.model.null_space import NullSpace, fixed_codings
from jaxblup.model.separation import fitted_as_certain
from jaxblup.results.extreme_tests import likelihood_ratio

_SCHEMA = {"term": pl.String, "df": pl.Int64, "denominator_df": pl.Float64, "f": pl.Float64}
_SCHEMA |= {"p": pl.Float64, "trait": pl.String, "note": pl.String}
_UNTESTED = {"df": 0, "denominator_df": None, "f": None, "p": None}


class _Term(NamedTuple):
    name: str
    variables: frozenset
    columns: HostIndex  # those that have records


def wald(fit: Fit) -> pl.DataFrame:
    """F tests of the fixed terms, with Satterthwaite's degrees of freedom.

    Each term is tested given all others but the interactions that contain it, which is type II. A
    column of a term takes one solve. A term with levels that have no finite estimate gets a
    likelihood-ratio test instead, or a note that names the levels which its test leaves out.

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
    space, terms = analysis.null_space(trait), _terms(analysis, analysis.null_space(trait))
    above = {t.name: _joined([o for o in terms if t.variables < o.variables]) for t in terms}
    testable = [term for term in terms if len(term.columns) + len(above[term.name]) <= most]
    solved = np.unique(np.concatenate([_joined(testable), *(above[t.name] for t in testable)]))
    solved = solved[space.free[solved]]
    units = _units(analysis, trait, solved)
    values, errors = analysis.values(units), analysis.errors(units, analysis.has_freedom(trait))
    spaces = _spaces_if_extreme(analysis, trait) if testable else None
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
            if spaces:
                row |= _with_extreme_levels(analysis, *spaces, term.name)
        rows.append(row)
    return rows


def _spaces_if_extreme(analysis: Analysis, trait: int) -> tuple[NullSpace, NullSpace] | None:
    """The null space of all records, and that of the records which inform a Wald test.

    It is None if they are the same records. The others lie in an extreme level, or are fitted as
    certain, as they are where a covariate separates the classes.
    """
    model, solution, used = analysis.model, analysis.solution, analysis.used[:, trait]
    if trait not in model.non_gaussian:
        return None
    fitted = to_host(solution.fitted)[np.asarray(model.order), trait]
    thresholds = solution.thresholds.get(model.traits[trait])
    informative = used & ~fitted_as_certain(model, trait, fitted, thresholds)
    seen = model.residual.host_observed[:, trait]
    if (informative == seen).all():
        return None
    if (informative == used).all():
        return NullSpace(model, trait, seen), analysis.null_space(trait)
    return NullSpace(model, trait, seen), NullSpace(without_extremes(model)[0], trait, informative)


def _with_extreme_levels(
    analysis: Analysis, space: NullSpace, informative: NullSpace, name: str
) -> dict[str, Any]:
    """What changes in a term's row, if its Wald test lacks columns without a finite estimate."""
    if not informative.has_records.any():
        note = "not tested, as the fixed terms separate the classes in all records"
        return _UNTESTED | {"note": note}
    (df, columns, above), (wald_df, *_) = (_extent(analysis, s, name) for s in (space, informative))
    is_lost = space.has_records & ~informative.has_records
    is_in_test = np.isin(np.arange(len(is_lost)), np.concatenate([columns, above]))
    if df == 0 or (df == wald_df and not is_lost[is_in_test].any()):
        return {}
    levels = _level_names(analysis, space, is_lost & is_in_test)
    cause = f"no finite estimate for {levels or _level_names(analysis, space, is_lost) or name}"
    with_term = space.has_records & space.in_model
    with_term[above] = False
    statistic = likelihood_ratio(analysis, with_term, with_term & ~is_in_test) if df else None
    if df and statistic is not None:
        note = f"{cause}, so this is a likelihood-ratio test (χ² = {statistic:.4g})"
        numbers = {"df": df, "denominator_df": np.inf, "f": statistic / df}
        return numbers | {"p": float(chdtrc(df, statistic)), "note": note}
    is_alone = len(analysis.model.traits) == 1
    remedy = f"To include them, join levels{'' if is_alone else ', or fit this trait alone'}."
    if wald_df == 0:
        return _UNTESTED | {"note": f"{cause}, which leaves nothing for a Wald test. {remedy}"}
    return {"note": f"{cause}; the test leaves those out, however much they differ. {remedy}"}


def _extent(
    analysis: Analysis, space: NullSpace, name: str
) -> tuple[int | None, HostIndex, HostIndex]:
    """A term's degrees of freedom among these records, unless it is too large; its columns; and
    those of the terms that contain it."""
    terms = _terms(analysis, space)
    term = next(term for term in terms if term.name == name)
    above = _joined([other for other in terms if term.variables < other.variables])
    columns = np.concatenate([term.columns, above])
    if len(columns) > limits.TESTED:
        return None, term.columns, above
    return len(_hypotheses(analysis, space, columns, len(term.columns))[0]), term.columns, above


def _level_names(analysis: Analysis, space: NullSpace, chosen: HostMask) -> str:
    """The labels of some fixed columns, term by term."""
    return "; ".join(
        f"{coding.name} {listing(coding.labels().filter(chosen[rows]))}"
        if coding.factors
        else coding.name
        for coding, rows in fixed_codings(analysis.model, space.trait)
        if chosen[rows].any()
    )


def _terms(analysis: Analysis, space: NullSpace) -> list[_Term]:
    """In the formula's order, and then the genetic groups."""
    model, trait = analysis.model, space.trait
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
