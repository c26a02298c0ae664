"""GBLUP at scale, from PLINK files of linked markers."""

import polars as pl
from common import in_own_process, peak_gigabytes, table, timed
from populations import herd

import jaxblup as jb

VARIANCES = {"genomic": 1.0, "residual": 3.0}


def measure(folder):
    genotypes, reading = timed(lambda: jb.read_genotypes(folder / "genotypes.bed"))
    records = pl.read_csv(folder / "records.csv")
    records = records.filter(pl.col("id").cast(pl.String).is_in(genotypes.ids.tolist()))
    formula = "y1 ~ factor(cg) + genomic(id)"
    model, building = timed(lambda: jb.build_model(formula, records, genotypes=genotypes))
    solution, solving = timed(lambda: jb.blup(model, VARIANCES))
    assert solution.converged
    seconds = (f"{x:.0f}" for x in (reading, building, solving, reading + building + solving))
    return [f"{len(genotypes):,}", *seconds, int(solution.iterations), f"{peak_gigabytes():.1f}"]


def main(animals=50_400, genotyped=50_000, markers=50_000):
    folder = herd(animals, genome=jb.Genome(markers=markers, genotyped=genotyped))
    header = ["Animals", "Read, s", "Build, s", "Compile and solve, s", "Total, s", "Iterations"]
    return table([*header, "Peak GB"], [in_own_process(measure, folder)])


if __name__ == "__main__":
    print(main())
