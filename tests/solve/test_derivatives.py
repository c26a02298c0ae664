"""Derivatives against finite differences of the dense computation, and counts of traces."""

import copy
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT
from dense import Answer, Problem, Term, animal_problem, with_response
from problems import catalogue_problem, on_the_stated_base

import jaxblup as jb

KEY = jax.random.key(0)


def differences(function, size, h=1e-4):
    return np.array([(function(h * e) - function(-h * e)) / (2 * h) for e in np.eye(size)])


class Moved:
    """A model and its dense twin, with the variances, response, weights and a covariate each
    moved along a random direction."""

    def __init__(self):
        self.problem = problem = animal_problem(7)
        self.model, rng = problem.build(), np.random.default_rng(0)
        self.dy, self.dw, self.dx = (
            rng.normal(size=(70, 1)),
            rng.normal(size=70),
            rng.normal(size=70),
        )
        self.probe = rng.normal(size=40)
        self.order = np.argsort([int(name[1:]) for name in self.model.levels("animal")])

    def variances(self, t):
        return {
            name: value + t[i] for i, (name, value) in enumerate(self.problem.variances.items())
        }

    def ours(self, t):
        model = self.model.with_response(self.model.y + t[3] * self.dy).with_weights(
            1 + t[4] * self.dw
        )
        return model.with_covariate(
            "age", model.covariates["age"] + t[5] * self.dx
        ), self.variances(t)

    def dense(self, t):
        problem = copy.deepcopy(self.problem)
        problem.y, problem.weights = problem.y + t[3] * self.dy, 1 + t[4] * self.dw
        problem.fixed[0][:, -1] += t[5] * self.dx
        return Answer(problem, self.variances(t))

    def summary(self, t):
        return (
            jnp.sin(jb.blup(*self.ours(t), tol=1e-11).effects["animal"][self.order, 0]) @ self.probe
        )

    def dense_summary(self, t):
        return np.sin(self.dense(t).effects("animal")[:, 0]) @ self.probe


@pytest.fixture(scope="module")
def moved():
    return Moved()


@pytest.fixture(scope="module")
def derivatives(moved):
    """The first and second derivatives by each outer mode. One program gives them all, since the
    forward derivative of the value comes with that of the gradient."""
    value_and_gradient = jax.jit(jax.value_and_grad(moved.summary))

    def gradient_twice(t):
        gradient = value_and_gradient(t)[1]
        return gradient, gradient

    def by_mode(t):
        hessian, gradient = jax.jacrev(gradient_twice, has_aux=True)(t)
        return {"forward": jax.jacfwd(value_and_gradient)(t), "reverse": (gradient, hessian)}

    return jax.jit(by_mode)(np.zeros(6))


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_first_derivatives_of_blup(moved, derivatives, mode):
    expected = differences(moved.dense_summary, 6)
    np.testing.assert_allclose(derivatives[mode][0], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("outer", ["forward", "reverse"])
def test_second_derivatives_of_blup(moved, derivatives, outer):
    expected = differences(lambda s: differences(lambda t: moved.dense_summary(s + t), 6), 6)
    np.testing.assert_allclose(derivatives[outer][1], expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("batch", [None, 20_000])
def test_the_loss_has_the_gradient_of_the_likelihood(moved, batch):
    def minus_loglik(t):
        answer = moved.dense(t)
        x = np.delete(answer.x, 5, axis=1)  # of full rank, and in its own units
        logdets = np.linalg.slogdet(answer.v)[1] + np.linalg.slogdet(x.T @ answer.inverse @ x)[1]
        return (logdets + answer.y @ answer.p @ answer.y) / 2

    gradient = jax.grad(
        lambda t: jb.reml_loss(*moved.ours(t), key=KEY, samples=20_000, batch=batch)
    )
    np.testing.assert_allclose(
        jax.jit(gradient)(jnp.zeros(6)), differences(minus_loglik, 6), atol=0.12
    )


def test_matrices_at_a_singular_point_with_groups_and_a_warm_start():
    problem = catalogue_problem("maternal")
    model, rng = problem.build(), np.random.default_rng(0)
    on_the_stated_base(problem)
    problem.variances["animal"] = np.outer([1, 0.5, 0, -1.0], [1, 0.5, 0, -1.0])
    moves = {name: rng.normal(size=m.shape) for name, m in problem.variances.items()}
    moves = {name: (m + m.T) / 10 for name, m in moves.items()}

    def at(t):
        return {name: matrix + t * moves[name] for name, matrix in problem.variances.items()}

    start = jb.blup(model, problem.variances)

    def effects(t):
        return jb.blup(model, at(t), start=start).effects["animal"]

    got = jax.jit(lambda t: jax.jvp(effects, (t,), (1.0,))[1])(0.0)
    expected = differences(lambda t: Answer(problem, at(t[0])).effects("animal"), 1, 1e-5)[0]
    np.testing.assert_allclose(problem.ours(model, "animal", got), expected, atol=1e-4)


def test_memory_of_a_gradient_does_not_depend_on_the_iterations(moved):
    model = jb.build_model("y0 ~ factor(herd) + iid(id)", moved.problem.records)

    def working_bytes(most):
        gradient = jax.grad(lambda v: jb.blup(model, v, max_iterations=most).fitted.sum())
        program = jax.jit(gradient).lower({"id": 1.5, "residual": 2.0}).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert working_bytes(100_000) == working_bytes(10)


def test_new_variances_and_responses_never_recompile(moved):
    model, variances, compiled = moved.model, moved.problem.variances, []

    def listen(event, *_, **__):
        compiled.append(event.endswith(("jaxpr_trace_duration", "backend_compile_duration")))

    def work(scale, shape):
        other = model.with_response(scale * np.asarray(model.y))
        scaled = {name: shape(scale * value) for name, value in variances.items()}
        jb.blup(other, scaled)
        jb.pev(other, scaled, key=KEY, method="nf2", samples=4)
        jb.reml_loss(other, scaled, key=KEY)
        jb.reml(other, key=KEY, method="ai", samples=4, start=scaled)

    jax.monitoring.register_event_duration_secs_listener(listen)
    work(1.0, float)
    assert any(compiled)
    compiled.clear()
    work(2.0, np.atleast_2d)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert not any(compiled)


def test_whole_fits_map_over_responses(moved):
    model = moved.model
    keys = jax.random.split(KEY, 3)
    responses = jax.vmap(lambda key: jb.simulate(model, moved.problem.variances, key=key).y)(keys)
    fit = jax.jit(
        jax.vmap(lambda y: jb.reml_rounds(model.with_response(y), 3, key=KEY, samples=4))
    )(responses)
    last = model.with_response(responses[2])
    state = jb.reml_init(last, key=KEY, samples=4)
    for _ in range(3):
        state = jb.reml_round(last, state)
    np.testing.assert_allclose(fit.theta[2], state.theta, rtol=1e-4)


def test_a_structure_from_outside_the_package():
    example, rng = (
        runpy.run_path(str(ROOT / "examples/custom_structure.py")),
        np.random.default_rng(0),
    )
    lag, labels = abs(np.subtract.outer(np.arange(25), np.arange(25))), [f"p{i}" for i in range(25)]

    def dense(correlation):
        problem.terms = {"related": Term(labels, correlation**lag, [(0, np.eye(25))])}
        return problem

    structures = {"related": (labels, example["Autoregressive"](jnp.array(0.7), 25))}
    variances = {"related": 2.0, "residual": 1.0}
    problem = Problem(
        "y0 ~ related(plot)",
        {"plot": labels},
        np.zeros((25, 1)),
        [np.ones((25, 1))],
        {},
        variances,
        {"structures": structures},
    )
    model = with_response(dense(0.7), rng).build()
    np.testing.assert_allclose(
        jb.pev(model, variances).pev["related"], Answer(problem).pev("related")
    )

    def effects(correlation):
        structure = example["Autoregressive"](correlation, 25)
        return jb.blup(model.with_structure("related", structure), variances).effects["related"]

    value, slope = jax.jvp(effects, (jnp.array(0.7),), (jnp.array(1.0),))
    np.testing.assert_allclose(value, Answer(problem).effects("related"), atol=1e-7)
    np.testing.assert_allclose(
        slope, differences(lambda t: Answer(dense(0.7 + t[0])).effects("related"), 1)[0], atol=1e-5
    )
    fit = example["main"]()
    assert fit.converged and abs(fit.variances["field"] - 2) < 3 * fit.standard_errors["field"]
