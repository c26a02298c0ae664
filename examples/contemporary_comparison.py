"""What Chesnais (1977) says of comparing a bull's progeny with their contemporaries.

Under selection the contemporaries improve, so young bulls are marked down. A bull that is
used beside strong competitors is marked down for that too. BLUP with a genetic group for each
year's bulls has neither bias.
"""

import argparse

import jax
import numpy as np
import polars as pl
from matplotlib.figure import Figure

import jaxblup as jb

METHODS = {"comparison": "contemporary comparison", "blup": "BLUP with groups"}


def evaluate(animals, seed):
    """Each bull's error in transmitting ability by both methods, and his competitors' merit."""
    population = jb.simulate_population(animals, seed=seed, selection=True, assortment=0.7)
    truth = population.truth.select(sire="id", true=pl.col("breeding_value") / 2)
    records = population.records.drop_nulls("sire").join(truth, on="sire")
    records = records.with_columns(cg=pl.col("herd_year") + pl.col("sex"))
    comparison = jb.classical.contemporary_comparison(
        records["weight"], records["sire"], records["cg"], 0.25
    )

    # As in 1977, the bulls are unrelated, and all that is known of them is their year of birth.
    bulls = population.pedigree.filter(pl.col("id").is_in(records["sire"].implode()))
    unrelated = bulls.with_columns(sire=None, dam=None)
    pedigree = jb.read_pedigree(unrelated, group_by="born")
    model = jb.build_model("weight ~ cg + animal(sire)", records, pedigree=pedigree)
    blup = jb.breeding_values(model, jb.blup(model, {"animal": 0.25, "residual": 3.75}))

    merit, pair = pl.sum("ebv_weight"), ("cg", "sire")
    others = (merit.over("cg") - merit.over(pair)) / (pl.len().over("cg") - pl.len().over(pair))
    rated = records.join(blup, left_on="sire", right_on="id")
    rivals = (
        rated.with_columns(rivals=others.fill_nan(None)).group_by("sire").agg(pl.mean("rivals"))
    )
    table = (
        bulls.select("born", sire="id")
        .join(truth, on="sire")
        .join(rivals, on="sire")
        .join(comparison.select("sire", comparison="transmitting_ability"), on="sire")
        .join(blup.select(sire="id", blup="ebv_weight"), on="sire")
        .drop_nulls()
    )
    errors = [
        (pl.col(m) - pl.col("true") - (pl.col(m) - pl.col("true")).mean()).alias(m) for m in METHODS
    ]
    return table.with_columns(*errors, pl.col("rivals") - pl.mean("rivals").over("born"))


def main(animals=20_000, replicates=5, out="contemporary_comparison.png"):
    bulls = pl.concat(evaluate(animals, seed) for seed in range(replicates))
    figure, slopes = Figure(figsize=(9, 3.6), layout="constrained"), {}
    causes = {
        "born": "bull's year of birth",
        "rivals": "estimated merit of his competitors, within year",
    }
    for axes, (cause, title) in zip(figure.subplots(1, 2), causes.items()):
        bins = (
            pl.col(cause)
            if cause == "born"
            else pl.col(cause).rank("ordinal") * 8 // (pl.len() + 1)
        )
        means = bulls.group_by(bin=bins).agg(pl.mean(cause, *METHODS)).sort("bin")
        for method, label in METHODS.items():
            slopes[method, cause] = np.polyfit(bulls[cause], bulls[method], 1)[0]
            axes.plot(means[cause], means[method], "o-", label=label)
            print(f"{label}: the error changes by {slopes[method, cause]:+.3f} a unit of {title}")
        axes.axhline(0, color="grey", linewidth=0.5)
        axes.set(xlabel=title, ylabel="estimated − true transmitting ability")
    axes.legend()
    figure.savefig(out)
    return slopes


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="contemporary_comparison.png")
    main(out=parser.parse_args().out)
