"""Models with a plan, whose childless animals are absorbed, against dense algebra."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import Answer, animal_problem, names
from problems import (
    assert_same_blocks,
    catalogue_problem,
    host_solution,
    on_the_stated_base,
    random_problem,
)

import jaxblup as jb
from jaxblup.model.plan import Plan
from jaxblup.sampling import schedule
from jaxblup.solve import equations

pytestmark = pytest.mark.usefixtures("as_large")
KEY = jax.random.key(0)
VARIANCES = {"animal": 1.0, "residual": 3.0}


def sparse_problem(make, *arguments, **options):
    """Many childless animals have one record, or none."""
    problem = make(*arguments, animals=120, records=110, **options)
    model = problem.build()
    assert model.plan.cores[problem.main].is_absorbed.sum() > 5
    return on_the_stated_base(problem), model


def unplanned(model):
    return replace(model, plan=Plan())


@pytest.fixture(scope="module")
def one():
    problem = animal_problem(3, animals=150, records=120, repeated=False)
    return problem, problem.build()


@pytest.fixture(scope="module")
def several():
    return sparse_problem(catalogue_problem, "maternal", scales=[1, 1e3])


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 7, 10])
def test_solutions_are_those_of_gls(seed):
    problem, model = sparse_problem(random_problem, seed, trait_weights=seed % 3 == 1)
    # A start of zeros lets both solves share the program that takes a start.
    like = host_solution(model, problem.variances)
    effects, fixed = jax.device_put(jax.tree.map(np.zeros_like, (like.effects, like.fixed)))
    solution = jb.blup(model, problem.variances, start=like._replace(effects=effects, fixed=fixed))
    answer = Answer(problem)
    assert solution.converged
    for name in problem.terms:
        expected = answer.effects(name)
        scale = abs(expected).max(axis=0)
        found = problem.ours(model, name, solution.effects[name])
        np.testing.assert_allclose(found / scale, expected / scale, atol=1e-5)
    solved = like._replace(effects=solution.effects, fixed=solution.fixed)
    assert jb.blup(model, problem.variances, start=solved, tol=1e-6).iterations == 0


def test_guided_blocks_of_several_effects(several, many_samples):
    problem, model = several
    errors = jb.pev(model, problem.variances, key=KEY, method="guided", samples=4000, blocks=True)
    assert_same_blocks(problem, model, errors.blocks, Answer(problem), 0.06)


def test_guided_errs_as_much_as_it_says(one):
    problem, model = one
    errors = jb.pev(model, problem.variances, key=KEY, method="guided", samples=2000)
    found, error = (
        problem.ours(model, "animal", x["animal"]) for x in (errors.pev, errors.standard_error)
    )
    assert error.max() < 0.01
    gap = found - Answer(problem).pev("animal")
    assert 0.4 < np.mean(gap**2) / np.mean(error**2) < 2.5


def test_a_forcing_on_absorbed_animals_gives_their_error_covariance(several):
    problem, model = several
    term = model.term()
    k = np.random.default_rng(0).normal(size=(term.size, term.effects, 1)) / [
        [1],
        [1],
        [1e3],
        [1e3],
    ]

    def column(model):
        own = equations.set_up(model, problem.variances, 1e-10)
        nothing = equations.zero_location(model, 1)
        return own.solve(None, nothing._replace(effects=nothing.effects | {term.name: k}))[0]

    for ours, expected in zip(
        *(jax.tree.leaves(jax.jit(column)(m)) for m in (model, unplanned(model)))
    ):
        np.testing.assert_allclose(ours, expected, atol=1e-6 * abs(expected).max())


def test_derivatives_of_a_solution_are_those_of_gls(one):
    problem, model = one
    weights = np.random.default_rng(0).normal(size=150)

    def merit(variance):
        effects = jb.blup(model, problem.variances | {"animal": variance}).effects["animal"]
        return effects[np.argsort([int(name[1:]) for name in model.levels("animal")]), 0] @ weights

    dense = [
        Answer(problem, problem.variances | {"animal": 1.5 + h}).effects("animal")
        for h in (1e-5, -1e-5)
    ]
    np.testing.assert_allclose(
        jax.grad(merit)(1.5), (dense[0] - dense[1])[:, 0] @ weights / 2e-5, 1e-5
    )


def test_the_sampled_likelihood_and_its_gradient(one):
    problem, model = one

    def loglik(variances, **options):
        return jb.log_likelihood(model, variances, key=KEY, **options)

    sampled = jax.value_and_grad(loglik)(problem.variances, method="sampled", samples=1000)
    exact = jax.value_and_grad(loglik)(problem.variances, method="exact")
    np.testing.assert_allclose(jax.tree.leaves(sampled), jax.tree.leaves(exact), atol=0.12)


def test_the_plan_changes_no_draw_and_outlasts_masks_and_weights(one):
    problem, model = one
    rng = np.random.default_rng(0)

    def results(model):
        model = model.with_observed(mask).with_weights(weights).with_covariate("age", ages)
        evidence = jb.reml_evidence(model, problem.variances, key=KEY, samples=4, tol=1e-9)
        return evidence.traces, evidence.information, evidence.score

    mask, weights, ages = rng.random(120) < 0.8, rng.uniform(0.5, 2, 120), rng.random(120)
    for ours, expected in zip(results(model), results(unplanned(model))):
        np.testing.assert_allclose(ours, expected, 1e-6)


def test_another_pedigree_is_not_solved_on_the_old_core(one):
    problem, model = one
    other = animal_problem(4, animals=150, records=120, repeated=False).build().term().structure
    ours, expected = (
        jb.blup(own.with_structure("animal", other), problem.variances).effects["animal"]
        for own in (model, unplanned(model))
    )
    np.testing.assert_allclose(ours, expected, atol=1e-6)


def test_it_is_saved_and_exported_for_accelerators(one, tmp_path):
    problem, model = one
    jb.save(tmp_path / "model.npz", model)
    loaded = jb.load(tmp_path / "model.npz")

    def results(model):
        errors = jb.pev(model, problem.variances, key=KEY, method="nf2", samples=4, tol=1e-9)
        return jb.blup(model, problem.variances).effects["animal"], errors.pev["animal"]

    exported = jax.export.export(jax.jit(results), platforms=("cpu", "cuda", "tpu"))(loaded)
    restored = jax.export.deserialize(exported.serialize())
    assert loaded.plan.cores
    np.testing.assert_allclose(restored.call(loaded), results(model), atol=1e-6)


def test_large_families_take_few_iterations():
    rng, parents = np.random.default_rng(0), np.full((40, 2), -1)
    for _ in range(4):
        mates = len(parents) - 1 - rng.permutation(min(len(parents), 2000))[:40].reshape(20, 2)
        parents = np.vstack([parents, np.repeat(mates, 100, axis=0)])
    ids, tanks = (
        names(range(len(parents))),
        np.arange(8000) // 2000 * 40 + rng.integers(0, 40, 8000),
    )
    pedigree = {"id": ids, "sire": names(parents[:, 0]), "dam": names(parents[:, 1])}
    records = {
        "id": ids[40:],
        "tank": tanks,
        "a": rng.normal(size=8000),
        "b": rng.normal(size=8000),
    }
    model = jb.build_model("[a, b] ~ factor(tank) + animal(id)", records, pedigree=pedigree)
    variances = {"animal": [[1, 0.5], [0.5, 1]], "residual": 3 * np.eye(2)}
    ours, peeled = jb.blup(model, variances), jb.blup(unplanned(model), variances)
    np.testing.assert_allclose(ours.effects["animal"], peeled.effects["animal"], atol=1e-6)
    assert ours.iterations < 0.6 * peeled.iterations


@pytest.fixture
def large(one, monkeypatch):
    monkeypatch.setattr(equations, "_LARGE", 0)
    return one[1], one[0].variances


@pytest.mark.parametrize("method", ["nf2", "guided"])
def test_threads_change_no_result(large, method, monkeypatch):
    def on(cores):
        monkeypatch.setattr(schedule.limits, "cores", lambda: cores)
        assert schedule.schedule_for(large[0], 40).threads == cores
        return jb.pev(*large, key=KEY, method=method, samples=40).pev["animal"]

    np.testing.assert_array_equal(on(1), on(3))


def test_batches_that_share_a_call_change_no_result(large):
    assert schedule.schedule_for(large[0], 70, batch=2).strides_a_call == 4
    options = {"key": KEY, "method": "nf2", "samples": 70, "float32": False, "tol": 1e-10}
    shared, apart = (jb.pev(*large, batch=batch, **options) for batch in (2, 10))
    assert shared.samples == 70
    np.testing.assert_allclose(shared.pev["animal"], apart.pev["animal"], 1e-8)


def test_guided_moments_without_a_core_go_on_without_one(large, tmp_path):
    """As those in a checkpoint of the first release, which had 32 samples to reach."""
    model, variances = large
    whole = replace(model, plan=model.plan.without_core("animal"))
    options = {"key": KEY, "method": "guided", "batch": 8}

    def interrupt(tally, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        store = jb.Checkpoints(tmp_path, every=0)
        jb.pev(whole, variances, samples=32, checkpoints=store, callback=interrupt, **options)
    resumed = jb.pev(model, variances, checkpoints=jb.Checkpoints(tmp_path), **options)
    expected = jb.pev(whole, variances, samples=int(resumed.samples), **options)
    assert resumed.samples >= 32
    np.testing.assert_allclose(resumed.pev["animal"], expected.pev["animal"], 1e-5)


def test_guided_moments_know_which_terms_had_a_core(one):
    problem, _ = one
    records = problem.records | {"other": problem.records["id"][::-1]}
    formula = 'y0 ~ sex + animal(id) + animal(other, name="b")'
    model = jb.build_model(formula, records, **problem.options)
    fewer, variances = replace(model, plan=model.plan.without_core("b")), VARIANCES | {"b": 2.0}
    both, only = (jb.pev(own, variances, key=KEY, method="guided") for own in (model, fewer))
    same = model.with_structure("b", jax.tree.map(jnp.copy, model.term("b").structure))
    for own, drawn in [(same, both), (model, only)]:
        again = jb.pev(own, variances, moments=drawn.moments)
        np.testing.assert_allclose(again.pev["animal"], drawn.pev["animal"])
    with pytest.raises(jb.InputError, match="another structure"):
        jb.pev(fewer, variances, moments=both.moments)
    with pytest.raises(jb.InputError, match="cannot be merged"):
        both.moments.merge(only.moments)
