"""The mean estimate of heritability from one binary record an animal, by each method."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import jax
import numpy as np
from common import table
from scipy.stats import norm

import jaxblup as jb

ANIMALS = 10_000
HERD_VARIANCE = 0.1
# The method, the term of the herd-years, and the replicates.
COLUMNS = {
    "`exact` (default)": ("exact", "", 60),
    "`ai`": ("ai", "", 60),
    "`laplace`": ("laplace", "", 20),
    "`exact`, random herds": ("exact", " + iid(herd_year)", 40),
    "`exact`, fixed herds": ("exact", " + factor(herd_year)", 40),
}


def measure(incidence, heritability, method, herds, replicates):
    warnings.simplefilter("ignore", jb.JaxblupWarning)
    population, rng = jb.simulate_population(ANIMALS), np.random.default_rng(0)
    records = population.records.with_columns(y=rng.integers(0, 2, len(population.records)))
    formula = f"ordinal(y) ~ sex + animal(id){herds}"
    model = jb.build_model(formula, records, pedigree=population.pedigree)
    herd = records["herd_year"].rank("dense").to_numpy() - 1
    additive, of_herds = heritability / (1 - heritability), HERD_VARIANCE * bool(herds)
    truth = {"animal": additive} | ({"herd_year": 0.0} if "iid" in herds else {})
    estimates = []
    for seed in range(replicates):
        mean = norm.ppf(incidence) * np.sqrt(1 + additive + of_herds)
        mean += rng.normal(0, of_herds**0.5, herd.max() + 1)[herd]
        drawing, fitting = jax.random.split(jax.random.key(seed))
        y = jb.simulate(model, truth, key=drawing, mean={"y": mean}).y
        fit = jb.reml(model.with_response(y), method=method, key=fitting)
        assert fit.converged
        estimates.append(float(fit.variances["animal"][0, 0]))
    within_herds = np.array(estimates) / (1 + np.array(estimates))
    return f"{within_herds.mean():.3f} ± {within_herds.std(ddof=1) / replicates**0.5:.3f}"


def main():
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    cases = list(product((0.05, 0.2, 0.5), (0.1, 0.3)))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        jobs = [[pool.submit(measure, *case, *own) for own in COLUMNS.values()] for case in cases]
        cells = [[job.result() for job in row] for row in jobs]
    rows = [[f"{incidence:.0%}", true, *own] for (incidence, true), own in zip(cases, cells)]
    return table(["Incidence", "True", *COLUMNS], rows)


if __name__ == "__main__":
    print(main())
