"""ar1(): autocorrelation on a grid, with or without a nugget."""

import functools
import json

import jax
import numpy as np
import polars as pl
import pytest
from dense import Answer, Problem, Term, indicators, names, random_parents, tabular
from structured import (
    KEY,
    Case,
    assert_it_is_the_optimum,
    assert_predictions_agree,
    assert_sampling_agrees,
    autoregressive,
    by_environment,
    grid_term,
)

import jaxblup as jb

PLOTS = {"col": [1, 2, 3, 1, 2, 3], "row": [1, 1, 1, 2, 2, 2], "y": [3.0, 4, 6, 2, 5, 5.5]}
GIVEN = {"spatial": 1.0, "spatial.col": 0.5, "spatial.row": 0.2, "residual": 1.0}


def plots_of(rng, columns, rows, first=(0, 0)):
    """With some missing, and a whole row too, in any order."""
    cells = np.argwhere(rng.random((columns, rows)) > 0.1)
    return rng.permutation(cells[cells[:, 1] != 2]) + np.array([first])


@functools.cache
def with_nugget(columns=16):
    rng = np.random.default_rng(0)
    cells = plots_of(rng, columns, 13, first=(-3, 101))
    gen, weights = rng.integers(0, 25, len(cells)), rng.uniform(0.5, 2, len(cells))
    plots, spatial = grid_term(cells)
    problem = Problem(
        "y0 ~ lin(col) + iid(gen) + ar1(col, row)",
        {"col": cells[:, 0], "row": cells[:, 1], "gen": names(gen), "w": weights},
        np.zeros((len(cells), 1)),
        [np.column_stack([np.ones(len(cells)), cells[:, 0]])],
        {"gen": Term(names(range(25)), np.eye(25), [(0, indicators(gen))]), "spatial": spatial},
        {"gen": 1.0, "spatial": 2.0, "spatial.col": 0.7, "spatial.row": -0.5, "residual": 0.7},
        {"weights": "w"},
        weights,
    )
    kinships = {"spatial": lambda v: autoregressive(plots, v["spatial.col"], v["spatial.row"])}
    return Case(problem, kinships).drawn(1)


@functools.cache
def by_site():
    """Without a nugget, and with one genetic variance and covariance for the sites."""
    rng = np.random.default_rng(2)
    fields = [plots_of(rng, 9, 12), plots_of(rng, 11, 10, first=(1, 1))]
    cells, site = np.vstack(fields), np.repeat([0, 1], [len(own) for own in fields])
    parents, gen = random_parents(rng, 40, founders=15), rng.integers(0, 40, len(site))
    terms = {"animal": by_environment(gen, site, tabular(parents))}
    values = {"animal.variance": 2.0, "animal.correlation": 0.4, "residual": 0.0}
    kinships = {}
    for place, own in enumerate([(1.0, 0.6, 0.3), (4.0, -0.3, 0.8)]):
        name = f"spatial:S{place}"
        plots, terms[name] = grid_term(cells, within=site == place)
        values |= zip([name, f"{name}.col", f"{name}.row"], own)
        kinships[name] = lambda v, n=name, p=plots: autoregressive(p, v[f"{n}.col"], v[f"{n}.row"])
    pedigree = {"id": names(range(40)), "sire": names(parents[:, 0]), "dam": names(parents[:, 1])}
    problem = Problem(
        'y0 ~ site + animal(site | gen, cov="equal") + ar1(col, row, nugget=false, by=site)',
        {"col": cells[:, 0], "row": cells[:, 1], "gen": names(gen), "site": names(site, "S")},
        np.zeros((len(site), 1)),
        [indicators(site)],
        terms,
        values,
        {"pedigree": pedigree},
    )

    def equal(v):
        return v["animal.variance"] * np.where(np.eye(2), 1, v["animal.correlation"])

    return Case(problem, kinships, {"animal": equal}).drawn(3)


@functools.cache
def two_traits(nugget):
    """Along one axis. With a nugget, a day has several records."""
    rng = np.random.default_rng(4)
    days = rng.choice(130, 200 if nugget else 110, replace=nugget)[:, None]
    plots, spatial = grid_term(days, traits=2)
    y = np.zeros((len(days), 2))
    y[:15, 0] = y[15:25, 1] = np.nan
    values = {"spatial": np.array([[2, 0.8], [0.8, 1]]), "spatial.day": 0.7}
    problem = Problem(
        f"[y0, y1] ~ ar1(day, nugget={nugget})",
        {"day": days[:, 0]},
        y,
        [np.ones((len(days), 1))] * 2,
        {"spatial": spatial},
        values | {"residual": nugget * np.array([[1, -0.3], [-0.3, 0.5]])},
    )
    return Case(problem, {"spatial": lambda v: autoregressive(plots, v["spatial.day"])}).drawn(5)


CASES = {
    "nugget": with_nugget,
    "sites": by_site,
    "days": lambda: two_traits(True),
    "days without a nugget": lambda: two_traits(False),
}


@pytest.mark.parametrize("name", CASES)
def test_predictions_and_estimates_are_those_of_a_dense_v(name):
    assert_predictions_agree(CASES[name](), sampled=name == "days without a nugget")
    assert_it_is_the_optimum(CASES[name]())


@pytest.mark.parametrize("name", ["nugget", "sites"])
def test_monte_carlo_reml(name):
    assert_sampling_agrees(CASES[name]())


def test_a_large_models_plan_and_the_sampled_likelihood(monkeypatch):
    monkeypatch.setattr("jaxblup.model.plan.LEAST_ENTRIES", 0)
    case = Case(by_site().problem, by_site().kinships, by_site().matrices)
    assert case.model.plan.is_made
    assert_predictions_agree(case)
    days = two_traits(False)
    sampled = jb.log_likelihood(days.model, days.truth, KEY, "sampled", samples=128)
    assert sampled == pytest.approx(float(jb.log_likelihood(days.model, days.truth)), abs=1.0)


def test_an_axis_too_long_for_its_eigenvectors(monkeypatch):
    """A program keeps the limit that it was traced under, so no other test has these shapes."""
    monkeypatch.setattr("jaxblup.limits.GRID_SIDE", 14)
    assert_predictions_agree(with_nugget(columns=17))
    records = {"day": np.arange(19), "y": np.arange(19.0) % 4}
    model = jb.build_model("y ~ ar1(day, nugget=false)", records)
    with pytest.raises(jb.LimitError, match="Add a nugget"):
        jb.blup(model, {"spatial": 1, "spatial.day": 0.7, "residual": 0})


def test_derivatives_by_a_correlation():
    case = two_traits(False)

    def dense(correlation):
        answer = Answer(case.at(case.truth | {"spatial.day": correlation}))
        return np.array([answer.loglik, (answer.effects("spatial") ** 2).sum()])

    def effects(correlation):
        rows = case.problem.ours(case.model, "spatial", np.arange(case.model.term().size))
        solution = jb.blup(case.model, case.truth | {"spatial.day": correlation})
        return (solution.effects["spatial"][rows] ** 2).sum()

    slope = jax.jit(jax.grad(lambda v: jb.log_likelihood(case.model, v)))(case.truth)
    ours = [slope["spatial.day"], jax.grad(effects)(0.7)]
    np.testing.assert_allclose(ours, (dense(0.7 + 1e-5) - dense(0.7 - 1e-5)) / 2e-5, rtol=1e-5)


def test_holding_testing_and_profiling_a_correlation():
    case = with_nugget()
    null = jb.reml(case.model, fixed={"spatial": {"row": 0}})
    test = jb.likelihood_ratio_test(null, case.fit)
    assert null.parameter_values["spatial"]["row"] == null.parameter_errors["spatial"]["row"] == 0
    assert test.mixture == {1: 1.0} and test.p_value < 0.01
    for end in case.fit.profile("spatial.col"):
        held = jb.reml(case.model, fixed={"spatial.col": end})
        assert 2 * (case.fit.loglik - held.loglik) == pytest.approx(3.841, abs=0.02)
    from_zero = jb.reml(case.model, start={"spatial.col": 0, "spatial.row": 0})
    assert from_zero.loglik == pytest.approx(case.fit.loglik, abs=1e-4)


@pytest.mark.filterwarnings("ignore::jaxblup.ConvergenceWarning")
def test_only_a_variance_at_zero_makes_a_mixture():
    def fitted(term, **options):
        return jb.reml(jb.build_model(f"y0 ~ site{term}", by_site().problem.records), **options)

    plain, sites = fitted(""), fitted(" + ar1(col, row, nugget=false, by=site)")
    nugget = fitted(" + ar1(col, row, by=site)", start=sites.variances)
    assert jb.likelihood_ratio_test(sites, nugget).mixture == {1: 0.5, 0: 0.5}
    assert jb.likelihood_ratio_test(plain, sites).mixture == {5: 1.0}
    assert jb.likelihood_ratio_test(fitted(" + ar1(col, row)"), nugget).mixture == {3: 1.0}
    again = jb.reml(sites.model, start=nugget.variances)
    assert again.loglik == pytest.approx(sites.loglik, abs=1e-4)
    with pytest.raises(jb.InputError, match="nugget=false"):
        jb.reml(nugget.model, fixed={"residual": 0})


@pytest.mark.parametrize(
    "col, message", [([1, 2, 3, 1, 2, 99], "99 lies 96 from all"), ([2, 4, 6] * 2, "all 2 apart")]
)
def test_odd_positions_draw_a_warning(col, message):
    with pytest.warns(jb.DataWarning, match=message):
        jb.build_model("y ~ ar1(col, row)", PLOTS | {"col": col})


def test_a_correlation_at_its_end():
    rng, (col, row) = np.random.default_rng(0), np.divmod(np.arange(120), 10)
    noise = rng.normal(size=120)
    noise -= 0.9 * np.roll(noise, 1)  # which no positive correlation along the rows can fit
    y = 2 * rng.normal(size=12)[col] + noise
    with pytest.warns(jb.ConvergenceWarning, match="spatial.row is held at the upper end"):
        fit = jb.reml(jb.build_model("y ~ ar1(col, row)", {"col": col, "row": row, "y": y}))
    assert fit.converged and fit.parameter_values["spatial"]["row"] == pytest.approx(0.999)
    assert fit.parameter_errors["spatial"]["row"] == 0


def test_large_means_cost_no_digits_without_a_nugget():
    case = by_site()
    shift = 1e4 * (np.array(case.problem.records["site"]) == "S1")[:, None]
    shifted = jb.log_likelihood(case.model.with_response(case.model.y + shift), case.truth)
    assert shifted == pytest.approx(float(jb.log_likelihood(case.model, case.truth)), abs=1e-5)


def test_a_plot_without_a_record_is_predicted():
    model = jb.build_model("y ~ 0 + ar1(day)", {"day": [1, 3], "y": [2.0, 1.0]})
    given = {"spatial": 1, "spatial.day": 0.5, "residual": 1}
    with pytest.warns(jb.DataWarning, match="knows nothing of 9"):
        predicted = jb.predict(model, jb.blup(model, given), {"day": ["02", "9"]})["y"]
    expected = np.array([0.5, 0.5]) @ np.linalg.solve([[2, 0.25], [0.25, 2]], [2, 1])
    np.testing.assert_allclose(predicted, [expected, 0])


@pytest.mark.parametrize(
    "formula, changes, options, message",
    [
        ("ar1(col, row)", {"col": [1, 2.5, 3, 1, 2.5, 3]}, {}, "line 3.*no whole number.*3, 6"),
        ("ar1(col, row)", {"row": list("aaabbb")}, {}, "line 2, column 'row'.*not a number"),
        ("ar1(col, nugget=false)", {}, {}, "lines 2, 5 share the plot at col 1.*3, 4, 6, 7"),
        ("ar1(col, row, nugget=false)", {"row": [1, 1, None, 2, 2, 2]}, {}, r"missing \(line 4\)"),
        ("ar1(col, by=row)", {"row": [1, 1, None, 2, 2, 2]}, {}, r"line 4\).*each record's site"),
        ("ar1(col, by=site)", {}, {}, "no column 'site'"),
        ("ar1(col, row)", {"col": [1, 2, 3, 1, 2, 20260101]}, {}, "runs from 1 to 20,260,101"),
        ("ar1(col:row)", {}, {}, "one or two columns"),
        ("ar1(col, col)", {}, {}, "twice"),
        ("ar1(col, row, nugget=false)", {}, {"weights": "col"}, "cannot go with weights"),
        ("ar1(col, row, nugget=false)", {}, {"residual_by": "row"}, "residual classes"),
        ("ar1(y | col, row, nugget=false)", {"y": [1.5] * 6}, {}, "regressors"),
        ("ar1(col, row, nugget=false); row ~ 1", {}, {}, "every trait"),
    ],
)
def test_refusals(tmp_path, formula, changes, options, message):
    pl.DataFrame(PLOTS | changes, strict=False).write_csv(tmp_path / "plots.csv")
    with pytest.raises(jb.InputError, match=message):
        jb.build_model(f"y ~ {formula}", tmp_path / "plots.csv", **options)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"spatial.row": None}, "No value is given for spatial.row"),
        ({"spatial.row": 1}, "strictly between -1 and 1"),
        ({"spatial.rows": 0}, "no parameter 'spatial.rows'"),
        ({"spatial.row": [0.1, 0.2]}, "shape"),
        ({"residual": 1}, "must be zero"),
        ({"spatial": 0}, "singular"),
    ],
)
def test_variances_must_say_all(changes, message):
    model = jb.build_model("y ~ ar1(col, row, nugget=false)", PLOTS)
    given = {key: x for key, x in (GIVEN | {"residual": 0} | changes).items() if x is not None}
    with pytest.raises(jb.InputError, match=message):
        jb.blup(model, given)


def test_the_command_writes_the_parameters_and_reads_them_again(command, tmp_path):
    problem = by_site().problem
    pl.DataFrame(problem.records).write_csv(tmp_path / "r.csv")
    pl.DataFrame(problem.options["pedigree"]).write_csv(tmp_path / "p.csv")
    words = (
        "fit",
        tmp_path / "r.csv",
        "--pedigree",
        tmp_path / "p.csv",
        "--model",
        problem.formula,
    )
    status, summary, errors = command(*words, "--out", tmp_path / "a")
    assert status == 0 and "parameter spatial:S1.row" in summary, errors
    assert command(*words, "--variances", tmp_path / "a/fit.json", "--out", tmp_path / "b")[0] == 0
    first, again = (json.loads((tmp_path / run / "fit.json").read_text()) for run in "ab")
    for term, own in by_site().fit.parameter_values.items():
        assert first["parameters"][term] == pytest.approx(own)
        assert first["parameter_errors"][term] == pytest.approx(
            by_site().fit.parameter_errors[term]
        )
    assert first["correlations"]["animal"][0][1] == pytest.approx(
        first["parameters"]["animal"]["correlation"]
    )
    assert again["parameters"]["spatial:S0"] == first["parameters"]["spatial:S0"]
    values = [pl.read_csv(tmp_path / run / "breeding_values.csv")["ebv_y0_S1"] for run in "ab"]
    np.testing.assert_allclose(*values, atol=1e-6)
    page = (tmp_path / "a/report.html").read_text()
    assert page.count('alt="Map of spatial') == 2 and 'alt="Correlations of animal' in page


def test_plots_are_not_ranked_as_animals(command, tmp_path):
    pl.DataFrame(PLOTS).write_csv(tmp_path / "r.csv")
    (tmp_path / "v.json").write_text(json.dumps(GIVEN))
    given = ("--model", "y ~ ar1(col, row)", "--variances", tmp_path / "v.json")
    assert command("fit", tmp_path / "r.csv", *given, "--out", tmp_path)[0] == 0
    assert not (tmp_path / "breeding_values.csv").exists()
    assert pl.read_csv(tmp_path / "effects.csv")["term"].to_list().count("spatial") == 6


@pytest.mark.parametrize(
    "name, genetic",
    [
        ("lupin_main_effect", "iid(test)"),
        ("lupin_unstructured", "iid(site | test)"),
        ("lupin_fa1", 'iid(site | test, cov="fa1")'),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxblup.JaxblupWarning")
def test_the_lupin_trials(reference, described, name, genetic):
    design = 'iid(site | col, cov="diagonal") + iid(site | row, cov="diagonal")'
    formula = f"yield ~ site:factor(check) + {design} + {genetic}"
    formula += " + ar1(col, row, nugget=false, by=site)"
    model = jb.build_model(formula, reference / "lupin_met/records.csv")
    fit = jb.reml(model, fixed={"row": [0, 0, None], "spatial:S3.col": 0})
    expect, allowed = described[name]["expect"], described[name]["tolerance"]
    constant = (len(model.y) - 23) * np.log(2 * np.pi) / 2  # which ASReml leaves out
    assert fit.converged
    assert fit.loglik + constant == pytest.approx(expect["loglik_asreml"], abs=allowed["loglik"])
    if "genetic" in expect:
        np.testing.assert_allclose(fit.variances["test"], expect["genetic"], 0, allowed["genetic"])
        assert fit.variances["col"][0, 0] == 0
        assert ("test.specific[yield_S2]" in fit.boundary) == (name == "lupin_fa1")
    for label, value in expect.get("parameters", {}).items():
        what, _, site = label.partition("@")
        if what.startswith("rho"):
            pair = (fit.parameter_values, fit.parameter_errors)
            ours, error = (own[f"spatial:{site}"][what[4:]] for own in pair)
        else:
            term = f"spatial:{site}" if what == "spatial" else what
            at = int(site[1]) - 1 if what in ("col", "row") else 0
            ours, error = (own[term][at, at] for own in (fit.variances, fit.standard_errors))
        published = expect["standard_errors"][label]
        assert abs(ours - value) < allowed["parameters_in_standard_errors"] * published
        assert error == pytest.approx(published, rel=allowed["standard_errors_relative"])
