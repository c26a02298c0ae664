"""Single step on the markers, for a million animals with more and more genotypes.

A folder on the command line gives the files of another population, named as those of `herd` are.
"""

import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import polars as pl
from baseline import Baseline
from common import TRUE, VARIANCES, compiled, in_own_process, load, peak_gigabytes, table, timed
from populations import herd

import jaxblup as jb

FORMULA = TRUE.replace("animal(", "single_step(")
YOUNG_YEARS = 3


def every(step, source, folder):
    """PLINK files of every so many of the animals, which a .bed holds in fours."""
    lines = source.with_suffix(".fam").read_text().splitlines(keepends=True)
    bed, target = np.memmap(source, np.uint8, "r"), folder / "genotypes.bed"
    with target.open("wb") as file:
        file.write(bed[:3].tobytes())
        for row in bed[3:].reshape(-1, -(-len(lines) // 4)):
            file.write(row[::step].tobytes())
    target.with_suffix(".bim").write_text(source.with_suffix(".bim").read_text())
    target.with_suffix(".fam").write_text(
        "".join(x for i, x in enumerate(lines) if i // 4 % step == 0)
    )
    return target


def measure(folder, bed, in_full):
    genotypes, reading = timed(lambda: jb.read_genotypes(bed))
    files = {"records": folder / "records.csv", "pedigree": folder / "pedigree.csv"}
    model, building = timed(lambda: jb.build_model(FORMULA, **files, genotypes=genotypes))
    solve, compiling = compiled(jb.blup, model, VARIANCES)
    solution, solving = timed(solve)
    assert solution.converged
    iterations, total = int(solution.iterations), reading + building + compiling + solving
    row = [f"{len(genotypes):,}", *(f"{x:.0f}" for x in (reading, building, compiling, solving))]
    row += [iterations, f"{solving / iterations:.2f}", f"{total:.0f}", f"{peak_gigabytes():.1f}"]
    return row, total, reliabilities(folder, model, solution) if in_full else None


def reliabilities(folder, model, solution):
    """By class of animal; and the seconds, the samples and the peak memory."""
    errors, seconds = timed(lambda: jb.pev(model, VARIANCES, key=jax.random.key(0)))
    samples, peak = int(errors.samples), peak_gigabytes()
    by_pedigree = load(folder, TRUE)
    values = jb.breeding_values(model, solution, errors).with_columns(
        error=np.ravel(errors.standard_error["animal"] / errors.prior["animal"])
    )
    rival = jb.breeding_values(by_pedigree, jb.blup(by_pedigree, VARIANCES))
    values = values.join(rival.select("id", rival="ebv_y1"), "id").cast({"id": pl.Int64})
    values = values.join(pl.read_csv(folder / "truth.csv").select("id", truth="y1"), "id")
    values = values.join(pl.read_csv(folder / "pedigree.csv").select("id", "born"), "id")
    genotyped = pl.col("id").is_in(model.description.genotypes.ids.astype(int))
    recorded = pl.col("id").is_in(pl.read_csv(folder / "records.csv")["id"].implode())
    young = ~recorded & (pl.col("born") > pl.col("born").max() - YOUNG_YEARS)
    classes = {
        "Genotyped": genotyped,
        "Not genotyped": ~genotyped,
        "Young, genotyped, no record": young & genotyped,
        "Young, not genotyped, no record": young & ~genotyped,
    }
    rows = [[name, *describe(values.filter(own), samples)] for name, own in classes.items()]
    return rows, seconds, samples, peak


def describe(values, samples):
    reliability, squared_error = values["reliability_y1"], (values["error"] ** 2).mean()
    of_nf2 = (4 * (reliability * (1 - reliability)) ** 2).mean() / samples
    accuracies = (np.corrcoef(values[name], values["truth"])[0, 1] for name in ("ebv_y1", "rival"))
    errors = [
        f"{reliability.mean():.2f}",
        f"{squared_error**0.5:.3f}",
        f"{of_nf2 / squared_error:.0f}",
    ]
    return [f"{len(values):,}", *errors, *(f"{x:.2f}" for x in accuracies)]


def main(folder=None, animals=1_000_000, genotyped=100_000, markers=50_000, steps=(10, 3)):
    genome = jb.Genome(markers=markers, genotyped=genotyped)
    folder = Path(folder) if folder else herd(animals, genome=genome)
    bed, rows, baseline = folder / "genotypes.bed", [], Baseline(load(folder), 3.0)
    for step in steps:
        with tempfile.TemporaryDirectory() as few:
            rows.append(in_own_process(measure, folder, every(step, bed, Path(few)), False)[0])
    before = timed(lambda: baseline.solve(1e-9), 3)[1]
    row, total, (classes, seconds, samples, peak) = in_own_process(measure, folder, bed, True)
    unit = (before + timed(lambda: baseline.solve(1e-9), 3)[1]) / 2
    header = ["Genotyped", "Read, s", "Build, s", "Compile, s", "Solve, s", "Iterations"]
    sizes = table([*header, "Each, s", "Total, s", "Peak GB"], [*rows, row])
    note = (
        f"The last took {total / unit:.0f} B (B = {unit:.2f} s). Its default reliabilities took "
        f"{samples} samples and another {seconds:.0f} s, or {seconds / unit:.0f} B, with a peak of "
        f"{peak:.1f} GB."
    )
    header = ["Animals", "Count", "Mean reliability", "Its error", "Gain over NF2", "Accuracy"]
    return f"{sizes}\n\n{note}\n\n{table([*header, 'By the pedigree'], classes)}"


if __name__ == "__main__":
    print(main(*sys.argv[1:2]))
