"""Matrices on another scale, rounded bounds, and files without a header."""

import numpy as np
import polars as pl
import pytest

import jaxblup as jb

pytestmark = pytest.mark.filterwarnings("error")
IDS = ["a", "b", "c"]
A = np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])


def best(values, limit=0.3, **options):
    candidates = {"id": IDS, "ebv": [2.5, 1.5, 1.0]}
    matrix = jb.read_matrix(values, ids=IDS)
    return jb.optimum_contributions(candidates, matrix=matrix, max_coancestry=limit, **options)


def test_kinships_are_refused_until_they_are_declared():
    with pytest.raises(jb.InputError, match="diagonal of 0.5, as a kinship matrix.*--kinship"):
        best(A / 2)
    c = best(A / 2, kinship=True).table["contribution"].to_numpy()
    assert c @ A @ c / 2 == pytest.approx(0.3)
    np.testing.assert_allclose(c, best(A).table["contribution"], atol=1e-6)
    np.testing.assert_allclose(c, best(A / 2, 0.15, kinship=False).table["contribution"], atol=1e-6)


def test_other_low_diagonals_draw_a_warning():
    for values in (0.75 * A, np.diag([0.5, 1, 1])):
        with pytest.warns(jb.DataWarning, match="--kinship"):
            best(values)
    best(0.9 * A)


def herd(cows, **bounds):
    ids = [f"a{i}" for i in range(cows + 2)]
    candidates = {"id": ids, "ebv": np.arange(cows + 2.0), "sex": ["F"] * cows + ["M"] * 2}
    candidates |= {name: [bound] * cows + [None] * 2 for name, bound in bounds.items()}
    pedigree = {"id": ids, "sire": [None] * len(ids)}
    return jb.optimum_contributions(candidates, pedigree=pedigree, max_coancestry=0.1)


@pytest.mark.parametrize(
    ("cows", "bounds"),
    [
        (150, {"most": 0.003333}),
        (150, {"most": 0.00333, "least": 0.00333}),
        (75, {"least": 0.006667}),
    ],
)
def test_rounded_bounds_give_equal_shares(cows, bounds):
    c = herd(cows, **bounds).table["contribution"].to_numpy()
    np.testing.assert_allclose(c[:cows], 0.5 / cows, rtol=1e-8)
    assert c @ c / 2 == pytest.approx(0.1)


@pytest.mark.parametrize(("cows", "most"), [(149, 0.003333), (150, 0.003332), (1, 0.499)])
def test_bounds_that_rounding_does_not_explain_are_refused(cows, most):
    with pytest.raises(jb.InputError, match="must contribute 0.5.*more digits"):
        herd(cows, most=most)


def test_the_command_takes_the_options_that_it_advises(command, tmp_path):
    (tmp_path / "merit.txt").write_text("a 2.5\nb 1.5\nc 1.0\n")
    (tmp_path / "ids.txt").write_text("a\nb\nc\n")
    np.savetxt(tmp_path / "inverse.txt", np.linalg.inv(A / 2))
    words = ["select", tmp_path / "merit.txt", "--matrix", tmp_path / "inverse.txt"]
    words += ["--matrix-inverse", "--max-coancestry", 0.3, "--out", tmp_path / "parents.csv"]
    for advised in (["--matrix-ids", tmp_path / "ids.txt"], ["--columns", "id,ebv"], ["--kinship"]):
        status, _, errors = command(*words)
        assert status == 2 and advised[0] in errors
        words += advised
    assert command(*words)[0] == 0
    written = pl.read_csv(tmp_path / "parents.csv")["contribution"]
    np.testing.assert_allclose(written, best(A).table["contribution"], atol=1e-6)


def test_a_diagonal_above_that_of_inbred_lines_draws_a_warning():
    with pytest.warns(jb.DataWarning, match="diagonal of 100.*--matrix-inverse.*percent"):
        best(100 * A, 30)
    best(2 * A, 0.6)
    best(100 * A, 30, kinship=False)
