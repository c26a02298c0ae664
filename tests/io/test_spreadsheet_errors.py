"""What a spreadsheet leaves in a cell is not taken for a label."""

import openpyxl
import pytest

import jaxblup as jb

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!", "#NAME?", "#¡VALOR!", "#NV", "Err:502"])
def test_an_error_is_no_sire(error):
    rows = {"id": ["a", "b", "c"], "sire": [error, error, "a"], "dam": [None, None, "b"]}
    with pytest.warns(jb.DataWarning, match="row 0, column 'sire'.*spreadsheet.* 2 such"):
        pedigree = jb.read_pedigree(rows)
    assert len(pedigree) == 3 and not pedigree.inbreeding.any()
    assert len(jb.read_pedigree(rows, missing=error)) == 3


def test_an_error_is_no_level_and_no_class():
    records = {"herd": ["#REF!", "#1", "#1", "#A", "#A"], "y": [1.0, 2, 4, 3, 7]}
    with pytest.warns(jb.DataWarning, match="spreadsheet's error|no 'herd'"):
        model = jb.build_model("y ~ iid(herd)", records)
    assert model.description.terms["herd"].levels.to_list() == ["#1", "#A"]
    with pytest.raises(jb.InputError, match="'#NUM!' is a spreadsheet's error.*--missing"):
        jb.build_model("binomial(sick) ~ 1", {"sick": ["no", "#NUM!", "no", "#NUM!"]})


def test_a_unit_in_a_merged_header_is_no_name(tmp_path):
    book = openpyxl.Workbook()
    for row in (["herd", "y"], [None, "(kg)"], ["a", 1], ["a", 2], ["b", 4]):
        book.active.append(row)
    book.active.merge_cells("A1:A2")
    book.save(tmp_path / "records.xlsx")
    model = jb.build_model("y ~ herd", tmp_path / "records.xlsx")
    assert sorted(model.y.ravel().tolist()) == [1, 2, 4]


def test_a_heading_is_never_read_as_a_pattern():
    assert len(jb.read_pedigree({"^a$": ["a", "b"], "sire": [None, "a"]})) == 2
