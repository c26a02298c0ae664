"""A random regression at chosen points, or summed over them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
import polars as pl
import scipy.sparse as sp

from jaxblup.arrays import HostMatrix, HostVector, to_host
from jaxblup.build.records import check_domain
from jaxblup.exceptions import DataWarning, InputError, choose, flag, listing, one_of, warn
from jaxblup.inference.fit import Fit
from jaxblup.inference.observed_scale import on_the_link
from jaxblup.inference.ratios import AverageRecord, Ratio, Weights, total_of
from jaxblup.model.coding import Coding
from jaxblup.model.description import Regressors
from jaxblup.model.model import Model
from jaxblup.model.named import with_parameters
from jaxblup.model.outcomes import outcomes_of
from jaxblup.model.terms import Variable
from jaxblup.model.variances import Variances
from jaxblup.table import Table

# For each column left of the `|`, one value or one for each point.
Points: TypeAlias = Mapping[str, Any]
_NEAR = 0.05  # of the range of the records


def index_at(
    model: Model, at: Points, *, term: str | None = None, trait: str | None = None
) -> dict[str, float]:
    """The index that is a random regression's value at a point, or its sum over several.

    Args:
        model: From `build_model`.
        at: For each column of the regression, a value or several, as in {"dim": range(5, 306)}.
        term: The random term; by default the first genetic one.
        trait: Needed if several have the term.

    Returns:
        A weight for each effect, for `index=` in `pev`, `breeding_values` and `contrasts`.

    Example:
        >>> days = {"id": ["A001"] * 3, "dim": [1, 100, 305], "milk": [21.0, 30.0, 14.0]}
        >>> curved = jb.build_model("milk ~ animal(1 + lin(dim) | id)", days, pedigree=pedigree)
        >>> jb.index_at(curved, {"dim": range(1, 11)})
        {'milk_0': 10.0, 'milk_1': 55.0}
    """
    own, points = model.term(term), _table(model, at)
    traits = [model.traits[t] for t in dict.fromkeys(own.traits)]
    number = model.traits.index(one_of("trait", trait, traits))
    part, regressors = _subject(model, own.name, number)
    if not _concerns(regressors, points):
        raise InputError(f"'{own.name}' has no regression on {listing(points.columns)}.")
    summed = _values(model, number, regressors, points).sum(axis=0)
    return {own.labels[e]: float(summed[c]) for t, e, c in part.links if t == number}


def variance_curve(
    fit: Fit, at: Points, *, summed: bool = False, lasting: Collection[str] | None = None
) -> pl.DataFrame:
    """The variances and the heritability of a random regression, at each point or of their sum.

    Args:
        fit: From `reml`.
        at: As in `index_at`.
        summed: For the sum of one record at each point, such as a 305-day yield.
        lasting: The terms whose level is the same at all those points; the others are new at each.
            By default all but the iid() terms in which most animals do not stay over the points.

    Returns:
        A frame with a row for each point and trait: the columns of `at`, unless `summed`; then
        trait, genetic, phenotypic, heritability and its std_error; and for a sum, lasting.

    Example:
        >>> aged = records.with_columns(age=1.5 * (records["id"].rank() % 9))
        >>> curved = jb.build_model("weight ~ animal(1 + age | id)", aged, pedigree=pedigree)
        >>> given = {"animal": [[1, 0], [0, 0.01]], "residual": 3}
        >>> jb.variance_curve(jb.reml(curved, fixed=given), {"age": 10})["heritability"].round(2)[0]
        0.4
    """
    return curve_table(fit.model, fit.variances, fit, at, flag("summed", summed), lasting)


def curve_table(
    model: Model,
    variances: Variances,
    fit: Fit | None,
    at: Points,
    summed: bool = False,
    lasting: Collection[str] | None = None,
) -> pl.DataFrame:
    model, points, parts = with_parameters(model, variances), _table(model, at), []
    matrices = {name: to_host(variances[name]) for name in model.variance_names}
    for trait, name in enumerate(model.traits):
        record = AverageRecord(model, trait)
        if not (values := _regressors_at(record, points)):
            continue
        kept = _lasting(record, list(values), lasting) if summed else None
        ratios = _ratios(record, points, values, kept)
        tops = [total_of(own.top, matrices) for own in ratios]
        bottoms = [total_of(own.bottom, matrices) for own in ratios]
        errors = [fit.of_ratio(own).standard_error if fit else np.nan for own in ratios]
        columns: dict[str, Any] = {"trait": name, "genetic": tops, "phenotypic": bottoms}
        columns |= {"heritability": np.divide(tops, bottoms), "std_error": np.array(errors, float)}
        table = pl.DataFrame(columns, nan_to_null=True)
        if kept is not None:
            parts.append(table.with_columns(lasting=pl.lit(", ".join(kept))))
        elif taken := set(points.columns) & set(columns):
            raise InputError(
                f"The curve's table has its own column {listing(taken)}; rename yours."
            )
        else:
            parts.append(points.frame.hstack(table))
    if not parts:
        raise InputError(f"No random term has a regression on {listing(points.columns)}.")
    return pl.concat(parts)


def _regressors_at(record: AverageRecord, points: Table) -> dict[str, HostMatrix]:
    """Of each term that has a regression on the points' columns."""
    model, trait = record.model, record.trait
    each = {spec.name: _subject(model, spec.name, trait)[1] for spec in record.specs}
    return {
        n: _values(model, trait, own, points) for n, own in each.items() if _concerns(own, points)
    }


def _ratios(
    record: AverageRecord, points: Table, values: dict[str, HostMatrix], lasting: list[str] | None
) -> list[Ratio]:
    """The heritability at each point or, with the terms that last, of their sum."""
    main = next(spec for spec in record.specs if spec.name in values)

    def weights(regressors: dict[str, HostVector]) -> tuple[Weights, Weights]:
        """Of the genetic variance, and of all terms."""
        record.regressors = regressors
        terms = {spec.name: record.of_term(spec) for spec in record.specs}
        return next(iter(record.heritable().values()), {main.name: terms[main.name]}), terms

    residuals = _residuals(record, points)
    each = [weights({n: own[p] for n, own in values.items()}) for p in range(len(points))]
    each = [(top, terms | own) for (top, terms), own in zip(each, residuals)]
    if lasting is None:
        return [Ratio(*own, record.scales()) for own in each]

    def in_all(own: Weights) -> Weights:
        """A term without a regression counts once for each point."""
        return {name: w * (1 if name in values else len(points) ** 2) for name, w in own.items()}

    top, terms = map(in_all, weights({name: own.sum(axis=0) for name, own in values.items()}))
    bottom: Any = {name: sum(own[name] for _, own in each) for name in each[0][1]}
    bottom |= {name: terms[name] for name in lasting}
    return [Ratio(top, bottom, record.scales())]


def _residuals(record: AverageRecord, points: Table) -> list[Weights]:
    """With residual classes, each point has those of the records that lie nearest."""
    model, residual = record.model, record.model.residual
    unit = np.diag(1.0 * (np.arange(len(model.traits)) == record.trait))
    for outcome in outcomes_of(model, np.zeros((1, 1), bool)):
        unit *= on_the_link(outcome) if outcome.trait == record.trait else 1
    if len(residual.names) == 1:
        return [{residual.names[0]: unit}] * len(points)
    classes = np.asarray(residual.pattern_class)[np.asarray(residual.pattern)][record.seen]
    column = next((name for name in points.columns if name in model.covariates), None)
    given = np.zeros(len(model.y)) if column is None else to_host(model.covariates[column])
    distinct, place = np.unique(given[np.asarray(model.order)][record.seen], return_inverse=True)
    wanted = np.zeros(len(points)) if column is None else points.numbers(column)
    nearest = np.searchsorted((distinct[1:] + distinct[:-1]) / 2, wanted)
    counts = sp.csr_array(
        (np.ones(len(place)), (place, classes)), (len(distinct), len(residual.names))
    )
    shares = [own / own.sum() for own in counts[nearest].toarray()]
    return [{name: share * unit for name, share in zip(residual.names, own)} for own in shares]


def _lasting(
    record: AverageRecord, regressions: list[str], given: Collection[str] | None
) -> list[str]:
    """The animals are the levels of the finest term that is a regression, or no iid()."""
    model, specs = record.model, {spec.name: spec for spec in record.specs}
    if any(spec.is_grid for spec in record.specs):
        raise InputError("A regression cannot be summed beside ar1(), whose points are correlated.")
    sure = [name for name, spec in specs.items() if name in regressions or spec.function != "iid"]
    if given is not None:
        chosen = {choose("term", name, [term.name for term in model.terms]) for name in given}
        always = (*regressions, *(spec.name for spec in record.genetic))
        return [name for name in specs if name in chosen or name in always]
    levels = {name: np.asarray(_subject(model, name, record.trait)[0].index) for name in specs}
    levels = {name: own[record.seen] for name, own in levels.items()}
    animals = max((levels[name] for name in sure), key=lambda own: len(np.unique(own)))
    values = _subject(model, regressions[0], record.trait)[0].values
    where = np.asarray(values)[record.seen] @ np.pi ** -np.arange(values.shape[1])

    def lasts(name: str) -> bool:
        """Whether most records share their animal and level with one at another point."""
        table = pl.DataFrame({"animal": animals, "level": levels[name], "where": where})
        return (
            table.select((pl.col("where").n_unique().over("animal", "level") > 1).mean()).item()
            > 0.5
        )

    return [name for name in specs if name in sure or lasts(name)]


def _subject(model: Model, term: str, trait: int) -> tuple[Any, Regressors | None]:
    """The term's first incidence in this trait, and its regressors."""
    uses = zip(model.term(term).incidences, model.description.terms[term].sources)
    part, source = next(use for use in uses if any(link[0] == trait for link in use[0].links))
    return part, source.regressors


def _columns(regressors: Regressors | None) -> set[str]:
    codings: tuple[Coding, ...] = regressors.codings if regressors else ()
    return {variable.column for coding in codings for variable in coding.product}


def regression_column(model: Model) -> str | None:
    """The first covariate that is alone in every random regression that has it."""
    sources = (source for own in model.description.terms.values() for source in own.sources)
    each = [_columns(source.regressors) for source in sources]
    for name in model.covariates:
        if {name} in each and all(own == {name} for own in each if name in own):
            return name
    return None


def _concerns(regressors: Regressors | None, points: Table) -> bool:
    return bool(_columns(regressors) & set(points.columns))


def _table(model: Model, at: Points) -> Table:
    sources = (source for own in model.description.terms.values() for source in own.sources)
    known = sorted(set().union(*(_columns(source.regressors) for source in sources)))
    if not known or not isinstance(at, Mapping) or not at:
        raise InputError('It needs a random regression, and points as in {"dim": range(5, 306)}.')
    given = {choose("column of a random regression", n, known): np.ravel(x) for n, x in at.items()}
    count = max(map(len, given.values()))
    if any(len(own) not in (1, count) or not len(own) for own in given.values()):
        raise InputError("Give each column one value, or one for each point.")
    frame = pl.DataFrame({name: np.resize(own, count) for name, own in given.items()})
    return Table(frame, "the points", np.arange(count), "row")


def _values(model: Model, trait: int, regressors: Regressors | None, points: Table) -> HostMatrix:
    """(points, regressors)."""
    assert regressors is not None
    if lacking := _columns(regressors) - set(points.columns):
        raise InputError(f"The regression also needs a value of {listing(sorted(lacking))}.")
    covariates, on_points = {}, regressors.on(points)
    for coding, index in zip(on_points.codings, on_points.indices):
        for name in coding.factors[:1]:
            points.refuse(name, index < 0, f"gives a level of {coding.name} that was not fitted")
        for basis in coding.bases:
            x = covariates[basis.column] = points.numbers(basis.column)
            points.refuse(basis.column, np.isnan(x), "is no number")
            check_domain(basis.variable, x, points)
            _warn_beyond(basis.variable, x, *recorded_range(model, basis.column, [trait]))
    return to_host(on_points.values(covariates))


def recorded_range(model: Model, column: str, traits: list[int]) -> tuple[float, float]:
    """Of a covariate, in the records of these traits."""
    values = to_host(model.covariates[column])[np.asarray(model.order)]
    seen = values[model.residual.host_observed[:, traits].any(axis=1)]
    return seen.min(), seen.max()


def _warn_beyond(variable: Variable, x: HostVector, low: float, high: float) -> None:
    if (
        not variable.bounds
        and ((x < low - _NEAR * (high - low)) | (x > high + _NEAR * (high - low))).any()
    ):
        warn(
            f"The records have {variable.column} from {low:g} to {high:g}; beyond that a "
            "regression is a guess.",
            DataWarning,
        )
