"""A structure of the user's may hold an Equinox layer, whose activation is a leaf but no array."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import Answer, Problem, Term, indicators

import jaxblup as jb

INPUTS = np.random.default_rng(0).normal(size=(6, 3))
SITES = np.arange(24) % 6
Y = np.random.default_rng(1).normal(size=24)
VARIANCES = {"related": 2.0, "residual": 1.0}


class Learned(jb.Covariance):
    network: eqx.nn.MLP
    size = property(lambda self: len(INPUTS))
    rank = property(lambda self: 2)

    def colour(self, z):
        return jnp.tensordot(jax.vmap(self.network)(INPUTS), z, 1)

    def diagonal(self):
        return (jax.vmap(self.network)(INPUTS) ** 2).sum(axis=1)


def build(structure):
    structures = {"related": (range(6), structure)}
    return jb.build_model("y ~ related(site)", {"site": SITES, "y": Y}, structures=structures)


def test_the_likelihood_has_a_derivative_in_a_network():
    network = eqx.nn.MLP(3, 2, 4, 1, key=jax.random.key(0))
    model = build(Learned(network))

    def scaled(t):
        return eqx.tree_at(lambda n: n.layers[0].weight, network, replace_fn=lambda w: t * w)

    def ours(t):
        return jb.log_likelihood(model.with_structure("related", Learned(scaled(t))), VARIANCES)

    def dense(t):
        root = np.asarray(jax.vmap(scaled(t))(INPUTS))
        terms = {"related": Term(range(6), root @ root.T, [(0, indicators(SITES))])}
        return Answer(Problem("", {}, Y[:, None], [np.ones((24, 1))], terms, VARIANCES)).loglik

    expected = (dense(1 + 1e-5) - dense(1 - 1e-5)) / 2e-5
    assert jax.jit(jax.grad(ours))(1.0) == pytest.approx(expected, rel=1e-5)


def test_a_field_that_cannot_be_traced_is_named():
    class Named(Learned):
        kind: str

    with pytest.raises(jb.InputError, match="the field kind holds a str.*static=True"):
        build(Named(jnp.tanh, "deep"))
