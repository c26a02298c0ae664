"""A fit in words and a table, as text or HTML."""

import html
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxblup.model.dispersion import required_entries
from jaxblup.model.model import Model

if TYPE_CHECKING:
    from jaxblup.inference.fit import Estimate, Fit

_NAMES = {
    "exact": "exact AI",
    "ai": "Monte Carlo AI",
    "em": "Monte Carlo EM",
    "gradient": "stochastic gradient",
}
_MOST_EFFECTS = 6
Rows = Sequence[Sequence[str]]


def text_table(rows: Rows) -> str:
    """The first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    return "\n".join(f"  {line}".rstrip() for line in lines)


def html_table(rows: Rows) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line(rows[0], 'th')}{''.join(line(row, 'td') for row in rows[1:])}</table>"


def headline(fit: "Fit") -> list[str]:
    samples = f", {fit.samples} samples" if fit.samples else ""
    outcome = "converged" if fit.converged else "NOT CONVERGED"
    if fit.method == "laplace":
        title = "Maximum likelihood (Laplace)"
    else:
        propagation = " with expectation propagation" * bool(fit.model.families)
        title = f"REML ({_NAMES[fit.method]}{propagation}{samples})"
    lines = [f"{title}: {outcome} after {fit.rounds} round(s), {fit.reason}"]
    if fit.loglik is not None:
        error = f" ± {fit.loglik_error:.2g} by sampling" if fit.loglik_error else ""
        lines.append(f"log-likelihood {fit.loglik:.3f}{error}, AIC {fit.aic:.3f}")
    return lines + [f"on the boundary: {message}" for message in fit.boundary.values()]


def estimates(fit: "Fit") -> Rows:
    layout, columns = fit.layout, 4 if fit.samples else 3
    spreads = (fit.uncertainty.covariance, fit.uncertainty.monte_carlo)
    by_place = list(zip(fit.uncertainty.values, *map(fit.uncertainty.errors, spreads)))
    rows = [["", "estimate", "std. error", "Monte Carlo error"]]

    def add(label: str, numbers: Iterable[float], digits: str, free: bool = True) -> None:
        value, error, noise = numbers
        if np.isnan(error):
            rows.append([label, "not estimable", "", ""])
        else:
            errors = [f"{x:{digits if 'f' in digits else '.3g'}}" for x in (error, noise)]
            rows.append([label, f"{value:{digits}}", *(errors if free else ["fixed", ""])])

    for j, (m, a, b) in enumerate(layout.entries):
        is_formed = layout.names[m] in layout.formed
        if (a == b or not is_formed) and not _is_absent(fit, j):
            kind = "variance" if a == b else "covariance"
            add(f"{kind} {layout.label(j)}", by_place[j], ".6g", fit.free[j] or is_formed)
    for j in range(len(layout.entries), layout.count):
        add(f"parameter {layout.label(j)}", by_place[j], ".6g", fit.free[j])
    for kind, ratios in (("heritability", fit.heritability), ("repeatability", fit.repeatability)):
        for label, estimate in ratios.items():
            add(f"{kind} {label}", map(float, estimate), ".3f")
    left_out = [*_too_many(fit), *["residual"] * bool(fit.model.residual.replaced_by)]
    correlations = [fit.correlations(name) for name in layout.names]
    for j, (m, a, b) in enumerate(layout.entries):
        if a != b and layout.names[m] not in left_out and not _is_absent(fit, j):
            add(f"correlation {layout.label(j)}", (part[a, b] for part in correlations[m]), ".3f")
    return [row[:columns] for row in rows]


def _is_absent(fit: "Fit", place: int) -> bool:
    """Whether it is a residual covariance that classes or counts cannot have."""
    matrix, a, b = fit.layout.entries[place]
    is_residual = fit.layout.names[matrix] in fit.model.residual.names
    return is_residual and required_entries(fit.model)[a, b] == 0


def thresholds(model: Model, found: Mapping[str, Any]) -> list[str]:
    """Of each trait that has more than the one at zero."""
    lines = []
    for trait, own in found.items():
        pairs = pairwise(model.non_gaussian[model.traits.index(trait)].classes)
        each = [f"{float(at):.4f} ({low}|{high})" for at, (low, high) in zip(own, pairs)]
        lines += [f"thresholds of {trait}: {', '.join(each)}"] * (len(each) > 1)
    return lines


def _too_many(fit: "Fit") -> list[str]:
    """The terms whose implied correlations would fill the summary."""
    return [name for name in fit.layout.formed if len(fit.model.effects(name)) > _MOST_EFFECTS]


def _range_of(correlations: "Estimate") -> str:
    pairs = np.triu_indices(len(correlations.value), 1)
    if (lacking := np.isnan(correlations.standard_error[pairs])).any():
        return f"are not estimable for {lacking.sum()} of {len(lacking)} pairs"
    own = correlations.value[pairs]
    return f"run from {own.min():.3f} to {own.max():.3f}, with a mean of {own.mean():.3f}"


def formulas(fit: "Fit") -> list[str]:
    lines = thresholds(fit.model, fit.thresholds)
    lines += [f"{label} = {formula}" for label, formula in fit.formulas.items()]
    for name in _too_many(fit):
        lines.append(f"the correlations of {name} {_range_of(fit.correlations(name))}")
    return lines


def as_text(fit: "Fit") -> str:
    table = "\n  ".join(headline(fit)) + "\n" + text_table(estimates(fit))
    return "\n  ".join([table, *formulas(fit)])


def as_html(fit: "Fit") -> str:
    above, below = ("<br>".join(map(html.escape, x)) for x in (headline(fit), formulas(fit)))
    return f"<p>{above}</p>{html_table(estimates(fit))}<p>{below}</p>"
