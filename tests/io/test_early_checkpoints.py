"""A checkpoint of data that an earlier release read differently says how to resume it."""

import numpy as np
import pytest

import jaxblup as jb
from jaxblup.io.stored.early_checkpoints import early_stamp
from jaxblup.sampling.store import Origin

pytestmark = pytest.mark.filterwarnings("ignore::jaxblup.JaxblupWarning")
IDS = list("abcdef")
RECORDS = {"id": IDS, "y": [1.0, 3, 2, 5, 4, 4]}


def with_a_poor_sample(as_before):
    doses = np.random.default_rng(0).binomial(2, 0.5, (6, 100)).astype(float)
    doses[0, 10:] = np.nan
    genotypes = jb.read_genotypes(doses, ids=IDS, min_animal_call_rate=0 if as_before else None)
    return jb.build_model("y ~ genomic(id)", RECORDS, genotypes=genotypes)


def with_dates_as_groups(as_before):
    days = ["1998-01-01", "1998-01-02", "1999-01-01"] * 2
    rows = {"id": IDS, "sire": [None] * 6, "born": days, "day": days}
    pedigree = jb.read_pedigree(rows, group_by="day" if as_before else "born")
    return jb.build_model("y ~ animal(id)", RECORDS, pedigree=pedigree)


@pytest.mark.parametrize(
    ("build", "advice"),
    [(with_a_poor_sample, "--min-animal-call-rate 0"), (with_dates_as_groups, "column called day")],
)
def test_the_advice_resumes_the_checkpoint(tmp_path, build, advice):
    before, now = (Origin(build(as_before), None, ()) for as_before in (True, False))
    np.savez(tmp_path / "pev.npz", format=1, stamp=early_stamp(before), count=7)
    with pytest.raises(jb.InputError, match=f"earlier release.*{advice}"):
        jb.Checkpoints(tmp_path).load("pev", now)
    assert jb.Checkpoints(tmp_path).load("pev", before)["count"] == 7
