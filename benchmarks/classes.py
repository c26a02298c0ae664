"""A trait in classes at a million animals, beside the Gaussian trait that it was cut from."""

import warnings
from functools import partial

import jax
import numpy as np
import polars as pl
from common import SIMPLE, TRUE, VARIANCES, in_own_process, peak_gigabytes, table, take_turns, timed
from populations import herd

import jaxblup as jb

ANIMALS = 1_000_000
ON_THE_LIABILITY = {"animal": VARIANCES["animal"] / VARIANCES["residual"]}


def models(formula, shares):
    """The Gaussian one, and that of its classes. `shares` lie below each threshold."""
    warnings.simplefilter("ignore", jb.DataWarning)
    folder = herd(ANIMALS)
    records, pedigree = (
        pl.read_csv(folder / "records.csv"),
        jb.read_pedigree(folder / "pedigree.csv"),
    )
    y = records["y1"].to_numpy()
    records = records.with_columns(score=np.digitize(y, np.quantile(y, shares)))
    formulas = (formula, formula.replace("y1", "ordinal(score)"))
    return [jb.build_model(own, records, pedigree=pedigree) for own in formulas]


def solve(formula):
    pairs = zip(models(formula, [0.6, 0.9]), (VARIANCES, ON_THE_LIABILITY))
    calls = {place: partial(jb.blup, *pair) for place, pair in enumerate(pairs)}
    solutions, seconds = take_turns(calls, 9)
    assert all(solution.converged for solution in solutions.values())
    cells = [[int(own.iterations), f"{seconds[place]:.2f}"] for place, own in solutions.items()]
    return [*cells[0], *cells[1], f"{seconds[1] / seconds[0]:.1f}"]


def estimate(formula, shares):
    warnings.simplefilter("ignore", jb.ModelWarning)
    _, model = models(formula, shares)
    fit, seconds = timed(lambda: jb.reml(model, key=jax.random.key(0)))
    assert fit.converged
    value, error, _ = fit.estimate(lambda v: v["animal"][0, 0] / (v["animal"][0, 0] + 1))
    return [fit.rounds, f"{seconds:.0f}", f"{peak_gigabytes():.1f}", f"{value:.3f} ± {error:.3f}"]


def main():
    herd(ANIMALS)
    formulas = {"Contemporary groups": SIMPLE, "All of the true model": TRUE}
    solves = [[name, *in_own_process(solve, own)] for name, own in formulas.items()]
    traits = {
        "Three classes": (TRUE, [0.6, 0.9]),
        "Two equal classes": (TRUE, [0.5]),
        "Two equal classes, random groups": (TRUE.replace("factor(cg)", "iid(cg)"), [0.5]),
    }
    fits = [[name, *in_own_process(estimate, *own)] for name, own in traits.items()]
    of_solves = ["Fixed effects", "Gaussian: iterations", "Seconds", "Classes: iterations"]
    of_fits = ["REML of", "Rounds", "Seconds", "Peak GB", "Heritability (true 0.25)"]
    return f"{table([*of_solves, 'Seconds', 'Ratio'], solves)}\n\n{table(of_fits, fits)}"


if __name__ == "__main__":
    print(main())
