"""An evaluation in a screenful."""

import numpy as np
import polars as pl

from jaxblup.arrays import to_host
from jaxblup.estimation.layout import Layout
from jaxblup.exceptions import listing
from jaxblup.inference.summary import Rows, text_table, thresholds
from jaxblup.model.centring import FAR_FROM_ZERO, distance_from_zero, linear_covariates
from jaxblup.model.model import Model
from jaxblup.report import findings
from jaxblup.results.evaluation import Evaluation
from jaxblup.solve.cg import Status

_EFFECTS_SHOWN = 4


def given_variances(evaluation: Evaluation) -> Rows:
    layout = Layout.of(evaluation.model)
    values = layout.packed({name: to_host(m) for name, m in evaluation.variances.items()})
    return [
        ["", "(co)variance"],
        *([layout.label(j), f"{value:.6g}"] for j, value in enumerate(values)),
    ]


def computation(evaluation: Evaluation) -> list[str]:
    solution, errors = evaluation.solution, evaluation.errors
    advice = Status(int(solution.status)).advice
    outcome = "converged" if solution.converged else f"NOT CONVERGED ({advice})"
    iterations, residual = int(solution.iterations), float(solution.residual)
    how = f"after {iterations} iterations" if iterations else "without iterating"
    lines = [f"BLUP: {outcome} {how}, residual {residual:.1e}"]
    if evaluation.fit is None or evaluation.fit.method != "laplace":
        lines += [
            f"at the mode, {own}" for own in thresholds(evaluation.model, solution.thresholds)
        ]
    if errors is not None:
        name, line = evaluation.model.term().name, f"PEV: {errors.method}"
        if errors.samples is not None:
            prior = np.maximum(to_host(errors.prior[name]), 1e-300)
            typical = np.sqrt(np.mean((to_host(errors.standard_error[name]) / prior) ** 2))
            line += (
                f", {int(errors.samples)} samples; reliabilities are good to about ±{typical:.3f}"
            )
        lines.append(line + ("" if errors.converged else "; NOT CONVERGED"))
    return lines


def top_animals(table: pl.DataFrame, count: int) -> tuple[str, Rows]:
    """What they are ranked by (the index, or else the first effect), and the rows."""
    labels = [column.removeprefix("ebv_") for column in table.columns if column.startswith("ebv_")]
    labels = sorted(labels, key=lambda label: label != "index")[:_EFFECTS_SHOWN]
    wanted = [
        "inbreeding",
        *(f"{kind}_{label}" for label in labels for kind in ("ebv", "reliability")),
    ]
    columns = [column for column in wanted if column in table.columns]
    best = table.top_k(count, by=f"ebv_{labels[0]}").sort(f"ebv_{labels[0]}", descending=True)
    formats = [".5g" if column.startswith("ebv_") else ".3f" for column in columns]
    shown = best.select("id", *columns).rows()
    rows = [[animal[:80], *map(format, numbers, formats)] for animal, *numbers in shown]
    return labels[0], [["id", *columns], *rows]


def term_shown(model: Model) -> str:
    """Which term the breeding values are of, and why if that is not plain."""
    name = model.term().name
    others = [t.name for t in model.terms if t.name != name]
    others = [n for n in others if not model.description.terms[n].is_grid]
    rivals = [n for n in others if model.description.terms[n].is_genetic]
    if not model.description.terms[name].is_genetic:
        rivals = others
    if not rivals:
        return f"by the term '{name}'"
    return (
        f"by the term '{name}', which stands first in the formula "
        f"(effects.csv has {listing(rivals)})"
    )


def notes_on_origin(model: Model, ranked_by: str) -> list[str]:
    """A line, if the animals are ranked by an intercept that lies far from every record."""
    term = model.term()
    about = model.description.terms[term.name]
    covariates = linear_covariates(about)
    if not covariates or ranked_by == "index":
        return []
    if distance_from_zero(term, about, model.residual.host_observed) <= FAR_FROM_ZERO:
        return []
    return [
        f"The intercepts are the values where {listing(covariates)} is 0, far outside the data, so "
        "their ranking says little. For values within the data, give a range to --sum."
    ]


def validation(evaluation: Evaluation) -> Rows:
    table = evaluation.tables["validation"]
    rows = [table.columns]
    for effect, animals, *statistics in table.rows():
        shown = ["" if value is None else f"{value:.3g}" for value in statistics]
        rows.append([effect, f"{animals:,}", *shown])
    return rows


def _findings(evaluation: Evaluation) -> list[str]:
    parts, diagnostics = [], evaluation.diagnostics
    if diagnostics and len(diagnostics.tests):
        rows, notes = findings.tests(diagnostics)
        lines = [text_table(rows)] * (len(rows) > 1) + [f"  {note}" for note in notes]
        parts.append("\n".join(["Wald tests of the fixed terms", *lines]))
    if diagnostics and len(diagnostics.outliers):
        words, rows = findings.outliers(evaluation, 5)
        parts.append(f"{words}\n{text_table(rows)}")
    if evaluation.summed is not None:
        parts.append(f"The summed regression\n{text_table(findings.summed(evaluation.summed))}")
    if "means" in evaluation.tables:
        rows, notes = findings.means(evaluation.tables["means"], 10)
        lines = [text_table(rows), *(f"  {note}" for note in notes)]
        parts.append("\n".join(["Highest adjusted means", *lines]))
    return parts


def as_text(evaluation: Evaluation) -> str:
    model, fit = evaluation.model, evaluation.fit
    parts = [repr(part) for part in (model.description.pedigree, model) if part is not None]
    if fit:
        parts.append(repr(fit))
    else:
        parts.append(f"Variances, as given\n{text_table(given_variances(evaluation))}")
    parts.append("\n".join(computation(evaluation)))
    parts += _findings(evaluation)
    if "breeding_values" in evaluation.tables:
        label, rows = top_animals(evaluation.tables["breeding_values"], 10)
        lines = [f"Highest for {label}, {term_shown(model)}", text_table(rows)]
        parts.append("\n".join([*lines, *(f"  {note}" for note in notes_on_origin(model, label))]))
    if "validation" in evaluation.tables:
        parts.append(f"Validation by the LR method\n{text_table(validation(evaluation))}")
    return "\n\n".join(parts)
