"""Variances of classes and counts, against likelihoods that are integrated or written out."""

import json
import warnings

import jax
import numpy as np
import polars as pl
import pytest
from scipy import optimize, special, stats

import jaxblup as jb

KEY = jax.random.key(0)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
LOG_WEIGHTS = np.log(WEIGHTS / WEIGHTS.sum())


def of_class(law):
    def log_likelihood(y, n, t, gap):
        edges = np.array([-np.inf, 0, abs(gap), np.inf])
        return np.log(law.cdf(edges[y + 1] - t) - law.cdf(edges[y] - t) + 1e-300)

    return log_likelihood


TRAITS = {
    "ordinal(y)": of_class(stats.norm),
    'ordinal(y, link="logit")': of_class(stats.logistic),
    "binomial(y, n)": lambda y, n, t, _: stats.binom.logpmf(y, n, special.expit(t)),
    "poisson(y, n)": lambda y, n, t, _: stats.poisson.logpmf(y, n * np.exp(t)),
}


def litters(trait, count=300, size=3):
    """y and n are (litters, size)."""
    rng = np.random.default_rng(0)
    n, t = rng.integers(1, 4, (count, size)), rng.normal(0, 1, (count, 1)) - 0.3
    if trait.startswith("ordinal"):
        y = np.digitize(t + rng.normal(size=n.shape), [0, 1])
    else:
        y = rng.poisson(n * np.exp(t)) if "poisson" in trait else rng.binomial(n, special.expit(t))
    return y, n, {"y": y.ravel(), "n": n.ravel(), "litter": np.arange(y.size) // size}


def maximum(log_likelihood):
    """Over the variance, the mean and the second threshold; with the variance's standard error."""

    def best(variance):
        inner = optimize.minimize(lambda x: -log_likelihood(variance, *x), [-0.3, 1], tol=1e-6)
        return inner.fun, inner.x

    found = optimize.minimize_scalar(lambda v: best(v)[0], bounds=(0.3, 4), options={"xatol": 1e-5})
    bend = (best(found.x + 0.01)[0] + best(found.x - 0.01)[0] - 2 * found.fun) / 1e-4
    return found.x, bend**-0.5, *best(found.x)[1], -found.fun


def patterns(y, n):
    """The distinct litters, and how often each occurs."""
    distinct, counts = np.unique(np.sort(100 * n + y, axis=1), axis=0, return_counts=True)
    return distinct[..., None] % 100, distinct[..., None] // 100, counts


@pytest.mark.parametrize("trait", TRAITS)
def test_expectation_propagation_is_near_the_integrated_likelihood(trait):
    *data, records = litters(trait)
    y, n, counts = patterns(*data)

    def integrated(variance, mean, gap):
        each = TRAITS[trait](y, n, mean + variance**0.5 * NODES, gap).sum(axis=1)
        return counts @ special.logsumexp(each + LOG_WEIGHTS, axis=1)

    variance, error, _, gap, _ = maximum(integrated)
    fit = jb.reml(jb.build_model(f"{trait} ~ iid(litter)", records))
    assert fit.converged and fit.method == "exact" and fit.loglik is None
    assert fit.variances["litter"].item() == pytest.approx(variance, abs=error / 4)
    assert fit.standard_errors["litter"].item() == pytest.approx(error, rel=0.15)
    assert fit.thresholds == ({"y": pytest.approx([0, gap], abs=0.01)} if "ord" in trait else {})


@pytest.mark.parametrize("trait", ["ordinal(y)", "poisson(y, n)"])
def test_laplace_maximises_its_likelihood(trait):
    *data, records = litters(trait, 40)
    y, n, counts = patterns(*data)

    def approximate(variance, mean, gap):
        u, steps = np.zeros(len(y)), np.array([-1e-3, 0, 1e-3])
        for _ in range(12):
            at = u[:, None] + steps
            joint = TRAITS[trait](y, n, mean + at[:, None], gap).sum(axis=1) - at**2 / 2 / variance
            bend = joint @ [-1e6, 2e6, -1e6]
            u += np.clip(joint @ [-500, 0, 500] / bend, -1, 1)
        return counts @ (joint[:, 1] - np.log(variance * bend) / 2)

    fit = jb.reml(jb.build_model(f"{trait} ~ iid(litter)", records), method="laplace")
    gap = fit.thresholds.get("y", [0, 1])[1]
    best = np.array([fit.variances["litter"].item(), fit.solution.fixed.item(), gap])
    assert fit.loglik == pytest.approx(approximate(*best), abs=1e-4)
    assert fit.aic == pytest.approx(2 * (2 + len(fit.thresholds)) - 2 * fit.loglik)
    for step in 1e-2 * np.eye(3):
        assert approximate(*best + step) == pytest.approx(approximate(*best - step), abs=3e-5)


def test_laplace_tests_fixed_and_random_terms(reference):
    """The figures are those of lme4's glmer."""
    formula, file = "binomial(incidence, size) ~ iid(herd)", reference / "cbpp/records.csv"
    null, full = (
        jb.reml(jb.build_model(formula + more, file), method="laplace")
        for more in ("", " + factor(period)")
    )
    test = jb.likelihood_ratio_test(null, full)
    assert test.mixture == {3: 1.0} and test.statistic == pytest.approx(25.61, abs=0.01)
    assert full.aic == pytest.approx(194.053, abs=0.002)
    other = jb.reml(jb.build_model(formula + " + lin(size)", file), method="laplace")
    with pytest.raises(jb.InputError, match="fixed effects are not nested"):
        jb.likelihood_ratio_test(other, full)


@pytest.mark.parametrize("method", ["exact", "laplace"])
def test_frequencies_and_trials_are_repeated_records(method):
    *_, records = litters("binomial(y, n)", 60)
    table = pl.DataFrame(records).with_columns(others=pl.col("n") - pl.col("y"))
    parts = [table.select("litter", w=w, y=pl.lit(y)) for w, y in (("y", 1), ("others", 0))]
    weighted = pl.concat(parts).filter(pl.col("w") > 0)
    repeated = weighted[np.repeat(np.arange(len(weighted)), weighted["w"])]
    models = [
        jb.build_model('binomial(y, n, link="probit") ~ iid(litter)', table),
        jb.build_model("ordinal(y) ~ iid(litter)", weighted, weights="w"),
        jb.build_model("ordinal(y) ~ iid(litter)", repeated),
    ]
    fits = [jb.reml(model, method=method) for model in models]
    estimates = [(f.variances["litter"].item(), f.standard_errors["litter"].item()) for f in fits]
    assert (abs(np.array(estimates) / estimates[2] - 1) < [2e-3, 2e-2]).all()


@pytest.fixture(scope="module")
def calving():
    """Birth weight with a binary trait, each lacking at times."""
    population, rng = jb.simulate_population(3_000), np.random.default_rng(0)
    truth = {"animal": np.array([[1, 0.3], [0.3, 0.45]]), "residual": np.array([[3, 1], [1, 1]])}
    lost = rng.integers(0, 6, 3_000)
    records = population.records.with_columns(
        weight=np.where(lost == 0, np.nan, rng.random(3_000)),
        hard=np.where(lost == 1, np.nan, rng.random(3_000) < 0.25),
    )
    formula = "[weight, ordinal(hard)] ~ sex + animal(id)"
    model = jb.build_model(formula, records, pedigree=population.pedigree)
    return jb.reml(model.with_response(jb.simulate(model, truth, key=KEY).y)), truth


def test_a_threshold_trait_with_a_gaussian_one(calving):
    exact, truth = calving
    sampled = jb.reml(exact.model, key=KEY, method="ai", samples=32)
    assert exact.converged and sampled.converged
    for name, matrix in truth.items():
        assert (
            abs(exact.variances[name] - matrix) <= 3 * exact.standard_errors[name] + 1e-12
        ).all()
        gap = abs(sampled.variances[name] - exact.variances[name])
        assert (gap <= 4 * sampled.monte_carlo_errors[name] + 1e-12).all()


def test_heritability_on_both_scales(calving, tmp_path):
    fit, _ = calving
    additive, share = (
        fit.variances["animal"][1, 1],
        np.asarray(fit.model.y)[fit.model.observed[:, 1], 1].mean(),
    )
    assert fit.heritability["hard"].value == pytest.approx(additive / (additive + 1))
    factor = stats.norm.pdf(stats.norm.ppf(share)) ** 2 / (share * (1 - share))
    observed = np.array(fit.heritability["hard (observed)"])
    np.testing.assert_allclose(observed, factor * np.array(fit.heritability["hard"]), rtol=1e-6)
    jb.save(tmp_path / "fit", fit)
    assert repr(jb.load(tmp_path / "fit")) == repr(fit)


@pytest.mark.parametrize("trait", ['ordinal(y, link="logit")', "poisson(y)"])
def test_the_observed_heritability_is_the_regression_on_the_effects(trait):
    *_, records = litters(trait)
    records["litter"], ids = records["litter"] + 1, np.arange(1, 301)
    founders = {"id": ids, "sire": 0 * ids, "dam": 0 * ids}
    model = jb.build_model(
        f"{trait} ~ animal(id)",
        records | {"id": records["litter"], "row": np.arange(900)},
        pedigree=founders,
    )
    fit = jb.reml(model, fixed={"animal": 0.5})
    u, weights, y = 0.5**0.5 * NODES, np.exp(LOG_WEIGHTS), records["y"]
    if "poisson" in trait:
        expected = y.mean() * np.exp(u - 0.25)
        total = weights @ (expected + expected**2) - y.mean() ** 2
    else:
        above = [np.mean(y > c) for c in (0, 1)]
        cuts = [
            optimize.brentq(lambda c, p=p: weights @ special.expit(u - c) - p, -9, 9) for p in above
        ]
        expected, total = sum(special.expit(u - cut) for cut in cuts), y.var()
    additive = (weights @ (expected * u)) ** 2 / 0.5
    assert fit.heritability["y (observed)"].value == pytest.approx(additive / total, rel=1e-6)


def test_levels_with_few_cases_draw_a_warning():
    rng = np.random.default_rng(0)
    records = {
        "y": rng.random(600) < 0.1,
        "herd": np.arange(600) // 10,
        "pen": np.arange(600) % 23,
    }
    with pytest.warns(jb.DataWarning, match="no finite estimate"):
        model = jb.build_model("ordinal(y) ~ factor(herd) + iid(pen)", records)
    with pytest.warns(jb.JaxblupWarning) as caught:
        jb.reml(model)
    assert any("come out too high" in str(warning.message) for warning in caught)


def test_what_is_refused_by_name(calving):
    fit, _ = calving
    model, variances = fit.model, fit.variances
    calls = [
        lambda: jb.log_likelihood(model, variances),
        lambda: jb.reml_loss(model, variances, key=KEY),
        lambda: jb.reml_evidence(model, variances, key=KEY),
        lambda: jb.reml_init(model, key=KEY),
        lambda: jb.reml_rounds(model, 2, key=KEY),
        lambda: jb.reml(model, key=KEY, method="em"),
        lambda: jb.reml(model, key=KEY, method="ai", draws="fresh"),
        lambda: jb.cross_validate(model, variances, key=KEY),
        lambda: jb.classical.gls(model, variances),
        lambda: jb.likelihood_ratio_test(fit, fit),
        lambda: fit.profile("animal[weight]"),
    ]
    for call in calls:
        with pytest.raises(jb.InputError, match=r"not ordinal\(hard\)"):
            call()
    with pytest.raises(jb.InputError, match="'weight' is Gaussian"):
        jb.reml(model, method="laplace")
    with pytest.raises(jb.InputError, match="are frequencies"):
        jb.reml(model.with_weights(np.full(len(model.y), 2.0)))


def test_the_command_takes_back_its_own_variances(command, tmp_path):
    *_, records = litters("ordinal(y)", 60)
    names = np.array(["=easy", "hard", "worst"])[records["y"]]
    pl.DataFrame(records | {"y": names}).write_csv(tmp_path / "records.csv")
    words = ["fit", tmp_path / "records.csv", "--model", "ordinal(y) ~ iid(litter)", "--out"]
    status, summary, _ = command(*words, tmp_path / "a")
    assert status == 0 and "(=easy|hard)" in summary and "expectation propagation" in summary
    assert command(*words, tmp_path / "b", "--variances", tmp_path / "a/fit.json")[0] == 0
    first, second = (json.loads((tmp_path / own / "fit.json").read_text()) for own in "ab")
    assert first["classes"] == {"y": ["=easy", "hard", "worst"]}
    assert second["thresholds"]["y"] == pytest.approx(first["solver"]["thresholds"]["y"])
    assert 1e-3 < abs(first["thresholds"]["y"][1] - second["thresholds"]["y"][1]) < 0.1
    for trait, reason in (('link="logit"', "probit link"), ('order="hard, =easy, worst"', "order")):
        words[3] = f"ordinal(y, {trait}) ~ iid(litter)"
        status, _, errors = command(*words, tmp_path / "c", "--variances", tmp_path / "a/fit.json")
        assert status == 2 and reason in errors


@pytest.mark.parametrize("first", ["ordinal(a)", "w"])
def test_a_residual_covariance_that_the_model_lacks_does_not_pass_for_another(first):
    rng, litter = np.random.default_rng(0), np.arange(8_000) // 4
    residuals = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 8_000)
    w, other = (rng.normal(0, 0.5, (2_000, 2))[litter] + residuals).T
    records = {"litter": litter, "w": w, "a": w > 0.3, "b": other > 0}
    traits = [first, "binomial(b)"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.ModelWarning)
        joint = jb.reml(jb.build_model(f"[{', '.join(traits)}] ~ iid(litter)", records))
    apart = [jb.reml(jb.build_model(f"{own} ~ iid(litter)", records)).variances for own in traits]
    expected = np.diag([own["litter"].item() for own in apart])
    assert (
        abs(joint.variances["litter"] - expected)
        < np.array([[0.3, 3], [3, 0.3]]) * joint.standard_errors["litter"]
    ).all()
