"""REML allows for selection only if it sees the records that the selection used.

Cut down to the last years, the data take selected parents for an unselected base, and the
additive variance comes out too low. The full data do not show that.
"""

import argparse

import jax
import numpy as np
import polars as pl
from matplotlib.figure import Figure

import jaxblup as jb

ADDITIVE, RESIDUAL, YEARS_KEPT = 2.0, 1.0, 2


def additive_variance(population, since):
    recent = pl.col("born") >= since
    records, pedigree = population.records.filter(recent), population.pedigree.filter(recent)
    model = jb.build_model("weight ~ herd_year + sex + animal(id)", records, pedigree=pedigree)
    return float(jb.reml(model, method="exact").variances["animal"][0, 0])


def main(animals=10_000, replicates=20, out="selection_bias.png"):
    results = {"all years": [], f"last {YEARS_KEPT} years": []}
    for seed in range(replicates):
        population = jb.simulate_population(
            animals, seed=seed, additive=ADDITIVE, residual=RESIDUAL, selection=True
        )
        born = population.pedigree["born"]
        for estimates, since in zip(results.values(), (born.min(), born.max() - YEARS_KEPT + 1)):
            estimates.append(additive_variance(population, since))
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.boxplot(list(results.values()), tick_labels=list(results))
    axes.axhline(ADDITIVE, color="grey")
    axes.set(ylabel="estimated additive variance")
    figure.savefig(out)
    for name, estimates in results.items():
        error = np.std(estimates, ddof=1) / replicates**0.5
        print(f"{name}: {np.mean(estimates):.2f} ± {error:.2f}; the truth is {ADDITIVE}")
    return [np.mean(estimates) for estimates in results.values()]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="selection_bias.png")
    main(out=parser.parse_args().out)
