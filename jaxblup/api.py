"""The entry points that take paths and data frames."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import polars as pl
from jax.sharding import Mesh

from jaxblup.build.assemble import assemble
from jaxblup.build.bases import Bases, bases_of
from jaxblup.build.records import Weights
from jaxblup.build.structure_check import require_interface
from jaxblup.build.structures import Relatives
from jaxblup.covariance.among_effects import EffectCovariance
from jaxblup.covariance.base import Covariance
from jaxblup.exceptions import InputError, flag, listing
from jaxblup.formula.meaning import parse_formula
from jaxblup.genotypes.genotypes import Genotypes
from jaxblup.io.argument_types import COLUMN, NUMBER, WORDS, Kind, dict_of, instance_of, takes
from jaxblup.io.genotypes.read import read_genotypes
from jaxblup.io.matrices.read import Matrix, MatrixSource, read_matrix
from jaxblup.io.source import FileSource, MissingCodes, TableSource
from jaxblup.io.stored.variance_file import VarianceFile
from jaxblup.io.tables.read import as_file, as_words, read_records, read_table
from jaxblup.model.model import Model
from jaxblup.model.variances import GivenVariances
from jaxblup.pedigree.columns import roles_named
from jaxblup.pedigree.compile import compile_pedigree
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.results.prediction import predict_table
from jaxblup.solve.solution import Solution

if TYPE_CHECKING:
    from jaxblup.inference.fit import Fit


@takes(groups=WORDS, group_by=WORDS, group_variance=NUMBER, born=COLUMN, missing=WORDS)
def read_pedigree(
    source: TableSource,
    *,
    inbreeding: bool = True,
    groups: Sequence[str | int] = (),
    group_by: Sequence[str] = (),
    group_variance: float | None = None,
    born: str | None = None,
    repair: bool = False,
    missing: MissingCodes = (),
) -> Pedigree:
    """Read, check and order a pedigree.

    Args:
        source: A path, a `File`, a data frame or a dict of columns, with a row for each animal.
        inbreeding: False takes every F as zero, as older programs do.
        groups: The parent codes that are genetic groups. Negative codes always are.
        group_by: Columns whose values put an animal's unknown parents in a group.
        group_variance: Makes the groups random, with this multiple of the additive variance.
        born: The column of birth years or dates, if its name does not say so.
        repair: Cut the links that form loops or contradict each other, and list them in `notes`.
        missing: Further codes for an unknown parent: words or negative numbers.

    Returns:
        A `Pedigree`, with parents before their progeny.

    Example:
        >>> family = {"id": ["a", "b", "c"], "sire": [None, "a", "a"], "dam": [None, None, "b"]}
        >>> jb.read_pedigree(family).inbreeding
        array([0.  , 0.  , 0.25])
    """
    return compile_pedigree(
        read_table(source, "pedigree", roles_named, as_words(missing)),
        inbreeding=flag("inbreeding", inbreeding),
        groups=as_words(groups),
        group_by=as_words(group_by),
        group_variance=group_variance,
        born=born,
        repair=flag("repair", repair),
    )


def _is_labelled(pair: Any) -> bool:
    return isinstance(pair, tuple | list) and len(pair) == 2


def _names_columns(weights: Any) -> bool:
    if isinstance(weights, Iterator):  # looking at its names would use them up
        return True
    columns = weights.values() if isinstance(weights, Mapping) else weights
    return isinstance(columns, Iterable) and all(isinstance(c, str | None) for c in columns)


@takes(
    formula=instance_of('text, as in "y ~ sex + animal(id)"', str),
    structures=dict_of("a dict from a term's name to a pair (labels, Covariance)", _is_labelled),
    weights=Kind("the name of a column, or a list or dict of one for each trait", _names_columns),
    residual_by=instance_of("the name of one column, whose classes hold for all traits", str),
    missing=WORDS,
    marker_mesh=instance_of("a jax.sharding.Mesh", Mesh),
    cov=dict_of("a dict from a term's name to an EffectCovariance", lambda _: True),
)
def build_model(
    formula: str,
    records: TableSource,
    *,
    pedigree: Pedigree | TableSource | None = None,
    genotypes: Genotypes | TableSource | None = None,
    matrix: Matrix | MatrixSource | None = None,
    structures: Mapping[str, tuple[Any, Covariance]] | None = None,
    weights: Weights = None,
    residual_by: str | None = None,
    missing: MissingCodes = (),
    bases: Fit | Model | FileSource | None = None,
    marker_mesh: Mesh | None = None,
    cov: Mapping[str, EffectCovariance] | None = None,
) -> Model:
    """Compile a formula and records to a `Model`.

    Args:
        formula: As in "y ~ factor(herd) + animal(id)".
        records: A path, a `File`, a data frame or a dict of columns.
        pedigree: From `read_pedigree`, or anything that it takes.
        genotypes: From `read_genotypes`, or anything that it takes.
        matrix: From `read_matrix`, or anything that it takes. Several go in a dict, by the names of
            their terms.
        structures: For related() terms, by name: the labels of the levels, and a `Covariance`.
        weights: A column; a record's residual variance is divided by its weight. For a weight for
            each trait, a dict from trait to column, or a list in the traits' order.
        residual_by: A column; each of its classes gets its own residual variance.
        missing: One or more codes for a missing value, beyond empty cells and NA.
        bases: An earlier `Fit`, `Model` or fit.json, whose variances are to be used. Random
            regressions then keep its polynomials.
        marker_mesh: Devices that each hold a share of the markers.
        cov: By term, an `EffectCovariance` of your own for its matrix G.

    Returns:
        A `Model`, whose `y` is (records, traits).

    Example:
        >>> maternal = jb.build_model("weight ~ sex + animal(id, dam)", records, pedigree=pedigree)
        >>> maternal.effects("animal")
        ('weight', 'weight_dam')
    """
    parsed = parse_formula(formula)
    if pedigree is not None and not isinstance(pedigree, Pedigree):
        pedigree = read_pedigree(pedigree, missing=missing)
    if genotypes is not None and not isinstance(genotypes, Genotypes):
        genotypes = read_genotypes(genotypes, missing=missing)
    own = {name: _labelled(name, *pair) for name, pair in (structures or {}).items()}
    if isinstance(matrix, Mapping) and _names_terms(matrix):
        if both := own.keys() & matrix.keys():
            raise InputError(f"{listing(both)} has both a matrix and a structure; give one.")
        own, matrix = own | {name: as_matrix(one) for name, one in matrix.items()}, None
    unnamed = None if matrix is None else as_matrix(matrix)
    relatives = Relatives(pedigree, genotypes, unnamed, own, marker_mesh, cov or {})
    table = read_records(records, parsed, as_words(missing))
    return assemble(parsed, table, relatives, weights, residual_by, _bases(bases))


def as_matrix(source: Any) -> Matrix:
    return source if isinstance(source, Matrix) else read_matrix(source)


def _names_terms(matrix: Mapping[Any, Any]) -> bool:
    """Whether it is a dict of matrices, and not of one table's columns."""
    whole = (
        isinstance(one, Matrix | Mapping) or as_file(one) or len(getattr(one, "shape", ())) == 2
        for one in matrix.values()
    )
    return any(whole)


def _bases(source: Any) -> Bases:
    if source is None:
        return {}
    model = getattr(source, "model", source)
    if isinstance(model, Model):
        return bases_of(model.description)
    if (file := as_file(source)) is None:
        raise InputError("bases= takes an earlier Fit or Model, or the path of a fit.json.")
    return VarianceFile(file.path).bases


@takes(model=instance_of("a Model from build_model", Model), missing=WORDS)
def predict(
    model: Model,
    solution: Solution,
    records: TableSource,
    *,
    missing: MissingCodes = (),
    variances: GivenVariances | None = None,
) -> pl.DataFrame:
    """X β̂ + Z û for new records.

    A new level of a random term has the effect zero. A new level of a fixed term is an error. What
    is not estimable is left empty, with a warning.

    Args:
        model: From `build_model`.
        solution: From `blup` on this model.
        records: A table with every column of the model but the traits.
        missing: Codes for a missing value, beyond those that the model was built with.
        variances: Those of the solution, to add T_std_error for each trait T, by a solve each. It
            is that of X β̂ + Z û, without the residual.

    Returns:
        A frame with a row for each record, and a column for each trait. For a trait T that is not
        Gaussian that holds the expected class, share of cases or count; T_link is X β̂ + Z û, and
        T_p_C the probability of the class C.

    Example:
        >>> jb.predict(model, solution, {"id": ["A001", "A002"], "sex": ["F", "F"]}).shape
        (2, 1)
    """
    codes = [*model.description.missing, *as_words(missing)]
    table = read_records(records, model.description.formula, codes, "new records")
    return predict_table(model, solution, table, variances)


def _labelled(
    name: str, levels: Sequence[Any], structure: Covariance
) -> tuple[pl.Series, Covariance]:
    require_interface(name, structure)
    labels = read_table({"level": levels}, f"levels of '{name}'", len).labels("level")
    if labels.drop_nulls().n_unique() != structure.size or len(labels) != structure.size:
        raise InputError(f"The structure '{name}' needs {structure.size:,} distinct labels.")
    return labels, structure
