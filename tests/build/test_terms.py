"""Transformed columns, combined and summed levels, and structures within environments."""

import jax
import numpy as np
import polars as pl
import pytest
import scipy.optimize
from dense import (
    Answer,
    Problem,
    Term,
    indicators,
    names,
    pedigree_table,
    random_covariance,
    random_parents,
    tabular,
    with_response,
)
from problems import host_solution

import jaxblup as jb

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("ignore::jaxblup.PedigreeWarning")


def trial(kind, traits=1, seed=0):
    """120 records on 20 related lines, with one term of this kind."""
    rng = np.random.default_rng(seed)
    parents, doses = random_parents(rng, 20), rng.binomial(2, 0.5, (20, 30))
    first, second, third = rng.integers(0, 20, (3, 120))
    third[:15] = -1
    env, age = rng.integers(0, 3, 120), rng.normal(size=120)
    records = {
        "id": names(first),
        "b": names(second),
        "c": names(third),
        "env": names(env, "E"),
        "age": age,
    }
    one, two, three = (indicators(codes, 20) for codes in (first, second, third))
    centred, ids = doses - doses.mean(axis=0), names(range(20))
    a, g = tabular(parents), centred @ centred.T / (doses.mean(0) * (1 - doses.mean(0) / 2)).sum()
    cells, pairs = indicators(3 * first + env, 60), [f"{i}:E{e}" for i in ids for e in range(3)]
    met = cells.any(axis=0)
    plots = np.array(pairs)[met], np.eye(met.sum())
    name, levels, kinship, designs = {
        "iid(id:env)": ("id:env", *plots, [cells[:, met]]),
        "iid(1 + age | id:env)": ("id:env", *plots, [cells[:, met], cells[:, met] * age[:, None]]),
        "iid(id + b)": ("id", ids, np.eye(20), [one + two]),
        "iid(id - b)": ("id", ids, np.eye(20), [one - two]),
        "animal(id, b + c)": ("animal", ids, a, [one, two + three]),
        "genomic(id + b)": ("genomic", ids, g, [one + two]),
        "animal(id:env)": ("animal:env", pairs, np.kron(a, np.eye(3)), [cells]),
        "genomic(id:env)": ("genomic:env", pairs, np.kron(g, np.eye(3)), [cells]),
        "related(id:env)": ("related:env", pairs, np.kron(a, np.eye(3)), [cells]),
        "single_step(id:env, blend=1)": ("animal:env", pairs, np.kron(a, np.eye(3)), [cells]),
    }[kind]
    term = Term(list(levels), kinship, [(t, z) for t in range(traits) for z in designs])
    variances = {name: random_covariance(rng, len(term.effects)) + np.eye(len(term.effects))}
    options = {
        "pedigree": pedigree_table(parents, rng),
        "genotypes": jb.read_genotypes(doses, ids=ids),
        "matrix": jb.read_matrix(a, ids=ids),
    }
    formula = f"[{', '.join(f'y{t}' for t in range(traits))}] ~ env + {kind}"
    fixed = [indicators(env)] * traits
    variances["residual"] = np.eye(traits)
    problem = Problem(
        formula, records, np.zeros((120, traits)), fixed, {name: term}, variances, options
    )
    return with_response(problem, rng), name


@pytest.mark.parametrize(
    ("kind", "traits"),
    [
        ("iid(id:env)", 1),
        ("iid(1 + age | id:env)", 1),
        ("iid(id + b)", 2),
        ("iid(id - b)", 1),
        ("animal(id, b + c)", 1),
        ("genomic(id + b)", 1),
        ("animal(id:env)", 2),
        ("genomic(id:env)", 1),
        ("related(id:env)", 1),
        ("single_step(id:env, blend=1)", 1),
    ],
)
def test_solutions_predictions_and_pev(kind, traits):
    problem, name = trial(kind, traits)
    model, answer = problem.build(), Answer(problem)
    solution = jb.blup(model, problem.variances)
    got = problem.ours(model, name, solution.effects[name])
    np.testing.assert_allclose(got, answer.effects(name), atol=1e-6)
    np.testing.assert_allclose(
        jb.predict(model, solution, problem.records), solution.fitted, atol=1e-9
    )
    exact = jb.pev(model, problem.variances, method="exact").pev[name]
    np.testing.assert_allclose(problem.ours(model, name, exact), answer.pev(name), atol=1e-8)


@pytest.mark.parametrize("kind", ["iid(id + b)", "animal(id:env)"])
def test_reml_and_sampled_pev(kind):
    problem, name = trial(kind)
    model = problem.build()

    def deviance(v):
        return -Answer(problem, {name: v[0], "residual": v[1]}).loglik

    best = scipy.optimize.minimize(deviance, [1, 1], bounds=[(1e-6, None)] * 2, tol=1e-12).x[0]
    exact, sampled = jb.reml(model, method="exact"), jb.reml(model, key=KEY, method="ai")
    assert abs(exact.variances[name] - best) < 0.01 * exact.standard_errors[name]
    assert abs(sampled.variances[name] - best) < 4 * sampled.monte_carlo_errors[name]
    errors = jb.pev(model, problem.variances, key=KEY, method="guided", samples=1000)
    got, error = (problem.ours(model, name, x[name]) for x in (errors.pev, errors.standard_error))
    assert (abs(got - Answer(problem).pev(name)) < 5 * error + 1e-4).all()


def test_the_names_of_nested_and_summed_terms():
    problem, _ = trial("iid(id + b)")
    formula = "y0 ~ iid(env/b) + animal(id:env) + animal(id, b + c) + pe(c - b)"
    model = jb.build_model(formula, problem.records, pedigree=problem.options["pedigree"])
    assert model.variance_names == ("env", "env:b", "animal:env", "animal", "pe", "residual")
    assert model.effects("animal") == ("y0", "y0_b") and model.term().name == "animal"


def test_the_id_comes_first():
    problem, _ = trial("genomic(id:env)")
    with pytest.raises(jb.InputError, match="The id comes first"):
        jb.build_model(
            "y0 ~ genomic(env:id)", problem.records, genotypes=problem.options["genotypes"]
        )


def test_levels_that_would_get_one_label_are_refused():
    with pytest.raises(jb.InputError, match="Two levels of 'a:b' are called p:q:r"):
        jb.build_model("y ~ iid(a:b)", {"a": ["p:q", "p"], "b": ["r", "q:r"], "y": [1.0, 2]})


@pytest.mark.parametrize("function", ["log", "log10", "sqrt"])
def test_a_transformation_is_that_of_the_column(function):
    rng, f = np.random.default_rng(0), getattr(np, function)
    y, x = rng.uniform(1, 9, (2, 40))
    y[:2], x[2] = (1, 0), np.nan  # the logarithm of 1 is not the missing code 0
    records = {"y": y, "x": x, "pen": np.arange(40) % 5}
    with pytest.warns(jb.DataWarning, match="'x' is missing"):
        model = jb.build_model(
            f"{function}(y) ~ x + poly({function}(x), 2) + iid(pen)", records, missing=0
        )
    kept = (y > 0) & ~np.isnan(x)
    design = np.column_stack([x, np.vander(f(x), 3)])[kept]
    term = Term(list("01234"), np.eye(5), [(0, indicators(records["pen"])[kept])])
    problem = Problem(
        "", {}, f(y[kept])[:, None], [design], {"pen": term}, {"pen": 1, "residual": 1}
    )
    solution = host_solution(model, problem.variances)
    assert model.traits == (f"{function}_y",)
    np.testing.assert_allclose(solution.effects["pen"], Answer(problem).effects("pen"), atol=1e-7)
    predicted = jb.predict(model, solution, pl.DataFrame(records).filter(kept))
    np.testing.assert_allclose(predicted, solution.fitted, atol=1e-9)
    same = host_solution(model.with_covariate("x", x[kept]), problem.variances)
    np.testing.assert_allclose(same.fitted, solution.fitted, atol=1e-9)


@pytest.mark.parametrize("formula", ["log(x) ~ 1", "y ~ log10(x)", "y ~ sqrt(x)"])
def test_a_value_without_a_logarithm_or_root_is_named(formula):
    with pytest.raises(jb.InputError, match="row 1, column 'x': '-2' has no"):
        jb.build_model(formula, {"y": [1.0, 2, 3], "x": [1.0, -2, 3]})


def test_legendre_over_a_stated_range():
    day = np.array([-5.0, 40, 100, 200, 330])
    with pytest.warns(jb.DataWarning, match=r"1 value.s. lie outside.*row 4"):
        model = jb.build_model(
            "y ~ 0 + legendre(day, 1, -5, 305)", {"day": day, "y": 2 + (day - 150) / 155}
        )
    estimates = jb.fixed_effects(model, host_solution(model, {"residual": 1}))["estimate"]
    np.testing.assert_allclose(estimates, [2 / 0.5**0.5, 1 / 1.5**0.5])


@pytest.mark.parametrize(
    "terms", ["animal(id, dam) + pe(dam)", "animal(id) + iid(sire) + iid(mgs)"]
)
def test_parents_come_from_the_pedigree(terms):
    population = jb.simulate_population(200)
    sires = dict(population.pedigree["id", "sire"].rows())
    whole = population.records.with_columns(mgs=pl.col("dam").replace_strict(sires, default=None))
    bare = whole.drop("sire", "dam", "mgs")
    ours, theirs = (
        jb.build_model(f"weight ~ {terms}", r, pedigree=population.pedigree) for r in (bare, whole)
    )
    assert "from the pedigree" in repr(ours)
    variances = {name: np.eye(len(ours.effects(name))) for name in ours.variance_names}
    fitted = host_solution(theirs, variances).fitted
    predicted = jb.predict(ours, host_solution(ours, variances), bare)
    np.testing.assert_allclose(predicted, fitted, atol=1e-9)
    with pytest.raises(jb.FormulaError, match="join them to the records"):  # not the sire's dam
        jb.build_model(
            "weight ~ animal(sire, dam)", whole.drop("dam"), pedigree=population.pedigree
        )


@pytest.mark.parametrize(
    "fixed",
    [
        "factor(herd) * age",
        "factor(herd) * poly(age, 2)",
        "factor(herd) + factor(herd):age + poly(age, 2)",
        "factor(season) + factor(herd):age + age",
        "factor(herd) + factor(herd):age + factor(pen):age",
        "factor(herd) + factor(pen):legendre(age, 1) + age",
    ],
)
def test_large_terms_keep_as_many_columns_as_their_rank(monkeypatch, fixed):
    monkeypatch.setattr("jaxblup.build.fixed_terms._DENSE_COLUMNS", 5)
    rng = np.random.default_rng(0)
    herd = np.r_[np.arange(150) // 10, 15, 16, 16]  # the last two are too small for their slopes
    records = {
        "herd": herd,
        "season": 2 * herd + rng.integers(0, 2, 153),
        "pen": rng.integers(0, 9, 153),
    }
    records |= {
        "age": rng.uniform(180, 240, 153),
        "sire": rng.integers(1, 9, 153),
        "y": rng.normal(size=153),
    }
    of, t = (
        {c: indicators(records[c]) for c in ("herd", "season", "pen")},
        records["age"][:, None] / 30 - 7,
    )
    blocks = {
        "factor(herd) * age": [of["herd"], of["herd"] * t],
        "factor(herd) * poly(age, 2)": [of["herd"], of["herd"] * t, of["herd"] * t**2],
        "factor(herd) + factor(herd):age + poly(age, 2)": [of["herd"], of["herd"] * t, t**2],
        "factor(season) + factor(herd):age + age": [of["season"], of["herd"] * t],
        "factor(herd) + factor(herd):age + factor(pen):age": [
            of["herd"],
            of["herd"] * t,
            of["pen"] * (t + 7),
        ],
        "factor(herd) + factor(pen):legendre(age, 1) + age": [of["herd"], of["pen"], of["pen"] * t],
    }[fixed]
    term = Term(list("12345678"), np.eye(8), [(0, indicators(records["sire"]))])
    variances = {"sire": 1, "residual": 2}
    problem = Problem(
        f"y ~ {fixed} + iid(sire)",
        records,
        records["y"][:, None],
        [np.hstack(blocks)],
        {"sire": term},
        variances,
    )
    model = problem.build()
    kept = model.fixed.free.sum() + model.fixed.absorbed_free.sum()
    assert kept == np.linalg.matrix_rank(problem.fixed[0])
    np.testing.assert_allclose(
        jb.pev(model, variances, method="exact").pev["sire"], Answer(problem).pev("sire")
    )


def test_aliasing_that_is_not_found_is_sampled_instead(monkeypatch):
    monkeypatch.setattr("jaxblup.build.fixed_terms._DENSE_COLUMNS", 3)
    rng = np.random.default_rng(0)
    a, b, sire = rng.integers(0, 6, (3, 200))
    records = {"a": a, "b": b, "c": rng.integers(0, 9, 200), "sum": a + b, "sire": sire + 1}
    records["y"] = sire + rng.normal(size=200)
    with pytest.warns(jb.AliasingWarning):
        plain, model = (
            jb.build_model(f"y ~ factor(a) + factor(b) + factor(c) + iid(sire){more}", records)
            for more in ("", " + lin(sum)")
        )
        sampled, exact = jb.reml(model, key=KEY), jb.reml(plain)
        errors = jb.pev(model, exact.variances, key=KEY)
    assert (sampled.method, errors.method) == ("ai", "guided")
    assert (
        abs(sampled.variances["sire"] - exact.variances["sire"])
        < 0.3 * exact.standard_errors["sire"]
    )


def test_many_covariates_beside_factors():
    rng = np.random.default_rng(0)
    x = {f"x{i}": rng.normal(size=120) for i in range(40)}
    records = x | {"a": rng.choice(list("pqr"), 120), "b": rng.choice(list("st"), 120)}
    records["y"] = rng.normal(size=120)
    names = list(x)
    formula = f"y ~ a + {' + '.join(names[:20])} + b + {' + '.join(names[20:])} + b:x0"
    fitted = jb.blup(jb.build_model(formula, records), {"residual": 1.0}).fitted
    factors = [records["a"] == level for level in "pqr"] + [records["b"] == "s"]
    design = np.column_stack([*x.values(), *factors, factors[-1] * x["x0"]])
    truth = design @ np.linalg.lstsq(design, records["y"])[0]
    np.testing.assert_allclose(fitted[:, 0], truth, atol=1e-7)
