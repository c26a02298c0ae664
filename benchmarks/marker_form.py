"""The marker form's prior variances and sampled reliabilities, against the exact ones."""

import jax
import numpy as np
from common import VARIANCES, table
from populations import herd

import jaxblup as jb


def main(animals=20_400, genotyped=3_000, markers=50_000):
    folder = herd(animals, genome=jb.Genome(markers=markers, genotyped=genotyped))
    files = {"records": folder / "records.csv", "pedigree": folder / "pedigree.csv"}
    genotypes = jb.read_genotypes(folder / "genotypes.bed")
    dense, model = (
        jb.build_model(
            f'y1 ~ factor(cg) + single_step(id, form="{form}")', **files, genotypes=genotypes
        )
        for form in ("dense", "markers")
    )
    exact = jb.pev(dense, VARIANCES, method="exact")
    sampled = jb.pev(model, VARIANCES, key=jax.random.key(0))
    ours, truth = (own.pev["animal"] / own.prior["animal"] for own in (sampled, exact))
    errors = {
        "Prior variance": sampled.prior["animal"] - exact.prior["animal"],
        "1 + F in its place": model.term().structure.relationship.diagonal()[:, None]
        - exact.prior["animal"],
        f"Reliability, {int(sampled.samples)} {sampled.method} samples": ours - truth,
        "As it reports": sampled.standard_error["animal"] / sampled.prior["animal"],
    }
    has_genotype = np.isin(model.levels("animal"), genotypes.ids)
    rows = [
        [name, *(f"{np.sqrt(np.mean(x[own] ** 2)):.4f}" for own in (has_genotype, ~has_genotype))]
        for name, x in errors.items()
    ]
    return table(["RMS error", "Genotyped", "Not genotyped"], rows)


if __name__ == "__main__":
    print(main())
