"""Environments that share no genotype have no correlation to report, or to borrow through."""

import itertools
import warnings

import numpy as np
import pytest

import jaxblup as jb
from jaxblup.inference.completion import completed
from jaxblup.inference.connection import _separable

FA = 'y ~ env + iid(env | gen, cov="fa1")'
ACROSS = np.kron(1 - np.eye(2), np.ones((3, 3))) > 0


def trial(common=0):
    """Two groups of three environments, each with 30 genotypes, of which some may be common."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 1)) + 0.6 * rng.normal(size=(60, 6))
    cells = [(g, e) for g, e in np.ndindex(60, 6) if g // 30 == e // 3 or g < common] * 2
    gen, env = np.transpose(cells)
    y = values[gen, env] + 0.5 * rng.normal(size=len(gen))
    return {"gen": [f"G{g:02}" for g in gen], "env": [f"E{e}" for e in env], "y": y}


def fitted(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jb.reml(model, **options)
    return fit, " ".join(str(w.message) for w in caught if w.category is jb.AliasingWarning)


def test_unconnected_groups_are_named_and_borrow_nothing():
    model = jb.build_model(FA, trial())
    fits = []
    for sign in (1, -1):
        fit, message = fitted(model, start={"gen.loadings": [0.7] * 3 + [0.7 * sign] * 3})
        assert "(y_E0, y_E1, y_E2), (y_E3, y_E4, y_E5)" in message
        np.testing.assert_array_equal(np.isnan(fit.correlations("gen").standard_error), ACROSS)
        assert not np.asarray(fit.variances["gen"])[ACROSS].any()
        assert not np.asarray(fit.solution.effects["gen"])[:30, 3:].round(10).any()
        assert float(jb.log_likelihood(model, fit.variances)) == pytest.approx(fit.loglik)
        assert fit.parameters == 6 + 6 + 1
        with pytest.raises(jb.InputError, match="cannot estimate this quantity"):
            fit.profile("correlation gen[y_E0, y_E3]")
        fits.append(fit)
    np.testing.assert_allclose(*(fit.variances["gen"] for fit in fits), atol=2e-3)


def test_held_loadings_state_the_sign():
    held = {"gen.loadings": [0.8, None, None, 0.8, None, None]}
    fit, message = fitted(jb.build_model(FA, trial()), fixed=held)
    assert not message and fit.variances["gen"][0, 3] == pytest.approx(0.64)


def test_a_few_common_genotypes_connect():
    fit, message = fitted(jb.build_model(FA, trial(common=3)))
    assert not message and (np.asarray(fit.variances["gen"]) > 0).all()


@pytest.mark.parametrize("sires", [10, 0])
def test_a_pedigree_connects_only_through_relatives(sires):
    names = [f"G{g:02}" for g in range(60)]
    of_each = [f"s{g % sires if sires else g // 6}" for g in range(60)]
    pedigree = jb.read_pedigree({"id": names, "sire": of_each, "dam": [None] * 60})
    formula = 'y ~ env + animal(env | gen, cov="fa1", name="gen")'
    fit, message = fitted(jb.build_model(formula, trial(), pedigree=pedigree))
    assert bool(message) == (not sires)
    assert np.asarray(fit.variances["gen"])[ACROSS].all() == bool(sires)


def test_separable_pairs_against_taking_effects_out():
    def reaches(linked, kept):
        return np.linalg.matrix_power(linked & np.outer(kept, kept), len(linked))

    rng = np.random.default_rng(0)
    for factors in (1, 2, 3) * 5:
        linked = rng.uniform(size=(7, 7)) < 0.25
        linked |= linked.T | np.eye(7, dtype=bool)
        right = np.zeros((7, 7), bool)
        for count in range(factors):
            for out in itertools.combinations(range(7), count):
                kept = ~np.isin(np.arange(7), out)
                right |= ~reaches(linked, kept) & np.outer(kept, kept)
        np.testing.assert_array_equal(_separable(linked, factors), right)


def in_pairs(pairs):
    """Each pair of environments has 30 genotypes that are grown nowhere else."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(30 * len(pairs), 1)) + 0.8 * rng.normal(size=(30 * len(pairs), 4))
    gen, env = np.transpose([(g, e) for g in range(len(values)) for e in pairs[g // 30]] * 2)
    y = values[gen, env] + 0.5 * rng.normal(size=len(gen))
    return {"gen": [f"G{g:03}" for g in gen], "env": [f"E{e}" for e in env], "y": y}


@pytest.mark.parametrize("closing", [[], [(0, 3)]], ids=["chain", "ring"])
def test_an_open_covariance_within_a_group_does_not_follow_the_start(closing):
    pairs = [(0, 1), (1, 2), (2, 3), *closing]
    model, matrices = jb.build_model("y ~ env + iid(env | gen)", in_pairs(pairs)), []
    for correlation in (0.8, -0.2):
        fit, message = fitted(model, start={"gen": correlation + (1 - correlation) * np.eye(4)})
        assert "connected only through others" in message
        assert float(jb.log_likelihood(model, fit.variances)) == pytest.approx(fit.loglik)
        matrices.append(np.asarray(fit.variances["gen"]))
    np.testing.assert_allclose(*matrices, atol=5e-3)
    inverse = np.linalg.inv(matrices[0])
    for pair in itertools.combinations(range(4), 2):
        assert (abs(inverse[pair]) < 1e-8) == (pair not in pairs)


def test_a_singular_g_is_completed_through_the_environment_that_joins_its_parts():
    loadings = np.random.default_rng(0).normal(size=(5, 2))
    matrix, is_open = loadings @ loadings.T, np.zeros((5, 5), bool)
    is_open[:2, 3:] = is_open[3:, :2] = True
    through = np.outer(matrix[2], matrix[2]) / matrix[2, 2]
    np.testing.assert_allclose(completed(matrix, is_open), np.where(is_open, through, matrix))


def test_markers_connect():
    doses = np.random.default_rng(0).binomial(2, 0.5, (60, 200))
    genotypes = jb.read_genotypes(doses, ids=[f"G{g:02}" for g in range(60)])
    formula = 'y ~ env + genomic(env | gen, cov="fa1", name="gen")'
    fit, message = fitted(jb.build_model(formula, trial(), genotypes=genotypes))
    assert not message and np.asarray(fit.variances["gen"])[ACROSS].all()
