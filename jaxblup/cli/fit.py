"""`jaxblup fit`: check the options, evaluate, and write the results."""

from argparse import Namespace
from functools import partial
from pathlib import Path

import jax
import polars as pl

from jaxblup.cli.console import Console
from jaxblup.cli.evaluate import evaluate
from jaxblup.cli.inputs import matrix_files, protect
from jaxblup.exceptions import DataWarning, InputError, ModelWarning, warn
from jaxblup.formula.meaning import parse_formula
from jaxblup.inference.reml import WITHOUT_DRAWS
from jaxblup.io.output import probe, staged, write_csv, writing
from jaxblup.io.stored.checkpoints import Checkpoints
from jaxblup.io.stored.fit_file import files_written, write_fit
from jaxblup.report.summary import as_text
from jaxblup.results.evaluation import Evaluation
from jaxblup.threads import meanwhile

_TABLES = (
    "breeding_values.csv",
    "effects.csv",
    "trends.csv",
    "markers.csv",
    "polygenic.csv",
    "animal_checks.csv",
    "marker_checks.csv",
    "gamma.csv",
    "validation.csv",
    "means.csv",
    "residuals.csv",
    "breeding_values.xlsx",
)
_PEDIGREE_OPTIONS = [
    "pedigree_columns",
    "pedigree_sheet",
    "no_inbreeding",
    "group_variance",
    "born",
]
_GENOTYPE_OPTIONS = [
    "min_call_rate",
    "min_animal_call_rate",
    "vcf_field",
    "min_frequency",
    "genotype_coding",
    "genotype_missing",
    "ploidy",
    "family_ids",
    "marker_weights",
    "split_markers",
]


def run(arguments: Namespace, console: Console) -> int:
    _check(arguments)

    def earlier() -> list[str]:
        """Tables of an earlier run would be mistaken for this one's. The user's own files stay."""
        return [name for name in files_written(arguments.out / "fit.json") if name in _TABLES]

    asked_for = {
        "trends.csv": arguments.pedigree,
        "markers.csv": arguments.genotypes,
        "polygenic.csv": arguments.genotypes and arguments.pedigree,
        "animal_checks.csv": arguments.genotypes,
        "marker_checks.csv": arguments.genotypes,
        "gamma.csv": arguments.gamma == "estimate",
        "validation.csv": arguments.validate,
        "means.csv": arguments.means,
        "residuals.csv": arguments.residuals,
        "breeding_values.xlsx": arguments.xlsx,
    }
    expected = ["breeding_values.csv", "effects.csv", "fit.json", "report.html"]
    expected += [name for name, option in asked_for.items() if option]
    probe(arguments.out, expected, earlier())
    checkpoints = Checkpoints(
        arguments.out / "checkpoints", resume=arguments.resume, every=arguments.checkpoint_every
    )
    evaluation = evaluate(arguments, console, checkpoints)
    if jax.process_index():
        return 0 if evaluation.converged else 3
    from jaxblup.report.page import as_page  # `evaluate` has imported matplotlib by now

    with staged(arguments.out, obsolete=earlier()) as stage:
        write_tables = partial(_write_tables, evaluation, stage, arguments.xlsx)
        with console.step("write", "Writing"), meanwhile(write_tables) as finish_tables:
            page = as_page(evaluation)
            with writing(stage / "report.html"):
                (stage / "report.html").write_text(page, encoding="utf-8")
            finish_tables()
        written = sorted(["fit.json", *(file.name for file in stage.iterdir())])
        with writing(stage / "fit.json"):
            write_fit(evaluation, written, stage / "fit.json")
    if evaluation.converged:
        try:
            checkpoints.clear()
        except OSError as error:  # the results are in place, so the run has not failed
            warn(f"Cannot remove {error.filename}: {error.strerror}.", DataWarning)
    console.say(f"{as_text(evaluation)}\n\nWrote {', '.join(written)} in {arguments.out}")
    return 0 if evaluation.converged else 3


def _check(arguments: Namespace) -> None:
    """Whatever can be refused before the files are read."""
    parse_formula(arguments.model)
    if arguments.variances and (arguments.start or arguments.fix):
        raise InputError("--variances skips REML, so it cannot go with --start or --fix.")
    if arguments.sum and arguments.index:
        raise InputError("--sum is an index, so it cannot go with --index.")
    if not arguments.pedigree and (arguments.groups or arguments.group_by or arguments.gamma):
        raise InputError("Genetic groups need a --pedigree.")
    _warn_of_idle_options(arguments)
    matrices = matrix_files(arguments).values()
    sources = [arguments.records, arguments.pedigree, arguments.genotypes, *matrices]
    sources += [arguments.marker_weights, Path(arguments.gamma) if arguments.gamma else None]
    for source in sources:
        for name in _TABLES:
            protect(source, arguments.out / name)


def _warn_of_idle_options(arguments: Namespace) -> None:
    samples_pev = arguments.pev not in ("exact", "none")
    needs = [
        (arguments.pedigree, "without --pedigree", _PEDIGREE_OPTIONS),
        (arguments.genotypes, "without --genotypes", _GENOTYPE_OPTIONS),
        (arguments.matrix, "without --matrix", ["matrix_inverse", "matrix_ids"]),
        (not arguments.variances, "with --variances", ["reml", "reml_samples", "reml_rounds"]),
        (arguments.reml not in WITHOUT_DRAWS, f"with --reml {arguments.reml}", ["reml_samples"]),
        (samples_pev, f"with --pev {arguments.pev}", ["samples", "precision"]),
    ]
    for is_met, reason, options in needs:
        for option in () if is_met else options:
            if getattr(arguments, option) not in (None, False, "auto", []):
                warn(f"--{option.replace('_', '-')} has no effect {reason}.", ModelWarning)


def _write_tables(evaluation: Evaluation, folder: Path, with_workbook: bool) -> None:
    for name, table in evaluation.tables.items():
        write_csv(table, folder / f"{name}.csv")
    if with_workbook and "breeding_values" in evaluation.tables:
        _write_workbook(evaluation.tables["breeding_values"], folder)


def _write_workbook(values: pl.DataFrame, folder: Path) -> None:
    from jaxblup.io.tables.spreadsheet import ROWS, write_sheet

    if len(values) > ROWS:
        warn(f"No workbook is written: a sheet holds only {ROWS:,} animals.", DataWarning)
    else:
        with writing(folder / "breeding_values.xlsx"):
            write_sheet(values, folder / "breeding_values.xlsx")
