"""Codings, ploidies and missing codes, against dense GBLUP."""

import numpy as np
import pytest
from genotype_data import doses_of, draw, ids_of, write_table

import jaxblup as jb
from jaxblup.covariance import genomic

pytestmark = pytest.mark.filterwarnings("error::jaxblup.DataWarning")
DOSES = draw()
BINARY = draw(ploidy=1)


def read(codes, **options):
    return jb.read_genotypes(np.array(codes, float), ids=ids_of(codes), **options)


@pytest.mark.parametrize(
    ("coding", "ploidy", "dense"),
    [("-101", 2, True), ("01", 2, True), ("012", 4, True), ("012", 6, False), ("-101", 4, False)],
)
def test_gblup(monkeypatch, tmp_path, coding, ploidy, dense):
    monkeypatch.setattr(genomic, "DENSE_ANIMALS", 4000 * dense)
    doses = 2 * BINARY if coding == "01" else draw(ploidy=ploidy)
    codes = {"012": doses, "01": doses / ploidy, "-101": 2 * doses / ploidy - 1}[coding]
    p = np.nanmean(doses, axis=0) / ploidy
    varies = (p > 0) & (p < 1)
    z, scale = np.nan_to_num(doses - ploidy * p), ploidy * (p * (1 - p)).sum()
    y, g = np.random.default_rng(1).normal(size=30), z @ z.T / scale
    inverse = np.linalg.inv(g + np.eye(30))
    dual = inverse @ (y - (inverse @ y).sum() / inverse.sum())

    found = jb.read_genotypes(write_table(tmp_path / "g", codes), coding=coding, ploidy=ploidy)
    model = jb.build_model("y ~ genomic(id)", {"id": ids_of(y), "y": y}, genotypes=found)
    variances = {"genomic": 1.0, "residual": 1.0}
    solution = jb.blup(model, variances)
    markers = jb.marker_effects(model, variances, solution)
    np.testing.assert_allclose(found.dense_relationship(), g, atol=1e-12)
    np.testing.assert_allclose(model.term().structure.diagonal(), np.diag(g))
    np.testing.assert_allclose(solution.effects["genomic"][:, 0], g @ dual, atol=1e-6)
    np.testing.assert_allclose(markers["frequency"], p[varies])
    np.testing.assert_allclose(markers["effect_y"], (z.T @ dual / scale)[varies], atol=1e-6)
    predicted = jb.predict_genotypes(markers, tmp_path / "g")["ebv_y"]
    np.testing.assert_allclose(predicted, g @ dual, atol=1e-6)


def test_auto_says_what_it_assumed():
    with pytest.warns(jb.DataWarning, match="read as -1/0/1"):
        np.testing.assert_array_equal(read(DOSES - 1).codes, read(DOSES).codes)
    with pytest.warns(jb.DataWarning, match="no code above 1.*--genotype-coding=01"):
        np.testing.assert_array_equal(doses_of(read(BINARY)), BINARY)
    with pytest.warns(jb.DataWarning, match="no code above 2.*--ploidy"):
        read(DOSES, ploidy=4)
    np.testing.assert_array_equal(doses_of(read(BINARY, coding="012")), BINARY)
    assert read(BINARY, ploidy=1).scale == pytest.approx(np.nanvar(BINARY, axis=0).sum())


def test_a_missing_code_never_takes_genotypes():
    for code in (-1, "-1.0"):
        with pytest.raises(jb.InputError, match="also a missing code.*--genotype-coding=-101"):
            read(DOSES - 1, missing=code)
    for codes, options in [
        (DOSES - 1, {"missing": -1, "coding": "-101"}),
        (DOSES, {"missing": [0, 1]}),
        (DOSES, {"missing": 2.0}),
    ]:
        with pytest.warns(jb.DataWarning, match="is a genotype here"):
            np.testing.assert_array_equal(doses_of(read(codes, **options)), DOSES)
    with pytest.raises(jb.InputError, match="--genotype-missing -1"):
        read(np.nan_to_num(DOSES, nan=-1), missing=2)
    with pytest.warns(jb.DataWarning, match="code 2 is taken as missing"):
        read(DOSES, coding="01", missing=2)


def test_minus_one_may_be_missing():
    np.testing.assert_array_equal(doses_of(read(np.nan_to_num(DOSES, nan=-1), missing=-1)), DOSES)
    codes = np.nan_to_num(BINARY, nan=-1)
    with pytest.warns(jb.DataWarning, match="It is rare|no code above 1"):
        np.testing.assert_array_equal(doses_of(read(codes, missing=-1)), BINARY)
    np.testing.assert_array_equal(doses_of(read(codes, missing=-1, coding="01")), 2 * BINARY)


def test_missing_codes_in_files_without_a_header(tmp_path):
    for text, code in [("a 092\nb 210\n", 9), ("a 0 -- 2\nb 2 1 0\n", "--")]:
        (tmp_path / "g").write_text(text)
        found = jb.read_genotypes(tmp_path / "g", missing=code)
        np.testing.assert_array_equal(doses_of(found), [[0, np.nan, 2], [2, 1, 0]])


@pytest.mark.parametrize(
    ("codes", "coding", "said", "unsaid"),
    [
        ([0, 1, 2, 3, 4], "auto", "--ploidy 4", "--genotype-missing"),
        ([0, 2, 4], "auto", "--ploidy 4", "--genotype-missing"),
        ([0, 1, 2, 3, 4, 5, 6], "auto", "--ploidy 6", "--genotype-missing"),
        ([0, 1, 2, 3], "auto", "--ploidy 3.*--genotype-missing 3", "coding"),
        ([0, 1, 2, 9], "auto", "--genotype-missing 9", "--ploidy"),
        ([0, 1, 2, 5], "auto", "--genotype-missing 5", "--ploidy"),
        ([-9, 0, 1, 2], "auto", "--genotype-missing -9", "coding"),
        ([-1, 0, 1, 2], "auto", "--genotype-missing -1", "coding"),
        ([-1, 0, 1, -9], "auto", "code -9.*--genotype-missing -9", "--genotype-missing -1"),
        ([-1, 0, 1, 9], "auto", "code 9.*--genotype-missing 9", "missing -1"),
        ([0, 1, 2, 3, 4, 9], "auto", "--genotype-missing 9.*--ploidy 4", "--genotype-missing 4"),
        ([-1, 0, 1], "012", "--genotype-coding=-101", "--ploidy"),
        ([0, 1, 2], "-101", "--genotype-coding=012", "--genotype-missing"),
        ([-2, -1, 0, 1, 2], "auto", "centred", "--genotype-missing"),
        ([-0.7, 0.3, 1.3], "auto", "centring", "--genotype-missing"),
        ([1, 2, 3], "auto", "subtract 1", "--genotype-missing"),
        ([11, 12, 22], "auto", "pairs of alleles", "--genotype-missing"),
        ([0, 1, 2, 1000, 2000, 3000], "auto", "only doses", "--genotype-missing"),
    ],
)
def test_advice_fits_the_codes(codes, coding, said, unsaid):
    with pytest.raises(jb.InputError, match=said) as caught:
        read([codes, codes[::-1]], coding=coding)
    assert unsaid not in str(caught.value)


@pytest.mark.parametrize("options", [{"coding": "ab"}, {"ploidy": 0}, {"ploidy": 2.5}])
def test_bad_options(options):
    with pytest.raises(jb.InputError, match=next(iter(options))):
        read(DOSES, **options)


def test_the_checks_know_the_ploidy():
    rng = np.random.default_rng(0)
    sire, dam, stranger = rng.binomial(4, 0.5, (3, 800))
    child = rng.hypergeometric(sire, 4 - sire, 2) + rng.hypergeometric(dam, 4 - dam, 2)
    found = read([sire, dam, stranger, child], ploidy=4, min_frequency=0.3)
    p = (sire + dam + stranger + child) / 16
    np.testing.assert_array_equal(found.kept, np.minimum(p, 1 - p) >= 0.3)
    records, pedigree = {"id": ids_of(p[:3]), "y": [1.0, 2, 4]}, {"id": ["a3"], "sire": ["a0"]}
    jb.build_model("y ~ genomic(id)", records, pedigree=pedigree | {"dam": ["a1"]}, genotypes=found)
    with pytest.warns(jb.DataWarning, match="1 link.*a3 and its parent a2"):
        pedigree |= {"dam": ["a2"]}
        jb.build_model("y ~ genomic(id)", records, pedigree=pedigree, genotypes=found)
    with pytest.raises(jb.InputError, match="single_step.* ploidy of 4"):
        found.require_diploid("single_step()")
