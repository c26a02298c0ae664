"""`with_covariate` gives the model that building on the new values would."""

import warnings

import jax
import numpy as np
import pytest

import jaxblup as jb

RNG = np.random.default_rng(0)
X, Z, NOISE = RNG.normal(size=(3, 60))
PEN, GROUP = np.arange(60) % 3, np.arange(60) // 6
Y = 2 * X - Z + PEN + NOISE
VARIANCES = {"group": 1.0, "residual": 2.0}
V = (GROUP[:, None] == GROUP[None]) + 2 * np.eye(60)
COVARIATES = {"real": X, "zero": 0 * X, "constant": 0 * X + 5, "of a pen": PEN / 2, "copy": Z}


def model_of(x):
    records = {"y": Y, "x": x, "z": Z, "pen": PEN, "group": GROUP}
    with warnings.catch_warnings(action="ignore", category=jb.AliasingWarning):
        return jb.build_model("y ~ factor(pen) + lin(x) + z + iid(group)", records)


def dense_likelihood(is_estimable):
    x = np.column_stack([np.eye(3)[PEN], Z, *[X] * is_estimable])
    information = x.T @ np.linalg.solve(V, x)
    e = Y - x @ np.linalg.solve(information, x.T @ np.linalg.solve(V, Y))
    logdets = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]
    return -((60 - x.shape[1]) * np.log(2 * np.pi) + logdets + e @ np.linalg.solve(V, e)) / 2


@jax.jit
def traced(model, x):
    model = model.with_covariate("x", x)
    return model, jb.log_likelihood(model, VARIANCES)


@pytest.mark.parametrize("before", COVARIATES)
def test_the_aliasing_follows_the_values(before):
    model = model_of(COVARIATES[before])
    for after, x in COVARIATES.items():
        expected = dense_likelihood(after == "real")
        found = jb.log_likelihood(model.with_covariate("x", x), VARIANCES)
        assert found == pytest.approx(expected), after


@pytest.mark.parametrize("before", ["real", "zero"])
def test_it_does_so_under_jit(before):
    model = model_of(COVARIATES[before])
    for after, x in COVARIATES.items():
        moved, found = traced(model, x)
        if before == "real" and after in ("of a pen", "copy"):  # its spread hardly changes
            assert np.isnan(found), after
            continue
        assert found == pytest.approx(dense_likelihood(after == "real")), after
        # The preconditioner is the inverse root of X' X, after the pens are absorbed.
        values = np.column_stack([x, Z])
        values -= np.eye(3)[PEN] @ np.linalg.lstsq(np.eye(3)[PEN], values)[0]
        whitened = values @ np.asarray(moved.fixed.whitening[0])
        np.testing.assert_allclose(
            whitened.T @ whitened, np.diag(moved.fixed.free[:, 0]), atol=1e-6
        )


def test_a_column_that_the_covariate_hid_comes_back():
    moved, found = traced(model_of(Z), X)
    assert moved.fixed.free.all() and found == pytest.approx(dense_likelihood(True))


def test_a_traced_covariate_needs_no_callback():
    program = jax.make_jaxpr(lambda model, x: model.with_covariate("x", x))(model_of(0 * X), X)
    assert "callback" not in str(program)


def test_a_missing_covariate_is_refused():
    with pytest.raises(jb.InputError, match="'x' are missing or infinite"):
        model_of(X).with_covariate("x", np.where(PEN, X, np.nan))
