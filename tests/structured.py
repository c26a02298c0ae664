"""Problems whose covariances follow from parameters, and the checks that each must pass.

Every K and G is written out here from its definition.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import numpy as np
import pytest
from dense import Answer, Problem, Term, indicators, names, with_response

import jaxblup as jb

KEY = jax.random.key(0)


def autoregressive(cells, *correlations):
    gaps = abs(cells[:, None] - cells[None])
    return np.prod(np.array(correlations)[None, None] ** gaps, axis=2)


def grid_term(cells, traits=1, within=None):
    """On the plots with records only; the library's grid has the others too."""
    within = np.ones(len(cells), bool) if within is None else within
    plots, index = np.unique(cells[within], axis=0, return_inverse=True)
    z = np.zeros((len(cells), len(plots)))
    z[within] = indicators(index.ravel())
    labels = [":".join(map(str, plot)) for plot in plots]
    return plots, Term(labels, None, [(trait, z) for trait in range(traits)])


def by_environment(ids, environments, kinship=None):
    z = indicators(ids, ids.max() + 1)
    effects = [(0, z * own[:, None]) for own in indicators(environments).T]
    return Term(
        names(range(z.shape[1])), np.eye(z.shape[1]) if kinship is None else kinship, effects
    )


@dataclass
class Case:
    """`problem.variances` holds the true values by key, and no G that is in `matrices`."""

    problem: Problem
    kinships: dict[str, Callable] = field(default_factory=dict)  # of the values by key
    matrices: dict[str, Callable] = field(default_factory=dict)

    def drawn(self, seed):
        truth = self.at(self.truth)
        self.problem = replace(
            with_response(truth, np.random.default_rng(seed)), variances=self.truth
        )
        return self

    @property
    def truth(self):
        return self.problem.variances

    def at(self, values):
        terms = self.problem.terms
        moved = {name: replace(terms[name], kinship=k(values)) for name, k in self.kinships.items()}
        variances = {key: x for key, x in values.items() if "." not in key}
        variances |= {name: matrix(values) for name, matrix in self.matrices.items()}
        return replace(self.problem, terms=terms | moved, variances=variances)

    @cached_property
    def model(self):
        return self.problem.build()

    @cached_property
    def fit(self):
        return jb.reml(self.model, method="exact")

    def by_key(self, variances, parameters):
        named = {f"{term}.{n}": x for term, own in parameters.items() for n, x in own.items()}
        return {key: np.array((variances | named)[key], float) for key in self.truth}


def assert_predictions_agree(case, sampled=False):
    model, problem = case.model, case.at(case.truth)
    answer, solution = Answer(problem), jb.blup(model, case.truth)
    exact = jb.pev(model, case.truth, method="exact", blocks=True)
    errors = sampled and jb.pev(model, case.truth, key=KEY, method="nf2", samples=400)
    assert solution.converged
    for name in problem.terms:
        effects, blocks = (
            problem.ours(model, name, x[name]) for x in (solution.effects, exact.blocks)
        )
        np.testing.assert_allclose(effects, answer.effects(name), atol=1e-6)
        np.testing.assert_allclose(blocks, answer.blocks(name), atol=1e-6)
        if errors:
            assert (abs(errors.pev[name] - exact.pev[name]) < 6 * errors.standard_error[name]).all()


def assert_it_is_the_optimum(case):
    """The dense score is zero there, and the errors are those of the dense average information."""
    fit, step = case.fit, 1e-5
    best = case.by_key(fit.variances, fit.parameter_values)
    errors = case.by_key(fit.standard_errors, fit.parameter_errors)
    assert fit.converged and not fit.unidentified and not fit.boundary

    def moved(key, index, amount):
        value = best[key].copy()
        value[index] = value[index[:: 1 if "." in key else -1]] = value[index] + amount
        return Answer(case.at(best | {key: value}))

    places = [
        (key, index)
        for key, own in errors.items()
        for index in np.ndindex(own.shape)
        if own[index] and ("." in key or index[0] >= index[1])
    ]
    here, sides = Answer(case.at(best)), [[moved(*at, h) for h in (step, -step)] for at in places]
    stated = np.array([errors[key][index] for key, index in places])
    score = np.array([(up.loglik - down.loglik) / (2 * step) for up, down in sides])
    assert abs(score * stated).max() < 0.02
    variates = np.array([(up.v - down.v) / (2 * step) @ here.p @ here.y for up, down in sides])
    covariance = np.linalg.pinv(variates @ here.p @ variates.T / 2, 1e-8)
    assert np.linalg.matrix_rank(covariance, rtol=1e-8) == fit.parameters
    is_turned = np.array([key.endswith("loadings") and best[key].shape[1] > 1 for key, _ in places])
    np.testing.assert_allclose(
        stated[~is_turned], np.diag(covariance)[~is_turned] ** 0.5, rtol=2e-3
    )
    fall = fit.loglik - jb.log_likelihood(case.model, case.truth)
    assert fall == pytest.approx(here.loglik - Answer(case.at(case.truth)).loglik, abs=1e-4)


def assert_sampling_agrees(case, method="ai"):
    exact, fit = case.fit, jb.reml(case.model, key=KEY, method=method)
    best = case.by_key(exact.variances, exact.parameter_values)
    errors = case.by_key(exact.standard_errors, exact.parameter_errors)
    noise = case.by_key(fit.monte_carlo_errors, fit.parameter_monte_carlo_errors)
    assert fit.converged and fit.parameters == exact.parameters
    for key, value in case.by_key(fit.variances, fit.parameter_values).items():
        assert (abs(value - best[key]) <= 4 * noise[key]).all(), key
        assert (noise[key] <= 0.25 * errors[key]).all(), key
    return fit
