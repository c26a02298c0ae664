"""Every kind of term, in random combinations, against dense GLS."""

import jax
import numpy as np
import pytest
from dense import Answer, Term, animal_problem, indicators, names, random_parents, tabular
from problems import (
    CATALOGUE,
    assert_same_blocks,
    catalogue_problem,
    host_solution,
    on_the_stated_base,
    random_problem,
)

import jaxblup as jb


def assert_close(problem, model, effects, answer, tolerance=1e-5):
    for name in problem.terms:
        expected = answer.effects(name)
        scale = np.sqrt(np.diag(problem.variances[name])) + abs(expected).max(axis=0)
        gap = problem.ours(model, name, effects[name]) - expected
        np.testing.assert_allclose(
            gap / np.where(scale > 0, scale, 1), 0, atol=tolerance, err_msg=problem.formula
        )


@pytest.mark.parametrize("seed", range(15))
def test_random_models(seed):
    """Each formula would need a program of its own, so only three are solved by iteration."""
    solve = jb.blup if seed in (3, 6, 14) else host_solution
    problem = random_problem(seed, trait_weights=seed % 4 == 1 or seed == 6)
    model = problem.build()
    answer, solution = Answer(on_the_stated_base(problem)), solve(model, problem.variances)
    assert solution.converged
    assert_close(problem, model, solution.effects, answer)
    errors = jb.pev(model, problem.variances, method="exact", blocks=True)
    assert_same_blocks(problem, model, errors.blocks, answer, 1e-5)


@pytest.mark.parametrize("genetic", CATALOGUE)
@pytest.mark.parametrize(("seed", "heritability"), [(0, 1e-4), (1, 0.3), (2, 0.99)])
@pytest.mark.parametrize("scales", [(1, 1), (1, 1e6)], ids=["alike", "apart"])
def test_iteration_at_any_heritability_and_scale(genetic, seed, heritability, scales):
    problem = catalogue_problem(genetic, seed, heritability=heritability, scales=scales)
    model = problem.build()
    # Fixed groups of two effects are poorly determined at a heritability near one, and the default
    # tolerance then leaves errors of 4e-5.
    tol = 1e-10 if (genetic, heritability) == ("maternal", 0.99) else None
    solution = jb.blup(model, problem.variances, tol=tol)
    assert solution.converged
    assert_close(problem, model, solution.effects, Answer(on_the_stated_base(problem)))


def test_fifteen_traits():
    problem = random_problem(1, traits=15, genetic="direct", groups=False, records=60)
    model = problem.build()
    assert_close(problem, model, jb.blup(model, problem.variances).effects, Answer(problem))


def test_singular_matrices_are_legal():
    problem = catalogue_problem("maternal")
    model, direction = problem.build(), np.array([1.0, -0.5, 0.0, 2.0])
    for matrix in (np.outer(direction, direction), np.zeros((4, 4))):
        problem.variances["animal"] = matrix
        answer = Answer(on_the_stated_base(problem))
        assert_close(problem, model, jb.blup(model, problem.variances).effects, answer)
        exact = jb.pev(model, problem.variances, method="exact").pev["animal"]
        np.testing.assert_allclose(
            problem.ours(model, "animal", exact), answer.pev("animal"), atol=1e-6
        )


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (1.0, "must be 4 × 4"),
        (2 * np.ones((4, 4)) - np.eye(4), "not positive semi-definite"),
        (np.tri(4), "not symmetric"),
    ],
)
def test_a_bad_matrix_shows_the_order_of_effects(matrix, message):
    problem = random_problem(4, traits=2, genetic="maternal")
    with pytest.raises(jb.InputError, match=f"'animal'.*{message}.*y0, y0_dam, y1, y1_dam"):
        jb.blup(problem.build(), problem.variances | {"animal": matrix})


@pytest.mark.parametrize("method", ["gls", "regressed_least_squares", "posterior_mean"])
def test_classical_methods_equal_the_mixed_model(method):
    problem = random_problem(10, traits=2, groups="fixed", heritability=0.3, scales=[1, 30])
    model = problem.build()
    solution = host_solution(model, problem.variances)
    effects = getattr(jb.classical, method)(model, problem.variances)
    for name, expected in solution.effects.items():
        np.testing.assert_allclose(effects[name], expected, atol=1e-5)


def test_the_selection_index_of_one_record_is_h2_times_its_deviation():
    model = jb.build_model("y ~ iid(id)", {"id": ["a", "b"], "y": [14.0, 8.0]})
    index = jb.classical.selection_index(model, {"id": 1, "residual": 3}, 10)
    np.testing.assert_allclose(index["id"][:, 0], [1, -0.5])


def test_contemporary_comparison_by_hand():
    table = jb.classical.contemporary_comparison([10, 12, 8, 5], list("aabc"), [1, 1, 1, 2], 0.25)
    assert table.row(0) == pytest.approx(("a", 2 / 3, 3, 2 / (2 / 3 + 15)))
    assert table.row(2) == ("c", 0, None, 0)


def test_a_pedigree_of_sires_and_maternal_grandsires():
    parents = random_parents(np.random.default_rng(0), 40)
    table = {"id": names(range(40)), "sire": names(parents[:, 0]), "mgs": names(parents[:, 1])}
    problem = animal_problem(0)
    problem.options["pedigree"] = pedigree = jb.read_pedigree(table)
    problem.terms["animal"].kinship = a = tabular(parents, dam_share=0.25)
    order = [int(name[1:]) for name in pedigree.ids]
    inverse = pedigree.relationship.sparse_inverse().toarray()
    np.testing.assert_allclose(inverse, np.linalg.inv(a)[np.ix_(order, order)], atol=1e-10)
    model = problem.build()
    got = problem.ours(model, "animal", jb.blup(model, problem.variances).effects["animal"])
    np.testing.assert_allclose(got, Answer(problem).effects("animal"), atol=1e-6)


def test_an_effect_for_each_level_of_a_factor():
    problem = animal_problem(1, repeated=False, records=35)
    problem.formula = problem.formula.replace("animal(id)", "animal(sex | id)")
    old, sex = problem.terms["animal"], indicators(problem.records["sex"])
    problem.terms["animal"] = Term(
        old.levels, old.kinship, [(0, old.effects[0][1] * s[:, None]) for s in sex.T]
    )
    problem.variances["animal"] = np.array([[1.0, 0.5], [0.5, 2.0]])
    model = problem.build()
    assert model.effects("animal") == ("y0_F", "y0_M")
    assert_close(problem, model, jb.blup(model, problem.variances).effects, Answer(problem))


def test_simulation_of_several_effects_has_the_covariance_v():
    problem = random_problem(1, traits=2, genetic="maternal", scales=[1, 1], records=30)
    model, keys = problem.build(), jax.random.split(jax.random.key(0), 20_000)
    y = np.asarray(jax.vmap(lambda key: jb.simulate(model, problem.variances, key=key).y)(keys))
    answer = Answer(problem)
    drawn = np.cov(y.mT[:, ~np.isnan(problem.y.T)].T)
    np.testing.assert_allclose((drawn - answer.v) / answer.spread / answer.spread.T, 0, atol=0.045)
