"""Assemble a `Model` from a formula and a table."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxblup.arrays import HostIndex, Vector, to_device
from jaxblup.build.animals import complete_pedigree, unknown_codes
from jaxblup.build.bases import Bases
from jaxblup.build.fixed_terms import Grouping, constrain, lay_out
from jaxblup.build.grids import by_sites, check_nuggets
from jaxblup.build.kinship import Kinship, parents_in_pedigree, with_parents
from jaxblup.build.outcome_notes import with_outcome_notes
from jaxblup.build.outcomes import check_families
from jaxblup.build.random_terms import Setting, build_terms
from jaxblup.build.records import Records, Weights, select_records, settle_kinds
from jaxblup.build.residuals import build_residual
from jaxblup.build.stamping import stamp_of
from jaxblup.build.structures import Relatives
from jaxblup.build.ungrouped import settle_ungrouped
from jaxblup.exceptions import InputError, ModelWarning, choose, listing, warn
from jaxblup.genotypes.quality import warn_of_conflicts
from jaxblup.genotypes.screening import for_single_step
from jaxblup.model.description import Description
from jaxblup.model.model import Model
from jaxblup.model.plan import plan_for
from jaxblup.model.predictor import Predictor
from jaxblup.model.terms import GENOTYPE_FUNCTIONS, MARKER_KERNELS, PEDIGREE_FUNCTIONS, Formula
from jaxblup.pedigree.columns import role
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.table import Table, positions
from jaxblup.threads import meanwhile


def assemble(
    formula: Formula,
    table: Table,
    relatives: Relatives,
    weights: Weights,
    residual_by: str | None,
    bases: Bases,
) -> Model:
    if not len(table):
        raise InputError(f"{table.source} holds no records.")
    from_pedigree = parents_in_pedigree(formula, table, relatives.pedigree)
    table = with_parents(table, relatives.pedigree, from_pedigree)
    _require_columns(formula, table)
    formula = settle_kinds(formula, table)
    check_nuggets(formula, weights, residual_by)
    check_families(formula, residual_by)
    groups = relatives.pedigree.groups if relatives.pedigree else ()
    given, formula = select_records(formula, table, weights, residual_by, groups)
    formula = by_sites(formula, given.table)
    relatives = _used_relatives(formula, relatives)
    kinship = Kinship(given.table, relatives.pedigree, formula)
    unknown = unknown_codes(kinship)
    pedigree, order = _place_in_pedigree(formula, given, relatives, unknown)
    records = given if pedigree is None else given.take(order)

    relatives = replace(relatives, pedigree=pedigree)
    setting = Setting(formula, records, relatives, kinship, unknown, bases)
    terms, about, term_notes = build_terms(setting)
    grouped = [t for t in terms if (own := about[t.name].pedigree) and own.has_fixed_groups]
    grouping = None
    if pedigree and grouped:
        grouping = Grouping(pedigree, grouped, pedigree.group_fractions())
    layout = lay_out(formula, records, grouping)
    with meanwhile(partial(plan_for, Predictor(layout.fixed, terms))) as plan:
        fixed, fixed_about, fixed_notes = constrain(layout, formula, records, grouping)
    notes = (
        *records.notes,
        *(f"from the pedigree: '{c}', that of '{of}'" for c, (of, _) in from_pedigree.items()),
        *[repr(relatives.genotypes)] * (relatives.genotypes is not None),
        *_of_metafounders(pedigree),
        *term_notes,
        *fixed_notes,
    )
    description = Description(
        formula=formula,
        fixed=fixed_about,
        terms=about,
        pedigree=pedigree,
        genotypes=relatives.genotypes,
        source=table.source,
        table_rows=len(table),
        rows=given.rows,
        lines=None if table.is_frame else given.table.lines,
        values=int(np.count_nonzero(~np.isnan(records.y))),
        notes=notes,
        missing=table.missing,
        from_pedigree=from_pedigree,
        group_fractions=grouping.fractions if grouping else None,
    )
    residual = build_residual(~np.isnan(records.y), records.weights, records.classes)
    in_its_place = tuple(spec.name for spec in formula.equations[0].random if spec.is_residual)
    families = tuple(equation.family for equation in formula.equations)
    model = Model(
        y=to_device(given.y),
        order=to_device(order),
        fixed=fixed,
        terms=terms,
        residual=replace(residual, replaced_by=in_its_place or None),
        covariates=_filled_covariates(formula, given),
        stamp=stamp_of(description, records, fixed, terms),
        plan=plan(),
        description=description,
        families=families if any(families) else None,
        sizes=None if records.sizes is None else to_device(records.sizes),
    )
    return with_outcome_notes(model)


def _of_metafounders(pedigree: Pedigree | None) -> list[str]:
    """The factor is that of Legarra et al. 2015."""
    if pedigree is None or pedigree.gamma is None:
        return []
    factor = 1 + pedigree.gamma.diagonal().mean() / 2 - pedigree.gamma.mean()
    return [
        f"metafounders: {len(pedigree.groups):,}; a genetic variance times {factor:.4g} is that "
        "among unrelated founders"
    ]


def _require_columns(formula: Formula, table: Table) -> None:
    for variable in formula.columns():
        if table.find(variable.column) is None:
            message = table.lacks(variable.column)
            if role(variable.column) in ("sire", "dam", "mgs"):
                message += (
                    " A random term's parents come from the pedigree only beside a term on the "
                    "animal itself, as in animal(id, dam), and if the pedigree has them; otherwise "
                    "join them to the records."
                )
            raise formula.fault(variable.position, message)


def _used_relatives(formula: Formula, given: Relatives) -> Relatives:
    """Without the genotypes if no term needs them, and in single step without the poorly called
    samples. Whatever was given in vain is reported."""
    for name in given.covs:
        choose("random term", name, list(dict.fromkeys(spec.name for spec in formula.specs)))
    on_markers = (*GENOTYPE_FUNCTIONS, *MARKER_KERNELS)
    has_genomic_term = any(spec.function in on_markers for spec in formula.specs)
    genotypes = given.genotypes if has_genomic_term else None
    taken = {given.name_for(spec) for spec in formula.specs if spec.function == "related"}
    idle = [name for name in given.structures if name not in taken]
    has_pedigree_use = formula.pedigree_columns or genotypes is not None
    on_pedigree = [spec for spec in formula.specs if spec.function in PEDIGREE_FUNCTIONS]
    takes_groups = any(not spec.environment for spec in on_pedigree)
    has_groups = bool(given.pedigree and given.pedigree.groups and formula.pedigree_columns)
    unused = {
        "the genetic groups; animal(id)": has_groups and not takes_groups,
        "the pedigree; animal(id)": given.pedigree is not None and not has_pedigree_use,
        "the genotypes; genomic(id) or single_step(id)": genotypes is not given.genotypes,
        "the matrix; related(id)": given.matrix is not None and None not in taken,
        f"the matrix of {listing(idle)}; a related() term of that name": bool(idle),
    }
    for what in (what for what, is_idle in unused.items() if is_idle):
        warn(f"No term uses {what} would.", ModelWarning)
    if genotypes is not None and any(spec.function == "single_step" for spec in formula.specs):
        genotypes = for_single_step(genotypes)
    if given.pedigree is not None and genotypes is not None:
        warn_of_conflicts(genotypes, given.pedigree)
    return replace(given, genotypes=genotypes)


def _place_in_pedigree(
    formula: Formula, records: Records, relatives: Relatives, unknown: dict[str, tuple[str, ...]]
) -> tuple[Pedigree | None, HostIndex]:
    """The pedigree with every animal of the model, and the records in the order of its animals."""
    pedigree, genotypes, table = relatives.pedigree, relatives.genotypes, records.table
    if pedigree is None or not formula.pedigree_columns:
        return None, np.arange(len(table))
    if genotypes is not None and any(spec.function == "single_step" for spec in formula.specs):
        pedigree = complete_pedigree(pedigree, [genotypes.labels], "the genotypes")
    ids = [table.animals(column, unknown[column]) for column in formula.pedigree_columns]
    pedigree = complete_pedigree(pedigree, ids, table.source)
    if pedigree.gamma is not None:
        pedigree = pedigree.all_grouped()
    rows = positions(ids[0], pedigree.labels)
    if pedigree.has_fixed_groups:
        counts = np.zeros((len(pedigree) + 1, records.y.shape[1]))  # the last row is for none
        for own in (rows, *(positions(other, pedigree.labels) for other in ids[1:])):
            np.add.at(counts, own, ~np.isnan(records.y) / len(ids))
        pedigree = settle_ungrouped(pedigree, counts[:-1])
    return pedigree, np.argsort(rows, kind="stable")


def _filled_covariates(formula: Formula, records: Records) -> dict[str, Vector]:
    """Where a covariate is missing its traits are too, so any value does that has a logarithm."""
    transformed = {v.column for e in formula.equations for v in e.variables() if v.transform}
    return {
        column: to_device(np.nan_to_num(x, nan=float(column in transformed)))
        for column, x in records.covariates.items()
    }
