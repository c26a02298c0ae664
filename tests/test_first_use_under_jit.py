"""What an object finds on first use may first be used under `jit`. It must keep no tracer."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from dense import animal_problem, tabular

import jaxblup as jb
from jaxblup.arrays import outside_transformations


def on_a_mesh(function):
    whole, mesh = jax.sharding.PartitionSpec(), jax.make_mesh((1,), ("devices",))
    return jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole)


@pytest.mark.parametrize("transform", [jax.jit, on_a_mesh])
def test_the_relationship_of_a_pedigree(transform):
    problem = animal_problem(0)
    with pytest.warns(jb.PedigreeWarning):  # of selfing
        pedigree = jb.read_pedigree(problem.options["pedigree"])
    ones = np.ones(len(pedigree))
    with jax.checking_leaks():
        jax.eval_shape(transform(lambda u: pedigree.relationship.solve(u)), ones)
    expected = np.linalg.inv(tabular(problem.parents)).sum()
    assert jax.jit(lambda u: pedigree.relationship.solve(u).sum())(ones) == pytest.approx(expected)


def test_the_estimates_of_a_fit():
    pedigree, records, _ = jb.simulate_population(200)
    fit = jb.reml(jb.build_model("weight ~ animal(id)", records, pedigree=pedigree))
    unread = replace(fit)

    def read():
        return unread.variances, unread.solution.fitted, unread.heritability

    jax.eval_shape(lambda: read()[:2])
    expected = (fit.variances, fit.solution.fitted, fit.heritability)
    jax.tree.map(np.testing.assert_allclose, read(), expected)


def test_a_first_use_shares_the_programs_of_other_calls():
    traces = []
    program = jax.jit(lambda: traces.append("traced"))
    program()
    with outside_transformations():
        program()
    assert traces == ["traced"]
