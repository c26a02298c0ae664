"""The exact route against a dense V, over many small shapes and at nearly singular covariances."""

import itertools
import warnings

import jax
import numpy as np
import pytest

import jaxblup as jb
from jaxblup.exact.planning import exact_route
from jaxblup.exact.solution import exact_solution
from jaxblup.model.named import at_variances


class Dense:
    """REML's quantities from V. Each term is (Z, K, G), and Z has the columns levels × effects."""

    def __init__(self, y, X, terms, R):
        self.priors = {name: np.kron(K, G) for name, (_, K, G) in terms.items()}
        self.terms = terms
        V = R + sum(Z @ self.priors[name] @ Z.T for name, (Z, _, _) in terms.items())
        inverse = np.linalg.inv(V)
        self.fixed_covariance = np.linalg.inv(X.T @ inverse @ X)
        self.P = inverse - inverse @ X @ self.fixed_covariance @ X.T @ inverse
        self.alpha = self.P @ y
        logdet = np.linalg.slogdet(V)[1] - np.linalg.slogdet(self.fixed_covariance)[1]
        self.loglik = -(logdet + y @ self.alpha + (len(y) - X.shape[1]) * np.log(2 * np.pi)) / 2

    def check(self, model, variances, tol=1e-8):
        assert float(jb.log_likelihood(model, variances)) == pytest.approx(self.loglik, abs=tol)
        model, matrices = at_variances(model, variances)
        solution = exact_solution(model, matrices, None)
        factorised = exact_route(model).factorise(jax.tree.map(np.asarray, matrices))
        traces = factorised.traces()
        for name, (Z, K, G) in self.terms.items():
            prior, shape = self.priors[name], (len(K), len(G)) * 2
            effects = prior @ Z.T @ self.alpha
            np.testing.assert_allclose(np.ravel(solution.effects[name]), effects, atol=tol)
            errors = (prior - prior @ Z.T @ self.P @ Z @ prior).reshape(shape)
            blocks = np.einsum("lalb->lab", errors)
            np.testing.assert_allclose(factorised.error_blocks(name, False), blocks, atol=tol)
            trace = np.einsum("lamb,lm->ab", (Z.T @ self.P @ Z).reshape(shape), K)
            np.testing.assert_allclose(traces[name], trace, atol=100 * tol)
        return factorised


def indicators(labels, levels):
    return 1.0 * (np.asarray(labels)[:, None] == np.asarray(levels))


def grid_of(model, term, correlations):
    cells = np.array([level.split(":") for level in model.levels(term)], int)
    return np.prod(np.array(correlations) ** abs(cells[:, None] - cells[None]), axis=2)


def trial(shapes, nugget, traits=1, correlations=(0.6, -0.3)):
    """A model with a field for each shape, its variances, and the dense answer."""
    rng = np.random.default_rng(len(shapes))
    plots = [(f"S{s}", c, r) for s, shape in enumerate(shapes) for c, r in np.ndindex(shape)]
    if len(plots) > 12:
        del plots[5]
    site, col, row = map(np.array, zip(*plots))
    gen, y = [f"g{k % 3}" for k in range(len(plots))], rng.normal(size=(len(plots), traits))
    y[1::4, 1:] = np.nan
    records = {"site": site, "col": col, "row": row, "gen": gen}
    records |= {f"y{t}": y[:, t] for t in range(traits)}
    options = f"nugget={str(nugget).lower()}" + ", by=site" * (len(shapes) > 1)
    left = "y0" if traits == 1 else "[y0, y1]"
    model = jb.build_model(f"{left} ~ iid(gen) + ar1(col, row, {options})", records)

    seen, each = ~np.isnan(y.ravel()), np.eye(traits)
    G = np.array([[1.5, 0.6], [0.6, 0.9]])[:traits, :traits]
    variances = {"gen": G / 2, "residual": 0.4 * each * nugget}
    terms = {"gen": (np.kron(indicators(gen, model.levels("gen")), each)[seen], np.eye(3), G / 2)}
    for s, name in enumerate(term.name for term in model.terms[1:]):
        cells = [f"{c}:{r}" if at == f"S{s}" else "" for at, c, r in plots]
        Z = np.kron(indicators(cells, model.levels(name)), each)[seen]
        terms[name] = (Z, grid_of(model, name, correlations), G * (1 + s))
        variances |= {name: G * (1 + s), f"{name}.col": correlations[0]}
        variances[f"{name}.row"] = correlations[1]
    X = np.tile(each, (len(plots), 1))[seen]
    return model, variances, Dense(y.ravel()[seen], X, terms, 0.4 * nugget * np.eye(seen.sum()))


SHAPES = [(1, 4), (5, 1), (2, 2), (2, 3), (3, 3), (3, 12), *((12, width) for width in range(1, 7))]


@pytest.mark.parametrize("nugget", [True, False])
def test_fields_of_every_small_shape(nugget):
    for shape in SHAPES:
        model, variances, dense = trial([shape], nugget)
        factorised = dense.check(model, variances)
        np.testing.assert_allclose(factorised.fixed_variances(), dense.fixed_covariance.diagonal())


@pytest.mark.parametrize("nugget", [True, False])
def test_sites_and_traits_with_missing_values(nugget):
    for shapes, traits in itertools.product([[(12, 3)], [(9, 4), (1, 5), (2, 1)]], (1, 2)):
        model, variances, dense = trial(shapes, nugget, traits)
        dense.check(model, variances)


@pytest.mark.parametrize("nugget", [True, False])
def test_the_trace_of_a_correlation_also_where_the_inverse_gains_entries(nugget):
    model, variances, _ = trial([(12, 3)], nugget)
    for correlations in [(0.0, 0.0), (0.0, 0.5), (0.7, 0.5)]:
        dense = trial([(12, 3)], nugget, 1, correlations)[2]
        moved = variances | dict(zip(("spatial.col", "spatial.row"), correlations))
        traces = dense.check(model, moved).structure_traces("spatial")
        Z, _, G = dense.terms["spatial"]
        for trace, step in zip(traces, 1e-6 * np.eye(2)):
            ahead, behind = (grid_of(model, "spatial", correlations + s) for s in (step, -step))
            slope = G.item() * Z @ (ahead - behind) @ Z.T / 2e-6
            assert trace == pytest.approx((dense.P * slope).sum(), abs=1e-5)


def test_a_field_without_a_nugget_at_the_end_of_its_range():
    model, variances, dense = trial([(8, 9)], False, 1, (0.999, 0.999))
    assert float(jb.log_likelihood(model, variances)) == pytest.approx(dense.loglik, rel=1e-7)


def test_pev_beside_a_field_that_is_small_against_the_genetic_variance():
    model, variances, dense = trial([(6, 7)], False)
    (Z, _, _), (cells, K, G) = dense.terms.values()
    W = np.column_stack([np.ones(len(Z)), Z])
    equations = W.T @ np.linalg.solve(G * cells @ K @ cells.T, W) + np.diag([0, 1e-5, 1e-5, 1e-5])
    model, matrices = at_variances(model, variances | {"gen": 1e5})
    errors = exact_route(model).factorise(jax.tree.map(np.asarray, matrices)).error_blocks
    right = np.linalg.inv(equations).diagonal()[1:]
    np.testing.assert_allclose(errors("gen", False).ravel(), right, rtol=1e-7)


def pedigree_case(parents, term="animal(id)"):
    """A model with three records of each animal, and its dense answer by the tabular method."""
    count, rng = len(parents), np.random.default_rng(1)
    A = np.zeros((count + 1, count + 1))  # the last row is that of an unknown parent
    for i, (sire, dam) in enumerate(parents):
        A[i, :i] = A[:i, i] = (A[sire, :i] + A[dam, :i]) / 2
        A[i, i] = 1 + A[sire, dam] / 2
    names = [f"a{k}" for k in range(count)] + [None]
    sires, dams = ([names[k] for k in side] for side in zip(*parents))
    ids, y = names[:-1] * 3, rng.normal(size=3 * count)
    records = {"id": ids, "env": np.repeat(["E0", "E1", "E1"], count), "y": y}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.PedigreeWarning)
        pedigree = jb.read_pedigree({"id": names[:-1], "sire": sires, "dam": dams})
    model = jb.build_model(f"y ~ {term}", records, pedigree=pedigree)
    name = model.terms[0].name
    levels = [level.partition(":") for level in model.levels(name)]
    order, env = [names.index(id_) for id_, _, _ in levels], np.array([e for _, _, e in levels])
    K = A[np.ix_(order, order)] * (env[:, None] == env)
    labels = [f"{i}:{e}" for i, e in zip(ids, records["env"])] if ":" in term else ids
    terms = {name: (indicators(labels, model.levels(name)), K, np.array([[0.7]]))}
    dense = Dense(y, np.ones((len(y), 1)), terms, np.eye(len(y)))
    return model, {name: 0.7, "residual": 1.0}, dense


def test_pedigrees_of_very_few_animals():
    parents = [(-1, -1), (-1, -1), (0, 1), (0, 2), (3, 3)]
    for count, term in zip(range(1, 6), itertools.cycle(("animal(id)", "animal(id:env)"))):
        model, variances, dense = pedigree_case(parents[:count], term)
        dense.check(model, variances)


@pytest.mark.parametrize("term", ["animal(id)", "animal(id:env)"])
def test_sixty_generations_of_selfing_and_a_cross_of_the_lines(term):
    parents = [(-1, -1), (-1, -1), *((k, k) for k in range(120)), (120, 121), (122, 122)]
    model, variances, dense = pedigree_case(parents, term)
    dense.check(model, variances)


def test_the_likelihood_of_a_large_singular_covariance_is_not_moved():
    """Two traits with a genetic correlation of 1, and a tiny residual variance."""
    rng = np.random.default_rng(2)
    gen = np.arange(30) % 10
    y = 1e4 * rng.normal(size=10)[gen, None] + rng.normal(size=(30, 2))
    model = jb.build_model("[a, b] ~ iid(gen)", {"a": y[:, 0], "b": y[:, 1], "gen": gen})
    Z, one = indicators(gen, range(10)), np.ones((30, 1))
    # The traits' sum and difference are independent.
    total = Dense(y @ [1, 1] / 2**0.5, one, {"gen": (Z, np.eye(10), [[2e8]])}, np.eye(30))
    difference = Dense(y @ [1, -1] / 2**0.5, one, {}, np.eye(30))
    ours = jb.log_likelihood(model, {"gen": np.full((2, 2), 1e8), "residual": np.eye(2)})
    assert float(ours) == pytest.approx(total.loglik + difference.loglik, abs=1e-3)
