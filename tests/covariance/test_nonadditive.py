"""Dominance, epistasis and the Gaussian kernel."""

import functools

import jax
import numpy as np
import pytest
from dense import Answer, Problem, Term, indicators, names, random_parents, tabular
from genomics import assert_everything_agrees, centred, problem_for, random_doses
from structured import (
    Case,
    assert_it_is_the_optimum,
    assert_predictions_agree,
    assert_sampling_agrees,
)

import jaxblup as jb


def pedigree_of(parents):
    columns = (range(len(parents)), *parents.T)
    return dict(zip(("id", "sire", "dam"), map(names, columns)))


def dominance_of(parents):
    a, (s, d) = np.pad(tabular(parents), (0, 1)), parents.T
    matrix = (a[s][:, s] * a[d][:, d] + a[s][:, d] * a[d][:, s]) / 4
    np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 1))
    return matrix


def vitezica(doses):
    p = np.nanmean(doses, axis=0) / 2
    q = 1 - p
    w = np.select([doses == 2, doses == 1, doses == 0], [-2 * q**2, 2 * p * q, -2 * p**2], 0)
    return w @ w.T / ((2 * p * q) ** 2).sum()


def gaussian(doses, bandwidth):
    z, size = centred(doses), len(doses)
    distances, centring = ((z[:, None] - z[None]) ** 2).sum(axis=2), np.eye(size) - 1 / size
    mean = distances[~np.eye(size, dtype=bool)].mean()
    kernel = centring @ np.exp(-bandwidth * distances / mean) @ centring
    return kernel / kernel.diagonal().mean()


def families(units):
    """In each unit two sires are mated to two dams, and two of those families to each other."""
    own = np.array([(-1, -1)] * 4 + [(0, 2), (0, 2), (0, 3), (1, 3), (1, 3), (1, -1)])
    own = np.vstack([own, [(4, 7), (4, 7), (8, 5), (5, 8), (6, 7)]])
    return np.vstack([np.where(own < 0, -1, own + len(own) * unit) for unit in range(units)])


@functools.cache
def four_terms():
    """Each on ids of its own, so that the data can tell them apart."""
    rng, parents = np.random.default_rng(1), families(4)
    doses = random_doses(rng, 60, 6)
    squares = (centred(doses) @ centred(doses).T) ** 2
    kinships = {
        "dominance": dominance_of(parents),
        "d": vitezica(doses) + 0.01 * np.eye(60),
        "epistasis": squares / squares.diagonal().mean(),
        "kernel": None,
    }
    ids = {name: rng.integers(0, 60, 350) for name in kinships}
    problem = Problem(
        'y0 ~ dominance(a) + genomic_dominance(b, ridge=0.01, name="d") + epistasis(c) + kernel(e)',
        dict(zip("abce", map(names, ids.values()))),
        np.zeros((350, 1)),
        [np.ones((350, 1))],
        {n: Term(names(range(60)), k, [(0, indicators(ids[n], 60))]) for n, k in kinships.items()},
        dict.fromkeys(kinships, 1.0) | {"kernel": 3.0, "kernel.bandwidth": 2.0, "residual": 1.0},
        {
            "pedigree": pedigree_of(parents),
            "genotypes": jb.read_genotypes(doses, ids=names(range(60))),
        },
    )
    return Case(problem, {"kernel": lambda v: gaussian(doses, v["kernel.bandwidth"])}).drawn(0)


def test_predictions_and_estimates_are_those_of_a_dense_v():
    assert_predictions_agree(four_terms())
    assert_it_is_the_optimum(four_terms())


def test_monte_carlo_reml():
    assert_sampling_agrees(four_terms())


@pytest.mark.filterwarnings("ignore::jaxblup.PedigreeWarning")
@pytest.mark.parametrize("inbred", [False, True])
def test_dominance_of_two_traits_sparse_and_dense(inbred, monkeypatch):
    monkeypatch.setattr("jaxblup.covariance.dominance._CELLS_AT_ONCE", 1000)
    rng = np.random.default_rng(0)
    parents = random_parents(rng, 70, window=4) if inbred else families(12)
    pedigree = pedigree_of(parents)
    problem = problem_for(
        "dominance(id)", "dominance", dominance_of(parents), rng, 2, pedigree=pedigree
    )
    model, _ = assert_everything_agrees(problem, "dominance", sampled=False)
    assert (model.term().structure.sparse_root() is None) == inbred
    if inbred:
        with pytest.warns(jb.ModelWarning, match="not inbred"):
            jb.build_model(problem.formula, problem.records, pedigree=pedigree)


def test_the_broad_sense_heritability_of_a_kernel():
    case = four_terms()
    model = jb.build_model(
        "y0 ~ kernel(e)", case.problem.records, genotypes=case.model.description.genotypes
    )
    fit, z = jb.reml(model), case.problem.terms["kernel"].effects[0][1]

    def share(variance, residual, bandwidth):
        kinship = case.kinships["kernel"]({"kernel.bandwidth": bandwidth})
        own = variance * (z @ kinship.diagonal()).mean()
        return own / (own + residual)

    best, ours = fit.uncertainty.values, fit.heritability["y0 (broad sense)"]
    slopes = np.array([(share(*best + h) - share(*best - h)) / 2e-6 for h in 1e-6 * np.eye(3)])
    assert ours.value == pytest.approx(share(*best)) and not fit.repeatability
    assert ours.standard_error == pytest.approx(
        (slopes @ fit.uncertainty.covariance @ slopes) ** 0.5
    )


def test_a_bandwidth_at_its_end_in_float32():
    case = four_terms()
    with jax.enable_x64(False):
        genotypes = case.problem.options["genotypes"]
        model = jb.build_model("y0 ~ kernel(e)", case.problem.records, genotypes=genotypes)
        fit = jb.reml(model, fixed={"kernel.bandwidth": 0.01})
        assert fit.converged and jb.blup(model, fit.variances).converged


def test_marker_effects_beside_a_grid_without_a_nugget():
    rng = np.random.default_rng(0)
    doses, line = random_doses(rng, 12, 9), np.arange(24) % 12
    records = {"line": names(line), "day": np.arange(24), "y0": rng.normal(size=24)}
    terms = {
        "genomic": Term(
            names(range(12)), centred(doses) @ centred(doses).T, [(0, indicators(line))]
        ),
        "spatial": Term([], 0.5 ** abs(np.arange(24)[:, None] - np.arange(24)), [(0, np.eye(24))]),
    }
    given = {"genomic": 1.0, "spatial": 2.0, "residual": 0.0}
    problem = Problem("", records, records["y0"][:, None], [np.ones((24, 1))], terms, given)
    genotypes = jb.read_genotypes(doses, ids=names(range(12)))
    model = jb.build_model(
        "y0 ~ genomic(line) + ar1(day, nugget=false)", records, genotypes=genotypes
    )
    given = given | {"spatial.day": 0.5}
    effects = jb.marker_effects(model, given, jb.blup(model, given))["effect_y0"]
    values = np.nan_to_num(doses - np.nanmean(doses, axis=0))[:, 1:] @ effects.to_numpy()
    np.testing.assert_allclose(values, Answer(problem).effects("genomic")[:, 0], atol=1e-6)


@pytest.mark.parametrize(
    "term, doses, message",
    [
        ("genomic_dominance", [[0, 2], [2, 0], [2, 2]], "heterozygotes"),
        ("genomic_dominance", [[0, 2], [1, 0.4], [2, 1]], "called genotypes"),
        ("kernel", [[1, 1], [1, 1], [1, 1]], "genotypes that differ"),
        ("epistasis", [[0, 1], [1, 2]], "'a2' has no genotype"),
        ("dominance", [[0, 1], [1, 2]], "needs a pedigree"),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxblup.JaxblupWarning")
def test_refusals(term, doses, message):
    genotypes = jb.read_genotypes(
        np.array(doses, float), ids=names(range(len(doses))), coding="012"
    )
    with pytest.raises(jb.InputError, match=message):
        jb.build_model(
            f"y ~ {term}(id)", {"id": names(range(3)), "y": [1.0, 2, 4]}, genotypes=genotypes
        )
