"""Where native kernels cannot work, the JAX form of each pass takes over, with one warning."""

import warnings

import jax
import numpy as np
import pytest
from dense import Answer, animal_problem
from llvmlite import binding

import jaxblup as jb
from jaxblup.kernels import forms, rows
from jaxblup.kernels.cpu import compiler, frame, trial


@pytest.fixture(autouse=True)
def untried(monkeypatch):
    """As in a new process. A program that was lowered without kernels must not serve later."""
    monkeypatch.delenv("JAXBLUP_NATIVE", raising=False)
    monkeypatch.setattr(compiler, "_FAILURES", [])
    trial._try_once.cache_clear()
    yield
    trial._try_once.cache_clear()


def reject(*_, **__):
    raise RuntimeError("rejected")


def assert_gathers(width):
    x, index = np.arange(2000.0 * width).reshape(-1, width), np.arange(2000, dtype=np.int32)[::-1]
    np.testing.assert_array_equal(jax.jit(lambda *both: rows.gather(*both))(x, index), x[index])


def test_the_trial_passes_in_silence_even_within_shard_map():
    mesh, whole = jax.make_mesh((1,), ("devices",)), jax.sharding.PartitionSpec()
    with warnings.catch_warnings(action="error"), jax.set_mesh(mesh):
        jax.eval_shape(jax.shard_map(forms.is_native_here, in_specs=(), out_specs=whole))
        assert forms.is_native_here()


@pytest.mark.parametrize("major, declared", [(0, (0, 3)), (1, None)])
def test_the_declared_version_is_not_the_installed_one(major, declared, tmp_path, monkeypatch):
    header = tmp_path / "xla/ffi/api/c_api.h"
    header.parent.mkdir(parents=True)
    header.write_text(f"#define XLA_FFI_API_MAJOR {major}\n#define XLA_FFI_API_MINOR 99\n")
    monkeypatch.setattr(jax.ffi, "include_dir", lambda: tmp_path)
    assert frame.version.__wrapped__() == declared


@pytest.mark.parametrize(
    "holder, name, value, reason",
    [
        (frame, "version", lambda: None, "unknown foreign function interface"),
        (frame, "WRITTEN_FOR", (0, 999), "failed with"),  # XLA refuses it
        (frame, "_FRAME_SIZE", 10_000, "failed with"),
        (frame, "_LIST_SIZE", 48, "does not call a trial kernel"),
        (frame, "_BUFFER_SIZE", 10_000, "does not call a trial kernel"),
    ],
)
def test_a_trial_that_fails(holder, name, value, reason, monkeypatch):
    monkeypatch.setattr(holder, name, value)
    with pytest.warns(jb.JaxblupWarning, match=f"{reason}.*JAXBLUP_NATIVE=0") as said:
        assert_gathers(2)
        assert not forms.is_native_here()
    assert len(said) == 1


def test_a_kernel_that_is_rejected_after_the_trial(monkeypatch):
    assert forms.is_native_here()
    monkeypatch.setattr(binding, "parse_assembly", reject)
    with pytest.warns(jb.JaxblupWarning, match="rejected"):
        assert_gathers(61)  # a width for which no other test has compiled a kernel


def test_a_large_model_compiles_its_kernels_after_its_program_is_lowered(monkeypatch):
    monkeypatch.setattr("jaxblup.model.plan.LEAST_ENTRIES", 0)
    monkeypatch.setattr(forms, "LEAST_ROWS", 0)
    problem = animal_problem(0, repeated=False, records=31)
    model = problem.build()
    assert forms.is_native_here()
    monkeypatch.setattr(compiler, "_ENGINES", {})
    monkeypatch.setattr(binding, "parse_assembly", reject)
    with pytest.warns(jb.JaxblupWarning, match="rejected"):
        effects = jb.blup(model, problem.variances).effects["animal"]
    expected = Answer(problem).effects("animal")
    np.testing.assert_allclose(problem.ours(model, "animal", effects), expected, atol=1e-6)
