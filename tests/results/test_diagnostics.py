"""Residuals, the errors of trends, and random regressions at points, against dense algebra."""

import json
import re

import jax
import numpy as np
import polars as pl
import pytest
from dense import Answer
from problems import on_the_stated_base, random_problem

import jaxblup as jb

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("ignore::jaxblup.DataWarning")


def expected_residuals(answer):
    """ê, its variance and the leverages, trait by trait."""
    r = answer.v - sum(z @ answer.prior[name] @ z.T for name, z in answer.z.items())
    return r @ answer.p @ answer.y, np.diag(r @ answer.p @ r), 1 - np.diag(r @ answer.p)


@pytest.mark.parametrize(("seed", "traits"), [(1, 1), (2, 2), (3, 3)])
def test_residuals_and_leverages(seed, traits):
    problem = random_problem(seed, traits=traits, heritability=0.3, trait_weights=seed == 3)
    fit = jb.reml(problem.build(), fixed=problem.variances)
    residual, variance, leverage = expected_residuals(Answer(problem))
    table = jb.residuals(fit).sort("trait", "row")
    assert table["row"].to_list() == np.nonzero(~np.isnan(problem.y.T))[1].tolist()
    np.testing.assert_allclose(table["fitted"] + table["residual"], Answer(problem).y)
    np.testing.assert_allclose(table["studentised"], residual / np.sqrt(variance), atol=1e-7)
    np.testing.assert_allclose(table["leverage"], leverage, atol=1e-8)
    if seed == 2:
        sampled = jb.residuals(fit, key=KEY, method="sampled", samples=1024).sort("trait", "row")
        np.testing.assert_allclose(sampled["leverage"], leverage, atol=0.07)
        np.testing.assert_allclose(sampled["studentised"], table["studentised"], rtol=0.12)


def test_a_field_without_a_nugget():
    rng, (col, row) = np.random.default_rng(0), np.divmod(np.arange(48), 6)
    records = {"col": col, "row": row, "gen": rng.permutation(48) % 12, "y": rng.normal(size=48)}
    model = jb.build_model("y ~ iid(gen) + ar1(col, row, nugget=false)", records)
    fit = jb.reml(model, fixed={"gen": 0.5, "spatial": 2, "spatial.col": 0.6, "spatial.row": 0.3})
    r = 2 * 0.6 ** abs(col[:, None] - col) * 0.3 ** abs(row[:, None] - row)
    inverse = np.linalg.inv(r + 0.5 * (records["gen"][:, None] == records["gen"]))
    p = inverse - np.outer(inverse.sum(axis=0), inverse.sum(axis=0)) / inverse.sum()
    expected = r @ p @ records["y"] / np.sqrt(np.diag(r @ p @ r))
    np.testing.assert_allclose(jb.residuals(fit)["studentised"], expected, atol=1e-5)
    assert jb.means(fit, "gen")["std_error"][0] == pytest.approx(
        mean_error(inverse, records["gen"] == 0), 1e-5
    )


def mean_error(inverse, members):
    """Of the mean plus an independent effect with the variance 0.5."""
    covariance = 0.5 * members
    return np.sqrt(
        0.5
        - covariance @ inverse @ covariance
        + (1 - inverse.sum(axis=0) @ covariance) ** 2 / inverse.sum()
    )


def test_the_errors_of_a_trend():
    problem = on_the_stated_base(random_problem(2, traits=2, genetic="direct", heritability=0.3))
    table = problem.options["pedigree"].table()
    born = 2000 + table["id"].str.slice(1).cast(int) // 10
    with pytest.warns(jb.PedigreeWarning):
        problem.options["pedigree"] = jb.read_pedigree(
            table.with_columns(born=born), groups=["G0", "G1", "G2"]
        )
    model, errors = problem.build(), Answer(problem).error_covariance("animal")
    solution = jb.reml(model, fixed=problem.variances).solution
    ours = jb.trends(model, solution, variances=problem.variances)["std_error_y0", "std_error_y1"]
    expected = np.einsum("yiayja->ya", errors.reshape(3, 10, 2, 3, 10, 2)) / 100
    np.testing.assert_allclose(ours, np.sqrt(expected), rtol=1e-6)


def legendre(day):
    t = (np.asarray(day) - 155) / 150
    return np.column_stack([np.full_like(t, 0.5**0.5), 1.5**0.5 * t])


@pytest.fixture(scope="module")
def lactations():
    rng, population = np.random.default_rng(0), jb.simulate_population(300)
    days = pl.DataFrame({"dim": [5, 60, 120, 180, 240, 305]})
    records = population.records.join(days, how="cross").with_columns(late=pl.col("dim") > 150)
    records = records.with_columns(visit=rng.integers(0, 80, len(records)))
    formula = "weight ~ poly(dim, 2) + animal(legendre(dim, 1) | id) + pe(id) + iid(visit)"
    model = jb.build_model(formula, records, pedigree=population.pedigree, residual_by="late")
    truth = {"animal": [[3, 0.5], [0.5, 1]], "pe": 1, "visit": 0.5}
    truth |= dict(zip(model.residual.names, (2, 1)))
    return jb.reml(model.with_response(jb.simulate(model, truth, key=KEY).y))


def test_variances_along_a_regression_and_of_its_sum(lactations):
    fit, (early, late) = lactations, lactations.model.residual.names

    def parts(v, days):
        z, count, is_late = legendre(days).sum(axis=0), len(days), np.array(days) > 150
        residual = (v[early] * (~is_late).sum() + v[late] * is_late.sum())[0, 0]
        genetic = z @ v["animal"] @ z
        return genetic, genetic + count**2 * v["pe"][0, 0] + count * v["visit"][0, 0] + residual

    table = jb.variance_curve(fit, {"dim": [30, 300]})
    summed = jb.variance_curve(fit, {"dim": range(5, 306)}, summed=True)
    for row, days in zip([*table.drop("dim").rows(), summed.row(0)], ([30], [300], range(5, 306))):
        value, error, _ = fit.estimate(lambda v, days=days: parts(v, days)[0] / parts(v, days)[1])
        assert row[1:5] == pytest.approx([*map(float, parts(fit.variances, days)), value, error])


def test_which_terms_last_in_a_sum():
    """Cows within sires, with two lactations, of which one moves to another herd."""
    cow, lactation, day = np.indices((20, 2, 4)).reshape(3, -1)
    records = {"cow": cow + 10, "father": cow % 3 + 1, "lactation": lactation, "dim": 10.5 * day}
    records |= {
        "herd": cow // 5 + (np.arange(160) == 7),
        "visit": 4 * lactation + day + 8 * (cow // 5),
    }
    records["y"], sires = (
        np.random.default_rng(0).normal(size=160),
        {"id": [1, 2, 3], "sire": [0] * 3},
    )
    formula = "y ~ animal(1 + dim | father) + pe(cow) + iid(cow:lactation) + iid(herd) + iid(visit)"
    model = jb.build_model(formula, records, pedigree=sires)
    fit = jb.reml(
        model, fixed=dict.fromkeys(model.variance_names, 1) | {"animal": np.diag([0.1, 0])}
    )
    table = jb.variance_curve(fit, {"dim": range(30)}, summed=True)
    assert table["lasting", "phenotypic"].row(0) == (
        "animal, pe, cow:lactation, herd",
        pytest.approx(3.1 * 900 + 60),
    )
    table = jb.variance_curve(fit, {"dim": range(30)}, summed=True, lasting=["pe"])
    assert table["phenotypic"][0] == pytest.approx(1.1 * 900 + 120)


def test_a_failed_curve_does_not_lose_the_results(command, tmp_path):
    rng = np.random.default_rng(0)
    records = {"trait": rng.random(60), "g": np.arange(60) % 9, "y": rng.normal(size=60)}
    pl.DataFrame(records).write_csv(tmp_path / "records.csv")
    words = ["fit", tmp_path / "records.csv", "--model", "y ~ 0 + iid(1 + trait | g)"]
    status, _, errors = command(*words, "--out", tmp_path)
    assert status == 0 and "The curves are left out" in errors
    assert len(pl.read_csv(tmp_path / "breeding_values.csv")) == 9


def test_a_breeding_value_summed_over_a_lactation(lactations):
    fit, model = lactations, lactations.model
    index, z = jb.index_at(model, {"dim": range(5, 306)}), legendre(range(5, 306)).sum(axis=0)
    errors = jb.pev(model, fit.variances, blocks=True)
    table = jb.breeding_values(model, fit.solution, errors, index=index)
    np.testing.assert_allclose(table["ebv_index"], fit.solution.effects["animal"] @ z, atol=1e-9)
    prior = (1 + table["inbreeding"].to_numpy()) * (z @ fit.variances["animal"] @ z)
    np.testing.assert_allclose(
        table["reliability_index"], 1 - errors.blocks["animal"] @ z @ z / prior
    )
    with pytest.warns(jb.DataWarning, match="from 5 to 305"):
        jb.index_at(model, {"dim": 400})
    with pytest.raises(jb.InputError, match="No column of a random regression 'day'"):
        jb.index_at(model, {"day": 5})


def test_the_command_names_the_lines_of_outliers(command, tmp_path):
    population = jb.simulate_population(400)
    names = pl.col("sex").replace({"F": "<b>cow</b>", "M": "=bull"})
    records = population.records.with_columns(sex=names, age=np.arange(400) % 7 + 0.5)
    records[10, "weight"], records[3, "weight"], records[0, "herd_year"] = 90, None, "alone"
    (tmp_path / "records.csv").write_text("# a comment\n" + records.write_csv())
    population.pedigree.write_csv(tmp_path / "pedigree.csv")
    (tmp_path / "given.json").write_text('{"animal": [[1, 0], [0, 0.01]], "residual": 3}')
    words = [
        "fit",
        tmp_path / "records.csv",
        "--pedigree",
        tmp_path / "pedigree.csv",
        "--out",
        tmp_path,
    ]
    words += [
        "--model",
        "weight ~ herd_year + sex + animal(1 + age | id)",
        "--variances",
        tmp_path / "given.json",
    ]
    status, summary, _ = command(*words, "--means", "sex", "--residuals", "--sum", "age=1:4")
    assert status == 0 and "Wald tests" in summary and re.search(r"\n  13 +90 ", summary)
    fit = json.loads((tmp_path / "fit.json").read_text())
    assert (fit["outliers"][0]["line"], fit["outliers"][0]["row"]) == (13, 10)
    assert [test["term"] for test in fit["tests"]] == ["herd_year", "sex"]
    residuals, values = (
        pl.read_csv(tmp_path / f"{name}.csv") for name in ("residuals", "breeding_values")
    )
    assert residuals["leverage", "studentised"].row(0) == (pytest.approx(1), None)
    np.testing.assert_allclose(
        values["ebv_index"], 4 * values["ebv_weight_0"] + 10 * values["ebv_weight_1"]
    )
    assert pl.read_csv(tmp_path / "means.csv")["sex"].to_list() == ["<b>cow</b>", "'=bull"]
    page = (tmp_path / "report.html").read_text()
    titles = ("Fixed effects", "Residuals", "Random regressions", "Highest adjusted means")
    assert all(f"<h2>{title}</h2>" in page for title in titles) and "<b>" not in page
    assert "95% interval" in page and "&lt;b&gt;cow" in page

    assert command(*words, "--diagnostics", "no")[0] == 0
    assert json.loads((tmp_path / "fit.json").read_text())["tests"] is None
    assert not (tmp_path / "means.csv").exists()
    status, _, errors = command(*words, "--means", "age")
    assert status == 2 and "covariate" in errors and "BLUP" not in errors
