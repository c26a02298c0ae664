"""What a large model chooses for itself, and how its checkpoints outlast those choices."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import Answer, animal_problem
from problems import catalogue_problem

import jaxblup as jb
from jaxblup.estimation import rounds
from jaxblup.estimation.stand_ins import Data
from jaxblup.exact import planning
from jaxblup.kernels import links
from jaxblup.reliability import guided, runs
from jaxblup.solve import equations

pytestmark = pytest.mark.usefixtures("as_large")
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def one():
    problem = animal_problem(3, animals=150, records=120, repeated=False)
    return problem.build(), problem.variances


@pytest.fixture(scope="module")
def poorly_guided():
    """Few records meet many effects."""
    problem = catalogue_problem("maternal", animals=120, records=110, scales=[1, 1e3])
    return problem.build(), problem.variances


@pytest.fixture(autouse=True)
def all_are_large(monkeypatch):
    monkeypatch.setattr(equations, "_LARGE", 0)
    monkeypatch.setattr(planning, "_SMALL_EQUATIONS", 0)


@pytest.fixture
def exact_is_dear(monkeypatch):
    monkeypatch.setattr(planning, "_CHEAP_EQUATIONS", 0)


def test_reliabilities_take_the_samples_that_beat_300_of_nf2(one):
    exact = jb.pev(*one, method="exact").pev["animal"]
    ours, nf2 = (jb.pev(*one, key=KEY, method=method) for method in ("guided", "nf2"))
    assert 8 < ours.samples < 300
    assert jnp.mean((ours.pev["animal"] - exact) ** 2) < jnp.mean((nf2.pev["animal"] - exact) ** 2)


def test_a_smaller_model_begins_at_32_and_goes_on(one, exact_is_dear, monkeypatch):
    monkeypatch.setattr(equations, "_LARGE", 10**9)
    monkeypatch.setattr(runs, "_MARGIN", 0.2)
    assert jb.pev(*one, key=KEY, method="guided").samples == 32
    automatic = jb.pev(*one, key=KEY)
    assert automatic.method == "guided" and automatic.samples > 32


def test_auto_turns_to_nf2_where_guided_stops_at_300(poorly_guided, exact_is_dear, tmp_path):
    assert jb.pev(*poorly_guided, key=KEY, method="guided").samples == 300
    expected = jb.pev(*poorly_guided, key=KEY, method="nf2", samples=400)

    def interrupt(tally, total):
        if total == 400 and tally.samples > 100:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        store = jb.Checkpoints(tmp_path, every=0)
        jb.pev(*poorly_guided, key=KEY, checkpoints=store, callback=interrupt)
    seen = []
    options = {"checkpoints": jb.Checkpoints(tmp_path), "callback": lambda t, _: seen.append(t)}
    resumed = jb.pev(*poorly_guided, key=KEY, **options)
    assert resumed.method == "nf2" and resumed.samples == 400 and seen[0].samples > 100
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-6), resumed.pev, expected.pev)
    with pytest.raises(jb.InputError, match="other settings"):
        jb.pev(*poorly_guided, key=jax.random.key(1), checkpoints=jb.Checkpoints(tmp_path))


@pytest.mark.parametrize("variance", [1e-8, 1e-4])
def test_a_negligible_term_asks_for_no_samples(variance, exact_is_dear):
    problem = animal_problem(3, animals=150, records=120, repeated=False)
    records = problem.records | {"year": np.arange(120) % 5}
    model = jb.build_model("y0 ~ sex + animal(id) + iid(year)", records, **problem.options)
    errors = jb.pev(model, problem.variances | {"year": variance}, key=KEY)
    assert errors.method == "guided" and errors.samples < 100


def test_the_guide_follows_samples_into_float64(one, monkeypatch):
    expected = jb.pev(*one, key=KEY, method="guided", samples=8, float32=False)
    sample = guided.sample

    def failing_in_float32(*arguments):
        tally = sample(*arguments)
        return tally._replace(status=tally.status + arguments[-1].single)

    monkeypatch.setattr(guided, "sample", failing_in_float32)
    retried = jb.pev(*one, key=KEY, method="guided", samples=8)
    np.testing.assert_allclose(retried.pev["animal"], expected.pev["animal"], 1e-12)


def test_reml_samples_if_it_has_a_key(one):
    sampled, exact = jb.reml(one[0], key=KEY), jb.reml(one[0])
    assert (sampled.method, sampled.samples) == ("ai", rounds.SAMPLES_IF_LARGE)
    assert exact.method == "exact"
    gap = sampled.variances["animal"] - exact.variances["animal"]
    assert abs(gap) < 3 * sampled.monte_carlo_errors["animal"]


@pytest.mark.parametrize("begun", [{"method": "ai", "samples": 64}, {"method": "exact"}])
def test_a_checkpoint_goes_on_as_it_began(one, begun, tmp_path):
    with pytest.warns(jb.ConvergenceWarning):
        store = jb.Checkpoints(tmp_path, every=0)
        first = jb.reml(one[0], key=KEY, max_rounds=1, checkpoints=store, **begun)
    with pytest.raises(jb.InputError, match="other settings"):
        jb.reml(one[0], key=jax.random.key(1), checkpoints=jb.Checkpoints(tmp_path))
    resumed = jb.reml(one[0], key=KEY, checkpoints=jb.Checkpoints(tmp_path))
    assert resumed.converged and (resumed.method, resumed.samples) == (first.method, first.samples)


def test_the_data_are_solved_as_tightly_as_the_samples(one):
    variances = {name: jnp.reshape(x, (1, 1)) for name, x in one[1].items()}
    for tol, reached in [(1e-4, 1e-8), (1e-12, 1e-12)]:
        for of in (Data.of, jax.jit(Data.of)):
            assert reached / 100 < of(one[0], variances, tol).solution.residual < reached


def test_an_accelerator_sweeps_a_generation_at_a_time(monkeypatch):
    monkeypatch.setattr(links, "_ON_A_CPU", links._ON_AN_ACCELERATOR)
    widths = np.array([40_000, 100_000, 120_000, 900])
    assert len(links.link(np.full((widths.sum(), 2), -1), widths, 0.5).chunks) == 4

    monkeypatch.setenv("JAXBLUP_NATIVE", "0")
    problem = animal_problem(5, animals=140, records=120, repeated=False)
    model = problem.build()
    found = problem.ours(model, "animal", jb.blup(model, problem.variances).effects["animal"])
    np.testing.assert_allclose(found, Answer(problem).effects("animal"), atol=1e-6)


@pytest.mark.parametrize("switch", [gc.disable, gc.enable])
def test_compiling_leaves_the_garbage_collector_as_it_was(one, switch):
    switch()
    jb.blup(*one)
    collects = gc.isenabled()
    gc.enable()
    assert collects == (switch is gc.enable)
