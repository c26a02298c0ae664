"""Do REML's intervals cover the truth, and its Monte Carlo errors match the spread over seeds?"""

import jax
import numpy as np
from common import table

import jaxblup as jb

TRUTH = {"animal": 1.0, "residual": 3.0}
REPLICATES = 200
NAMES = ["animal", "residual", "heritability"]


def summary(fit):
    """(value, standard error, Monte Carlo error) × NAMES."""
    parts = (fit.variances, fit.standard_errors, fit.monte_carlo_errors)
    variances = [[part[name].item() for part in parts] for name in TRUTH]
    return np.transpose([*variances, fit.heritability["weight"]])


def main():
    population = jb.simulate_population(3000)
    model = jb.build_model(
        "weight ~ herd_year + sex + animal(id)", population.records, pedigree=population.pedigree
    )
    keys, rows = jax.random.split(jax.random.key(0), (REPLICATES, 2)), []
    for method in ("exact", "ai"):
        replicates = (
            model.with_response(jb.simulate(model, TRUTH, key=key).y) for key in keys[:, 0]
        )
        fits = [
            summary(jb.reml(one, key=key, method=method))
            for one, key in zip(replicates, keys[:, 1])
        ]
        value, error, noise = np.transpose(fits, (1, 0, 2))
        covered = abs(value - [1, 3, 0.25]) <= 1.96 * np.hypot(error, noise)
        rows.append(
            [f"Coverage of 95% intervals, {method}", *(f"{x:.1%}" for x in covered.mean(axis=0))]
        )
    rows.append(
        [
            "Largest Monte Carlo error / standard error",
            *(f"{x:.2f}" for x in (noise / error).max(axis=0)),
        ]
    )
    for draws, options in {"fixed": {}, "fresh": {"samples": 8}}.items():
        fits = [
            summary(jb.reml(model, key=key, method="ai", draws=draws, **options))
            for key in keys[:100, 1]
        ]
        value, _, noise = np.transpose(fits, (1, 0, 2))
        ratios = value.std(axis=0, ddof=1) / np.sqrt((noise**2).mean(axis=0))
        rows.append(
            [f"Spread over 100 seeds / reported, {draws} draws", *(f"{x:.2f}" for x in ratios)]
        )
    return table(["", *NAMES], rows)


if __name__ == "__main__":
    print(main())
