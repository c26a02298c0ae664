"""Time and memory for each animal, from 100,000 to 10 million."""

import polars as pl
from common import (
    ROOT,
    SIMPLE,
    VARIANCES,
    compiled,
    herd,
    in_own_process,
    peak_gigabytes,
    table,
    timed,
)
from matplotlib.figure import Figure

import jaxblup as jb

SIZES = (100_000, 1_000_000, 10_000_000)


def measure(folder, maternal=False):
    jb.build_model(SIMPLE, herd(10_200) / "records.csv", pedigree=herd(10_200) / "pedigree.csv")
    idle, records, formula, variances = peak_gigabytes(), folder / "records.csv", SIMPLE, VARIANCES
    pedigree, reading = timed(lambda: jb.read_pedigree(folder / "pedigree.csv"))
    if maternal:
        records = pl.read_csv(records).join(
            pl.read_csv(folder / "pedigree.csv", columns=["id", "dam"]), on="id"
        )
        formula, variances = (
            "y1 ~ factor(cg) + animal(id, dam)",
            VARIANCES | {"animal": [[1.0, -0.2], [-0.2, 0.5]]},
        )
    model, building = timed(lambda: jb.build_model(formula, records, pedigree=pedigree))
    solution, solving = timed(compiled(jb.blup, model, variances)[0], 1 if maternal else 3)
    assert solution.converged
    equations = solution.effects["animal"].size + solution.fixed.size
    return (
        len(pedigree),
        equations,
        int(solution.iterations),
        reading + building,
        solving,
        peak_gigabytes(),
        idle,
    )


def main():
    results = [in_own_process(measure, herd(size)) for size in SIZES]
    results.append(in_own_process(measure, herd(SIZES[-1]), True))
    each = [
        (1e6 * read / n, 1e6 * solve / n, 1e6 * (peak - idle) / n)
        for n, _, _, read, solve, peak, idle in results
    ]
    figure = Figure(figsize=(9, 3), layout="constrained")
    titles = ("Read and build, s", "Solve, s", "Memory, GB")
    for axes, title, values in zip(figure.subplots(1, 3), titles, zip(*each[:-1])):
        axes.plot(SIZES, values, "o-")
        axes.set(
            xscale="log", xlabel="animals", ylabel=f"{title} a million", ylim=(0, 1.2 * max(values))
        )
    figure.savefig(ROOT / "docs/figures/scaling.png", dpi=90)
    rows = [
        [
            f"{n:,}",
            f"{equations:,}",
            iterations,
            f"{solve:.2f}",
            f"{peak:.1f}",
            *(f"{x:.2f}" for x in own),
        ]
        for (n, equations, iterations, _, solve, peak, _), own in zip(results, each)
    ]
    header = ["Animals", "Equations", "Iterations", "Solve, s", "Peak GB"]
    return table([*header, *(f"{title} a million" for title in titles)], rows)


if __name__ == "__main__":
    print(main())
