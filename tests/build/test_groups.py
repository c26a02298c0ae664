import jax
import numpy as np
import polars as pl
import pytest
from dense import Answer, Problem, Term, indicators, tabular
from problems import host_solution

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


FORMULA, VARIANCES = "weight ~ herd_year + sex + animal(id)", {"animal": 1.0, "residual": 3.0}


@pytest.fixture(scope="module")
def lines():
    """A population whose founders are of the lines x and z, named as groups."""
    population = jb.simulate_population(600)
    line = pl.Series(np.where(np.arange(600) % 3, "x", "z"))
    table = population.pedigree.with_columns(pl.col("sire", "dam").fill_null(line))
    return table, population.records


def evaluated(table, records, formula=FORMULA, variances=VARIANCES):
    model = jb.build_model(formula, records, pedigree=jb.read_pedigree(table, groups=["x", "z"]))
    solution = host_solution(model, variances)
    return jb.breeding_values(model, solution, jb.pev(model, variances, method="exact")).sort("id")


@pytest.mark.parametrize("stray", ["a dam without a row", "a recorded animal", "unknown parents"])
def test_a_stray_founder_joins_the_base(lines, stray):
    table, records = lines
    dams = table.filter(pl.col("id").is_in(table["dam"].implode()), sire="x")["id"]
    childless = table.filter(
        ~pl.col("id").is_in(pl.concat([table["sire"], table["dam"]]).implode())
    )
    animal = childless["id"][-1] if stray == "a recorded animal" else dams[0]
    records = records.filter((pl.col("id") != animal) | (stray != "a dam without a row"))
    others = table.filter(pl.col("id") != animal)

    def with_parents(code):
        row = pl.DataFrame({"id": [animal], "sire": [code], "dam": [code]})
        return pl.concat([others, row], how="diagonal")

    with pytest.warns(jb.PedigreeWarning, match=f"put in the base, the group x.*{animal}"):
        got = evaluated(with_parents("0") if stray == "unknown parents" else others, records)
    expected = evaluated(with_parents("x"), records)
    np.testing.assert_allclose(got.drop("id"), expected.drop("id"), atol=1e-6)
    assert got["reliability_weight"].mean() > 0.25


@pytest.mark.parametrize(("line", "outcome"), [("z", "form the group"), ("x", "are the base")])
def test_many_founders_without_a_group_are_a_group(lines, line, outcome):
    table, records = lines
    blanked = table.with_columns(pl.col("sire", "dam").replace(line, "0"))
    pedigree = jb.read_pedigree(blanked, groups={"x", "z"} - {line})
    with pytest.warns(jb.PedigreeWarning, match=outcome):
        model = jb.build_model(FORMULA, records, pedigree=pedigree)
    got = jb.breeding_values(model, host_solution(model, VARIANCES)).sort("id")
    np.testing.assert_allclose(got["ebv_weight"], evaluated(*lines)["ebv_weight"], atol=1e-6)


def test_one_unknown_dam_is_not_the_base_of_the_maternal_effect(lines):
    table, records = lines
    records = records.filter(pl.col("dam").is_not_null() | (pl.col("id") == "A001"))
    formula, variances = "weight ~ sex + animal(id, dam)", {"animal": np.eye(2), "residual": 3.0}
    got = evaluated(table, records, formula, variances)
    base = got.filter(pl.col("id").is_in(table.filter(sire="x")["id"].implode()))
    assert base["pev_weight_dam"].max() == pytest.approx(1)  # the prior, for those without calves


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("codes", "options"),
    [
        (["-1"], {}),
        (["-1", "-2"], {}),
        (["G1", "41"], {"groups": ["G1", "41"]}),
        (["lost"], {"missing": "lost"}),
    ],
)
def test_codes_in_the_records_dam_column_are_no_animals(codes, options):
    population = jb.simulate_population(200)
    code = pl.Series(np.resize(codes, 200))
    table, coded = (t.with_columns(pl.col("sire", "dam").fill_null(code)) for t in population[:2])
    models = [
        jb.build_model(
            "weight ~ animal(id, ewe) + pe(ewe)",
            records.rename({"dam": "ewe"}),
            pedigree=jb.read_pedigree(table, **options),
        )
        for records in (coded, population.records)
    ]
    assert len(models[0].levels("animal")) == 200
    assert (
        models[0].stamp == models[1].stamp
        and models[0].levels("pe").tolist() == models[1].levels("pe").tolist()
    )


def test_validation_with_groups_is_a_refit_and_its_accuracy_is_within_groups():
    population, rng = jb.simulate_population(500), np.random.default_rng(0)
    lost = pl.Series(rng.random(500) < 0.25)
    table = population.pedigree.with_columns(sire=pl.when(~lost).then("sire"))
    parents = np.array(
        [[int(p[1:]) - 1 if p else -1 for p in row] for row in table["sire", "dam"].rows()]
    )
    born, q = table["born"].to_numpy() - 2010, np.zeros((500, 10))
    for i in range(500):
        q[i] = sum(q[p] if p >= 0 else np.eye(10)[born[i]] for p in parents[i]) / 2
    y, a, late = (
        population.records["weight"].to_numpy() + 2 * q @ np.arange(10),
        tabular(parents),
        born >= 8,
    )

    def dense(rows, groups):
        term = Term(range(500), a, [(0, np.eye(500)[rows])], q[:, groups])
        x = indicators(population.records["sex"])[rows]
        answer = Answer(Problem("", {}, y[rows, None], [x], {"animal": term}, VARIANCES))
        return answer.effects("animal")[late, 0], (a[:, rows] @ answer.p @ answer.y)[late]

    (whole, u_whole), (partial, u_partial) = (
        dense(born >= 0, slice(1, 10)),
        dense(~late, slice(1, 8)),
    )
    spread = np.diag(a)[late].mean() - a[np.ix_(late, late)].mean()
    expected = (
        np.mean(partial - whole),
        np.cov(whole, partial)[0, 1] / partial.var(ddof=1),
        np.corrcoef(whole, partial)[0, 1],
        np.sqrt(np.cov(u_whole, u_partial, ddof=0)[0, 1] / spread),
    )
    records = population.records.with_columns(weight=pl.Series(y))
    pedigree = jb.read_pedigree(table, group_by="born")
    model = jb.build_model("weight ~ sex + animal(id)", records, pedigree=pedigree)
    with pytest.warns(jb.AliasingWarning, match="cannot estimate the group.s. 2018, 2019"):
        got = jb.validate(model, VARIANCES, records["born"], 2018)
    assert got.row(0)[2:] == pytest.approx(expected, abs=1e-5) and got["accuracy"][0] < 1


def test_without_inbreeding_every_method_estimates_the_same_pev():
    rng, generation = np.random.default_rng(0), np.arange(120) // 10
    parents = (generation[:, None] - 1) * 10 + rng.integers([0, 2], [2, 10], (120, 2))
    parents[:10] = -1
    table = {"id": np.arange(1, 121), "sire": parents[:, 0] + 1, "dam": parents[:, 1] + 1}
    flow = np.linalg.inv(np.eye(120) - sum(indicators(side, 120) for side in parents.T) / 2)
    a = flow * np.where(generation, 0.5, 1) @ flow.T
    records = {"id": table["id"], "g": generation, "y": rng.normal(size=120)}
    pedigree = jb.read_pedigree(table, inbreeding=False)
    model = jb.build_model("y ~ factor(g) + animal(id)", records, pedigree=pedigree)
    term = Term([str(i) for i in table["id"]], a, [(0, np.eye(120))])
    problem = Problem(
        "", {}, records["y"][:, None], [indicators(generation)], {"animal": term}, VARIANCES
    )
    expected = Answer(problem).pev("animal")
    assert expected.max() > 1.2
    solution = host_solution(model, VARIANCES)
    for method in ("exact", "guided", "nf2", "gc1"):
        errors = jb.pev(model, VARIANCES, key=jax.random.key(0), method=method, samples=1000)
        values = problem.ours(model, "animal", jb.breeding_values(model, solution, errors)[:, 3:])
        np.testing.assert_allclose(values[:, :1], expected, rtol=1e-8 if method == "exact" else 0.1)
        np.testing.assert_allclose(values[:, 1], 1 - values[:, 0] / np.diag(a), atol=1e-9)
