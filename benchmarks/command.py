"""The whole `jaxblup fit`, from a cold process to the written files."""

import json
import subprocess
import sys

from baseline import Baseline
from common import REFERENCE, SCRATCH, SIMPLE, TRUE, herd, load, table, timed

PROGRAM = """
import sys
from pathlib import Path
from jaxblup.cli import main
status = main()
lines = Path("/proc/self/status").read_text().splitlines() if sys.platform == "linux" else []
print(next((line.split()[1] for line in lines if line.startswith("VmHWM")), "nan"))
sys.exit(status)
"""
STEPS = ("read", "reml", "blup", "pev", "write")


def run(name, folder, formula, *options):
    out, files = (
        SCRATCH / "results",
        [folder / "records.csv", "--pedigree", folder / "pedigree.csv"],
    )
    words = [
        sys.executable,
        "-c",
        PROGRAM,
        "fit",
        *files,
        "--model",
        formula,
        "--out",
        out,
        *options,
    ]
    result, seconds = timed(
        lambda: subprocess.run(words, capture_output=True, text=True, check=True)
    )
    fit = json.loads((out / "fit.json").read_text())
    steps = [fit["seconds"][step] for step in STEPS]
    times = (f"{x:.1f}" for x in (seconds - sum(steps), *steps, seconds))
    return [
        name,
        f"{fit['reml']['method']}, {fit['pev']['method']}",
        *times,
        f"{float(result.stdout.split()[-1]) * 1024 / 1e9:.1f}",
    ]


def main():
    exact = ("--reml", "exact", "--pev", "exact")
    run("to fill numba's cache", herd(10_200), SIMPLE)
    rows = [run("pig", REFERENCE / "pig", "t3 ~ animal(id)")] if REFERENCE.exists() else []
    rows += [run(f"{n:,} animals", herd(n), SIMPLE, *exact) for n in (10_200, 50_400)]
    baseline = Baseline(load(herd(1_000_000)), 3.0)
    before = timed(lambda: baseline.solve(1e-9), 3)[1]
    rows.append(run("a million, true model", herd(1_000_000), TRUE))
    solve = (before + timed(lambda: baseline.solve(1e-9), 3)[1]) / 2
    header = [
        "Data",
        "REML, PEV",
        "Import",
        "Read",
        "REML",
        "BLUP",
        "PEV",
        "Write",
        "Total, s",
        "Peak GB",
    ]
    note = f"The last is {float(rows[-1][-2]) / solve:.1f} baseline solves of {solve:.2f} s."
    return f"{table(header, rows)}\n\n{note}"


if __name__ == "__main__":
    print(main())
