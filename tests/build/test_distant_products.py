"""A product of fixed covariates that both lie far from zero."""

import numpy as np
import pytest

import jaxblup as jb

pytestmark = pytest.mark.filterwarnings("error::jaxblup.JaxblupWarning")


@pytest.mark.parametrize("origin", [0, 300, 2000])
def test_the_product_is_estimated_from_any_origin(origin):
    x, z, noise = np.random.default_rng(0).normal(size=(3, 50))
    y, X = x * z + noise, np.column_stack([np.ones(50), x, z, x * z])
    model = jb.build_model("y ~ x + z + x:z", {"x": x + origin, "z": z + origin, "y": y})
    squares = np.linalg.lstsq(X, y)[1].item()
    right = -(np.linalg.slogdet(X.T @ X)[1] + squares + 46 * np.log(2 * np.pi)) / 2
    assert float(jb.log_likelihood(model, {"residual": 1})) == pytest.approx(right)


def test_a_product_without_its_margins_is_not_shifted():
    x, z, y = np.random.default_rng(0).normal(size=(3, 50)) + 2000
    model = jb.build_model("y ~ x + x:z", {"x": x, "z": z, "y": y})
    np.testing.assert_allclose(model.fixed.terms[-1].values[:, 0], x * z)
