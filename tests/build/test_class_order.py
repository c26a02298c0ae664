"""The order of named classes that the formula does not state."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxblup as jb
from jaxblup.io.stored.variance_file import VarianceFile

pytestmark = pytest.mark.filterwarnings("error::jaxblup.JaxblupWarning")
RUST = ["0-5", "6-10", "11-25", "26-100"]


def classes_of(model):
    return list(model.families[0].classes)


@pytest.mark.parametrize(
    "names",
    [
        RUST,
        ["<5", "5-10", "10-100", ">100"],
        ["0", "1-4", "5-9", "10+"],
        ["0", "<1", "1 to 5", "5 – <20", "≥20"],
        ["0%", "0-5%", "5-10 %", ">10%"],
        ["5%", "25%", "100%"],
        ["(-inf, 0]", "(0, 5]", "(5, 10]", "(10, inf)"],
        ["-10--5", "-5-0", "0-2.5", "2.5-10"],
        ["2-9 cm", "10-19 cm", "20+ cm"],
        ["S1", "S2", "S3"],
        ["grade 2", "grade 9", "Grade 10"],
    ],
)
def test_ranges_are_ordered_by_their_numbers(names):
    model = jb.build_model("ordinal(y) ~ 1", {"y": names[::-1]})
    assert classes_of(model) == names
    np.testing.assert_array_equal(model.y[:, 0], np.arange(len(names))[::-1])


def test_the_higher_of_two_ranges_is_the_case():
    assert classes_of(jb.build_model("binomial(y) ~ 1", {"y": ["10+", "5-9"]})) == ["5-9", "10+"]


def test_categories_state_an_order_unless_they_are_alphabetical():
    for categories, expected in ((None, RUST), (RUST[::-1], RUST[::-1])):
        records = pd.DataFrame({"y": pd.Categorical(RUST, categories)})
        assert classes_of(jb.build_model("ordinal(y) ~ 1", records)) == expected


@pytest.mark.parametrize(
    "names",
    [
        ["R", "MR", "MS", "S"],
        ["none", "1-5", "6-10"],
        ["1-5 mm", "1-2 cm", "3-9 cm"],
        ["0-100", "10-20", "30-40"],
        ["R1", "S2", "S3"],
    ],
)
def test_other_names_draw_a_warning_unless_their_order_is_stated(names):
    with pytest.warns(jb.DataWarning, match="alphabetical order.*order="):
        assert classes_of(jb.build_model("ordinal(y) ~ 1", {"y": names})) == sorted(names)
    jb.build_model(f'ordinal(y, order="{", ".join(sorted(names))}") ~ 1', {"y": names})
    jb.build_model("ordinal(y) ~ 1", {"y": names[:2]})


@pytest.mark.parametrize("grade", ["2-3", "4a"])
def test_a_half_grade_among_scores_is_refused(grade):
    with pytest.raises(jb.InputError, match="order="):
        jb.build_model("ordinal(y) ~ 1", {"y": ["1", "2", grade, "3"]})


def test_variances_of_ranges_that_were_sorted_as_text_are_refused(tmp_path):
    stored = {"variances": {"residual": 1}, "effects": {"residual": ["y"]}}
    stored |= {"links": {"y": "probit"}, "classes": {"y": sorted(RUST)}}
    (tmp_path / "fit.json").write_text(json.dumps(stored))
    with pytest.raises(jb.InputError, match="in the order 0-5, 11-25"):
        VarianceFile(tmp_path / "fit.json").for_model(jb.build_model("ordinal(y) ~ 1", {"y": RUST}))
