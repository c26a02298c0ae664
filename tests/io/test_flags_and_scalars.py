"""The readers refuse an array as a flag, and take NumPy's scalars as codes."""

import numpy as np
import pytest

import jaxblup as jb

RECORDS = {"pen": [1, 1, 2, 2, 2], "y": [1.0, 2.0, -9.0, 4.0, 6.0]}


def test_an_array_is_no_flag():
    model, ids = jb.build_model("y ~ iid(pen)", RECORDS, missing=-9), ["a", "b"]
    calls = {
        "inverse": lambda **given: jb.read_matrix(np.eye(2), ids=ids, **given),
        "family_ids": lambda **given: jb.read_genotypes(np.eye(2), ids=ids, **given),
        "float32": lambda **given: jb.reml(model, **given),
    }
    for name, call in calls.items():
        with pytest.raises(jb.InputError, match=f"{name} must be True or False"):
            call(**{name: np.ones(2)})


@pytest.mark.parametrize("as_scalar", [np.int64, np.float32, np.asarray])
def test_a_numpy_scalar_is_a_missing_code(as_scalar):
    assert list(jb.build_model("y ~ iid(pen)", RECORDS, missing=as_scalar(-9)).rows) == [0, 1, 3, 4]
