"""`with_observed` gives what a model built without those values gives."""

import dataclasses

import jax
import numpy as np
import polars as pl
import pytest
from dense import Answer, animal_problem
from problems import host_solution, random_problem

import jaxblup as jb

KEY = jax.random.key(0)
METHODS = ("exact", "sampled")
VARIANCES = {"animal": 1.0, "residual": 3.0}


def without(problem, mask):
    y = np.where(mask.reshape(len(mask), -1), problem.y, np.nan)
    records = problem.records | {f"y{t}": column for t, column in enumerate(y.T)}
    return dataclasses.replace(problem, y=y, records=records)


def masks(problem):
    herd, sex = problem.records["herd"], problem.records["sex"]
    random = np.random.default_rng(0).random(len(herd)) < 0.7
    # An absorbed level; a level that was free; the reference level; a factor that becomes nested.
    return np.array([random, herd != 2, sex != "M", sex != "F", (herd < 2) == (sex == "F")])


def test_masks_that_empty_or_confound_levels():
    problem = animal_problem(3, records=120)
    model, variances = problem.build(), problem.variances

    def results(mask):
        masked = model.with_observed(mask)
        solution = jb.blup(masked, variances)
        exact, sampled = (
            jb.log_likelihood(masked, variances, KEY, m, 200) for m in ("exact", "sampled")
        )
        return solution.effects["animal"], solution.converged, exact, sampled

    mapped = jax.jit(jax.vmap(results))(masks(problem))
    for mask, effects, converged, exact, sampled in zip(masks(problem), *mapped):
        rest = without(problem, mask)
        assert converged
        expected = Answer(rest).effects("animal")
        np.testing.assert_allclose(problem.ours(model, "animal", effects), expected, atol=1e-6)
        rebuilt = rest.build()
        assert exact == pytest.approx(float(jb.log_likelihood(rebuilt, variances)))
        assert sampled == pytest.approx(float(exact), abs=0.3)
        fits = [jb.reml(one, fixed={"pe": 0.7}) for one in (model.with_observed(mask), rebuilt)]
        assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-4)


def test_single_values_of_several_traits_with_groups_and_weights():
    problem = random_problem(6, traits=2, genetic="direct", groups="fixed", trait_weights=True)
    model = problem.build()
    mask = np.random.default_rng(0).random(problem.y.shape) < 0.75
    mask[problem.records["pen"] == 0, 0] = mask[problem.records["herd"] == 1, 1] = False
    masked, rest = model.with_observed(mask), without(problem, mask)
    errors = jb.pev(masked, problem.variances, method="exact")
    rebuilt = rest.build()
    fitted = np.asarray(jb.blup(masked, problem.variances).fitted)[rebuilt.rows]
    expected, seen = host_solution(rebuilt, problem.variances).fitted, ~np.isnan(rebuilt.y)
    np.testing.assert_allclose(fitted[seen], expected[seen], rtol=1e-5)
    assert errors.converged and (np.isnan(masked.y) == np.isnan(rest.y)).all()
    logliks = [float(jb.log_likelihood(one, problem.variances)) for one in (masked, rebuilt)]
    assert logliks[0] == pytest.approx(logliks[1])


def test_bad_masks_and_predictions_for_an_emptied_level():
    problem = animal_problem(3)
    model = problem.build()
    for mask, message in [(np.ones(70), "True or False"), (np.zeros(70, bool), "no value of 'y0'")]:
        with pytest.raises(jb.InputError, match=message):
            model.with_observed(mask)
    females = model.with_observed(problem.records["sex"] == "F")
    with pytest.warns(jb.DataWarning, match="left empty"):
        predicted = jb.predict(females, jb.blup(females, problem.variances), problem.records)
    assert (predicted["y0"].is_null().to_numpy() == (problem.records["sex"] == "M")).all()


@pytest.mark.parametrize("by", [None, "id", "values"])
def test_cross_validation_predicts_each_fold_from_the_others(by):
    problem = animal_problem(3, records=120)
    model, ids = problem.build(), problem.records["id"]
    result = jb.cross_validate(model, problem.variances, 3, ids if by == "values" else by, key=KEY)
    table = result.predictions
    fold = table["fold"].to_numpy()
    assert by is None or all(len(set(fold[np.array(ids) == name])) == 1 for name in ids)
    rest = without(problem, fold != 1).build()
    expected = jb.predict(rest, host_solution(rest, problem.variances), problem.records)["y0"]
    np.testing.assert_allclose(
        table["predicted"].filter(fold == 1), expected.filter(fold == 1), 1e-5
    )
    rmse = np.sqrt(((table["predicted"] - table["observed"]) ** 2).mean())
    assert result.summary["rmse"].item() == pytest.approx(rmse)


def test_a_herd_that_is_left_out_whole_has_no_prediction():
    problem = animal_problem(3, records=120)
    with pytest.warns(jb.DataWarning, match="120 value"):
        result = jb.cross_validate(problem.build(), problem.variances, by="herd", key=KEY)
    assert result.summary["rmse"].item() is None and result.summary["predictive_ability"].item() > 0


def test_a_mask_moves_the_base_of_the_groups_as_building_does():
    problem = random_problem(6, traits=1, genetic="direct", groups="fixed")
    model, rng = problem.build(), np.random.default_rng(0)
    rows = model.fixed.groups[0].rows(0)
    base = int(np.argmin(model.fixed.free[rows, 0]))
    shares = model.description.group_fractions.toarray()[model.term().incidences[0].index, base]
    mask = np.asarray(model.in_given_order(shares <= np.quantile(shares, 0.4))) | (
        rng.random(len(shares)) < 0.05
    )
    kept = np.zeros(len(problem.y), bool)
    kept[model.rows] = mask
    rebuilt = without(problem, kept).build()
    assert rebuilt.fixed.free[rebuilt.fixed.groups[0].rows(0), 0][base]

    def values(model):
        return jb.blup(model, problem.variances).effects["animal"]

    traced = jax.jit(lambda mask: values(model.with_observed(mask)))
    for ours in (values(model.with_observed(mask)), traced(mask)):
        np.testing.assert_allclose(ours, values(rebuilt), atol=1e-5 * abs(ours).max())


def covariate_model(formula, scale=1.0):
    pedigree, records, _ = jb.simulate_population(300)
    x = np.random.default_rng(0).uniform(size=300)
    records = records.with_columns(x=scale * x, weight=records["weight"] + 3 * np.sin(25 * x))
    return jb.build_model(formula, records, pedigree=pedigree), records, pedigree


def test_a_mask_that_narrows_a_covariate():
    formula = "weight ~ poly(x, 3) + animal(id)"
    model, records, pedigree = covariate_model(formula)
    mask = records["x"] < 0.15
    masked = model.with_observed(mask)
    rebuilt = jb.build_model(formula, records.filter(mask), pedigree=pedigree)
    ours, theirs = (jb.blup(one, VARIANCES).effects["animal"] for one in (masked, rebuilt))
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
    sampled = jb.log_likelihood(masked, VARIANCES, KEY, "sampled", 128)
    assert abs(sampled - jb.log_likelihood(masked, VARIANCES)) < 0.3
    with jax.enable_x64(False):
        assert covariate_model(formula)[0].with_observed(records["x"] < 0.25).fixed.free.all()
    assert f"with_observed: {(~mask).sum()} of the 300" in repr(masked)
    assert "with_observed" not in repr(model)


@pytest.mark.parametrize("x64", [True, False])
def test_great_changes_of_scale_change_no_result(x64):
    with jax.enable_x64(x64):
        model = covariate_model("weight ~ herd_year + sex + sex:x + animal(id)")[0]
        x = model.covariates["x"]

        def results(factor, shift, weight):
            moved = model.with_covariate("x", factor * x + shift).with_weights(weight + 0 * x)
            variances = VARIANCES | {"residual": 3.0 * weight}
            exact, sampled = (jb.log_likelihood(moved, variances, KEY, m, 16) for m in METHODS)
            return jb.blup(moved, variances).effects["animal"], sampled - exact

        traced = jax.jit(results)
        values, noise = traced(1.0, 0.0, 1.0)
        changes = [
            (1e4, 0.0, 1.0),
            (1e-6, 0.0, 1.0),
            (1.0, 50.0 if x64 else 6.0, 1.0),
            (1.0, 0.0, 1e6),
        ]
        for ours, gap in (traced(*change) for change in [*changes, (1e4, 0.0, 1e-6)]):
            np.testing.assert_allclose(ours, values, atol=1e-6 if x64 else 2e-3)
            assert abs(gap - noise) < 0.05
        eager = jb.blup(model.with_covariate("x", 1e4 * x), VARIANCES).effects["animal"]
        np.testing.assert_allclose(eager, values, atol=1e-6 if x64 else 2e-3)


def test_a_large_covariate_hides_no_lost_level_from_cross_validation():
    model = covariate_model("weight ~ herd_year + x + animal(id)", scale=1e4)[0]
    with pytest.warns(jb.DataWarning, match="300 value"):
        jb.cross_validate(model, VARIANCES, 3, "herd_year", key=KEY)


def test_values_in_cells_that_are_not_observed_count_nowhere():
    model, records, pedigree = covariate_model("weight ~ sex + animal(id)")
    mask = np.arange(300) % 3 > 0
    filled = model.with_observed(mask).with_response(model.y)
    rebuilt = jb.build_model("weight ~ sex + animal(id)", records.filter(mask), pedigree=pedigree)
    assert jb.cross_validate(filled, VARIANCES, 2, key=KEY).summary["records"].item() == 200
    with pytest.raises(jb.InputError, match="same records"):
        jb.likelihood_ratio_test(jb.reml(model, fixed={"animal": 0.1}), jb.reml(filled))
    cut = records["born"].max() - 1
    ours = jb.validate(filled, VARIANCES, records["born"], cut)
    theirs = jb.validate(rebuilt, VARIANCES, records["born"].filter(mask), cut)
    np.testing.assert_allclose(ours.drop("effect"), theirs.drop("effect"), atol=1e-4)


def grouped_model(formula):
    """Two groups of about equal share, and a few records whose dam is unknown."""
    _, records, pedigree = covariate_model("weight ~ animal(id)")
    group = pl.when(pl.int_range(300) % 2 == 0).then(pl.lit("G0")).otherwise(pl.lit("G1"))
    records = records.with_columns(dam=pedigree["dam"]).slice(27)
    pedigree = pedigree.with_columns(pl.col("sire", "dam").fill_null(group))
    return jb.build_model(
        formula, records, pedigree=jb.read_pedigree(pedigree, groups=["G0", "G1"])
    )


@pytest.mark.filterwarnings("ignore::jaxblup.DataWarning")
def test_folds_keep_the_base_of_the_groups():
    model, variances = grouped_model("weight ~ animal(id, dam)"), VARIANCES | {"animal": np.eye(2)}
    predictions = jb.cross_validate(model, variances, 8, key=KEY).predictions
    assert not predictions["predicted"].null_count()


def test_the_groups_of_a_random_regression_follow_its_covariate():
    model = grouped_model("weight ~ animal(1 + x | id)")
    scaled = model.with_covariate("x", 1e4 * model.covariates["x"])
    ours = jb.blup(scaled, VARIANCES | {"animal": np.diag([1, 1e-8])}).fitted
    np.testing.assert_allclose(ours, jb.blup(model, VARIANCES | {"animal": np.eye(2)}).fitted, 1e-6)


def test_a_shift_costs_a_large_nested_covariate_no_iterations():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 4040))
    records = {"herd": np.arange(4040) // 4, "pen": rng.integers(0, 50, 4040), "x": x, "y": y}
    model = jb.build_model("y ~ factor(herd) + factor(herd):x + iid(pen)", records)
    variances = {"pen": 1.0, "residual": 1.0}
    plain, moved = (jb.blup(model.with_covariate("x", z), variances) for z in (x, 1e3 * (x + 200)))
    assert moved.iterations <= plain.iterations + 2
    np.testing.assert_allclose(moved.effects["pen"], plain.effects["pen"], atol=1e-7)


def test_a_covariate_that_becomes_aliased_in_float32():
    with jax.enable_x64(False):
        model, records, pedigree = covariate_model("weight ~ herd_year + sex + x + animal(id)")
        simpler = jb.build_model(
            "weight ~ herd_year + sex + animal(id)", records, pedigree=pedigree
        )
        aliased = model.with_covariate("x", 0.01 * (records["sex"] == "M").to_numpy())
        ours, theirs = (jb.blup(one, VARIANCES).effects["animal"] for one in (aliased, simpler))
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_mapped_weights_keep_their_branch():
    model = covariate_model("weight ~ sex + x + animal(id)")[0]
    mapped = jax.vmap(lambda weights: model.with_weights(weights).fixed.whitening)
    weights = np.array([[2.0], [1e4]]) * np.ones(300)
    assert "cond[" in str(jax.make_jaxpr(mapped)(weights))
    expected = np.asarray(model.fixed.whitening)[None] / np.sqrt(weights[:, :1, None, None])
    np.testing.assert_allclose(mapped(weights), expected, rtol=1e-5, atol=1e-9)
