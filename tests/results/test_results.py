import numpy as np
import polars as pl
import pytest
from dense import Answer, animal_problem
from problems import catalogue_problem, host_solution, on_the_stated_base, random_problem

import jaxblup as jb


@pytest.fixture(scope="module", params=["maternal", "regression"])
def case(request):
    """The first has fixed genetic groups, and the second random ones."""
    problem = catalogue_problem(request.param)
    model = problem.build()
    return problem, model, jb.blup(model, problem.variances)


def test_predictions_of_the_records_are_their_fitted_values(case):
    problem, model, solution = case
    answer, seen = Answer(on_the_stated_base(problem)), ~np.isnan(problem.y.T)
    fitted = answer.x @ answer.gls() @ answer.y
    fitted += (
        sum(z @ answer.prior[name] @ z.T for name, z in answer.z.items()) @ answer.p @ answer.y
    )
    np.testing.assert_allclose(np.asarray(solution.fitted).T[seen], fitted, atol=1e-5)
    backwards = {name: column[::-1] for name, column in problem.records.items() if name[0] != "y"}
    np.testing.assert_allclose(
        jb.predict(model, solution, backwards).to_numpy()[::-1].T[seen], fitted, atol=1e-5
    )


def test_the_parts_are_those_of_each_animals_own_equation():
    """(G I + a) û = parent average / d + G I · yield deviation + the progeny's part."""
    problem = random_problem(
        1, traits=2, genetic="direct", heritability=0.3, groups=False, scales=[1, 1]
    )
    model, answer = problem.build(), Answer(problem)
    table = jb.decompose(model, problem.variances, host_solution(model, problem.variances))
    variance, kinship = problem.variances["animal"], problem.terms["animal"].kinship
    u, z, alpha = answer.effects("animal"), answer.z["animal"], answer.p @ answer.y
    residual = answer.v - sum(x @ answer.prior[name] @ x.T for name, x in answer.z.items())
    information = np.einsum("aibi->iab", (z.T @ np.linalg.solve(residual, z)).reshape(2, 30, 2, 30))
    inverse, root = np.linalg.inv(kinship), np.linalg.cholesky(kinship)
    mendelian = np.diag(root)[:, None] * np.linalg.solve(root, u)
    parents = (u - mendelian) / np.diag(root)[:, None] ** 2
    own = ((z.T @ alpha).reshape(2, 30).T + np.einsum("iab,ib->ia", information, u)) @ variance
    progeny = np.diag(inverse)[:, None] * u - inverse @ u - parents
    left = variance @ information + np.diag(inverse)[:, None, None] * np.eye(2)
    for kind, right in {"parents": parents, "own": own, "progeny": progeny}.items():
        got = problem.ours(model, "animal", table.select(f"^{kind}_.*$"))
        np.testing.assert_allclose(got, np.linalg.solve(left, right[..., None])[..., 0], atol=1e-5)


def test_the_parts_include_the_groups(case):
    problem, model, solution = case
    parts = jb.decompose(model, problem.variances, solution)
    expected = Answer(on_the_stated_base(problem)).effects("animal")
    rows = [int(name[1:]) for name in parts["id"]]
    total = sum(parts.select(f"^{kind}_.*$").to_numpy() for kind in ("parents", "own", "progeny"))
    np.testing.assert_allclose(total, expected[rows], atol=1e-5)


def test_each_part_is_what_its_name_says():
    problem = animal_problem(2, records=25, repeated=False)
    model = problem.build()
    parts = jb.decompose(model, problem.variances, host_solution(model, problem.variances))
    parents, own, progeny, mendelian = problem.ours(model, "animal", parts.drop("id")).T
    answer = Answer(problem)
    u, z = answer.effects("animal")[:, 0], answer.z["animal"]
    diagonal = np.diag(np.linalg.inv(problem.terms["animal"].kinship)) / 1.5 + z.sum(axis=0) / 2
    deviations = z.T @ (answer.y - answer.x @ answer.gls() @ answer.y)
    np.testing.assert_allclose(own, deviations / 2 / diagonal, atol=1e-6)
    np.testing.assert_allclose(mendelian, u - np.r_[u, 0][problem.parents].mean(axis=1), atol=1e-6)
    np.testing.assert_allclose(progeny[~np.isin(range(40), problem.parents)], 0, atol=1e-12)
    np.testing.assert_allclose(parents[(problem.parents < 0).all(axis=1)], 0, atol=1e-12)


def test_fixed_effects_follow_the_stated_constraint():
    records = {"herd": list("aabbcc"), "sex": list("FMFMFM"), "x": [0.5, 1, 3, 2, 1, 4]}
    records["y"] = [
        h + 2 * m + 3 * x for h, m, x in zip([10, 10, 20, 20, 30, 30], [0, 1] * 3, records["x"])
    ]
    model = jb.build_model("y ~ sex + herd + x", records)
    solution = jb.blup(model, {"residual": 1})
    table = jb.fixed_effects(model, solution)
    assert dict(table["level", "estimate"].rows()) == pytest.approx(
        {"a": 10, "b": 20, "c": 30, "F": 0, "M": 2, "x": 3}
    )
    assert table.filter("aliased")["level"].to_list() == ["F"]
    assert jb.predict(
        model, solution, {"herd": ["b"], "sex": ["M"], "x": [10]}
    ).item() == pytest.approx(52)
    with pytest.raises(jb.InputError, match="row 0, column 'herd': 'd'.*not fitted"):
        jb.predict(model, solution, {"herd": ["d"], "sex": ["M"], "x": [10]})


def test_selection_shows_in_the_trends():
    population = jb.simulate_population(4000, selection=True)
    model = jb.build_model(
        "weight ~ herd_year + sex + animal(id)", population.records, pedigree=population.pedigree
    )
    trend = jb.trends(model, host_solution(model, {"animal": 1, "residual": 3}))
    true = (
        population.pedigree.join(population.truth, on="id")
        .group_by("born")
        .agg(pl.mean("breeding_value"))
    )
    gain = true.sort("born")["breeding_value"]
    assert gain[-1] > 1.5 and trend["animals"].sum() == 4000
    np.testing.assert_allclose(trend["ebv_weight"], gain, atol=0.7)
    np.testing.assert_allclose(trend["mendelian_weight"], 0, atol=0.05)


def test_an_index_is_the_weighted_sum(case):
    _, model, solution = case
    first, last = model.effects("animal")[0], model.effects("animal")[-1]
    table = jb.breeding_values(model, solution, index={first: 2, last: -1})
    np.testing.assert_allclose(table["ebv_index"], 2 * table[f"ebv_{first}"] - table[f"ebv_{last}"])
    with pytest.raises(jb.InputError, match="No effect"):
        jb.breeding_values(model, solution, index={"milk": 1})
