"""Products with the packed doses, against the unpacked ones."""

import jax
import numpy as np
import pytest

from jaxblup.genotypes import doses as module
from jaxblup.genotypes.doses import Doses, in_blocks
from jaxblup.genotypes.packing import pack
from jaxblup.kernels.cpu import doses as native

pytestmark = pytest.mark.usefixtures("as_large")


@pytest.mark.parametrize(
    ("animals", "columns", "dtype", "has_avx512"),
    [
        (203, 1, "f8", True),
        (203, 3, "f4", True),
        (5, 2, "f8", True),
        (203, 1, "f4", False),
        (203, 5, "f8", False),
        (77, 37, "f4", False),
    ],
)
def test_both_forms(animals, columns, dtype, has_avx512, monkeypatch):
    """With several blocks, tiles and threads, and missing calls."""
    monkeypatch.setattr(module, "CELLS_AT_ONCE", 1)
    monkeypatch.setattr(native, "_TILE", 48)
    monkeypatch.setattr(native, "_BYTES_A_THREAD", 1)
    monkeypatch.setattr("jaxblup.limits.cores", lambda: 3)
    if not has_avx512:
        monkeypatch.setattr(module, "features", lambda: "")
    rng = np.random.default_rng(animals)
    given = rng.choice([0, 1, 2, np.nan], (101, animals))
    codes = in_blocks(pack(given), None)
    means = rng.uniform(0, 2, (len(codes), 4 * codes.shape[1])).astype(dtype)
    z = np.nan_to_num(np.pad(given, ((0, means.size - 101), (0, 0))) - means.reshape(-1, 1)).T
    x, y = (rng.normal(size=(rows, columns)).astype(dtype) for rows in (means.size, animals))

    @jax.jit
    def products(codes, means, x, y):
        own, squared = Doses(codes, means, 2, None), Doses(codes, means, 2, None, True)
        return own.times(x), own.transposed_times(y), squared.times(x)

    arguments = (codes, means, x, y)
    assert "jaxblup_" in products.lower(*arguments).as_text()
    for form in (products, jax.export.export(products)(*arguments).call):
        for ours, expected in zip(form(*arguments), (z @ x, z.T @ y, z**2 @ x)):
            assert ours.dtype == dtype
            np.testing.assert_allclose(ours, expected, atol=500 * np.finfo(dtype).eps)
