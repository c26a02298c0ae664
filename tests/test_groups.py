import numpy as np
import pytest

import jaxblup as jb

IDS, RECORDS = list("abcdef"), {"id": list("abcdefcd"), "y": [1.0, 4, 2, 6, 3, 5, 2.5, 7]}


def pedigree(first, second, **options):
    sire, dam = [first, second, "a", second, "a", "c"], [first, second, first, "b", "d", "d"]
    breed = ["x", "z", "x", "z", "x", "x"]
    return jb.read_pedigree({"id": IDS, "sire": sire, "dam": dam, "breed": breed}, **options)


def test_three_ways_to_assign_groups_agree():
    ways = [
        pedigree("G1", "G2", groups=["G1", "G2"]),
        pedigree("-2", "-1"),
        pedigree(None, None, group_by="breed"),
    ]
    for way in ways:
        shares = dict(zip(way.ids, way.group_fractions().toarray()[:, 0]))
        assert [shares[name] for name in IDS] == [1, 0, 1, 0, 0.5, 0.5]
    assert ways[2].table().row(0) == ("a", "x", "x", 0)


def test_one_negative_code_for_every_unknown_parent_is_no_group():
    unknown = pedigree("-1", "-1")
    assert not unknown.groups and len(unknown) == 6


def test_the_base_and_groups_without_records_are_reported():
    table = {"id": [*IDS, "g"], "sire": ["-1", "-2"] * 3 + ["-3"], "dam": ["-1"] * 6 + ["-3"]}
    with pytest.warns(jb.AliasingWarning, match="Not every group can be estimated.*-3, -1"):
        model = jb.build_model("y ~ animal(id)", RECORDS, pedigree=table)
    effects = jb.fixed_effects(model, jb.blup(model, {"animal": 1, "residual": 2}))
    assert effects.filter(term="animal:group", aliased=True)["level"].to_list() == ["-3", "-1"]


def test_random_groups_are_effects_not_animals():
    model = jb.build_model(
        "y ~ animal(id)", RECORDS, pedigree=pedigree("-1", "-2", group_variance=2.0)
    )
    solution = jb.blup(model, {"animal": 1, "residual": 2})
    assert sorted(jb.breeding_values(model, solution)["id"]) == IDS
    groups = jb.random_effects(model, solution)
    assert groups["level"].to_list() == ["-2", "-1"] and groups["estimate"].sum() == pytest.approx(
        0, abs=1e-7
    )


def test_a_group_that_no_parent_has_is_an_error():
    with pytest.raises(jb.InputError, match="no parent is the group G3"):
        pedigree("G1", "G2", groups=["G1", "G3"])


def test_without_inbreeding_the_inverse_follows_hendersons_simple_rules():
    table = {"id": list("abcd"), "sire": [None, "a", "a", "c"], "dam": [None, None, "b", "b"]}
    simple = jb.read_pedigree(table, inbreeding=False)
    np.testing.assert_allclose(simple.mendelian_variance, [1, 0.75, 0.5, 0.5])
    assert jb.read_pedigree(table).mendelian_variance[3] == 0.4375
