"""The manual's code runs, and the manual and the package agree."""

import re
import shlex

import numpy as np
import polars as pl
import pytest
from conftest import ROOT

import jaxblup as jb
from jaxblup import limits

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


def test_the_readme(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    steps = [shlex.split(step) for step in blocks(PAGES[0], "sh")[0].split("&&")]
    statuses = [command(*words[1:])[0] for words in steps if words[0].endswith("jaxblup")]
    assert statuses == [0, 0] and (tmp_path / "demo/results/report.html").exists()
    exec(blocks(PAGES[0], "python")[0], {})
    assert "reliability_weight" in capsys.readouterr().out


def test_the_tutorial(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = ROOT / "docs/tutorial.md", {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["fit"].converged and names["joint"].converged
    assert names["best"].coancestry == pytest.approx(names["limit"])
    assert all(
        command(*shlex.split(line)[1:])[0] == 0 for line in blocks(page, "sh")[0].splitlines()
    )
    written = pl.read_csv("parents.csv")["contribution"]
    np.testing.assert_allclose(written, names["best"].table["contribution"], atol=1e-6)


def test_the_trait_in_classes():
    names = {}
    exec(blocks(ROOT / "docs/classes.md", "python")[0], names)
    value, error, _ = names["fit"].heritability["score"]
    assert names["fit"].converged and abs(value - 0.2) < 3 * error
    np.testing.assert_allclose(names["chances"].select("^score_p_.*$").sum_horizontal(), 1)


def test_the_field_trial(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = ROOT / "docs/trial.md", {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["fit"].aic < names["plain"].aic - 50
    assert names["accuracy"]["field"] > names["accuracy"]["design"] + 0.1
    assert command(*shlex.split(blocks(page, "sh")[0])[1:])[0] == 0
    written = pl.read_csv("results/breeding_values.csv")
    np.testing.assert_allclose(written["ebv_grain"], names["ranking"]["ebv_grain"], atol=1e-5)


def test_the_manual_uses_only_public_names():
    used = {name for page in PAGES for name in re.findall(r"\bjb\.(\w+)", page.read_text())}
    assert used <= set(jb.__all__)


def test_every_limit_is_in_the_manual():
    starts = {
        "TRAITS": "Traits",
        "EFFECTS": "Effects in one",
        "FORMULA_LENGTH": "Formula length",
        "FORMULA_NESTING": "Nested brackets",
        "FORMULA_TERMS": "Terms",
        "DEGREE": "Degree",
        "COLUMNS": "Columns in",
        "GENERATIONS": "Generations",
        "GROUPS": "Genetic groups",
        "RESIDUAL_CLASSES": "Residual classes",
        "CLASSES": "Classes",
        "TESTED": "Columns of a Wald test",
        "SAMPLES": "Samples",
        "CONTRASTS": "Contrasts",
        "DENSE": "Rows of a dense matrix",
        "GRID": "Cells",
        "GRID_SIDE": "Positions",
        "SITES": "Sites",
        "FAMILIES": "Full-sib families",
        "SINGLE_STEP": "Genotyped animals",
        "DENSE_LIKELIHOOD": "Records × traits",
        "CLASSICAL": "Effects or observations",
        "EXACT_EQUATIONS": "Equations",
        "BYTES_PER_ANIMAL": "A pedigree",
        "FILE_COPIES": "A file",
        "TABLE_COPIES": "A text table",
        "GENOTYPE_COPIES": "Text genotypes",
        "BYTES_PER_GENOTYPED_PAIR": "Dense `single_step`",
    }
    text = (ROOT / "docs/limits.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (.+?) \| ([\d,.]+) \|", text, re.M)
    constants = {name: value for name, value in vars(limits).items() if name.isupper()}
    assert f"over {constants.pop('ANIMALS'):,} animals" in text
    assert len(rows) == len(constants)
    for name, value in constants.items():
        assert [size for what, size in rows if what.startswith(starts[name])] == [f"{value:,}"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", re.sub(r"`[^`]*`", "", page.read_text())):
        assert (page.parent / target).exists(), target
