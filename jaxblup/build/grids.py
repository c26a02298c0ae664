"""The terms of ar1(): one for each site, on a grid that spans the records' positions."""

import math
from dataclasses import replace

import numpy as np
import polars as pl

from jaxblup import limits
from jaxblup.arrays import HostIndex, HostMask
from jaxblup.build.overlaid_fields import warn_of_overlaid_fields
from jaxblup.build.records import Weights
from jaxblup.covariance.autoregressive import Autoregressive
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.model.description import Source
from jaxblup.model.random import Incidence
from jaxblup.model.terms import Formula, RandomSpec
from jaxblup.table import Table, sorted_levels

_START = 0.3  # the correlation of the nearest plots
_STRAYS, _FAR = 3, 10  # so few records, so many steps from all others, look mistyped
_CELLS_A_RECORD, _FEW_CELLS = 100, 100_000


def by_sites(formula: Formula, table: Table) -> Formula:
    """The formula with one ar1 term for each site that has positions, named in its `site`."""
    grids = dict.fromkeys(spec for spec in formula.specs if spec.is_grid)
    fields = {spec: _fields_of(formula, spec, table) for spec in grids}
    equations = []
    for equation in formula.equations:
        random = tuple(
            replace(field, position=spec.position)
            for spec in equation.random
            for field in fields.get(spec, [spec])
        )
        names = [spec.name for spec in random]
        for spec in (spec for spec in random if names.count(spec.name) > 1):
            message = f"Two terms are called '{spec.name}'; give one name=\"...\"."
            raise formula.fault(spec.position, message)
        equations.append(replace(equation, random=random))
    return replace(formula, equations=tuple(equations))


def _fields_of(formula: Formula, spec: RandomSpec, table: Table) -> list[RandomSpec]:
    """The terms that one ar1() stands for: itself, or one for each site."""
    names = spec.keys[0].names
    cells = pl.DataFrame({str(axis): table.positions(name) for axis, name in enumerate(names)})
    positions = " and ".join(f"'{name}'" for name in names)
    if cells.drop_nulls().is_empty():
        message = f"No record has a position in {positions}, so '{spec.name}' has no grid."
        raise formula.fault(spec.position, message)
    if spec.by:
        sites, reason = table.labels(spec.by), f"'{spec.name}' needs each record's site"
        _refuse_missing(table, spec.by, sites.is_null().to_numpy(), reason)
        cells = cells.with_columns(site=sites)
    if not spec.is_residual:  # without a nugget, any shared plot is an error
        warn_of_overlaid_fields(formula, spec, cells, table)
    if not spec.by:
        return [spec]
    levels, placed = sorted_levels(sites), set(cells.drop_nulls()["site"].unique())
    limits.enforce(f"sites of '{spec.name}'", len(placed), limits.SITES)
    if unplaced := [level for level in levels if level not in placed]:
        fact = f"{table.source}: no record of {spec.by} {listing(unplaced)} has a position"
        if spec.is_residual:
            raise InputError(
                f"{fact} in {positions}, and nugget=false needs each position. Keep the nugget, or "
                "leave those records out."
            )
        warn(
            f"{fact} in {positions}, so '{spec.name}' has no field there. Those records keep all "
            "their other effects.",
            DataWarning,
        )
    return [
        replace(spec, name=f"{spec.name}:{level}", options=(*spec.options, ("site", level)))
        for level in levels
        if level in placed
    ]


def site_of(spec: RandomSpec) -> tuple[str, str] | None:
    return (spec.by, dict(spec.options)["site"]) if spec.by else None


def check_nuggets(formula: Formula, weights: Weights, residual_by: str | None) -> None:
    """A term without a nugget must give every value a variance, and R then has no part to play."""
    for spec in (spec for spec in formula.specs if spec.is_residual):
        own = [[s.name for s in e.random if s.is_residual] for e in formula.equations]
        refusals = {
            "must be in every trait's model, and only once": any(n != [spec.name] for n in own),
            "cannot have regressors": bool(spec.regressors),
            "cannot go with weights, which divide the nugget": bool(weights),
            "cannot go with residual classes; by= gives each site its own": bool(residual_by),
            'cannot have cov="rank", which is singular': (spec.cov or "").startswith("rank"),
        }
        for reason in (reason for reason, applies in refusals.items() if applies):
            raise formula.fault(spec.position, f"ar1(nugget=false) is the residual: it {reason}.")


def grid_for(spec: RandomSpec, cells: pl.DataFrame) -> tuple[pl.DataFrame, Autoregressive]:
    """Every cell's positions, and the structure. A cell without a record is a level too."""
    names, spans, starts = spec.keys[0].names, [], {}
    for name, column in zip(names, cells.drop_nulls().cast(pl.Int64)):
        positions, counts = np.unique(column.to_numpy(), return_counts=True)
        spans.append(range(int(positions[0]), int(positions[-1]) + 1))
        starts[name] = _START ** (1 / np.diff(positions).min()) if len(positions) > 1 else _START
        if len(positions) > 2:
            _warn_of_gaps(spec.name, name, positions, counts)
    shape = tuple(map(len, spans))
    extent = " and ".join(f"'{n}' runs from {s[0]:,} to {s[-1]:,}" for n, s in zip(names, spans))
    most = min(max(_CELLS_A_RECORD * len(cells), _FEW_CELLS), limits.GRID)
    advice = f"{extent}; positions count plots or days, in steps of 1."
    limits.enforce(f"cells in the grid of '{spec.name}'", math.prod(shape), most, advice)
    places = np.meshgrid(*(np.arange(span.start, span.stop) for span in spans), indexing="ij")
    every = pl.DataFrame({str(axis): own.ravel() for axis, own in enumerate(places)})
    return every.cast(pl.String), Autoregressive(names, shape, starts)  # type: ignore[arg-type]


def _warn_of_gaps(term: str, column: str, positions: HostIndex, counts: HostIndex) -> None:
    gaps = np.diff(positions)
    if (step := np.gcd.reduce(gaps)) > 1:
        warn(
            f"The positions in '{column}' are all {step} apart, or a multiple of that. The "
            f"correlation of '{term}' is that of a step of 1, and its sign may be open.",
            DataWarning,
        )
    after = gaps.argmax() + 1
    for side in (slice(after), slice(after, None)):
        if counts[side].sum() <= _STRAYS and gaps.max() > max(gaps.sum() - gaps.max(), _FAR):
            warn(
                f"In '{column}', {listing(positions[side])} lies {gaps.max():,} from all other "
                f"positions of '{term}'. If that is mistyped, correct it.",
                DataWarning,
            )


def is_unrepeated(spec: RandomSpec, source: Source, part: Incidence, table: Table) -> bool:
    """Whether each record has a cell to itself. Without a nugget it must."""
    index, known = np.asarray(part.index), part.known()
    is_shared = known & (np.bincount(index, known)[index] > 1)
    if spec.is_residual:
        for name, column in zip(source.key.names, source.cells(table)):
            is_missing = column.is_null().to_numpy() & source.is_within(table)
            _refuse_missing(table, name, is_missing, "nugget=false needs each position")
        if is_shared.any():
            on_first = is_shared & (index == index[is_shared][0])
            raise _shared_plots(spec, source, table, on_first, is_shared)
    return not (is_shared.any() or spec.regressors)


def _shared_plots(
    spec: RandomSpec, source: Source, table: Table, first: HostMask, every: HostMask
) -> InputError:
    cell = source.cells(table).row(int(first.argmax()))
    plot = ", ".join(f"{name} {position}" for name, position in zip(source.key.names, cell))
    others = np.sort(table.lines[every & ~first])
    more = f" So do {table.unit}s {listing(others)}, on other plots." * bool(len(others))
    by_site = " If they are of several sites, add by=site." * (not spec.by)
    return InputError(
        f"{table.source}: {table.unit}s {listing(np.sort(table.lines[first]))} share the plot at "
        f"{plot}, which '{spec.name}' allows only with a nugget.{more}{by_site}"
    )


def _refuse_missing(table: Table, column: str, is_missing: HostMask, reason: str) -> None:
    if is_missing.any():
        lines = listing(np.sort(table.lines[is_missing]))
        raise InputError(f"{table.source}: '{column}' is missing ({table.unit} {lines}); {reason}.")
