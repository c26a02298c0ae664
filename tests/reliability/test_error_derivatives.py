"""The derivative of an error variance is right, or it is refused. It is never silently zero."""

import copy

import jax
import numpy as np
import pytest
from dense import Answer, Problem, Term, names, random_parents, tabular

import jaxblup as jb
from jaxblup.exact.solution import exact_solution
from jaxblup.model.named import at_variances

KEY = jax.random.key(0)
STEP = 1e-5


@pytest.fixture(scope="module")
def grouped():
    """Fixed genetic groups add solves of their own to every error."""
    rng = np.random.default_rng(0)
    parents = random_parents(rng, 30, unknown=0)
    table = {"id": names(range(30)), "sire": names(parents[:, 0]), "dam": names(parents[:, 1])}
    fractions = np.zeros((30, 2))
    for animal, both in enumerate(parents):
        if both[0] < 0:
            table["sire"][animal] = table["dam"][animal] = f"G{animal % 2}"
        fractions[animal] = np.eye(2)[animal % 2] if both[0] < 0 else fractions[both].mean(axis=0)
    with pytest.warns(jb.PedigreeWarning):  # of selfing
        pedigree = jb.read_pedigree(table, groups=["G0", "G1"])
    term = Term(
        table["id"], tabular(parents), [(0, np.eye(30))], fractions, np.array([False, True])
    )
    y = rng.normal(size=(30, 1))
    problem = Problem(
        formula="y ~ animal(id)",
        records={"id": table["id"], "y": y[:, 0]},
        y=y,
        fixed=[np.ones((30, 1))],
        terms={"animal": term},
        variances={"animal": 1.5, "residual": 2.0},
        options={"pedigree": pedigree},
    )
    return problem, problem.build()


def moved(problem, t):
    """The variances and the weights, each a step along a direction of its own."""
    slopes = np.random.default_rng(0).normal(size=len(problem.y))
    variances = problem.variances | {"animal": problem.variances["animal"] * (1 + t[0])}
    return variances, 1 + t[1] * slopes


def differences(function):
    return np.array([(function(e) - function(-e)) / (2 * STEP) for e in STEP * np.eye(2)])


def test_the_gradient_of_contrasts(grouped):
    problem, model = grouped
    levels = problem.terms["animal"].levels
    k = np.random.default_rng(1).normal(size=(2, len(levels)))
    k -= k.mean(axis=1, keepdims=True)  # so it does not matter which group is the base

    def ours(t):
        variances, weights = moved(problem, t)
        by_id = [dict(zip(levels, row)) for row in k]
        result = jb.contrasts(model.with_weights(weights), variances, by_id, tol=1e-11)
        return result.pev[0] + result.error_covariance[0, 1] + result.explained[1], result.converged

    def dense(t):
        other = copy.copy(problem)
        variances, other.weights = moved(problem, t)
        answer = Answer(other, variances)
        errors = k @ answer.error_covariance("animal")[:, 0, :, 0] @ k.T
        predictor = k[1] @ answer.predictor("animal")
        return errors[0, 0] + errors[0, 1] + predictor @ answer.v @ predictor

    (value, converged), gradient = jax.jit(jax.value_and_grad(ours, has_aux=True))(np.zeros(2))
    assert converged and value == pytest.approx(dense(np.zeros(2)))
    np.testing.assert_allclose(gradient, differences(dense), 1e-5)


def test_a_sampled_pev_with_groups_and_its_standard_error(grouped):
    problem, model = grouped

    def sums(scale):
        variances, _ = moved(problem, (scale, 0))
        errors = jb.pev(model, variances, key=KEY, method="nf2", samples=4, tol=1e-11)
        return jax.numpy.stack([errors.pev["animal"].sum(), errors.standard_error["animal"].sum()])

    with_slopes = jax.jit(lambda scale: jax.jvp(sums, (scale,), (1.0,)))
    expected = (with_slopes(STEP)[0] - with_slopes(-STEP)[0]) / (2 * STEP)
    np.testing.assert_allclose(with_slopes(0.0)[1], expected, 1e-5)


@pytest.fixture(scope="module")
def herd():
    pedigree, records, _ = jb.simulate_population(60)
    model = jb.build_model("weight ~ animal(id)", records, pedigree=pedigree)
    variances = {"animal": 1.0, "residual": 3.0}
    return model, variances, exact_solution(*at_variances(model, variances), None)


REFUSED = {
    "fixed_standard_errors": lambda m, v, s, ids: jb.fixed_standard_errors(m, v, key=KEY),
    "animal_pev": lambda m, v, s, ids: jb.animal_pev(m, v, ids[:1]),
    "connectedness": lambda m, v, s, ids: jb.connectedness(m, v, {1: ids[:1], 2: ids[1:]}),
    "selection_response": lambda m, v, s, ids: jb.selection_response(m, v, s, {ids[0]: 1}),
    "cannot be traced": lambda m, v, s, ids: jb.trends(m, s, variances=v),
    "REML rounds": lambda m, v, s, ids: jb.reml_round(m, jb.reml_init(m, key=KEY, start=v)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_derivative_that_is_lacking_is_refused(herd, message):
    model, variances, solution = herd

    def of_weights(weights):
        return REFUSED[message](model.with_weights(weights), variances, solution, ids)

    ids = model.levels("animal")
    with pytest.raises(jb.InputError, match=message):
        jax.eval_shape(jax.grad(of_weights), model.weights)


def test_the_weights_of_a_contrast_cannot_be_traced(herd):
    model, variances, _ = herd
    with pytest.raises(jb.InputError, match="cannot be traced"):
        jax.grad(lambda k: jb.contrasts(model, variances, k).pev[0])(np.ones(60))


def test_moments_from_before_have_no_derivative(herd):
    model, variances, _ = herd
    options = {"key": KEY, "method": "nf2", "samples": 4}

    def extended(weights):
        errors = jb.pev(model.with_weights(weights), variances, moments=moments, **options)
        return errors.pev["animal"].sum()

    shapes = jax.eval_shape(lambda: jb.pev(model, variances, **options).moments)
    moments = jax.tree.map(lambda shape: np.ones(shape.shape, shape.dtype), shapes)
    with pytest.raises(jb.InputError, match="drawn beforehand"):
        jax.eval_shape(jax.grad(extended), model.weights)
