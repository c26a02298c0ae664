"""The likelihoods of classes and counts, their sites, and draws of them."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxblup as jb
from jaxblup.model.likelihoods import LINKS, Slopes
from jaxblup.model.outcomes import outcomes_of
from jaxblup.model.sites import Cavity, renewed

KEY = jax.random.key(0)


def test_the_normal_tail():
    x = np.concatenate([np.linspace(-40, 9, 500), [-1e3, 1e3]])
    np.testing.assert_allclose(LINKS["probit"].log_cdf(x), special.log_ndtr(x), 1e-13, 2e-11)
    single = LINKS["probit"].log_cdf(x.astype(np.float32))
    np.testing.assert_allclose(single, special.log_ndtr(x), 1e-6, 1e-6)


@pytest.mark.parametrize(
    ("trait", "likelihood"),
    [
        ("ordinal(y)", lambda y, t: np.diff(stats.norm.cdf([-99, 0, 1.2, 99][y : y + 2], t))[0]),
        (
            'ordinal(y, link="logit")',
            lambda y, t: np.diff(stats.logistic.cdf([-99, 0, 1.2, 99][y : y + 2], t))[0],
        ),
        ("poisson(y)", lambda y, t: stats.poisson.pmf(y, np.exp(t))),
    ],
)
def test_a_site_gives_the_moments_of_the_true_likelihood(trait, likelihood):
    model = jb.build_model(f"{trait} ~ 1", {"y": [0, 1, 2]})
    (outcome,), mean, variance = outcomes_of(model, np.zeros((1, 1), bool)), 0.4, 0.8
    cavity = Cavity(np.full((1, 3), mean), np.zeros((1, 3)), np.full((1, 3), variance))
    old = Slopes(0, np.zeros((1, 3)), np.full((1, 3), 0.5), None)
    site = renewed(outcome, old, cavity, np.array([1.2]), 1.0)
    ours = 1 / (1 / variance + site.curvature[0])
    t = np.linspace(-8, 8, 401)
    for record, y in enumerate(np.asarray(model.y)[np.asarray(model.order), 0].astype(int)):
        density = stats.norm.pdf(t, mean, variance**0.5) * [likelihood(y, x) for x in t]
        total, first, second = (integrate.trapezoid(density * t**k, t) for k in range(3))
        assert mean + ours[record] * site.slope[0, record] == pytest.approx(first / total, abs=1e-3)
        assert ours[record] == pytest.approx(second / total - (first / total) ** 2, abs=1e-3)


@pytest.fixture(scope="module")
def records():
    rng, size = np.random.default_rng(0), 20_000
    columns = {
        "herd": np.arange(size) // 2,
        "w": rng.normal(size=size),
        "n": rng.integers(1, 9, size),
    }
    classes = {"a": rng.choice([1, 2, 5], size, p=[0.6, 0.3, 0.1]), "b": rng.random(size) < 0.2}
    return (
        columns | classes | {"c": classes["b"], "k": columns["n"] // 2, "m": rng.poisson(2, size)}
    )


@pytest.mark.filterwarnings("ignore:With the logit")
def test_draws_have_the_stated_shares_and_covariances(records):
    traits = "w, ordinal(a), ordinal(b), binomial(c), binomial(k, n), poisson(m, n)"
    model, residual = jb.build_model(f"[{traits}] ~ 1", records), np.eye(6)
    residual[0, 1:3] = residual[1:3, 0] = 0.6
    mean = {"w": 3, "b": 0, "c": 1, "k": -1, "m": 0.5}
    w, a, b, c, k, m = np.asarray(
        jb.simulate(model, {"residual": residual}, key=KEY, mean=mean).y
    ).T
    np.testing.assert_allclose([np.mean(a == x) for x in (1, 2, 5)], [0.6, 0.3, 0.1], atol=0.015)
    assert w[b == 1].mean() == pytest.approx(3 + 0.6 * 2 * stats.norm.pdf(0), abs=0.03)
    both_low = stats.multivariate_normal(cov=[[1, 0.36], [0.36, 1]]).cdf([stats.norm.ppf(0.6), 0])
    assert np.mean((a == 1) & (b == 0)) == pytest.approx(both_low, abs=0.015)
    rates = [c.mean(), k.sum() / records["n"].sum(), m.sum() / records["n"].sum()]
    np.testing.assert_allclose(rates, [special.expit(1), special.expit(-1), np.exp(0.5)], rtol=0.02)


def test_drawn_classes_follow_the_drawn_effects(records):
    model = jb.build_model("ordinal(a) ~ iid(herd)", records)
    given = {"mean": {"a": 0.2}, "thresholds": {"a": [0, 1.5]}}
    effects, y = jb.simulate(model, {"herd": 2.0}, key=KEY, **given)
    place = {level: i for i, level in enumerate(model.levels("herd"))}
    t = 0.2 + np.asarray(effects["herd"])[[place[str(herd)] for herd in records["herd"]], 0]
    for chosen in (t < 0, t > 1):
        expected = stats.norm.sf(1.5, t[chosen]).mean()
        assert np.mean(np.asarray(y)[chosen] == 5) == pytest.approx(expected, abs=0.02)
    with pytest.raises(jb.InputError, match="must rise"):
        jb.simulate(model, {"herd": 2.0}, key=KEY, thresholds={"a": [0, -1]})
    with pytest.raises(jb.InputError, match="frequencies"):
        jb.simulate(model.with_weights(records["n"]), {"herd": 2.0}, key=KEY)
    with pytest.raises(jb.InputError, match=r"ordinal\(a\) cannot be 3"):
        model.with_response(np.where(y == 2, 3, y))


@pytest.mark.filterwarnings("ignore:With the logit")
def test_residuals_that_classes_cannot_have(records):
    model = jb.build_model("[w, ordinal(a), binomial(c)] ~ 1", records)
    with pytest.raises(jb.InputError, match="its variance in 'residual' is 1, not 2"):
        jb.blup(model, {"residual": np.diag([1, 2, 1])})
    with pytest.raises(jb.InputError, match="covariance of 'w' and 'c' in 'residual' must be 0"):
        jb.blup(model, {"residual": [[1, 0, 0.3], [0, 1, 0], [0.3, 0, 1]]})
