"""What the quality checks find, counted by animal and by marker."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxblup.arrays import HostIndex
from jaxblup.genotypes.genotypes import Genotypes
from jaxblup.genotypes.packing import Codes, markers_per_row, row_blocks, tally, unpack
from jaxblup.genotypes.quality import duplicates, genotyped_parents, impossible_gap
from jaxblup.genotypes.screening import as_read
from jaxblup.pedigree.pedigree import Pedigree

_LOW_BITS = np.uint8(0b01010101)


class GenotypeChecks(NamedTuple):
    """Counts over all markers and animals, the dropped ones too. It comes from `genotype_checks`.

    Attributes:
        animals: A row for each: id, called, missing, heterozygous and duplicate_of. With a
            pedigree also sire_compared, sire_conflicts, dam_compared and dam_conflicts, which are
            null where that parent has no genotype.
        markers: A row for each: marker, called, missing, heterozygous, frequency, and why it was
            dropped. With a pedigree also compared and conflicts, over all parents and offspring.

    Example:
        >>> genotypes = jb.read_genotypes({"id": ["a", "b"], "snp1": [0, 2]})
        >>> animals, markers = jb.genotype_checks(genotypes)
    """

    animals: pl.DataFrame
    markers: pl.DataFrame


class _Flags(NamedTuple):
    """A bit for each dose, in the places of two-bit codes."""

    called: Codes
    heterozygous: Codes


def genotype_checks(genotypes: Genotypes, pedigree: Pedigree | None = None) -> GenotypeChecks:
    """Count the calls, the heterozygotes, and the doses that a parent rules out.

    Args:
        genotypes: From `read_genotypes`.
        pedigree: From `read_pedigree`, to compare animals with their parents.

    Returns:
        `GenotypeChecks`.

    Example:
        >>> genotypes = jb.read_genotypes({"id": ["a", "b"], "snp1": [0, 2], "snp2": [1, None]})
        >>> jb.genotype_checks(genotypes).animals.select("id", "called", "heterozygous").rows()
        [('a', 2, 1), ('b', 1, 0)]
    """
    used, genotypes = genotypes, as_read(genotypes)
    parents = np.zeros((len(genotypes), 0), int)
    if pedigree is not None:
        parents = genotyped_parents(genotypes, pedigree)
    by_animal, by_marker = _counts(genotypes, dict(zip(("sire", "dam"), parents.T)))

    first_of = {later: first for first, later in sorted(duplicates(genotypes), reverse=True)}
    firsts = pl.Series([first_of.get(row) for row in range(len(genotypes))], dtype=pl.Int64)
    animals = _table(genotypes.labels, by_animal, len(genotypes.markers))
    animals = animals.with_columns(duplicate_of=genotypes.labels.gather(firsts))
    for name, rows in zip(("sire", "dam"), parents.T):
        for count in (f"{name}_compared", f"{name}_conflicts"):
            own = pl.Series(count, by_animal[count]).set(pl.Series(rows < 0), None)
            animals = animals.with_columns(own)

    reasons = np.select(list(used.dropped.values()), list(used.dropped), "")
    markers = _table(genotypes.markers, by_marker, len(genotypes)).with_columns(
        frequency=pl.Series(used.means / used.ploidy).set(pl.Series(used.call_rates == 0), None),
        dropped=pl.Series(reasons).replace("", None),
    )
    for count in ("compared", "conflicts") if parents.size else ():
        of_sides = [x for name, x in by_marker.items() if name.endswith(count)]
        markers = markers.with_columns(pl.Series(count, np.sum(of_sides, axis=0)))
    return GenotypeChecks(animals, markers)


def _table(labels: pl.Series, counts: dict[str, HostIndex], cells: int) -> pl.DataFrame:
    called, heterozygous = counts["called"], counts["heterozygous"]
    columns = {"called": called, "missing": cells - called, "heterozygous": heterozygous}
    return pl.DataFrame({labels.name: labels, **columns})


def _counts(
    genotypes: Genotypes, parents: dict[str, HostIndex]
) -> tuple[dict[str, HostIndex], dict[str, HostIndex]]:
    """Of each kind of flag, by animal and by marker."""
    per_row, markers = markers_per_row(genotypes.codes), len(genotypes.markers)
    by_animal: dict[str, HostIndex] = {}
    by_marker: dict[str, list[HostIndex]] = {}
    done = 0
    for codes in row_blocks(genotypes.codes):
        done += per_row * len(codes)
        flags = _flags(codes, genotypes.ploidy)._asdict()
        for name, rows in parents.items():
            both = flags["called"] & flags["called"].take(rows, axis=1) * (rows >= 0)
            apart = _apart(codes, codes.take(rows, axis=1), genotypes.ploidy)
            flags |= {f"{name}_compared": both, f"{name}_conflicts": both & apart}
        for name, bits in flags.items():
            bits[-1] &= 0xFF >> 2 * max(done - markers, 0)  # what fills up the last row
            own = np.bitwise_count(bits).sum(axis=0, dtype=np.int32)
            by_animal[name] = by_animal.get(name, 0) + own
            by_marker.setdefault(name, []).append(tally(bits)[:: 4 // per_row, 1])
    return by_animal, {name: np.concatenate(own)[:markers] for name, own in by_marker.items()}


def _flags(codes: Codes, ploidy: int) -> _Flags:
    if markers_per_row(codes) == 4:
        low, high = codes & _LOW_BITS, codes >> 1 & _LOW_BITS
        return _Flags(low & high ^ _LOW_BITS, low & ~high)
    doses, called = unpack(codes, np.float32, ploidy)
    is_between = called & (doses.round() > 0) & (doses.round() < ploidy)
    return _Flags(called.astype(np.uint8), is_between.astype(np.uint8))


def _apart(a: Codes, b: Codes, ploidy: int) -> Codes:
    """Whether doses, if called, are too far apart for a parent and its offspring."""
    if markers_per_row(a) == 4:
        return (a ^ b) >> 1 & ~(a | b) & _LOW_BITS
    own, other = (unpack(codes, np.float32, ploidy)[0].round() for codes in (a, b))
    return (abs(own - other) >= impossible_gap(ploidy)).astype(np.uint8)
