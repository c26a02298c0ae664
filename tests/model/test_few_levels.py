"""A factor that gains a level with each generation does not change the program."""

import jax
import numpy as np
import pytest

import jaxblup as jb
from jaxblup.model.padding import padded


def build(records, generations):
    places = np.arange(records)
    table = {"born": places % generations, "line": places % 13, "y": np.sin(places)}
    return jb.build_model("y ~ factor(born) + iid(line)", table)


def test_the_largest_factor_is_padded_however_few_its_levels():
    def as_compiled(records, generations):
        model = padded(build(records, generations)).model
        return jax.tree.structure(model), [leaf.shape for leaf in jax.tree.leaves(model)]

    # Levels of more than 2,000 records are summed in another way.
    sizes = [(3100, 2), (4100, 2), (6100, 3), (4000, 8), (4000, 9)]
    assert all(as_compiled(*size) == as_compiled(5000, 40) for size in sizes)


@pytest.mark.parametrize("records", [3100, 4100])
def test_its_sums_are_those_of_the_true_levels(records):
    model = build(records, 2)
    larger = padded(model).model
    sums = jax.jit(lambda m: m.fixed.absorbed_sums(m.response()))(larger)[:, 0, 0]
    expected = np.bincount(np.arange(records) % 2, np.sin(np.arange(records)), len(sums))
    np.testing.assert_allclose(sums, expected, atol=1e-9)
