"""The guided estimator beside NF2, at 30 samples, against exact PEV."""

from itertools import chain

import jax
import numpy as np
from common import table, timed
from iterations import herd_models, real_pedigrees

import jaxblup as jb

SEEDS = 5


def compare(name, model, variances):
    exact, exact_seconds = timed(lambda: jb.pev(model, variances, method="exact").pev["animal"])
    scale, result = np.diag(np.atleast_2d(variances["animal"])), {}
    for method in ("nf2", "guided"):
        runs = [
            timed(
                lambda s=seed, m=method: jb.pev(
                    model, variances, key=jax.random.key(s), method=m, samples=30
                )
            )
            for seed in range(SEEDS)
        ]
        error = np.array([np.asarray(run.pev["animal"] - exact) / scale for run, _ in runs])
        reported = np.array([np.asarray(run.standard_error["animal"]) / scale for run, _ in runs])
        covered = np.mean(abs(error) <= 2 * reported + 1e-9)
        result[method] = (
            np.mean(error**2),
            np.mean(reported**2),
            covered,
            np.median([s for _, s in runs[1:]]),
        )
    (nf2, _, _, nf2_seconds), (guided, reported, covered, seconds) = result.values()
    return [
        name,
        f"{len(exact):,}",
        *(f"{mse**0.5:.4f}" for mse in (nf2, guided)),
        f"{nf2 / guided:.0f}",
        f"{reported**0.5:.4f}",
        f"{covered:.0%}",
        *(f"{s:.2f}" for s in (nf2_seconds, seconds)),
        f"{exact_seconds:.1f}",
    ]


def main():
    large = (case for case in herd_models(50_400) if case[0] == "five fixed terms")
    small = (
        case for case in herd_models(10_200) if case[0] not in ("one trait", "five fixed terms")
    )
    header = ["Model", "Animals", "NF2 RMSE", "Guided RMSE", "MSE ratio", "Reported error"]
    header += ["Within 2 errors", "NF2, s", "Guided, s", "Exact, s"]
    return table(header, [compare(*case) for case in chain(large, small, real_pedigrees())])


if __name__ == "__main__":
    print(main())
