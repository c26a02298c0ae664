"""GBLUP and single step at scale, from PLINK files of genes dropped through the herds."""

import numpy as np
import polars as pl
from common import SCRATCH, VARIANCES, compiled, herd, in_own_process, peak_gigabytes, table, timed

import jaxblup as jb

MARKERS = 50_000
_BLOCK = 1024


def write_bed(folder, genotyped):
    """Unlinked markers with founder frequencies of 1/4 or 1/2, for the youngest animals."""
    path = SCRATCH / f"{folder.name}-{genotyped}.bed"
    if path.with_suffix(".bim").exists():
        return path
    pedigree, rng = pl.read_csv(folder / "pedigree.csv"), np.random.default_rng(0)
    parents, size = pedigree.select("sire", "dam").to_numpy() - 1, len(pedigree)
    cohorts = np.arange(size).reshape(30, -1)

    def bits(*shape):
        return rng.integers(0, 2**64, (*shape, _BLOCK // 64), np.uint64)

    with path.open("wb") as bed:
        bed.write(bytes([0x6C, 0x1B, 0x01]))
        for first in range(0, MARKERS, _BLOCK):
            gametes, common = np.zeros((2, size, _BLOCK // 64), np.uint64), bits(1)
            for calves in cohorts:
                for side, parent in enumerate(parents[calves].T):
                    mask, founder = bits(len(calves)), parent < 0
                    gametes[side, calves] = gametes[0, parent] & mask | gametes[1, parent] & ~mask
                    gametes[side, calves[founder]] = mask[founder] & (bits(founder.sum()) | common)
            doses = np.unpackbits(gametes[:, -genotyped:].view(np.uint8), axis=2).sum(0, np.uint8)
            codes = np.array([3, 2, 0], np.uint8)[doses[:, : MARKERS - first]]
            bed.write(
                (codes[0::4] | codes[1::4] << 2 | codes[2::4] << 4 | codes[3::4] << 6).T.tobytes()
            )
    path.with_suffix(".fam").write_text(
        "".join(f"0 {i} 0 0 0 -9\n" for i in pedigree["id"][-genotyped:])
    )
    path.with_suffix(".bim").write_text("".join(f"1 m{j} 0 {j} A B\n" for j in range(MARKERS)))
    return path


def measure(term, folder, bed):
    genotypes, reading = timed(lambda: jb.read_genotypes(bed))
    records, pedigree = pl.read_csv(folder / "records.csv"), folder / "pedigree.csv"
    variances = VARIANCES
    if term == "genomic":
        records = records.filter(pl.col("id").cast(pl.String).is_in(genotypes.ids.tolist()))
        pedigree, variances = None, {"genomic": 1.0, "residual": 3.0}
    formula = f"y1 ~ factor(cg) + {term}(id)"
    model, building = timed(
        lambda: jb.build_model(formula, records, pedigree=pedigree, genotypes=genotypes)
    )
    solution, solving = timed(compiled(jb.blup, model, variances)[0])
    assert solution.converged
    sizes = (f"{x:,}" for x in (model.term().size, len(genotypes)))
    seconds = (f"{x:.0f}" for x in (reading, building, solving))
    return [f"`{term}`", *sizes, *seconds, int(solution.iterations), f"{peak_gigabytes():.1f}"]


def main():
    cases = [("genomic", herd(50_400), 50_000), ("single_step", herd(500_010), 10_000)]
    rows = [
        in_own_process(measure, term, folder, write_bed(folder, count))
        for term, folder, count in cases
    ]
    return table(
        [
            "Term",
            "Animals",
            "Genotyped",
            "Read, s",
            "Build, s",
            "Solve, s",
            "Iterations",
            "Peak GB",
        ],
        rows,
    )


if __name__ == "__main__":
    print(main())
