"""The other tests turn XLA's optimisation off, to compile sooner. Users run with it on, and it has
miscompiled before, so a test of each route runs as they would run it."""

import os
import subprocess
import sys

from conftest import ROOT

ROUTES = [
    "optimised_routes.py",
    "kernels/test_precision.py::test_large_classes_are_summed_exactly_enough[skewed]",
]


def test_with_the_optimiser_on():
    environment = os.environ | {"XLA_FLAGS": ""}
    words = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *ROUTES]
    run = subprocess.run(words, cwd=ROOT / "tests", env=environment, capture_output=True, text=True)
    assert run.returncode == 0 and "5 passed" in run.stdout, run.stdout
