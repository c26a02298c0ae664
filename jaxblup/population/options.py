"""What can be said of the herds, the recording and the genome."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from jaxblup.exceptions import InputError, flag
from jaxblup.population.checks import age_range, between, whole


def _store(options: Any, **checked: Any) -> None:
    """Keep the checked form of each field, in which 12.0 has become 12."""
    for name, value in checked.items():
        object.__setattr__(options, name, value)


@dataclass(frozen=True, kw_only=True)
class Herds:
    """Who is mated to whom in `simulate_population`.

    Args:
        size: The calves born in a herd in one year, about.
        founder_years: The first years, whose calves have no known parents.
        sire_ages, dam_ages: The youngest and the oldest age, in years, at the birth of a calf.
        outside_dams: The share of calves whose dam is drawn from all herds, not from their own.
        herd_bulls: The share of calves by the one bull that their herd has that year. The others
            are by AI sires, which serve all herds.
        popularity: How unequally the AI sires are used: the standard deviation of the logarithm of
            their shares of the calves. A sire keeps his popularity for life.
        lasting_sires: Rank the males at random once for life, not anew each year, so that a sire
            tends to stay in use until he is too old. Under selection that is always so.
        unknown_parents: The share of sires, and of dams, that are unknown after the founder years.
            Each is an unrelated animal of the base population.

    Example:
        >>> herds = jb.Herds(founder_years=2, dam_ages=(2, 8), herd_bulls=0.4, unknown_parents=0.1)
        >>> beef = jb.simulate_population(1000, years=20, herds=herds)
    """

    size: int = 20
    founder_years: int = 1
    sire_ages: tuple[int, int] = (1, 2)
    dam_ages: tuple[int, int] = (1, 3)
    outside_dams: float = 0.0
    herd_bulls: float = 0.0
    popularity: float = 0.0
    lasting_sires: bool = False
    unknown_parents: float = 0.0

    def __post_init__(self) -> None:
        _store(
            self,
            size=whole("size", self.size, 4),
            founder_years=whole("founder_years", self.founder_years, 1),
            sire_ages=age_range("sire_ages", self.sire_ages),
            dam_ages=age_range("dam_ages", self.dam_ages),
            outside_dams=between("outside_dams", self.outside_dams, 0, 1),
            herd_bulls=between("herd_bulls", self.herd_bulls, 0, 1),
            popularity=between("popularity", self.popularity, 0, 10),
            lasting_sires=flag("lasting_sires", self.lasting_sires),
            unknown_parents=between("unknown_parents", self.unknown_parents, 0, 1),
        )
        wait = max(self.sire_ages[0], self.dam_ages[0])
        if self.founder_years < wait:
            raise InputError(
                f"With these sire_ages and dam_ages there are no parents for the first {wait} "
                f"years, so founder_years must be at least {wait}, not {self.founder_years}."
            )


@dataclass(frozen=True, kw_only=True)
class Recording:
    """Which animals and traits `simulate_population` records, and what else affects them.

    Args:
        unrecorded_years: The first years, whose calves have no records.
        share: Of the later calves, those with a record. They are drawn at random.
        missing: With several traits, the chance that a value is lost. One trait of each record,
            drawn at random, is spared, so of T traits the share missing · (T − 1) / T is missing.
        further_effects: Add the columns technician, parity and age, and their effects. The true
            model gains `factor(technician) + factor(parity) + sex:lin(age)`.

    Example:
        >>> recording = jb.Recording(unrecorded_years=4, further_effects=True)
        >>> jb.simulate_population(1000, recording=recording).records.height
        600
    """

    unrecorded_years: int = 0
    share: float = 1.0
    missing: float = 0.0
    further_effects: bool = False

    def __post_init__(self) -> None:
        _store(
            self,
            unrecorded_years=whole("unrecorded_years", self.unrecorded_years, 0),
            share=between("share", self.share, 0, 1),
            missing=between("missing", self.missing, 0, 1),
            further_effects=flag("further_effects", self.further_effects),
        )
        if not self.share:
            raise InputError("share must be above 0, or no calf is recorded.")


@dataclass(frozen=True, kw_only=True)
class Genome:
    """Chromosomes for `simulate_population`, with markers and the loci behind the traits.

    Args:
        markers: On all chromosomes together, evenly spaced.
        genotyped: How many animals; by default all. The young and the much-used sires are the
            likeliest to be drawn.
        chromosomes: The number of pairs.
        morgans: The length of each, which is the mean number of crossovers in a meiosis.
        causal_loci: On each chromosome, at random places. They are not among the markers.
        ancestors: The animals from which the base population descends. With fewer, linkage
            disequilibrium is stronger.

    Example:
        >>> genome = jb.Genome(markers=500, genotyped=100, chromosomes=5)
        >>> len(jb.simulate_population(200, genome=genome).genotypes)
        100
    """

    markers: int = 3_000
    genotyped: int | None = None
    chromosomes: int = 30
    morgans: float = 1.0
    causal_loci: int = 64
    ancestors: int = 12

    def __post_init__(self) -> None:
        chromosomes = whole("chromosomes", self.chromosomes, 1)
        _store(
            self,
            markers=whole("markers, with one on each chromosome,", self.markers, chromosomes),
            genotyped=None if self.genotyped is None else whole("genotyped", self.genotyped, 1),
            chromosomes=chromosomes,
            morgans=between("morgans", self.morgans, 0.01, 10),
            causal_loci=whole("causal_loci", self.causal_loci, 1),
            ancestors=whole("ancestors", self.ancestors, 1),
        )
