"""What the `with_...` methods and the flags of public functions take, and what they refuse."""

import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest

import jaxblup as jb

X, Y, Z = np.random.default_rng(0).normal(size=(3, 12))
IS_GAP = np.arange(12) % 5 == 0
WITH_GAPS = np.where(IS_GAP, np.nan, X)
RECORDS = pl.DataFrame({"pen": [3, 1, 2] * 4, "x": X**2, "y": Y, "z": Z})
FAMILY = {"id": ["a", "b", "c"], "sire": [None, "a", "a"], "dam": [None, None, "b"]}


def test_a_covariate_may_have_gaps_where_no_observed_trait_needs_it():
    formula, variances = "y ~ x + iid(pen); z ~ iid(pen)", {"pen": np.eye(2), "residual": np.eye(2)}
    model = jb.build_model(formula, RECORDS)
    mask = np.column_stack([~IS_GAP, np.ones(12, bool)])
    with pytest.warns(jb.DataWarning, match="'x' is missing"):
        built = jb.build_model(formula, RECORDS.with_columns(x=WITH_GAPS))
    found = jb.log_likelihood(model.with_observed(mask).with_covariate("x", WITH_GAPS), variances)
    assert found == pytest.approx(jb.log_likelihood(built, variances))
    with pytest.raises(jb.InputError, match="with_observed first"):
        model.with_observed(mask[:, ::-1]).with_covariate("x", WITH_GAPS)


def test_an_infinite_weight_is_refused():
    with pytest.raises(jb.InputError, match="finite"):
        jb.build_model("y ~ iid(pen)", RECORDS).with_weights(np.where(IS_GAP, np.inf, 1))


def test_the_columns_of_weights_may_come_from_an_iterator():
    model = jb.build_model("y ~ iid(pen)", RECORDS, weights=iter(["x"]))
    np.testing.assert_allclose(model.residual.host_weights.sum(), (X**2).sum())


@pytest.mark.parametrize("value", [np.ones(3), [False], pl.Series([True, False]), "no"])
def test_a_flag_is_one_truth_value(value):
    model = jb.build_model("y ~ iid(pen)", RECORDS)
    calls = {
        "inbreeding": lambda **given: jb.read_pedigree(FAMILY, **given),
        "blocks": lambda **given: jb.pev(model, {"pen": 1.0, "residual": 1.0}, **given),
        "resume": lambda **given: jb.Checkpoints("unused", **given),
        "selection": lambda **given: jb.simulate_population(60, **given),
        "lasting_sires": jb.Herds,
    }
    for name, call in calls.items():
        with pytest.raises(jb.InputError, match=f"{name} must be True or False"):
            call(**{name: value})


@pytest.mark.parametrize("as_flag", [int, np.bool_, np.asarray, jnp.asarray])
def test_numbers_and_scalar_arrays_are_flags(as_flag):
    for value in (False, True):
        assert jb.read_pedigree(FAMILY, inbreeding=as_flag(value)).inbreeding.max() == value / 4
