"""The likelihood-ratio test refuses random terms and weights that are not nested."""

import numpy as np
import polars as pl
import pytest

import jaxblup as jb
from jaxblup.inference.nested_variances import require_nested_terms, require_nested_weights

RANDOM = np.random.default_rng(1)
IDS, ANIMAL = np.arange(1, 25), np.repeat(np.arange(24), 3)
SIRES = np.where(IDS > 4, 1 + IDS % 4, 0)
PEDIGREE = pl.DataFrame({"id": IDS, "sire": SIRES, "dam": 0 * IDS})
PEN = RANDOM.integers(0, 6, 72)
Y = RANDOM.normal(size=24)[ANIMAL] + RANDOM.normal(size=6)[PEN] + RANDOM.normal(size=72)
RECORDS = pl.DataFrame(
    {"id": IDS[ANIMAL], "pen": PEN, "x": RANDOM.normal(size=72), "y": Y, "ill": 1 * (Y > 0)}
).with_columns(two=2.0)


def model_of(terms, records=RECORDS, pedigree=PEDIGREE):
    relatives = {"pedigree": pedigree} if "animal" in terms else {}
    return jb.build_model(f"y ~ {terms}", records, **relatives)


def test_a_fit_with_another_pedigree_is_refused():
    full = jb.reml(model_of("animal(id) + iid(pen)"))
    null = jb.reml(model_of("animal(id)", pedigree=PEDIGREE.with_columns(sire=0)))
    with pytest.raises(jb.InputError, match="'animal' has other levels or relatives"):
        jb.likelihood_ratio_test(null, full)


def test_a_term_with_other_levels_is_refused():
    null = model_of("iid(pen)", RECORDS.with_columns(pen=pl.col("pen") // 2))
    with pytest.raises(jb.InputError, match="'pen' has other levels or relatives"):
        require_nested_terms(null, model_of("animal(id) + iid(pen)"))


def test_labels_order_and_animals_without_records_do_not_matter():
    longer = pl.concat([PEDIGREE, pl.DataFrame({"id": [25], "sire": [5], "dam": [0]})]).reverse()
    null = model_of("animal(id) + iid(pen)", RECORDS.with_columns(pen=9 - pl.col("pen")), longer)
    require_nested_terms(null, model_of("iid(1 + x | pen) + animal(1 + x | id)"))


def test_frequencies_must_be_equal():
    once, twice = (
        jb.build_model("binomial(ill) ~ iid(pen)", RECORDS, weights=column)
        for column in (None, "two")
    )
    require_nested_weights(twice, twice)
    with pytest.raises(jb.InputError, match="other weights"):
        require_nested_weights(twice, once)
