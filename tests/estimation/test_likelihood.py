"""`log_likelihood`, exact and sampled, against the dense likelihood and its differences."""

import json
import runpy
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from conftest import ROOT
from dense import Answer, animal_problem
from problems import catalogue_problem, random_problem

import jaxblup as jb
from jaxblup.estimation.likelihood import probe_arguments
from jaxblup.estimation.sampled_likelihood import sampled_likelihood
from jaxblup.model.variances import as_matrices
from jaxblup.solve.shifted import logarithm

KEY = jax.random.key(0)
METHODS = ["exact", "sampled"]


@pytest.fixture(scope="module")
def one():
    problem = animal_problem(1)
    return problem, problem.build()


def test_the_logarithm_of_a_matrix():
    rng = np.random.default_rng(0)
    vectors = np.linalg.qr(rng.normal(size=(40, 40)))[0]
    values, probes = np.geomspace(1e-3, 20, 40), rng.normal(size=(40, 1, 3))
    matrix = jnp.asarray(vectors * values @ vectors.T)
    found = logarithm(lambda x: jnp.tensordot(matrix, x, 1), jnp.asarray(probes), 1e-10, 500, False)
    np.testing.assert_allclose(found.forms, np.log(values) @ (vectors.T @ probes[:, 0]) ** 2, 1e-4)


@pytest.mark.parametrize("seed", [1, 6])
def test_exact_values_of_random_models(seed):
    problem = random_problem(seed, heritability=0.3, trait_weights=seed == 6)
    model, other = problem.build(), {name: 1.5 * v for name, v in problem.variances.items()}
    other[problem.main] = problem.variances[problem.main] / 2
    exact = jb.log_likelihood(model, problem.variances)
    gap = Answer(problem).loglik - Answer(problem, other).loglik
    assert exact - jb.log_likelihood(model, other) == pytest.approx(gap, abs=1e-6)


@pytest.mark.parametrize("genetic", ["maternal", "sire_mgs"])
def test_sampled_values_of_several_traits(genetic):
    problem = catalogue_problem(genetic)
    model = problem.build()
    exact = jb.log_likelihood(model, problem.variances)
    value, probed = sampled_likelihood(
        *probe_arguments(model, as_matrices(model, problem.variances), KEY, 400)
    )
    assert abs(value - exact) < 4 * probed.values.std() / 20 + 1e-3


def of_everything(model, method):
    """A likelihood of a vector that moves the variances, the response and the weights."""
    rng = np.random.default_rng(0)
    shift, spread = rng.normal(size=model.y.shape), rng.normal(size=model.weights.shape)

    def loglik(t, variances, model):
        moved = model.with_response(model.y + t[0] * shift)
        moved = moved.with_weights(model.weights * jnp.exp(t[1] * spread))
        scaled = {
            name: v * jnp.exp(t[2 + i]) + t[2 + i] * jnp.diag(jnp.diag(v))
            for i, (name, v) in enumerate(variances.items())
        }
        return jb.log_likelihood(moved, scaled, KEY, method, 4)

    return loglik


def differences(function, t, step=1e-4):
    return np.array([function(t + h) - function(t - h) for h in step * np.eye(len(t))]) / (2 * step)


@pytest.mark.parametrize("method", METHODS)
def test_the_gradient_is_that_of_the_value(method):
    problem = catalogue_problem("maternal", scales=[1, 3])
    model = problem.build()
    variances, t = as_matrices(model, problem.variances), np.zeros(2 + len(problem.variances))
    both = jax.jit(jax.value_and_grad(of_everything(model, method)))
    value, gradient = both(t, variances, model)
    expected = differences(lambda t: both(t, variances, model)[0], t)
    np.testing.assert_allclose(gradient, expected, rtol=1e-4, atol=1e-4)
    assert value == pytest.approx(float(jb.log_likelihood(model, variances, KEY, method, 4)), 1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_a_structures_parameter_and_a_covariate(method):
    structure = runpy.run_path(str(ROOT / "examples/custom_structure.py"))["Autoregressive"]
    rng = np.random.default_rng(0)
    records = {"plot": np.arange(30), "x": rng.normal(size=30), "y": rng.normal(size=30).cumsum()}
    own = {"related": (np.arange(30), structure(jnp.array(0.5), 30))}
    model = jb.build_model("y ~ x + related(plot)", records, structures=own)

    def loglik(t):
        moved = model.with_structure("related", structure(t[0], 30))
        moved = moved.with_covariate("x", records["x"] + t[1] * records["plot"])
        return jb.log_likelihood(moved, {"related": 2.0, "residual": 0.5}, KEY, method, 4)

    t, both = np.array([0.6, 0.0]), jax.jit(jax.value_and_grad(loglik))
    np.testing.assert_allclose(both(t)[1], differences(lambda t: both(t)[0], t, 1e-5), rtol=1e-4)
    assert both(t)[0] == pytest.approx(float(loglik(jnp.asarray(t))), 1e-7)


def on_logs(model, method, function=jb.log_likelihood):
    def loglik(t):
        variances = dict(zip(model.variance_names, jnp.exp(t)))
        return function(model, variances, key=KEY, **({"method": method} if method else {}))

    return loglik


def test_second_derivatives_are_right_or_refused(one):
    problem, model = one
    t = np.log([1.5, 0.7, 2.0])

    def dense(t):
        return Answer(problem, dict(zip(model.variance_names, np.exp(t)))).loglik

    expected = differences(lambda t: differences(dense, t, 1e-3), t, 1e-3)
    hessian = jax.jit(jax.hessian(on_logs(model, "exact")))
    np.testing.assert_allclose(hessian(t), expected, atol=1e-4)
    plain = jb.build_model("y0 ~ iid(id) + iid(herd)", problem.records)  # which is quick to trace
    for loglik in (on_logs(plain, "sampled"), on_logs(plain, None, jb.reml_loss)):
        for second in (jax.hessian, lambda f: jax.jacrev(jax.jit(jax.grad(f)))):
            with pytest.raises(jb.InputError, match="first derivatives only"):
                jax.eval_shape(second(loglik), t)


def test_the_gradient_at_a_variance_of_zero(one):
    problem, model = one
    slope = jax.grad(lambda v: jb.log_likelihood(model, problem.variances | {"pe": v}))(0.0)
    near, at = (Answer(problem, problem.variances | {"pe": v}).loglik for v in (1e-6, 0))
    assert slope == pytest.approx((near - at) / 1e-6, rel=1e-3)


def test_it_maps_and_invalid_variances_give_nan(one):
    problem, model = one
    mapped = jax.jit(jax.vmap(lambda v: jb.log_likelihood(model, problem.variances | {"pe": v})))
    valid, invalid = mapped(jnp.array([0.7, -1.0]))
    assert valid == pytest.approx(float(jb.log_likelihood(model, problem.variances)))
    assert np.isnan(invalid)
    with pytest.raises(jb.InputError, match="needs key"):
        jb.log_likelihood(model, problem.variances, method="sampled")
    with pytest.raises(jb.InputError, match="log_likelihood can"):
        jax.grad(lambda v: jb.reml(model, fixed={"pe": v}).loglik)(0.7)


@pytest.mark.parametrize(
    "term", ["single_step(id)", "genomic(id)", "related(id)", "animal(id:sex)"]
)
def test_every_structure(term):
    population, rng = jb.simulate_population(60), np.random.default_rng(0)
    pedigree = jb.read_pedigree(population.pedigree)
    given = {
        "pedigree": pedigree,
        "genotypes": jb.read_genotypes(rng.integers(0, 3, (60, 20)), ids=pedigree.ids),
        "matrix": jb.read_matrix(
            pedigree.relationship.sparse_inverse(), ids=pedigree.ids, inverse=True
        ),
    }
    with pytest.warns(jb.JaxblupWarning):
        model = jb.build_model(f"weight ~ herd_year + {term}", population.records, **given)
    variances = as_matrices(model, dict(zip(model.variance_names, [1.0, 3.0])))
    value, probed = sampled_likelihood(*probe_arguments(model, variances, KEY, 400))
    assert abs(value - jb.log_likelihood(model, variances)) < 4 * probed.values.std() / 20


@pytest.fixture(scope="module")
def gryphon(reference):
    cases = json.loads((reference / "cases.json").read_text())
    case = next(case for case in cases if case["name"] == "gryphon_mother")
    records, pedigree = (reference / case[name] for name in ("records", "pedigree"))
    model = jb.build_model(case["model"], records, pedigree=pedigree)
    return model, {name: matrix[0][0] for name, matrix in case["expect"]["variances"].items()}


def by_scipy(loss, both, t):
    result = scipy.optimize.minimize(both, t, jac=True, method="L-BFGS-B", options={"ftol": 1e-12})
    assert result.success
    return result.x


def by_optax(loss, both, t):
    optimiser = optax.lbfgs()

    def step(_, carried):
        t, state = carried
        value, gradient = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
        change, state = optimiser.update(
            gradient, state, t, value=value, grad=gradient, value_fn=loss
        )
        return t + change, state

    value, gradient = both(t)
    state = optax.tree.set(optimiser.init(t), value=value, grad=gradient)
    return jax.lax.fori_loop(0, 15, step, (t, state))[0]


@pytest.fixture(scope="module", params=METHODS)
def gryphon_loss(gryphon, request):
    """The method, its loss, and one compiled program for the loss and its gradient."""
    loglik = on_logs(gryphon[0], request.param)

    def loss(t):
        return -loglik(t)

    return request.param, loss, jax.jit(jax.value_and_grad(loss))


@pytest.mark.parametrize("minimise", [by_scipy, by_optax])
def test_optimisers_reach_the_published_answer(gryphon, gryphon_loss, minimise):
    (model, published), (method, loss, both) = gryphon, gryphon_loss
    found = np.exp(minimise(loss, both, np.zeros(len(published))))
    errors = jb.reml(model, method="exact").standard_errors
    for name, value in zip(model.variance_names, found):
        slack = 0.01 if method == "exact" else 0.5  # standard errors
        assert abs(value - published[name]) < slack * errors[name].item()


def test_reml_takes_an_optimiser_that_searches_along_a_line(one):
    model = one[1]
    options = {"key": KEY, "samples": 32, "fixed": {"pe": 0.7}}
    searched = jb.reml(model, method="gradient", optimiser=optax.lbfgs(), **options)
    newton = jb.reml(model, method="ai", **options)
    assert searched.converged and searched.rounds < 30
    gap = searched.variances["animal"] - newton.variances["animal"]
    assert abs(gap) < 0.3 * newton.standard_errors["animal"]


def test_the_evidence_is_that_of_a_round(one):
    problem, model = one
    seen = jax.jit(lambda m: jb.reml_evidence(m, problem.variances, key=KEY, samples=3000))(model)

    def dense(values):
        return Answer(problem, seen.variances(values)).loglik

    noise = seen.traces.std(axis=0) / 2 / 3000**0.5
    assert (abs(seen.score - differences(dense, np.asarray(seen.values))) < 4 * noise).all()
    answer = Answer(problem)
    slopes = [(Answer(problem, seen.variances(seen.values + h)).v - answer.v) for h in np.eye(3)]
    variates = np.column_stack([slope @ answer.p @ answer.y for slope in slopes])
    np.testing.assert_allclose(seen.information, variates.T @ answer.p @ variates / 2, rtol=1e-3)
    assert seen.labels == ("animal", "pe", "residual") and seen.traces.shape == (3000, 3)
    with pytest.raises(jb.InputError, match="no derivatives"):
        jax.grad(
            lambda y: jb.reml_evidence(replace(model, y=y), problem.variances, key=KEY).score[0]
        )(model.y)


def test_the_gradient_at_a_correlation_of_one_in_float32():
    def slope():
        pedigree, records, _ = jb.simulate_population(100, traits=["a", "b"])
        model = jb.build_model("[a, b] ~ sex + animal(id)", records, pedigree=pedigree)
        loglik = lambda g: jb.log_likelihood(model, {"animal": g, "residual": 3 * jnp.eye(2)})  # noqa: E731
        return np.asarray(jax.grad(loglik)(jnp.array([[1, 0.5], [0.5, 0.25]])))

    with jax.enable_x64(False):
        rounded = slope()
    np.testing.assert_allclose(rounded, slope(), rtol=1e-3)
