"""Breeding values and the other effects, with their labels."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from jaxblup.arrays import to_host
from jaxblup.exceptions import ConvergenceWarning, InputError, warn
from jaxblup.model.extremes import without_extremes
from jaxblup.model.fingerprint import Fingerprint, fingerprint_of, require_same
from jaxblup.model.index import IndexWeights, index_weights
from jaxblup.model.model import Model
from jaxblup.model.null_space import fixed_codings
from jaxblup.reliability.contrasts import determination
from jaxblup.reliability.prediction_errors import PredictionErrors
from jaxblup.solve.solution import Solution, require_own

_SCHEMA = {"term": pl.String, "level": pl.String, "effect": pl.String, "estimate": pl.Float64}
_PLACES: Any = dict.fromkeys(("term", "level", "effect"), pl.String) | {"aliased": pl.Boolean}
_PLACES |= dict.fromkeys(("trait", "place", "side"), pl.Int64)


def _require_own(model: Model, solution: Solution, errors: PredictionErrors | None) -> None:
    require_own(model, solution)
    if errors is not None:
        labels = fingerprint_of(model, "labels")
        require_same(labels, Fingerprint(errors.stamp), "labels", what="The PEV")


def breeding_values(
    model: Model,
    solution: Solution,
    errors: PredictionErrors | None = None,
    *,
    term: str | None = None,
    index: IndexWeights | None = None,
) -> pl.DataFrame:
    """The breeding values as a table.

    Args:
        model: From `build_model`.
        solution: From `blup` on this model.
        errors: From `pev`, to add PEV and reliabilities.
        term: The random term; by default the first genetic one.
        index: Weights of the effects, by label or one for each. It adds their weighted sum, with
            its reliability if `errors` was made with the same index or with blocks=True.

    Returns:
        A frame with a row for each animal: id, inbreeding, and ebv_L, pev_L and reliability_L for
        each effect L.

    Example:
        >>> jb.breeding_values(model, solution, jb.pev(model, variances)).columns
        ['id', 'inbreeding', 'ebv_weight', 'pev_weight', 'reliability_weight']
    """
    _require_own(model, solution, errors)
    if not solution.converged or (errors is not None and not errors.converged):
        warn("This table comes from a solve that did not converge.", ConvergenceWarning)
    own = model.term(term)
    name, about = own.name, model.description.terms[own.name]
    values = dict(zip(own.labels, to_host(solution.effects[name]).T))
    uncertain = {}  # the PEV and the prior variance, by label
    if errors is not None:
        pairs = zip(to_host(errors.pev[name]).T, to_host(errors.prior[name]).T)
        uncertain = dict(zip(own.labels, pairs))
    if index is not None:
        if "index" in values:
            raise InputError("A trait is called 'index'; rename it to make room for the index.")
        weights = index_weights(own, index)
        values["index"] = weights @ np.array(list(values.values()))
        if errors is not None and (pair := errors.of_index(name, weights)):
            uncertain["index"] = pair

    columns: dict[str, Any] = {"id": about.levels}
    for label, value in values.items():
        columns[f"ebv_{label}"] = value
        if label in uncertain:
            pev, prior = uncertain[label]
            # Only the uncertainty of fixed groups can take a true PEV past the prior variance.
            columns[f"pev_{label}"] = np.clip(pev, 0, None if model.fixed.groups else prior)
            columns[f"reliability_{label}"] = determination(prior, pev)
    table = pl.DataFrame(columns)
    if about.pedigree is None:
        return table
    animals = table.tail(len(about.pedigree))  # random groups come before them
    return animals.insert_column(1, pl.Series("inbreeding", about.pedigree.inbreeding))


def fixed_effects(
    model: Model, solution: Solution, standard_errors: np.ndarray | None = None
) -> pl.DataFrame:
    """The fixed effects as a table.

    The factor with most levels carries the mean. An aliased column is set to zero: each other
    factor's first level, the largest genetic group, and whatever else is confounded. A level whose
    records all lie in one extreme class has the estimate ±inf.

    Args:
        model: From `build_model`.
        solution: From `blup` on this model.
        standard_errors: From `fixed_standard_errors`, to add the column std_error.

    Returns:
        A frame with a row for each level and trait: term, level, effect, estimate and aliased.

    Example:
        >>> jb.fixed_effects(model, solution).select("term", "level").rows()
        [('sex', 'F'), ('sex', 'M')]
    """
    require_own(model, solution, "estimable")
    if standard_errors is not None and np.shape(standard_errors) != solution.fixed.shape:
        raise InputError("The standard errors belong to another model.")
    places = fixed_places(model)
    at, sides = places["place"].to_numpy(), places["side"].to_numpy()
    estimates = np.where(
        sides != 0, np.copysign(np.inf, sides), to_host(solution.fixed).ravel()[at]
    )
    columns = {"estimate": estimates, "aliased": places["aliased"]}
    if standard_errors is not None:
        columns["std_error"] = to_host(standard_errors).ravel()[at]
    return places.select("term", "level", "effect").with_columns(**columns)


def fixed_places(model: Model) -> pl.DataFrame:
    """The labels of `fixed_effects`, with each one's trait, its place in a solution's flattened
    array, whether it is aliased, and its side if it is extreme."""
    has_level, (model, extremes) = model.fixed.absorbed_free, without_extremes(model)
    about, fixed, sides = model.description, model.fixed, np.asarray(extremes.levels)
    free = np.vstack([fixed.absorbed_free, fixed.free]) | (sides != 0)
    present = np.vstack([has_level, about.fixed.present])

    def rows(name: str, labels: pl.Series, first: int, trait: int, effect: str) -> pl.DataFrame:
        own = np.arange(first, first + len(labels))
        columns = {"term": name, "level": labels, "effect": effect, "trait": trait}
        columns |= {"place": own * len(model.traits) + trait, "aliased": ~free[own, trait]}
        return pl.DataFrame(columns | {"side": sides[own, trait]})

    parts = [rows("", pl.Series([], dtype=pl.String), 0, 0, "")]
    for coding, at in fixed_codings(model):
        for trait, effect in enumerate(model.traits):
            table = rows(coding.name, coding.labels(), at.start, trait, effect)
            parts.append(table.filter(present[at, trait]))
    for groups in fixed.groups:
        names = pl.Series(about.pedigree.groups if about.pedigree else ())
        for (place, trait), effect in zip(groups.cells, model.effects(groups.term)):
            first = len(has_level) + groups.rows(place).start
            parts.append(rows(f"{groups.term}:group", names, first, trait, effect))
    return pl.concat(parts, how="vertical_relaxed").cast(_PLACES)


def random_effects(
    model: Model, solution: Solution, errors: PredictionErrors | None = None
) -> pl.DataFrame:
    """The random effects that are not in `breeding_values`, as a table.

    Args:
        model: From `build_model`.
        solution: From `blup` on this model.
        errors: From `pev`, to add the column std_error, the root of the PEV.

    Returns:
        A frame with a row for each level and effect: term, level, effect and estimate.

    Example:
        >>> formula = "weight ~ animal(id) + iid(herd_year)"
        >>> herds = jb.build_model(formula, records, pedigree=pedigree)
        >>> jb.random_effects(herds, jb.blup(herds, variances | {"herd_year": 4.0})).shape
        (10, 4)
    """
    _require_own(model, solution, errors)
    parts = [pl.DataFrame(schema=_SCHEMA)]
    for term in model.terms:
        about = model.description.terms[term.name]
        groups = term.size - len(about.pedigree) if about.pedigree else 0
        count = groups if term is model.term() and not about.is_grid else term.size
        for e, label in enumerate(term.labels if count else ()):
            names = [f"{term.name}:group"] * groups + [term.name] * (count - groups)
            columns = {"term": names, "level": about.levels[:count], "effect": label}
            columns["estimate"] = to_host(solution.effects[term.name])[:count, e]
            if errors is not None:
                pev = to_host(errors.pev[term.name])[:count, e]
                columns["std_error"] = np.sqrt(np.maximum(pev, 0))
            parts.append(pl.DataFrame(columns))
    return pl.concat(parts, how="diagonal")
