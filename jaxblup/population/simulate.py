"""A simulated breeding population, bred one year at a time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxblup import limits
from jaxblup.exceptions import InputError, flag
from jaxblup.pedigree.tracing import Parents
from jaxblup.population.causal import CausalLoci
from jaxblup.population.checks import between, given_or_default, whole
from jaxblup.population.cohorts import lay_out
from jaxblup.population.frames import Population, pedigree_frame, records_frame, truth_frame
from jaxblup.population.haplotypes import BASE_STRANDS, words_for
from jaxblup.population.infinitesimal import Infinitesimal
from jaxblup.population.markers import genotype
from jaxblup.population.matings import Matings
from jaxblup.population.options import Genome, Herds, Recording
from jaxblup.population.records import record
from jaxblup.population.traits import ByTrait, trait_covariance, trait_names

_BYTES_PER_ANIMAL = 250
_BYTES_PER_VALUE = 50


def simulate_population(
    animals: int = 5_000,
    *,
    seed: int = 0,
    years: int = 10,
    traits: Sequence[str] = ("weight",),
    additive: ArrayLike = 1.0,
    residual: ArrayLike = 3.0,
    progeny_per_sire: int = 25,
    selection: bool = False,
    assortment: float = 0.0,
    herds: Herds | None = None,
    recording: Recording | None = None,
    genome: Genome | None = None,
) -> Population:
    """Simulate yearly cohorts of calves in herds, with records and perhaps genotypes.

    By default the true model is `weight ~ factor(herd_year) + sex + animal(id)`.

    Args:
        animals: In all years together.
        seed: Of NumPy's generator.
        years: Of birth.
        traits: Their names.
        additive, residual: The true variances: one for all traits, one for each, or a matrix of
            covariances. Only a matrix makes the traits correlated.
        progeny_per_sire: Of an AI sire in one year, on average. There are at least two of them.
        selection: Sires are the males with the best adjusted phenotypes for the first trait,
            recorded or not. Otherwise they are random.
        assortment: From 0 to 1, how far young and old AI sires are used in different herds. Under
            selection that makes the competition within herds unequal.
        herds: A `Herds`. By default they have about 20 calves a year, all by AI sires.
        recording: A `Recording`. By default every animal has every trait.
        genome: A `Genome`, for linked markers. Breeding values then come from loci between them.

    Returns:
        A `Population`.

    Example:
        >>> jb.simulate_population(1000, seed=1).records.height
        1000
        >>> genetic = [[1.0, 0.5], [0.5, 2.0]]
        >>> jb.simulate_population(100, traits=["weight", "gain"], additive=genetic).truth.columns
        ['id', 'breeding_value_weight', 'breeding_value_gain']
    """
    years = whole("years", years, 2)
    animals = whole("animals", animals, 4 * years)
    seed = whole("seed", seed, 0)
    progeny_per_sire = whole("progeny_per_sire", progeny_per_sire, 1)
    assortment = between("assortment", assortment, 0, 1)
    names = trait_names(traits)
    genetic = trait_covariance("additive", additive, len(names), definite=False)
    environmental = trait_covariance("residual", residual, len(names), definite=True)
    herds = given_or_default("herds", herds, Herds)
    recording = given_or_default("recording", recording, Recording)
    if genome is not None:
        genome = given_or_default("genome", genome, Genome)
    _refuse_conflicts(animals, years, len(names), assortment, herds, recording, genome)
    _enforce_size(animals, len(names), genome)

    rng = np.random.default_rng(seed)
    cohorts = lay_out(animals, years, herds.size)
    errors = environmental.colour(rng.standard_normal((animals, len(names))))
    matings = Matings(cohorts, herds, progeny_per_sire, assortment, rng)
    genes: Infinitesimal | CausalLoci = Infinitesimal(cohorts, genetic, rng)
    if genome is not None:
        genes = CausalLoci(cohorts, genetic, genome, seed, rng)
    parents, values = _breed(matings, genes, errors, flag("selection", selection))

    records = record(cohorts, values, errors, recording, rng)
    pedigree = pedigree_frame(cohorts, parents)
    population = Population(
        pedigree,
        records_frame(pedigree, cohorts, records, names),
        truth_frame(pedigree["id"], values, names),
    )
    if genome is None:
        return population
    return population.with_genotypes(genotype(cohorts, parents, pedigree["id"], genome, seed, rng))


def _breed(
    matings: Matings, genes: Infinitesimal | CausalLoci, errors: ByTrait, selection: bool
) -> tuple[Parents, ByTrait]:
    """The parents and the breeding values of all animals."""
    cohorts = matings.cohorts
    parents = np.full((len(cohorts), 2), -1, np.int32)
    values = np.zeros_like(errors)
    for year in range(cohorts.years):
        calves = cohorts.born_in(year)
        if year >= matings.herds.founder_years:
            merit = values[:, 0] + errors[:, 0] if selection else None
            parents[calves] = matings.parents(year, merit)
        values[calves] = genes.inherit(year, parents, values)
    return parents, values


def _refuse_conflicts(
    animals: int,
    years: int,
    traits: int,
    assortment: float,
    herds: Herds,
    recording: Recording,
    genome: Genome | None,
) -> None:
    if herds.founder_years >= years:
        raise InputError(f"founder_years must be below years, {years}, or no calf has parents.")
    if recording.unrecorded_years >= years:
        raise InputError(f"unrecorded_years must be below years, {years}, or no calf is recorded.")
    if assortment and herds.herd_bulls == 1:
        raise InputError("assortment acts on AI sires, and herd_bulls=1 leaves none.")
    if recording.missing and traits == 1:
        raise InputError("missing needs several traits. For one, lower the share recorded.")
    if genome is not None and (genome.genotyped or 0) > animals:
        raise InputError(f"genotyped is {genome.genotyped:,}, but there are {animals:,} animals.")


def _enforce_size(animals: int, traits: int, genome: Genome | None) -> None:
    limits.enforce("animals", animals, limits.ANIMALS)
    needed = animals * (_BYTES_PER_ANIMAL + _BYTES_PER_VALUE * traits)
    advice = "Simulate fewer animals."
    if genome is not None:
        causal_words = genome.chromosomes * words_for(genome.causal_loci)
        marker_words = words_for(genome.markers // genome.chromosomes + 1)
        needed += 8 * (causal_words + marker_words) * (2 * animals + BASE_STRANDS)
        needed += (genome.genotyped or animals) * genome.markers // 4
        advice = "Simulate fewer animals or loci, or genotype fewer."
    limits.enforce_memory(f"A population of {animals:,} animals", needed, advice)
