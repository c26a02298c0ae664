"""The rows of a fit's summary, as functions of the variances."""

from collections.abc import Callable
from functools import partial
from typing import Any

from jaxblup.estimation.layout import Layout
from jaxblup.exceptions import choose
from jaxblup.inference.ratios import Ratio
from jaxblup.model.variances import Variances

Quantity = Callable[[Variances], Any]


def named(name: str, layout: Layout, ratios: dict[str, dict[str, Ratio]]) -> Quantity:
    """A (co)variance needs no word before its label, and the only ratio of a kind none after."""
    known: dict[str, Quantity] = {}
    for place, (matrix, a, b) in enumerate(layout.entries):
        label, term = layout.label(place), layout.names[matrix]
        kind = "variance" if a == b else "covariance"
        known[label] = known[f"{kind} {label}"] = partial(_entry, term, a, b)
        if a != b:
            known[f"correlation {label}"] = partial(_correlation, term, a, b)
    for parameter, at in layout.slices.items():
        for element, place in enumerate(range(at.start, at.stop)):
            label = layout.label(place)
            known[label] = known[f"parameter {label}"] = partial(_element, parameter.key, element)
    for kind, own in ratios.items():
        for label, ratio in own.items():
            known[f"{kind} {label}"] = ratio.of
            if len(own) == 1:
                known[kind] = ratio.of
    return known[choose("quantity called", name, list(known))]


def _entry(term: str, a: int, b: int, variances: Variances) -> Any:
    return variances[term][a, b]


def _correlation(term: str, a: int, b: int, variances: Variances) -> Any:
    matrix = variances[term]
    return matrix[a, b] / (matrix[a, a] * matrix[b, b]) ** 0.5


def _element(key: str, place: int, variances: Variances) -> Any:
    return variances[key].ravel()[place]
