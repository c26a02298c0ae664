"""G, H and the user's K, against dense matrices."""

import jax
import numpy as np
import polars as pl
import pytest
from dense import (
    Answer,
    Term,
    names,
    pedigree_table,
    random_parents,
    tabular,
)
from genomics import (
    assert_everything_agrees,
    assert_reml_agrees,
    centred,
    problem_for,
    random_doses,
    scale_of,
)

import jaxblup as jb
from jaxblup.covariance import genomic
from jaxblup.covariance.genomic import Markers
from jaxblup.genotypes import doses as packed_doses
from jaxblup.genotypes import genotypes

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("ignore::jaxblup.DataWarning")


@pytest.mark.parametrize(
    ("dense", "markers", "ridge", "traits", "fractions"),
    [(True, 90, 0, 2, False), (False, 21, 0, 1, False), (False, 90, 0.1, 2, True)],
)
def test_gblup(monkeypatch, dense, markers, ridge, traits, fractions):
    monkeypatch.setattr(genomic, "DENSE_ANIMALS", 4000 * dense)
    for module in (packed_doses, genotypes):
        monkeypatch.setattr(module, "CELLS_AT_ONCE", 500)
    rng = np.random.default_rng(markers)
    doses = random_doses(rng, 40, markers, fractions)
    z, read = centred(doses), jb.read_genotypes(doses, ids=names(range(40)))
    problem = problem_for(
        f"genomic(id, ridge={ridge})",
        "genomic",
        z @ z.T + ridge * np.eye(40),
        rng,
        traits,
        genotypes=read,
    )
    model, solution = assert_everything_agrees(problem, "genomic", sampled=dense or traits == 1)
    assert isinstance(model.term().structure, Markers) != dense and "1 monomorphic" in repr(model)
    if traits == 1:
        assert_reml_agrees(problem, model, "genomic")
        slope = jax.grad(
            lambda v: jb.blup(model, problem.variances | {"genomic": v}).effects["genomic"][5, 0]
        )(2.0)
        up, down = (
            Answer(problem, problem.variances | {"genomic": 2 + h}).effects("genomic")[5, 0]
            for h in (1e-5, -1e-5)
        )
        np.testing.assert_allclose(slope, (up - down) / 2e-5, rtol=1e-4)


def test_gblup_is_snp_blup_and_predicts_new_candidates():
    rng = np.random.default_rng(0)
    doses = random_doses(rng, 40, 30)
    z, read = centred(doses), jb.read_genotypes(doses, ids=names(range(40)))
    problem = problem_for("genomic(id)", "genomic", z @ z.T, rng, genotypes=read)
    model = problem.build()
    solution = jb.blup(model, problem.variances)
    markers = jb.marker_effects(model, problem.variances, solution)
    on_markers = problem.terms["genomic"].effects[0][1] @ z * np.sqrt(scale_of(doses))
    problem.terms = {"genomic": Term(range(30), np.eye(30) / scale_of(doses), [(0, on_markers)])}
    np.testing.assert_allclose(
        markers["effect_y0"], Answer(problem).effects("genomic")[1:, 0], atol=1e-7
    )
    shuffled = jb.read_genotypes(doses[:3, ::-1], ids=list("xyz"), markers=range(30, 0, -1))
    np.testing.assert_allclose(
        jb.predict_genotypes(markers, shuffled)["ebv_y0"],
        solution.effects["genomic"][:3, 0],
        atol=1e-6,
    )
    with pytest.raises(jb.InputError, match="lack the markers 30"):
        jb.predict_genotypes(markers, jb.read_genotypes(doses[:3, :-1], ids=list("xyz")))


@pytest.mark.parametrize(("tune", "traits"), [(True, 1), (False, 2)])
def test_single_step(tune, traits):
    rng = np.random.default_rng(1)
    parents, rows = random_parents(rng, 60), rng.permutation(60)[:35]
    a, doses = tabular(parents), random_doses(rng, 35, 25)
    z, block = centred(doses), np.ix_(rows, rows)
    g, share = 0.9 * z @ z.T + 0.1 * a[block], 0.9
    if tune:
        means = [[m.diagonal().mean(), m[~np.eye(35, dtype=bool)].mean()] for m in (g, a[block])]
        slope, level = np.polyfit(*means, 1)
        g, share = level + slope * g, share * slope
    inverse = np.linalg.inv(a)
    inverse[block] += np.linalg.inv(g) - np.linalg.inv(a[block])
    options = {
        "pedigree": pedigree_table(parents, rng),
        "genotypes": jb.read_genotypes(doses, ids=names(rows)),
    }
    problem = problem_for(
        f"single_step(id, blend=0.1, tune={tune})",
        "animal",
        np.linalg.inv(inverse),
        rng,
        traits,
        **options,
    )
    model, solution = assert_everything_agrees(problem, "animal", sampled=traits == 1)
    expected = (
        share
        * z.T
        @ np.linalg.solve(g, Answer(problem).effects("animal")[rows])
        / np.sqrt(scale_of(doses))
    )
    np.testing.assert_allclose(
        jb.marker_effects(model, problem.variances, solution).select("^effect.*$"),
        expected[1:],
        atol=1e-6,
    )
    if traits == 1:
        assert_reml_agrees(problem, model, "animal")
        problem.formula = "y0 ~ single_step(id, blend=0, tune=false)"
        with pytest.raises(jb.InputError, match="G is singular; raise blend"):
            problem.build()


def test_a_supplied_inverse_is_matched_by_id():
    rng = np.random.default_rng(2)
    a, order = tabular(random_parents(rng, 30)), rng.permutation(30)
    matrix = jb.read_matrix(np.linalg.inv(a)[np.ix_(order, order)], ids=names(order), inverse=True)
    problem = problem_for("related(id)", "related", a, rng, matrix=matrix)
    assert_everything_agrees(problem, "related", sampled=False)
    problem.records["id"][7] = "stranger"
    with pytest.raises(jb.InputError, match="row 7, column 'id': 'stranger' is not among"):
        problem.build()


def test_validation_is_a_refit_without_the_late_records():
    population = jb.simulate_population(1500)
    formula, variances = "weight ~ herd_year + sex + animal(id)", {"animal": 1.0, "residual": 3.0}
    models = [
        jb.build_model(formula, records, pedigree=population.pedigree)
        for records in (population.records, population.records.filter(pl.col("born") < 2018))
    ]
    focal = np.isin(
        models[0].levels("animal"), population.records.filter(pl.col("born") >= 2018)["id"]
    )
    whole, partial = (
        np.asarray(jb.blup(model, variances).effects["animal"])[focal, 0] for model in models
    )
    a = np.asarray(jb.read_pedigree(population.pedigree).relationship.dense())[np.ix_(focal, focal)]
    covariance = np.cov(whole, partial, ddof=0)
    expected = (
        np.mean(partial - whole),
        covariance[0, 1] / covariance[1, 1],
        np.corrcoef(whole, partial)[0, 1],
        np.sqrt(covariance[0, 1] / (a.diagonal().mean() - a.mean())),
    )
    dates = [f"{year}-06-01" for year in population.records["born"]]
    for table in (
        jb.validate(models[0], variances, population.records["born"], 2018),
        jb.validate(models[0], variances, dates, "2018-01-01"),
    ):
        assert table.row(0) == pytest.approx(("weight", 300, *expected), abs=1e-6)
    with pytest.raises(jb.InputError, match="unlike '01/02/2018'"):
        jb.validate(models[0], variances, dates, "01/02/2018")
