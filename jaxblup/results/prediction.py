"""Predictions for records that the model has not seen."""

from dataclasses import replace

import numpy as np
import polars as pl

from jaxblup.arrays import to_host
from jaxblup.errors import DataWarning, listing, warn
from jaxblup.model.build_fixed import fixed_term
from jaxblup.model.build_random import incidence
from jaxblup.model.coding import Coding
from jaxblup.model.model import Model
from jaxblup.solve.blup import Solution
from jaxblup.table import Table, positions


def predict_table(model: Model, solution: Solution, table: Table) -> pl.DataFrame:
    about, levels = model.description, len(model.fixed.absorbed_free)
    covariates = {column: table.numbers(column) for column in model.covariates}
    for column, values in covariates.items():
        table.refuse(column, np.isnan(values), "is missing, and the prediction needs it")
    total, beta = np.zeros((len(table), len(model.traits))), solution.fixed[levels:, :, None]
    unseen = np.zeros(total.shape, bool)  # a level without records of that trait
    if about.fixed.absorbed:
        index, present = (
            _known_levels(about.fixed.absorbed, table),
            np.asarray(model.fixed.absorbed_free),
        )
        total += to_host(solution.fixed)[index]
        unseen |= present.any(axis=0) & ~present[index]
    for coding, term in zip(about.fixed.codings, model.fixed.terms):
        index, present = _known_levels(coding, table), about.fixed.present[term.rows][:: term.width]
        total += to_host(fixed_term(coding, term.offset, table, covariates).apply(beta))[..., 0]
        unseen |= present.any(axis=0) & ~present[index]

    for random in model.terms:
        own, parts = about.terms[random.name], []
        for part, source in zip(random.incidences, own.sources):
            if source.regressors:
                for coding in source.regressors.codings:
                    _known_levels(coding, table)
                source = replace(source, regressors=source.regressors.on(table))
            parts.append(incidence(source, part.links, own.levels, table, covariates))
            labels = source.labels(table).drop_nulls()
            new = labels.filter(positions(labels, own.levels) < 0).unique(maintain_order=True)
            if len(new) and own.is_genetic:
                warn(
                    f"'{random.name}' knows nothing of {listing(new)}; their effect is zero.",
                    DataWarning,
                )
        effects = solution.effects[random.name][:, :, None]
        total += to_host(replace(random, incidences=tuple(parts)).apply(effects, total.shape[1]))[
            ..., 0
        ]
    if unseen.any():
        message = "prediction(s) are left empty: a fixed level has no records of that trait."
        warn(f"{unseen.sum():,} {message}", DataWarning)
    return pl.DataFrame(
        dict(zip(model.traits, np.where(unseen, np.nan, total).T)), nan_to_null=True
    )


def _known_levels(coding: Coding, table: Table) -> np.ndarray:
    index = coding.index(table)
    if coding.factors:
        table.refuse(
            coding.factors[0], index < 0, f"gives a level of {coding.name} that was not fitted"
        )
    return index
