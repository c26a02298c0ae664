"""The published answers of other programs, through the command line."""

import json
from functools import reduce
from operator import getitem

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure


@pytest.fixture
def run(reference, command, tmp_path, monkeypatch):
    """The report's figures are built but not rendered, which would take as long as the fit."""
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    cases = {case["name"]: case for case in json.loads((reference / "cases.json").read_text())}

    def fit(name, *more):
        case = cases[name]
        words = ["fit", reference / case["records"], "--model", case["model"], "--out", tmp_path]
        for option in {"pedigree", "genotypes", "matrix"} & case.keys():
            words += [f"--{option}", reference / case[option]]
        words += ["--weights", case["weights"]] if "weights" in case else []
        words += ["--groups", ",".join(case["groups"])] if "groups" in case else []
        words += [] if case.get("inbreeding", True) else ["--no-inbreeding"]
        words += ["--reml", "laplace"] if case.get("reml") == "laplace" else []
        if "given" in case:
            (tmp_path / "given.json").write_text(json.dumps(case["given"]))
            words += ["--variances", tmp_path / "given.json"]
        status, _, errors = command(*words, *more)
        assert status == 0, errors
        ranked = tmp_path / "breeding_values.csv"
        values = (
            pl.read_csv(ranked, schema_overrides={"id": pl.String}) if ranked.exists() else None
        )
        return (
            case.get("expect", case.get("match")),
            json.loads((tmp_path / "fit.json").read_text()),
            values,
        )

    return fit


def assert_variances(expect, fit, errors):
    for term, published in expect["variances"].items():
        scale = np.array(expect["standard_errors"][term])
        assert (abs(np.array(fit["variances"][term]) - published) <= errors * scale).all(), term


@pytest.mark.parametrize("name", ["pig_t1", "gryphon_mother"])
def test_monte_carlo_reml(run, name):
    expect, fit, _ = run(name, "--reml", "ai", "--reml-samples", 128, "--pev", "none")
    assert_variances(expect, fit, 0.4)


@pytest.mark.parametrize(
    "name",
    [
        "mrode_animal",
        "mrode_sire",
        "mrode_groups",
        "mrode_repeatability",
        "mrode_missing_records",
        "mrode_unequal_design",
        "mrode_sex_limited",
        "mrode_maternal",
        "mrode_test_day",
        "mrode_genomic",
        "mrode_single_step",
        "gryphon_blup",
        "masuda_blup",
    ],
)
def test_breeding_values(run, reference, name):
    expect, _, values = run(name)
    published = pl.read_csv(
        reference / expect["breeding_values"], schema_overrides={"id": pl.String}
    )
    ours = published.select("id").join(values, on="id", maintain_order="left")
    for column in published.columns[1:]:
        gap = (ours[column] - published[column]).to_numpy()
        assert (
            abs(gap - gap.mean() * expect.get("up_to_a_constant", False)).max()
            <= expect["tolerance"]
        )


@pytest.mark.parametrize(
    "name",
    [
        "pig_t3",
        "milk_repeatability",
        "gryphon_variance_at_zero",
        "gryphon_two_traits",
        "masuda_weighted",
        "wheat_genomic_1",
        "wheat_matrix_1",
        "sleepstudy",
        "lamb_sires",
    ],
)
def test_exact_reml(run, name):
    expect, fit, _ = run(name, "--reml", "exact", "--pev", "none")
    assert_variances(expect, fit, 0.02)
    assert fit["loglik"] == pytest.approx(expect["loglik"], abs=0.01)
    for term, errors in expect["standard_errors"].items():
        np.testing.assert_allclose(fit["standard_errors"][term], errors, rtol=0.03)


@pytest.mark.parametrize(
    "name",
    [
        "nested_alpha",
        "summed_social",
        "sparse_matrix_warcolak",
        "spatial_nin",
        "spatial_slatehall",
        "spatial_early",
        "factor_maize",
        "dominance_mrode",
        "dominance_genomic",
        "dominance_warcolak",
        "threshold_mrode",
        "threshold_and_linear",
        "threshold_calving",
        "threshold_wine",
        "count_cbpp",
    ],
)
def test_other_terms_and_structures(run, tmp_path, name):
    matches, fit, values = run(name, "--pev", "none")
    for place, published, tolerance in matches:
        file, *keys = place.split("/")
        if file == "fit":
            ours = np.squeeze(reduce(getitem, keys, fit)).tolist()
        elif file == "effects":
            effects = pl.read_csv(tmp_path / "effects.csv", schema_overrides={"level": pl.String})
            ours = dict(effects.filter(term=keys[0])["level", "estimate"].rows())
        else:
            ours = dict(values["id", keys[0]].rows())
        ours = {level: ours[level] for level in published} if file != "fit" else ours
        assert ours == pytest.approx(published, abs=tolerance), place
