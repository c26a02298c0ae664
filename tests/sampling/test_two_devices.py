"""Meshes with Explicit axes, and the device of float64 programs. JAX takes its number of devices
only at its start, so the checks run in a process of their own."""

import subprocess
import sys

SCRIPT = """
import jax, numpy as np
from jax._src import compiler
jax.config.update("jax_num_cpu_devices", 2)
import jaxblup as jb
from jaxblup.covariance.parameters import neighbours

population = jb.simulate_population(50, genome=jb.Genome(markers=40, chromosomes=1))
records, genotypes = population.records, population.genotypes
mesh = jax.make_mesh((2,), ("devices",))

# The second device stands for an accelerator.
in_float64, compile_program = [], compiler.compile_or_get_cached
def watched(backend, program, devices, *more, **options):
    if "f64>" in str(program):
        in_float64.extend(device.id for device in devices.flat)
    return compile_program(backend, program, devices, *more, **options)
compiler.compile_or_get_cached = watched

class Scaled(jb.Covariance):
    scale: jax.Array = jb.parameter(0)
    size = property(lambda self: 50)
    colour = lambda self, z: self.scale * z
    diagonal = lambda self: self.scale**2 * np.ones(50, self.scale.dtype)

with jax.default_device(jax.devices()[1]):
    committed = jax.device_put(Scaled(2.0), jax.devices()[1])
    assert (committed.host_matvec(np.ones((50, 1))) == 4).all()
    assert (committed.host_diagonal() == 4).all()
    assert np.allclose(neighbours(committed)[0].slope(lambda s: np.array(s.diagonal())), 4)
assert set(in_float64) == {0}, in_float64

with jax.set_mesh(mesh):
    formula = 'weight ~ genomic(id, form="markers", ridge=0)'
    split = jb.build_model(formula, records, genotypes=genotypes, marker_mesh=mesh).term().structure
    product = jax.jit(lambda x: split.matvec(x))(np.eye(50, dtype="f4")[:, None])[:, 0]
    np.testing.assert_allclose(product, genotypes.dense_relationship(), atol=1e-4)

    # With one mean and independent levels, the PEV has a closed form.
    lines = jb.build_model("y ~ iid(line)", {"line": np.arange(40) % 10, "y": np.arange(40.0)})
    options = {"key": jax.random.key(0), "method": "nf2", "samples": 400, "mesh": mesh}
    errors = jb.pev(lines, {"line": 1.0, "residual": 4.0}, **options)
    np.testing.assert_allclose(np.mean(errors.pev["line"]), 1 - 0.5 * 0.9, atol=0.03)
"""


def test_explicit_meshes_and_float64_programs():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
