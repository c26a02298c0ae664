"""Optimum contributions, against a published case and a general solver on dense matrices."""

import re

import numpy as np
import polars as pl
import pytest
from dense import Answer, animal_problem, names, pedigree_table, random_parents, tabular
from scipy.optimize import minimize

import jaxblup as jb

pytestmark = pytest.mark.filterwarnings("ignore::jaxblup.PedigreeWarning")


def densely(candidates, objective, limits):
    """The least of the objective, with c' Q c at most b for each (Q, b)."""
    sexes = candidates.get("sex", np.zeros(len(candidates["id"])))
    sums = 1.0 * (np.unique(sexes)[:, None] == sexes)
    lower, upper = (
        candidates.get(name, np.full(len(sexes), x)) for name, x in (("least", 0), ("most", 1))
    )
    rules = [{"type": "eq", "fun": lambda c: sums @ c - 1 / len(sums), "jac": lambda c: sums}]
    rules += [
        {"type": "ineq", "fun": lambda c, q=q, b=b: b - c @ q @ c, "jac": lambda c, q=q: -2 * q @ c}
        for q, b in limits
    ]
    options = {"bounds": list(zip(lower, upper)), "constraints": rules, "tol": 1e-13}
    start = np.full(len(sexes), 1 / len(sexes))
    return minimize(objective, start, method="SLSQP", options={"maxiter": 500}, **options)


def least_in(error):
    return float(re.search(r"The least is (.*)\.", str(error.value))[1])


@pytest.mark.parametrize("seed", range(6))
def test_random_candidates(seed):
    rng = np.random.default_rng(seed)
    parents, rows = random_parents(rng, 80, founders=15, window=30), rng.permutation(80)[:30]
    a, pedigree = tabular(parents)[np.ix_(rows, rows)], pedigree_table(parents, rng)
    ebv = np.round(rng.normal(100, 10, 30), -1 if seed == 5 else 3)
    candidates = {"id": names(rows), "ebv": ebv}
    candidates |= {"sex": np.resize(["M", "F", "F"], 30)} if seed % 2 else {}
    if seed % 3:
        candidates |= {"least": 0.01 * (rng.random(30) < 0.2), "most": rng.uniform(0.06, 0.3, 30)}
    lowest = densely(candidates, lambda c: c @ a @ c / 2, []).fun
    with pytest.raises(jb.InputError) as error:
        jb.optimum_contributions(candidates, pedigree=pedigree, max_coancestry=0.99 * lowest)
    assert least_in(error) == pytest.approx(lowest, rel=1e-4)
    for limit in (least_in(error), 1.3 * lowest, 2):
        best = jb.optimum_contributions(candidates, pedigree=pedigree, max_coancestry=limit)
        c = best.table["contribution"].to_numpy()
        assert best.coancestry == pytest.approx(c @ a @ c / 2) and best.coancestry <= limit
        assert c.sum() == pytest.approx(1, abs=1e-12) and best.merit == pytest.approx(c @ ebv)
        assert (c >= candidates.get("least", 0)).all() and (c <= candidates.get("most", 1)).all()
        expected = densely(candidates, lambda c: -c @ (ebv - 100) / 10, [(a, 2 * limit)])
        assert best.merit == pytest.approx(expected.x @ ebv, abs=1e-3)


def test_the_published_case(reference, described):
    files, case = reference / "ocs_50", described["ocs_50"]
    best = jb.optimum_contributions(
        files / "candidates.csv", matrix=files / "relationship.csv", max_coancestry=0.1053698
    )
    chosen = dict(best.table.filter(pl.col("contribution") > 0)["id", "contribution"].rows())
    assert chosen == pytest.approx(
        case["expect"]["contributions"], abs=case["tolerance"]["absolute"]
    )
    assert best.merit == pytest.approx(case["dense_refit"]["merit"], abs=1e-5)


def test_a_limit_on_the_error_of_the_response():
    problem = animal_problem(0)
    model, answer, rows = problem.build(), Answer(problem), np.arange(15, 40)
    fit, own = jb.reml(model, fixed=problem.variances), np.ix_(rows, rows)
    a, errors = tabular(problem.parents)[own], answer.error_covariance("animal")[:, 0, :, 0][own]
    ebv = answer.effects("animal")[rows, 0]
    candidates = {"id": names(rows), "ebv": ebv, "sex": np.resize(["1", "2"], 25)}
    limit = 1.3 * densely(candidates, lambda c: c @ a @ c / 2, []).fun
    options = {"pedigree": problem.options["pedigree"], "max_coancestry": limit, "fit": fit}
    free = jb.optimum_contributions(candidates, **options)
    lowest = densely(candidates, lambda c: c @ errors @ c, [(a, 2 * limit)]).fun
    with pytest.raises(jb.InputError, match="error variance") as error:
        jb.optimum_contributions(candidates, max_error_variance=0.9 * lowest, **options)
    assert least_in(error) == pytest.approx(lowest, rel=1e-4)
    for share in (0.5, 0.97):
        most = lowest + share * (free.error_variance - lowest)
        best = jb.optimum_contributions(candidates, max_error_variance=most, **options)
        expected = densely(candidates, lambda c: -c @ ebv, [(a, 2 * limit), (errors, most)]).x
        np.testing.assert_allclose(best.table["contribution"], expected, atol=1e-4)
        assert best.error_variance <= most and best.coancestry <= limit and best.merit < free.merit


def test_a_singular_matrix_and_metafounders():
    rng, ids = np.random.default_rng(0), names(range(20))
    candidates, root = {"id": ids, "ebv": rng.normal(size=20)}, rng.normal(0.3, 0.5, (20, 4))
    founders = jb.read_pedigree({"id": ids, "sire": [None] * 20, "dam": [None] * 20})
    sources = [
        ({"matrix": jb.read_matrix(root @ root.T, ids=ids)}, root @ root.T, 0.05),
        ({"pedigree": jb.with_metafounders(founders, 0.4)}, 0.4 + 0.8 * np.eye(20), 0.3),
    ]
    for source, a, limit in sources:
        best = jb.optimum_contributions(candidates, max_coancestry=limit, **source)
        expected = densely(candidates, lambda c: -c @ candidates["ebv"], [(a, 2 * limit)])
        assert best.merit == pytest.approx(-expected.fun, abs=1e-5)


@pytest.fixture
def select(command, tmp_path):
    (tmp_path / "pedigree.csv").write_text("id,sire,dam\na,,\nb,,\n=c,a,b\nd,,\n")

    def run(*rows, limit=0.2):
        (tmp_path / "candidates.csv").write_text("\n".join(rows))
        files = ["--pedigree", tmp_path / "pedigree.csv", "--out", tmp_path / "parents.csv"]
        return command("select", tmp_path / "candidates.csv", *files, "--max-coancestry", limit)

    return run


def test_the_command(select, tmp_path):
    status, summary, _ = select(
        "ID,ebv_milk,sex", "a,1,M", "b,0,f", "=c,3,male", "d,2,F", limit=0.5
    )
    assert status == 0 and "2 of 4 candidates" in summary and "merit 2.5" in summary
    written = (tmp_path / "parents.csv").read_text().splitlines()
    assert written == [
        "id,sex,ebv,contribution",
        "a,M,1.0,0.0",
        "b,f,0.0,0.0",
        "'=c,male,3.0,0.5",
        "d,F,2.0,0.5",
    ]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["id,ebv", "a,1", "A,2"], "line 3.*not in the pedigree.*would match"),
        (["id,ebv", "a,1", "a,2"], "line 3.*twice"),
        (["id,ebv", "a,1", "b,NA"], "line 3.*missing"),
        (["id,ebv_x,ebv_y", "a,1,1", "b,2,2"], "say which"),
        (["id,ebv,sex", "a,1,M", "b,2,F", "d,2,X"], "line 4.*third sex"),
        (["id,ebv,sex", "a,1,M", "b,2,M"], "only one sex"),
        (["id,ebv,most", "a,1,20", "b,2,1"], "line 2.*share from 0 to 1"),
        (["id,ebv,least,most", "a,1,0.5,0.2", "b,2,0,1"], "line 2.*more than"),
        (["id,ebv,sex,most", "a,1,M,0.3", "b,2,F,1"], "males must contribute 0.5.*to 0.3"),
        (["id,ebv", "a,1", "b,2"], "The least is 0.25"),
    ],
)
def test_candidates_that_cannot_be_used(select, tmp_path, rows, message):
    status, _, errors = select(*rows)
    assert status == 2 and re.search(message, errors) and not (tmp_path / "parents.csv").exists()


def test_a_far_outlier_and_a_limit_that_is_just_met():
    ids, ebv = names(range(20)), np.random.default_rng(0).normal(size=20)
    options = {"pedigree": {"id": ids, "sire": [None] * 20}, "max_coancestry": 0.1}
    merits = [
        jb.optimum_contributions({"id": ids, "ebv": [worst, *ebv[1:]]}, **options).merit
        for worst in (-10, -1e10)
    ]
    assert merits[1] == pytest.approx(merits[0], abs=1e-6)
    even = jb.optimum_contributions({"id": ids[:5], "ebv": ebv[:5]}, **options)
    np.testing.assert_allclose(even.table["contribution"], 0.2, atol=1e-4)


def test_columns_and_sexes_that_look_wrong(select):
    status, _, errors = select("id,ebv,sex,max", "a,1,F,1", "b,2,M,1", limit=1)
    assert status == 0 and "call it 'most'" in errors and "b are listed as males" in errors
