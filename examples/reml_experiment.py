"""A stochastic REML experiment: whole fits of many replicate responses in one vmap.

It shows the bias and spread of the additive variance against the number of samples, for three
formulations of the trace.
"""

import argparse

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxblup as jb

TRUTH = {"animal": 1.0, "residual": 1.5}


def estimates(model, replicates, samples, formulation):
    def one(key):
        data, draws = jax.random.split(key)
        replicate = model.with_response(jb.simulate(model, TRUTH, key=data).y)
        state = jb.reml_rounds(replicate, 6, key=draws, samples=samples, formulation=formulation)
        return state.variances["animal"][0, 0]

    return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), replicates)))


def main(
    animals=1000,
    replicates=100,
    samples=(2, 8, 32),
    formulations=("gc1", "fl", "gc2"),
    out="reml_experiment.png",
):
    population = jb.simulate_population(animals)
    model = jb.build_model(
        "weight ~ sex + animal(id)", population.records, pedigree=population.pedigree
    )
    figure, results = Figure(figsize=(9, 3.6), layout="constrained"), {}
    left, right = figure.subplots(1, 2)
    for formulation in formulations:
        runs = results[formulation] = np.array(
            [estimates(model, replicates, n, formulation) for n in samples]
        )
        bias, spread = runs.mean(axis=1) - TRUTH["animal"], runs.std(axis=1, ddof=1)
        left.errorbar(samples, bias, spread / replicates**0.5, marker="o", label=formulation)
        right.plot(samples, spread, "o-")
        print(formulation, "bias", bias.round(3), "spread", spread.round(3))
    left.set(xscale="log", xlabel="samples", ylabel="bias of the additive variance")
    right.set(xscale="log", xlabel="samples", ylabel="standard deviation over replicates")
    left.legend()
    figure.savefig(out)
    return results


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="reml_experiment.png")
    main(out=parser.parse_args().out)
