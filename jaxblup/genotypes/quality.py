"""Signs of mixed-up samples."""

import numpy as np

from jaxblup.arrays import HostIndex, HostVector
from jaxblup.exceptions import DataWarning, listing, warn
from jaxblup.genotypes.genotypes import Genotypes
from jaxblup.genotypes.packing import markers_per_row, unpack
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.pedigree.tracing import Parents
from jaxblup.table import positions

_MARKERS_COMPARED = 1_000
_FEWEST_MARKERS = 50
_BAND = 32
_DUPLICATE = 0.02  # share of doses that differ
_CONFLICT = 0.015  # share of doses that the parent rules out


def _panel(genotypes: Genotypes) -> np.ndarray:
    """(animals, markers) whole doses, -1 if missing, for markers from all over the genome."""
    per_row, count = markers_per_row(genotypes.codes), len(genotypes.codes)
    rows = np.unique(np.linspace(0, count - 1, _MARKERS_COMPARED // per_row).astype(int))
    markers = (rows[:, None] * per_row + np.arange(per_row)).ravel()
    usable = np.isin(markers, np.flatnonzero(genotypes.kept))
    by_animal = np.ascontiguousarray(genotypes.codes[rows].T)
    every_code = np.arange(np.iinfo(by_animal.dtype).max + 1, dtype=by_animal.dtype)
    doses, called = unpack(every_code[None], np.float32, genotypes.ploidy)
    whole = np.ascontiguousarray(np.where(called, doses.round(), -1).astype(np.int8).T)
    return whole.take(by_animal, axis=0).reshape(len(genotypes), -1).compress(usable, axis=1)


def _share_apart(panel: np.ndarray, a: HostIndex, b: HostIndex, by: int) -> HostVector:
    """Of the markers that both have, the share whose doses differ by `by` or more."""
    both = (panel[a] >= 0) & (panel[b] >= 0)
    apart, count = (both & (abs(panel[a] - panel[b]) >= by)).sum(axis=1), both.sum(axis=1)
    return np.where(count >= _FEWEST_MARKERS / 2, apart / np.maximum(count, 1), np.nan)


def duplicates(genotypes: Genotypes) -> set[tuple[int, int]]:
    """Pairs of rows, the earlier first. Only samples that agree on a whole band of markers are
    compared, so the cost is linear."""
    panel = _panel(genotypes)
    pairs: set[tuple[int, int]] = set()
    if panel.shape[1] < _FEWEST_MARKERS:
        return pairs
    bands = panel.shape[1] // _BAND
    for band in range(bands):
        keys = np.ascontiguousarray(panel[:, band::bands][:, :_BAND]).view(f"V{_BAND}")[:, 0]
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        later = np.flatnonzero(first[same] != np.arange(len(keys)))
        later = later[_share_apart(panel, first[same[later]], later, 1) < _DUPLICATE]
        pairs |= set(zip(first[same[later]].tolist(), later.tolist()))
    return pairs


def warn_of_duplicates(genotypes: Genotypes, source: str) -> None:
    if pairs := duplicates(genotypes):
        names = listing(f"{genotypes.labels[a]} = {genotypes.labels[b]}" for a, b in sorted(pairs))
        warn(
            f"{source}: {len(pairs):,} pair(s) of samples are duplicates or clones: {names}.",
            DataWarning,
        )


def impossible_gap(ploidy: int) -> int:
    """A parent gives half of the copies, so their doses differ by at most half the ploidy.

    Diploids cannot be opposite homozygotes. Haploids can have any pair of doses.
    """
    return (ploidy + 1) // 2 + 1


def genotyped_parents(genotypes: Genotypes, pedigree: Pedigree) -> Parents:
    """The rows of each sample's sire and dam among the samples, or -1. Haploids have no column
    here, and a maternal grandsire has none."""
    rows, sample = positions(genotypes.labels, pedigree.labels), np.full(len(pedigree) + 1, -1)
    sample[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
    sides = 0 if genotypes.ploidy == 1 else 2 if pedigree.dam_share == 0.5 else 1
    return np.where(rows[:, None] >= 0, sample[pedigree.parents[rows, :sides]], -1)


def warn_of_conflicts(genotypes: Genotypes, pedigree: Pedigree) -> None:
    parents, gap = genotyped_parents(genotypes, pedigree), impossible_gap(genotypes.ploidy)
    child, side = np.nonzero(parents >= 0)
    wrong = _share_apart(_panel(genotypes), child, parents[child, side], gap) > _CONFLICT
    if wrong.any():
        ids = genotypes.labels
        names = listing(
            f"{a} and its parent {b}"
            for a, b in zip(ids[child[wrong]], ids[parents[child, side][wrong]])
        )
        warn(
            f"The genotypes contradict {wrong.sum():,} link(s) of the pedigree: {names}.",
            DataWarning,
        )
