"""A message may only advise an option that the command has."""

import ast
import re
from pathlib import Path

import pytest

import jaxblup as jb
from jaxblup.cli.arguments import parser

PACKAGE = Path(jb.__file__).parent
FOR_ALL_FILES = "limits table io/decoding io/unpacking io/output io/tables/ pedigree/ cli/pedigree"
# The parts of the package whose messages each subcommand can show.
REACHED = {
    "pedigree": FOR_ALL_FILES,
    "select": f"{FOR_ALL_FILES} cli/select choosing selection/ io/matrices/ covariance/definite",
    "simulate": "limits population/ io/output cli/simulate",
}
# These are named together with the subcommand, or the kind of file, that they belong to.
ELSEWHERE = {"pedigree": {"--sheet"}, "select": {"--repair"}, "simulate": set()}


def options_by_command():
    (commands,) = (action.choices for action in parser()._actions if action.dest == "command")
    return {name: set(command._option_string_actions) for name, command in commands.items()}


def flags_in(file):
    """The flags in a module's strings, without those that are given to PLINK."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            text = re.sub(r"\b(plink2?|bcftools|gcta\w*)( [\w-]+)*", "", node.value)
            yield from re.findall(r"(?<![\w(-])--[a-z][a-z0-9-]*|(?<=\()--[a-z][a-z0-9-]*", text)


def test_every_flag_in_a_message_exists():
    options = options_by_command()
    known = set().union(*options.values(), {"--version"})
    for file in PACKAGE.rglob("*.py"):
        name = file.relative_to(PACKAGE).as_posix()
        if name == "cli/arguments.py":
            continue
        flags = {flag for flag in flags_in(file) if not flag.startswith("--xla")}
        assert flags <= known, name
        for command, parts in REACHED.items():
            if name.startswith(tuple(parts.split())):
                simulated_fit = options["fit"] if name == "cli/simulate.py" else set()
                assert flags <= options[command] | ELSEWHERE[command] | simulated_fit, (
                    command,
                    name,
                )


def test_a_file_without_a_header_is_pointed_to_its_own_option(tmp_path):
    (tmp_path / "bare.txt").write_text("1 0 0 1998\n2 1 0 1999\n")
    with pytest.raises(jb.InputError, match="add a header, or .* with --pedigree-columns"):
        jb.read_pedigree(tmp_path / "bare.txt", group_by="born")
    with pytest.raises(jb.InputError, match="add a header, or .* with --columns"):
        jb.build_model("y ~ 1", tmp_path / "bare.txt")


def test_a_solve_that_fails_has_advice_for_the_command():
    for status in (jb.Status.PRECISION, jb.Status.ITERATIONS):
        assert "--tol" in status.advice and "_" not in status.advice.partition("in Python")[0]
