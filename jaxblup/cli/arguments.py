"""The command line's grammar. It imports nothing heavy, so that --help answers at once."""

from argparse import (
    Action,
    ArgumentError,
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    Namespace,
)
from pathlib import Path
from typing import Any

from jaxblup import __version__

_PEV = "auto exact guided gc1 gc2 gc3 fl af1 af2 af3 af4 nf1 nf2 none"


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


class _Once(Action):
    """An option that names one file or column. The last of two would silently win."""

    def __call__(self, _: ArgumentParser, parsed: Namespace, value: Any, flag: Any = None) -> None:
        if getattr(parsed, self.dest) not in (None, value):
            raise ArgumentError(self, "it is given twice, and takes only one value")
        setattr(parsed, self.dest, value)


class _Index(Action):
    def __call__(self, _: ArgumentParser, parsed: Namespace, pairs: Any, flag: Any = None) -> None:
        weights = dict(getattr(parsed, self.dest) or {})
        for label, weight in pairs:
            if weights.setdefault(label, weight) != weight:
                raise ArgumentError(self, f"'{label}' is given two weights")
        setattr(parsed, self.dest, weights)


def _weights(text: str) -> list[tuple[str, float]]:
    try:
        pairs = (pair.rsplit("=", 1) for pair in _names(text))
        return [(label.strip(), float(weight)) for label, weight in pairs]
    except ValueError:
        raise ArgumentTypeError("write it as milk=0.5,fat=2") from None


def _positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise ArgumentTypeError("it must be positive")
    return float(text)


def _count(text: str) -> int:
    if int(text) < 1:
        raise ArgumentTypeError("it must be at least 1")
    return int(text)


def _seed(text: str) -> int:
    if not (text.isascii() and text.isdigit() and int(text) < 2**31):
        raise ArgumentTypeError("a seed is a whole number from 0 to 2147483647")
    return int(text)


def parser() -> ArgumentParser:
    top = ArgumentParser(
        prog="jaxblup",
        description="Breeding values, their reliabilities and variance components.",
        epilog="Exit status: 0 done, 2 bad input or too little memory or disk space, 3 not "
        "converged (results written and marked), 4 an unforeseen error, 130 interrupted.",
    )
    top.add_argument("--version", action="version", version=f"jaxblup {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    _fit(command("fit", "Estimate variances, breeding values and reliabilities."))
    pedigree = command("pedigree", "Check a pedigree, order it and compute inbreeding.")
    pedigree.add_argument("pedigree", type=Path, metavar="FILE")
    pedigree.add_argument(
        "--out", action=_Once, type=Path, metavar="FILE.csv", help="write id, sire, dam, inbreeding"
    )
    pedigree.add_argument("--repair", action="store_true", help="cut faulty links, and list them")
    _pedigree_options(pedigree)
    _file_options(pedigree, ("--pedigree-", "--"))
    _select(command("select", "Choose parents and their shares, under a limit on coancestry."))
    simulate = command("simulate", "Write a population to try things on.")
    simulate.add_argument("--out", action=_Once, type=Path, required=True, metavar="DIR")
    simulate.add_argument("--animals", type=int, default=5_000, metavar="N", help="default 5000")
    simulate.add_argument("--selection", action="store_true", help="select sires on their weight")
    simulate.add_argument("--seed", type=_seed, default=0, metavar="N")
    for name, subcommand in commands.choices.items():
        if name != "fit":  # which has more uses for the option, and says so
            subcommand.add_argument(
                "--memory", type=_positive, metavar="GB", help="raises the memory checks"
            )
        subcommand.add_argument(
            "--traceback", action="store_true", help="after an error, show where it arose"
        )
    return top


def _file_options(command: ArgumentParser, prefixes: tuple[str, ...]) -> None:
    add: Any = command.add_argument_group(
        "files", "Needed only where a file is ambiguous."
    ).add_argument
    add(
        "--missing",
        action="append",
        default=[],
        metavar="CODE",
        help="marks a missing value; may repeat",
    )
    add(
        *(f"{prefix}columns" for prefix in prefixes),
        action=_Once,
        type=_names,
        metavar="A,B,...",
        help="names for the pedigree's columns, as in id,dam,sire",
    )
    add(
        *(f"{prefix}sheet" for prefix in prefixes),
        action=_Once,
        metavar="NAME",
        help="of the pedigree's workbook",
    )
    add("--separator", action=_Once, metavar="CHAR", help="one character, tab or space")
    add("--decimal", action=_Once, choices=[".", ","], metavar="MARK", help="a point or a comma")
    add(
        "--encoding",
        action=_Once,
        metavar="NAME",
        help="the code page of files that are not Unicode",
    )


def _pedigree_options(command: ArgumentParser) -> None:
    add: Any = command.add_argument_group("pedigree").add_argument
    add("--no-inbreeding", action="store_true", help="take every F as zero, as older programs do")
    add(
        "--groups",
        action="extend",
        type=_names,
        default=[],
        metavar="G1,G2",
        help="parent codes that are genetic groups",
    )
    add(
        "--group-by",
        action="extend",
        type=_names,
        default=[],
        metavar="COLUMNS",
        help="group unknown parents by these; a date of birth counts as its year",
    )
    add(
        "--group-variance",
        type=float,
        metavar="X",
        help="random groups, of X times the additive variance",
    )
    add("--born", action=_Once, metavar="COLUMN", help="birth years or dates, if not named born")


def _select(command: ArgumentParser) -> None:
    add: Any = command.add_argument
    add("candidates", type=Path, metavar="CANDIDATES", help="id, ebv; perhaps sex, least, most")
    add(
        "--max-coancestry",
        action=_Once,
        type=_positive,
        required=True,
        metavar="X",
        help="of c'Ac / 2",
    )
    add("--out", action=_Once, type=Path, required=True, metavar="FILE.csv")
    add("--ebv", action=_Once, metavar="COLUMN", help="the merit, if it is not named ebv")
    add(
        "--columns",
        action=_Once,
        type=_names,
        metavar="A,B,...",
        help="names for the candidates' columns, as in id,ebv",
    )
    add("--sheet", action=_Once, metavar="NAME", help="of the candidates' workbook")
    add = command.add_mutually_exclusive_group(required=True).add_argument
    add("--pedigree", action=_Once, type=Path, metavar="FILE")
    add("--matrix", action=_Once, type=Path, metavar="FILE", help="of relationships, in its place")
    add = command.add_argument_group("matrix").add_argument
    add(
        "--kinship",
        action=BooleanOptionalAction,
        help="whether it holds kinships, A / 2; needed if its diagonal is near 0.5",
    )
    add("--matrix-ids", action=_Once, type=Path, metavar="FILE", help="its ids, if it has none")
    add("--matrix-inverse", action="store_true", help="the file holds the inverse")
    _file_options(command, ("--pedigree-",))
    _pedigree_options(command)


def _range(text: str) -> dict[str, range]:
    try:
        column, ends = text.rsplit("=", 1)
        first, last = map(int, ends.split(":"))
    except ValueError:
        raise ArgumentTypeError("write it as dim=5:305") from None
    if not 0 <= last - first < 100_000:
        raise ArgumentTypeError("its end must lie at its start, or under 100,000 after it")
    return {column: range(first, last + 1)}


def _fit(command: ArgumentParser) -> None:
    add: Any = command.add_argument
    add("records", type=Path, metavar="RECORDS")
    add(
        "--model",
        action=_Once,
        required=True,
        metavar="FORMULA",
        help='as in "y ~ factor(herd) + animal(id)"',
    )
    add("--out", action=_Once, type=Path, required=True, metavar="DIR", help="where the results go")
    add = command.add_argument_group("data").add_argument
    add("--pedigree", action=_Once, type=Path, metavar="FILE")
    add(
        "--genotypes",
        action=_Once,
        type=Path,
        metavar="FILE",
        help="PLINK .bed, .raw or .traw, VCF, a table of doses, or a SNP file",
    )
    add(
        "--genotype-coding",
        action=_Once,
        choices=["auto", "012", "-101", "01"],
        help="of a table of genotypes (default auto)",
    )
    add(
        "--genotype-missing",
        action="append",
        default=[],
        metavar="CODE",
        help="marks a missing genotype, and nothing else; may repeat",
    )
    add("--ploidy", type=int, metavar="N", help="of the genotypes (default 2, or a VCF's own)")
    add("--family-ids", action="store_true", help="the ids of PLINK genotypes are FID_IID")
    add(
        "--vcf-field",
        action=_Once,
        choices=["auto", "GT", "DS"],
        help="where a VCF's doses come from (default auto: GT, and DS where GT is missing)",
    )
    add(
        "--min-call-rate",
        type=float,
        default=0.0,
        metavar="X",
        help="drop markers called less often",
    )
    add(
        "--min-animal-call-rate",
        type=float,
        metavar="X",
        help="leave out the genotypes of animals called less often; 0 keeps all as they are",
    )
    add(
        "--min-frequency",
        type=float,
        default=0.0,
        metavar="X",
        help="drop markers with a rarer allele",
    )
    add(
        "--marker-weights",
        action=_Once,
        type=Path,
        metavar="FILE",
        help="a table of marker and weight, for G",
    )
    add(
        "--gamma",
        action=_Once,
        metavar="FILE|estimate",
        help="make the groups metafounders, with these relationships",
    )
    add(
        "--matrix",
        action="append",
        default=[],
        metavar="[NAME=]FILE",
        help="for related(), or for its term NAME; may repeat",
    )
    add(
        "--matrix-ids",
        action="append",
        default=[],
        metavar="[NAME=]FILE",
        help="the ids of a matrix that has none; may repeat",
    )
    add("--matrix-inverse", action="store_true", help="the one matrix's file holds the inverse")
    add(
        "--inverse",
        action="append",
        default=[],
        metavar="NAME",
        help="of several matrices, this one's file does; may repeat",
    )
    add(
        "--weights",
        action="append",
        default=[],
        metavar="[TRAIT=]COLUMN",
        help="divides a record's residual variance, or is its frequency; may repeat, by trait",
    )
    add("--residual-by", action=_Once, metavar="COLUMN", help="a residual variance for each class")

    add(
        "--columns",
        action=_Once,
        type=_names,
        metavar="A,B,...",
        help="names for the records' columns, by position",
    )
    add("--sheet", action=_Once, metavar="NAME", help="of the records' workbook")
    _file_options(command, ("--pedigree-",))
    _pedigree_options(command)
    add = command.add_argument_group("variances").add_argument
    add(
        "--variances",
        action=_Once,
        type=Path,
        metavar="FILE.json",
        help="use these and skip REML; a fit.json will do",
    )
    add("--reml", choices=["auto", "exact", "ai", "em", "gradient", "laplace"], default="auto")
    add(
        "--reml-samples", type=int, metavar="N", help="for Monte Carlo REML (default 64; large, 32)"
    )
    add("--reml-rounds", type=_count, metavar="N", help="give up after so many")
    add("--start", action=_Once, type=Path, metavar="FILE.json", help="starting values")
    add(
        "--fix",
        action=_Once,
        type=Path,
        metavar="FILE.json",
        help="values to hold; null marks an entry to estimate",
    )
    add = command.add_argument_group("results").add_argument
    add(
        "--pev",
        choices=_PEV.split(),
        default="auto",
        metavar="METHOD",
        help=_PEV.replace(" ", ", "),
    )
    add(
        "--samples", type=int, metavar="N", help="for sampled PEV (default: by the method and size)"
    )
    add(
        "--precision",
        type=float,
        metavar="X",
        help="sample until every reliability is this precise",
    )
    add(
        "--fixed-errors",
        action="store_true",
        help="standard errors of fixed effects, even if they must be sampled",
    )
    add(
        "--validate",
        action=_Once,
        nargs=2,
        metavar=("COLUMN", "DATE"),
        help="LR statistics, without the records from DATE on",
    )
    add("--xlsx", action="store_true", help="also a workbook, in which ids like 007 stay text")
    add(
        "--index",
        action=_Index,
        type=_weights,
        metavar="L=W,...",
        help="add a weighted index of the effects",
    )
    add(
        "--parts",
        action="store_true",
        help="split each value into parents, own records and progeny",
    )
    add(
        "--sum",
        action=_Once,
        type=_range,
        metavar="COLUMN=FIRST:LAST",
        help="as the index, a random regression summed over these whole numbers",
    )
    add("--means", action=_Once, metavar="TERM", help="write its adjusted means")
    add("--residuals", action="store_true", help="write every residual, with its leverage")
    add(
        "--diagnostics",
        choices=["auto", "yes", "no"],
        default="auto",
        help="tests of fixed terms, outliers and the trend's errors (auto: where they cost little)",
    )
    add = command.add_argument_group("computation").add_argument
    add("--seed", type=_seed, default=0, metavar="N")
    add(
        "--tol",
        type=float,
        metavar="X",
        help="relative residual of the breeding values (default 1e-8)",
    )
    add("--float32", action="store_true", help="compute in single precision")
    add(
        "--memory",
        type=_positive,
        metavar="GB",
        help="for batches of samples and the exact route; it also raises the other memory checks",
    )
    add("--resume", action="store_true", help="go on from the checkpoints in DIR")
    add("--checkpoint-every", type=float, default=60.0, metavar="SECONDS", help="default 60")
    add(
        "--devices",
        type=int,
        metavar="N",
        help="CPU devices that share the samples (default: one, on all cores)",
    )
    add("--split-markers", action="store_true", help="the devices share the markers instead")
    add = command.add_argument_group(
        "several processes", "Give every process the same command."
    ).add_argument
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--processes", type=int, metavar="N")
    add("--process-id", type=int, metavar="I", help="from 0; process 0 writes the results")
