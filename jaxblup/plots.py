"""The report's plots. Each returns a matplotlib `Figure`, and needs no display."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator
from scipy.special import ndtri

from jaxblup.arrays import to_host
from jaxblup.covariance.autoregressive import Autoregressive
from jaxblup.exceptions import InputError, choose
from jaxblup.inference.fit import Fit
from jaxblup.model.model import Model
from jaxblup.model.named import at_variances
from jaxblup.model.variances import GivenVariances, correlations_of
from jaxblup.solve.solution import Solution, require_own

__all__ = [
    "convergence",
    "correlations",
    "curve",
    "distribution",
    "field",
    "quantiles",
    "residuals",
    "trend",
]
_BLUE, _RED = "#2f6690", "#b3261e"
_POINTS = 600  # drawn one by one
_LINES_NAMED = 8
_CELLS_NAMED, _CELLS_NUMBERED = 40, 8  # along a side of a heat map
_CELLS_DRAWN = 400  # likewise of a field
_DASHES = ("-", "--", ":", "-.")
Fits = Fit | Sequence[Fit] | Mapping[str, Fit]


def _axes(x: str, y: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(4.4, 3.0))
    axes = figure.add_axes((0.2, 0.17, 0.76, 0.77))
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel(x[:60], parse_math=False)
    axes.set_ylabel(y[:40], parse_math=False)
    axes.locator_params(nbins=5)
    return figure, axes


def _legend(axes: Axes, labels: list[str]) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if len(labels) <= _LINES_NAMED:
        names = [f" {label[:40]}" for label in labels]  # the space keeps one that starts with _
        for text in axes.legend(axes.lines, names, frameon=False, fontsize=8).get_texts():
            text.set_parse_math(False)


def convergence(fit: Fits, *more: Fit) -> Figure:
    """Each variance by round, as a multiple of its estimate in the first fit.

    Args:
        fit: From `reml`. Several go in a list, or in a dict by name.
        more: Further fits.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> figure = jb.plots.convergence(jb.reml(model), jb.reml(model, start=variances))
    """
    fits = _by_name(fit, more)
    first = next(iter(fits.values()))
    figure, axes = _axes("REML round", "variance / its estimate")
    unit = _variance_paths(first)
    for label, path in unit.items():  # a variance that ends at zero is shown against its start
        final = first.uncertainty.values[_labels(first).index(label)]
        unit[label] = final or path[0] or 1
    labels = []
    for place, (name, one) in enumerate(fits.items()):
        paths = _variance_paths(one)
        if paths.keys() != unit.keys():
            raise InputError("The fits of one plot need the same variances.")
        for rank, (label, path) in enumerate(paths.items()):
            style: dict[str, Any] = {
                "color": f"C{place}",
                "linestyle": _DASHES[rank % len(_DASHES)],
            }
            marker = "." if len(path) < 30 else None
            rounds = np.arange(1, len(path) + 1)
            axes.plot(rounds, path / unit[label], marker=marker, **(style if len(fits) > 1 else {}))
            labels.append(f"{name}: {label}" if len(fits) > 1 else label)
    axes.set_yscale("log")
    for formatter in (axes.yaxis.set_major_formatter, axes.yaxis.set_minor_formatter):
        formatter(lambda y, _: f"{y:g}" if f"{y:e}"[0] in "125" else "")
    _legend(axes, labels)
    return figure


def _by_name(fits: Fits, more: tuple[Fit, ...]) -> dict[str, Fit]:
    """Fits without names are called after their methods."""
    if isinstance(fits, Mapping) and not more:
        named = dict(fits)
    else:
        listed: list[Any] = [*(fits if isinstance(fits, Sequence) else [fits]), *more]
        if not all(isinstance(one, Fit) for one in listed):
            raise InputError("Give fits from reml: one, several, a list, or a dict by name.")
        methods = [one.method for one in listed]
        unique = len(set(methods)) == len(methods)
        named = {m if unique else f"{m} {i + 1}": listed[i] for i, m in enumerate(methods)}
    if not named:
        raise InputError("There is no fit to plot.")
    return named


def _labels(fit: Fit) -> list[str]:
    return [fit.layout.label(j) for j in range(len(fit.layout.entries))]


def _variance_paths(fit: Fit) -> dict[str, Any]:
    path = np.array([fit.layout.vector(past["variances"]) for past in fit.history])
    places = zip(_labels(fit), fit.layout.entries, path.T)
    return {
        label: values
        for label, (_, row, column), values in places
        if row == column and values.any()
    }


def distribution(table: pl.DataFrame, column: str) -> Figure:
    """A histogram of one column.

    Args:
        table: From `breeding_values`.
        column: Its name.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> figure = jb.plots.distribution(jb.breeding_values(model, solution), "ebv_weight")
    """
    values = table[choose("column", column, table.columns)].to_numpy()
    values = values[np.isfinite(values)]
    figure, axes = _axes(column, "animals")
    low, high = (values.min(), values.max()) if len(values) else (0, 0)
    flat = high - low <= 1e-9 * max(abs(low), abs(high))
    counts, edges = np.histogram(values, 40, (low, low + max(abs(low), 1)) if flat else (low, high))
    axes.stairs(counts, edges, fill=True, color=_BLUE)
    if column == "inbreeding":  # most animals have none
        axes.set_yscale("log")
        axes.minorticks_off()
        axes.set_ylim(bottom=0.7)
    axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    return figure


def trend(trends: pl.DataFrame, effect: str) -> Figure:
    """An effect's mean breeding value and mean Mendelian term, by year of birth.

    Args:
        trends: From `jaxblup.trends`. With standard errors, a 95% band is drawn.
        effect: Its label.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> figure = jb.plots.trend(jb.trends(model, solution), "weight")
    """
    effects = [name.removeprefix("ebv_") for name in trends.columns if name.startswith("ebv_")]
    choose("effect", effect, effects)
    figure, axes = _axes("year of birth", effect)
    names = {"ebv": "mean breeding value", "mendelian": "mean Mendelian term"}
    kinds = [kind for kind in names if f"{kind}_{effect}" in trends.columns]
    for kind in kinds:
        axes.plot(trends["born"], trends[f"{kind}_{effect}"], ".-")
    if f"std_error_{effect}" in trends.columns:
        _band(axes, trends["born", f"ebv_{effect}", f"std_error_{effect}"])
    _legend(axes, [names[kind] for kind in kinds])
    return figure


def _band(axes: Axes, table: pl.DataFrame) -> None:
    """From x, y and its standard error. Gaps in that are bridged."""
    x, y, error = table.to_numpy().astype(float).T
    if (known := ~np.isnan(error)).any():
        reach = ndtri(0.975) * np.interp(x, x[known], error[known])
        axes.fill_between(x, y - reach, y + reach, color=_BLUE, alpha=0.2, linewidth=0)


def _of_trait(table: pl.DataFrame, trait: str | None) -> tuple[str, pl.DataFrame]:
    traits = table["trait"].unique(maintain_order=True).to_list()
    name = choose("trait", trait or traits[0], traits)
    return name, table.filter(trait=name)


def curve(table: pl.DataFrame, kind: str = "heritability", trait: str | None = None) -> Figure:
    """A random regression's heritability, with a 95% band, or its variances.

    Args:
        table: From `variance_curve`, over one covariate.
        kind: "heritability" or "variance".
        trait: By default the first.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> aged = records.with_columns(age=1.5 * (records["id"].rank() % 9))
        >>> curved = jb.build_model("weight ~ animal(1 + age | id)", aged, pedigree=pedigree)
        >>> known = jb.reml(curved, fixed={"animal": [[1, 0], [0, 0.01]], "residual": 3})
        >>> figure = jb.plots.curve(jb.variance_curve(known, {"age": range(13)}))
    """
    (trait, table), column = _of_trait(table, trait), table.columns[0]
    if not table[column].dtype.is_numeric():
        raise InputError("A curve needs points along a covariate, in the table's first column.")
    figure, axes = _axes(column, f"{choose('kind', kind, ('heritability', 'variance'))} of {trait}")
    table = table.sort(column)
    for name in ["heritability"] if kind == "heritability" else ["genetic", "phenotypic"]:
        axes.plot(table[column], table[name])
    if kind == "heritability":
        _band(axes, table[column, "heritability", "std_error"])
    else:
        _legend(axes, ["genetic", "phenotypic"])
    axes.set_ylim(0, min(axes.get_ylim()[1], 1 if kind == "heritability" else np.inf))
    return figure


def residuals(table: pl.DataFrame, trait: str | None = None) -> Figure:
    """Studentised residuals against fitted values, as points or, if many, as their density.
    Outliers are red.

    Args:
        table: From `jaxblup.residuals`.
        trait: By default the first.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> figure = jb.plots.residuals(jb.residuals(jb.reml(model)))
    """
    trait, table = _of_trait(table, trait)
    table = table.drop_nulls("studentised")
    figure, axes = _axes(f"fitted {trait}", "studentised residual")
    usual, far = table.filter(~pl.col("outlier")), table.filter("outlier")
    x, y = usual["fitted"].to_numpy(), usual["studentised"].to_numpy()
    if len(usual) <= _POINTS:
        axes.plot(x, y, ".", color=_BLUE, markersize=3, alpha=0.6)
    else:
        counts, across, up = np.histogram2d(x, y, (60, 40))
        style: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "none"}
        style["extent"] = (across[0], across[-1], up[0], up[-1])
        image = axes.imshow(
            np.ma.log(counts.T), "Blues", vmin=-np.log(counts.max() + 1) / 2, **style
        )
        image.sticky_edges.x[:], image.sticky_edges.y[:] = [], []
    far = far.top_k(_POINTS // 4, by=pl.col("studentised").abs())
    axes.plot(far["fitted"], far["studentised"], ".", color=_RED)
    axes.axhline(0, color="grey", linewidth=0.6)
    axes.autoscale()
    return figure


def quantiles(table: pl.DataFrame, trait: str | None = None) -> Figure:
    """The studentised residuals' quantiles against the normal's. Of many, all the outermost and
    some of the others are drawn.

    Args:
        table, trait: As in `residuals`.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> figure = jb.plots.quantiles(jb.residuals(jb.reml(model)))
    """
    trait, table = _of_trait(table, trait)
    values = table["studentised"].drop_nulls().sort().to_numpy()
    expected = ndtri((np.arange(len(values)) + 0.5) / len(values))
    steps = np.round(expected * _POINTS / 20)
    shown = np.unique(steps, return_index=True)[1]
    figure, axes = _axes("normal quantile", f"studentised {trait}")
    axes.axline((0, 0), slope=1, color="grey", linewidth=0.6)
    shown = np.union1d(shown, np.arange(len(values))[-1:])
    axes.plot(expected[shown], values[shown], ".", color=_BLUE, markersize=3)
    return figure


def correlations(model: Model, variances: GivenVariances | Fit, term: str | None = None) -> Figure:
    """A heat map of the correlations among a term's traits or environments. An effect without
    variance is left blank.

    Args:
        model: From `build_model`.
        variances: By term name. Or a `Fit`; what it could not estimate is then left blank too.
        term: A random term, or "residual"; by default the first genetic one.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> maternal = jb.build_model("weight ~ animal(id, dam)", records, pedigree=pedigree)
        >>> given = {"animal": [[2, -0.5], [-0.5, 1]], "residual": 3}
        >>> figure = jb.plots.correlations(maternal, given)
    """
    name = model.term().name if term is None else term
    given = variances.variances if isinstance(variances, Fit) else variances
    labels, matrix = model.effects(name), to_host(at_variances(model, given)[1][name])
    is_known = np.outer(matrix.diagonal() > 0, matrix.diagonal() > 0)
    if isinstance(variances, Fit):
        is_known &= ~np.isnan(variances.correlations(name).standard_error)
    values = np.where(is_known, correlations_of(matrix), np.nan)
    figure, axes = _map(f"correlations of {name}")
    figure.colorbar(axes.imshow(values, "RdBu_r", vmin=-1, vmax=1, interpolation="none"))
    stem = os.path.commonprefix(labels).rpartition("_")[0]  # the trait, before its environments
    names = [label.removeprefix(f"{stem}_")[:20] for label in labels]
    shown = range(0, len(labels), -(-len(labels) // _CELLS_NAMED))
    style: dict[str, Any] = {"parse_math": False, "fontsize": min(8, 160 / len(shown))}
    axes.set_xticks(shown, [names[place] for place in shown], rotation=90, **style)
    axes.set_yticks(shown, [names[place] for place in shown], **style)
    for (row, column), value in np.ndenumerate(values if len(labels) <= _CELLS_NUMBERED else []):
        colour = "white" if abs(value) > 0.6 else "black"
        text = "" if np.isnan(value) else f"{value:.2f}"
        axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=7)
    return figure


def field(
    model: Model, solution: Solution, term: str | None = None, effect: str | None = None
) -> Figure:
    """The predicted effects of an ar1() term: a map, or a line if it has one direction.

    Args:
        model: From `build_model`.
        solution: From `blup` on this model.
        term: By default the first ar1() term.
        effect: Its label; by default the first.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> plots = {"col": [1, 2, 1, 2], "row": [1, 1, 2, 2], "y": [3.0, 4.5, 4.0, 6.5]}
        >>> trial = jb.build_model("y ~ ar1(col, row)", plots)
        >>> given = {"spatial": 1, "spatial.col": 0.6, "spatial.row": 0.4, "residual": 1}
        >>> figure = jb.plots.field(trial, jb.blup(trial, given))
    """
    require_own(model, solution)
    grids = {t.name: t.structure for t in model.terms if isinstance(t.structure, Autoregressive)}
    if not grids:
        raise InputError("The model has no ar1() term.")
    name = choose("ar1() term", term or next(iter(grids)), list(grids))
    grid, labels = grids[name], model.effects(name)
    effect = choose("effect", effect or labels[0], labels)
    values = to_host(solution.effects[name])[:, labels.index(effect)].reshape(grid.shape)
    first = [int(position) for position in model.description.terms[name].levels[0].split(":")]
    if len(grid.shape) == 1:
        figure, axes = _axes(grid.axes[0], f"{name}: {effect}")
        axes.plot(first[0] + np.arange(len(values)), values, color=_BLUE, linewidth=1)
        return figure
    figure, axes = _map(f"{name}: {effect}")
    left, bottom = (position - 0.5 for position in first)
    extent = (left, left + grid.shape[0], bottom, bottom + grid.shape[1])
    reach, fits = abs(values).max() or 1, max(grid.shape) <= _CELLS_DRAWN
    style: dict[str, Any] = {"vmin": -reach, "vmax": reach, "extent": extent, "origin": "lower"}
    style |= {"aspect": "auto", "interpolation": "none" if fits else "antialiased"}
    figure.colorbar(axes.imshow(values.T, "BrBG", **style))
    for axis, label in zip((axes.xaxis, axes.yaxis), grid.axes):
        axis.set_label_text(label[:40], parse_math=False)
        axis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


def _map(title: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(4.4, 3.6), layout="constrained")
    axes = figure.add_subplot()
    axes.set_title(title[:50], parse_math=False, fontsize=10)
    return figure, axes
