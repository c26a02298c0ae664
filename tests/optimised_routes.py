"""The checks that test_optimised.py runs in a process of its own; pytest does not collect them.

An optimised program is slow to compile, so each route has only one or two here.
"""

import jax
import numpy as np
import pytest
from dense import Answer, names
from genomics import Genotyped, centred, problem_for, random_doses
from problems import on_the_stated_base, random_problem

import jaxblup as jb
from jaxblup.covariance.genomic import Markers
from jaxblup.estimation.exact_evidence import exact_evidence
from jaxblup.estimation.rounds import sampled_evidence
from jaxblup.exact.planning import exact_route

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("ignore::jaxblup.DataWarning")


def assert_solution_agrees(problem, model):
    answer, solution = Answer(problem), jb.blup(model, problem.variances)
    assert solution.converged
    for name in problem.terms:
        deviations = np.sqrt(np.diag(problem.variances[name]))
        gap = problem.ours(model, name, solution.effects[name]) - answer.effects(name)
        np.testing.assert_allclose(gap / deviations, 0, atol=1e-6)
    return solution


def assert_traces_agree(problem, model, float32):
    """With so many samples, the bound on the score is a twentieth of a standard error."""
    state = jb.reml_init(model, key=KEY, samples=10_240, start=problem.variances, float32=float32)
    exact, _ = exact_evidence(exact_route(model), model, state.parameters, state.theta)
    sampled = sampled_evidence(model, state)
    assert (abs(sampled.score - exact.score) < 5 * np.sqrt(np.diag(sampled.noise))).all()
    np.testing.assert_allclose(
        sampled.information, exact.information, atol=2e-3 * exact.information.max()
    )


def test_the_solver_and_float32_traces_with_traits_maternal_effects_groups_and_weights():
    problem = random_problem(
        1, traits=2, heritability=0.4, groups="fixed", scales=[1, 1e3], trait_weights=True
    )
    model = problem.build()
    assert_solution_agrees(on_the_stated_base(problem), model)
    assert_traces_agree(problem, model, float32=True)


def test_guided_samples_of_a_pedigree_in_both_precisions():
    pedigree, records, _ = jb.simulate_population(20_000)
    model = jb.build_model("weight ~ herd_year + sex + animal(id)", records, pedigree=pedigree)
    options = {"key": KEY, "method": "guided", "samples": 8}
    single, double = (
        jb.pev(model, {"animal": 1.0, "residual": 3.0}, float32=float32, **options)
        for float32 in (True, False)
    )
    np.testing.assert_allclose(single.pev["animal"], double.pev["animal"], atol=1e-3)
    np.testing.assert_allclose(
        single.standard_error["animal"], double.standard_error["animal"], atol=1e-3
    )


def test_the_solver_nf2_and_traces_on_markers(monkeypatch):
    monkeypatch.setattr("jaxblup.covariance.genomic.DENSE_ANIMALS", 0)
    monkeypatch.setattr("jaxblup.genotypes.doses.CELLS_AT_ONCE", 500)
    monkeypatch.setattr("jaxblup.genotypes.genotypes.CELLS_AT_ONCE", 500)
    rng = np.random.default_rng(21)
    doses = random_doses(rng, 40, 21)
    z, genotypes = centred(doses), jb.read_genotypes(doses, ids=names(range(40)))
    problem = problem_for("genomic(id, ridge=0)", "genomic", z @ z.T, rng, genotypes=genotypes)
    model = problem.build()
    assert isinstance(model.term().structure, Markers)
    assert_solution_agrees(problem, model)
    assert_traces_agree(problem, model, float32=False)
    errors = jb.pev(model, problem.variances, key=KEY, method="nf2", samples=1000)
    pev, error = (
        problem.ours(model, "genomic", x["genomic"]) for x in (errors.pev, errors.standard_error)
    )
    assert (abs(pev - Answer(problem).pev("genomic")) < 5 * error).all()


def test_the_solver_with_a_dense_single_step():
    herd = Genotyped.random(1)
    term = "single_step(id, blend=0.1, tune=false)"
    problem = problem_for(term, "animal", herd.h(0.1, False), herd.rng, 2, **herd.options())
    assert_solution_agrees(problem, problem.build())
