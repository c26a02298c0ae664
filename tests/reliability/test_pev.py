import dataclasses

import jax
import numpy as np
import pytest
from dense import Answer, animal_problem
from problems import assert_same_blocks, host_solution, on_the_stated_base, random_problem

import jaxblup as jb
from jaxblup.reliability.formulations import PUBLISHED

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def one():
    problem = animal_problem(6, animals=150, records=250)
    model = problem.build()
    return problem, model, jb.pev(model, problem.variances, method="exact")


@pytest.fixture(scope="module")
def several():
    problem = random_problem(
        6, traits=2, genetic="maternal", heritability=0.4, groups="fixed", scales=[1, 1e3]
    )
    model = problem.build()
    return on_the_stated_base(problem), model


def pev(case, **options):
    return jb.pev(case[1], case[0].variances, **{"key": KEY, "batch": 20, **options})


def test_every_formulation_errs_as_much_as_it_says(one):
    moments, exact = pev(one, method="nf2", samples=1000).moments, one[2].pev["animal"]
    for method in PUBLISHED:
        errors = pev(one, method=method, moments=moments)
        ratio = np.mean((errors.pev["animal"] - exact) ** 2) / np.mean(
            errors.standard_error["animal"] ** 2
        )
        assert 0.3 < ratio < 2.5, method


@pytest.mark.parametrize("method", ["gc3", "af3", "fl"])
def test_the_three_sampling_variances_agree(one, method):
    base = pev(one, method=method, samples=400)
    for error in ("jackknife", "replicates"):
        other = pev(one, method=method, samples=400, error=error, replicates=20)
        np.testing.assert_allclose(
            other.standard_error["animal"].mean(), base.standard_error["animal"].mean(), rtol=0.15
        )
        assert np.std(other.pev["animal"] - base.pev["animal"]) < 0.6 * np.mean(
            base.standard_error["animal"]
        )


def test_the_jackknife_is_leave_one_out(one):
    totals = [pev(one, method="nf2", samples=n).moments.moments["pev:animal"] for n in range(2, 7)]
    sums = np.array([m.mean * m.size for m in totals])[..., 0]
    # The first two samples come from their mean and co-moments, the others from the running sums.
    two = np.asarray(totals[0].comoment)[..., 0]
    half = np.array([np.sqrt(two[0, 0] / 2), two[0, 1] / np.sqrt(2 * two[0, 0])])
    draws = np.array([sums[0] / 2 + half, sums[0] / 2 - half, *np.diff(sums, axis=0)])
    spreads = np.array([np.delete(draws, i, 0).var(axis=0) for i in range(6)])
    prior = np.asarray(one[2].prior["animal"])[:, 0]
    each = prior * spreads[:, 1] / spreads.sum(axis=1)
    got = pev(one, method="nf2", samples=6, error="jackknife").standard_error["animal"][:, 0]
    np.testing.assert_allclose(got, np.sqrt(5 * each.var(axis=0)), rtol=1e-5)


@pytest.mark.parametrize("method", ["nf2", "guided"])
def test_moments_extend_and_merge(one, method):
    first, whole = pev(one, method=method, samples=30), pev(one, method=method, samples=70)
    extended = pev(one, method=method, samples=70, moments=first.moments)
    np.testing.assert_allclose(extended.pev["pe"], whole.pev["pe"], rtol=1e-9)
    other = pev(one, method=method, samples=70, key=jax.random.key(1))
    merged = pev(one, method=method, key=None, moments=whole.moments.merge(other.moments))
    assert merged.samples == 140
    assert merged.standard_error["animal"].mean() < 0.85 * whole.standard_error["animal"].mean()


def test_moments_of_other_draws_are_refused(one):
    model, variances = one[1], one[0].variances
    moments = pev(one, method="nf2", samples=30).moments
    doubled = {name: 2 * np.asarray(value) for name, value in variances.items()}
    with pytest.raises(jb.InputError, match="other variances"):
        jb.pev(model, doubled, moments=moments)
    with pytest.raises(jb.InputError, match="another model"):
        jb.pev(dataclasses.replace(model, stamp=model.stamp ^ 256), variances, moments=moments)
    with pytest.raises(jb.InputError, match="share a key"):
        moments.merge(pev(one, method="nf2", samples=70).moments)


def test_a_precision_in_place_of_samples(one):
    errors = pev(one, method="nf2", precision=0.03)
    assert 0.02 < np.max(errors.standard_error["animal"] / errors.prior["animal"]) <= 0.03


def test_guided_beats_nf2_and_covers_its_error(one):
    guided, nf2 = (pev(one, method=method, samples=30) for method in ("guided", "nf2"))
    for name, exact in one[2].pev.items():
        assert 4 * np.mean((guided.pev[name] - exact) ** 2) < np.mean((nf2.pev[name] - exact) ** 2)
        assert np.mean(abs(guided.pev[name] - exact) < 2 * guided.standard_error[name]) > 0.8


@pytest.mark.parametrize("method", ["exact", "guided", "nf2"])
def test_blocks_index_and_groups_of_several_effects(several, method, many_samples):
    problem, model = several
    answer, weights = Answer(problem), np.array([1.0, 0.5, -2e-3, 0])
    errors = pev(
        several,
        method=method,
        samples=3000,
        batch=100,
        blocks=True,
        index=weights,
    )
    # NF2's relative error is up to 2 / √samples, and this allows four times that.
    tolerance = {"exact": 1e-6, "guided": 0.06, "nf2": 8 / 3000**0.5}[method]
    assert_same_blocks(problem, model, errors.blocks, answer, tolerance)
    expected = answer.blocks("animal") @ weights @ weights
    np.testing.assert_allclose(
        problem.ours(model, "animal", errors.index_pev["animal"]), expected, rtol=tolerance
    )
    table = jb.breeding_values(
        model, host_solution(model, problem.variances), errors, index=weights
    )
    prior = np.diag(problem.terms["animal"].kinship) * (
        problem.variances["animal"] @ weights @ weights
    )
    got = problem.ours(model, "animal", table["reliability_index"])
    np.testing.assert_allclose(got, np.clip(1 - expected / prior, 0, 1), atol=tolerance)


@pytest.mark.parametrize(("method", "tolerance"), [("exact", 1e-8), ("nf2", 0.05)])
def test_mendelian_terms(one, method, tolerance, many_samples):
    problem, model, _ = one
    deviation = np.eye(151)[:150] - np.eye(151)[problem.parents].mean(axis=1)
    expected = np.diag(
        deviation[:, :150]
        @ Answer(problem).error_covariance("animal")[:, 0, :, 0]
        @ deviation[:, :150].T
    )
    errors = pev(one, method=method, samples=3000, mendelian=True)
    np.testing.assert_allclose(
        problem.ours(model, "animal", errors.mendelian["animal"])[:, 0], expected, rtol=tolerance
    )


def test_an_animal_without_information_has_no_nan():
    pedigree = {"id": list("abcz"), "sire": [None, None, "a", None], "dam": [None, None, "b", None]}
    model = jb.build_model(
        "y ~ animal(id)", {"id": list("abc"), "y": [1.0, 2, 4]}, pedigree=pedigree
    )
    variances = {"animal": 1, "residual": 1}
    solution = host_solution(model, variances)
    moments = jb.pev(model, variances, key=KEY, method="nf2", samples=5).moments
    for method in PUBLISHED:
        errors = jb.pev(model, variances, method=method, moments=moments)
        reliability = jb.breeding_values(model, solution, errors)["reliability_y"].to_numpy()
        assert (
            np.isfinite(errors.pev["animal"]).all()
            and ((reliability >= 0) & (reliability <= 1)).all()
        )
    assert (
        not jb.pev(model, variances | {"animal": 0}, key=KEY, method="nf2", samples=5)
        .pev["animal"]
        .any()
    )


def test_contrasts_with_groups(several):
    problem, model = several
    answer, levels = Answer(problem), problem.terms["animal"].levels
    # Two animals have eight effects, so that `animal_pev` below needs no other program.
    k = np.random.default_rng(0).normal(size=(8, 30, 4)) / [1, 1, 1e3, 1e3]
    result = jb.contrasts(
        model, problem.variances, k[:, [levels.index(x) for x in model.levels("animal")]]
    )
    flat = k.mT.reshape(8, -1)
    predictor = flat @ answer.predictor("animal")
    np.testing.assert_allclose(result.covariance, flat @ answer.prior["animal"] @ flat.T)
    np.testing.assert_allclose(
        result.explained, np.diag(predictor @ answer.v @ predictor.T), rtol=1e-6
    )
    expected = np.einsum("mia,iajb,njb->mn", k, answer.error_covariance("animal"), k)
    np.testing.assert_allclose(result.error_covariance, expected, rtol=1e-5)
    chosen = jb.animal_pev(model, problem.variances, ["a29", "a3"])
    np.testing.assert_allclose(chosen.select("^pev_.*$"), answer.pev("animal")[[29, 3]], rtol=1e-6)


def test_connectedness_and_the_response_to_selection(one):
    problem, model, _ = one
    answer = Answer(problem)
    k = np.zeros(150)
    k[[10, 11]], k[140] = 0.5, -1
    error, variance = (
        k @ answer.error_covariance("animal")[:, 0, :, 0] @ k,
        k @ answer.prior["animal"] @ k,
    )
    table = jb.connectedness(model, problem.variances, {"old": ["a10", "a11"], "young": ["a140"]})
    assert table.row(0) == pytest.approx(("old", "young", variance, error, 1 - error / variance))
    solution, contributions = (
        host_solution(model, problem.variances),
        {"a10": 0.5, "a11": 0.5, "a140": -1},
    )
    response = jb.selection_response(model, problem.variances, solution, contributions)
    assert response == pytest.approx((k @ answer.effects("animal")[:, 0], error))
    with pytest.raises(jb.InputError, match="no level nobody"):
        jb.contrasts(model, problem.variances, {"nobody": 1})


@pytest.mark.parametrize(("method", "tolerance"), [("exact", 1e-8), ("sampled", 0.06)])
def test_standard_errors_of_fixed_effects(one, method, tolerance):
    problem, model, _ = one
    answer, x = Answer(problem), np.delete(problem.fixed[0], 5, axis=1)  # without sex F
    errors = jb.fixed_standard_errors(
        model, problem.variances, key=KEY, method=method, samples=2000
    )
    table = jb.fixed_effects(model, host_solution(model, problem.variances), errors).filter(
        aliased=False
    )
    np.testing.assert_allclose(
        table["std_error"], np.diag(np.linalg.inv(x.T @ answer.inverse @ x)) ** 0.5, rtol=tolerance
    )


def test_the_exact_route_refuses_what_does_not_fit(one):
    with pytest.raises(jb.LimitError, match="GB of memory.*Use sampling"):
        pev(one, method="exact", memory=1000)
    assert pev(one).method == "exact"
    assert pev(one, memory=1000).method == "guided"


def test_guided_pev_of_a_few_founders_with_very_many_progeny():
    """Their mean is confounded with the fixed effects, and is almost no part of the residual."""
    ids, rng = np.arange(1, 20_001), np.random.default_rng(0)
    sire, dam = np.where(ids > 4, [ids % 2 + 1, ids // 2 % 2 + 3], 0)
    records = {"id": ids[4:], "y": rng.normal(size=len(ids) - 4)}
    model = jb.build_model(
        "y ~ animal(id)", records, pedigree={"id": ids, "sire": sire, "dam": dam}
    )
    variances = {"animal": 1.0, "residual": 3.0}
    errors = jb.pev(model, variances, key=KEY, method="guided", samples=200, tol=1e-2)
    # Only the difference within each sex is known, which is half of a parent's variance.
    np.testing.assert_allclose(errors.pev["animal"][:4], 0.5, atol=0.1)
