"""A sample with few calls does not pass for an average animal."""

import numpy as np
import pytest
from dense import names, random_parents, tabular
from genomics import centred, joined, scale_of
from genotype_data import draw

import jaxblup as jb

pytestmark = pytest.mark.filterwarnings(
    "error::jaxblup.DataWarning", "ignore::jaxblup.PedigreeWarning"
)
ANIMALS, MARKERS = 20, 203
IDS = names(range(ANIMALS))
COMPLETE = draw(ANIMALS, MARKERS, absent=0)
RECORDS = {"id": IDS, "y": np.random.default_rng(0).normal(size=ANIMALS)}


def with_call_rates(rates, doses=COMPLETE):
    draws = np.random.default_rng(1).random(doses.shape)
    return np.where(draws < np.reshape(rates, (-1, 1)), doses, np.nan)


POOR = with_call_rates([1, 1, 0.1, 1, 1, 0, *[1] * 14])
IS_SOUND = ~np.isin(np.arange(ANIMALS), [2, 5])


def read_poor(**options):
    with pytest.warns(jb.DataWarning, match=r"a5 \(no dose at all\), a2 \(\d+%\)"):
        return jb.read_genotypes(POOR, ids=IDS, **options)


def kinship_of(model, term):
    """K, with the animals in the order of IDS."""
    levels = model.description.terms[term].levels.to_list()
    rows = [levels.index(name) for name in IDS]
    return model.term(term).structure.host_matvec(np.eye(len(levels)))[np.ix_(rows, rows)]


def expected_g(doses):
    """Z Z', and on the diagonal the variance of the doses that are not known."""
    unseen = np.isnan(doses) @ np.nanvar(doses, axis=0) / scale_of(doses)
    return centred(doses) @ centred(doses).T + np.diag(unseen)


@pytest.fixture
def family(monkeypatch):
    """Parents and their pedigree. The doses are not inherited, so conflicts are not looked for."""
    monkeypatch.setattr("jaxblup.build.assemble.warn_of_conflicts", lambda *_: None)
    parents = random_parents(np.random.default_rng(2), ANIMALS)
    return parents, {"id": IDS, "sire": names(parents[:, 0]), "dam": names(parents[:, 1])}


@pytest.mark.parametrize("limit", [None, 0.9])
def test_single_step_leaves_the_genotype_out(family, tmp_path, limit):
    parents, pedigree = family
    model = jb.build_model(
        "y ~ single_step(id, blend=0.1, tune=false)",
        RECORDS,
        pedigree=pedigree,
        genotypes=read_poor(min_animal_call_rate=limit),
    )
    a, z, rows = tabular(parents), centred(POOR[IS_SOUND]), np.flatnonzero(IS_SOUND)
    h = joined(a, rows, 0.9 * z @ z.T + 0.1 * a[np.ix_(rows, rows)])
    np.testing.assert_allclose(kinship_of(model, "animal"), h, atol=1e-9)
    assert "2 poorly called animal(s)" in " ".join(model.description.notes)

    jb.save(tmp_path / "model.npz", model)
    checks = jb.genotype_checks(jb.load(tmp_path / "model.npz").description.genotypes)
    assert checks.animals["id"].to_list() == IDS
    np.testing.assert_array_equal(checks.animals["missing"], np.isnan(POOR).sum(axis=1))


def test_gamma_is_estimated_without_the_sample(family):
    pedigree = jb.read_pedigree(family[1])
    sound = jb.read_genotypes(POOR[IS_SOUND], ids=np.array(IDS)[IS_SOUND])
    assert jb.estimate_gamma(pedigree, read_poor()).equals(jb.estimate_gamma(pedigree, sound))


@pytest.mark.parametrize("form", ["dense", "markers"])
def test_gblup_keeps_the_variance_of_the_missing_calls(form):
    formula = f'y ~ genomic(id, form="{form}", ridge=0.01)'
    model = jb.build_model(formula, RECORDS, genotypes=read_poor())
    expected = expected_g(POOR) + 0.01 * np.eye(ANIMALS)
    np.testing.assert_allclose(kinship_of(model, "genomic"), expected, atol=1e-9)
    np.testing.assert_allclose(model.term().structure.diagonal(), expected.diagonal())
    assert expected[5, 5] == pytest.approx(expected.diagonal()[IS_SOUND].mean(), abs=0.02)


def test_gblup_takes_an_animal_under_the_users_limit_as_unrelated():
    genotypes = read_poor(min_animal_call_rate=0.5, min_call_rate=0.92)
    assert genotypes.ids.tolist() == np.array(IDS)[IS_SOUND].tolist()
    model = jb.build_model("y ~ genomic(id)", RECORDS, genotypes=genotypes)
    expected = expected_g(np.where(IS_SOUND[:, None], POOR, np.nan))
    np.testing.assert_allclose(kinship_of(model, "genomic"), expected, atol=1e-9)


def test_a_term_on_the_markers_keeps_the_sample_beside_single_step(family):
    formula = "y ~ single_step(id) + genomic_dominance(id)"
    model = jb.build_model(formula, RECORDS, pedigree=family[1], genotypes=read_poor())
    row = kinship_of(model, model.terms[1].name)[5]
    np.testing.assert_allclose(row, np.eye(ANIMALS)[5], atol=1e-9)


def test_a_limit_of_zero_keeps_every_sample_as_it_is():
    with pytest.warns(jb.DataWarning, match="no dose at all for a5"):
        genotypes = jb.read_genotypes(POOR, ids=IDS, min_animal_call_rate=0)
    z = centred(POOR)
    np.testing.assert_allclose(genotypes.dense_relationship(), z @ z.T, atol=1e-12)


@pytest.mark.parametrize("on_small_chip", [3, 16])
@pytest.mark.parametrize("fractions", [1, 0.99])
def test_a_small_chip_among_a_large_one(on_small_chip, fractions):
    doses = COMPLETE * fractions
    doses[:on_small_chip, 60:] = np.nan
    with pytest.warns(jb.DataWarning, match=f"{on_small_chip} of 20 .* --min-call-rate"):
        genotypes = jb.read_genotypes(doses, ids=IDS)
    assert genotypes.poorly_called.tolist() == [row < on_small_chip for row in range(ANIMALS)]
    shared = jb.read_genotypes(doses, ids=IDS, min_call_rate=0.9)
    assert not shared.poorly_called.any() and not shared.kept[60:].any()


@pytest.mark.parametrize("rates", [0.3, np.linspace(0.2, 0.6, ANIMALS)])
def test_low_depth_data_are_kept(rates):
    doses = with_call_rates(rates)
    with pytest.warns(jb.DataWarning, match="of 20 .* used all the same"):
        assert not jb.read_genotypes(doses, ids=IDS).poorly_called.any()
    jb.read_genotypes(doses, ids=IDS, min_animal_call_rate=0)


def test_near_misses_draw_no_warning():
    jb.read_genotypes(with_call_rates([0.86, *[1] * 19]), ids=IDS)
    jb.read_genotypes(with_call_rates(0.88), ids=IDS)
    jb.read_genotypes(np.array([[0, 1, 2], [2, np.nan, np.nan], [1, 2, 0]]), ids=IDS[:3])


@pytest.mark.parametrize(("limit", "message"), [(90, "between 0 and 1"), (0.99, "the highest is")])
def test_a_limit_that_cannot_be_met(limit, message):
    with pytest.raises(jb.InputError, match=message):
        jb.read_genotypes(with_call_rates(0.9), ids=IDS, min_animal_call_rate=limit)


def test_candidates_are_judged_on_the_markers_of_the_fit():
    markers = {"marker": [f"m{j}" for j in range(60)], "frequency": [0.5] * 60}
    markers["effect_y"] = np.linspace(-1, 1, 60)
    doses = COMPLETE[:3].copy()
    doses[0, 60:], doses[1, 6:60] = np.nan, np.nan
    table = {"id": IDS[:3]} | {f"m{j}": column for j, column in enumerate(doses.T)}
    expected = np.nan_to_num(doses[:, :60] - 1) @ markers["effect_y"]
    with pytest.warns(jb.DataWarning, match=r"1 candidate.*a1 \(10%\)"):
        np.testing.assert_allclose(jb.predict_genotypes(markers, table)["ebv_y"], expected)
    with pytest.warns(jb.DataWarning, match="1 candidate.* get no value"):
        values = jb.predict_genotypes(markers, table, min_animal_call_rate=0.9)["ebv_y"]
    assert values.to_list() == pytest.approx([expected[0], None, expected[2]])


def test_two_chips_that_share_part_of_their_markers():
    doses = COMPLETE.astype(float)
    doses[:10, :70] = doses[10:, -70:] = np.nan
    with pytest.warns(jb.DataWarning, match="20 of 20 .* typically 66%.*chips share"):
        jb.read_genotypes(doses, ids=IDS)
    assert not jb.read_genotypes(doses, ids=IDS, min_call_rate=0.9).kept[:70].any()
    jb.read_genotypes(with_call_rates(0.7), ids=IDS)


def test_sequences_with_varying_call_rates():
    rates = np.array([0.45, *np.linspace(0.65, 0.98, ANIMALS - 1)])
    jb.read_genotypes(with_call_rates(rates), ids=IDS)
    rates[0] = 0.2
    with pytest.warns(jb.DataWarning, match=r"1 of 20 .* a0 \("):
        jb.read_genotypes(with_call_rates(rates), ids=IDS)
