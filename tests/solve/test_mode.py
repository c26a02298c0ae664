"""The posterior mode of classes and counts, and its errors, against the dense posterior."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import polars as pl
import pytest
from classes import Posterior, in_classes
from genomics import Genotyped, problem_for
from problems import Shape, assert_same_blocks
from scipy import stats

import jaxblup as jb
from jaxblup.exact.mode import exact_mode
from jaxblup.model.named import at_variances

KEY = jax.random.key(0)
CASES = {
    "binary": (0, ["binary"]),
    "maternal": (1, ["ordinal"]),
    "with a Gaussian trait and groups": (2, ["gaussian", "ordinal"]),
    "logits": (3, ["logit", "cases"]),
    "two thresholds through one Gaussian": (4, ["ordinal", "gaussian", "binary"]),
    "rate": (5, ["rate"]),
    "counts": (6, ["count", "probit cases", "gaussian"]),
}


def by_factors(model, variances):
    return exact_mode(*at_variances(model, variances), None)


def assert_same_mode(problem, model, solution, posterior):
    assert solution.converged
    for name in problem.terms:
        ours = problem.ours(model, name, solution.effects[name])
        np.testing.assert_allclose(ours, posterior.effects(name), atol=3e-6)
    for name, ours in solution.thresholds.items():
        expected = posterior.thresholds(posterior.mode, int(name[1:]))
        np.testing.assert_allclose(ours, expected, atol=3e-6)


@pytest.fixture(scope="module")
def case():
    problem = in_classes(*CASES["maternal"])
    return problem, problem.build(), Posterior(problem)


@pytest.mark.parametrize("name", CASES)
def test_the_exact_mode_and_its_pev(name):
    problem = in_classes(*CASES[name], trait_weights=name == "logits")
    model, posterior = problem.build(), Posterior(problem)
    assert_same_mode(problem, model, by_factors(model, problem.variances), posterior)
    errors = jb.pev(model, problem.variances, method="exact", blocks=True)
    assert_same_blocks(problem, model, errors.blocks, posterior, 1e-6)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        (
            "with a Gaussian trait and groups",
            Shape(("age pe", "factor(herd)"), residual_classes=True, record_weights=True),
        ),
        ("rate", None),
    ],
)
def test_the_matrix_free_mode(name, shape):
    problem = in_classes(*CASES[name], shape=shape)
    model = problem.build()
    assert_same_mode(problem, model, jb.blup(model, problem.variances), Posterior(problem))


def test_a_start_and_a_limit_on_the_iterations(case):
    problem, model, posterior = case
    solution = jb.blup(model, problem.variances)
    assert_same_mode(problem, model, solution, posterior)
    with pytest.warns(jb.ConvergenceWarning):
        assert not jb.blup(model, problem.variances, max_iterations=12).converged
    again = jb.blup(model, problem.variances, start=solution)
    assert_same_mode(problem, model, again, posterior)
    assert again.iterations < solution.iterations / 3


def test_sampled_errors_and_contrasts(case):
    problem, model, posterior = case
    solution = by_factors(model, problem.variances)
    expected = np.einsum("iaa->ia", posterior.blocks("animal"))
    errors = jb.pev(model, problem.variances, key=KEY, method="guided", solution=solution)
    ours, noise = (
        problem.ours(model, "animal", x["animal"]) for x in (errors.pev, errors.standard_error)
    )
    assert (abs(ours - expected) < 5 * noise + 1e-5).all() and noise.mean() < 0.15 * expected.mean()
    contrast = jb.contrasts(model, problem.variances, {"a20": 1, "a21": -1}, index=[1, 0])
    among = posterior.error_covariance("animal")[20:22, 0, 20:22, 0]
    assert contrast.pev[0] == pytest.approx(np.array([1, -1]) @ among @ [1, -1], rel=1e-5)


def test_derivatives_in_a_mapped_and_exported_program():
    problem = in_classes(5, ["ordinal"], groups=False, genetic="direct")
    model, variances = problem.build(), problem.variances

    def summed(scale):
        solution = jb.blup(model, variances | {"animal": scale * variances["animal"]})
        return (solution.effects["animal"] ** 2).sum() + solution.thresholds["y0"].sum()

    def dense(scale):
        own = Posterior(replace_variances(problem, animal=scale * variances["animal"]))
        return (own.effects("animal") ** 2).sum() + own.thresholds(own.mode, 0).sum()

    scales = np.array([1.0, 2.0])
    program = jax.export.export(jax.jit(jax.vmap(jax.value_and_grad(summed))))(scales)
    values, slopes = program.call(scales)
    np.testing.assert_allclose(values, [dense(x) for x in scales], rtol=1e-6)
    assert slopes[1] == pytest.approx((dense(2.001) - dense(1.999)) / 0.002, rel=1e-4)


def replace_variances(problem, **changed):
    other = replace(problem, variances=problem.variances | changed)
    other.kinds, other.sizes = problem.kinds, problem.sizes
    return other


@pytest.fixture
def herds():
    """Herd 0 is all low and herd 1 all high. So is the first pen, once those are left out."""
    rng, population = np.random.default_rng(0), jb.simulate_population(400)
    herd, pen, y = (rng.integers(0, count, 400) for count in (12, 4, 3))
    y = np.select([herd == 0, herd == 1, pen == 0], [0, 2, 0], y)
    records = population.records.with_columns(herd=herd, pen=pen, y=y)
    formula = "ordinal(y) ~ factor(herd) + factor(pen) + animal(id)"
    with pytest.warns(jb.DataWarning, match=r"herd 0 \(-inf\); herd 1 \(inf\); pen 0 \(-inf\)"):
        model = jb.build_model(formula, records, pedigree=population.pedigree)
    rest = records.filter(pl.col("herd") > 1, pl.col("pen") > 0)
    return model, jb.build_model(formula, rest, pedigree=population.pedigree)


def test_extreme_levels_leave_the_rest_as_it_is_without_them(herds):
    (model, rest), variances = herds, {"animal": 0.4}
    expected = jb.breeding_values(rest, by_factors(rest, variances), jb.pev(rest, variances))
    for solution in (jb.blup(model, variances), by_factors(model, variances)):
        ours = jb.breeding_values(model, solution, jb.pev(model, variances, solution=solution))
        np.testing.assert_allclose(ours.drop("id"), expected.drop("id"), atol=1e-6)
    table = jb.fixed_effects(model, solution, jb.fixed_standard_errors(model, variances))
    infinite = table.filter(pl.col("estimate").is_infinite())
    assert infinite["term", "level", "estimate", "std_error"].rows() == [
        ("herd", "0", -np.inf, np.inf),
        ("herd", "1", np.inf, np.inf),
        ("pen", "0", -np.inf, np.inf),
    ]
    errors = jb.fixed_standard_errors(rest, variances)
    finite = jb.fixed_effects(rest, by_factors(rest, variances), errors)["estimate", "std_error"]
    ours = table.filter(pl.col("estimate").is_finite())["estimate", "std_error"]
    np.testing.assert_allclose(ours, finite, atol=1e-6)


def test_the_probabilities_of_classes(herds):
    model, _ = herds
    solution = by_factors(model, {"animal": 0.4})
    new = {"id": ["A400"] * 4, "herd": [5, 0, 1, 1], "pen": [2, 2, 2, 0]}
    with pytest.warns(jb.DataWarning, match="1 prediction"):
        predicted = jb.predict(model, solution, new)
    effects = dict(
        jb.fixed_effects(model, solution)
        .select(pl.col("term") + pl.col("level"), "estimate")
        .rows()
    )
    t = (
        effects["herd5"]
        + effects["pen2"]
        + jb.breeding_values(model, solution).filter(id="A400")["ebv_y"].item()
    )
    shares = np.diff(stats.norm.cdf([-np.inf, *solution.thresholds["y"], np.inf], t))
    assert predicted.columns == ["y", "y_link", "y_p_0", "y_p_1", "y_p_2"]
    assert predicted.row(0) == pytest.approx([shares @ [0, 1, 2], t, *shares])
    assert predicted[1:].rows() == [(0, -np.inf, 1, 0, 0), (2, np.inf, 0, 0, 1), (None,) * 5]


def test_a_covariate_that_separates_the_classes_is_told_from_a_strong_one():
    rng = np.random.default_rng(0)
    x, treated, herd = rng.normal(size=500), rng.random(500) < 0.1, rng.integers(0, 20, 500)
    records = {"x": x, "dose": 1.5 + treated, "herd": herd, "y": 3 * x + rng.normal(size=500) > 0}
    formula = "ordinal(y) ~ x + dose + iid(herd)"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert abs(by_factors(jb.build_model(formula, records), {"herd": 0.1}).fitted).max() > 7
    records["y"] |= treated
    with pytest.warns(jb.AliasingWarning, match="separates the classes of 'y'"):
        by_factors(jb.build_model(formula, records), {"herd": 0.1})


def test_single_step_and_its_marker_effects():
    animals = Genotyped.random(0)
    problem = problem_for(
        "single_step(id)", "animal", animals.h(0.05, True), animals.rng, **animals.options()
    )
    problem.y[:] = np.digitize(problem.y, np.quantile(problem.y, [0.3, 0.7]))
    problem.formula = "ordinal(y0) ~ single_step(id, blend=0.05, tune=true)"
    problem.kinds = ["ordinal"]
    problem.sizes, model = np.ones(problem.y.shape), problem.build()
    solution = jb.blup(model, problem.variances)
    assert_same_mode(problem, model, solution, Posterior(problem))
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # as it would if they did not give back the breeding values
        assert jb.marker_effects(model, problem.variances, solution)["effect_y0"].std() > 0


def test_the_parts_of_a_breeding_value_add_up(case):
    problem, model, _ = case
    solution = by_factors(model, problem.variances)
    parts = jb.decompose(model, problem.variances, solution)
    total = parts["parents_y0"] + parts["own_y0"] + parts["progeny_y0"]
    np.testing.assert_allclose(total, solution.effects["animal"][:, 0], atol=1e-8)
    assert parts["own_y0"].std() > 0.01


def test_classes_that_only_extreme_levels_have():
    rng = np.random.default_rng(0)
    herd, pen = rng.integers(0, 8, 300), rng.integers(0, 9, 300)
    y = np.select([herd == 0, herd == 1, herd == 2], [0, 1, 5], rng.integers(2, 5, 300))
    records = {"herd": herd, "pen": pen, "y": y, "x": (herd == 0) * rng.random(300)}
    with pytest.warns(jb.DataWarning, match="3 fixed level"):
        model = jb.build_model("ordinal(y) ~ factor(herd) + x + iid(pen)", records)
    solution = by_factors(model, {"pen": 0.2})
    assert solution.residual < 1e-6
    assert np.isfinite(solution.thresholds["y"]).tolist() == [False, False, True, True, False]
    predicted = jb.predict(model, solution, {"herd": [0, 1, 2], "pen": [0] * 3, "x": [0.0] * 3})
    assert predicted["y"].to_list() == [0, 1, 5]
    assert jb.fixed_effects(model, solution).filter(term="x")["aliased"].item()


def test_a_start_that_lacked_a_class(case):
    problem, model, posterior = case
    partial = by_factors(model.with_observed(model.y != 1), problem.variances)
    assert_same_mode(problem, model, jb.blup(model, problem.variances, start=partial), posterior)


def test_complete_separation():
    rng = np.random.default_rng(0)
    x, herd, pen = rng.normal(size=200), rng.integers(0, 6, 200), rng.integers(0, 9, 200)
    records, formula = (
        {"x": x, "herd": herd, "pen": pen},
        "ordinal(y) ~ factor(herd) + x + iid(pen)",
    )
    with pytest.warns(jb.JaxblupWarning) as caught:
        by_factors(jb.build_model(formula, records | {"y": x > 0}), {"pen": 0.2})
    assert any("separates the classes" in str(warning.message) for warning in caught)
    with pytest.raises(jb.InputError, match=r"No level of herd .* above the class 1"):
        jb.build_model(formula, records | {"y": rng.integers(0, 2, 200) + (herd > 2)})
