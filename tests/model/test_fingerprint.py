"""A result is refused beside a model that it does not belong to, and only then."""

import gc
import pickle

import jax
import numpy as np
import pytest

import jaxblup as jb
from jaxblup.exact.mode import exact_mode
from jaxblup.model import digest
from jaxblup.model.fingerprint import EQUATIONS, Fingerprint, difference, fingerprint_of
from jaxblup.model.named import at_variances
from jaxblup.sampling.store import Origin
from jaxblup.sampling.tally import Drawn
from jaxblup.solve.solution import tied_to

VARIANCES = {"related": 1.0, "residual": 2.0}
RNG = np.random.default_rng(0)
IDS = np.arange(1, 13)
RECORDS = {
    "id": np.tile(IDS, 4),
    "pen": np.repeat(list("abcd"), 12),
    "x": RNG.normal(size=48),
    "y": RNG.normal(size=48) + np.tile(RNG.normal(size=12), 4),
}
EVERY_PART = [part for part in Fingerprint._fields if part != "form"]


def model_of(formula="y ~ pen + x + related(id)", share=0.2, weights=None, **columns):
    matrix = jb.read_matrix(np.eye(12) + share * (1 - np.eye(12)), ids=IDS)
    options = {"matrix": matrix} if "related" in formula else {}
    return jb.build_model(formula, RECORDS | columns, weights=weights, **options)


@pytest.fixture(scope="module")
def model():
    return model_of()


def changed(model):
    """By the words of its refusal, a model with other equations."""
    other_matrix = model_of(share=0.5).term().structure
    return {
        "other values are observed": model.with_observed(np.arange(48) > 2),
        "other weights": model.with_weights(np.full(48, 20.0)),
        "other values of a covariate": model.with_covariate("x", RECORDS["y"]),
        "another covariance structure": model.with_structure("related", other_matrix),
    }


def unchanged(model):
    same = model.with_observed(np.ones(48, bool)).with_weights(np.ones(48))
    same = same.with_covariate("x", RECORDS["x"]).with_response(RECORDS["y"])
    return [model_of(), same.with_structure("related", model_of().term().structure)]


def test_equal_values_give_equal_fingerprints(model, tmp_path):
    jb.save(tmp_path / "model.npz", model)
    for same in (*unchanged(model), jb.load(tmp_path / "model.npz")):
        assert fingerprint_of(same, *EVERY_PART) == fingerprint_of(model, *EVERY_PART)
    with jax.enable_x64(False):
        single = fingerprint_of(model_of("y ~ pen + x"), *EQUATIONS)
    assert not difference(single, fingerprint_of(model_of("y ~ pen + x"), *EQUATIONS), *EQUATIONS)


def test_moments_belong_to_one_set_of_equations(model):
    first = jb.pev(model, VARIANCES, key=jax.random.key(0), method="nf2", samples=4)
    for words, other in changed(model).items():
        with pytest.raises(jb.InputError, match=f"moments belongs to another model.*{words}"):
            jb.pev(other, VARIANCES, method="nf2", moments=first.moments)
        drawn = Drawn(fingerprint_of(other, *EQUATIONS), first.variances, np.ones((1, 2), "uint32"))
        with pytest.raises(jb.InputError, match=words):
            first.moments.merge(first.moments._replace(drawn=drawn))
    for same in (*unchanged(model), model.with_response(2 * model.y)):
        again = jb.pev(same, VARIANCES, method="nf2", moments=first.moments)
        np.testing.assert_array_equal(again.pev["related"], first.pev["related"])


def test_other_residual_classes_are_another_model():
    table = RECORDS | {"half": np.arange(48) // 24, "turn": np.arange(48) % 2}
    models = (jb.build_model("y ~ iid(id)", table, residual_by=by) for by in ("half", "turn"))
    assert "classes" in difference(*(fingerprint_of(m, *EQUATIONS) for m in models), *EQUATIONS)


def test_a_traced_part_is_unknown_and_the_others_are_still_compared(model):
    known, found = fingerprint_of(model, *EQUATIONS), []

    def compare(weights):
        for start in (model, other):
            traced = fingerprint_of(start.with_weights(weights), *EQUATIONS)
            found.append(difference(known, traced, *EQUATIONS))

    other = model.with_observed(np.arange(48) > 2)
    jax.eval_shape(compare, np.ones(48))
    assert found == [None, "in which other values are observed"]


def test_an_array_is_hashed_once_and_forgotten_with_it(model):
    other = model.with_weights(np.full(48, 3.0))
    fingerprint_of(other, *EQUATIONS)
    gc.collect()
    entries = len(digest._REMEMBERED)
    fingerprint_of(other, *EQUATIONS)
    assert len(digest._REMEMBERED) == entries
    del other
    assert len(digest._REMEMBERED) == entries - 1


def test_a_solution_is_refused_where_the_equations_are_used(model):
    solution = pickle.loads(pickle.dumps(jb.blup(model, VARIANCES)))
    for words, other in changed(model).items():
        assert len(jb.breeding_values(other, solution)) == 12  # a table needs only the labels
        with pytest.raises(jb.InputError, match=f"solution belongs to another model.*{words}"):
            jb.predict(other, solution, RECORDS, variances=VARIANCES)
        with pytest.raises(jb.InputError, match=words):
            jb.decompose(other, VARIANCES, solution)
    assert len(jb.predict(model.with_response(-model.y), solution, RECORDS, variances=VARIANCES))
    lost_a_pen = model.with_observed(RECORDS["pen"] != "d")
    for use in (jb.fixed_effects, lambda *pair: jb.predict(*pair, RECORDS)):
        with pytest.raises(jb.InputError, match="other fixed effects can be estimated"):
            use(lost_a_pen, solution)
        assert len(use(model.with_observed(np.arange(48) > 2), solution))


def test_the_mode_of_other_counts_is_refused():
    counts = np.random.default_rng(1).poisson(3, 48)
    model, variances = model_of("poisson(y) ~ iid(id)", y=counts), {"id": 0.3}
    mode = tied_to(model, exact_mode(*at_variances(model, variances), None))
    assert jb.pev(model, variances, solution=mode).converged
    for errors in (jb.pev, jb.fixed_standard_errors):
        with pytest.raises(jb.InputError, match="another response"):
            errors(model.with_response(10 * counts), variances, solution=mode)


def test_a_checkpoint_names_what_differs(model, tmp_path):
    store = jb.Checkpoints(tmp_path, every=0)
    store.save("pev", Origin(model, "settings", []), {"stop": 3})
    others = changed(model) | {"another response": model.with_response(model.y + 1)}
    for words, other in others.items():
        words = "another model" if "structure" in words else words
        with pytest.raises(jb.InputError, match=words):
            store.load("pev", Origin(other, "settings", []))
    with pytest.raises(jb.InputError, match="other levels"):
        store.load("pev", Origin(model_of(pen=np.tile(list("abcd"), 12)), "settings", []))
    for same in unchanged(model):
        assert store.load("pev", Origin(same, "settings", [])) == {"stop": 3}


def test_the_checksums_in_checkpoints_never_change():
    records = {"g": [1, 1, 2, 2], "x": [0.5, 1.5, 2.0, 4.0], "y": [1.0, 2.0, 4.0, 3.0]}
    origin = Origin(jb.build_model("y ~ x + iid(g)", records), "settings", [])
    assert sum(map(int, origin.fingerprint)) == 7241165595
    assert origin.stamp[:16] == "62e48cd4d77e15df"


@pytest.fixture(scope="module")
def full():
    return jb.reml(model_of())


@pytest.mark.parametrize(
    "columns",
    [
        {"x": 1000 * RECORDS["x"]},
        {"x": 1.001 * RECORDS["x"]},
        {"x": RECORDS["x"][::-1]},
        {"pen": np.tile(list("abcd"), 12)},
    ],
)
def test_restricted_likelihoods_need_the_same_fixed_effects(full, columns):
    with pytest.raises(jb.InputError, match="same names, but other values"):
        jb.likelihood_ratio_test(jb.reml(model_of("y ~ pen + x", **columns)), full)


def test_a_likelihood_ratio_allows_what_leaves_the_likelihood_alone(full):
    x = np.column_stack([RECORDS["pen"][:, None] == np.array(list("abcd"))[None], RECORDS["x"]])
    freedom, squares = 48 - 5, np.linalg.lstsq(x, RECORDS["y"])[1][0]
    by_hand = freedom * (np.log(2 * np.pi * squares / freedom) + 1) + np.linalg.slogdet(x.T @ x)[1]
    for null in (
        model_of("y ~ x + pen"),
        model_of("y ~ pen + x", x=2000 - RECORDS["x"], pen=np.repeat(list("zyxw"), 12)),
        model_of("y ~ pen + x").with_covariate("x", RECORDS["x"] + 3).with_weights(np.full(48, 2)),
    ):
        statistic = jb.likelihood_ratio_test(jb.reml(null), full).statistic
        assert statistic == pytest.approx(2 * full.loglik + by_hand, abs=1e-4)


def test_a_likelihood_ratio_needs_the_same_weights(full):
    null = model_of("y ~ pen + x").with_weights(np.linspace(1, 2, 48))
    with pytest.raises(jb.InputError, match="other weights"):
        jb.likelihood_ratio_test(jb.reml(null), full)


def test_the_solution_of_a_fit_knows_its_model(full):
    other = full.model.with_weights(np.full(48, 20.0))
    with pytest.raises(jb.InputError, match="other weights"):
        jb.selection_response(other, full.variances, full.solution, {1: 1.0})
