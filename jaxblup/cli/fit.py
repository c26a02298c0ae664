"""`jaxblup fit`: read, REML, BLUP, PEV, write."""

from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl
from jaxtyping import PRNGKeyArray

from jaxblup.api import build_model
from jaxblup.cli.console import Console
from jaxblup.cli.devices import mesh_for
from jaxblup.cli.pedigree import file_from, pedigree_from, protect
from jaxblup.errors import DataWarning, InputError, warn
from jaxblup.io.checkpoints import Checkpoints
from jaxblup.io.fit_file import read_variances, write_fit
from jaxblup.io.genotypes import read_genotypes
from jaxblup.io.matrix import read_matrix
from jaxblup.io.output import staged, write_csv
from jaxblup.io.source import File
from jaxblup.io.tables import naming, read_table
from jaxblup.model.formula import parse_formula
from jaxblup.model.index import index_weights
from jaxblup.model.model import Model
from jaxblup.model.variances import Variances, as_matrices
from jaxblup.pev.errors import PredictionErrors
from jaxblup.pev.estimate import pev
from jaxblup.pev.fixed import fixed_standard_errors
from jaxblup.reml.driver import reml
from jaxblup.reml.fit import Fit
from jaxblup.report.page import as_page
from jaxblup.report.summary import as_text
from jaxblup.results.decomposition import decompose, trends
from jaxblup.results.evaluation import Evaluation
from jaxblup.results.markers import marker_effects
from jaxblup.results.tables import breeding_values, fixed_effects, random_effects
from jaxblup.results.validation import validate
from jaxblup.solve.blup import Solution, blup, precompile, tolerance
from jaxblup.solve.sampling import Tally

_TABLES = (
    "breeding_values.csv",
    "effects.csv",
    "trends.csv",
    "markers.csv",
    "validation.csv",
    "breeding_values.xlsx",
)


def run(arguments: Namespace, console: Console) -> int:
    _check(arguments)
    with staged(arguments.out):
        pass  # a folder that cannot be written is found now, not after the work
    checkpoints = Checkpoints(
        arguments.out / "checkpoints", resume=arguments.resume, every=arguments.checkpoint_every
    )
    evaluation = _evaluate(arguments, console, checkpoints)
    if jax.process_index():
        return 0 if evaluation.converged else 3
    with staged(arguments.out, obsolete=_TABLES) as stage:
        with console.step("write", "Writing"):
            for name, table in evaluation.tables.items():
                write_csv(table, stage / f"{name}.csv")
            if arguments.xlsx and evaluation.model.terms:
                _write_workbook(evaluation.tables["breeding_values"], stage)
            (stage / "report.html").write_text(as_page(evaluation), encoding="utf-8")
        write_fit(evaluation, stage / "fit.json")
        written = sorted(file.name for file in stage.iterdir())
    if evaluation.converged:
        checkpoints.clear()
    console.say(f"{as_text(evaluation)}\n\nWrote {', '.join(written)} in {arguments.out}")
    return 0 if evaluation.converged else 3


def _write_workbook(values: pl.DataFrame, folder: Path) -> None:
    from jaxblup.io.spreadsheet import ROWS, write_sheet

    if len(values) > ROWS:
        warn(f"No workbook is written: a sheet holds only {ROWS:,} animals.", DataWarning)
    else:
        write_sheet(values, folder / "breeding_values.xlsx")


def _check(arguments: Namespace) -> None:
    """Whatever can be refused before the files are read."""
    parse_formula(arguments.model)
    if arguments.variances and (arguments.start or arguments.fix):
        raise InputError("--variances skips REML, so it cannot go with --start or --fix.")
    if not arguments.pedigree and (arguments.groups or arguments.group_by):
        raise InputError("Genetic groups need a --pedigree.")
    for source in (arguments.records, arguments.pedigree, arguments.genotypes, arguments.matrix):
        for name in _TABLES:
            protect(source, arguments.out / name)


def _evaluate(arguments: Namespace, console: Console, checkpoints: Checkpoints) -> Evaluation:
    with console.step("read", "Reading"):
        model = _read(arguments)
    tol = tolerance(model, arguments.tol)
    if arguments.index:
        index_weights(model.term(), arguments.index)
    memory = arguments.memory and 1e9 * arguments.memory
    shared = {"memory": memory, "mesh": mesh_for(model, arguments), "checkpoints": checkpoints}
    fit = None
    if not arguments.variances:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(precompile, model, tol)  # while REML keeps one core busy
            fit = _reml(model, arguments, console, shared)
    variances = (
        fit.variances if fit else as_matrices(model, _variances(model, arguments.variances) or {})
    )
    with console.step("blup", "BLUP"):
        solution = blup(model, variances, tol=tol)
    errors = (
        _pev(model, variances, arguments, console, shared)
        if model.terms and arguments.pev != "none"
        else None
    )
    with console.step("write", "Tables"):
        tables = _tables(model, variances, solution, errors, arguments)
    return Evaluation(
        model,
        fit,
        variances,
        solution,
        errors,
        tables,
        arguments.seed,
        console.seconds,
        console.warnings,
    )


def _read(arguments: Namespace) -> Model:
    genotypes = matrix = None
    if arguments.genotypes:
        limits = {
            "min_call_rate": arguments.min_call_rate,
            "min_frequency": arguments.min_frequency,
        }
        genotypes = read_genotypes(
            file_from(arguments, arguments.genotypes), missing=arguments.missing, **limits
        )
    if arguments.matrix:
        matrix = read_matrix(
            file_from(arguments, arguments.matrix), inverse=arguments.matrix_inverse
        )
    return build_model(
        arguments.model,
        _records(arguments),
        pedigree=pedigree_from(arguments) if arguments.pedigree else None,
        genotypes=genotypes,
        matrix=matrix,
        weights=arguments.weights,
        residual_by=arguments.residual_by,
        missing=arguments.missing,
    )


def _records(arguments: Namespace) -> File:
    return file_from(arguments, arguments.records, arguments.columns, arguments.sheet)


def _dates(model: Model, arguments: Namespace) -> pl.Series:
    wanted = [variable.column for variable in model.description.formula.columns()]
    return read_table(_records(arguments), "records", naming(wanted), arguments.missing).labels(
        arguments.validate[0]
    )


def _key(arguments: Namespace, step: str) -> PRNGKeyArray:
    """Each step has its own stream, so that one's options do not change another's result."""
    words = np.array([("reml", "pev", "fixed").index(step), arguments.seed], np.uint32)
    return jax.random.wrap_key_data(jax.device_put(words))


def _variances(model: Model, path: Path | None) -> dict | None:
    return (
        None
        if path is None
        else read_variances(path, {name: model.effects(name) for name in model.variance_names})
    )


def _reml(model: Model, arguments: Namespace, console: Console, shared: dict[str, Any]) -> Fit:
    with console.step("reml", "REML") as update:

        def watch(round_: int, distance: float) -> None:
            update(f"round {round_}, {distance:.2g} standard errors to go", None)

        return reml(
            model,
            key=_key(arguments, "reml"),
            method=arguments.reml,
            samples=arguments.reml_samples,
            start=_variances(model, arguments.start),
            fixed=_variances(model, arguments.fix),
            max_rounds=arguments.reml_rounds,
            callback=watch,
            **shared,
        )


def _pev(
    model: Model,
    variances: Variances,
    arguments: Namespace,
    console: Console,
    shared: dict[str, Any],
) -> PredictionErrors:
    with console.step("pev", "PEV") as update:

        def watch(tally: Tally, total: int) -> None:
            update(f"{int(tally.samples)} of {total} samples", int(tally.samples) / total)

        return pev(
            model,
            variances,
            key=_key(arguments, "pev"),
            method=arguments.pev,
            samples=arguments.samples,
            precision=arguments.precision,
            index=arguments.index,
            callback=watch,
            **shared,
        )


def _tables(
    model: Model,
    variances: Variances,
    solution: Solution,
    errors: PredictionErrors | None,
    arguments: Namespace,
) -> dict[str, pl.DataFrame]:
    tables = {}
    if model.terms:
        values = breeding_values(model, solution, errors, index=arguments.index)
        if arguments.parts:
            values = values.hstack(decompose(model, variances, solution).drop("id"))
        tables["breeding_values"] = values
        pedigree = model.description.terms[model.term().name].pedigree
        if pedigree is not None and not np.isnan(pedigree.born).all():
            tables["trends"] = trends(model, solution)
    if model.description.genotypes is not None:
        tables["markers"] = marker_effects(model, variances, solution)
    if arguments.validate:
        tables["validation"] = validate(
            model, variances, _dates(model, arguments), arguments.validate[1]
        )
    fixed_errors = None
    if arguments.fixed_errors or (errors is not None and errors.method == "exact"):
        method = "exact" if errors is not None and errors.method == "exact" else "auto"
        fixed_errors = fixed_standard_errors(
            model, variances, key=_key(arguments, "fixed"), method=method
        )
    effects = [
        fixed_effects(model, solution, fixed_errors),
        random_effects(model, solution, errors),
    ]
    return tables | {"effects": pl.concat(effects, how="diagonal")}
