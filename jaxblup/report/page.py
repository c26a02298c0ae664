"""report.html: one page that loads nothing and runs nothing. All text in it is escaped."""

import base64
import io
import warnings
from collections.abc import Iterator
from functools import partial
from html import escape
from itertools import compress, product

import matplotlib
from matplotlib.figure import Figure

from jaxblup import __version__, plots
from jaxblup.inference.summary import as_html, html_table
from jaxblup.report import findings
from jaxblup.report.summary import (
    computation,
    given_variances,
    notes_on_origin,
    term_shown,
    top_animals,
    validation,
)
from jaxblup.results.evaluation import Evaluation

_EFFECTS_PLOTTED = 4
_MAPS = 12
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2733; background: white;
       max-width: 66rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: .2rem }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #d5dce3 }
ul { margin-top: 0 }
table { display: block; overflow-x: auto; margin-bottom: 1rem; border-collapse: collapse;
        font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .15rem .8rem; text-align: right }
th { white-space: normal; overflow-wrap: normal; vertical-align: bottom }
th:first-child, td:first-child { text-align: left }
tr:nth-child(even) { background: #f1f4f7 }
img { width: 21.5rem; max-width: 100% }
.alert { background: #fdecea; border-left: 4px solid #b3261e; padding: .6rem 1rem }
@media (max-width: 32rem) { table { font-size: .8rem } th, td { padding: .15rem .4rem } }
footer { margin-top: 2rem; color: #5b6875 }
"""


def as_page(evaluation: Evaluation) -> str:
    formula = escape(evaluation.model.description.formula.text)
    alert = '<p class="alert">This run did not converge. Do not rely on its results.</p>'
    sections = [
        f"<section><h2>{escape(title)}</h2>{body}</section>"
        for title, body in _sections(evaluation)
        if body
    ]
    seconds = ", ".join(f"{step} {value:.1f} s" for step, value in evaluation.seconds.items())
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{formula}</title><style>{_STYLE}</style></head><body>",
            f"<h1>Genetic evaluation</h1><code>{formula}</code>",
            "" if evaluation.converged else alert,
            *sections,
            f"<footer>jaxblup {__version__}, seed {evaluation.seed}; {seconds}</footer>",
            "</body></html>",
        ]
    )


def _sections(evaluation: Evaluation) -> Iterator[tuple[str, str]]:
    model, fit, tables = evaluation.model, evaluation.fit, evaluation.tables
    yield "Warnings", _bullets(evaluation.warnings)
    described = [part for part in (model.description.pedigree, model) if part is not None]
    parts = [repr(part).split("\n  ") for part in described]
    yield "Data", "".join(f"<div>{escape(first)}</div>{_bullets(rest)}" for first, *rest in parts)
    if fit:
        yield "Variances", as_html(fit) + _image(plots.convergence(fit), "REML convergence")
    else:
        yield "Variances, as given", html_table(given_variances(evaluation))
    yield "Correlations", _heat_maps(evaluation)
    yield "Random regressions", _curves(evaluation)
    if evaluation.summed is not None:
        yield "The summed regression", html_table(findings.summed(evaluation.summed))
    yield "Fixed effects", _fixed(evaluation)
    if "means" in tables:
        rows, notes = findings.means(tables["means"], 20)
        yield "Highest adjusted means", html_table(rows) + "".join(map(_paragraph, notes))
    yield "Spatial effects", _fields(evaluation)
    if "breeding_values" in tables:
        yield from _of_breeding_values(evaluation)
    yield "Residuals", _residuals(evaluation)


def _of_breeding_values(evaluation: Evaluation) -> Iterator[tuple[str, str]]:
    model, tables = evaluation.model, evaluation.tables
    values, labels = tables["breeding_values"], model.term().labels[:_EFFECTS_PLOTTED]
    columns = [f"{kind}_{label}" for label in labels for kind in ("ebv", "reliability")]
    columns = [c for c in (*columns, "ebv_index", "inbreeding") if c in values.columns]
    images = "".join(_image(plots.distribution(values, c), f"Distribution of {c}") for c in columns)
    yield "Breeding values", _bullets(computation(evaluation)) + images
    if "trends" in tables:
        images = "".join(_image(plots.trend(tables["trends"], x), f"Trend of {x}") for x in labels)
        has_band = f"std_error_{labels[0]}" in tables["trends"].columns
        words = "The band is a 95% interval for each year's true mean, against the base population."
        yield "Genetic trend", _paragraph(words) * has_band + images
    if "validation" in tables:
        yield "Validation by the LR method", html_table(validation(evaluation))
    label, rows = top_animals(values, 20)
    notes = "".join(map(_paragraph, notes_on_origin(model, label)))
    yield f"Highest for {label}, {term_shown(model)}", html_table(rows) + notes


def _fixed(evaluation: Evaluation) -> str:
    parts = [findings.fixed(evaluation)]
    words = "Each term is tested given all others that do not contain it."
    if evaluation.diagnostics:
        parts.insert(0, findings.tests(evaluation.diagnostics))
    has_tests = len(parts) > 1 and len(parts[0][0]) > 1
    shown = (
        html_table(rows) * (len(rows) > 1) + "".join(map(_paragraph, notes))
        for rows, notes in parts
    )
    return _paragraph(words) * has_tests + "".join(shown)


def _residuals(evaluation: Evaluation) -> str:
    diagnostics, model = evaluation.diagnostics, evaluation.model
    if diagnostics is None:
        return _paragraph("This run has no tests or residuals; --diagnostics yes adds them.")
    table, (words, rows) = diagnostics.residuals, findings.outliers(evaluation, 20)
    images = []
    for trait in list(compress(model.traits, model.is_gaussian))[:_EFFECTS_PLOTTED]:
        images.append(_image(plots.residuals(table, trait), f"Residuals of {trait}"))
        images.append(_image(plots.quantiles(table, trait), f"Normal quantiles of {trait}"))
    return "".join(images) + _paragraph(words) + (html_table(rows) if rows else "")


def _curves(evaluation: Evaluation) -> str:
    table = evaluation.curves
    if table is None:
        return ""
    traits = table["trait"].unique(maintain_order=True)[:_EFFECTS_PLOTTED]
    pairs = product(traits, ("variance", "heritability"))
    return "".join(
        _image(plots.curve(table, kind, trait), f"{kind} of {trait}") for trait, kind in pairs
    )


def _paragraph(words: str) -> str:
    return f"<p>{escape(words)}</p>"


def _heat_maps(evaluation: Evaluation) -> str:
    draw = partial(plots.correlations, evaluation.model, evaluation.fit or evaluation.variances)
    names = list(evaluation.correlations)
    images = (_image(draw(name), f"Correlations of {name}") for name in names[:_MAPS])
    return "".join(images) + _left_out(len(names), "fit.json")


def _fields(evaluation: Evaluation) -> str:
    model = evaluation.model
    grids = [term for term in model.terms if model.description.terms[term.name].is_grid]
    maps = [(term.name, label) for term in grids for label in term.labels]
    draw = partial(plots.field, model, evaluation.solution)
    images = (_image(draw(name, label), f"Map of {name}, {label}") for name, label in maps[:_MAPS])
    return "".join(images) + _left_out(len(maps), "effects.csv")


def _left_out(count: int, file: str) -> str:
    return f"<p>These are {_MAPS} of {count:,}; {file} has them all.</p>" * (count > _MAPS)


def _bullets(lines: list[str]) -> str:
    return (
        f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines[:100])}</ul>" if lines else ""
    )


def _image(figure: Figure, description: str) -> str:
    drawing = io.BytesIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxblup"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    source = base64.b64encode(drawing.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{source}">'
