"""Supplied matrices, sparse or nearly definite, and the exact route, against dense algebra."""

import gc
import sys
import threading
import tracemalloc
import weakref
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from dense import (
    Answer,
    Problem,
    Term,
    indicators,
    names,
    pedigree_table,
    random_parents,
    tabular,
    with_response,
)

import jaxblup as jb
from jaxblup.covariance import sparse_root
from jaxblup.covariance.sparse_inverse import SparseInverse
from jaxblup.covariance.sparse_root import SparseRoot
from jaxblup.exact.planning import exact_route
from jaxblup.exact.sparse_route import SparseRoute
from jaxblup.kernels import ordering

KEY, SIZE = jax.random.key(0), 120
PARENTS = random_parents(np.random.default_rng(0), SIZE)


def banded(size, *bands):
    return scipy.linalg.toeplitz(np.pad(bands, (0, size - len(bands))))


def families(correlation):
    sizes = [1, 2, 4, 8] * (SIZE // 15)
    return scipy.linalg.block_diag(*(correlation + (1 - correlation) * np.eye(n) for n in sizes))


def star():
    k = np.diag(np.linspace(1, 3, SIZE))
    k[0, 1:] = k[1:, 0] = 0.08
    return k


def chain_with_clones():
    """Singular, and in one piece but for a level without variance."""
    rows = np.sort(np.arange(SIZE - 1) % 90)
    return scipy.linalg.block_diag(banded(90, 1, 0.45)[np.ix_(rows, rows)], 0)


KINDS = {
    "families": families(0.25),
    "clones": families(1.0),
    "band": banded(SIZE, 1, 0.4, 0.1),
    "star": star(),
    "singular chain": chain_with_clones(),
    "inverse": tabular(PARENTS),
}


def problem_of(kind, traits=1, pedigree=False):
    rng = np.random.default_rng(len(kind))
    order, given = rng.permutation(SIZE), KINDS[kind]
    if kind == "inverse":
        given = np.linalg.inv(given).round(11)
    source = sp.csr_array(given[np.ix_(order, order)])
    matrix = jb.read_matrix(source, ids=names(order), inverse=kind == "inverse")
    assert isinstance(matrix.structure, SparseInverse if kind == "inverse" else SparseRoot)
    animal, herd = rng.integers(0, SIZE, 200), rng.integers(0, 4, 200)
    effects = [(t, indicators(animal, SIZE)) for t in range(traits)]
    kinships = {"related": KINDS[kind]} | ({"animal": tabular(PARENTS)} if pedigree else {})
    y = np.zeros((200, traits))
    y[:40, 1:] = np.nan
    problem = Problem(
        f"[{', '.join(names(range(traits), 'y'))}] ~ factor(herd) + "
        + " + ".join(f"{name}(id)" for name in kinships),
        {"id": names(animal), "herd": herd},
        y,
        [indicators(herd)] * traits,
        {name: Term(names(range(SIZE)), k, effects) for name, k in kinships.items()},
        {name: np.array([[2, 0.5], [0.5, 1]])[:traits, :traits] for name in kinships}
        | {"residual": np.eye(traits)},
        {"matrix": matrix} | ({"pedigree": pedigree_table(PARENTS, rng)} if pedigree else {}),
    )
    return with_response(problem, rng)


@pytest.fixture(params=["metis", "minimum degree"])
def either_ordering(request, monkeypatch):
    if request.param == "metis":
        pytest.importorskip("pymetis")
    else:
        monkeypatch.setitem(sys.modules, "pymetis", None)


@pytest.mark.parametrize("dense_flop", [1e-12, 1e-9, 1.0], ids=["all tail", "both", "no tail"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_exact_route_stays_sparse(kind, dense_flop, either_ordering, monkeypatch):
    monkeypatch.setattr(ordering, "PER_DENSE_FLOP", dense_flop)
    problem = problem_of(kind, traits=2, pedigree=True)
    model, answer = problem.build(), Answer(problem)
    route = exact_route(model)
    assert isinstance(route, SparseRoute)
    assert route.ordering.negative.any() or kind != "star"
    factorised = route.factorise(problem.variances)
    for name, term in problem.terms.items():
        blocks = problem.ours(model, name, factorised.error_blocks(name, False))
        np.testing.assert_allclose(blocks, answer.blocks(name), atol=1e-8)
        inner = (answer.z[name].T @ answer.p @ answer.z[name]).reshape(2, SIZE, 2, SIZE)
        traces = np.einsum("aibj,ij->ab", inner, term.kinship)
        np.testing.assert_allclose(factorised.traces()[name], traces, atol=1e-7)
    fixed = answer.x.T @ answer.inverse @ answer.x
    logdet = np.linalg.slogdet(answer.v)[1] + np.linalg.slogdet(fixed)[1]
    np.testing.assert_allclose(factorised.logdet, logdet, atol=1e-7)
    y = route.design.response(model)
    np.testing.assert_allclose(y @ factorised.project(y[:, None]), answer.y @ answer.p @ answer.y)
    structure = model.term("related").structure
    product = problem.ours(model, "related", structure.matvec(np.eye(SIZE)[:, None])[:, 0])
    np.testing.assert_allclose(problem.ours(model, "related", product.T), KINDS[kind], atol=1e-8)


@pytest.mark.parametrize("kind", ["clones", "band", "inverse"])
def test_solving_sampling_and_reml(kind, monkeypatch):
    monkeypatch.setattr(ordering, "PER_DENSE_FLOP", 1e-9)
    problem = problem_of(kind)
    model, answer, variances = problem.build(), Answer(problem), problem.variances
    solution = jb.blup(model, variances)
    effects = problem.ours(model, "related", solution.effects["related"])
    np.testing.assert_allclose(effects, answer.effects("related"), atol=1e-6)
    assert solution.iterations < 60
    exact = jb.pev(model, variances)
    assert exact.method == "exact"
    prior = problem.ours(model, "related", exact.prior["related"])[:, 0]
    np.testing.assert_allclose(prior, np.diag(answer.prior["related"]))
    sampled = jb.pev(model, variances, key=KEY, method="nf2", samples=1000)
    misses = abs(sampled.pev["related"] - exact.pev["related"])
    assert (misses <= 5 * sampled.standard_error["related"] + 1e-6).all()
    fit, guess = jb.reml(model), jb.reml(model, key=KEY, method="ai")
    best = Answer(problem, fit.variances).loglik
    for factor in (0.99, 1.01):
        moved = fit.variances | {"related": factor * fit.variances["related"]}
        assert Answer(problem, moved).loglik < best
    miss = abs(guess.variances["related"] - fit.variances["related"])
    assert miss < 4 * guess.monte_carlo_errors["related"]


@pytest.mark.parametrize("kind", ["families", "inverse"])
def test_transformations_and_float32(kind, monkeypatch):
    monkeypatch.setattr(ordering, "PER_DENSE_FLOP", 1e-9)
    problem = problem_of(kind, traits=2)
    model = problem.build()
    row = model.levels("related").tolist().index("a5")

    def scaled(scale):
        return problem.variances | {"related": scale * problem.variances["related"]}

    def value(scale):
        return jb.blup(model, scaled(scale)).effects["related"][row, 1]

    def truth(scale):
        return Answer(problem, scaled(scale)).effects("related")[5, 1]

    exported = jax.export.export(jax.jit(jax.vmap(jax.value_and_grad(value))))(jnp.ones(2))
    values, slopes = jax.export.deserialize(exported.serialize()).call(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(values, [truth(1), truth(2)], atol=1e-6)
    np.testing.assert_allclose(slopes[0], (truth(1 + 1e-5) - truth(1 - 1e-5)) / 2e-5, rtol=1e-4)
    keys = jax.random.split(KEY, 2000)
    draws = jax.vmap(lambda key: jb.simulate(model, scaled(1), key=key).effects["related"])(keys)
    spread = problem.ours(model, "related", draws[:, :, 1].var(axis=0))
    np.testing.assert_allclose(spread, np.diag(KINDS[kind]), rtol=0.15)
    with jax.enable_x64(False):
        narrow, answer = problem_of(kind, traits=2).build(), Answer(problem)
        effects = jb.blup(narrow, scaled(1)).effects["related"]
        errors = jb.pev(narrow, scaled(1), method="exact").pev["related"]
    assert effects.dtype == jnp.float32
    for ours, theirs in ((effects, answer.effects("related")), (errors, answer.pev("related"))):
        np.testing.assert_allclose(problem.ours(narrow, "related", ours), theirs, atol=2e-3)


@pytest.mark.parametrize("inverse", [False, True])
def test_a_large_connected_matrix_is_never_dense(inverse):
    size = 40_000
    matrix = sp.diags_array([0.4, 1.0, 0.4], offsets=[-1, 0, 1], shape=(size, size))
    tracemalloc.start()
    structure = jb.read_matrix(matrix, ids=np.arange(size), inverse=inverse).structure
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size**2 / 10
    x = np.random.default_rng(0).normal(size=size)
    given, wanted = (matrix @ x, x) if inverse else (x, matrix @ x)
    np.testing.assert_allclose(structure.matvec(given[:, None, None])[:, 0, 0], wanted, atol=1e-9)


def test_the_ordering_keeps_the_fill_of_a_grid_low(either_ordering):
    line = sp.csr_array(banded(60, 1, 1))
    order = np.random.default_rng(0).permutation(3600)
    grid = sp.csr_array(sp.kronsum(line, line))[order][:, order]
    assert ordering.order_equations(grid, 1e9).work < 0.4 * 3600 * 60**2  # of the banded order


def clipped(k):
    values, vectors = np.linalg.eigh(k)
    return vectors * np.maximum(values, 0) @ vectors.T


def product_with(k, **options):
    structure = jb.read_matrix(k, ids=names(range(len(k))), **options).structure
    return structure.matvec(np.eye(len(k))[:, None])[:, 0]


@pytest.mark.parametrize(("markers", "missing"), [(5000, 0.02), (5000, 0.1), (40, 0.03)])
def test_the_negative_eigenvalues_of_missing_calls_are_taken_as_zero(markers, missing):
    rng = np.random.default_rng(0)
    doses = rng.binomial(2, 0.4, (60, markers)).astype(float)
    called = rng.random(doses.shape) > missing
    means = (doses * called).sum(axis=0) / called.sum(axis=0)
    z = called * (doses - means) / np.sqrt(means * (1 - means / 2))
    k = z @ z.T / (1.0 * called @ called.T)
    with pytest.warns(jb.DataWarning, match=f"down to {np.linalg.eigvalsh(k)[0]:.3g}"):
        np.testing.assert_allclose(product_with(k), clipped(k), atol=1e-10)


def test_negative_eigenvalues_of_a_sparse_matrix(monkeypatch):
    band = banded(SIZE, 1, 0.51)
    for k in (families(1.01), band):
        with pytest.warns(jb.DataWarning, match="taken as zero"):
            np.testing.assert_allclose(product_with(k), clipped(k), atol=1e-10)
    monkeypatch.setattr(sparse_root, "_MOST_MENDED_ROWS", 0)
    with pytest.warns(jb.DataWarning, match="about -0.02.*diagonal is raised"):
        np.testing.assert_allclose(product_with(band), band + 0.02 * np.eye(SIZE), atol=1e-3)
    for k in (families(1.5), banded(SIZE, 1, 0.8), banded(4, 1, 0.9)):
        with pytest.raises(jb.InputError, match="not positive semi-definite.*bend it"):
            product_with(k)


def test_a_singular_inverse_is_refused():
    walk = banded(SIZE, 2, -1.0)
    walk[0, 0] = walk[-1, -1] = 1
    for k in (walk, 0.1 * walk, families(1.0), np.ones((3, 3))):
        with pytest.raises(jb.InputError, match="as an inverse must be.*--matrix-inverse"):
            product_with(k, inverse=True)


class Scaled(jb.Covariance):
    """K = scale · I, with the scale hidden from JAX in any kind of object."""

    held: object = eqx.field(static=True)
    size = 20

    @property
    def scale(self):
        return float(self.held() if callable(self.held) else np.ravel(self.held)[0])

    def colour(self, z):
        return self.scale**0.5 * z

    def diagonal(self):
        return jnp.full(self.size, self.scale)

    def sparse_root(self):
        return self.scale**0.5 * sp.eye_array(self.size, format="csr")


def model_with(held):
    records = {"id": np.arange(40) % 20, "y": np.random.default_rng(0).normal(size=40)}
    structures = {"related": (np.arange(20), Scaled(held))}
    return jb.build_model("y ~ related(id)", records, structures=structures)


def mean_pev(model):
    factorised = exact_route(model).factorise({"related": np.eye(1), "residual": np.eye(1)})
    return factorised.error_blocks("related", False).mean()


@pytest.mark.filterwarnings("ignore:A JAX array is being set as static")
@pytest.mark.parametrize(
    "hold",
    [float, lambda x: [x, 0], lambda x: np.full(3, x), lambda x: lambda: x],
    ids=["number", "list", "array", "function"],
)
def test_the_cached_route_knows_static_fields(hold):
    model = model_with(hold(1.0))
    route = exact_route(model)
    assert exact_route(model.with_response(2 * model.y)) is route
    changed = model.with_structure("related", Scaled(hold(4.0)))
    np.testing.assert_allclose(mean_pev(changed), mean_pev(model_with(4.0)))


def test_the_cached_route_knows_the_rest_of_the_model():
    held = [1.0]
    model = model_with(held)
    route = exact_route(model)
    held[0] = 4.0
    assert exact_route(model) is not route
    for other in (model.with_weights(np.full(40, 2.0)), replace(model, order=model.order[::-1])):
        assert exact_route(model) is not exact_route(other)
    opaque = model_with(np.array([1.0, threading.Lock()], object).tolist())
    assert exact_route(opaque) is not exact_route(opaque)


def test_a_fit_and_its_errors_share_one_factor_which_dies_with_the_model(monkeypatch):
    model = model_with(1.0)
    route, made = exact_route(model), []
    original = type(route)._factorise

    def counted(self, variances):
        made.append(weakref.ref(factor := original(self, variances)))
        return factor

    monkeypatch.setattr(type(route), "_factorise", counted)
    variances = {"related": 1.0, "residual": 2.0}
    jb.pev(model, variances, method="exact")
    jb.fixed_standard_errors(model, variances, method="exact")
    assert len(made) == 1 and made[0]() is not None
    del model, route
    gc.collect()
    assert made[0]() is None
