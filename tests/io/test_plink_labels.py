"""The files that name PLINK's animals and markers, as other programs and people leave them."""

import numpy as np
import pytest
from genomics import centred
from genotype_data import doses_of, draw, ids_of, sites_of, write_bed, write_raw

import jaxblup as jb

pytestmark = pytest.mark.filterwarnings("error::jaxblup.DataWarning")
DOSES = draw(animals=23, markers=63)


def edited(bed, suffix, edit):
    file = bed.with_suffix(suffix)
    rows = edit([line.split() for line in file.read_text().splitlines()])
    file.write_text("".join(" ".join(row) + "\n" for row in rows))
    return bed


@pytest.fixture
def bed(tmp_path):
    return write_bed(tmp_path / "g.bed", DOSES)


@pytest.mark.parametrize(
    ("suffix", "edit"),
    [
        (".fam", lambda rows: [[*row, "1.5", "NA"] for row in rows]),
        (".fam", lambda rows: [[*rows[0][:5], "-9", "1.5"], *rows[1:]]),
        (".fam", lambda rows: [["#FID", "IID", "PAT", "MAT", "SEX", "PHENO"], *rows]),
        (".bim", lambda rows: [row[:2] + row[3:] for row in rows]),
        (".bim", lambda rows: [[*row, "note"] for row in rows]),
        (".bim", lambda rows: [["CHR", "SNP", "CM", "BP", "A1", "A2"], *rows]),
    ],
)
def test_other_columns_and_headers(bed, suffix, edit):
    found = jb.read_genotypes(edited(bed, suffix, edit))
    np.testing.assert_array_equal(doses_of(found), DOSES)
    assert found.ids.tolist() == ids_of(DOSES)
    assert found.marker_table().row(1) == ("m1", "A", "G", "1", 2000)


@pytest.mark.parametrize(
    ("suffix", "edit"),
    [
        (".fam", lambda rows: [row[:4] for row in rows]),
        (".fam", lambda rows: [["f", "cow 1", "0", "0", "2", "-9"], *rows[1:]]),
        (".bim", lambda rows: [row[:5] for row in rows]),
        (".bim", lambda rows: [rows[0][1:], *rows[1:]]),
    ],
)
def test_cells_that_would_shift_are_refused(bed, suffix, edit):
    with pytest.raises(jb.InputError, match=f"line 1: .*A {suffix} file has six columns"):
        jb.read_genotypes(edited(bed, suffix, edit))


@pytest.mark.parametrize(("major", "suffix"), [("SNP", ".fam"), ("individual", ".bim")])
@pytest.mark.parametrize(
    ("edit", "warning"),
    [
        (lambda rows: rows[1:], "lost 1 line"),
        (lambda rows: rows[2:], "lost 2 line"),
        (lambda rows: [["1", "new", "0", "0", "1", "2"], *rows], "a line too many"),
    ],
)
def test_a_lost_or_added_line_is_noticed(tmp_path, major, suffix, edit, warning):
    bed = write_bed(tmp_path / "g.bed", draw(animals=51, markers=63), major=major)
    with pytest.warns(jb.DataWarning, match=f"{suffix} file.*{warning}"):
        jb.read_genotypes(edited(bed, suffix, edit))


@pytest.mark.parametrize("filling", [0b01, 0b11])
def test_other_constant_fillings_draw_no_warning(bed, filling):
    data = np.frombuffer(bed.read_bytes(), np.uint8).copy()
    data[3:].reshape(63, -1)[:, -1] |= filling << 6
    bed.write_bytes(data.tobytes())
    np.testing.assert_array_equal(doses_of(jb.read_genotypes(bed)), DOSES)


def test_markers_with_a_negative_position_are_dropped(tmp_path):
    sites = sites_of(DOSES)
    sites[0][2], sites[1][2], sites[2][2] = -1, -200, 0
    with pytest.warns(jb.DataWarning, match="2 marker.*negative position.*m0, m1"):
        found = jb.read_genotypes(write_bed(tmp_path / "g.bed", DOSES, sites))
    assert "2 with a negative position" in repr(found)
    z = centred(DOSES[:, 2:])
    np.testing.assert_allclose(found.dense_relationship(), z @ z.T, atol=1e-12)
    unplaced = [[*site[:2], -9, *site[3:]] for site in sites]
    with pytest.warns(jb.DataWarning, match="They are used"):
        assert jb.read_genotypes(write_bed(tmp_path / "g.bed", DOSES, unplaced)).kept.all()


@pytest.fixture
def split_site():
    return [["1", "s0", 5, "G", "A"], ["1", "s0", 5, "T", "A"], ["1", "s1", 9, "C", "A"]]


@pytest.mark.parametrize(
    ("column", "names"),
    [("{1}_{3}", ["s0:G", "s0:T", "s1"]), ("{1}_{3}(/{4})", ["s0:A:G", "s0:A:T", "s1"])],
)
def test_a_raw_file_with_a_split_site(tmp_path, split_site, column, names):
    doses = draw(markers=3, absent=0)
    raw = write_raw(tmp_path / "g.raw", doses, split_site, column)
    assert jb.read_genotypes(raw).markers.to_list() == names
    bed = write_bed(tmp_path / "g.bed", doses, split_site)
    for fitted, candidates in ((bed, raw), (raw, bed)):
        markers = jb.read_genotypes(fitted).marker_table().to_dict()
        markers |= {"frequency": [0.5] * 3, "effect_y": [1.0, 10, 100]}
        values = jb.predict_genotypes(markers, candidates)["ebv_y"]
        np.testing.assert_allclose(values, (doses - 1) @ [1, 10, 100])


def test_a_column_that_a_raw_file_repeats_is_refused(tmp_path, split_site):
    raw = write_raw(tmp_path / "g.raw", DOSES[:, :2], [split_site[0]] * 2)
    with pytest.raises(jb.InputError, match="repeats the marker s0"):
        jb.read_genotypes(raw)
