"""Assemble a `Model` from a formula and a table."""

from dataclasses import replace

import numpy as np

from jaxblup.arrays import to_device
from jaxblup.covariance.quality import warn_of_conflicts
from jaxblup.errors import InputError, ModelWarning, warn
from jaxblup.model.build_fixed import build_fixed
from jaxblup.model.build_random import build_terms, pedigree_columns
from jaxblup.model.description import Description
from jaxblup.model.formula import Formula
from jaxblup.model.model import Model
from jaxblup.model.records import select_records, settle_kinds
from jaxblup.model.residual import build_residual
from jaxblup.model.structures import GENOTYPE_FUNCTIONS, Relatives, complete_pedigree
from jaxblup.table import Table, positions


def assemble(
    formula: Formula,
    table: Table,
    relatives: Relatives,
    weights: str | None,
    residual_by: str | None,
) -> Model:
    if not len(table):
        raise InputError(f"{table.source} holds no records.")
    for variable in formula.columns():
        if table.find(variable.column) is None:
            raise formula.fault(variable.position, table.lacks(variable.column))
    formula = settle_kinds(formula, table)
    given = records = select_records(formula, table, weights, residual_by)
    pedigree, columns = relatives.pedigree, pedigree_columns(formula)
    functions = {spec.function for equation in formula.equations for spec in equation.random}
    genotypes = relatives.genotypes if functions & set(GENOTYPE_FUNCTIONS) else None
    unused = {
        "the pedigree; animal(id)": pedigree is not None and not columns and genotypes is None,
        "the genotypes; genomic(id) or single_step(id)": genotypes is not relatives.genotypes,
        "the matrix; related(id)": relatives.matrix is not None and "related" not in functions,
    }
    for what in (what for what, idle in unused.items() if idle):
        warn(f"No term uses {what} would.", ModelWarning)
    if pedigree is not None and genotypes is not None:
        warn_of_conflicts(genotypes, pedigree)
        if "single_step" in functions:
            pedigree = complete_pedigree(pedigree, [genotypes.labels], "the genotypes")
    pedigree = pedigree if columns else None
    if pedigree is not None:
        pedigree = complete_pedigree(
            pedigree, [records.table.animals(c) for c in columns], table.source
        )
    order = np.arange(len(given.y))
    if pedigree is not None:
        order = np.argsort(
            positions(given.table.animals(columns[0]), pedigree.labels), kind="stable"
        )
        records = given.take(order)
    terms, about, term_notes = build_terms(formula, records, replace(relatives, pedigree=pedigree))
    has_fixed_groups = pedigree is not None and pedigree.groups and pedigree.group_variance is None
    grouped = [term for term in terms if has_fixed_groups and about[term.name].pedigree is not None]
    fixed, fixed_about, fixed_notes = build_fixed(formula, records, grouped, pedigree)
    notes = (
        *records.notes,
        *[repr(genotypes)] * (genotypes is not None),
        *term_notes,
        *fixed_notes,
    )
    return Model(
        y=to_device(given.y),
        order=to_device(order),
        fixed=fixed,
        terms=terms,
        residual=build_residual(~np.isnan(records.y), records.weights, records.classes),
        covariates={column: to_device(np.nan_to_num(x)) for column, x in given.covariates.items()},
        description=Description(
            formula,
            fixed_about,
            about,
            pedigree,
            genotypes,
            table.source,
            len(table),
            given.rows,
            notes,
        ),
    )
