"""What genotypes add for young candidates without records.

Genes are dropped through a pedigree, and the last cohort is evaluated three ways. The genomic
model has only the genotyped animals' records; single step has all of them.
"""

import argparse

import jax
import numpy as np
import polars as pl
from matplotlib.figure import Figure

import jaxblup as jb

ADDITIVE, RESIDUAL, CHROMOSOMES = 1.0, 1.5, 10


def drop_genes(pedigree, markers, rng):
    """Doses on chromosomes of one Morgan, from founders in linkage equilibrium."""
    switch = np.full(markers, CHROMOSOMES / markers)
    switch[:: markers // CHROMOSOMES] = 0.5
    gametes, row = np.zeros((len(pedigree), 2, markers), np.int8), {}
    for i, (animal, *parents) in enumerate(pedigree.select("id", "sire", "dam").rows()):
        row[animal] = i
        for side, parent in enumerate(parents):
            strand = np.cumsum(rng.random(markers) < switch) % 2
            gametes[i, side] = (
                rng.random(markers) < 0.5
                if parent is None
                else gametes[row[parent], strand, np.arange(markers)]
            )
    return gametes.sum(axis=1)


def evaluate(animals, markers, seed):
    """Each model's predicted and realised reliability of comparisons among the candidates."""
    rng, pedigree = (
        np.random.default_rng(seed),
        jb.simulate_population(animals, seed=seed, years=5).pedigree,
    )
    doses = drop_genes(pedigree, markers, rng)
    true = (doses - 1) @ rng.normal(0, np.sqrt(2 * ADDITIVE / markers), markers)
    young = (pedigree["born"] == pedigree["born"].max()).to_numpy()
    genotyped = young | (rng.random(animals) < 0.5)
    records = pedigree.with_columns(y=true + rng.normal(0, np.sqrt(RESIDUAL), animals))
    genotypes = jb.read_genotypes(doses[genotyped], ids=pedigree["id"].filter(genotyped))
    models = {
        "pedigree": jb.build_model("y ~ animal(id)", records.filter(~young), pedigree=pedigree),
        "genomic": jb.build_model(
            "y ~ genomic(id)", records.filter(~young & genotyped), genotypes=genotypes
        ),
        "single step": jb.build_model(
            "y ~ single_step(id)", records.filter(~young), pedigree=pedigree, genotypes=genotypes
        ),
    }
    candidates, results = pedigree.filter(young).select("id"), {}
    for name, model in models.items():
        term = "genomic" if name == "genomic" else "animal"
        variances = {term: ADDITIVE, "residual": RESIDUAL}
        values = candidates.join(
            jb.breeding_values(model, jb.blup(model, variances)), on="id", maintain_order="left"
        )
        # Each candidate against their mean, which puts the three models on one base.
        chosen = np.isin(model.levels(term), candidates["id"])
        result = jb.contrasts(model, variances, np.eye(len(chosen))[chosen] - chosen / chosen.sum())
        results[name] = (
            1 - result.pev.sum() / result.variance.sum(),
            np.corrcoef(values["ebv_y"], true[young])[0, 1] ** 2,
        )
    return results


def main(animals=2000, markers=2000, replicates=5, out="genomic_reliability.png"):
    runs = [evaluate(animals, markers, seed) for seed in range(replicates)]
    means = {name: np.mean([run[name] for run in runs], axis=0) for name in runs[0]}
    print(
        pl.DataFrame(
            [(n, *x) for n, x in means.items()], ["model", "predicted", "realised"], orient="row"
        )
    )
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    axes = figure.subplots()
    for i, label in enumerate(("predicted", "realised")):
        axes.bar(
            np.arange(3) + 0.4 * i - 0.2, [pair[i] for pair in means.values()], 0.4, label=label
        )
    axes.set(xticks=range(3), xticklabels=list(means), ylabel="reliability of young candidates")
    axes.legend()
    figure.savefig(out)
    return means


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="genomic_reliability.png")
    main(out=parser.parse_args().out)
