"""`jaxblup select`."""

from argparse import Namespace

import polars as pl

from jaxblup.choosing import optimum_contributions
from jaxblup.cli.console import Console
from jaxblup.cli.inputs import file_from, pedigree_from, protect
from jaxblup.exceptions import InputError
from jaxblup.inference.summary import text_table
from jaxblup.io.matrices.read import Matrix, read_matrix
from jaxblup.io.output import probe, staged, write_csv
from jaxblup.io.source import File
from jaxblup.selection.contributions import Contributions

_SHOWN = 10


def run(arguments: Namespace, console: Console) -> int:
    if not arguments.matrix and (arguments.matrix_ids or arguments.matrix_inverse):
        raise InputError("--matrix-ids and --matrix-inverse need a --matrix.")
    for source in (
        arguments.candidates,
        arguments.pedigree,
        arguments.matrix,
        arguments.matrix_ids,
    ):
        protect(source, arguments.out)
    probe(arguments.out.parent, [arguments.out.name])
    with console.step("read", "Reading"):
        pedigree = pedigree_from(arguments) if arguments.pedigree else None
        matrix = _matrix_from(arguments) if arguments.matrix else None
    with console.step("select", "Selecting"):
        best = optimum_contributions(
            file_from(arguments, arguments.candidates, arguments.columns, arguments.sheet),
            pedigree=pedigree,
            matrix=matrix,
            kinship=arguments.kinship,
            max_coancestry=arguments.max_coancestry,
            ebv=arguments.ebv,
            missing=arguments.missing,
        )
    with staged(arguments.out.parent) as stage:
        write_csv(best.table, stage / arguments.out.name)
    console.say(f"{_summary(best, arguments.max_coancestry)}\n\nWrote {arguments.out}")
    return 0


def _matrix_from(arguments: Namespace) -> Matrix:
    ids = arguments.matrix_ids and File(arguments.matrix_ids, encoding=arguments.encoding)
    file = file_from(arguments, arguments.matrix)
    return read_matrix(file, ids=ids, inverse=arguments.matrix_inverse)


def _summary(best: Contributions, limit: float) -> str:
    table, mean = best.table, best.table["ebv"].to_numpy().mean()
    parents = table.filter(pl.col("contribution") > 0).sort("contribution", descending=True)
    sexes = "without regard to sex, as there is no such column"
    if "sex" in table.columns:
        counts = parents["sex"].value_counts().sort("sex").rows()
        sexes = ", ".join(f"{count:,} of sex {sex}" for sex, count in counts)
    rows = [
        [*(label[:80] for label in labels), f"{ebv:.5g}", f"{share:.4f}"]
        for *labels, ebv, share in parents.head(_SHOWN).rows()
    ]
    lines = [
        f"Optimum contributions: {len(parents):,} of {len(table):,} candidates, {sexes}",
        f"  merit {best.merit:.6g}, where the candidates' mean is {mean:.6g}",
        f"  coancestry {best.coancestry:.6g}, with a limit of {limit:g}",
    ]
    return "\n".join([*lines, text_table([table.columns, *rows])])
