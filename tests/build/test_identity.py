"""Labels that nearly match, results of other models, and keys of other kinds."""

import pickle

import jax
import numpy as np
import polars as pl
import pytest
from problems import host_solution

import jaxblup as jb

FAMILY = {"id": ["A1", "A2", "A3"], "sire": [None, None, "A1"], "dam": [None, None, "A2"]}
VARIANCES = {"animal": 1.0, "residual": 3.0}


@pytest.mark.parametrize("ids", [["a1", "a3"], ["A-1", "A.3"], ["0A1", "Ａ３"]])
def test_ids_that_would_match_are_said_to(ids):
    records, hint = {"id": ids, "y": [1.0, 2]}, f"2 of them would match.*'{ids[0]}' and 'A1'"
    with pytest.raises(jb.InputError, match=hint):
        jb.build_model("y ~ animal(id)", records, pedigree=FAMILY)
    with pytest.raises(jb.InputError, match=hint):
        jb.build_model(
            "y ~ related(id)", records, matrix=jb.read_matrix(np.eye(3), ids=FAMILY["id"])
        )
    with pytest.warns(jb.PedigreeWarning, match=hint):
        jb.build_model("y ~ animal(id)", {"id": [*ids, "A2"], "y": [1.0, 2, 3]}, pedigree=FAMILY)


@pytest.mark.parametrize("odd", ["NORTH", "North.", "Ｎｏｒｔｈ", "No rth"])
@pytest.mark.parametrize(
    ("terms", "by"), [("herd", None), ("iid(herd)", None), ("iid(pen:herd)", None), ("1", "herd")]
)
def test_levels_that_differ_only_in_spelling(odd, terms, by):
    records = {"herd": [odd, "North", "North", "South"], "pen": list("aabb"), "y": [1.0, 2, 3, 5]}
    with pytest.warns(jb.DataWarning, match="levels of 'herd' differ only in case.*'North'"):
        jb.build_model(f"y ~ {terms}", records, residual_by=by)


@pytest.mark.filterwarnings("error")
def test_numbers_that_differ_are_not_alike():
    levels = ["1", "-1", "1.1", "11", "0.1", "H1-11", "H11-1", "A+", "A-"]
    model = jb.build_model("y ~ factor(x)", {"x": levels, "y": np.arange(9.0) + 1})
    assert "9 levels" in repr(model)


@pytest.mark.filterwarnings("error")
def test_zero_is_an_unknown_parent_whatever_the_column_is_called():
    population = jb.simulate_population(200)
    records = population.records.with_columns(ewe=pl.col("dam").fill_null("0"))
    model = jb.build_model("weight ~ animal(id) + iid(ewe)", records, pedigree=population.pedigree)
    assert "0" not in model.levels("ewe")
    with pytest.warns(jb.DataWarning, match="20 cell.s. of 'ewe' are 0"):
        assert "0" in jb.build_model("weight ~ iid(ewe)", records).levels("ewe")


def test_a_missing_code_is_not_advised_where_it_would_destroy_data():
    rng = np.random.default_rng(0)
    records = {"milk": np.r_[0, 0, rng.normal(30, 2, 40)], "twins": np.arange(42) % 2}
    with pytest.warns(jb.DataWarning, match="pass --missing=0"):
        jb.build_model("milk ~ lin(twins)", records)
    with pytest.warns(
        jb.DataWarning, match="write NA in the file, since 0 is also a value of twins"
    ):
        jb.build_model("[milk, twins] ~ 1", records)


def test_prediction_knows_the_missing_codes():
    records = {"herd": list("aabb"), "age": [-999, 200.0, 210, 190], "y": [1.0, 2, 4, 3]}
    with pytest.warns(jb.DataWarning):
        model = jb.build_model("y ~ lin(age) + iid(herd)", records, missing=-999)
    solution = host_solution(model, {"herd": 1, "residual": 1})
    with pytest.raises(jb.InputError, match="row 0, column 'age'.*the prediction needs it"):
        jb.predict(model, solution, records)
    with pytest.raises(jb.InputError, match="row 1, column 'age'.*the prediction needs it"):
        jb.predict(model, solution, {"herd": ["a", "b"], "age": [200, 999]}, missing=999)


def model_of(seed):
    population = jb.simulate_population(100, seed=seed)
    return jb.build_model("weight ~ animal(id)", population.records, pedigree=population.pedigree)


def test_results_of_another_model_are_refused():
    model, other = model_of(0), model_of(1)
    own, foreign = jb.blup(model, VARIANCES), jax.jit(jb.blup)(other, VARIANCES)
    uses = [
        lambda s: jb.breeding_values(model, s),
        lambda s: jb.fixed_effects(model, s),
        lambda s: jb.random_effects(model, s),
        lambda s: jb.trends(model, s),
        lambda s: jb.decompose(model, VARIANCES, s),
        lambda s: jb.predict(model, s, {"id": ["A001"]}),
        lambda s: jb.selection_response(model, VARIANCES, s, {"A001": 1}),
    ]
    for use in uses:
        with pytest.raises(jb.InputError, match="solution belongs to another model"):
            use(pickle.loads(pickle.dumps(foreign)))
    with pytest.raises(jb.InputError, match="PEV belongs to another model"):
        jb.breeding_values(model, own, jb.pev(other, VARIANCES))


def test_solutions_of_the_same_model_pass():
    model = model_of(0)
    batch = jax.vmap(lambda y: jb.blup(model.with_response(y), VARIANCES))(
        np.stack([model.y, 3 * model.y])
    )
    solution = jb.blup(model, VARIANCES)
    effects, *_ = solution
    assert len(solution) == 7 and solution._replace(status=1).stamp == model.stamp
    assert len(jb.breeding_values(model, jax.tree.map(lambda x: 2 * x, solution)))
    for times, one in (
        (3, jax.tree.map(lambda x: x[1], batch)),
        (2, jax.tree.map(lambda x: x.mean(axis=0), batch)),
        (1, jb.Solution(*solution)),
    ):
        values = jb.breeding_values(model_of(0), one)["ebv_weight"]
        np.testing.assert_allclose(values, times * effects["animal"][:, 0], atol=1e-6)


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_other_kinds_of_key(kind, tmp_path):
    records = {
        "g": np.arange(200) % 20,
        "y": np.random.default_rng(0).normal(size=200) + np.arange(200) % 20 / 5,
    }
    model, key = jb.build_model("y ~ iid(g)", records), jax.random.key(0, impl=kind)
    sampled = jb.reml(model, key=key, method="ai", checkpoints=jb.Checkpoints(tmp_path, every=0))
    assert (
        abs(sampled.variances["g"] - jb.reml(model).variances["g"])
        < 4 * sampled.monte_carlo_errors["g"]
    )

    def pev(key, batch):
        return jb.pev(model, sampled.variances, key=key, method="nf2", samples=16, batch=batch).pev[
            "g"
        ]

    np.testing.assert_allclose(pev(key, 4), pev(key, 16), rtol=1e-9)
    assert not np.allclose(pev(key, 4), pev(jax.random.key(1, impl=kind), 4))
    with pytest.raises(jb.InputError, match="one random key"):
        pev(3, 4)


def test_marker_effects_know_their_solution():
    rng, ids = np.random.default_rng(0), np.arange(1, 21)
    genotypes = jb.read_genotypes(rng.integers(0, 3, (20, 30)), ids=ids)
    model, other = (
        jb.build_model("y ~ genomic(id)", {"id": ids, "y": y}, genotypes=genotypes)
        for y in rng.normal(size=(2, 20))
    )
    variances = {"genomic": 1, "residual": 1}
    with pytest.raises(jb.InputError, match="another model"):
        jb.marker_effects(model, variances, host_solution(other, variances))
    with pytest.warns(jb.ConvergenceWarning, match="miss the solution's breeding values"):
        jb.marker_effects(model, variances, host_solution(model.with_response(other.y), variances))


def test_a_solution_for_another_matrix_is_refused():
    records = {"id": ["a", "b", "c"], "y": [1.0, 2.0, 4.0]}
    matrices = [jb.read_matrix(np.eye(3) + share, ids=records["id"]) for share in (0.1, 0.2)]
    own, other = (jb.build_model("y ~ related(id)", records, matrix=one) for one in matrices)
    with pytest.raises(jb.InputError, match="belongs to another model"):
        jb.breeding_values(own, host_solution(other, {"related": 1.0, "residual": 1.0}))


@pytest.mark.parametrize(
    "own, other, options",
    [
        ("animal(id + mate)", "animal(id - mate)", {}),
        ("animal(0 + x | id)", "animal(0 + log(x) | id)", {}),
        ("animal(id)", "animal(id)", {"inbreeding": False}),
    ],
)
def test_a_solution_for_other_shares_or_options_is_refused(own, other, options):
    records = {"id": FAMILY["id"], "mate": ["A2", "A3", "A1"], "x": [1.5, 2, 3], "y": [1.0, 2, 4]}
    model = jb.build_model(f"y ~ {own}", records, pedigree=FAMILY)
    foreign = jb.build_model(f"y ~ {other}", records, pedigree=jb.read_pedigree(FAMILY, **options))
    with pytest.raises(jb.InputError, match="belongs to another model"):
        jb.breeding_values(model, host_solution(foreign, VARIANCES))


def test_the_dam_is_that_of_the_terms_own_animal():
    records = {"id": ["A3", "A1"], "mate": ["A1", "A3"], "y": [1.0, 2.0]}
    service = "y ~ animal(mate, name='service')"
    model = jb.build_model(f"{service} + animal(id, dam)", records, pedigree=FAMILY)
    assert "'dam', that of 'id'" in repr(model)
    with pytest.raises(jb.FormulaError, match="no column 'dam'"):
        jb.build_model(f"{service} + animal(id) + iid(dam)", records, pedigree=FAMILY)
    sires_only = {"id": FAMILY["id"], "sire": FAMILY["sire"]}
    with pytest.raises(jb.FormulaError, match="no column 'dam'"):
        jb.build_model("y ~ animal(id, dam)", records, pedigree=sires_only)
