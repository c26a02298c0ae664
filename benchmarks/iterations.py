"""Iterations to a relative residual of 1e-8, under each preconditioner."""

import jax
import numpy as np
import polars as pl
from common import REFERENCE, SIMPLE, TRUE, VARIANCES, herd, herd_variances, table

import jaxblup as jb


def with_simulated_response(model, variances):
    return model.with_response(jb.simulate(model, variances, key=jax.random.key(0)).y), variances


def herd_models(animals=50_400):
    """Name, model and variances, for each kind of model on the simulated herds."""
    folder, four = herd(animals), herd(animals, traits=4)
    pedigree = jb.read_pedigree(folder / "pedigree.csv")
    records = pl.read_csv(folder / "records.csv").join(
        pl.read_csv(folder / "pedigree.csv"), on="id"
    )
    repeated = pl.concat(
        records.with_columns(cg=3 * pl.col("cg") + k, day=100 * k + pl.col("age") / 4)
        for k in range(3)
    )
    maternal = VARIANCES | {"animal": [[1, -0.2], [-0.2, 0.5]]}
    curve = np.diag([1, 0.3, 0.1])
    cases = {
        "one trait": (SIMPLE, records, VARIANCES),
        "five fixed terms": (TRUE, records, VARIANCES),
        "direct and maternal": ("y1 ~ factor(cg) + animal(id, dam)", records, maternal),
        "maternal, with the dam's pe": (
            "y1 ~ factor(cg) + animal(id, dam) + pe(dam)",
            records,
            maternal | {"pe": 0.3},
        ),
        "repeatability, 3 records": (f"{SIMPLE} + pe(id)", repeated, VARIANCES | {"pe": 1.0}),
        "random regression": (
            "y1 ~ factor(cg) + animal(legendre(day, 2) | id) + pe(legendre(day, 2) | id)",
            repeated,
            VARIANCES | {"animal": curve, "pe": curve},
        ),
    }
    for name, (formula, data, variances) in cases.items():
        yield (
            name,
            *with_simulated_response(jb.build_model(formula, data, pedigree=pedigree), variances),
        )
    formula = "[y1, y2, y3, y4] ~ factor(cg) + animal(id)"
    yield (
        "four traits",
        jb.build_model(formula, four / "records.csv", pedigree=four / "pedigree.csv"),
        herd_variances(4),
    )


def real_pedigrees():
    """The aquaculture pedigrees get simulated records: 64% of the fish, in tanks of 50."""
    if not REFERENCE.exists():
        return
    for name, formula, records, variances in [
        ("pig", "t3 ~ animal(id)", "records.csv", {"animal": 0.358, "residual": 0.559}),
        (
            "milk",
            "milk ~ factor(herd) + animal(id)",
            "first_lactation.csv",
            {"animal": 1.84e6, "residual": 11.3e6},
        ),
    ]:
        folder = REFERENCE / name
        yield (
            name,
            jb.build_model(formula, folder / records, pedigree=folder / "pedigree.csv"),
            variances,
        )
    for name in ("deep", "large"):
        pedigree, rng = (
            jb.read_pedigree(REFERENCE / f"pedigrees/aquaculture_{name}.csv"),
            np.random.default_rng(0),
        )
        rows = np.flatnonzero(rng.random(len(pedigree)) < 0.64)
        generation = np.repeat(np.arange(len(pedigree.widths)), pedigree.widths)[rows]
        tank = generation * 10**6 + rng.integers(0, pedigree.widths[generation] * 0.64 // 50 + 1)
        data = {"id": pedigree.labels.gather(rows), "tank": tank, "y": rng.normal(size=len(rows))}
        model = jb.build_model("y ~ factor(tank) + animal(id)", data, pedigree=pedigree)
        yield f"aquaculture, {name}", *with_simulated_response(model, VARIANCES)


def main():
    grouped = jb.read_pedigree(herd(50_400) / "pedigree.csv", group_by="born")
    groups = jb.build_model(SIMPLE, herd(50_400) / "records.csv", pedigree=grouped)
    rows = [
        [name, f"{model.term().size:,}"]
        + [
            int(jb.blup(model, variances, preconditioner=kind).iterations)
            for kind in ("diagonal", "peeled")
        ]
        for name, model, variances in (
            *herd_models(),
            ("30 fixed groups", groups, VARIANCES),
            *real_pedigrees(),
        )
    ]
    return table(["Model", "Animals", "Block diagonal", "Peeled"], rows)


if __name__ == "__main__":
    print(main())
