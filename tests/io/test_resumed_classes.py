"""A fit of classes resumes from the pseudo-records that its checkpoint keeps."""

import numpy as np
import pytest

import jaxblup as jb


@pytest.fixture(scope="module")
def model():
    rng, litter = np.random.default_rng(0), np.arange(120) // 6
    y = np.digitize(rng.normal(size=20)[litter] + rng.normal(size=120), [-0.4, 0.6])
    return jb.build_model("ordinal(y) ~ iid(litter)", {"y": y, "litter": litter})


def break_off(model, method, folder):
    with pytest.warns(jb.ConvergenceWarning):
        jb.reml(model, method=method, max_rounds=2, checkpoints=jb.Checkpoints(folder, every=0))


@pytest.mark.parametrize("method", ["exact", "laplace"])
def test_a_resumed_fit_equals_an_unbroken_one(model, method, tmp_path):
    break_off(model, method, tmp_path)
    resumed = jb.reml(model, method=method, checkpoints=jb.Checkpoints(tmp_path))
    whole = jb.reml(model, method=method)
    np.testing.assert_array_equal(resumed.uncertainty.values, whole.uncertainty.values)
    assert resumed.thresholds == whole.thresholds and resumed.rounds == whole.rounds


def test_a_checkpoint_without_pseudo_records_resumes(model, tmp_path):
    break_off(model, "exact", tmp_path)
    with np.load(tmp_path / "reml.npz") as saved:
        older = {name: x for name, x in saved.items() if not name.startswith("search/")}
    np.savez(tmp_path / "reml.npz", **older)
    numbers = []
    checkpoints = jb.Checkpoints(tmp_path)
    resumed = jb.reml(model, checkpoints=checkpoints, callback=lambda n, _: numbers.append(n))
    assert numbers[0] == 3
    np.testing.assert_allclose(resumed.uncertainty.values, jb.reml(model).uncertainty.values, 1e-2)
