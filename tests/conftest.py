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
os.environ.setdefault("JAX_ENABLE_COMPILATION_CACHE", "false")  # in commands that tests start
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(50_000)  # tracing makes many objects that last

import jax  # noqa: E402
import pytest  # noqa: E402
from jax.experimental.compilation_cache import compilation_cache  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", AS_USERS_RUN)
jax.config.update("jax_numpy_rank_promotion", "raise")

ROOT = Path(__file__).resolve().parents[1]


def pytest_addoption(parser):
    parser.addoption(
        "--as-large", action="store_true", help="use the `as_large` fixture everywhere"
    )


def pytest_collection_modifyitems(config, items):
    for item in items if config.getoption("--as-large") else ():
        item.fixturenames.insert(0, "as_large")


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
    from jaxblup.solve.programs import ModelProgram, Program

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


@pytest.fixture(autouse=True, scope="session")
def keep_programs_on_disk(tmp_path_factory):
    """Modules share many programs, which `release_programs` takes out of the memory."""
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("programs")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    compilation_cache.reset_cache()


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    yield
    jax.clear_caches()


@pytest.fixture(scope="session")
def described(reference):
    """The cases that are stated in words, by name."""
    return {case["name"]: case for case in json.loads((reference / "described.json").read_text())}
