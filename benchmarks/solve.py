"""One solve beside the baseline and scipy, at equal error in the breeding values."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from baseline import Baseline
from common import (
    SIMPLE,
    TRUE,
    VARIANCES,
    herd,
    loosest,
    machine,
    relative_error,
    table,
    take_turns,
    timed,
)
from scipy.sparse.linalg import cg

import jaxblup as jb
from jaxblup.arrays import cast
from jaxblup.model.variances import as_matrices
from jaxblup.solve.equations import set_up


def scipy_solver(baseline):
    matrix, rhs = baseline.assembled(), baseline.right_hand_side()[:-1]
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


def bandwidth(model, batch):
    """A row of the bytes that a float32 iteration must move, a second, beside a triad's."""
    single, variances = cast((model, as_matrices(model, VARIANCES)), jnp.float32)
    y = jax.random.normal(jax.random.key(0), (*model.y.shape, batch), jnp.float32)
    solve = jax.jit(lambda model, y, most: set_up(model, variances, 1e-15, most).solve(y)[0].alpha)
    triad = jax.jit(lambda a, b: jax.lax.fori_loop(0, 20, lambda _, a: b + 0.5 * a, a))
    a = jnp.ones(50_000_000, jnp.float32)
    runs = {n: lambda n=n: solve(single, y, n) for n in (2, 14)} | {"triad": lambda: triad(a, a)}
    seconds = take_turns(runs, 3)[1]
    iteration, peak = (seconds[14] - seconds[2]) / 12, 20 * 3 * a.nbytes / seconds["triad"]
    # Each step reads its inputs and writes its result once: 24 passes over the animals' columns
    # and 5 over the records', and 10 and 6 over their indices and weights.
    animals, records = model.term().size, len(model.y)
    moved = 4 * (batch * (24 * animals + 5 * records) + 10 * animals + 6 * records)
    rates = (f"{x / 1e9:.1f}" for x in (moved / iteration, peak))
    return [batch, f"{1e3 * iteration:.0f}", *rates, f"{moved / iteration / peak:.0%}"]


def main(animals):
    folder = herd(animals)
    pedigree, reading = timed(lambda: jb.read_pedigree(folder / "pedigree.csv"))
    model, building = timed(
        lambda: jb.build_model(SIMPLE, folder / "records.csv", pedigree=pedigree)
    )
    (baseline, first), (reordered, second) = (
        timed(lambda r=r: Baseline(model, 3.0, r)) for r in (False, True)
    )
    ours = reordered.solve(1e-14)[0]
    theirs = ours[np.argsort(baseline.place)]
    solvers = {
        "jaxblup": (*timed(lambda: compiled_blup(model, "peeled")), ours),
        "jaxblup, diagonal preconditioner": (
            *timed(lambda: compiled_blup(model, "diagonal")),
            ours,
        ),
        "baseline": (baseline.solve, first, theirs),
        "baseline, given jaxblup's ordering": (reordered.solve, second, ours),
        "scipy CG, assembled": (*timed(lambda: scipy_solver(baseline)), theirs),
    }
    error = relative_error(solvers["jaxblup"][0](1e-8)[0], ours)
    tols = {
        name: 1e-8 if name == "jaxblup" else loosest(solve, truth, error)
        for name, (solve, _, truth) in solvers.items()
    }
    results, seconds = take_turns({n: lambda n=n: solvers[n][0](tols[n]) for n in solvers}, 3)
    rows = [
        [
            name,
            int(iterations),
            f"{relative_error(values, solvers[name][2]):.1e}",
            f"{seconds[name]:.2f}",
            f"{seconds['baseline'] / seconds[name]:.1f}",
            f"{solvers[name][1]:.1f}",
        ]
        for name, (values, iterations) in results.items()
    ]
    full = jb.blup(jb.build_model(TRUE, folder / "records.csv", pedigree=pedigree), VARIANCES)
    return "\n\n".join(
        [
            f"Machine: {machine()}.",
            table(
                ["Solver", "Iterations", "Error", "Seconds", "Speed-up", "Compile or set-up, s"],
                rows,
            ),
            f"Reading the {len(pedigree):,} animals, with inbreeding, takes {reading:.1f} s, and "
            f"building the model {building:.1f} s.\nWith the true model's five fixed terms, 1e-8 "
            f"takes {int(full.iterations)} iterations.",
            table(
                ["Batch", "Iteration, ms", "GB/s needed", "Triad, GB/s", "Share"],
                [bandwidth(model, batch) for batch in (1, 8)],
            ),
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--animals", type=int, default=1_000_000)
    print(main(parser.parse_args().animals))
