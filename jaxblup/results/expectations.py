"""From linear predictors to what a record is expected to be, with each class's probability."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxblup.arrays import HostMatrix, HostVector, to_host
from jaxblup.exceptions import InputError
from jaxblup.model.likelihoods import BEYOND, LINKS
from jaxblup.model.model import Model
from jaxblup.model.terms import Family
from jaxblup.solve.solution import Solution
from jaxblup.table import Table


class Predictors(NamedTuple):
    """Each is (records, traits), with NaN for none."""

    values: HostMatrix
    certain: HostMatrix  # the class that an infinite one gives
    errors: HostMatrix | None


def expectations(
    model: Model, solution: Solution, predictors: Predictors, table: Table
) -> pl.DataFrame:
    columns: dict[str, HostVector] = {}
    for trait, (name, t) in enumerate(zip(model.traits, predictors.values.T)):
        family = model.non_gaussian.get(trait)
        if family is None:
            own = {"": t}
        elif family.name == "poisson":
            own = {"": np.exp(t) * _exposures(family, table), "_link": t}
        else:
            own = _of_classes(
                family, t, predictors.certain[:, trait], solution.thresholds.get(name, [0.0])
            )
        if predictors.errors is not None:
            own["_std_error"] = predictors.errors[:, trait]
        for suffix, values in own.items():
            if name + suffix in columns:
                raise InputError(f"Two predictions would be called '{name}{suffix}'; rename one.")
            columns[name + suffix] = values
    return pl.DataFrame(columns, nan_to_null=True)


def _exposures(family: Family, table: Table) -> Any:
    if family.size is None:
        return 1.0
    sizes = table.numbers(family.size)
    table.refuse(family.size, np.isnan(sizes), "is missing, and the prediction needs it")
    table.refuse(family.size, sizes < 0, "is negative")
    return sizes


def _of_classes(
    family: Family, t: HostVector, certain: HostVector, thresholds: Any
) -> dict[str, HostVector]:
    distances = np.clip(to_host(thresholds)[:, None] - np.clip(t, -BEYOND, BEYOND), -BEYOND, BEYOND)
    with np.errstate(invalid="ignore"):  # of a prediction that is left empty
        below = np.exp(LINKS[family.link].log_cdf(distances))
    shares = np.diff(below, axis=0, prepend=0, append=1)
    if family.name == "ordinal":
        values = np.array(family.values)[:, None]
        shares = np.where(np.isinf(t), np.isclose(values, certain, 1e-6, 0), shares)
    mean = np.array(family.values or (0, 1)) @ shares
    return {"": mean, "_link": t} | {f"_p_{c}": own for c, own in zip(family.classes, shares)}
