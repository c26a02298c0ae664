"""Find the levels and the polynomials of a product of factors and covariates in the records."""

import numpy as np
import polars as pl

from jaxblup import limits
from jaxblup.arrays import HostVector
from jaxblup.exceptions import InputError
from jaxblup.model.centring import FAR_FROM_ZERO
from jaxblup.model.coding import Coding, Covariates, Polynomials, factor_cells, factors_of, joined
from jaxblup.model.terms import Product, Variable
from jaxblup.model.transforms import transformed
from jaxblup.table import Table

# Centring a product changes the meaning of its margins' coefficients, so it is done only where the
# product would otherwise come near to being taken for aliased.
_FAR_FOR_A_PRODUCT = 1e4


def polynomials(variable: Variable, x: HostVector, may_centre: bool) -> Polynomials:
    """lin is the column itself, poly orthonormal over the records as in R, and legendre
    √((2k + 1) / 2) Pₖ over the stated range, or the column's.

    A linear covariate far from zero, such as a date, would lose its digits to the mean. It is
    centred where that leaves the model as it is.
    """
    column, degree = variable.name, variable.degree
    x = transformed(variable.transform, x[~np.isnan(x)])
    if variable.kind == "lin":
        far = may_centre and 0 < FAR_FROM_ZERO * x.std() < abs(x.mean())
        centre = 0.0
        if far:
            decimals = -int(np.floor(np.log10(x.std())))
            centre = round(float(x.mean()), decimals)
        label = f"({column} - {centre:.15g})" if far else column
        return Polynomials(variable, centre, 1.0, np.array([[0.0], [1.0]]), (label,))
    low, high = variable.bounds or (float(x.min()), float(x.max()))
    centre, scale = (high + low) / 2, (high - low) / 2 or 1.0
    if variable.kind == "legendre":
        coefficients = np.zeros((degree + 1, degree + 1))
        for k in range(degree + 1):
            powers = np.polynomial.legendre.leg2poly(np.eye(k + 1)[k] * np.sqrt(k + 0.5))
            coefficients[: k + 1, k] = powers
        degrees = range(degree + 1)
    else:
        if len(np.unique(x)) <= degree:
            raise InputError(f"{variable} needs more than {degree} distinct values of '{column}'.")
        triangle = np.linalg.qr(np.vander((x - centre) / scale, degree + 1, increasing=True), "r")
        coefficients = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])[:, 1:]
        degrees = range(1, degree + 1)
    labels = tuple(f"{column}_{k}" for k in degrees)
    return Polynomials(variable, centre, scale, coefficients, labels)


def code(
    product: Product, table: Table, covariates: Covariates, may_centre: bool = False
) -> Coding:
    levels = pl.Series([""])
    if factors := factors_of(product):
        levels = joined(sorted_combinations(factor_cells(table, factors)))
    numeric = [variable for variable in product if variable.kind != "factor"]
    if may_centre and len(numeric) > 1:
        may_centre = _distance(numeric, covariates) > _FAR_FOR_A_PRODUCT
    bases = tuple(polynomials(v, covariates[v.column], may_centre) for v in numeric)
    coding = Coding(product, levels, bases)
    limits.enforce(f"columns for each level of {coding.name}", coding.width, limits.FORMULA_TERMS)
    return coding


def _distance(variables: list[Variable], covariates: Covariates) -> float:
    """The size of a product of linear covariates, over the part that its margins do not span."""
    distance = 1.0
    for variable in (variable for variable in variables if variable.kind == "lin"):
        x = covariates[variable.column]
        x = transformed(variable.transform, x[~np.isnan(x)])
        distance *= np.hypot(1, x.mean() / x.std()) if x.std() else 1
    return distance


def sorted_combinations(cells: pl.DataFrame) -> pl.DataFrame:
    """The distinct complete rows. In each column numbers come first, in their order."""
    columns = [pl.col(name) for name in cells.columns]
    keys = [key for c in columns for key in (c.cast(pl.Float64, strict=False), c)]
    return cells.drop_nulls().unique().sort(keys, nulls_last=True)
