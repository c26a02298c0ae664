"""Files that a release stored open, and resume, in every later one."""

import json
import shutil

import jax
import numpy as np
import polars as pl
import pytest
from conftest import ROOT

import jaxblup as jb
from jaxblup.io.stored.variance_file import VarianceFile

FOLDER = ROOT / "tests/released"
RUNS = json.loads((FOLDER / "runs.json").read_text())
# A threshold fit, a grid, a marker single step and a reduced-rank fit.
KINDS = ("classes", "grid", "markers", "factor")
SMALL, LARGE = "small", "beside the reference data"
# The large marker run has minutes of samples left, so only its checkpoints are tried.
RESUMED = [(SMALL, kind) for kind in KINDS] + [(LARGE, kind) for kind in KINDS if kind != "markers"]


@pytest.fixture(autouse=True)
def without_the_report(monkeypatch):
    """Its figures take long, and no stored file has a part in them."""
    monkeypatch.setattr("jaxblup.report.page.as_page", lambda evaluation: "")


@pytest.fixture(autouse=True)
def restored(monkeypatch):
    """The names of the checkpoints that were accepted. A run that began afresh would give the
    same results."""
    names, load = set(), jb.Checkpoints.load

    def noting(self, name, origin):
        saved = load(self, name, origin)
        names.update([name] * (saved is not None))
        return saved

    monkeypatch.setattr(jb.Checkpoints, "load", noting)
    return names


@pytest.fixture(params=[SMALL, LARGE])
def later_runs(request, monkeypatch):
    """The folder of the runs of each kind, which becomes the working directory."""
    is_ours = request.param == SMALL
    home = FOLDER if is_ours else request.getfixturevalue("reference").parent / "released"
    if not (folder := home / "c6a74dd").exists():
        pytest.skip("the released runs are not beside the reference data")
    monkeypatch.chdir(folder)
    return folder


def copy_checkpoints(run, target):
    """Only their bytes, since the originals may be read-only."""
    (target / "checkpoints").mkdir()
    for file in (run / "checkpoints").iterdir():
        shutil.copyfile(file, target / "checkpoints" / file.name)


def assert_same_results(ours, theirs, tolerance=1e-6):
    new, old = (json.loads((folder / "fit.json").read_text()) for folder in (ours, theirs))
    assert new["format"] == 1 and old.keys() <= new.keys()
    for name, matrix in old["variances"].items():
        np.testing.assert_allclose(new["variances"][name], matrix, rtol=1e-9)
    new, old = (pl.read_csv(folder / "breeding_values.csv") for folder in (ours, theirs))
    assert new["id"].equals(old["id"])
    for column in set(old.columns) & set(new.columns) - {"id"}:
        # The samples are solved to 1e-4, and the release started those solves from zero.
        allowed = 1e-4 if column.startswith(("pev", "reliability")) else tolerance
        np.testing.assert_allclose(new[column], old[column], atol=allowed, err_msg=column)


@pytest.mark.parametrize("name", RUNS)
def test_checkpoints_resume(command, tmp_path, monkeypatch, name):
    monkeypatch.chdir(FOLDER)
    shutil.copytree(FOLDER / name / "checkpoints", tmp_path / "checkpoints")
    sizes = ("--reml", "ai", "--reml-samples", 8, "--samples", 96)
    status, _, errors = command(
        "fit", "records.csv", *sizes, *RUNS[name], "--out", tmp_path, "--resume"
    )
    assert status == 0, errors
    assert ("knows only the diagonal" in errors) == (name == "mixed")
    if name == "mixed":  # the release scaled its sampled PEV by a wrong prior, without inbreeding
        values = pl.read_csv(tmp_path / "breeding_values.csv")
        values.select("id", "ebv_weight").write_csv(tmp_path / "breeding_values.csv")
    assert_same_results(tmp_path, FOLDER / name)


@pytest.mark.parametrize("name", RUNS)
def test_fit_files_open(command, tmp_path, monkeypatch, name):
    monkeypatch.chdir(FOLDER)
    given = ("--variances", FOLDER / name / "fit.json", "--pev", "none")
    status, _, errors = command("fit", "records.csv", *RUNS[name], *given, "--out", tmp_path)
    assert status == 0 and ("which polynomials" in errors) == (name == "mixed")
    assert_same_results(tmp_path, FOLDER / name)


def test_the_gryphon_run_resumes(reference, command, tmp_path, restored):
    released = reference.parent / "released/format1"
    if not released.exists():
        pytest.skip("the released run is not beside the reference data")
    copy_checkpoints(released, tmp_path)
    files = (reference / "gryphon/records.csv", "--pedigree", reference / "gryphon/pedigree.csv")
    options = (
        "--diagnostics",
        "no",
        "--model",
        "bwt ~ factor(sex) + animal(id)",
        "--reml",
        "ai",
        "--pev",
        "nf2",
        "--samples",
        4000,
    )
    status, _, errors = command("fit", *files, *options, "--out", tmp_path, "--resume")
    assert status == 0 and restored == {"reml", "pev"}, errors
    assert_same_results(tmp_path, released, 1e-5)
    assert VarianceFile(released / "fit.json").variances.keys() == {"animal", "residual"}


@pytest.mark.parametrize(("later_runs", "kind"), RESUMED, indirect=["later_runs"])
def test_each_kind_of_run_resumes(command, tmp_path, later_runs, restored, kind):
    copy_checkpoints(later_runs / kind, tmp_path)
    words = json.loads((later_runs / "runs.json").read_text())[kind]
    status, _, errors = command("fit", *words, "--out", tmp_path, "--resume")
    assert status == 0 and restored == {"reml", "pev"}, errors
    assert_same_results(tmp_path, later_runs / kind)


class AcceptedError(Exception):
    """The run has its saved samples back."""


@pytest.mark.parametrize("later_runs", [LARGE], indirect=True)
def test_the_checkpoints_of_a_marker_single_step_are_accepted(tmp_path, later_runs, restored):
    """It resumes REML to the end, and stops before the sampler of the PEV is compiled."""

    class UntilAccepted(jb.Checkpoints):
        def load(self, name, origin):
            saved = super().load(name, origin)
            if name == "pev":
                raise AcceptedError(int(saved["size/pev:animal"]))
            return saved

    copy_checkpoints(later_runs / "markers", tmp_path)
    records, *words = json.loads((later_runs / "runs.json").read_text())["markers"]
    given = dict(zip(words[::2], words[1::2]))
    relatives = {"pedigree": given["--pedigree"], "genotypes": given["--genotypes"]}
    model = jb.build_model(given["--model"], records, **relatives)
    keys = [jax.random.wrap_key_data(np.array([step, 0], np.uint32)) for step in (0, 1)]
    store = UntilAccepted(tmp_path / "checkpoints")
    fit = jb.reml(model, key=keys[0], method=given["--reml"], checkpoints=store)
    for name, value in VarianceFile("markers/fit.json").for_model(model).items():
        np.testing.assert_allclose(fit.variances[name], value, rtol=1e-9)
    options = {"key": keys[1], "method": given["--pev"], "samples": int(given["--samples"])}
    with pytest.raises(AcceptedError, match=r"^32$"):
        jb.pev(model, fit.variances, checkpoints=store, **options)
    assert restored == {"reml", "pev"}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_fit_opens(later_runs, kind):
    fit = jb.load(later_runs / kind / "saved_fit.npz")
    stored = VarianceFile(later_runs / kind / "fit.json").for_model(fit.model)
    assert stored.keys() == fit.variances.keys() and fit.converged and repr(fit)
    is_the_same_fit = "ai" not in json.loads((later_runs / "runs.json").read_text())[kind]
    for name, value in stored.items() if is_the_same_fit else ():  # every saved fit is exact
        np.testing.assert_allclose(fit.variances[name], value, rtol=1e-6)
    new = jb.breeding_values(fit.model, fit.solution)
    old = pl.read_csv(later_runs / kind / "saved_values.csv", schema_overrides={"id": pl.String})
    assert new["id"].equals(old["id"])
    np.testing.assert_allclose(new.select(old.columns[1:]), old.drop("id"), atol=1e-6)


def test_saved_models_and_fits_open():
    expected = json.loads((FOLDER / "saved.json").read_text())
    fit, model = jb.load(FOLDER / "saved_fit.npz"), jb.load(FOLDER / "saved_model.npz")
    assert fit.loglik == expected["fit"] and "heritability weight" in repr(fit)
    assert jb.log_likelihood(fit.model, fit.variances) == pytest.approx(expected["fit"])
    ones = dict.fromkeys(model.variance_names, 1.0)
    assert jb.log_likelihood(model, ones) == pytest.approx(expected["model"])
    solution = jb.blup(fit.model, fit.variances)
    predicted = jb.predict(fit.model, solution, FOLDER / "records.csv")
    np.testing.assert_allclose(predicted, solution.fitted)
