"""From the command line's options to pedigrees, models and variances."""

from argparse import Namespace
from pathlib import Path

import polars as pl

from jaxblup.api import build_model, read_pedigree
from jaxblup.errors import InputError
from jaxblup.io.fit_file import read_variances
from jaxblup.io.genotypes import read_genotypes
from jaxblup.io.matrix import read_matrix
from jaxblup.io.source import File
from jaxblup.io.tables import naming, read_table
from jaxblup.model.model import Model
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


def model_from(arguments: Namespace) -> Model:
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


def dates_from(model: Model, arguments: Namespace) -> pl.Series:
    wanted = [variable.column for variable in model.description.formula.columns()]
    return read_table(_records(arguments), "records", naming(wanted), arguments.missing).labels(
        arguments.validate[0]
    )


def variances_from(model: Model, path: Path | None) -> dict | None:
    return (
        None
        if path is None
        else read_variances(path, {name: model.effects(name) for name in model.variance_names})
    )


def protect(source: Path | None, target: Path) -> None:
    if source is not None and target.exists() and source.exists() and target.samefile(source):
        raise InputError(f"Writing {target} would overwrite an input file; choose another --out.")
