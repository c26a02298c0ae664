"""Leave out the genotypes of poorly called samples, report them, and put them back.

Single step does without such a genotype, because the pedigree relates the animal to the others. A
term on the markers alone needs a row for the animal, so it keeps the sample, and `Genotypes` adds
the variance of the missing calls to that row's diagonal.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from jaxblup.arrays import HostMask
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.genotypes.call_rates import has_too_few
from jaxblup.genotypes.genotypes import Genotypes
from jaxblup.genotypes.packing import missing_by_animal, unpack

_MANY = 0.25  # a share of the samples
_LOW_DEPTH = 0.6  # a warning follows if many samples have a lower call rate
_SAME_GAPS = 0.9  # a sample on another's chip lacks this share of the markers that the other lacks
_SMALLER_CHIP = (
    "If some animals are on a smaller chip, impute them, or keep only the markers that the chips "
    "share with --min-call-rate."
)


def screened(genotypes: Genotypes, source: str) -> Genotypes:
    """Apply the user's lowest call rate to newly read genotypes, or warn by the default rule."""
    limit = genotypes.min_animal_call_rate
    if limit is None:
        _warn_of_poor_samples(genotypes, source)
        _warn_if_many_calls_are_missing(genotypes, source)
        return genotypes
    if limit == 0:
        if genotypes.uncalled.any():
            uncalled = listing(genotypes.labels.filter(genotypes.uncalled))
            warn(f"{source} has no dose at all for {uncalled}.", DataWarning)
        return genotypes
    rates = genotypes.animal_call_rates
    is_below = rates < limit
    if is_below.all():
        raise InputError(
            f"No animal in {source} has a call rate of {limit:g}; the highest is "
            f"{rates.max():.3g}. Lower --min-animal-call-rate, or drop the poorly called markers "
            "with --min-call-rate."
        )
    if is_below.any():
        warn(
            f"{source}: the genotypes of {is_below.sum():,} animal(s) are left out, because their "
            f"call rate is under {limit:g}: {with_rates(genotypes.labels, rates, is_below)}. "
            "single_step() relates such an animal through the pedigree, and a term on the markers "
            "alone takes it as unrelated.",
            DataWarning,
        )
    return _without(genotypes, is_below)


def for_single_step(genotypes: Genotypes) -> Genotypes:
    """The genotypes without the poorly called samples, with frequencies from the others."""
    is_poor = genotypes.poorly_called
    return genotypes if is_poor.all() else _without(genotypes, is_poor)


def for_markers_alone(genotypes: Genotypes) -> Genotypes:
    """The genotypes with a row for every sample. One that the user's limit left out has no call."""
    left_out = genotypes.left_out
    if left_out is not None and genotypes.min_animal_call_rate:
        no_calls = np.full_like(left_out.codes, np.iinfo(left_out.codes.dtype).max)
        genotypes = replace(genotypes, left_out=replace(left_out, codes=no_calls))
    return as_read(genotypes)


def as_read(genotypes: Genotypes) -> Genotypes:
    """The genotypes with the samples that were left out, in the order of their source."""
    left_out, rows = genotypes.left_out, genotypes.left_out_rows
    if left_out is None or rows is None:
        return genotypes
    places = rows - np.arange(len(rows))
    order = np.insert(np.arange(len(genotypes)), places, len(genotypes) + np.arange(len(rows)))
    return replace(
        genotypes,
        labels=pl.concat([genotypes.labels, left_out.labels]).gather(order),
        codes=np.insert(genotypes.codes, places, left_out.codes, axis=1),
        left_out=None,
        left_out_rows=None,
    )


def with_rates(labels: pl.Series, rates: np.ndarray, chosen: HostMask) -> str:
    """The chosen samples for a message, with their call rates and the worst first."""
    rows = np.flatnonzero(chosen)
    rows = rows[np.argsort(rates[rows], kind="stable")]
    return listing(
        f"{label} ({rate:.0%})" if rate else f"{label} (no dose at all)"
        for label, rate in zip(labels.gather(rows), rates[rows])
    )


def _without(genotypes: Genotypes, unwanted: HostMask) -> Genotypes:
    def only(chosen: HostMask) -> Genotypes:
        codes = genotypes.codes.compress(chosen, axis=1)
        return replace(genotypes, labels=genotypes.labels.filter(chosen), codes=codes)

    if not unwanted.any():
        return genotypes
    return replace(only(~unwanted), left_out=only(unwanted), left_out_rows=np.flatnonzero(unwanted))


def _warn_of_poor_samples(genotypes: Genotypes, source: str) -> None:
    is_poor, rates = genotypes.poorly_called, genotypes.animal_call_rates
    if is_poor.all():
        warn(f"{source} has no dose at all for any animal.", DataWarning)
    elif is_poor.any():
        warn(
            f"{source}: {is_poor.sum():,} of {len(genotypes):,} animals have a far lower call rate "
            f"than the others: {with_rates(genotypes.labels, rates, is_poor)}. single_step() "
            "leaves their genotypes out, and relates them through the pedigree. A term on the "
            "markers alone uses the calls that they have, so their values are less reliable. "
            f"{_SMALLER_CHIP} --min-animal-call-rate sets another limit.",
            DataWarning,
        )


def _warn_if_many_calls_are_missing(genotypes: Genotypes, source: str) -> None:
    """Such samples are too many to leave out, but they still make G too small."""
    calls, markers = genotypes.calls_by_animal
    is_used = ~genotypes.poorly_called
    is_short = is_used & has_too_few(calls, markers, markers)
    many = max(_MANY * is_used.sum(), 1)
    if is_short.sum() < many:
        return
    remedy = _SMALLER_CHIP
    if not _shows_a_chip(genotypes, is_short):
        is_short &= calls < _LOW_DEPTH * markers
        remedy = "Impute the genotypes, or drop the poorly called markers with --min-call-rate."
    if is_short.sum() >= many:
        warn(
            f"{source}: {is_short.sum():,} of {len(genotypes):,} animals have a low call rate, "
            f"typically {np.median(calls[is_short]) / markers:.0%}, and are used all the same. A "
            "missing dose takes the marker's mean, so their relationships in G are too small, "
            f"which distorts variances and reliabilities. {remedy} Stating --min-animal-call-rate "
            "ends this warning.",
            DataWarning,
        )


def _shows_a_chip(genotypes: Genotypes, is_short: HostMask) -> bool:
    """Whether many of these samples lack the same markers, which they seldom do in sequence data.

    They are compared with the one whose number of calls is their median.
    """
    rows = np.flatnonzero(is_short)
    typical = rows[np.argsort(genotypes.calls_by_animal[0][rows])[len(rows) // 2]]
    _, is_called = unpack(genotypes.codes[:, [typical]], np.float32, genotypes.ploidy)
    lacked = ~is_called[: len(genotypes.markers), 0] & genotypes.counted_markers
    is_alike = missing_by_animal(genotypes.codes, lacked)[rows] >= _SAME_GAPS * lacked.sum()
    return bool(is_alike.sum() > max(_MANY * len(rows), 1))
