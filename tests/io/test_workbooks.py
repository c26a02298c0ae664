"""Workbooks with merged cells, and those in the Strict dialect."""

import zipfile

import openpyxl
import pytest

import jaxblup as jb
from jaxblup.io.tables.read import naming, read_table


@pytest.fixture
def workbook(tmp_path):
    def save(rows, *merged):
        book = openpyxl.Workbook()
        book.active["A1"] = "A sheet of notes comes first."
        sheet = book.create_sheet("Data")
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def records(path):
    return read_table(path, "records", naming(["herd", "y"])).frame.rows()


def rewritten(path, *replacements):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            for old, new in replacements:
                content = content.replace(old, new)
            archive.writestr(name, content)
    return path


HERDS = [["Weights of 2020"], ["y", "herd"], [1, "a"], [2], [], [3], [4], [5, "b"], [6]]
MERGED = ("A1:B1", "B3:B6", "B8:B20")
SHOWN = [("1", "a"), ("2", "a"), ("3", "a"), ("4", ""), ("5", "b"), ("6", "b")]


def test_a_merged_cell_belongs_to_each_record_beside_it(workbook):
    assert records(workbook(HERDS, *MERGED)) == SHOWN


@pytest.mark.filterwarnings("error", "ignore:.*both sire and dam")
def test_a_header_of_two_rows_and_a_cell_across_both_parents(workbook):
    rows = [["id", "Parents"], [None, "sire", "dam"], ["p", 0, 0], ["selfed", "p"]]
    pedigree = jb.read_pedigree(workbook(rows, "A1:A2", "B1:C1", "B4:C4"))
    assert pedigree.table().rows() == [("p", None, None, 0), ("selfed", "p", "p", 0.5)]


def test_a_strict_workbook_is_read(workbook):
    usual, strict = b"http://schemas.openxmlformats.org/%s/2006/", b"http://purl.oclc.org/ooxml/%s/"
    names = [(usual % name, strict % name) for name in (b"spreadsheetml", b"officeDocument")]
    assert records(rewritten(workbook(HERDS, *MERGED), *names)) == SHOWN


def test_a_workbook_without_readable_sheets_is_refused(workbook):
    path = rewritten(workbook(HERDS), (b'officeDocument/2006/relationships"', b'unheard/of"'))
    with pytest.raises(jb.InputError, match="ordinary Excel workbook"):
        records(path)
