"""The whole `jaxblup fit`, from a cold process to the written files."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial

import jax
from baseline import Baseline
from common import (
    HAS_REFERENCE,
    REFERENCE,
    SCRATCH,
    SIMPLE,
    TRUE_TERMS,
    load,
    noting_reference,
    table,
    timed,
)
from populations import herd, herd_variances, trait_names

import jaxblup as jb

PROGRAM = """
import sys
from pathlib import Path
from jaxblup.cli import main
status = main()
lines = Path("/proc/self/status").read_text().splitlines() if sys.platform == "linux" else []
print(next((line.split()[1] for line in lines if line.startswith("VmHWM")), "nan"))
sys.exit(status)
"""
IMPORTS = "import jax, polars, scipy.sparse, numba"
STEPS = ("read", "reml", "blup", "pev", "diagnostics", "write")


def run(name, folder, formula, *options, environment=None):
    out = SCRATCH / "results"
    beds = list(folder.glob("*.bed"))
    relatives = ["--genotypes", beds[0]] if beds else ["--pedigree", folder / "pedigree.csv"]
    files = [folder / "records.csv", *relatives, "--out", out]
    words = [sys.executable, "-c", PROGRAM, "fit", *files, "--model", formula, *options]
    command = partial(subprocess.run, words, capture_output=True, text=True, check=True)
    result, seconds = timed(partial(command, env=os.environ | (environment or {})))

    fit = json.loads((out / "fit.json").read_text())
    methods = f"{fit['reml']['method']}, {fit['pev']['method']}"
    steps = [fit["seconds"].get(step, 0) for step in STEPS]
    starting = seconds - sum(steps)
    gigabytes = float(result.stdout.split()[-1]) * 1024 / 1e9
    return [name, methods, *(f"{x:.1f}" for x in (starting, *steps, seconds, gigabytes))]


def warm(*arguments, environment):
    """The median of three runs."""
    rows = [run(*arguments, environment=environment) for _ in range(3)]
    return sorted(rows, key=lambda row: float(row[-2]))[1]


def importing():
    return timed(lambda: subprocess.run([sys.executable, "-c", IMPORTS], check=True), 3)[1]


def small_data(caches):
    """The rows, and each warm run in multiples of the imports, which are timed around it."""
    rows, multiples = [], []
    for name, formula in {"pig": "t3 ~ animal(id)", "mice": "bmi ~ sex + genomic(id)"}.items():
        arguments = (REFERENCE / name, formula)
        rows.append(run(f"{name}, first run", *arguments, environment=caches))
        before = importing()
        rows.append(warm(name, *arguments, environment=caches))
        unit = (before + importing()) / 2
        multiples.append(f"{name} {float(rows[-1][-2]) / unit:.1f} times {unit:.2f} s")
    return rows, f" Against `{IMPORTS}`: {', '.join(multiples)}."


def large_data():
    """The rows, and each run in baseline solves, timed around it. No program is cached."""
    baseline, given = Baseline(load(herd(1_000_000)), 3.0), SCRATCH / "variances.json"
    given.write_text(json.dumps({name: x.tolist() for name, x in herd_variances(15).items()}))
    cases = {
        "1,000,000 animals": (herd(1_000_000), 1),
        "100,000 animals, 4 traits": (herd(100_000, 4), 4),
        "1,500,000 animals, 15 traits": (herd(1_500_000, 15, 0.33), 15, "--variances", given),
    }
    rows, multiples = [], []
    for name, (folder, traits, *options) in cases.items():
        formula = f"[{', '.join(trait_names(traits))}] ~ {TRUE_TERMS}"
        few = load(herd(3_000, traits), formula)  # numba compiles once for each number of effects
        jb.pev(few, herd_variances(traits), key=jax.random.key(0), method="guided", float32=True)
        before = timed(lambda: baseline.solve(1e-9), 3)[1]
        with tempfile.TemporaryDirectory() as empty:
            rows.append(run(name, folder, formula, *options, environment={"XDG_CACHE_HOME": empty}))
        unit = (before + timed(lambda: baseline.solve(1e-9), 3)[1]) / 2
        multiples.append(f"{float(rows[-1][-2]) / unit:.1f} B (B = {unit:.2f} s)")
    return rows, f"The last three took {', '.join(multiples)}."


def main(exact_sizes=(10_200, 50_400)):
    exact = ("--reml", "exact", "--pev", "exact")
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": f"{folder}/numba", "XDG_CACHE_HOME": folder}
        rows, of_imports = small_data(caches) if HAS_REFERENCE else ([], "")
        for size in exact_sizes:
            rows.append(warm(f"{size:,} animals", herd(size), SIMPLE, *exact, environment=caches))
    rows_of_large, of_baseline = large_data()
    rows, note = rows + rows_of_large, of_baseline + of_imports

    header = ["Data", "REML, PEV", "Start", "Read", "REML", "BLUP", "PEV", "Tests", "Write"]
    header += ["Total, s", "Peak GB"]
    return noting_reference(f"{table(header, rows)}\n\n{note}")


if __name__ == "__main__":
    print(main())
