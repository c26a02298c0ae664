"""Wald tests, contrasts, means and predictions, against dense algebra and published figures."""

import warnings

import numpy as np
import polars as pl
import pytest
import scipy.linalg
from classes import Posterior, in_classes
from dense import Answer, animal_problem, indicators
from problems import on_the_stated_base, random_problem
from scipy import stats

import jaxblup as jb


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.JaxblupWarning)
        return function(*arguments, **options)


@pytest.fixture(params=["exact", "matrix-free"])
def route(request, monkeypatch):
    if request.param != "exact":
        monkeypatch.setattr("jaxblup.inference.analysis.exact_is_cheap", lambda *_: False)


@pytest.fixture(scope="module")
def case():
    problem = animal_problem(3, records=120)
    fit = quietly(jb.reml, problem.build())
    return problem, fit, Answer(problem, {k: np.asarray(v) for k, v in fit.variances.items()})


def explained(answer, x):
    """The generalised sum of squares that these columns explain, and their rank."""
    basis = scipy.linalg.orth(x, 1e-9)
    sums = basis.T @ answer.inverse @ answer.y
    return np.array([sums @ np.linalg.solve(basis.T @ answer.inverse @ basis, sums), len(sums)])


def covariance_of(answer):
    return answer.gls() @ answer.v @ answer.gls().T


def satterthwaite(problem, fit, k):
    def variance(values):
        return k @ covariance_of(Answer(problem, fit.layout.matrices(values))) @ k

    values = fit.uncertainty.values
    slopes = [
        (variance(values + h) - variance(values - h)) / 2e-4 for h in 1e-4 * np.eye(len(values))
    ]
    return 2 * variance(values) ** 2 / (slopes @ fit.uncertainty.covariance @ slopes)


def test_the_sleep_study(reference):
    model = quietly(
        jb.build_model,
        "Reaction ~ Days + iid(1 + Days | Subject)",
        reference / "sleepstudy/records.csv",
    )
    term, df, denominator, f, p, *_ = jb.wald(jb.reml(model)).row(0)
    assert (term, df) == ("Days", 1)
    assert (f, denominator) == pytest.approx((45.85, 17), abs=0.01) and p == pytest.approx(
        3.264e-6, 0.01
    )


def test_a_split_plot_has_the_freedom_of_its_strata():
    rng, (block, whole, sub) = np.random.default_rng(0), np.indices((6, 3, 4)).reshape(3, -1)
    y = (
        rng.normal(size=6)[block] * 3
        + rng.normal(size=(6, 3))[block, whole] * 2
        + rng.normal(size=72)
    )
    records = {"block": block, "a": whole.astype(str), "b": sub.astype(str), "y": y}
    fit = jb.reml(jb.build_model("y ~ factor(a) * factor(b) + iid(block/a)", records), tol=1e-6)
    table, cells = jb.wald(fit), y.reshape(6, 3, 4).mean(axis=2)
    assert table["term", "df"].rows() == [("a", 2), ("b", 3), ("a:b", 6)]
    np.testing.assert_allclose(table["denominator_df"], [10, 45, 45], rtol=1e-4)
    within = cells - cells.mean(axis=0) - cells.mean(axis=1, keepdims=True) + cells.mean()
    assert table["f"][0] == pytest.approx(
        6 * cells.mean(axis=0).var(ddof=1) / ((within**2).sum() / 10), 1e-4
    )


def test_tests_and_contrasts(case, route):
    problem, fit, answer = case
    table, x = jb.wald(fit), problem.fixed[0]
    for row, own in zip(table.iter_rows(named=True), (range(5), [5, 6], [7])):
        others = np.column_stack([np.ones(len(x)), np.delete(x, own, axis=1)])
        squares, df = explained(answer, x) - explained(answer, others)
        assert (row["df"], row["f"]) == (df, pytest.approx(squares / df, rel=1e-4))
        assert row["p"] == pytest.approx(stats.f.sf(row["f"], df, row["denominator_df"]))
    k = np.array([0, 0, 0, 0, 0, -1, 1, 0])
    assert table["denominator_df"][1] == pytest.approx(satterthwaite(problem, fit, k), rel=1e-3)

    weights = {
        "sexes": {("sex", "M"): 1, ("sex", "F"): -1},
        "one": {("herd", 0): 1},
        "age": {"age": 2},
    }
    sexes, one, age = jb.fixed_contrasts(fit, weights).iter_rows(named=True)
    expected = [k @ answer.gls() @ answer.y, np.sqrt(k @ covariance_of(answer) @ k), table["p"][1]]
    assert [sexes[name] for name in ("estimate", "std_error", "p")] == pytest.approx(expected, 1e-4)
    assert (
        not one["estimable"]
        and one["estimate"] is None
        and age["t"] ** 2 == pytest.approx(table["f"][2], 1e-4)
    )
    free = np.delete(x, 5, axis=1)
    ours = np.delete(np.delete(jb.fixed_covariance(fit), 5, axis=0), 5, axis=1)
    np.testing.assert_allclose(ours, np.linalg.inv(free.T @ answer.inverse @ free), atol=1e-5)


def test_interactions_with_empty_cells_and_confounding():
    problem, rng = animal_problem(4, records=120), np.random.default_rng(0)
    herd, sex, age = (problem.records[name] for name in ("herd", "sex", "age"))
    sex[herd == 0] = "F"
    problem.records |= {"region": herd // 2, "pen": rng.integers(0, 3, 120)}
    problem.formula = "y0 ~ factor(herd) * sex + sex * age + factor(region) + animal(id) + pe(id)"
    h, s = indicators(herd), indicators(sex)
    parts = {
        "herd": h,
        "sex": s,
        "herd:sex": indicators(2 * herd + (sex == "M")),
        "age": age[:, None],
    }
    parts |= {"sex:age": s * age[:, None], "region": indicators(herd // 2)}
    fit, answer = jb.reml(problem.build(), fixed=problem.variances), Answer(problem)
    table = jb.wald(fit)
    assert set(table["term"]) == set(parts) and set(table["denominator_df"]) == {np.inf, None}
    for term, df, _, f, _, _, note in table.rows():
        given = [x for name, x in parts.items() if not set(term.split(":")) <= set(name.split(":"))]
        squares, rank = explained(answer, np.hstack([*given, parts[term]])) - explained(
            answer, np.hstack(given)
        )
        assert df == rank and (f == pytest.approx(squares / rank) if rank else "confounded" in note)


@pytest.mark.parametrize("seed", [2, 3, 6])
def test_several_traits_with_weights_and_groups(seed):
    problem = random_problem(seed, traits=2, heritability=0.3, scales=[1, 30], genetic="direct")
    fit, answer = (
        jb.reml(problem.build(), fixed=problem.variances),
        Answer(on_the_stated_base(problem)),
    )
    trait_of = np.repeat([0, 1], len(problem.y))[~np.isnan(problem.y.T.ravel())]
    columns = {
        name: np.tile(problem.records[name], 2)[~np.isnan(problem.y.T.ravel())]
        for name in ("herd", "pen", "age")
    }
    table = jb.wald(fit)
    assert len(table)
    for term, df, _, f, _, trait, _ in table.rows():
        is_own = (trait_of == int(trait[1]))[:, None]
        own = {n: indicators(x) if n != "age" else x[:, None] for n, x in columns.items()}
        own = {n: x for n, x in own.items() if n in table.filter(trait=trait)["term"]}
        if groups := answer.group_columns:
            own["animal:group"] = answer.z["animal"] @ groups["animal"]
        others = np.hstack(
            [answer.x * ~is_own, is_own, *(x * is_own for n, x in own.items() if n != term)]
        )
        squares, rank = explained(answer, answer.x) - explained(answer, others)
        assert (df, f) == (rank, pytest.approx(squares / rank, rel=1e-6))


def test_a_factor_with_too_many_levels_says_so(case, monkeypatch):
    monkeypatch.setattr("jaxblup.limits.TESTED", 4)
    table = jb.wald(case[1])
    assert table["f"].is_null().to_list() == [True, False, False]
    assert "too many levels to test: 5" in table["note"][0]


def test_a_trait_in_classes():
    problem = in_classes(1, ["ordinal"])
    fit, posterior = jb.reml(problem.build(), fixed=problem.variances), Posterior(problem)
    k = posterior.to_fixed[-1]
    variance = k @ posterior.covariance[: len(k), : len(k)] @ k
    row = jb.wald(fit).filter(term="age").row(0, named=True)
    assert row["f"] == pytest.approx((k @ posterior.mode[: len(k)]) ** 2 / variance, 1e-5)
    assert row["denominator_df"] == np.inf


def errors_of(answer, k, of_effects):
    """The covariance of the errors of k' β̂ + Σ m' û, and those estimates."""
    weights = k @ answer.gls() + sum(m @ answer.predictor(name) for name, m in of_effects.items())
    total = weights @ answer.v @ weights.T
    for name, m in of_effects.items():
        cross = weights @ answer.z[name] @ answer.prior[name] @ m.T
        total += m @ answer.prior[name] @ m.T - cross - cross.T
    return weights @ answer.y, total


def test_means_of_fixed_and_random_terms(case, route):
    problem, fit, answer = case
    age, pe = problem.records["age"].mean(), problem.terms["pe"].levels
    of_herds = np.column_stack([np.eye(5), np.full((5, 2), 0.5), np.full(5, age)])
    of_animals = np.tile([0.2] * 5 + [0.5, 0.5, 0.9], (3, 1))
    own = {"animal": np.eye(40)[[int(name[1:]) for name in pe[:3]]], "pe": np.eye(len(pe))[:3]}
    calls = [
        ("herd", {}, of_herds, {}),
        ("animal", {"levels": pe[:3], "at": {"age": 0.9}}, of_animals, own),
    ]
    for term, options, k, of_effects in calls:
        (values, covariance), table = (
            errors_of(answer, k, of_effects),
            jb.means(fit, term, **options),
        )
        between = np.diag(covariance)[:, None] + np.diag(covariance) - 2 * covariance
        expected = [
            values,
            np.sqrt(np.diag(covariance)),
            np.sqrt(between.sum(axis=1) / (len(k) - 1)),
        ]
        np.testing.assert_allclose(table["mean", "std_error", "sed"].to_numpy().T, expected, 1e-4)
        pairs = jb.differences(fit, term, **options)
        assert pairs["difference", "std_error"].row(1) == pytest.approx(
            (values[0] - values[2], between[0, 2] ** 0.5), 1e-4
        )


def test_predictions_with_their_errors(case):
    _, fit, answer = case
    new = {"id": ["a1", "stranger"], "herd": [1, 4], "sex": ["M", "F"], "age": [0.5, 2]}
    table = quietly(jb.predict, fit.model, fit.solution, new, variances=fit.variances)
    k = np.array([[0, 1, 0, 0, 0, 0, 1, 0.5], [0, 0, 0, 0, 1, 1, 0, 2]])
    values, covariance = errors_of(answer, k, {"animal": np.eye(40)[[1, 1]] * [[1], [0]]})
    unknown = fit.variances["pe"].item() + np.array([0, fit.variances["animal"].item()])
    np.testing.assert_allclose(table.to_numpy().T, [values, np.sqrt(np.diag(covariance) + unknown)])


@pytest.fixture
def trial():
    """G1 and G2 are grown in E1 and E2, G3 and G4 in E3. Each environment has its own blocks."""
    cells = [("G1", "E1"), ("G2", "E1"), ("G1", "E2"), ("G2", "E2"), ("G3", "E3"), ("G4", "E3")]
    rows = [(g, e, f"{e}{b}") for g, e in cells for b in range(3 if e == "E1" else 2) for _ in "ab"]
    table = pl.DataFrame(rows, ["gen", "env", "block"], orient="row")
    return table.with_columns(y=np.random.default_rng(0).normal(size=len(rows)))


def test_what_is_not_estimable_is_marked(trial):
    fit = jb.reml(quietly(jb.build_model, "y ~ gen + env", trial))
    table, pairs = jb.means(fit, "gen"), jb.differences(fit, "gen")
    assert not table["estimable"].any() and table["mean"].count() == table["std_error"].count() == 0
    assert pairs.drop_nulls()["first", "second"].rows() == [("G1", "G2"), ("G3", "G4")]
    assert table["sed"][0] == pytest.approx(pairs["std_error"][0])
    with pytest.warns(jb.DataWarning, match=r"not estimable \(row 1\)"):
        predicted = jb.predict(fit.model, fit.solution, {"gen": ["G1", "G1"], "env": ["E2", "E3"]})
    assert predicted["y"].is_null().to_list() == [False, True]
    connected = trial.with_columns(pl.col("gen").replace("G3", "G1"))
    fit = jb.reml(quietly(jb.build_model, "y ~ gen * env", connected))
    assert jb.means(fit, "gen")["estimable"].to_list() == [True, False, False]
    assert jb.means(fit, "gen:env")["estimable"].sum() == 6


@pytest.mark.parametrize("blocks", ["env/block", "env + block"])
def test_nested_factors_are_averaged_within_their_own(trial, blocks):
    balanced = trial.filter(pl.col("env") != "E3")
    fit = jb.reml(quietly(jb.build_model, f"y ~ gen + {blocks}", balanced))
    by_env = balanced.group_by("env").agg(pl.col("y").mean())["y"].mean()
    by_gen = balanced.group_by("gen").agg(pl.col("y").mean()).sort("gen")["y"]
    np.testing.assert_allclose(jb.means(fit, "gen")["mean"], by_env + by_gen - by_gen.mean())


def test_a_genotype_in_environments(reference):
    file = reference.parent / "faults/genotype-by-environment-term/records.csv"
    if not file.exists():
        pytest.skip("the trial is absent")
    fit = jb.reml(jb.build_model("yield ~ env + iid(gen) + iid(gen:env) + iid(env:rep)", file))
    assert jb.means(fit, "gen").filter(gen="G0")["mean", "std_error"].row(0) == pytest.approx(
        (435.57, 31.85), abs=0.01
    )


def test_an_effect_for_each_environment_is_averaged(trial):
    given = {"gen": 0.5 + np.eye(3), "residual": 1}
    fit = jb.reml(jb.build_model("y ~ env + iid(env | gen)", trial), fixed=given)
    cells, effects = jb.means(fit, "gen:env"), np.asarray(fit.solution.effects["gen"])
    np.testing.assert_allclose(cells["mean"], (effects + np.asarray(fit.solution.fixed).T).ravel())
    np.testing.assert_allclose(
        jb.means(fit, "gen")["mean"], np.reshape(cells["mean"], (4, 3)).mean(axis=1)
    )


def test_means_with_genetic_groups_do_not_depend_on_their_base():
    problem = random_problem(2, traits=1, genetic="direct", heritability=0.3, scales=[1])
    problem.formula = "y0 ~ factor(herd) + animal(id)"
    problem.terms, problem.fixed = (
        {"animal": problem.terms["animal"]},
        [indicators(problem.records["herd"])],
    )
    problem.variances = {
        name: x for name, x in problem.variances.items() if name not in ("pe", "litter")
    }
    fit, answer = jb.reml(problem.build(), fixed=problem.variances), Answer(problem)
    k = np.column_stack([np.eye(4), np.tile(answer.x[:, 4:].mean(axis=0), (4, 1))])
    values, covariance = errors_of(answer, k, {})
    np.testing.assert_allclose(
        jb.means(fit, "herd")["mean", "std_error"].to_numpy().T,
        [values, np.diag(covariance) ** 0.5],
    )


def test_the_generalised_heritability(reference, described):
    model = jb.build_model(
        "yield ~ rep + iid(gen) + iid(rep:block)", reference / "john_alpha/records.csv"
    )
    fit, expect = jb.reml(model), described["john_alpha_cullis"]["expect"]
    assert fit.generalised_heritability("gen") == pytest.approx(
        expect["cullis_heritability"], abs=2e-4
    )
    variance = (jb.means(fit, "gen")["sed"] ** 2).mean()
    assert variance == pytest.approx(expect["mean_variance_of_blup_difference"], abs=1e-4)


def test_the_generalised_heritability_of_relatives(case):
    problem, fit, answer = case
    rows = np.flatnonzero(problem.terms["animal"].effects[0][1].any(axis=0))
    centring = np.eye(len(rows)) - 1 / len(rows)
    errors, prior = answer.error_covariance("animal")[:, 0, :, 0], answer.prior["animal"]
    left, whole = (np.trace(centring @ own[np.ix_(rows, rows)]) for own in (errors, prior))
    assert fit.generalised_heritability() == pytest.approx(1 - left / whole)


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("age", {}, "is a covariate"),
        ("herds", {}, "Did you mean 'herd'"),
        ("herd", {"levels": [9]}, "no level 9"),
        ("herd", {"levels": [1, 1]}, "each once"),
        ("herd", {"at": {"age": [1, 2]}}, "one number"),
        ("herd", {"at": {"sex": 1}}, "No covariate 'sex'"),
    ],
)
def test_means_that_cannot_be_had(case, term, options, message):
    with pytest.raises(jb.InputError, match=message):
        jb.means(case[1], term, **options)


@pytest.mark.parametrize("term", ["animal(id)", "animal(id, dam)"])
def test_a_group_without_records_and_an_animal_without_a_group(term):
    rng, ids = np.random.default_rng(0), [f"a{i}" for i in range(40)]
    groups = [str(-1 - i % 3) for i in range(39)] + ["-4"]
    pedigree = {"id": ids, "sire": groups, "dam": groups[:20] + ids[:19] + ["-4"]}
    records = {"id": ids[:39] * 2, "dam": ([None] * 20 + ids[:19]) * 2, "y": rng.normal(size=78)}
    model = quietly(jb.build_model, f"y ~ {term}", records, pedigree=pedigree)
    fit = jb.reml(model, fixed={"animal": np.eye(len(model.effects("animal"))), "residual": 1})
    new = {"id": ["a1", "a39", "stranger"], "dam": ["a0"] * 3}
    predicted = quietly(jb.predict, model, fit.solution, new)
    assert predicted["y"].is_null().to_list() == [False, True, False]
    with pytest.raises(jb.InputError, match="Fixed genetic groups"):
        fit.generalised_heritability()
