"""`jaxblup pedigree`."""

from argparse import Namespace

from jaxblup.cli.console import Console
from jaxblup.cli.inputs import pedigree_from, protect
from jaxblup.io.output import staged, write_csv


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
