"""From the command line's options to pedigrees, models and variances."""

from argparse import Namespace
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl

from jaxblup.api import read_pedigree
from jaxblup.build.assemble import assemble
from jaxblup.build.records import Weights
from jaxblup.build.structures import Relatives
from jaxblup.cli.devices import marker_mesh_for
from jaxblup.exceptions import InputError, choose, listing
from jaxblup.formula.meaning import parse_formula
from jaxblup.genotypes.genotypes import Genotypes
from jaxblup.io.gamma import estimate_gamma, with_metafounders
from jaxblup.io.genotypes.read import read_genotypes
from jaxblup.io.matrices.read import Matrix, read_matrix
from jaxblup.io.source import File
from jaxblup.io.stored.variance_file import VarianceFile
from jaxblup.io.tables.read import read_records
from jaxblup.model.model import Model
from jaxblup.model.variances import GivenVariances
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.threads import meanwhile


def file_from(
    arguments: Namespace, path: Path, columns: list[str] | None = None, sheet: str | None = None
) -> File:
    text = {name: getattr(arguments, name) for name in ("separator", "decimal", "encoding")}
    return File(path, columns=columns, sheet=sheet, **text)


def pedigree_from(arguments: Namespace) -> Pedigree:
    columns, sheet = arguments.pedigree_columns, arguments.pedigree_sheet
    return read_pedigree(
        file_from(arguments, arguments.pedigree, columns, sheet),
        missing=arguments.missing,
        inbreeding=not arguments.no_inbreeding,
        groups=arguments.groups,
        group_by=arguments.group_by,
        group_variance=arguments.group_variance,
        born=arguments.born,
        repair=getattr(arguments, "repair", False),
    )


@dataclass(frozen=True)
class Inputs:
    """What the files of `jaxblup fit` hold."""

    model: Model
    pedigree: Pedigree | None
    variances: GivenVariances | None
    start: GivenVariances | None
    fixed: GivenVariances | None
    dates: pl.Series | None  # of the records, for --validate


def read_inputs(arguments: Namespace) -> Inputs:
    weights = _weights(arguments)
    paths = (arguments.variances, arguments.fix, arguments.start)
    variances, fixed, start = (VarianceFile(path) if path else None for path in paths)
    file = file_from(arguments, arguments.records, arguments.columns, arguments.sheet)
    formula = parse_formula(arguments.model)
    with meanwhile(partial(read_records, file, formula, arguments.missing)) as read:
        genotypes = _genotypes(arguments) if arguments.genotypes else None
        matrices = {name: _matrix(arguments, name) for name in matrix_files(arguments)}
        pedigree = pedigree_from(arguments) if arguments.pedigree else None
        records = read()

    if arguments.gamma and pedigree is not None:
        pedigree = with_metafounders(pedigree, _gamma(arguments, pedigree, genotypes))
    named = {name: matrix for name, matrix in matrices.items() if name}
    mesh = marker_mesh_for(arguments)
    relatives = Relatives(pedigree, genotypes, matrices.get(None), named, mesh)
    bases = next((one.bases for one in (variances, fixed, start) if one and one.bases), {})
    model = assemble(formula, records, relatives, weights, arguments.residual_by, bases)
    return Inputs(
        model=model,
        pedigree=pedigree,
        variances=variances.for_model(model) if variances else None,
        start=start.for_model(model) if start else None,
        fixed=fixed.for_model(model) if fixed else None,
        dates=records.labels(arguments.validate[0]) if arguments.validate else None,
    )


def _genotypes(arguments: Namespace) -> Genotypes:
    return read_genotypes(
        file_from(arguments, arguments.genotypes),
        missing=[*arguments.missing, *arguments.genotype_missing],
        coding=arguments.genotype_coding or "auto",
        ploidy=arguments.ploidy,
        family_ids=arguments.family_ids,
        min_call_rate=arguments.min_call_rate,
        min_animal_call_rate=arguments.min_animal_call_rate,
        vcf_field=arguments.vcf_field or "auto",
        min_frequency=arguments.min_frequency,
        weights=arguments.marker_weights and file_from(arguments, arguments.marker_weights),
    )


def _gamma(
    arguments: Namespace, pedigree: Pedigree, genotypes: Genotypes | None
) -> File | pl.DataFrame:
    if arguments.gamma != "estimate":
        return file_from(arguments, Path(arguments.gamma))
    if genotypes is None:
        raise InputError("--gamma estimate needs --genotypes.")
    return estimate_gamma(pedigree, genotypes)


def _by_name(flag: str, values: list[str], names: list[str]) -> dict[str | None, Path]:
    """Files given as NAME=FILE, and under None the one without a name."""
    files: dict[str | None, Path] = {}
    for value in values:
        name, _, path = value.partition("=")
        if path and name not in names and not Path(value).exists() and Path(path).exists():
            choose("related() term called", name, names)
        key, file = (name, Path(path)) if path and name in names else (None, Path(value))
        if files.setdefault(key, file) != file:
            example = " ".join(f"{flag} {name}=FILE" for name in names[:3])
            several = f" Name each one's term: {example}." * (key is None and len(names) > 1)
            raise InputError(f"{flag} gives both {files[key]} and {file} for one term.{several}")
    return files


def _matrix_terms(arguments: Namespace) -> list[str]:
    specs = parse_formula(arguments.model).specs
    return list(dict.fromkeys(spec.name for spec in specs if spec.function == "related"))


def matrix_files(arguments: Namespace) -> dict[str | None, Path]:
    files = _by_name("--matrix", arguments.matrix, _matrix_terms(arguments))
    if arguments.matrix_inverse and len(files) > 1:
        raise InputError("With several matrices, say which are inverses with --inverse NAME.")
    for name in arguments.inverse:
        if name not in files:
            raise InputError(f"--inverse {name} needs a --matrix {name}=FILE.")
    if strays := _id_files(arguments).keys() - files.keys() - {None}:
        raise InputError(f"--matrix-ids names {listing(strays)}, which no --matrix does.")
    return files


def _id_files(arguments: Namespace) -> dict[str | None, Path]:
    return _by_name("--matrix-ids", arguments.matrix_ids, _matrix_terms(arguments))


def _matrix(arguments: Namespace, name: str | None) -> Matrix:
    id_files = _id_files(arguments)
    ids = id_files.get(name, id_files.get(None))
    return read_matrix(
        file_from(arguments, matrix_files(arguments)[name]),
        ids=ids and File(ids, encoding=arguments.encoding),
        inverse=arguments.matrix_inverse or name in arguments.inverse,
    )


def _weights(arguments: Namespace) -> Weights:
    """One column, one for each trait in their order, or TRAIT=COLUMN pairs."""
    given, traits = arguments.weights, parse_formula(arguments.model).traits
    names_a_trait = any(value.startswith(f"{trait}=") for value in given for trait in traits)
    if len(set(given)) <= 1 and not names_a_trait:
        return given[0] if given else None
    if not any("=" in value for value in given):
        return given
    columns: dict[str, str] = {}
    for trait, equals, column in (value.partition("=") for value in given):
        if not equals or not column or columns.setdefault(trait, column) != column:
            raise InputError(
                f"--weights {listing(given)}: give each trait one column, as TRAIT=COLUMN."
            )
    return columns


def memory_from(arguments: Namespace) -> float | None:
    """In bytes."""
    gigabytes = getattr(arguments, "memory", None)
    return gigabytes and 1e9 * gigabytes


def protect(source: Path | None, target: Path) -> None:
    if source is not None and target.exists() and source.exists() and target.samefile(source):
        raise InputError(f"Writing {target} would overwrite an input file; choose another --out.")
