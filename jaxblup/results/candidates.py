"""Breeding values of new candidates, from their doses and the marker effects of a fit."""

from collections.abc import Callable

import numpy as np
import polars as pl

from jaxblup.arrays import HostIndex, HostMask, HostMatrix, HostVector
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.genotypes.call_rates import has_too_few
from jaxblup.genotypes.genotypes import ASSUMED, Genotypes
from jaxblup.genotypes.scale import Scale
from jaxblup.genotypes.screening import with_rates
from jaxblup.pedigree.pedigree import ONLY_GROUP, Pedigree
from jaxblup.results.marker_matching import match_markers
from jaxblup.spelling import respelt
from jaxblup.table import positions

_ERRORS_APART = 3  # standard errors between the candidates' mean dose and the fit's
_UNRELATED = 4  # the most that a batch counts as, since it may be one family


def values_from_markers(
    markers: pl.DataFrame, fitted: Scale, genotypes: Genotypes, min_call_rate: float | None = None
) -> pl.DataFrame:
    """base + Σ (dose − ploidy · frequency) · effect, over the markers that each candidate has.

    A candidate with a share of the fit's markers under `min_call_rate` gets no value.
    """
    ploidy = fitted.ploidy
    if genotypes.ploidy != ploidy:
        raise InputError(
            f"The candidates' genotypes have a ploidy of {genotypes.ploidy}, and the marker "
            f"effects are for a ploidy of {ploidy}."
        )
    place, swapped = match_markers(markers, genotypes)
    frequencies = markers["frequency"].to_numpy()
    means = ploidy * np.where(swapped, 1 - frequencies, frequencies)  # of the candidates' allele
    labels = [column for column in markers.columns if column.startswith("effect_")]
    effects = np.where(swapped, -1, 1)[:, None] * markers.select(labels).to_numpy()

    called = genotypes.call_rates[place] > 0
    to_doses = _reading(genotypes, fitted, genotypes.means[place][called], means[called])
    bases = (
        markers.get_column(label.replace("effect_", "base_", 1), default=[0.0]) for label in labels
    )
    values = np.tile([base[0] for base in bases], (len(genotypes), 1))
    calls = np.zeros(len(genotypes), int)
    for rows, codes, is_called in genotypes.blocks():
        here = np.flatnonzero((place >= rows.start) & (place < rows.stop))
        own = place[here] - rows.start
        centred = (to_doses(codes[own]) - means[here, None]) * is_called[own]
        values += centred.T @ effects[here]
        calls += is_called[own].sum(axis=0)
    values[_without_value(genotypes.labels, calls, len(place), min_call_rate)] = np.nan
    columns = {label.replace("effect_", "ebv_", 1): ebv for label, ebv in zip(labels, values.T)}
    return pl.DataFrame({"id": genotypes.labels, **columns}).fill_nan(None)


def _without_value(ids: pl.Series, calls: HostIndex, markers: int, limit: float | None) -> HostMask:
    """Which candidates fall under the user's lowest call rate. Without such a limit none does, and
    a warning names those that lack many of the fit's markers."""
    rates = calls / markers
    if limit is None:
        if (is_poor := has_too_few(calls, markers, markers)).any():
            warn(
                f"{is_poor.sum():,} candidate(s) have a low call rate at the markers of the fit: "
                f"{with_rates(ids, rates, is_poor)}. A missing dose takes the marker's mean, so "
                "their values are drawn towards the average. Impute their genotypes, or leave "
                "their values empty with min_animal_call_rate=.",
                DataWarning,
            )
        return np.zeros(len(ids), bool)
    if (is_below := rates < limit).any():
        warn(
            f"{is_below.sum():,} candidate(s) get no value, because their call rate at the markers "
            f"of the fit is under {limit:g}: {with_rates(ids, rates, is_below)}.",
            DataWarning,
        )
    return is_below


def with_polygenic(
    values: pl.DataFrame, polygenic: pl.DataFrame, pedigree: Pedigree | None
) -> pl.DataFrame:
    """Each candidate's own polygenic part, or else its parent average. An unknown parent has its
    group's, or zero, which is the genotyped animals' average."""
    ids, names = values["id"], values.columns[1:]
    own = _looked_up(ids, polygenic, "id", names)
    if pedigree is not None:
        rows = np.where(own[:, -1] > 0, positions(ids, pedigree.labels), -1)
        own[rows >= 0] = _inherited(pedigree, polygenic, names)[rows[rows >= 0]]
    if (is_guessed := own[:, -1] > 0).any():
        strangers = ids if pedigree is None else pedigree.labels
        known = polygenic["id"].drop_nulls()
        warn(
            f"The polygenic effects lack {is_guessed.sum():,} candidate(s), and a parent or group "
            f"of theirs, which gets the average polygenic part: {listing(ids.filter(is_guessed))}."
            + respelt(strangers.filter(positions(strangers, known) < 0), known),
            DataWarning,
        )
    return values.with_columns(values[name] + x for name, x in zip(names, own.T))


def _looked_up(labels: pl.Series, polygenic: pl.DataFrame, by: str, names: list[str]) -> HostMatrix:
    """A last column has the share that is only guessed: 1 for a label that is not there."""
    known = polygenic.drop_nulls(by)
    parts = np.pad(known.select(names).to_numpy(), ((0, 1), (0, 1)))
    parts[-1, -1] = 1
    return parts[positions(labels, known[by])]


def _inherited(pedigree: Pedigree, polygenic: pl.DataFrame, names: list[str]) -> HostMatrix:
    """For the pedigree's animals, as `_looked_up`."""
    of_animals = _looked_up(pedigree.labels, polygenic, "id", names)
    of_groups = _looked_up(pl.Series([*pedigree.groups, ONLY_GROUP]), polygenic, "group", names)
    of_groups[-1, -1] *= polygenic["group"].count() > 0  # for an unknown parent without a group
    values, ends = np.vstack([of_animals, of_groups]), np.cumsum(pedigree.widths)
    parents = np.where(pedigree.group_of >= 0, len(pedigree) + pedigree.group_of, pedigree.parents)
    # Of a new founder without a group nothing is known, and it may be a misspelt animal of the fit.
    is_traceable = (of_animals[:, -1] > 0) & (parents >= 0).any(axis=1)
    for start, end in zip(ends - pedigree.widths, ends):
        new = start + np.flatnonzero(is_traceable[start:end])
        values[new] = values[parents[new, 0]] / 2 + pedigree.dam_share * values[parents[new, 1]]
    return values


def _reading(
    genotypes: Genotypes, fitted: Scale, found: HostVector, expected: HostVector
) -> Callable[[np.ndarray], np.ndarray]:
    """From what the candidates hold to doses. `found` and `expected` are means by marker.

    A few candidates may not show their coding, and then take that of the fit. That is refused
    if their mean dose is far from the fit's, and another coding brings it nearer.
    """
    ploidy, as_read = fitted.ploidy, Scale("012", fitted.ploidy)
    if not len(found) or ASSUMED not in (genotypes.coding, fitted.coding):
        return as_read.doses
    highest = max(np.max(doses * called) for _, doses, called in genotypes.blocks())
    if genotypes.coding != ASSUMED:
        scale, rivals = as_read, [found / 2]
        doubt = (
            "The candidates have full doses, and the genotypes of the fit had none: the two look "
            "differently coded. Fit again with --genotype-coding, and --ploidy if it is not 2."
        )
    else:
        possible = [Scale(coding, ploidy) for coding in ("-101", "01") if highest <= 1]
        scale = fitted if fitted in possible else as_read
        lower_ploidy = found * ploidy / max(np.ceil(highest), 1)
        rivals = [found, lower_ploidy, *(other.doses(found) for other in possible)]
        low, high = scale.span
        doubt = (
            f"The candidates have no code above {highest:g}. Read as genotypes from {low} to "
            f"{high}, they are unlike those of the fit, and look like another coding or ploidy. "
            'State theirs: coding="012", "-101" or "01".'
        )
    gap = abs(np.mean(scale.doses(found) - expected))
    if any(abs(np.mean(rival - expected)) < gap for rival in rivals):
        variance = (expected * (1 - expected / ploidy)).sum() / min(len(genotypes), _UNRELATED)
        if gap > _ERRORS_APART * np.sqrt(variance) / len(expected):
            raise InputError(doubt)
        warn(doubt, DataWarning)
    return scale.doses
