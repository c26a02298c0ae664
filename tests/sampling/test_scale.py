"""The paths that large jobs take: float32, ordering, devices, exports and processes."""

import json
import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from dense import Answer, animal_problem, pedigree_table, random_parents, tabular
from problems import random_problem

import jaxblup as jb
from jaxblup.estimation.rounds import sampled_evidence
from jaxblup.pedigree import compile as compiler
from jaxblup.sampling.schedule import schedule_for
from jaxblup.solve import equations

KEY = jax.random.key(0)
FORMULA = "weight ~ herd_year + sex + animal(id)"
VARIANCES = {"animal": 1.0, "residual": 3.0}


@pytest.fixture(scope="module")
def small():
    problem = animal_problem(0, repeated=False, records=35)
    return problem, problem.build()


@pytest.mark.filterwarnings("ignore::jaxblup.PedigreeWarning")
def test_the_order_for_locality_and_threads_change_no_relationship(monkeypatch):
    monkeypatch.setattr(compiler, "_FITS_THE_CACHE", 0)
    rng = np.random.default_rng(0)
    parents = random_parents(rng, 1500, founders=300, window=1500)
    pedigree = jb.read_pedigree(pedigree_table(parents, rng))
    order = [int(name[1:]) for name in pedigree.ids]
    a = tabular(parents)[np.ix_(order, order)]
    np.testing.assert_allclose(pedigree.relationship.dense(), a, atol=1e-12)
    np.testing.assert_allclose(1 + pedigree.inbreeding, np.diag(a))


def test_float32_samples_agree_with_float64():
    population = jb.simulate_population(20_000)
    model = jb.build_model(FORMULA, population.records, pedigree=population.pedigree)
    for method in ("guided", "nf2"):
        single, double = (
            jb.pev(model, VARIANCES, key=KEY, method=method, samples=8, float32=f)
            for f in (True, False)
        )
        assert single.pev["animal"].dtype == jnp.float64
        np.testing.assert_allclose(single.pev["animal"], double.pev["animal"], atol=1e-3)
        np.testing.assert_allclose(
            single.standard_error["animal"], double.standard_error["animal"], atol=1e-3
        )


def test_float32_traces_of_several_effects_agree_with_float64():
    problem = random_problem(1, traits=2, heritability=0.4, groups=False, scales=[1, 1e3])
    model = problem.build()
    single, double = (
        sampled_evidence(model, jb.reml_init(model, key=KEY, samples=8, float32=f))
        for f in (True, False)
    )
    for ours, expected in zip(single[:3], double[:3]):
        np.testing.assert_allclose(ours, expected, atol=2e-3 * abs(expected).max())


def test_a_large_model_takes_rough_rounds_to_the_same_estimates(monkeypatch):
    population = jb.simulate_population(1500)
    model = jb.build_model(FORMULA, population.records, pedigree=population.pedigree)
    options = {
        "key": KEY,
        "method": "ai",
        "start": {"animal": 30, "residual": 0.1},
        "samples": 64,
        "batch": 16,
        "float32": False,
    }
    usual = jb.reml(model, **options)
    monkeypatch.setattr(equations, "_LARGE", 0)
    hurried = jb.reml(model, **options)
    assert hurried.converged and hurried.history[0]["distance"] != usual.history[0]["distance"]
    assert (
        abs(hurried.variances["animal"] - usual.variances["animal"])
        < 0.05 * usual.standard_errors["animal"]
    )


def test_everything_in_float32():
    problem = animal_problem(5, animals=80, records=200)
    best = jb.reml(problem.build(), method="exact")
    with jax.enable_x64(False):
        model = problem.build()
        solution = jb.blup(model, problem.variances)
        assert solution.converged and solution.fitted.dtype == jnp.float32
        np.testing.assert_allclose(
            problem.ours(model, "animal", solution.effects["animal"]),
            Answer(problem).effects("animal"),
            atol=1e-3,
        )
        with pytest.warns(jb.ConvergenceWarning, match="rounding keeps the residual"):
            assert jb.blup(model, problem.variances, tol=1e-10).status == jb.Status.PRECISION
        errors = jb.pev(model, problem.variances, key=KEY, method="guided", samples=500)
        np.testing.assert_allclose(
            problem.ours(model, "animal", errors.pev["animal"]),
            Answer(problem).pev("animal"),
            rtol=0.1,
        )
        fit = jb.reml(model, key=KEY, method="ai")
    assert fit.converged
    assert (
        abs(np.asarray(fit.variances["pe"]) - best.variances["pe"])
        < 0.4 * best.standard_errors["pe"]
    )


def test_the_batch_follows_the_memory_budget(small):
    widths = [schedule_for(small[1], 64, memory=budget).batch for budget in (1, 5e4, 1e9)]
    assert widths == [1, 8, 32]


def programs(model, variances):
    state = jb.reml_init(model, key=KEY, samples=4)
    return {
        "blup": lambda y: jb.blup(model.with_response(y), variances),
        "pev": lambda y: (
            jb.pev(model, variances | {"animal": y.var()}, key=KEY, method="nf2", samples=4).pev
        ),
        "round": lambda y: jb.reml_round(model.with_response(y), state).variances,
    }


@pytest.mark.parametrize("name", ["blup", "pev", "round"])
def test_export(small, name):
    """This shows that the programs lower for accelerators. Only the CPU's is run."""
    problem, model = small
    program = programs(model, problem.variances)[name]
    exported = jax.export.export(jax.jit(program), platforms=("cpu", "cuda", "tpu"))(model.y)
    assert exported.platforms == ("cpu", "cuda", "tpu") and "callback" not in exported.mlir_module()
    restored = jax.export.deserialize(exported.serialize())
    for ours, expected in zip(*map(jax.tree.leaves, (restored.call(model.y), program(model.y)))):
        np.testing.assert_allclose(ours, expected, rtol=1e-6, atol=1e-9)


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Start the same fit in real processes; and its result on one device."""
    folder = tmp_path_factory.mktemp("job")
    for name, table in jb.simulate_population(400)._asdict().items():
        table.write_csv(folder / f"{name}.csv")

    def start(out, *more):
        words = [
            "fit",
            folder / "records.csv",
            "--pedigree",
            folder / "pedigree.csv",
            "--out",
            folder / out,
        ]
        words += [
            "--model",
            FORMULA,
            "--reml",
            "ai",
            "--reml-samples",
            10,
            "--pev",
            "nf2",
            "--samples",
            600,
            "--diagnostics",
            "no",
            *more,
        ]
        plain = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
        if out in ("one", "killed"):  # these runs share the command's own folder of programs
            plain |= {"JAX_COMPILATION_CACHE_DIR": "", "XDG_CACHE_HOME": str(folder)}
        command = [sys.executable, "-m", "jaxblup", *map(str, words)]
        return subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=plain
        )

    def finish(process, out):
        errors = process.communicate(timeout=300)[1]
        assert process.returncode == 0, errors
        variances = json.loads((folder / out / "fit.json").read_text())["variances"]
        return np.r_[
            np.ravel(list(variances.values())),
            pl.read_csv(folder / out / "breeding_values.csv")["pev_weight"],
        ]

    return folder, start, finish, finish(start("one", "--devices", 1), "one")


ON_MESHES = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import jaxblup as jb
population = jb.simulate_population(200)
model = jb.build_model("weight ~ animal(id)", population.records, pedigree=population.pedigree)
mesh, reverse = (jax.sharding.Mesh(np.array(jax.devices()[::s]), "samples") for s in (1, -1))

def pev(**options):
    options |= {"key": jax.random.key(0), "method": "nf2", "samples": 16, "batch": 4}
    return jb.pev(model, {"animal": 1.0, "residual": 3.0}, **options).pev["animal"]

seen = []
with jax.set_mesh(mesh):
    whole = np.asarray(pev(mesh=mesh, callback=lambda moments, _: seen.append(moments)))
np.testing.assert_allclose(pev(mesh=reverse, moments=seen[0]), whole, 1e-4)
"""


def test_moments_pass_from_a_mesh_that_is_set_to_another():
    run = subprocess.run([sys.executable, "-c", ON_MESHES], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_several_devices_and_two_processes_give_the_one_device_result(job):
    # Gloo listens on the address of the machine's own name.
    addresses = {entry[4][0] for entry in socket.getaddrinfo(socket.gethostname(), None)}
    _, start, finish, expected = job
    np.testing.assert_allclose(finish(start("three", "--devices", 3), "three"), expected, rtol=1e-6)
    if not all(address.startswith("127.") or address == "::1" for address in addresses):
        pytest.skip("two processes are not tried: this machine's name is not on loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = [
            "--coordinator",
            f"127.0.0.1:{probe.getsockname()[1]}",
            "--processes",
            2,
            "--devices",
            2,
        ]
    # Alone, the second would choose a narrower batch.
    first = start("two", *cluster, "--process-id", 0)
    second = start("two", *cluster, "--process-id", 1, "--memory", 0.002)
    try:
        np.testing.assert_allclose(finish(first, "two"), expected, rtol=1e-6)
        assert second.wait(60) == 0 and "Wrote" not in second.stdout.read()
    finally:
        first.kill(), second.kill()


def test_a_killed_run_resumes_to_the_same_result(job):
    folder, start, finish, expected = job
    process = start("killed", "--devices", 1, "--checkpoint-every", 0)
    while not (folder / "killed/checkpoints/pev.npz").exists():
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.002)
    process.kill()
    process.communicate()
    assert not (folder / "killed/fit.json").exists()
    np.testing.assert_array_equal(
        finish(start("killed", "--devices", 1, "--resume"), "killed"), expected
    )
    assert not (folder / "killed/checkpoints").exists()


@pytest.mark.parametrize("second", ["dam", "mgs"])
def test_no_sweep_copies_its_array_for_each_chunk(second, monkeypatch):
    """XLA does so when a loop reads the array after updating it, which makes the time quadratic."""
    monkeypatch.setenv("JAXBLUP_NATIVE", "0")
    population = jb.simulate_population(1001)
    model = jb.build_model(
        FORMULA, population.records, pedigree=population.pedigree.rename({"dam": second})
    )
    text = jax.jit(jb.blup).lower(model, VARIANCES).compile().as_text()
    chunks = len(model.description.pedigree.relationship.links.chunks)
    over_chunks = rf"\s*%\S+ \(\S+ \(s64\[\], [^\n]*s32\[{chunks},2\]"  # a counter, and their table
    loops = [body for body in text.split("\n}\n") if re.match(over_chunks, body)]
    assert loops and not any(re.search(r"= f64\[1001,1,1\]\S* copy\(", body) for body in loops)
