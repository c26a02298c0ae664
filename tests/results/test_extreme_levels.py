"""Likelihoods, tests and means beside a fixed level whose estimate is infinite."""

import numpy as np
import polars as pl
import pytest
from scipy import special

import jaxblup as jb
from jaxblup.exact.laplace import Laplace
from jaxblup.exact.mode import exact_mode
from jaxblup.inference.analysis import Analysis
from jaxblup.model.named import at_variances
from jaxblup.results.means import means_table
from jaxblup.results.wald import wald_table

pytestmark = pytest.mark.filterwarnings("ignore::jaxblup.JaxblupWarning")
TRAITS = ["poisson(y)", "binomial(y, n)", "ordinal(y)"]
IN_C, IN_ONE_CELL = pl.col("trt") == "C", (pl.col("trt") == "C") & (pl.col("year") == "late")


def trial(trait, is_extreme, seed=0):
    rng, (trt, year, block) = np.random.default_rng(seed), np.indices((3, 2, 10)).reshape(3, -1)
    t = rng.normal(0, 0.5, 10)[block] + 0.3 * trt
    y = {
        "poisson(y)": rng.poisson(3 * np.exp(t)),
        "binomial(y, n)": rng.binomial(8, special.expit(t)),
        "ordinal(y)": np.digitize(t + rng.normal(size=len(t)), [-0.3, 0.7]),
    }[trait]
    names = {"trt": np.array(list("ABC"))[trt], "year": np.array(["early", "late"])[year]}
    table = pl.DataFrame(names | {"block": block, "y": y}).with_columns(n=8)
    return table.with_columns(pl.col("y") * ~is_extreme, dose=1.0 * is_extreme)


def analysed(formula, records):
    model = jb.build_model(formula, records)
    variances = {name: np.eye(len(model.traits)) for name in model.variance_names}
    return Analysis.at(model, variances, exact_mode(*at_variances(model, variances), None))


def poisson_loglik(records, *columns):
    """With one mean for each combination of the columns, and without the constant."""
    means = records.select(pl.mean("y").over(columns or pl.lit(0)))["y"].to_numpy()
    return (special.xlogy(records["y"].to_numpy(), means) - means).sum()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("trait", TRAITS)
def test_the_laplace_likelihood_is_that_of_the_other_records(trait, seed):
    records, variances = trial(trait, IN_C, seed), {"block": np.eye(1) / 4, "residual": np.eye(1)}
    whole, without = (
        Laplace(jb.build_model(f"{trait} ~ trt + iid(block)", table), None).maximum(variances)
        for table in (records, records.filter(~IN_C))
    )
    assert not whole.status and whole.loglik == pytest.approx(without.loglik, abs=1e-7)


@pytest.mark.parametrize(("term", "column", "df"), [("trt", "trt", 2), ("lin(dose)", "dose", 1)])
def test_a_level_without_counts_is_in_the_test(term, column, df):
    """Complete blocks cancel from the ratio of Poisson likelihoods."""
    records = trial("poisson(y)", IN_C)
    table = wald_table(analysed(f"poisson(y) ~ {term} + iid(block)", records), 100)
    statistic = 2 * (poisson_loglik(records, column) - poisson_loglik(records))
    assert table["df", "f"].row(0) == (df, pytest.approx(statistic / df, rel=1e-6))
    assert "likelihood-ratio" in table["note"][0]


def test_a_cell_without_counts_is_in_the_tests_of_its_factors_too():
    records = trial("poisson(y)", IN_ONE_CELL)
    table = wald_table(analysed("poisson(y) ~ trt*year", records), 100)
    trt, year, cells = (
        2 * (poisson_loglik(records, *columns) - poisson_loglik(records))
        for columns in (["trt"], ["year"], ["trt", "year"])
    )
    assert table["df"].to_list() == [2, 1, 2]
    np.testing.assert_allclose(table["f"] * table["df"], [trt, year, cells - trt - year], 1e-6)


@pytest.mark.parametrize("trait", TRAITS[1:])
def test_an_extreme_class_changes_only_the_test_of_its_own_term(trait):
    table = wald_table(analysed(f"{trait} ~ trt + year + iid(block)", trial(trait, IN_C)), 100)
    assert table["df"].to_list() == [2, 1] and table["p"][0] < 1e-4
    assert "trt C" in table["note"][0] and table["note"][1] is None


@pytest.mark.parametrize(("levels", "df"), [("ABC", 1), ("AC", 0)])
def test_with_several_traits_the_row_names_what_it_leaves_out(levels, df):
    records = trial("poisson(y)", IN_C).filter(pl.col("trt").is_in(list(levels)))
    records = records.with_columns(weight=np.random.default_rng(0).normal(size=len(records)))
    table = wald_table(analysed("[poisson(y), weight] ~ trt", records), 100)
    assert table["df"].to_list() == [df, df + 1] and table["note"][1] is None
    assert "no finite estimate for trt C" in table["note"][0]


@pytest.mark.parametrize("fixed", ["trt*year", "trt:year", "trt/year"])
def test_a_mean_does_not_skip_its_own_extreme_cell(fixed):
    records = trial("poisson(y)", IN_ONE_CELL)
    table = means_table(analysed(f"poisson(y) ~ {fixed}", records), "trt")
    assert table["estimable"].to_list() == [True, True, False] and "(-inf)" in table["note"][2]


def test_an_average_says_which_level_it_leaves_out():
    records = trial("poisson(y)", IN_C)
    table = means_table(analysed("poisson(y) ~ trt*year", records), "year")
    cells = records.filter(~IN_C).group_by("year", "trt").agg(pl.mean("y").log())
    expected = cells.group_by("year").agg(pl.mean("y")).sort("year")["y"]
    np.testing.assert_allclose(table["mean"], expected, 1e-6)
    assert "over trt leaves out C" in table["note"][0]


def test_a_covariate_that_separates_all_records_gets_no_wald_test():
    records = pl.DataFrame({"x": np.arange(-9.5, 10)})
    records = records.with_columns(y=1 * (pl.col("x") > 0))
    table = wald_table(analysed("binomial(y) ~ lin(x)", records), 100)
    assert table["p"][0] is None and "separate the classes" in table["note"][0]
