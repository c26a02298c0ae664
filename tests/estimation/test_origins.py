"""A random regression with an unstructured G is one model, wherever its covariate's zero lies."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxblup as jb
from jaxblup.model.variances import as_matrices
from jaxblup.report.summary import notes_on_origin

pytestmark = pytest.mark.filterwarnings("error::jaxblup.JaxblupWarning")
FORMULA = "y ~ lin(t) + iid(1 + lin(t) | id)"
RNG = np.random.default_rng(0)
ANIMAL, T = np.repeat(np.arange(20), 5), np.tile(np.arange(5.0), 20)
Y = RNG.normal(size=20)[ANIMAL] * 2 + RNG.normal(size=20)[ANIMAL] * (T - 2) + RNG.normal(size=100)
X = np.column_stack([np.ones(100), T])
G = np.array([[4, -0.5], [-0.5, 0.25]])


def model_from(origin, formula=FORMULA):
    return jb.build_model(formula, {"id": [f"a{k}" for k in ANIMAL], "t": T + origin, "y": Y})


def moved(matrix, origin):
    shift = np.array([[1, -origin], [0, 1]])
    return shift @ np.asarray(matrix) @ shift.T


def dense_loglik(matrix, residual):
    V = (ANIMAL[:, None] == ANIMAL) * (X @ matrix @ X.T) + residual * np.eye(100)
    inverse = np.linalg.inv(V)
    information, sums = X.T @ inverse @ X, X.T @ inverse @ Y
    squares = Y @ inverse @ Y - sums @ np.linalg.solve(information, sums)
    logdet = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]
    return -(logdet + squares + 98 * np.log(2 * np.pi)) / 2


@pytest.fixture(scope="module")
def near():
    return jb.reml(model_from(0))


@pytest.mark.parametrize("origin", [2015, 45_000, 202_401])
def test_the_likelihood_and_its_gradient(origin):
    model = model_from(origin)

    def loglik(residual):
        return jb.log_likelihood(model, {"id": moved(G, origin), "residual": residual})

    value, slope = jax.value_and_grad(loglik)(1.0)
    assert [float(loglik(1.0)), value] == pytest.approx([dense_loglik(G, 1)] * 2, abs=1e-4)
    right = (dense_loglik(G, 1 + 1e-5) - dense_loglik(G, 1 - 1e-5)) / 2e-5
    assert slope == pytest.approx(right, rel=1e-4)


def test_reml_finds_the_dense_optimum():
    def loss(p):
        root = np.array([[p[0], 0], [p[1], p[2]]])
        return -dense_loglik(root @ root.T, p[3] ** 2)

    best = minimize(loss, [2, -0.5, 0.5, 1])
    assert jb.reml(model_from(45_000)).loglik == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.parametrize("origin", [2015, 202_401])
def test_estimates_errors_and_tests_do_not_depend_on_the_origin(near, origin):
    fit = jb.reml(model_from(origin))
    np.testing.assert_allclose(fit.variances["id"], moved(near.variances["id"], origin), 2e-3)
    np.testing.assert_allclose(fit.history[-1]["variances"]["id"], fit.variances["id"], 1e-9)
    slopes = np.array([[1, -2 * origin, origin**2], [0, 1, -origin], [0, 0, 1]])
    errors = np.sqrt(np.diag(slopes @ near.uncertainty.covariance[:3, :3] @ slopes.T))
    np.testing.assert_allclose(fit.standard_errors["id"][np.tril_indices(2)], errors, 2e-3)
    np.testing.assert_allclose(fit.solution.fitted, near.solution.fitted, atol=2e-3)
    at = np.array([1, origin + 2.0])
    ours = fit.estimate(lambda v: at @ v["id"] @ at)
    right = near.estimate(lambda v: (at - [0, origin]) @ v["id"] @ (at - [0, origin]))
    np.testing.assert_allclose(ours, right, 2e-3)
    tests = [jb.wald(one).select("denominator_df", "f").row(0) for one in (fit, near)]
    np.testing.assert_allclose(*tests, 2e-3)


def test_a_start_and_a_held_slope_are_in_the_given_coordinates(near):
    held = {"id": [[None, None], [None, 0.5]]}
    fit = jb.reml(model_from(45_000), fixed=held, start={"id": moved(G, 45_000)})
    right = jb.reml(model_from(0), fixed=held)
    assert fit.variances["id"][1, 1] == pytest.approx(0.5)
    assert fit.loglik == pytest.approx(right.loglik, abs=1e-4)


def test_a_checkpoint_is_resumed(near, tmp_path):
    model, checkpoints = model_from(45_000), jb.Checkpoints(tmp_path, every=0)
    with pytest.warns(jb.ConvergenceWarning):
        jb.reml(model, checkpoints=checkpoints, max_rounds=2)
    assert jb.reml(model, checkpoints=checkpoints).loglik == pytest.approx(near.loglik, abs=1e-4)


def test_a_checkpoint_made_without_centring_is_accepted(near, tmp_path, monkeypatch):
    model, checkpoints = model_from(2015), jb.Checkpoints(tmp_path, every=0)
    with monkeypatch.context() as patch, pytest.warns(jb.JaxblupWarning):
        patch.setattr("jaxblup.model.centring.CENTRED_FROM", np.inf)
        jb.reml(model, checkpoints=checkpoints, max_rounds=2)
    assert jb.reml(model, checkpoints=checkpoints).loglik == pytest.approx(near.loglik, abs=1e-4)


def test_what_really_depends_on_the_origin_is_said(near):
    diagonal = 'y ~ lin(t) + iid(1 + lin(t) | id, cov="diagonal")'
    model_from(20, diagonal)
    with pytest.warns(jb.ModelWarning, match="'id' on t .* not unstructured"):
        model_from(2015, diagonal)
    with pytest.warns(jb.ModelWarning, match="too nearly singular for float64"):
        model_from(20_240_101)
    with jax.enable_x64(False), pytest.warns(jb.ModelWarning, match="singular for float32"):
        model_from(2015)
    with pytest.warns(jb.JaxblupWarning) as caught:
        jb.reml(model_from(2015), fixed={"id": [[None, 0], [0, None]]})
    assert "A part of its G is held" in str(caught[0].message)


def test_exact_reml_passes_over_the_options_of_sampling(near):
    unused = {"samples": 1, "batch": 0, "solver_tol": 2.0, "optimiser": object()}
    assert jb.reml(near.model, method="exact", **unused).loglik == near.loglik
    with pytest.raises(jb.InputError, match="samples"):
        jb.reml(near.model, key=jax.random.key(0), method="ai", samples=1)


def test_a_held_covariance_of_a_diagonal_term_is_refused():
    model = model_from(0, 'y ~ iid(1 + lin(t) | id, cov="diagonal")')
    for held in ([[1, 0.8], [0.8, 1]], [[None, 0.8], [0.8, None]]):
        with pytest.raises(jb.InputError, match='has covariances, but the term is cov="diagonal"'):
            jb.reml(model, fixed={"id": held})
    traced = jax.jit(lambda matrix: as_matrices(model, {"id": matrix, "residual": 1})["id"])
    assert np.isnan(traced(G)).any() and (traced(np.eye(2)) == np.eye(2)).all()


def test_pure_rounds_report_in_the_given_coordinates():
    start = {"id": moved(G, 45_000)}
    state = jb.reml_init(model_from(45_000), key=jax.random.key(0), start=start)
    np.testing.assert_allclose(state.variances["id"], start["id"], 0.02)
    assert abs(state.theta).max() < 10


def test_a_covariate_a_few_deviations_from_zero_does_not_stall_laplace():
    counts = np.random.default_rng(0).poisson(np.exp(1.5 + Y / 5))
    fits = [
        jb.reml(
            jb.build_model(
                "poisson(y) ~ lin(t) + iid(1 + lin(t) | id)",
                {"id": [f"a{k}" for k in ANIMAL], "t": T + origin, "y": counts},
            ),
            method="laplace",
            max_rounds=20,
        )
        for origin in (-2, 35)
    ]
    assert fits[1].converged and fits[1].loglik == pytest.approx(fits[0].loglik, abs=1e-5)


def test_a_held_covariance_is_silent_nearer_to_zero():
    fit = jb.reml(model_from(6), fixed={"id": [[None, 0], [0, None]]})
    assert fit.variances["id"][0, 1] == 0


@pytest.mark.parametrize("intercept", ["", '+ iid(id, name="level")'])
def test_a_distant_slope_without_an_intercept_in_its_term_is_pointed_out(intercept):
    formula = f"y ~ lin(t) + iid(0 + lin(t) | id) {intercept}"
    model_from(20, formula)
    with pytest.warns(jb.ModelWarning, match="'id' on t .* has no intercept"):
        model_from(2015, formula)


def test_an_indicator_that_is_nearly_always_one_is_not_distant():
    number = np.arange(2_000)
    records = {"gen": number // 2, "is_new": 1.0 * (number > 0), "y": np.sin(number)}
    jb.build_model("y ~ iid(0 + lin(is_new) | gen)", records)


def test_a_ranking_by_a_distant_intercept_has_a_note():
    assert "where t is 0" in notes_on_origin(model_from(2015), "y_0")[0]
    assert not notes_on_origin(model_from(2015), "index")
    assert not notes_on_origin(model_from(0), "y_0")
