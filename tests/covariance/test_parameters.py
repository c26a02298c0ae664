"""The parameters of a user's own structure."""

import functools
import runpy

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from conftest import ROOT
from dense import Problem, Term, indicators
from structured import KEY, Case, assert_it_is_the_optimum, assert_sampling_agrees

import jaxblup as jb

EXAMPLE = runpy.run_path(str(ROOT / "examples/custom_structure.py"))


class Spreads(jb.Covariance):
    """Independent levels: the first third has the variance 1, and the others their own."""

    ratios: jax.Array = jb.parameter(0)
    size = 60

    def diagonal(self):
        return jnp.repeat(jnp.concatenate([jnp.ones(1, self.ratios.dtype), self.ratios]), 20)

    def colour(self, z):
        return jnp.sqrt(self.diagonal())[:, None, None] * z


class SparseSpreads(Spreads):
    def sparse_precision(self):
        diagonal = np.asarray(self.diagonal())
        return sp.diags_array(1 / diagonal), np.log(diagonal).sum()


class Scaled(jb.Covariance):
    """One structure within another."""

    inner: jb.Covariance
    size = 60

    def diagonal(self):
        return 2 * self.inner.diagonal()

    def colour(self, z):
        return 2**0.5 * self.inner.colour(z)


@functools.cache
def spreads(kind=Spreads):
    level = np.arange(180) % 60
    key, scale = ("related.inner.ratios", 2) if kind is Scaled else ("related.ratios", 1)
    structure = Scaled(Spreads([1, 1])) if kind is Scaled else kind([1, 1])
    problem = Problem(
        "y0 ~ related(level)",
        {"level": level},
        np.zeros((180, 1)),
        [np.ones((180, 1))],
        {"related": Term(list(map(str, range(60))), None, [(0, indicators(level))])},
        {"related": 2.0, key: np.array([0.5, 3.0]), "residual": 1.0},
        {"structures": {"related": (range(60), structure)}},
    )
    kinships = {"related": lambda v: scale * np.diag(np.repeat([1, *v[key]], 20))}
    return Case(problem, kinships).drawn(0)


@pytest.mark.parametrize("kind", [Spreads, SparseSpreads, Scaled])
def test_exact_estimates(kind):
    assert_it_is_the_optimum(spreads(kind))


@pytest.mark.parametrize("method", ["ai", "em", "gradient"])
def test_every_monte_carlo_algorithm(method):
    assert_sampling_agrees(spreads(), method)


def test_the_fits_variances_carry_the_parameters():
    case = spreads()
    assert jb.log_likelihood(case.model, case.fit.variances) == pytest.approx(case.fit.loglik)
    seen = jb.reml_evidence(case.model, case.truth, key=KEY)
    slope = jax.grad(lambda v: jb.log_likelihood(case.model, v))(case.truth)
    assert seen.labels == ("related", "residual", "related.ratios[1]", "related.ratios[2]")
    errors = np.std(seen.traces, axis=0)[2:] / 16
    assert (abs(seen.score[2:] - slope["related.ratios"]) < 4 * errors).all()
    with pytest.raises(jb.InputError, match="Only the formulation gc1"):
        jb.reml_init(case.model, key=KEY, formulation="nf2")


def test_rough_rounds_and_a_checkpoint(tmp_path, monkeypatch):
    case = spreads(SparseSpreads)
    best = case.fit.loglik
    monkeypatch.setattr("jaxblup.estimation.driver._SLOW", 0)
    assert jb.reml(case.model).loglik == pytest.approx(best, abs=1e-4)
    monkeypatch.undo()
    with pytest.warns(jb.ConvergenceWarning):
        jb.reml(case.model, max_rounds=3, checkpoints=jb.Checkpoints(tmp_path))
    resumed = jb.reml(case.model, checkpoints=jb.Checkpoints(tmp_path, resume=True))
    assert repr(resumed) == repr(case.fit)


def test_the_example_is_short_and_agrees_with_ar1():
    assert len((ROOT / "examples/custom_structure.py").read_text().splitlines()) <= 40
    own = EXAMPLE["main"]()
    records = {"plot": np.arange(300), "variety": np.arange(300) % 20, "y": np.ravel(own.model.y)}
    ours = jb.reml(jb.build_model("y ~ iid(variety) + ar1(plot)", records))
    assert own.loglik == pytest.approx(ours.loglik, abs=1e-4)
    correlation = own.parameter_values["field"]["correlation"]
    assert correlation == pytest.approx(ours.parameter_values["spatial"]["plot"], abs=1e-3)
    assert abs(correlation - 0.8) < 3 * own.parameter_errors["field"]["correlation"]


class Kept(Spreads):
    kept: jax.Array = eqx.field(default_factory=lambda: jnp.ones(60))

    def diagonal(self):
        return self.kept


class InNumpy(Spreads):
    def diagonal(self):
        return np.repeat([1, *np.asarray(self.ratios)], 20)


class Stopped(Spreads):
    def colour(self, z):
        return jax.lax.stop_gradient(jnp.sqrt(self.diagonal()))[:, None, None] * z


class StaleInverse(Spreads):
    def sparse_precision(self):
        return sp.eye_array(60), 0.0


@pytest.mark.parametrize(
    "structure, message",
    [
        (Spreads([1, -1]), "ratios must lie strictly between 0 and inf"),
        (Kept([1, 1]), "nothing depends on ratios"),
        (InNumpy([1, 1]), "JAX cannot differentiate"),
        (Stopped([1, 1]), "is not the true one"),
        (StaleInverse([1, 1]), "does not give the inverse"),
    ],
)
def test_mistakes_are_named(structure, message):
    own = {"related": (range(60), structure)}
    with pytest.raises(jb.InputError, match=message):
        jb.build_model("y0 ~ related(level)", spreads().problem.records, structures=own)
