"""Single step on the markers, against a dense H."""

import jax
import numpy as np
import polars as pl
import pytest
from dense import Answer, Term, indicators, names, with_response
from genomics import Genotyped, assert_everything_agrees, assert_reml_agrees, problem_for
from problems import host_solution

import jaxblup as jb
from jaxblup.covariance import marker_step, spectrum
from jaxblup.covariance.marker_step import MarkerStep

KEY = jax.random.key(0)
pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxblup.JaxblupWarning"),
    pytest.mark.usefixtures("as_large"),
]


@pytest.fixture(autouse=True)
def few_directions_and_one_batch(monkeypatch):
    """As many probes as directions share a program, and so do all counts of samples when they
    come eight at a time, as a large model's do."""
    monkeypatch.setattr(spectrum, "DIRECTIONS", 6)
    monkeypatch.setattr(spectrum, "_PROBES", 6)
    monkeypatch.setattr("jaxblup.sampling.schedule._WIDEST", 8)


def dense_of(structure):
    return structure.host_matvec(np.eye(structure.size))


@pytest.fixture(scope="module")
def one():
    herd = Genotyped.random(1)
    term = 'single_step(id, blend=0.1, form="markers")'
    return problem_for(term, "animal", herd.h(0.1, True), herd.rng, **herd.options())


def test_one_trait(one):
    model, _ = assert_everything_agrees(one, "animal")
    assert isinstance(model.term().structure, MarkerStep)
    assert_reml_agrees(one, model, "animal")

    def value(variance):
        return jb.blup(model, one.variances | {"animal": variance}).effects["animal"][place, 0]

    place = list(model.levels("animal")).index("a5")
    up, down = (Answer(one, one.variances | {"animal": 2 + h}) for h in (1e-5, -1e-5))
    expected = (up.effects("animal") - down.effects("animal"))[5, 0] / 2e-5
    np.testing.assert_allclose(jax.grad(value)(2.0), expected, rtol=1e-4)


def test_the_sampled_likelihood_has_the_right_constant(one):
    model = one.build()
    fit = jb.reml(model, key=KEY, method="ai", fixed=one.variances)
    exact = jb.log_likelihood(model, one.variances, method="exact")
    assert abs(fit.loglik - exact) < 4 * fit.loglik_error < 2


def test_two_traits_with_maternal_effects_fixed_groups_and_an_attached_term():
    herd = Genotyped.random(2)
    rng, parents = herd.rng, herd.parents
    group_of = np.where(parents < 0, rng.integers(0, 2, parents.shape), -1)
    problem = problem_for("", "animal", herd.h(0.2, False), rng, 2, **herd.options(group_of))
    animal = np.array([int(name[1:]) for name in problem.records["id"]])
    dam = rng.integers(0, 60, len(animal))
    problem.records["dam"] = names(dam)
    term = 'single_step(id, dam, blend=0.2, tune=false, form="markers")'
    problem.formula = f"[y0, y1] ~ {term} + pe(id)"
    effects = [(t, indicators(ids, 60)) for t in range(2) for ids in (animal, dam)]
    q = herd.fractions(group_of)[:, ::-1]  # -2 comes first
    levels = names(np.unique(animal))
    problem.terms["animal"] = Term(names(range(60)), herd.h(0.2, False), effects)
    problem.terms["pe"] = Term(
        levels, np.eye(len(levels)), [(t, indicators(animal)) for t in (0, 1)]
    )
    problem.variances |= {"animal": 0.3 + np.eye(4), "pe": np.eye(2) / 2}
    problem = with_response(problem, rng)
    model = problem.build()
    base = jb.fixed_effects(model, jb.blup(model, problem.variances)).filter(term="animal:group")
    problem.terms["animal"].groups, problem.terms["animal"].free = q, ~base["aliased"].to_numpy()
    solution, answer = jb.blup(model, problem.variances), Answer(problem)
    guided = jb.pev(model, problem.variances, key=KEY, method="guided", samples=200)
    for name in ("animal", "pe"):
        ours = problem.ours(model, name, solution.effects[name])
        np.testing.assert_allclose(ours, answer.effects(name), atol=1e-5)
        error = problem.ours(model, name, guided.pev[name]) - answer.blocks(name).diagonal(0, 1, 2)
        assert (abs(error) < 5 * problem.ours(model, name, guided.standard_error[name])).all()


@pytest.mark.parametrize(
    ("genotyped", "blend", "tune"), [(60, 0.0, False), (1, 0.3, True), (20, 1.0, True)]
)
def test_h_at_the_edges(genotyped, blend, tune):
    """Everyone genotyped with a singular G; one animal; and markers that count for nothing."""
    herd = Genotyped.random(3, genotyped)
    term = f'y ~ single_step(id, blend={blend}, tune={tune}, form="markers")'
    model = jb.build_model(term, {"id": ["a7", "a9"], "y": [1, 2]}, **herd.options())
    order = [int(name[1:]) for name in model.levels("animal")]
    expected = herd.h(blend, tune and genotyped > 1)[np.ix_(order, order)]
    np.testing.assert_allclose(dense_of(model.term().structure), expected, atol=1e-10)
    np.testing.assert_allclose(model.term().structure.diagonal(), expected.diagonal(), atol=1e-10)
    assert jb.pev(model, {"animal": 1.0, "residual": 1.0}, method="exact").converged


def test_the_prior_variances_of_many_genotyped(monkeypatch):
    """Two breeds, which the pedigree does not tell apart."""
    population = jb.simulate_population(1500, genome=jb.Genome(markers=2000, genotyped=400))
    read = population.genotypes
    doses = np.vstack([own for _, own, _ in read.blocks()]).T
    doses[:200, :400] = 2
    genotypes = jb.read_genotypes(doses, ids=read.ids)
    monkeypatch.setattr(marker_step, "_EXACT_DIAGONAL", 0)
    models = (
        jb.build_model(
            f'weight ~ single_step(id, form="{form}")',
            population.records,
            pedigree=population.pedigree,
            genotypes=genotypes,
        )
        for form in ("dense", "markers")
    )
    dense, markers = (model.term().structure for model in models)
    error = np.asarray(markers.diagonal() - dense.diagonal())
    ignoring = np.asarray(dense.relationship.diagonal() - dense.diagonal())
    assert abs(error[np.asarray(dense.genotyped)]).max() < 1e-10
    assert np.sqrt(np.mean(error**2)) < 0.015 < np.sqrt(np.mean(ignoring**2)) / 3


def test_it_is_saved_and_exported_and_repeats_within_environments(one, tmp_path):
    model = one.build()
    expected = jb.blup(model, one.variances).effects["animal"]
    jb.save(tmp_path / "model", model)
    function = jax.jit(lambda model: jb.blup(model, one.variances).effects["animal"])
    exported = jax.export.export(function, platforms=("cpu", "cuda", "tpu"))(model)
    again = jax.export.deserialize(exported.serialize()).call(jb.load(tmp_path / "model"))
    np.testing.assert_allclose(again, expected, atol=1e-6)

    records = one.records | {"env": ["x", "y"] * 40}
    variances, results = {"animal:env": 1.0, "residual": 1.0}, []
    for form, method, solve in (("dense", "exact", host_solution), ("markers", "guided", jb.blup)):
        own = jb.build_model(f'y0 ~ single_step(id:env, form="{form}")', records, **one.options)
        errors = jb.pev(own, variances, key=KEY, method=method, samples=200)
        results.append((solve(own, variances).effects, errors.pev))
    np.testing.assert_allclose(*(values["animal:env"] for values, _ in results), atol=1e-6)
    np.testing.assert_allclose(*(pev["animal:env"] for _, pev in results), atol=0.15)


def test_auto_takes_the_markers_for_many(one, monkeypatch):
    monkeypatch.setattr(marker_step, "DENSE_ANIMALS", 34)
    model = jb.build_model("y0 ~ single_step(id)", one.records, **one.options)
    assert isinstance(model.term().structure, MarkerStep)
    with pytest.raises(jb.FormulaError, match='"auto", "dense" or "markers"'):
        jb.build_model('y0 ~ single_step(id, form="apy")', one.records, **one.options)


@pytest.mark.parametrize("term", ["single_step", "genomic"])
def test_a_checkpoint_of_the_released_form_goes_on(one, term, monkeypatch, tmp_path):
    """Single step was dense, and neither term had a guide."""
    records = pl.DataFrame(one.records).filter(pl.col("id").is_in(one.options["genotypes"].ids))
    options = {"genotypes": one.options["genotypes"]} if term == "genomic" else one.options
    monkeypatch.setattr("jaxblup.covariance.genomic.DENSE_ANIMALS", 0)
    monkeypatch.setattr("jaxblup.exact.planning._CHEAP_EQUATIONS", 0)

    def run(**given):
        model = jb.build_model(f"y0 ~ {term}(id)", records, **options)
        variances, stop = (
            dict.fromkeys(model.variance_names, 1.0),
            jb.Checkpoints(tmp_path, every=0),
        )
        return jb.pev(model, variances, key=KEY, samples=8, checkpoints=stop, **given)

    before = run(method="nf2")
    monkeypatch.setattr(marker_step, "DENSE_ANIMALS", 0)
    after = run()
    assert after.method == "nf2"
    np.testing.assert_allclose(*(next(iter(x.pev.values())) for x in (before, after)), 1e-12)


def test_the_genotyped_decide_how_many_samples(one, monkeypatch):
    monkeypatch.setattr("jaxblup.exact.planning._CHEAP_EQUATIONS", 0)
    model = one.build()
    errors, rows = jb.pev(model, one.variances, key=KEY), model.term().structure.genotyped
    reliability = 1 - (errors.pev["animal"] / errors.prior["animal"])[rows]
    of_nf2 = 4 * (reliability * (1 - reliability)) ** 2 / 300
    ours = (errors.standard_error["animal"] / errors.prior["animal"])[rows] ** 2
    assert errors.method == "guided" and ours.mean() < of_nf2.mean()
