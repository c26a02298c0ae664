"""Assemble a `Model` from a formula and a table."""

from dataclasses import replace

import numpy as np

from jaxblup.arrays import to_device
from jaxblup.errors import InputError, ModelWarning, warn
from jaxblup.model.build_fixed import build_fixed
from jaxblup.model.build_random import build_terms, pedigree_columns
from jaxblup.model.description import Description
from jaxblup.model.formula import Formula
from jaxblup.model.model import Model
from jaxblup.model.records import select_records, settle_kinds
from jaxblup.model.residual import build_residual
from jaxblup.model.structures import Relatives, complete_pedigree
from jaxblup.table import Table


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
    records = select_records(formula, table, weights, residual_by)
    pedigree, columns = relatives.pedigree, pedigree_columns(formula)
    if pedigree is not None and not columns:
        warn("No term uses the pedigree; animal(id) would.", ModelWarning)
        pedigree = None
    if pedigree is not None:
        pedigree = complete_pedigree(
            pedigree, [records.table.animals(c) for c in columns], table.source
        )
    terms, about, term_notes = build_terms(formula, records, replace(relatives, pedigree=pedigree))
    has_fixed_groups = pedigree is not None and pedigree.groups and pedigree.group_variance is None
    grouped = [term for term in terms if has_fixed_groups and about[term.name].pedigree is not None]
    fixed, fixed_about, fixed_notes = build_fixed(formula, records, grouped, pedigree)
    notes = (*records.notes, *term_notes, *fixed_notes)
    return Model(
        y=to_device(records.y),
        fixed=fixed,
        terms=terms,
        residual=build_residual(~np.isnan(records.y), records.weights, records.classes),
        covariates={
            column: to_device(np.nan_to_num(x)) for column, x in records.covariates.items()
        },
        description=Description(
            formula, fixed_about, about, pedigree, table.source, records.rows, notes
        ),
    )
