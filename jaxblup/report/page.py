"""report.html: one page that loads nothing and runs nothing. All text in it is escaped."""

import base64
import io
import warnings
from collections.abc import Iterator
from functools import partial
from html import escape

import matplotlib
from matplotlib.figure import Figure

from jaxblup import __version__, plots
from jaxblup.inference.summary import as_html, html_table
from jaxblup.report.summary import computation, given_variances, term_shown, top_animals, validation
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
section { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .15rem .8rem; text-align: right }
th:first-child, td:first-child { text-align: left }
tr:nth-child(even) { background: #f1f4f7 }
img { width: 21.5rem; max-width: 100% }
.alert { background: #fdecea; border-left: 4px solid #b3261e; padding: .6rem 1rem }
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
    yield "Spatial effects", _fields(evaluation)
    if "breeding_values" not in tables:
        return
    values, labels = tables["breeding_values"], model.term().labels[:_EFFECTS_PLOTTED]
    columns = [f"{kind}_{label}" for label in labels for kind in ("ebv", "reliability")]
    columns = [c for c in (*columns, "ebv_index", "inbreeding") if c in values.columns]
    images = "".join(_image(plots.distribution(values, c), f"Distribution of {c}") for c in columns)
    yield "Breeding values", _bullets(computation(evaluation)) + images
    if "trends" in tables:
        yield (
            "Genetic trend",
            "".join(_image(plots.trend(tables["trends"], x), f"Trend of {x}") for x in labels),
        )
    if "validation" in tables:
        yield "Validation by the LR method", html_table(validation(evaluation))
    label, rows = top_animals(values, 20)
    yield f"Highest for {label}, {term_shown(model)}", html_table(rows)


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
