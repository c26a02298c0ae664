"""Other machines: their memory, an install that cannot be written, and threaded BLAS."""

import ctypes
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import threadpoolctl
from conftest import ROOT
from scipy.linalg import lapack

import jaxblup as jb
from jaxblup import limits
from jaxblup.kernels import native

GB = 10**9
V1, V2, OWN = "/sys/fs/cgroup/memory", "/sys/fs/cgroup", "/proc/self/cgroup"
UNLIMITED = "9223372036854771712\n"
CGROUPS = {
    "none": ({}, 64),
    "v2 container": ({OWN: "0::/\n", f"{V2}/memory.max": f"{4 * GB}\n"}, 4),
    "v2 without /proc": ({f"{V2}/memory.max": f"{4 * GB}\n"}, 4),
    "v2 job": (
        {
            OWN: "0::/slurm/job:1/step/task\n",
            f"{V2}/slurm/job:1/step/task/memory.max": "max\n",
            f"{V2}/slurm/job:1/step/memory.max": f"{8 * GB}\n",
            f"{V2}/slurm/job:1/memory.max": f"{4 * GB}\n",
            f"{V2}/slurm/job:2/memory.max": f"{GB}\n",
        },
        4,
    ),
    "v1 job": (
        {
            OWN: "5:cpu:/other\n4:hugetlb,memory:/slurm/job/step\n0::/\n",
            f"{V1}/slurm/job/step/memory.limit_in_bytes": UNLIMITED,
            f"{V1}/slurm/job/memory.limit_in_bytes": f"{4 * GB}\n",
            f"{V1}/other/memory.limit_in_bytes": f"{GB}\n",
        },
        4,
    ),
    "v1 container": ({OWN: "4:memory:/docker/a\n", f"{V1}/memory.limit_in_bytes": f"{GB}"}, 1),
    "v1 unlimited": ({OWN: "4:memory:/\n", f"{V1}/memory.limit_in_bytes": UNLIMITED}, 64),
    "above the machine": ({f"{V2}/memory.max": f"{99 * GB}"}, 64),
    "nonsense": ({OWN: "?\n", f"{V2}/memory.max": ""}, 64),
}


def pretend_files(monkeypatch, files):
    def read_text(path):
        if path.as_posix() not in files:
            raise FileNotFoundError(path)
        return files[path.as_posix()]

    monkeypatch.setattr(Path, "read_text", read_text)


@pytest.mark.parametrize("name", CGROUPS)
def test_the_tightest_control_group_binds(name, monkeypatch):
    files, gigabytes = CGROUPS[name]
    with monkeypatch.context() as patch:
        pretend_files(patch, files)
        system = {"SC_PAGE_SIZE": 4000, "SC_PHYS_PAGES": 16_000_000}
        patch.setattr(os, "sysconf", system.get, raising=False)
        found = limits.machine_memory()
    assert found == gigabytes * GB


@pytest.mark.parametrize("answers, gigabytes", [(True, 128), (False, 8)])
def test_windows_is_asked_for_its_memory(answers, gigabytes, monkeypatch):
    def fill(status):
        length, _ = ctypes.cast(status, ctypes.POINTER(ctypes.c_uint32))[:2]
        ctypes.cast(status, ctypes.POINTER(ctypes.c_uint64))[1] = 128 * GB
        return answers and length == 64

    with monkeypatch.context() as patch:
        pretend_files(patch, {})
        patch.delattr(os, "sysconf", raising=False)
        libraries = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
        patch.setattr(ctypes, "windll", libraries, raising=False)
        found = limits.machine_memory()
    assert found == gigabytes * GB


def test_the_listed_memory_stands_in_for_sysconf(monkeypatch):
    with monkeypatch.context() as patch:
        pretend_files(patch, {"/proc/meminfo": "MemTotal:   1000 kB\nMemFree:   10 kB\n"})
        patch.delattr(os, "sysconf", raising=False)
        patch.delattr(ctypes, "windll", raising=False)
        found = limits.machine_memory()
    assert found == 1_024_000


def test_the_command_runs_with_no_folder_for_a_cache(command, tmp_path):
    """A file in the place of each folder stops root too, as permissions would not."""
    install, blocked = tmp_path / "install", tmp_path / "blocked"
    shutil.copytree(ROOT / "jaxblup", install / "jaxblup", ignore=lambda *_: ["__pycache__"])
    for package in install.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    blocked.touch()
    homes = ["HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR", "NUMBA_CACHE_DIR"]
    environment = os.environ | dict.fromkeys(homes, str(blocked / "home"))
    environment |= {"PYTHONPATH": str(install), "JAX_COMPILATION_CACHE_DIR": ""}
    assert command("simulate", "--out", tmp_path, "--animals", 200)[0] == 0
    words = ["fit", "records.csv", "--pedigree", "pedigree.csv", "--out", "results"]
    run = subprocess.run(
        [sys.executable, "-m", "jaxblup", *words, "--model", "weight ~ sex + animal(id)"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert "<img" in (tmp_path / "results/report.html").read_text(encoding="utf-8")
    assert not list(tmp_path.rglob("*.nbi"))


KERNELS = """
from jaxblup.kernels.native import kernel

@kernel()
def double(x):
    return 2 * x

@kernel()
def quadruple(x):
    return double(double(x))
"""


@pytest.mark.parametrize("fault", ["unwritable", "unreadable", "damaged"])
def test_a_kernel_does_without_a_cache_that_fails(fault, tmp_path, monkeypatch):
    def load():
        names = {"__name__": __name__}
        exec(compile(KERNELS, str(source), "exec"), names)
        return names["quadruple"]

    source, cache = tmp_path / "kernels.py", tmp_path / "cache"
    source.write_text(KERNELS)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(cache))
    assert load()(1) == 4
    indices, quadruple = list(cache.rglob("*.nbi")), load()
    assert len(indices) == 2
    for index in indices:
        index.unlink()
        if fault == "unreadable":
            index.mkdir()
        if fault == "damaged":
            index.touch()
    if fault == "unwritable":
        for code in cache.rglob("*.nbc"):
            code.unlink()
            code.mkdir()
    assert quadruple(2) == 8


def test_an_unknown_home_makes_no_folder_called_tilde(monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(os.path, "expanduser", lambda path: path)
    assert native.kernel()(lambda x: x).stats.cache_path is None


@pytest.mark.filterwarnings("ignore:The genotypes contradict")
@pytest.mark.parametrize("route", ["single step", "classical"])
def test_large_dense_algebra_has_one_thread(route, monkeypatch):
    openblas = threadpoolctl.ThreadpoolController().select(internal_api="openblas")
    if not openblas.info():
        pytest.skip("this BLAS is not OpenBLAS")
    module, name = (lapack, "dpotrf") if route == "single step" else (np.linalg, "eigh")
    function, threads = getattr(module, name), []

    def watched(*arguments, **options):
        threads.extend(library["num_threads"] for library in openblas.info())
        return function(*arguments, **options)

    rng, ids = np.random.default_rng(0), np.arange(1, 41)
    records, pedigree = {"id": ids, "y": rng.normal(size=40)}, {"id": ids, "sire": ids // 8}
    genotypes = jb.read_genotypes(rng.integers(0, 3, (40, 30)), ids=ids)
    model = jb.build_model("y ~ iid(id)", records)
    monkeypatch.setattr("jaxblup.kernels.blas._MOST_THREADED_ROWS", 39)
    monkeypatch.setattr(module, name, watched)
    with openblas.limit(limits=2):
        if route == "single step":
            jb.build_model("y ~ single_step(id)", records, pedigree=pedigree, genotypes=genotypes)
        else:
            jb.classical.posterior_mean(model, {"id": 1.0, "residual": 1.0})
    assert set(threads) == {1}
