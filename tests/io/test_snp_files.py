"""BLUPF90's SNP file of imputed doses, and tables with lines of control characters."""

import numpy as np
import pytest
from genotype_data import doses_of

import jaxblup as jb


@pytest.fixture
def read(tmp_path):
    def from_text(text):
        (tmp_path / "snp.txt").write_text(text)
        return jb.read_genotypes(tmp_path / "snp.txt")

    return from_text


@pytest.mark.parametrize("header", ["", "id genotype\n"])
def test_doses_of_four_characters(read, header):
    found = read(header + "7    1.990.005.00\ncow  0.072.001.50\n")
    assert found.ids.tolist() == ["7", "cow"]
    np.testing.assert_allclose(doses_of(found), [[1.99, 0, np.nan], [0.07, 2, 1.5]])


def test_one_dose_is_an_ordinary_table(read):
    np.testing.assert_allclose(doses_of(read("a 1.99\nb 0.5\n")), [[1.99], [0.5]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a 1.990.00\nb 0.072.001.50\n", "line 1: .* 3 doses with two decimals"),
        ("a 1.990.001.00\nb 0.072.001.5\n", "two decimals"),
        ("a\n\x1f\n", "no values"),
    ],
)
def test_damaged_lines(read, text, message):
    with pytest.raises(jb.InputError, match=message):
        read(text)
