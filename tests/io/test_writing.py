"""What a written file holds, and what a write that fails or is killed leaves behind."""

import errno
import os
import sys

import numpy as np
import polars as pl
import pytest

import jaxblup as jb
from jaxblup.io.matrices.read import read_values
from jaxblup.io.output import staged, write_csv
from jaxblup.io.tables.read import naming, read_table

needs_locks = pytest.mark.skipif(sys.platform == "win32", reason="folders cannot be locked")


def test_names_of_columns_and_categories_are_guarded_and_read_back(tmp_path):
    table = pl.DataFrame({"=2+2": ["@a", "b"], "'=2+2": [-1.5, 2], "^c$": ["+x", "-7"]})
    write_csv(table.cast({"=2+2": pl.Categorical}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "'=2+2,''=2+2,^c$\n'@a,-1.5,'+x\nb,2.0,-7\n"
    write_csv(table[:, :2], tmp_path / "t.csv")
    read = read_table(tmp_path / "t.csv", "records", naming(["=2+2"])).frame
    assert read.to_dict(as_series=False) == {"=2+2": ["@a", "b"], "'=2+2": ["-1.5", "2.0"]}


def test_a_guarded_matrix_reads_back(tmp_path):
    gamma = pl.DataFrame({"id": ["=1+1", "B"], "=1+1": [0.5, 0.1], "B": [0.1, 0.4]})
    write_csv(gamma, tmp_path / "gamma.csv")
    labels, values = read_values(tmp_path / "gamma.csv", None, "Γ")
    assert labels.to_list() == ["=1+1", "B"]
    np.testing.assert_array_equal(values, [[0.5, 0.1], [0.1, 0.4]])


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device stands for a full disk")
@pytest.mark.parametrize(
    "write",
    [lambda path: write_csv(pl.DataFrame({"a": [1]}), path), lambda path: path.write_text("a")],
)
def test_a_full_disk_names_the_file(write, tmp_path):
    with pytest.raises(OSError) as failure, staged(tmp_path) as stage:
        (stage / "values.csv").symlink_to("/dev/full")
        write(stage / "values.csv")
    assert str(failure.value) == f"Cannot write {tmp_path}/values.csv: No space left on device."
    assert failure.value.errno == errno.ENOSPC and not list(tmp_path.iterdir())


def leave(folder, *names):
    folder.mkdir()
    for name in names:
        (folder / name).write_text("left")
    return folder


@needs_locks
def test_only_the_folder_of_a_run_that_has_ended_is_removed(tmp_path):
    with staged(tmp_path) as ended:
        pass
    leave(ended, "a")  # as a kill leaves it: with files, and without a lock
    elsewhere = leave(tmp_path / ".jaxblup-00000000-abcdefgh", "a")
    notes = leave(tmp_path / ".jaxblup-notes", "a")
    with staged(tmp_path) as running:
        (running / "a").write_text("new")
        with staged(tmp_path):
            assert running.exists() and elsewhere.exists() and not ended.exists()
    os.utime(elsewhere, (0, 0))
    with staged(tmp_path):
        pass
    assert set(tmp_path.iterdir()) == {notes, tmp_path / "a"}


@needs_locks
def test_earlier_results_that_were_set_aside_go_only_when_replaced(tmp_path):
    aside = leave(tmp_path / ".jaxblup-earlier-abcdefgh", "a", "b")
    with pytest.warns(jb.DataWarning, match="left the earlier b in"), staged(tmp_path) as stage:
        (stage / "a").write_text("new")
    assert (aside / "b").exists()
    with staged(tmp_path, obsolete=["b"]) as stage:
        (stage / "a").write_text("new")
    assert not aside.exists()
