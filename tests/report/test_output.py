"""What `fit` leaves on disk, and that users' text stays text."""

import base64
import json
import re
import subprocess
import sys
import xml.dom.minidom
from pathlib import Path

import openpyxl
import polars as pl
import pytest

import jaxblup as jb
from jaxblup.io.output import staged
from jaxblup.io.stored.variance_file import VarianceFile

NASTY = [
    "=1+1",
    "<script>alert(1)</script>",
    "007",
    "276000890759568123",
    "-3+4",
    "@x",
    "[red]a\x1b[2J",
]
TRAIT = "<b>$y^$"


@pytest.fixture
def fit(command, tmp_path):
    pedigree = pl.DataFrame({"id": NASTY, "sire": [None, *NASTY[:-1]], "born": range(2000, 2007)})
    pedigree.write_csv(tmp_path / "pedigree.csv")
    pl.DataFrame(
        {"id": NASTY, TRAIT: [1.0, 5, 2, 7, 3, 9, 4], "pen": ["=A1", "b"] * 3 + ["b"]}
    ).write_csv(tmp_path / "records.csv")
    (tmp_path / "given.json").write_text('{"animal": 1, "residual": 1}')

    def run(*more):
        files = (
            tmp_path / "records.csv",
            "--pedigree",
            tmp_path / "pedigree.csv",
            "--out",
            tmp_path / "out",
        )
        return command(
            "fit",
            *files,
            "--model",
            f"`{TRAIT}` ~ pen + animal(id)",
            "--variances",
            tmp_path / "given.json",
            *more,
        )

    return run


def test_text_stays_text_everywhere(fit, tmp_path):
    status, out, _ = fit("--xlsx", "--parts", "--index", f"{TRAIT}=2")
    folder = tmp_path / "out"
    assert status == 0 and "\x1b" not in out
    values = pl.read_csv(folder / "breeding_values.csv", infer_schema=False)
    assert values["id"].to_list() == ["'=1+1", *NASTY[1:4], "'-3+4", "'@x", NASTY[6]]
    assert {"reliability_index", f"progeny_{TRAIT}"} <= set(values.columns)
    assert "'=A1" in pl.read_csv(folder / "effects.csv")["level"]
    cells = openpyxl.load_workbook(folder / "breeding_values.xlsx").active["A"][1:7]
    assert [(cell.value, cell.data_type) for cell in cells] == [(name, "s") for name in NASTY[:6]]
    page = (folder / "report.html").read_text()
    assert (
        "<script" not in page
        and "<b>" not in page
        and "&lt;script&gt;" in page
        and "http" not in page.replace("http-equiv", "")
    )
    images = re.findall(r'base64,([^"]+)', page)
    assert len(images) == 7
    for image in images:
        assert not xml.dom.minidom.parseString(base64.b64decode(image)).getElementsByTagName("b")


def test_our_own_files_read_back(fit, command, tmp_path):
    assert command("pedigree", tmp_path / "pedigree.csv", "--out", tmp_path / "ordered.csv")[0] == 0
    assert jb.read_pedigree(tmp_path / "ordered.csv").ids.tolist() == NASTY


def test_a_failed_or_interrupted_run_leaves_earlier_results_whole(fit, tmp_path, monkeypatch):
    def contents():
        return {file.name: file.read_bytes() for file in (tmp_path / "out").iterdir()}

    def interrupt(*_):
        raise KeyboardInterrupt

    assert fit("--xlsx")[0] == 0
    before = contents()
    assert fit("--weights", "absent")[0] == 2 and contents() == before
    with monkeypatch.context() as patch:
        patch.setattr("jaxblup.cli.fit.write_fit", interrupt)
        assert fit("--pev", "none")[0] == 130 and contents() == before
    (tmp_path / "out/markers.csv").write_text("the user's own")
    assert (
        fit()[0] == 0 and "breeding_values.xlsx" not in contents() and "markers.csv" in contents()
    )


def refuse(monkeypatch, method, when):
    """Make a method of `Path` fail as on Windows, for a file that another program has open."""
    allowed = getattr(Path, method)

    def guarded(*paths, **options):
        if when(*paths):
            raise PermissionError(13, "Access is denied", str(paths[0]))
        return allowed(*paths, **options)

    monkeypatch.setattr(Path, method, guarded)


def texts(folder):
    return {file.name: file.is_file() and file.read_text() for file in folder.iterdir()}


@pytest.fixture
def rewrite(tmp_path):
    """The old b, c and d give way to a new a, b and c."""
    for name in "bcd":
        (tmp_path / name).write_text("old")

    def run():
        with staged(tmp_path, obsolete=["d"]) as stage:
            for name in "abc":
                (stage / name).write_text("new")

    return run


@pytest.mark.parametrize("failing, name", list(enumerate("bcdabc")))
def test_any_move_that_fails_is_undone(failing, name, rewrite, tmp_path, monkeypatch):
    moves = iter(range(99))
    refuse(monkeypatch, "replace", lambda *_: next(moves) == failing)
    with pytest.raises(jb.InputError, match=f"{name}: Access is denied.*close it.*unchanged"):
        rewrite()
    assert texts(tmp_path) == dict.fromkeys("bcd", "old")
    rewrite()
    assert texts(tmp_path) == dict.fromkeys("abc", "new")


@pytest.mark.parametrize("stuck", [False, True])
def test_a_failed_rollback_keeps_the_old_files_apart(stuck, rewrite, tmp_path, monkeypatch):
    refuse(monkeypatch, "replace", lambda _, target: target == tmp_path / "c")
    refuse(monkeypatch, "unlink", lambda path: stuck and path == tmp_path / "a")
    with pytest.raises(jb.InputError, match="could not be put back") as refusal:
        rewrite()
    (aside,) = tmp_path.glob(".jaxblup-*")
    assert str(aside) in str(refusal.value)
    assert texts(aside) == dict.fromkeys("bcd" if stuck else "c", "old")
    left = {"a": "new"} if stuck else {"b": "old", "d": "old"}
    assert texts(tmp_path) == left | {aside.name: False}


def test_a_folder_with_an_obsolete_name_stays(rewrite, tmp_path):
    (tmp_path / "d").unlink()
    (tmp_path / "d/own").mkdir(parents=True)
    rewrite()
    assert (tmp_path / "d/own").exists()


def test_a_locked_file_is_found_before_the_work(fit, tmp_path, monkeypatch):
    assert fit("--xlsx")[0] == 0
    for name in ("effects.csv", "breeding_values.xlsx"):  # one to replace, and one to remove
        with monkeypatch.context() as patch:
            refuse(patch, "replace", lambda source, _, name=name: source.name == name)
            status, _, errors = fit()
        assert status == 2 and name in errors and "close it" in errors and "Reading" not in errors
    (tmp_path / "out/markers.csv").write_text("the user's own")
    refuse(monkeypatch, "replace", lambda source, _: source.name == "markers.csv")
    refuse(monkeypatch, "unlink", lambda path: path.name == "reml.npz")
    status, _, errors = fit()
    assert status == 0 and "Cannot remove" in errors


def test_variance_files(tmp_path):
    path = tmp_path / "fit.json"
    content = {"format": 1, "variances": {"g": [[1, 0], [0, 2]]}, "effects": {"g": ["a", "b"]}}
    path.write_text(json.dumps(content), encoding="utf-16")
    records = {"g": ["p", "q", "p"], "a": [1.0, 2, 4], "b": [3.0, 1, 2]}
    own, other = (jb.build_model(f"[{traits}] ~ iid(g)", records) for traits in ("a, b", "b, a"))
    assert VarianceFile(path).for_model(own) == content["variances"]
    with pytest.raises(jb.InputError, match="in the order"):
        VarianceFile(path).for_model(other)
    for text, message in [
        (json.dumps(content | {"format": 2}), "upgrade"),
        ("{'a': 1}", "line 1"),
        ('{"a": 1, "a": 2}', "twice"),
    ]:
        path.write_text(text)
        with pytest.raises(jb.InputError, match=message):
            VarianceFile(path)


def test_a_fit_shows_in_a_notebook_and_plots():
    records = {"<i>": list("aabbccdd"), "y": [1.0, 2, 5, 7, 3, 3.5, 9, 8]}
    fit = jb.reml(jb.build_model("y ~ iid(`<i>`)", records))
    assert "<td>variance &lt;i&gt;</td>" in fit._repr_html_()
    assert [len(line.get_xdata()) for line in jb.plots.convergence(fit).axes[0].lines] == [
        fit.rounds
    ] * 2


def test_help_does_not_import_jax():
    program = """
import sys
from jaxblup.cli import main
try: main(["fit", "--help"])
finally: print("jax" in sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "--pedigree" in result.stdout and result.stdout.endswith("False\n")
