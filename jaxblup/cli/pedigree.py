"""`jaxblup pedigree`."""

from argparse import Namespace
from pathlib import Path

from jaxblup.api import read_pedigree
from jaxblup.cli.console import Console
from jaxblup.errors import InputError
from jaxblup.io.output import staged, write_csv
from jaxblup.io.source import File
from jaxblup.pedigree.pedigree import Pedigree


def file_from(
    arguments: Namespace, path: Path, columns: list[str] | None = None, sheet: str | None = None
) -> File:
    text = {name: getattr(arguments, name) for name in ("separator", "decimal", "encoding")}
    return File(path, columns=columns, sheet=sheet, **text)


def pedigree_from(arguments: Namespace) -> Pedigree:
    return read_pedigree(
        file_from(
            arguments, arguments.pedigree, arguments.pedigree_columns, arguments.pedigree_sheet
        ),
        missing=arguments.missing,
        inbreeding=not arguments.no_inbreeding,
        groups=arguments.groups,
        group_by=arguments.group_by,
        group_variance=arguments.group_variance,
        born=arguments.born,
        repair=getattr(arguments, "repair", False),
    )


def protect(source: Path | None, target: Path) -> None:
    if source is not None and target.exists() and source.exists() and target.samefile(source):
        raise InputError(f"Writing {target} would overwrite an input file; choose another --out.")


def run(arguments: Namespace, console: Console) -> int:
    if arguments.out:
        protect(arguments.pedigree, arguments.out)
    with console.step("read", "Reading"):
        pedigree = pedigree_from(arguments)
    console.say(repr(pedigree))
    if arguments.out:
        with staged(arguments.out.parent) as stage:
            write_csv(pedigree.table(), stage / arguments.out.name)
        console.say(f"Wrote {arguments.out}")
    return 0
