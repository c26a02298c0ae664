"""REML for two crossed random factors, beside GPBoost if that is installed."""

import importlib.util
import logging
from importlib.metadata import version

import jax
import numpy as np
import polars as pl
from common import in_own_process, table, timed
from populations import herd

from jaxblup import build_model, reml

NAMES = ("sire", "cg", "residual")


def records_with_a_sire(animals):
    folder = herd(animals)
    sires = pl.read_csv(folder / "pedigree.csv").select("id", "sire").filter(pl.col("sire") > 0)
    return pl.read_csv(folder / "records.csv").join(sires, "id", maintain_order="left")


def ours(records):
    fit = reml(build_model("y1 ~ iid(sire) + iid(cg)", records), key=jax.random.key(0))
    assert fit.converged
    return [fit.variances[name].item() for name in NAMES]


def theirs(records):
    from gpboost import GPModel

    model = GPModel(group_data=records.select("sire", "cg").to_numpy(), likelihood="gaussian")
    model.fit(y=records["y1"].to_numpy(), X=np.ones((len(records), 1)))
    return np.roll(np.ravel(model.get_cov_pars()), -1)


def first_fit(fit, animals):
    """Its time leaves out the imports and the files, but not compiling."""
    records = records_with_a_sire(animals)
    if fit is theirs:
        importlib.import_module("gpboost").register_logger(logging.getLogger("gpboost"))
    return timed(lambda: fit(records))


def main(animals=1_000_000):
    programs = {"jaxblup": ours}
    if importlib.util.find_spec("gpboost"):
        programs[f"GPBoost {version('gpboost')}"] = theirs
    turns = [
        [in_own_process(first_fit, fit, animals) for fit in programs.values()] for _ in range(3)
    ]
    rows = []
    for name, own in zip(programs, zip(*turns)):
        variances, seconds = own[0][0], np.median([seconds for _, seconds in own])
        rows.append([name, *(f"{x:.4f}" for x in variances), f"{seconds:.1f}"])
    note = f"There are {len(records_with_a_sire(animals)):,} records."
    return f"{table(['Program', *NAMES, 'Seconds'], rows)}\n\n{note}"


if __name__ == "__main__":
    print(main())
