"""One solve beside the baseline and scipy, at equal error in the breeding values."""

import argparse

import jax
import numpy as np
import scipy.sparse as sp
from baseline import Baseline
from common import SIMPLE, TRUE, VARIANCES, herd, machine, relative_error, table, timed
from scipy.sparse.linalg import cg

import jaxblup as jb


def loosest(solve, truth, error):
    """The loosest tolerance, to a factor of 1.4, at which `solve` is within `error`."""
    tol = error * 3
    while (reached := relative_error(solve(tol)[0], truth)) > error:
        tol /= max(reached / error / 1.4, 1.4)
    return tol


def scipy_solver(baseline, y):
    matrix, rhs = baseline.assembled(), baseline.right_hand_side(y)[:-1]
    inverse = sp.diags_array(1 / matrix.diagonal())

    def solve(tol):
        steps = []
        x, _ = cg(matrix, rhs, rtol=tol, M=inverse, callback=lambda _: steps.append(1))
        return x[baseline.groups :], len(steps)

    return solve


def compiled_blup(model, preconditioner):
    def blup(model, variances, tol):
        solution = jb.blup(model, variances, tol=tol, preconditioner=preconditioner)
        return solution.effects["animal"], solution.iterations

    program = jax.jit(blup).lower(model, VARIANCES, 1e-8).compile()
    return lambda tol: program(model, VARIANCES, tol)


def main(animals):
    folder = herd(animals)
    pedigree, reading = timed(lambda: jb.read_pedigree(folder / "pedigree.csv"))
    model, building = timed(
        lambda: jb.build_model(SIMPLE, folder / "records.csv", pedigree=pedigree)
    )
    y = np.asarray(model.y)[:, 0]
    baseline, baseline_set_up = timed(lambda: Baseline(model, pedigree, 3.0))
    truth = baseline.solve(y, 1e-14)[0]
    solvers = {
        "jaxblup": timed(lambda: compiled_blup(model, "peeled")),
        "jaxblup, diagonal preconditioner": timed(lambda: compiled_blup(model, "diagonal")),
        "baseline": (lambda tol: baseline.solve(y, tol), baseline_set_up),
        "scipy CG, assembled": timed(lambda: scipy_solver(baseline, y)),
    }
    error = relative_error(solvers["jaxblup"][0](1e-8)[0], truth)
    tols = {
        name: 1e-8 if name == "jaxblup" else loosest(s, truth, error)
        for name, (s, _) in solvers.items()
    }
    # Taking turns spreads the machine's slow spells over all of them.
    turns = [{n: timed(lambda n=n: solvers[n][0](tols[n])) for n in solvers} for _ in range(5)]
    seconds = {name: np.median([turn[name][1] for turn in turns]) for name in solvers}
    rows = [
        [
            name,
            int(iterations),
            f"{relative_error(values, truth):.1e}",
            f"{seconds[name]:.2f}",
            f"{seconds['baseline'] / seconds[name]:.1f}",
            f"{solvers[name][1]:.1f}",
        ]
        for name, ((values, iterations), _) in turns[0].items()
    ]
    full = jb.blup(jb.build_model(TRUE, folder / "records.csv", pedigree=pedigree), VARIANCES)
    header = ["Solver", "Iterations", "Error", "Seconds", "Speed-up", "Compile or set-up, s"]
    return (
        f"{table(header, rows)}\n\n{len(pedigree):,} animals. Reading the pedigree, with "
        f"inbreeding, takes {reading:.1f} s, and building the model {building:.1f} s. With the "
        f"true model's five fixed terms, 1e-8 takes {int(full.iterations)} iterations."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--animals", type=int, default=1_000_000)
    print(machine(), main(parser.parse_args().animals), sep="\n\n")
