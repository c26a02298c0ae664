"""Reading classes and counts."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxblup as jb

WORDS = ["hard", "easy", "easy", "some", None, "easy"]
IN_ORDER = ["easy", "some", "never", "hard"]


@pytest.mark.parametrize(
    ("records", "order", "y"),
    [
        ({"y": [10, 2, 2, 9.5]}, "2 (2) < 9.5 (1) < 10 (1)", [10, 2, 2, 9.5]),
        ({"y": ["10", "2", "2", "9"]}, "2 (2) < 9 (1) < 10 (1)", [10, 2, 2, 9]),
        ({"y": [True, False, True]}, "False (1) < True (2)", [1, 0, 1]),
        ({"y": WORDS}, "easy (3) < hard (1) < some (1)", [1, 0, 0, 2, 0]),
        (
            pl.DataFrame({"y": pl.Series(WORDS, dtype=pl.Enum(IN_ORDER))}),
            "easy (3) < some (1) < hard (1)",
            [2, 0, 0, 1, 0],
        ),
        (
            pd.DataFrame({"y": pd.Categorical(WORDS, IN_ORDER)}),
            "easy (3) < some (1) < hard (1)",
            [2, 0, 0, 1, 0],
        ),
        (pd.DataFrame({"y": pd.Categorical([1, 3, 3], [3, 1])}), "3 (2) < 1 (1)", [1, 0, 0]),
    ],
)
def test_the_order_of_classes(records, order, y):
    model = jb.build_model("ordinal(y) ~ 1", records)
    assert f"classes in order, with their counts: {order}" in repr(model)
    np.testing.assert_array_equal(model.y[:, 0], y)


@pytest.mark.parametrize(
    ("trait", "rows", "message"),
    [
        ("poisson(y)", ["1,1", "-2,1"], "line 3.*negative count"),
        ("poisson(y)", ["1,1", "2.5,1"], "line 3.*no whole number"),
        ("poisson(y)", ["0,1", "0,2"], "line 2.*no count above zero"),
        ("poisson(y, n)", ["1,1", "2,0"], "line 3.*where 'n' is zero"),
        ("binomial(y, n)", ["1,2", "4,3"], "line 3.*more cases than there are trials"),
        ("binomial(y, n)", ["1,2", "1,2.5"], "line 3.*no whole number of trials"),
        ("binomial(y, n)", ["2,2", "3,3"], "line 2.*same class"),
        ("binomial(y)", ["1,1", "2,1"], r"line 3.*ordinal\(y\)"),
        ("binomial(y)", ["a,1", "b,1", "c,1"], "line 4.*third class"),
        ("ordinal(y)", ["2,1", "2,3"], "line 2.*single class"),
        ("ordinal(y)", [f"{i},1" for i in range(51)], "classes of 'y'"),
        ('ordinal(y, order="a, b")', ["a,1", "b,1", "c,1"], "line 4.*not in the order a, b"),
        ("ordinal(y)", ["1,1", "2,1", "3+,1"], "line 4.*order="),
        ('ordinal(y, link="log")', ["1,1", "2,1"], '"probit" or "logit"'),
    ],
)
def test_what_cannot_be_a_class_or_a_count(tmp_path, trait, rows, message):
    (tmp_path / "records.csv").write_text("\n".join(["y,n", *rows]))
    with pytest.raises(jb.InputError, match=message):
        jb.build_model(f"{trait} ~ 1", tmp_path / "records.csv")


def test_the_summary_says_which_residuals_are_uncorrelated():
    records = {"w": [1.5, 2, 0.3, 4], "a": [0, 1, 1, 0], "b": [1, 1, 0, 0], "k": [3, 0, 1, 2]}
    text = repr(jb.build_model("[w, ordinal(a), ordinal(b), poisson(k)] ~ 1", records))
    assert "the residuals of a, b, k are uncorrelated, given w" in text
    assert "k: no residual covariance with w" in text


def test_fixed_effects_that_explain_every_record():
    with pytest.raises(jb.InputError, match="explain 'y' fully"):
        jb.build_model("ordinal(y) ~ sex", {"y": [0, 1, 0, 1], "sex": list("FMFM")})
    with pytest.raises(jb.InputError, match="explain 'y' fully"):
        jb.build_model("ordinal(y) ~ pen", {"y": [0, 0, 1, 1, 2, 2], "pen": list("aabbcc")})


def test_a_stated_order():
    model = jb.build_model('ordinal(y, order="easy, some, never, hard") ~ 1', {"y": WORDS})
    np.testing.assert_array_equal(model.y[:, 0], [2, 0, 0, 1, 0])
    model = jb.build_model('binomial(y, order="2, 1") ~ 1', {"y": [1.0, 2.0, None, 2.0]})
    np.testing.assert_array_equal(model.y[:, 0], [1, 0, 0])


@pytest.mark.parametrize(
    ("traits", "options", "message"),
    [
        ("poisson(k)", {"missing": 0}, "takes 2 zero"),
        ("ordinal(k)", {"weights": "w"}, "are frequencies"),
        ("[w, binomial(b)]", {}, 'link="probit"'),
        ("ordinal(c)", {}, "are 99"),
    ],
)
def test_what_was_probably_not_meant(traits, options, message):
    records = {"w": [1.5, 2, 0.3, 4], "k": [0, 1, 2, 0], "b": [1, 1, 0, 0], "c": [1, 2, 3, 99]}
    with pytest.warns(jb.JaxblupWarning, match=message):
        jb.build_model(f"{traits} ~ 1", records, **options)
