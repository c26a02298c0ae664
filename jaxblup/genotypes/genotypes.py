"""The genotypes of some animals, with each marker's frequency and whether it is used."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxblup.arrays import HostIndex, HostMask, HostMatrix, HostVector
from jaxblup.exceptions import InputError
from jaxblup.genotypes.call_rates import far_below_the_others
from jaxblup.genotypes.packing import (
    CELLS_AT_ONCE,
    Codes,
    markers_per_row,
    missing_by_animal,
    pack_markers,
    sums,
    sums_of_squares,
    unpack,
)
from jaxblup.kernels.blas import safe_blas

HIGHEST_PLOIDY = 24
ASSUMED = "assumed"  # the coding of a table that was read as doses, though none is a full dose


class _Counts(NamedTuple):
    calls: HostIndex
    call_rates: HostVector
    means: HostVector
    uncalled: HostMask


@dataclass(frozen=True, eq=False, repr=False)
class Genotypes:
    """Allele doses, packed. They come from `read_genotypes`.

    Attributes:
        markers: (markers,) names.

    Example:
        >>> genotypes = jb.read_genotypes({"id": ["a", "b"], "snp1": [0, 2], "snp2": [2, 2]})
        >>> genotypes.kept
        array([ True, False])
    """

    labels: pl.Series
    markers: pl.Series
    alleles: pl.Series | None  # the allele that each dose counts, where the file says
    codes: Codes
    min_call_rate: float = 0.0
    min_frequency: float = 0.0
    ploidy: int = 2
    coding: str = "012"  # of the source: "012", "-101", "01" or ASSUMED. `codes` are always doses.
    # A row a marker, with those of these columns that the source gives: other_allele, chromosome,
    # position, and numbered_of, the count of markers, for one whose name is only its place.
    sites: pl.DataFrame | None = None
    weights: HostVector | None = None  # of the markers in G
    excluded: HostMask | None = None  # the markers that PLINK marks with a negative position
    min_animal_call_rate: float | None = None  # None stands for the rule in `call_rates.py`
    left_out: Genotypes | None = None  # the poorly called samples, which `labels` then lacks
    left_out_rows: HostIndex | None = None  # where those samples stood in the source
    # Whether every fraction stands in for a VCF's missing call. Files saved earlier have None.
    has_filled_calls: bool | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        dropped = [
            f"{rows.sum():,} {reason}" for reason, rows in self.dropped.items() if rows.any()
        ]
        if self.left_out is not None:
            dropped.append(f"{len(self.left_out):,} poorly called animal(s)")
        markers = f"{self.kept.sum():,} of {len(self.markers):,} markers"
        text = f"genotypes: {len(self):,} animals, {markers}"
        text += ", weighted" * (self.weights is not None)
        text += f", ploidy {self.ploidy}" * (self.ploidy != 2)
        text += {"-101": ", coded -1/0/1", "01": ", coded 0/1"}.get(self.coding, "")
        return text + (f" (dropped: {', '.join(dropped)})" if dropped else "")

    @property
    def ids(self) -> np.ndarray:
        """(animals,) strings."""
        return self.labels.to_numpy()

    def marker_table(self) -> pl.DataFrame:
        """What tells the markers apart: marker, allele where it is known, and `sites`."""
        table = pl.DataFrame({"marker": self.markers})
        if self.alleles is not None:
            table = table.with_columns(allele=self.alleles)
        return table if self.sites is None else table.with_columns(self.sites.get_columns())

    def require_diploid(self, user: str) -> None:
        if self.ploidy != 2:
            raise InputError(
                f"{user} is for diploids, and the genotypes have a ploidy of {self.ploidy}. "
                "Use genomic(), or related() with a matrix of your own."
            )

    def blocks(self, dtype: Any = np.float64, least: int = 4) -> Iterator[tuple[slice, Any, Any]]:
        """Some markers at a time: which, their doses, and where they were called."""
        per_row = markers_per_row(self.codes)
        step = max(CELLS_AT_ONCE // len(self), least) // per_row
        for first in range(0, len(self.codes), step):
            rows = slice(first * per_row, min((first + step) * per_row, len(self.markers)))
            doses, called = unpack(self.codes[first : first + step], dtype, self.ploidy)
            yield rows, doses[: rows.stop - rows.start], called[: rows.stop - rows.start]

    def centred(self, means: HostVector, least: int = 4) -> Iterator[tuple[slice, HostMatrix]]:
        """Dose − mean, and so zero for a missing dose."""
        for rows, doses, called in self.blocks(least=least):
            yield rows, (doses - means[rows, None]) * called

    def without_filled_calls(self) -> Genotypes:
        """These genotypes, with a call missing again wherever a fraction stands in for it."""
        if not self.has_filled_calls:
            return self
        blocks = (
            np.where(called & (doses == doses.round()), doses, np.nan)
            for _, doses, called in self.blocks()
        )
        codes = pack_markers(chain.from_iterable(blocks), len(self), self.ploidy)
        return replace(self, codes=codes, has_filled_calls=False)

    @cached_property
    def _counts(self) -> _Counts:
        """Each marker's call rate and mean dose, and the animals without any call."""
        calls, totals, any_call = sums(self.codes, len(self.markers), self.ploidy)
        # The empty rows of samples that the user's limit left out do not count against a marker.
        samples = max(any_call.sum(), 1) if self.min_animal_call_rate else len(self)
        return _Counts(calls, calls / samples, totals / np.maximum(calls, 1), ~any_call)

    @property
    def call_rates(self) -> HostVector:
        return self._counts.call_rates

    @property
    def means(self) -> HostVector:
        """The observed allele frequencies, times the ploidy."""
        return self._counts.means

    @property
    def uncalled(self) -> HostMask:
        return self._counts.uncalled

    @property
    def counted_markers(self) -> HostMask:
        """The markers over which an animal's call rate is taken.

        A marker that is dropped for its own call rate does not count, unless every marker is.
        """
        counted = (self.call_rates > 0) & (self.call_rates >= self.min_call_rate)
        return counted if counted.any() else np.ones_like(counted)

    @cached_property
    def calls_by_animal(self) -> tuple[HostIndex, int]:
        """Each animal's number of calls, and the number of markers that they are counted over."""
        markers = int(self.counted_markers.sum())
        return markers - missing_by_animal(self.codes, self.counted_markers), markers

    @property
    def animal_call_rates(self) -> HostVector:
        calls, markers = self.calls_by_animal
        return calls / markers

    @cached_property
    def poorly_called(self) -> HostMask:
        """(animals,): whether each has too few calls to be treated as a complete sample."""
        if self.min_animal_call_rate == 0 or self.left_out is not None:
            return np.zeros(len(self), bool)
        if self.min_animal_call_rate is not None:
            return self.uncalled
        return far_below_the_others(*self.calls_by_animal)

    def sum_where_missing(self, by_marker: HostVector) -> HostVector:
        """(animals,): the sum over a poorly called animal's missing markers, and 0 for others."""
        total, is_poor = np.zeros(len(self)), self.poorly_called
        if is_poor.any():
            codes = self.codes.compress(is_poor, axis=1)
            poor = replace(self, labels=self.labels.filter(is_poor), codes=codes)
            total[is_poor] = sum(by_marker[rows] @ ~called for rows, _, called in poor.blocks())
        return total

    def unseen_variances(self) -> HostVector | None:
        """What the missing doses of the poorly called animals would add to the diagonal of G.

        A missing dose deviates from the marker's mean by an unknown amount, which has the variance
        of the marker's calls. With it, an animal without any call is unrelated to the others, and
        has their mean variance. The result is None if no animal is poorly called.
        """
        if not self.poorly_called.any():
            return None
        squares = sums_of_squares(self.codes, len(self.markers), self.ploidy)
        variances = squares / np.maximum(self._counts.calls, 1) - self.means**2
        return self.sum_where_missing(self.shares() * np.maximum(variances, 0))

    @cached_property
    def dropped(self) -> dict[str, HostMask]:
        """The markers that are not used, by the first reason for that."""
        rate = self.call_rates
        minor = np.minimum(self.means, self.ploidy - self.means) / self.ploidy
        tests = {} if self.excluded is None else {"with a negative position": self.excluded}
        tests |= {
            "never called": rate == 0,
            "monomorphic": minor <= 0,
            f"with a call rate under {self.min_call_rate:g}": rate < self.min_call_rate,
            f"with a minor frequency under {self.min_frequency:g}": minor < self.min_frequency,
        }
        if self.weights is not None:
            tests["with a weight of 0"] = self.weights == 0
        first = np.array([*tests.values(), np.ones(len(rate), bool)]).argmax(axis=0)
        return {reason: first == i for i, reason in enumerate(tests)}

    @cached_property
    def kept(self) -> HostMask:
        """(markers,): whether each is used."""
        return ~np.any(list(self.dropped.values()), axis=0)

    @property
    def scale(self) -> float:
        """ploidy · Σ p (1 − p), without any weights."""
        return float((self.means * (1 - self.means / self.ploidy))[self.kept].sum())

    def centres(self, from_half: bool = False) -> HostVector:
        """The doses of the base: the observed means, or those of frequencies of ½."""
        return np.full(len(self.markers), self.ploidy / 2) if from_half else self.means

    def shares(self, from_half: bool = False) -> HostVector:
        """D in G = Z D Z': each marker's weight, over ploidy · Σ weight · p (1 − p)."""
        centres, weights = self.centres(from_half), 1.0 if self.weights is None else self.weights
        return self.kept * weights / (self.kept * weights @ (centres * (1 - centres / self.ploidy)))

    def dense_relationship(self, from_half: bool = False) -> HostMatrix:
        """VanRaden's first G = Z Z' / scale, summed over blocks of markers, with any
        `unseen_variances` on its diagonal."""
        from scipy.linalg.blas import dsyrk

        total = np.zeros((len(self), len(self)), order="F")
        roots, offsets = np.sqrt(self.shares(from_half)), self.means - self.centres(from_half)
        with safe_blas(len(self)):
            for rows, z in self.centred(self.means, least=1024):
                if from_half:
                    z += offsets[rows, None]
                z *= roots[rows, None]
                total = dsyrk(1.0, z.T, 1.0, total, overwrite_c=True)
        for column in range(len(self)):  # dsyrk fills the upper triangle
            total[column + 1 :, column] = total[column, column + 1 :]
        if (unseen := self.unseen_variances()) is not None:
            total[np.diag_indices(len(self))] += unseen
        return total.T
