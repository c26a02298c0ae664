"""Imports run one way, and the tests mirror the package."""

import ast

from conftest import ROOT

import jaxblup as jb

PACKAGE = ROOT / "jaxblup"
LAYERS = [
    "exceptions machine", "limits", "arrays", "codec derivatives keys table threads",
    "exporting spelling", "kernels", "pedigree", "genotypes", "covariance", "model", "formula",
    "build", "solve", "exact", "sampling", "reliability", "estimation", "inference",
    "results classical population selection", "plots", "io report", "api", "choosing",
    "cli", "__main__",
]  # fmt: skip


def imported(file):
    """The parts of the package that a file imports."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module == "jaxblup":
            yield from (name.name for name in node.names if name.name != "__version__")
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("jaxblup."):
            yield node.module.split(".")[1]


def test_imports_run_one_way():
    layer = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}
    for file in PACKAGE.rglob("*.py"):
        own = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for part in imported(file):
            assert layer[part] <= layer[own], f"{file} imports {part}"


def test_no_folder_hides_a_public_name_and_each_has_its_tests():
    folders = {file.parent.name for file in PACKAGE.glob("*/__init__.py")}
    assert not folders & set(jb.__all__)
    assert folders == {file.parent.name for file in (ROOT / "tests").glob("*/test_*.py")}
