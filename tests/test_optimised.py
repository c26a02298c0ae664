"""The other tests turn XLA's optimisation off, to compile sooner. Users run with it on, and it has
miscompiled before, so a test of each route runs again as they would run it."""

import os
import subprocess
import sys

from conftest import ROOT

ROUTES = [
    "model/test_models.py::test_random_models[6]",  # BLUP and the sparse exact route
    "sampling/test_scale.py::test_float32_samples_agree_with_float64",  # sampled PEV
    "kernels/test_precision.py::test_large_classes_are_summed_exactly_enough[skewed]",
    "sampling/test_scale.py::test_float32_traces_of_several_effects_agree_with_float64",
    "covariance/test_genomic.py::test_gblup[False-21-0-1-False]",  # markers, dense route
    "covariance/test_genomic.py::test_single_step[False-2]",
]


def test_with_the_optimiser_on():
    environment = os.environ | {"XLA_FLAGS": ""}
    words = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *ROUTES]
    run = subprocess.run(words, cwd=ROOT / "tests", env=environment, capture_output=True, text=True)
    assert run.returncode == 0 and f"{len(ROUTES)} passed" in run.stdout, run.stdout
