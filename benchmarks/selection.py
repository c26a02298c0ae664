"""Optimum contributions among the youngest 100,000 of a million animals."""

import re
import warnings

import numpy as np
import polars as pl
from common import VARIANCES, in_own_process, load, table, timed
from populations import herd

import jaxblup as jb

CANDIDATES = 100_000
CASES = {
    "No bounds": (0.01, None),
    "No bounds, a tight limit": (0.001, None),
    "At least 10,000 dams": (0.005, 10_000),
    "A limit out of reach": (1e-6, None),
}


def measure(limit, dams):
    warnings.simplefilter("ignore", jb.JaxblupWarning)
    model = load(herd(1_000_000))
    values = jb.breeding_values(model, jb.blup(model, VARIANCES)).tail(CANDIDATES)
    sex = np.random.default_rng(0).choice(["F", "M"], CANDIDATES)
    most = np.where(sex == "F", 0.5 / dams, 1) if dams else np.ones(CANDIDATES)
    candidates = values.with_columns(sex=pl.Series(sex), most=most)
    pedigree = model.description.pedigree

    def select():
        try:
            best = jb.optimum_contributions(candidates, pedigree=pedigree, max_coancestry=limit)
        except jb.InputError as error:
            return [re.search(r"The least is (.*)\.", str(error))[1], "", ""]
        parents = (best.table["contribution"] > 0).sum()
        return [f"{best.coancestry:.6g}", f"{best.merit:.3f}", f"{parents:,}"]

    cells, seconds = timed(select)
    return [*cells, f"{seconds:.0f}"]


def main():
    herd(1_000_000)
    rows = [[name, *in_own_process(measure, *case)] for name, case in CASES.items()]
    return table(["Case", "Coancestry", "Merit", "Parents", "Seconds"], rows)


if __name__ == "__main__":
    print(main())
