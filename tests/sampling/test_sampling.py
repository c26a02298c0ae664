"""Monte Carlo PEV and REML on one trait, against dense GLS."""

import jax
import numpy as np
import pytest
import scipy.optimize
from dense import Answer, animal_problem

import jaxblup as jb
from jaxblup.sampling.moments import Moments

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def case():
    problem = animal_problem(5, animals=80, records=200)
    return problem, problem.build()


def test_nf2_is_within_its_errors_of_the_dense_pev(case):
    problem, model = case
    errors, answer = (
        jb.pev(model, problem.variances, key=KEY, method="nf2", samples=3000),
        Answer(problem),
    )
    assert errors.converged and errors.samples == 3000
    for name in problem.terms:
        gap = problem.ours(model, name, errors.pev[name]) - answer.pev(name)
        assert (
            abs(gap) <= 4.5 * problem.ours(model, name, errors.standard_error[name]) + 1e-6
        ).all()
        prior = np.diag(answer.prior[name])[:, None]
        reliability = problem.ours(model, name, errors.reliability[name])
        np.testing.assert_allclose(reliability, 1 - answer.pev(name) / prior, atol=0.04)


def test_the_batch_size_does_not_matter(case):
    problem, model = case
    runs = [
        jb.pev(model, problem.variances, key=KEY, method="nf2", samples=32, batch=b)
        for b in (3, 32)
    ]
    np.testing.assert_allclose(runs[0].pev["animal"], runs[1].pev["animal"], rtol=1e-9)


def test_memory_does_not_grow_with_the_samples(case):
    problem, model = case

    def working_bytes(samples):
        def run(model):
            return jb.pev(
                model, problem.variances, key=KEY, method="nf2", samples=samples, batch=8
            ).pev

        return jax.jit(run).lower(model).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(4000) < 1.05 * working_bytes(16)


def test_moments_merge_stably():
    values = 1e8 + np.random.default_rng(0).normal(size=(2, 1, 30))
    used = np.arange(12) < 10
    parts = [Moments.of(np.pad(x, ((0, 0), (0, 0), (0, 2))), used) for x in np.split(values, 3, -1)]
    merged = parts[0].merge(parts[1]).merge(parts[2])
    np.testing.assert_allclose(merged.covariance[..., 0], np.cov(values[:, 0]), atol=1e-7)


def test_monte_carlo_reml_finds_the_dense_optimum(case):
    problem, model = case
    names = list(problem.variances)
    best = scipy.optimize.minimize(
        lambda v: -Answer(problem, dict(zip(names, v))).loglik,
        np.ones(3),
        bounds=[(1e-6, None)] * 3,
    ).x
    fit = jb.reml(model, key=KEY, method="ai")
    assert fit.converged and fit.loglik_error > 0
    for name, value in zip(names, best):
        assert abs(fit.variances[name] - value) < 4 * fit.monte_carlo_errors[name]
        assert 0 < fit.monte_carlo_errors[name] <= fit.standard_errors[name] / 5
    narrow = jb.reml(model, key=KEY, method="ai", batch=5)
    np.testing.assert_allclose(narrow.variances["animal"], fit.variances["animal"], rtol=1e-6)
