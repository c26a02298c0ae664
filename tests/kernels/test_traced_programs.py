"""Properties of the traced programs, which need no compiling: each product states its precision,
no type is promoted implicitly, and a batch may have a symbolic size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import ClosedJaxpr, Jaxpr

import jaxblup as jb

KEY = jax.random.key(0)
HIGHEST = jax.lax.Precision.HIGHEST


class Dense(jb.Covariance):
    root: jax.Array
    size = property(lambda self: len(self.root))

    def colour(self, z):
        return jnp.tensordot(self.root, z, 1)

    def diagonal(self):
        return jnp.diag(self.root @ self.root.T)


def build(formula):
    pedigree, records, _ = jb.simulate_population(60, traits=["a", "b"])
    places = np.arange(60)
    records = records.with_columns(s=places % 3, c=places % 4, row=places // 10, col=places % 10)
    if "animal" in formula:
        return jb.build_model(formula, records, pedigree=pedigree)
    return jb.build_model(formula, records, structures={"related": (range(10), Dense(jnp.eye(10)))})


def precisions(jaxpr):
    """Those of its matrix products, and of those in the programs that it calls."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            yield equation.params["precision"]
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                yield from precisions(getattr(inner, "jaxpr", inner))


def of_classes(model, variances):
    errors = jb.contrasts(model, variances, np.ones(60), index=[1, 1, 1])  # it finds the mode too
    return errors, jb.simulate(model, variances, key=KEY)


def of_structures(model, variances):
    return jb.log_likelihood(model, variances, KEY, "sampled")


def of_gaussian_traits(model, variances):
    masked = model.with_observed(model.observed)
    errors = [jb.pev(masked, variances, key=KEY, method=name) for name in ("exact", "nf2")]
    return errors, jb.reml_rounds(model, 1, key=KEY, samples=4)


@pytest.mark.parametrize(
    "formula, parameters, function",
    [
        ("[a, ordinal(s), poisson(c)] ~ sex + animal(id)", {}, of_classes),
        ("a ~ related(col) + ar1(row, col)", {"row": 0.3, "col": 0.2}, of_structures),
        ("[a, b] ~ sex + animal(id)", {}, of_gaussian_traits),
    ],
)
def test_products_are_precise_and_no_type_is_promoted(formula, parameters, function):
    model = build(formula)
    variances = {name: np.eye(len(model.traits)) for name in model.variance_names}
    variances |= {f"spatial.{name}": value for name, value in parameters.items()}
    with jax.numpy_dtype_promotion("strict"):
        program = jax.make_jaxpr(function)(model, variances)
    assert set(precisions(program.jaxpr)) == {(HIGHEST, HIGHEST)}


def test_a_batch_of_symbolic_size(monkeypatch):
    monkeypatch.setattr("jaxblup.kernels.forms.LEAST_ROWS", 0)
    population = jb.simulate_population(50, genome=jb.Genome(markers=40, chromosomes=1))
    formula, genotypes = 'weight ~ genomic(id, form="markers")', population.genotypes
    model = jb.build_model(formula, population.records, genotypes=genotypes)
    variances = dict.fromkeys(model.variance_names, 1.0)

    def fitted(y):
        return jb.blup(model.with_response(y), variances).fitted

    responses = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 50"), float)
    (result,) = jax.export.export(jax.jit(jax.vmap(fitted)))(responses).out_avals
    assert str(result.shape) == "(batch, 50, 1)"
