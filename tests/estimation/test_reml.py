import warnings

import jax
import numpy as np
import optax
import pytest
import scipy.stats
from dense import Answer, animal_problem
from problems import random_problem

import jaxblup as jb
from jaxblup.estimation.exact_evidence import exact_evidence
from jaxblup.estimation.rounds import sampled_evidence
from jaxblup.exact.planning import exact_route

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def one():
    problem = animal_problem(5, animals=80, records=96)
    model = problem.build()
    return problem, model, jb.reml(model, method="exact")


@pytest.fixture(scope="module")
def two():
    """Two traits on half-sib families, of very different scales."""
    rng = np.random.default_rng(0)
    records = {
        "sire": np.repeat(np.arange(1, 61), 8),
        "a": rng.normal(size=480),
        "b": rng.normal(size=480),
    }
    records["b"][::5] = np.nan
    model = jb.build_model("[a, b] ~ iid(sire)", records)
    truth = {"sire": [[1, 5e5], [5e5, 1e12]], "residual": [[2, 4e5], [4e5, 3e12]]}
    model = model.with_response(jb.simulate(model, truth, key=KEY).y)
    return model, jb.reml(model, method="exact")


def distance(fit, best):
    """The largest difference, in standard errors."""
    return max(
        np.max(abs(fit.variances[n] - v) / best.standard_errors[n])
        for n, v in best.variances.items()
    )


@pytest.mark.parametrize("seed", [1, 4, 10])
def test_scores_and_information_are_those_of_the_dense_likelihood(seed):
    problem = random_problem(
        seed, traits=2, heritability=0.4, scales=[1, 50], groups=seed == 10 and "fixed"
    )
    model = problem.build()
    state = jb.reml_init(model, key=KEY, samples=2000, batch=250, start=problem.variances)
    parameters, theta = state.parameters, np.asarray(state.theta)
    answers = [
        [Answer(problem, parameters.variances(theta + h * e)) for h in (1e-6, -1e-6)]
        for e in np.eye(len(theta))
    ]
    score = np.array([(up.loglik - down.loglik) / 2e-6 for up, down in answers])
    here = Answer(problem, parameters.variances(theta))
    variates = np.array([(up.v - down.v) / 2e-6 @ here.p @ here.y for up, down in answers])
    information = variates @ here.p @ variates.T / 2
    scale = np.sqrt(np.diag(information))
    exact, sampled = (
        exact_evidence(exact_route(model), model, parameters, theta)[0],
        sampled_evidence(model, state),
    )
    np.testing.assert_allclose((exact.score - score) / scale, 0, atol=1e-4)
    assert (abs(sampled.score - score) < 4.5 * np.sqrt(np.diag(sampled.noise)) + 1e-3 * scale).all()
    for evidence in (exact, sampled):
        np.testing.assert_allclose(
            (evidence.information - information) / np.outer(scale, scale), 0, atol=2e-3
        )


@pytest.mark.parametrize("formulation", ["gc2", "fl", "af3", "nf2"])
def test_other_formulations_estimate_the_same_trace(two, formulation):
    model, best = two
    state = jb.reml_init(
        model, key=KEY, samples=500, batch=32, start=best.variances, formulation=formulation
    )
    evidence = sampled_evidence(model, state)
    np.testing.assert_allclose(evidence.score / np.sqrt(np.diag(evidence.information)), 0, atol=0.2)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "em"},
        {"method": "gradient"},
        {"method": "gradient", "optimiser": optax.sgd(2e-3, momentum=0.5), "draws": "fresh"},
        {"method": "ai", "draws": "fresh"},
    ],
)
def test_every_algorithm_reaches_the_exact_estimates(two, options):
    model, best = two
    fit = jb.reml(model, key=KEY, samples=128, **options)
    assert fit.converged and distance(fit, best) < 0.4


def test_an_em_round_is_the_mendelian_update(one):
    problem, model, _ = one
    state = jb.reml_init(
        model, key=KEY, method="em", samples=4000, batch=32, start=problem.variances
    )
    answer, inverse = (
        Answer(problem, state.variances),
        np.linalg.inv(problem.terms["animal"].kinship),
    )
    u, errors = answer.effects("animal")[:, 0], answer.error_covariance("animal")[:, 0, :, 0]
    expected = (u @ inverse @ u + np.trace(inverse @ errors)) / 80
    np.testing.assert_allclose(jb.reml_round(model, state).variances["animal"], expected, rtol=3e-3)


def test_slow_em_is_not_called_converged(one):
    with pytest.warns(jb.ConvergenceWarning, match="out of rounds"):
        fit = jb.reml(one[1], key=KEY, method="em", start={"animal": 0.01}, max_rounds=10)
    steps = np.diff([past["variances"]["animal"].item() for past in fit.history])
    assert abs(steps[-1]) < 1e-3 and not fit.converged and fit.rounds == 10


@pytest.mark.parametrize("method", ["exact", "ai"])
def test_starts_a_thousand_times_off(two, method):
    model, best = two
    usual = jb.reml(model, key=KEY, method=method)
    for sire, residual in [(1e3, 1e3), (1e-3, 1e-3), (1e3, 1e-3), (1e-3, 1e3)]:
        start = {
            "sire": sire * best.variances["sire"],
            "residual": residual * best.variances["residual"],
        }
        fit = jb.reml(model, key=KEY, method=method, start=start)
        assert fit.converged and distance(fit, usual) < 0.02


@pytest.mark.parametrize("method", ["exact", "ai", "em", "gradient"])
def test_boundaries_are_held_and_flagged(two, method):
    model, rng = two[0], np.random.default_rng(1)
    noise = rng.normal(size=(60, 8, 2))
    noise -= 0.7 * noise.mean(axis=1, keepdims=True)  # families differ less than chance allows
    options = {
        "key": KEY,
        "method": method,
        "samples": 128 if method in ("em", "gradient") else None,
    }
    with pytest.warns(jb.ConvergenceWarning, match="'sire' is held at zero"):
        fit = jb.reml(model.with_response(noise.reshape(-1, 2)), **options)
    assert (
        fit.converged and not fit.variances["sire"].any() and not fit.standard_errors["sire"].any()
    )
    with pytest.warns(jb.ConvergenceWarning, match="correlation of ±1"):
        fit = jb.reml(
            model.with_response((noise + rng.normal(size=(60, 1, 1)) * [1, -2]).reshape(-1, 2)),
            **options,
        )
    assert fit.converged and fit.correlations("sire").value[0, 1] == pytest.approx(-1)


def test_a_residual_that_vanishes_is_flagged():
    records = {
        "line": np.repeat(np.arange(1, 21), 3),
        "y": np.repeat(np.random.default_rng(0).normal(size=20), 3),
    }
    with pytest.warns(jb.ConvergenceWarning, match="'residual' is held at zero"):
        fit = jb.reml(jb.build_model("y ~ iid(line)", records))
    assert not fit.unidentified
    assert fit.converged and fit.variances["line"].item() == pytest.approx(
        np.var(records["y"][::3], ddof=1), rel=1e-3
    )


@pytest.mark.parametrize("method", ["exact", "ai"])
def test_what_the_data_cannot_separate_is_named(method):
    population = jb.simulate_population(600)
    weight, male = population.records["weight"], population.records["sex"] == "M"
    records = population.records.with_columns(m=weight.set(~male, None), f=weight.set(male, None))
    formula = "m ~ herd_year + animal(id) + pe(id); f ~ herd_year + animal(id) + iid(herd_year)"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jb.reml(
            jb.build_model(formula, records, pedigree=population.pedigree), key=KEY, method=method
        )
    assert any(
        w.category is jb.AliasingWarning and "cannot separate" in str(w.message) for w in caught
    )
    assert fit.converged and fit.unidentified == [
        "pe",
        "herd_year",
        "residual[m]",
        "residual[m, f]",
    ]
    assert np.isnan(fit.standard_errors["pe"]).all() and "not estimable" in str(fit)
    assert np.isfinite(fit.heritability["m"].standard_error) and np.isnan(
        fit.repeatability["m"].standard_error
    )
    assert fit.parameters == 5


def test_fixed_parameters_and_likelihood_ratio_tests(one, two):
    problem, model, best = one
    null = jb.reml(model, fixed={"pe": 0})
    assert null.variances["pe"] == 0 and null.parameters == 2 and not null.boundary
    test = jb.likelihood_ratio_test(null, best)
    assert test.statistic == pytest.approx(
        2 * (Answer(problem, best.variances).loglik - Answer(problem, null.variances).loglik)
    )
    assert test.p_value == pytest.approx(scipy.stats.chi2.sf(test.statistic, 1) / 2)
    assert best.aic == pytest.approx(6 - 2 * best.loglik)

    model, best = two
    apart = jb.reml(model, fixed={"sire": [[None, 0], [0, None]]})
    assert apart.variances["sire"][0, 1] == 0 and jb.likelihood_ratio_test(apart, best).mixture == {
        1: 1
    }
    assert jb.reml(model, fixed={"sire": [[None, 3e6], [3e6, None]]}).variances["sire"][
        0, 1
    ].item() == pytest.approx(3e6)
    with pytest.raises(jb.InputError, match="same records"):
        jb.likelihood_ratio_test(null, best)


def test_functions_of_the_variances(one, two):
    fit = one[2]
    by_hand = fit.estimate(
        lambda v: (v["animal"] + v["pe"]) / (v["animal"] + v["pe"] + v["residual"])
    )
    np.testing.assert_allclose(np.ravel(by_hand), fit.repeatability["y0"])
    by_hand = fit.estimate(lambda v: v["animal"] / (v["animal"] + v["pe"] + v["residual"]))
    np.testing.assert_allclose(np.ravel(by_hand), fit.heritability["y0"])
    fit = two[1]
    by_hand = fit.estimate(lambda v: v["sire"][0, 1] / (v["sire"][0, 0] * v["sire"][1, 1]) ** 0.5)
    np.testing.assert_allclose(by_hand, np.array(fit.correlations("sire"))[:, 0, 1])


@pytest.mark.parametrize(
    ("genetic", "heritability"),
    [("sire", 4 * 2 / 10), ("sire_mgs", 4 * 2 / 10.5), ("maternal", 2 / (2 + 1 - 0.5 + 8))],
)
def test_heritability_follows_the_kind_of_model(genetic, heritability):
    problem = random_problem(1, traits=1, genetic=genetic, groups=False)
    term = {
        "sire": "animal(sire)",
        "sire_mgs": "sire_mgs(sire, mgs)",
        "maternal": "animal(id, dam)",
    }[genetic]
    model = jb.build_model(f"y0 ~ {term}", problem.records, pedigree=problem.options["pedigree"])
    matrix = [[2, -0.5], [-0.5, 1]] if genetic == "maternal" else 2
    fit = jb.reml(model, fixed={problem.main: matrix, "residual": 8})
    assert fit.heritability["y0"].value == pytest.approx(heritability)


def test_a_constant_trait_is_refused():
    with pytest.raises(jb.InputError, match="Nothing varies in 'y'"):
        jb.reml(jb.build_model("y ~ iid(g)", {"y": [3.0] * 6, "g": list("aabbcc")}))
