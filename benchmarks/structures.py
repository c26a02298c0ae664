"""Exact REML with structures that have parameters, and how well it finds the truth."""

import warnings

import jax
import numpy as np
from common import HAS_REFERENCE, REFERENCE, in_own_process, noting_reference, table, timed

import jaxblup as jb

KEY = jax.random.key(0)
ENVIRONMENTS, GENERATIONS, PARENTS, FAMILY = 30, (100, 300, 800, 800), 60, 10


def drawn(model, truth):
    return model.with_response(jb.simulate(model, truth, key=KEY).y)


def field(varieties, nugget):
    """100 × 100 plots, of which 3% are lost."""
    rng, (col, row) = np.random.default_rng(0), np.divmod(np.arange(10_000), 100)
    columns = {"col": col, "row": row, "gen": rng.permutation(10_000) % varieties, "y": 1.0 + col}
    kept = rng.random(10_000) > 0.03
    records = {name: values[kept] for name, values in columns.items()}
    model = jb.build_model(f"y ~ iid(gen) + ar1(col, row, nugget={nugget})", records)
    truth = {"gen": 1, "spatial": 1, "spatial.col": 0.7, "spatial.row": -0.3}
    return drawn(model, truth | {"residual": 0.5 * nugget}), truth


def environments():
    """Every line has a record in every environment."""
    rng, sires, dams = np.random.default_rng(0), [0] * GENERATIONS[0], [0] * GENERATIONS[0]
    for before, size in zip(GENERATIONS, GENERATIONS[1:]):
        chosen = len(sires) - rng.choice(before, PARENTS, replace=False)
        crosses = [rng.choice(chosen, 2, replace=False) for _ in range(size // FAMILY)]
        for sire, dam in np.repeat(crosses, FAMILY, axis=0):
            sires.append(sire), dams.append(dam)
    pedigree = {"id": np.arange(1, len(sires) + 1), "sire": sires, "dam": dams}
    line, env = np.divmod(np.arange(len(sires) * ENVIRONMENTS), ENVIRONMENTS)
    records = {"line": line + 1, "env": [f"E{e:02}" for e in env], "y": 1.0 + env}
    model = jb.build_model('y ~ env + animal(env | line, cov="fa2")', records, pedigree=pedigree)
    loadings = np.column_stack(
        [rng.uniform(0.5, 1, ENVIRONMENTS), rng.normal(0, 0.4, ENVIRONMENTS)]
    )
    matrix = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.4, ENVIRONMENTS))
    return drawn(model, {"animal": matrix, "residual": 1}), {"animal": matrix}


def warcolak():
    files = [REFERENCE / f"warcolak/{name}.csv" for name in ("records", "pedigree")]
    formula = "trait1 ~ sex + animal(id) + dominance(id)"
    return jb.build_model(formula, files[0], pedigree=files[1]), {}


def measure(make, *arguments):
    warnings.simplefilter("ignore", jb.PedigreeWarning)
    warnings.simplefilter("ignore", jb.DataWarning)
    model, truth = make(*arguments)
    fit, seconds = timed(lambda: jb.reml(model, method="exact"))
    assert fit.converged
    errors = []
    for key, value in truth.items():
        estimate = fit.estimate(lambda v, key=key: v[key])
        errors += list(np.ravel((estimate.value - value) / estimate.standard_error))
    recovery = f"{np.sqrt(np.mean(np.square(errors))):.2f}" if errors else ""
    note = _of_correlations(fit, truth["animal"]) if make is environments else ""
    return [f"{len(model.y):,}", fit.parameters, fit.rounds, f"{seconds:.1f}", recovery], note


def _of_correlations(fit, matrix):
    pairs, deviations = np.triu_indices(len(matrix), 1), np.sqrt(matrix.diagonal())
    true = (matrix / np.outer(deviations, deviations))[pairs]
    error = np.sqrt(np.mean((fit.correlations("animal").value[pairs] - true) ** 2))
    state = jb.reml_init(fit.model, key=KEY, start=fit.variances)
    _, seconds = timed(lambda: jb.reml_round(fit.model, state))
    return (
        f"The true correlations between environments run from {true.min():.2f} to "
        f"{true.max():.2f}, and their estimates err by {error:.3f} (root mean square). One Monte "
        f"Carlo round of that model takes {seconds:.0f} s."
    )


def main():
    cases = {
        "`ar1`, 500 varieties": (field, 500, True),
        "`ar1`, 2,500 varieties": (field, 2500, True),
        "`ar1` without a nugget, 2,500 varieties": (field, 2500, False),
        "`fa2`, 30 environments × 2,000 lines": (environments,),
    }
    if HAS_REFERENCE:
        cases["`animal` and `dominance`, warcolak"] = (warcolak,)
    results = {name: in_own_process(measure, *case) for name, case in cases.items()}
    header = ["Model", "Records", "Parameters", "Rounds", "Seconds", "Error"]
    rows = [[name, *row] for name, (row, _) in results.items()]
    notes = "".join(note for _, note in results.values())
    return noting_reference(f"{table(header, rows)}\n\n{notes}")


if __name__ == "__main__":
    print(main())
