"""Each example at a small size, with the claim that it makes."""

import runpy

from conftest import ROOT


def run(name, folder, **options):
    result = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](
        out=folder / "plot.png", **options
    )
    assert (folder / "plot.png").stat().st_size > 1000
    return result


def test_contemporary_comparison_is_biased_and_blup_is_not(tmp_path):
    slopes = run("contemporary_comparison", tmp_path, animals=20_000, replicates=2)
    for cause in ("born", "rivals"):
        assert slopes["comparison", cause] < -2 * abs(slopes["blup", cause])


def test_gc1_is_the_quietest_trace(tmp_path):
    results = run(
        "reml_experiment",
        tmp_path,
        animals=400,
        replicates=30,
        samples=(2,),
        formulations=("gc1", "gc2"),
    )
    assert abs(results["gc1"].mean() - 1) < 0.25
    assert results["gc1"].std() < results["gc2"].std()


def test_cut_down_data_are_biased_after_selection(tmp_path):
    full, cut = run("selection_bias", tmp_path, replicates=3)
    assert abs(full - 2) < 0.15 and cut < full - 0.2


def test_the_network_learns_the_curve_and_the_variances(tmp_path):
    variances, error = run("network", tmp_path, animals=2000, steps=250)
    assert error < 0.15
    assert abs(variances["animal"] - 1) < 0.6 and abs(variances["residual"] - 3) < 0.6


def test_genotypes_raise_the_reliability_of_candidates(tmp_path):
    means = run("genomic_reliability", tmp_path, animals=600, markers=500, replicates=1)
    assert means["pedigree"][0] < means["single step"][0] > means["genomic"][0]
    assert all(abs(predicted - realised) < 0.2 for predicted, realised in means.values())


def test_an_update_rule_of_ones_own_reaches_the_estimates(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxblup.model.plan.LEAST_ENTRIES", 0)  # native passes, for so many rounds
    monkeypatch.setattr("jaxblup.kernels.forms.LEAST_ROWS", 0)
    relative = run("update_rule", tmp_path, animals=300, rounds=150, methods=("ai", "em"))
    assert abs(relative[-1] - 1).max() < 0.05 < abs(relative[0] - 1).min()


def test_the_posterior_is_near_the_profile(tmp_path):
    credible, profile = run("posterior", tmp_path, animals=400, draws=120)
    assert abs(credible - profile).max() < 0.12


def test_the_gradient_chooses_better_animals_than_chance(tmp_path):
    reached = run("phenotyping", tmp_path, animals=300, budget=40)
    assert reached["by the gradient"] > 1.3 * reached["at random"]
