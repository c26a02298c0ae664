"""A random slope is centred under `jit` with JAX's strict promotion of types."""

import jax
import numpy as np
import pytest

import jaxblup as jb


def test_the_likelihood_of_a_slope_on_dates():
    days, y = np.random.default_rng(0).normal(size=(2, 24))
    near, far = (
        jb.build_model("y ~ iid(1 + day | pen)", {"pen": np.arange(24) % 4, "day": x, "y": y})
        for x in (days, days + 2000)
    )
    shift = np.array([[1, -2000], [0, 1]])
    with jax.numpy_dtype_promotion("strict"):
        found = jax.jit(jb.log_likelihood)(far, {"pen": shift @ shift.T * 1.0, "residual": 1.0})
    assert found == pytest.approx(jb.log_likelihood(near, {"pen": np.eye(2), "residual": 1.0}))
