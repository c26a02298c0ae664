import gc
import json
import os
from importlib.metadata import version
from pathlib import Path

# The tests compile many small programs and run each only briefly, in several workers at once.
# XLA stops at a flag that it does not know, so all but the first are kept to one release.
QUICK = ["backend_optimization_level=0"] + version("jaxlib").startswith("0.10.") * [
    "cpu_use_fusion_emitters=false",
    "cpu_parallel_codegen_split_count=1",
    "cpu_multi_thread_eigen=false",
    "llvm_disable_expensive_passes=true",
]
AS_USERS_RUN = os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_{x}" for x in QUICK)) == ""
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("POLARS_MAX_THREADS", "1")
gc.set_threshold(50_000)  # tracing makes many objects that last

import jax  # noqa: E402
import pytest  # noqa: E402

from jaxblup.cli.cache import use_program_cache  # noqa: E402
from jaxblup.solve.programs import ModelProgram, Program  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", AS_USERS_RUN)
jax.config.update("jax_numpy_rank_promotion", "raise")

ROOT = Path(__file__).resolve().parents[1]
# Linux allows a process 65,530 mapped regions, and each compiled program holds some.
MOST_MAPPINGS = 45_000
USERS_LEVEL = ModelProgram.level
if not AS_USERS_RUN:
    ModelProgram.level = 0


def pytest_configure():
    """Keep compiled programs in one folder for all workers, their commands, and later runs.

    JAX names an entry by the whole text of its program, so changed code never meets a stale one.
    """
    use_program_cache("jaxblup-tests")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    if folder := jax.config.values["jax_compilation_cache_dir"]:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder


def pytest_addoption(parser):
    parser.addoption(
        "--as-large", action="store_true", help="use the `as_large` fixture everywhere"
    )


def pytest_runtest_teardown(item, nextitem):
    """Modules share many programs, so these stay in memory while there is room for them.

    A program that was traced under `as_large` must serve no other test, nor the reverse.
    """
    if nextitem is None:
        return
    ends_module = item.path != nextitem.path
    changes_size = ("as_large" in item.fixturenames) != ("as_large" in nextitem.fixturenames)
    if changes_size or (ends_module and not has_room_for_programs()):
        gc.unfreeze()
        jax.clear_caches()
        gc.collect()
    if ends_module:
        gc.freeze()  # or every collection would search the programs again


def has_room_for_programs():
    maps = Path("/proc/self/maps")
    return maps.exists() and maps.read_bytes().count(b"\n") <= MOST_MAPPINGS


def pytest_collection_modifyitems(config, items):
    for item in items if config.getoption("--as-large") else ():
        item.fixturenames.insert(0, "as_large")
    # Modules with that fixture stand together, since each change of it empties JAX's caches.
    large_modules = {item.path for item in items if "as_large" in item.fixturenames}
    items.sort(key=lambda item: item.path not in large_modules)


@pytest.fixture(scope="module")
def as_large():
    """Every model gets a plan, and every pass its native form."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxblup.model.plan.LEAST_ENTRIES", 0)
        patch.setattr("jaxblup.kernels.forms.LEAST_ROWS", 0)
        yield


@pytest.fixture
def many_samples(monkeypatch):
    """For a test that runs far longer than it compiles: its programs get some optimisation."""
    monkeypatch.setattr(ModelProgram, "level", USERS_LEVEL)
    monkeypatch.setattr(ModelProgram, "_for", Program._for)


@pytest.fixture(scope="session")
def reference():
    """Public data with published answers, which the project does not hold."""
    folder = Path(os.environ.get("JAXBLUP_REFERENCE", ROOT.parent / "shared" / "reference"))
    if not (folder / "cases.json").exists():
        pytest.skip("the reference data are absent; JAXBLUP_REFERENCE names their folder")
    return folder


@pytest.fixture
def command(capsys):
    """Run the command line in this process: its status, output and errors."""
    from jaxblup.cli import main

    def run(*words):
        try:
            with jax.numpy_rank_promotion("raise"):
                status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        finally:
            jax.config.update("jax_enable_x64", True)
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def described(reference):
    """The cases that are stated in words, by name."""
    return {case["name"]: case for case in json.loads((reference / "described.json").read_text())}
