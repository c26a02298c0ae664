"""Each native pass against its JAX form, at awkward sizes and in both precisions."""

import os
import platform
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import random_parents
from llvmlite import binding
from problems import random_problem

import jaxblup as jb
from jaxblup.arrays import cast
from jaxblup.covariance.additive import peel
from jaxblup.covariance.entries import in_chunks
from jaxblup.kernels import blocks, draws, forms, rows, sweeps, vectors
from jaxblup.kernels.cpu import compiler
from jaxblup.kernels.links import link
from jaxblup.kernels.vectors import Search
from jaxblup.model.variances import as_matrices
from jaxblup.pedigree.relationship import Relationship
from jaxblup.solve.equations import set_up
from jaxblup.solve.preconditioner import Unknowns
from jaxblup.solve.records import Load

pytestmark = pytest.mark.usefixtures("as_large")
# Effects, batch and precision.
SIZES = [(1, 1, "float64"), (1, 8, "float32"), (3, 7, "float64"), (7, 1, "float32"), (17, 3, "f8")]


def assert_same_forms(function, *arguments, tolerance=None):
    """An exported program has the JAX form of every pass."""
    program = jax.jit(function)
    assert "jaxblup_" in program.lower(*arguments).as_text()
    exported = jax.export.export(program)(*arguments)
    assert "jaxblup_" not in re.sub(r"loc\(.*", "", exported.mlir_module())
    results = (jax.tree.leaves(form(*arguments)) for form in (program, exported.call))
    for native, expected in zip(*results, strict=True):
        assert native.dtype == expected.dtype
        allowed = tolerance or 300 * np.finfo(native.dtype).eps
        np.testing.assert_allclose(native, expected, 0, allowed * abs(expected).max(initial=0))


def normal(dtype, *shape, seed=0):
    return jnp.asarray(np.random.default_rng([seed, *shape]).normal(size=shape), dtype)


def definite(dtype, count, size):
    root = normal(dtype, count, size, 3 * size) / np.sqrt(3 * size).item()
    return root @ root.mT


def links_of(animals, dam_share=0.5):
    """With selfing and unknown parents."""
    parents = random_parents(np.random.default_rng(0), animals, window=4)
    return link(parents, np.ones(animals, int), dam_share)


@pytest.mark.parametrize(("effects", "batch", "dtype"), SIZES)
def test_sweeps_and_peeling(effects, batch, dtype):
    def passes(links, information, z, q):
        variance = 0.2 + jnp.abs(z[:, 0, 0])
        gain = peel(Relationship(links, variance, variance), information).gain
        weighted = sweeps.weighted_down((links, gain), z), sweeps.weighted_up((links, gain), (z, q))
        return gain, weighted, sweeps.down(links, z), sweeps.up(links, z)

    z, q = (normal(dtype, 53, effects, batch, seed=seed) for seed in range(2))
    links = links_of(53, 0.25 if effects == 3 else 0.5)
    assert_same_forms(passes, links, definite(dtype, 53, effects), z, q)


@pytest.mark.parametrize(("effects", "batch", "dtype"), SIZES)
def test_blocks_rows_and_sums(effects, batch, dtype):
    def passes(square, x, index):
        singular = square.at[0].set(1).at[1].set(0)
        products = [
            blocks.multiply(a, b) for a, b in [(square, x), (square[0], x), (square, x[:1])]
        ]
        moved = rows.gather(x, index % 5), rows.scatter(x[:5], index, x)  # 5 is past the end
        sums = vectors.inner(x, x), vectors.cross_products(x[..., :1], x)
        return blocks.invert(square), blocks.square_roots(singular), products, moved, sums

    index = jnp.asarray(np.random.default_rng(0).integers(0, 6, 61), jnp.int32)
    assert_same_forms(
        passes, definite(dtype, 61, effects), normal(dtype, 61, effects, batch), index
    )


@pytest.mark.parametrize(
    ("seed", "traits", "batch", "dtype"),
    [(0, 1, 1, "f8"), (1, 2, 8, "f4"), (2, 3, 5, "f8"), (4, 1, 33, "f4"), (5, 7, 1, "f8")],
)
def test_the_passes_of_an_iteration(seed, traits, batch, dtype):
    options = {"traits": traits, "heritability": 0.3, "scales": [1] * traits, "animals": 90}
    problem = random_problem(seed, trait_weights=seed == 1, **options)
    model = problem.build()
    equations = cast(jax.jit(set_up)(model, as_matrices(model, problem.variances), 1e-8), dtype)
    fixed, terms = equations.records.predictor

    def unknowns(seed):
        own = {t.name: normal(dtype, t.size, t.effects, batch, seed=seed) for t in terms}
        return Unknowns(normal(dtype, *fixed.free.shape, batch, seed=seed), own)

    def passes(search, y, forcing):
        x, direction, curvature, image = equations.descend(search)
        load = Load(y, search.x.beta, search.x.terms, forcing)
        records = equations.records.absorb(load), equations.records.sums(load)
        return x, direction, curvature, equations.ascend(image, search.residual, y[0, 0]), records

    search = Search(*map(unknowns, range(3)), *normal(dtype, 2, batch))
    y, forcing = (normal(dtype, *like.shape, batch) for like in (model.y, fixed.absorbed_free))
    assert_same_forms(passes, search, y, forcing)


@pytest.mark.parametrize("batch", [1, 7])
def test_draws_are_those_of_jax(batch):
    key, samples, shape = jax.random.key(5), jnp.arange(3, 3 + batch), (1001, 3)
    words = draws.source(key, (2**31 + 1, samples, 1), is_large=True)
    found = jax.jit(lambda: (draws.normal(words, shape, "f4"), draws.signs(words, shape, "f4")))
    assert "jaxblup_words" in found.lower().as_text()
    for sample, deviates, signs in zip(samples, *(np.moveaxis(x, -1, 0) for x in found())):
        own = jax.random.split(jax.random.fold_in(jax.random.fold_in(key, 2**31 + 1), sample))[1]
        np.testing.assert_allclose(deviates, jax.random.normal(own, shape, "float32"), 2e-6)
        bits = np.unpackbits(
            np.array(jax.random.bits(own, (94,), "uint32")).view("u1"), None, 3003, "little"
        )
        np.testing.assert_array_equal(signs.ravel(), 1 - 2.0 * bits)


def test_an_argument_that_a_kernel_overwrites_is_still_the_callers():
    x, index = normal("f8", 9, 1, 2), jnp.zeros(9, jnp.int32)
    before = np.array(x)
    twice = jax.jit(lambda x: rows.scatter(x, index, x) + x)(x)
    np.testing.assert_array_equal(x, before)
    np.testing.assert_allclose(twice[0], 2 * before[0] + before.sum(axis=0))


def test_a_pass_has_the_derivatives_and_the_vmap_of_its_jax_form():
    square, x = definite("f8", 11, 5), normal("f8", 11, 5, 2)

    def loss(multiply, square, x):
        transposed = jax.linear_transpose(lambda x: multiply(square, x), x)
        return (jax.vmap(multiply, (None, 0))(square, jnp.stack([x, *transposed(x)])) ** 3).sum()

    ours, expected = (
        jax.grad(loss, (1, 2))(multiply, square, x) for multiply in (blocks.multiply, jnp.matmul)
    )
    jax.tree.map(np.testing.assert_allclose, ours, expected)


def test_a_batch_too_wide_to_spell_out_takes_the_jax_form():
    x = normal("f8", 9, 1, forms.LONGEST_AXIS + 1)
    assert "jaxblup_" not in jax.jit(vectors.inner).lower(x, x).as_text()


def kernel_text(monkeypatch):
    """That of a sweep over eight columns in float32."""
    texts, register = [], compiler.register
    monkeypatch.setattr(compiler, "register", lambda *own: texts.append(own[1]) or register(*own))
    jax.clear_caches()
    jax.jit(sweeps.down).lower(links_of(20), normal("f4", 20, 8))
    return texts[0]


@pytest.mark.parametrize(
    ("triple", "processor", "instruction"),
    [
        ("x86_64-unknown-linux-gnu", "x86-64", r"addps.*xmm"),
        ("x86_64-unknown-linux-gnu", "haswell", r"vfmadd\d+ps.*ymm"),
        ("aarch64-unknown-linux-gnu", "neoverse-n1", r"fmla\s+v\d+\.4s"),
    ],
)
def test_each_processor_gets_vectors_of_its_own_width(triple, processor, instruction, monkeypatch):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        machine = binding.Target.from_triple(triple).create_target_machine(processor)
    except RuntimeError:
        pytest.skip(f"this llvmlite cannot write code for {triple}")
    assembly = machine.emit_assembly(compiler.optimised(kernel_text(monkeypatch), machine))
    assert re.search(instruction, assembly) and "zmm" not in assembly


PLAINEST = """
from llvmlite import binding
binding.get_host_cpu_name = lambda: "x86-64"
binding.get_host_cpu_features = lambda: binding.FeatureMap()
from jaxblup.model import plan
plan.LEAST_ENTRIES = 0
"""
EVALUATION = """
import jax, jaxblup as jb
population = jb.simulate_population(3000)
formula = "weight ~ herd_year + animal(id)"
model = jb.build_model(formula, population.records, pedigree=population.pedigree)
variances = {"animal": 1.0, "residual": 3.0}
errors = jb.pev(model, variances, key=jax.random.key(0), method="guided", samples=8)
print(errors.pev["animal"].mean(), jb.blup(model, variances).effects["animal"].std())
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it runs code for the first x86-64")
def test_the_plainest_processor_gives_the_answers_of_jax(monkeypatch, capsys):
    environment = os.environ | {"JAXBLUP_NATIVE": "1", "NUMBA_CPU_NAME": "generic"}
    words = [sys.executable, "-c", PLAINEST + EVALUATION]
    run = subprocess.run(words, capture_output=True, env=environment)
    assert not run.returncode, run.stderr.decode()
    monkeypatch.setenv("JAXBLUP_NATIVE", "0")
    with jax.enable_x64(False):
        exec(EVALUATION, {})
    native, of_jax = (np.array(x.split(), float) for x in (run.stdout, capsys.readouterr().out))
    np.testing.assert_allclose(native, of_jax, rtol=1e-4)


def test_crowded_levels_keep_their_digits_in_float32():
    rng, count = np.random.default_rng(0), 200_000
    records = {name: rng.integers(0, levels, count) for name, levels in [("a", 2), ("b", 3)]}
    with jax.enable_x64(False):
        model = jb.build_model("y ~ factor(a) + iid(b)", records | {"y": 0.1 + records["b"]})
        equations = set_up(model, as_matrices(model, {"b": 1.0, "residual": 1.0}), 1e-5)
        sums = equations.records.sums(Load(model.plan.sort(model.response())))
    means = np.bincount(records["a"], 0.1 + records["b"]) / np.bincount(records["a"])
    expected = np.bincount(records["b"], 0.1 + records["b"] - means[records["a"]])
    np.testing.assert_allclose(sums.levels.ravel(), means, 1e-6)
    np.testing.assert_allclose(sums.terms["b"].ravel(), expected, atol=1e-6 * expected.max())


def test_a_result_differs_between_devices_if_an_argument_does():
    mesh, split = (
        jax.sharding.Mesh(np.array(jax.devices()[:1]), "d"),
        jax.sharding.PartitionSpec("d"),
    )

    def summed(values):
        sums = rows.scatter(jnp.zeros((3, 1, 1)), jnp.zeros(len(values), int), values)
        assert jax.typeof(sums) == jax.typeof(values[:3])
        return sums

    assert (
        jax.shard_map(summed, mesh=mesh, in_specs=split, out_specs=split)(jnp.ones((5, 1, 1)))[0]
        == 5
    )


def test_a_jax_form_has_the_precision_of_its_call():
    links, z = links_of(53), normal("f4", 53, 1, 1)
    relationship = Relationship(links, jnp.ones(53), jnp.ones(53))

    def widened(z):
        with jax.enable_x64(True):
            return relationship.matvec(z.astype("f8")).astype("f4")

    expected = widened(z)
    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.export.export(jax.jit(widened))(z).call(z), expected, 1e-6)


@pytest.mark.parametrize(("effects", "batch", "dtype"), SIZES[:3])
def test_sparse_products_and_substitutions(effects, batch, dtype):
    def passes(entries, x):
        return entries.times(x), entries.substitute(x), entries.transposed().substitute(x, True)

    links = links_of(53)
    entries = cast(in_chunks(links.host_shares(), links.generations()), dtype)
    assert_same_forms(passes, entries, normal(dtype, 53, effects, batch))
