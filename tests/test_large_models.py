"""The path of large models, which get a plan, native passes, float32 samples and threads."""

import json
import warnings

import jax
import numpy as np
import polars as pl
import pytest
import scipy.sparse as sp
from classes import Posterior, in_classes

import jaxblup as jb
from jaxblup.sampling.schedule import schedule_for
from jaxblup.solve import equations

KEY = jax.random.key(0)
ANIMALS = 160_000


def henderson_inverse(pedigree, inbreeding):
    """A⁻¹ by Henderson's rules, for the animals in the order of the pedigree's rows."""
    place = {animal: row for row, animal in enumerate(pedigree["id"])}
    sampling_variance, shares = np.ones(len(place)), sp.eye_array(len(place), format="csr")
    for column in ("sire", "dam"):
        parent = np.array([place.get(animal, -1) for animal in pedigree[column]])
        (known,) = np.nonzero(parent >= 0)
        sampling_variance[known] -= (1 + inbreeding[parent[known]]) / 4
        shares -= sp.csr_array((np.full(len(known), 0.5), (known, parent[known])), shares.shape)
    return shares.T @ sp.diags_array(1 / sampling_variance) @ shares


def test_the_command_with_its_defaults(command, tmp_path, many_samples):
    """No size is patched here: the population is large by the package's own limits."""
    pedigree, records, truth = jb.simulate_population(ANIMALS)
    pedigree.write_csv(tmp_path / "pedigree.csv"), records.write_csv(tmp_path / "records.csv")
    files = (tmp_path / "records.csv", "--pedigree", tmp_path / "pedigree.csv", "--out", tmp_path)
    status, _, errors = command("fit", *files, "--model", "weight ~ herd_year + sex + animal(id)")
    assert status == 0, errors

    summary = json.loads((tmp_path / "fit.json").read_text())
    assert (summary["reml"]["method"], summary["pev"]["method"]) == ("ai", "guided")
    assert not summary["warnings"]
    variances = {name: matrix[0][0] for name, matrix in summary["variances"].items()}
    for name, simulated in {"animal": 1, "residual": 3}.items():
        assert abs(variances[name] - simulated) < 3 * summary["standard_errors"][name][0][0]

    values = pl.read_csv(tmp_path / "breeding_values.csv")
    animals = pedigree.select("id").join(values, "id", maintain_order="left")
    animals = animals.join(records, "id", maintain_order="left").join(truth, "id", "left")
    effects = pl.read_csv(tmp_path / "effects.csv", schema_overrides={"level": pl.String})
    left = animals["weight"] - animals["ebv_weight"]
    for term in ("herd_year", "sex"):
        estimates = dict(effects.filter(term=term)["level", "estimate"].rows())
        left -= animals[term].replace_strict(estimates)
    # Henderson's equation of each animal: Z' R⁻¹ ê = A⁻¹ û / σ².
    inverse = henderson_inverse(pedigree, animals["inbreeding"].to_numpy())
    from_relatives = inverse @ animals["ebv_weight"].to_numpy() / variances["animal"]
    np.testing.assert_allclose(left / variances["residual"], from_relatives, atol=2e-4)
    squared_error = ((animals["ebv_weight"] - animals["breeding_value"]) ** 2).mean()
    assert animals["pev_weight"].mean() == pytest.approx(squared_error, rel=0.05)


@pytest.fixture
def threshold_trait(as_large, monkeypatch):
    """A trait in four classes, with childless animals that are absorbed."""
    monkeypatch.setattr(equations, "_LARGE", 0)
    options = {"genetic": "direct", "groups": False, "animals": 200, "records": 180}
    problem = in_classes(5, ["ordinal"], **options)
    model = problem.build()
    assert model.plan.cores["animal"].is_absorbed.sum() > 5
    return problem, model


def test_the_mode_and_guided_pev_of_a_trait_in_classes(threshold_trait):
    problem, model = threshold_trait
    posterior, solution = Posterior(problem), jb.blup(model, problem.variances)
    assert solution.converged
    found = problem.ours(model, "animal", solution.effects["animal"])
    np.testing.assert_allclose(found, posterior.effects("animal"), atol=3e-6)
    options = {"key": KEY, "method": "guided", "samples": 64, "solution": solution}
    errors = jb.pev(model, problem.variances, **options)
    pev, noise = (
        problem.ours(model, "animal", x["animal"]) for x in (errors.pev, errors.standard_error)
    )
    expected = np.einsum("iaa->ia", posterior.blocks("animal"))
    assert (abs(pev - expected) < 5 * noise + 1e-5).all() and noise.mean() < 0.1 * expected.mean()


def test_sampled_reml_of_counts_agrees_with_exact_traces(as_large, monkeypatch):
    monkeypatch.setattr(equations, "_LARGE", 0)
    pedigree, records, truth = jb.simulate_population(600, additive=0.3)
    counts = np.random.default_rng(0).poisson(np.exp(1 + truth["breeding_value"].to_numpy()))
    records = records.with_columns(eggs=counts)
    with warnings.catch_warnings():
        warnings.simplefilter("error", jb.JaxblupWarning)
        model = jb.build_model("poisson(eggs) ~ sex + animal(id)", records, pedigree=pedigree)
        exact, sampled = (jb.reml(model, key=KEY, method=name) for name in ("exact", "ai"))
    assert model.plan.cores and sampled.converged
    gap = abs(sampled.variances["animal"] - exact.variances["animal"])
    assert gap < 4 * sampled.monte_carlo_errors["animal"] < exact.standard_errors["animal"] * 2


def test_batches_share_a_call_on_a_mesh_too(as_large, monkeypatch):
    """Each call takes its work arrays afresh, which costs about as much as a batch of samples."""
    monkeypatch.setattr(equations, "_LARGE", 0)
    pedigree, records, _ = jb.simulate_population(150)
    model = jb.build_model("weight ~ animal(id)", records, pedigree=pedigree)
    mesh, variances = jax.make_mesh((1,), ("samples",)), {"animal": 1.0, "residual": 3.0}
    assert schedule_for(model, 70, batch=2, mesh=mesh).strides_a_call == 4
    options = {"key": KEY, "method": "nf2", "samples": 70, "batch": 2}
    on_the_mesh, plain = (jb.pev(model, variances, mesh=x, **options) for x in (mesh, None))
    assert on_the_mesh.samples == 70
    np.testing.assert_allclose(on_the_mesh.pev["animal"], plain.pev["animal"], rtol=1e-5)
