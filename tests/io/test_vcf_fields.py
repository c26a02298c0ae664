"""Which field of a VCF a dose comes from, and what becomes of calls without reads."""

import numpy as np
import pytest
from genotype_data import doses_of

import jaxblup as jb

pytestmark = pytest.mark.filterwarnings("error::jaxblup.DataWarning")
NAN = np.nan


@pytest.fixture
def doses_at(tmp_path):
    """The doses of four samples at a site, which follows one that has only plain calls."""

    def read(site, **options):
        lines = [
            "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b c d",
            "1 1 p A G . . . GT 0/0 0/1 1/1 0/1",
            f"1 2 q A G . . . {site}",
        ]
        (tmp_path / "g.vcf").write_text("\n".join(lines).replace(" ", "\t"))
        return doses_of(jb.read_genotypes(tmp_path / "g.vcf", **options))[:, 1]

    return read


@pytest.mark.parametrize(
    ("site", "field", "doses"),
    [
        ("GT:DS ./.:1.85 0/0:0.02 ./1:1.25 1/1:.", "auto", [1.85, 0, 1.25, 2]),
        ("GT:DS ./.:1.85 0/0:0.02 ./1:1.25 1/1:.", "DS", [1.85, 0.02, 1.25, 2]),
        ("GT:DS ./.:1.85 0/0:0.02 0/1:1.25 1/1:.", "GT", [NAN, 0, 1, 2]),
        ("GT:DS ./.:-1 ./.:NA ./. 0/1:1", "auto", [NAN, NAN, NAN, 1]),
        ("GT:DP:DS 0/0:0:0.1 ./.:0:0.5 ./.:0:0 1/1:0:2", "auto", [0, 0.5, NAN, 2]),
        ("GT:DP 0/0:1 0/0:. ./.:0 1/1:10", "auto", [0, 0, NAN, 2]),
        ("GT:AD 0/0:3,0 0/0 ./.:0,0 1/1:0,10", "auto", [0, 0, NAN, 2]),
        ("GT:DP 0/0:0 0/0:5 0/1:7 1/1:9", "GT", [0, 0, 1, 2]),
    ],
)
def test_sites_that_need_no_warning(doses_at, site, field, doses):
    np.testing.assert_allclose(doses_at(site, vcf_field=field), doses)


@pytest.mark.parametrize(
    ("site", "field", "doses", "warning"),
    [
        ("GT:DP 0/0:0 0/0:5 0/1:7 1/1:9", "auto", [NAN, 0, 1, 2], "1 call.*line 3.*as missing"),
        ("GT:AD 0|0:0,0 0/0:5,0 0/1:3,4 1/1:0,9", "auto", [NAN, 0, 1, 2], "taken as missing"),
        ("GT:DP 0/0:0 0/1:0 0/1:7 1/1:9", "auto", [0, 1, 1, 2], "2 call.*imputed"),
        ("DP 3 4 5 0", "auto", [NAN] * 4, "1 site.*neither GT nor DS.*line 3"),
        (". . . . .", "auto", [NAN] * 4, "neither GT nor DS"),
        ("DS 1 1 2 0", "GT", [NAN] * 4, "no GT"),
        ("GT:DS 1:0.9 0:0.1 0/1:0.9 .:0.5", "DS", [1.8, 0.2, 0.9, 1], "fewer than 2"),
        ("GT:DS 1:1.8 0:0.2 0/1:0.9 .:0.5", "DS", [1.8, 0.2, 0.9, 0.5], "fewer than 2"),
    ],
)
def test_sites_that_take_a_decision(doses_at, site, field, doses, warning):
    with pytest.warns(jb.DataWarning, match=warning):
        np.testing.assert_allclose(doses_at(site, vcf_field=field), doses)


def test_a_field_that_is_not_there(doses_at):
    with pytest.raises(jb.InputError, match="No site .* has DS"):
        doses_at("GT 0/0 0/1 1/1 0/0", vcf_field="DS")
    with pytest.raises(jb.InputError, match="is no VCF"):
        jb.read_genotypes({"id": ["a", "b"], "p": [0, 2]}, vcf_field="DS")


@pytest.mark.parametrize(
    "site",
    [
        "GT:AD:DP 0/0:0,0:. 0/0:0,0:5 0/1:3,4:7 1/1:0,9:.",
        "GT:DP:PL 0/0:3:0,0,0 0/0:5:0,0,9 0/1:7:9,0,9 1/1:9:.",
        "GT:NR 0/0:0 0/0:5 0/1:7 1/1:9",
    ],
)
def test_other_signs_of_a_call_without_reads(doses_at, site):
    with pytest.warns(jb.DataWarning, match="1 call.*as missing"):
        np.testing.assert_allclose(doses_at(site), [NAN, 0, 1, 2])


def test_dominance_takes_a_call_that_a_fraction_fills_as_missing(doses_at, tmp_path):
    def dominance():
        records = {"id": list("abcd"), "y": [1.0, 2, 4, 3]}
        model = jb.build_model("y ~ genomic_dominance(id)", records, genotypes=tmp_path / "g.vcf")
        return model.term().structure.host_matvec(np.eye(4))

    doses_at("GT:DS ./.:1.6 0/0:0.1 0/1:0.9 1/1:2")
    codes = np.array([[-1, 1, -1, 1], [0, -1, 1, -1]]) / 2  # both frequencies are a half
    np.testing.assert_allclose(dominance(), codes.T @ codes / 0.5, atol=1e-9)
    doses_at("DS 1.6 0.1 0.9 2")
    with pytest.raises(jb.InputError, match="needs called genotypes"):
        dominance()
