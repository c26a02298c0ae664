"""G as a function of parameters: factor analytic, of reduced rank, or the user's own."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from dense import Problem, indicators, names
from structured import (
    Case,
    assert_it_is_the_optimum,
    assert_predictions_agree,
    assert_sampling_agrees,
    by_environment,
)

import jaxblup as jb

pytestmark = pytest.mark.filterwarnings("ignore::jaxblup.ConvergenceWarning")


@functools.cache
def trials():
    """Two factors for the lines, and rank one for their testers."""
    rng = np.random.default_rng(0)
    line, env = np.tile(np.nonzero(rng.random((50, 6)) < 0.8), 2)
    tester = rng.integers(0, 12, len(line))
    loadings = np.column_stack([[1.5, 1.2, 1.4, 1, 1.3, 1.1], [1, -1, 0.8, -0.9, 0.2, -0.7]])
    values = {"line.loadings": loadings, "line.specific": np.full(6, 0.6), "residual": 0.3}
    problem = Problem(
        'y0 ~ env + iid(env | line, cov="fa2") + iid(env | tester, cov="rank1")',
        {"line": names(line), "env": names(env, "E"), "tester": names(tester)},
        np.zeros((len(line), 1)),
        [indicators(env)],
        {"line": by_environment(line, env), "tester": by_environment(tester, env)},
        values | {"tester.loadings": np.array([[1, 0.5, -0.5, 1, 2, 1]]).T},
    )
    matrices = {
        "line": lambda v: v["line.loadings"] @ v["line.loadings"].T + np.diag(v["line.specific"]),
        "tester": lambda v: v["tester.loadings"] @ v["tester.loadings"].T,
    }
    return Case(problem, matrices=matrices).drawn(2)


def fitted(cov, own=None, **options):
    formula = f"y0 ~ env + iid(env | line{cov})"
    return jb.reml(jb.build_model(formula, trials().problem.records, cov=own), **options)


def test_predictions_and_estimates_are_those_of_a_dense_v():
    assert_predictions_agree(trials())
    assert_it_is_the_optimum(trials())


def test_monte_carlo_reml():
    assert_sampling_agrees(trials())


def test_loadings_are_on_their_principal_axes_from_any_start():
    fit = trials().fit
    loadings = fit.parameter_values["line"]["loadings"]
    gram = loadings.T @ loadings
    assert abs(gram[0, 1]) < 1e-9 and gram[0, 0] > gram[1, 1] and (loadings.sum(axis=0) > 0).all()
    turned = {"line.loadings": loadings @ [[0.6, 0.8], [0.8, -0.6]]}
    for start in (turned, fit.variances, {"line": np.eye(6)}):
        again = jb.reml(trials().model, start=start)
        np.testing.assert_allclose(again.parameter_values["line"]["loadings"], loadings, atol=0.01)
        errors = (one.parameter_errors["line"]["loadings"] for one in (again, fit))
        np.testing.assert_allclose(*errors, rtol=0.02)


def test_a_held_loading_takes_the_rotations_place():
    held = np.full((6, 2), np.nan)
    held[0, 1] = 0
    free, fit = trials().fit, jb.reml(trials().model, fixed={"line.loadings": held})
    assert fit.parameter_values["line"]["loadings"][0, 1] == 0 and not fit.unidentified
    assert fit.parameters == free.parameters and fit.loglik == pytest.approx(free.loglik, abs=1e-4)
    np.testing.assert_allclose(fit.standard_errors["line"], free.standard_errors["line"], rtol=0.01)
    whole = jb.reml(trials().model, fixed={"line": free.variances["line"]})
    assert whole.parameters == 7 and whole.loglik == pytest.approx(free.loglik, abs=1e-4)
    with pytest.raises(jb.InputError, match="Hold either all of the matrix"):
        jb.reml(trials().model, fixed={"line": np.where(np.eye(6), np.nan, 0)})


def test_too_many_factors_leave_the_loadings_open_but_not_the_matrix():
    records = pl.DataFrame(trials().problem.records).filter(pl.col("env") < "E3")
    with pytest.warns(jb.AliasingWarning, match=r"line.loadings\[y0_E0"):
        fit = jb.reml(jb.build_model('y0 ~ env + iid(env | line, cov="fa2")', records))
    unstructured = jb.reml(jb.build_model("y0 ~ env + iid(env | line)", records))
    assert fit.parameters == unstructured.parameters
    assert fit.loglik == pytest.approx(unstructured.loglik, abs=1e-3)
    errors = (one.standard_errors["line"] for one in (fit, unstructured))
    np.testing.assert_allclose(*errors, rtol=0.02)


def test_a_rank_that_fits_badly_still_converges():
    fit, held = fitted(', cov="rank2"'), fitted(', cov="fa2"', fixed={"line.specific": 0})
    assert fit.converged and fit.loglik == pytest.approx(held.loglik, abs=1e-3)
    full = fitted(', cov="fa2"')
    for test in (jb.likelihood_ratio_test(null, full) for null in (held, fit)):
        assert test.df == 6 and test.mixture[3] == 20 / 64


def test_correlations_that_are_not_estimable_are_not_shown(command, tmp_path):
    once = pl.DataFrame(trials().problem.records).unique(["line", "env"], maintain_order=True)
    once.write_csv(tmp_path / "r.csv")
    formula = 'y0 ~ env + iid(env | line, cov="equal")'
    assert command("fit", tmp_path / "r.csv", "--model", formula, "--out", tmp_path)[0] == 0
    assert json.loads((tmp_path / "fit.json").read_text())["correlations"]["line"][0][1] is None
    with pytest.warns(jb.AliasingWarning):
        fit = jb.reml(jb.build_model(formula, once))
    drawn = [jb.plots.correlations(fit.model, x).axes[0].images[0] for x in (fit, fit.variances)]
    assert [image.get_array().count() for image in drawn] == [6, 36]


class Shared(jb.EffectCovariance):
    variances: dict = jb.parameter(0, closed=True)

    def matrix(self):
        return self.variances["main"] + self.variances["within"] * jnp.eye(6)


def test_ones_own_and_the_equal_matrix_are_two_plain_terms(tmp_path):
    plain = jb.reml(jb.build_model("y0 ~ env + iid(line/env)", trials().problem.records))
    own, equal = fitted("", {"line": Shared({"main": 1, "within": 2})}), fitted(', cov="equal"')
    assert own.loglik == pytest.approx(plain.loglik) and equal.loglik == pytest.approx(plain.loglik)
    error = plain.standard_errors["line:env"].item()
    assert own.parameter_errors["line"]["within"] == pytest.approx(error, rel=0.01)
    ends = plain.profile(lambda v: v["line"] / (v["line"] + v["line:env"]))
    assert equal.profile("line.correlation") == pytest.approx(ends, abs=2e-3)
    jb.save(tmp_path / "fit.npz", own)
    assert repr(jb.load(tmp_path / "fit.npz")) == repr(own)


def test_a_checkpoint_knows_the_units_of_ones_own_parameters(tmp_path):
    fitted(
        "",
        {"line": Shared({"main": 1, "within": 2})},
        checkpoints=jb.Checkpoints(tmp_path, every=0),
    )
    with pytest.raises(jb.InputError, match="another"):
        other = {"line": Shared({"main": 4, "within": 2})}
        fitted("", other, checkpoints=jb.Checkpoints(tmp_path, resume=True))


class Wrong(jb.EffectCovariance):
    correlation: jax.Array = jb.parameter(-3, -0.3)

    def matrix(self):
        return jnp.where(jnp.eye(6, dtype=bool), 1, self.correlation)


@pytest.mark.parametrize(
    "cov, own, message",
    [
        (', cov="fa6"', None, "needs more than 6 effect"),
        (', cov="fa0"', None, "with a number of factors"),
        (', cov="fa1"', {"line": Wrong(-1)}, "give one"),
        ("", {"lines": Wrong(-1)}, "lines"),
        ("", {"line": Wrong}, "instance"),
        ("", {"line": Wrong(0)}, "correlation must lie strictly between -3 and -0.3"),
        ("", {"line": Wrong(-1)}, "not positive semi-definite"),
    ],
)
def test_refusals(cov, own, message):
    with pytest.raises(jb.InputError, match=message):
        fitted(cov, own)


def test_a_matrix_and_its_parameters_are_not_both_given():
    with pytest.raises(jb.InputError, match="not both"):
        jb.blup(trials().model, trials().truth | {"line": np.eye(6)})
