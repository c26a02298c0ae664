"""What the builders say of wrong arguments, and how they name the fixed effects."""

import warnings

import numpy as np
import pytest

import jaxblup as jb

RECORDS = {"id": list("abcd"), "y": [1.0, 2, 4, 3], "x": [0.1, 0.4, 0.2, 0.9], "h": list("uuvv")}


@pytest.mark.parametrize(
    "name, value",
    [
        ("residual_by", {"y": "h"}),
        ("residual_by", ["h"]),
        ("formula", None),
        ("weights", 2.0),
        ("weights", np.ones(4)),
        ("weights", {"y": [1, 2, 3, 4]}),
        ("structures", {"related": np.eye(4)}),
        ("cov", "rank1"),
        ("marker_mesh", 2),
        ("missing", object()),
    ],
)
def test_an_argument_of_the_wrong_type_is_named(name, value):
    with pytest.raises(jb.InputError, match=f"{name} must be"):
        jb.build_model(**{"formula": "y ~ iid(id)", "records": RECORDS, name: value})


def test_other_entry_points_name_theirs():
    model = jb.build_model("y ~ x + iid(h)", RECORDS)
    for words, call in {
        "born must be": lambda: jb.read_pedigree({"id": ["a"]}, born=[2001]),
        "ids must be": lambda: jb.read_genotypes(np.ones((2, 2)), ids=2),
        "pedigree must be": lambda: jb.with_metafounders({"id": ["a"]}, 0.5),
        "separator must be": lambda: jb.File("records.txt", separator=9),
        "path must be": lambda: jb.save(None, model),
        "folder must be": lambda: jb.Checkpoints(None),
        "weights must be an array": lambda: model.with_weights("x"),
        "covariate must be an array": lambda: model.with_covariate("x", {"a": 1}),
        "needs a structure": lambda: model.with_structure("h", np.eye(2)),
        "must come from blup": lambda: jb.fixed_effects(model, {"h": 1.0}),
    }.items():
        with pytest.raises(jb.InputError, match=words):
            call()


def test_every_row_of_the_fixed_effects_has_its_label():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 40))
    records = {"a": a, "b": b, "pen": np.repeat(["p", "q"], 20), "y": 2 * a - 3 * b}
    records["y"] += 1e-4 * rng.normal(size=40)
    for formula, expected in {
        "y ~ 0 + a + b": {None: 0, ("a", "a"): 2, ("b", "b"): -3},
        "y ~ b + pen + a": {("pen", "p"): 0, ("pen", "q"): 0, ("b", "b"): -3, ("a", "a"): 2},
    }.items():
        fit = jb.reml(jb.build_model(formula, records))
        found = dict(
            zip(fit.model.fixed_labels(), np.asarray(fit.solution.fixed)[:, 0], strict=True)
        )
        assert found == pytest.approx(expected, abs=1e-3)
        table = jb.fixed_effects(fit.model, fit.solution).select("term", "level", "estimate")
        assert all(found[term, level] == value for term, level, value in table.rows())


def grouped_by_period(young_lactations):
    ids, periods = [f"c{i}" for i in range(12)], ["old"] * 8 + ["young"] * 4
    pedigree = {"id": ids, "sire": [None] * 12, "dam": [None] * 12, "period": periods}
    cows = ids + ids[: 8 if young_lactations == 1 else 12]
    lactations = ["L1"] * 12 + ["L2"] * (len(cows) - 12)
    records = {"id": cows, "lact": lactations, "milk": np.sin(np.arange(len(cows)))}
    pedigree = jb.read_pedigree(pedigree, group_by=["period"])
    return jb.build_model("milk ~ lact + animal(lact | id)", records, pedigree=pedigree)


def test_the_warning_about_groups_names_the_effect():
    with pytest.warns(jb.AliasingWarning) as caught:
        model = grouped_by_period(young_lactations=1)
    (message,) = (str(one.message) for one in caught if one.category is jb.AliasingWarning)
    assert "in 'milk_L2': old, young." in message and "milk_L1" not in message
    assert "lose their group's level" in message and "--group-variance" in message
    assert "in 'milk_L1': old\n" in repr(model)
    assert model.fixed_labels()[2:] == (("animal:group", "old"), ("animal:group", "young")) * 2
    with warnings.catch_warnings(action="error", category=jb.AliasingWarning):
        grouped_by_period(young_lactations=2)


def test_empty_values_of_another_type_count_as_left_out():
    model = jb.build_model("y ~ x + iid(h)", RECORDS, structures=[], cov=())
    assert model.variance_names == ("h", "residual")
    assert not jb.File("records.xlsx", sheet=0).sheet
    with pytest.raises(jb.InputError, match="sheet must be the name of a sheet"):
        jb.File("records.xlsx", sheet=1)
