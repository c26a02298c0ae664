"""A(Γ) and H(Γ), against the tabular rule and published matrices."""

import numpy as np
import polars as pl
import pytest
from dense import tabular
from genomics import Genotyped, assert_everything_agrees, assert_reml_agrees, joined, problem_for

import jaxblup as jb

GAMMA = np.array([[0.5, 0.2, 0.1], [0.2, 0.7, 0.3], [0.1, 0.3, 0.4]])
GROUPS = ["-1", "-2", "-3"]
pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxblup.JaxblupWarning"),
    pytest.mark.usefixtures("as_large"),
]


def tabular_from(gamma, parents, group_of):
    """The animals' block."""
    count = len(gamma)
    a = np.zeros((count + len(parents),) * 2)
    a[:count, :count] = gamma
    for i, (sire, dam) in enumerate(np.where(parents < 0, group_of, parents + count), count):
        a[i, :i] = a[:i, i] = (a[sire, :i] + a[dam, :i]) / 2
        a[i, i] = 1 + a[sire, dam] / 2
    return a[count:, count:]


def as_table(gamma):
    return {"id": GROUPS, **dict(zip(GROUPS, gamma))}


@pytest.fixture
def herd():
    herd = Genotyped.random(4, 50)
    return herd, np.where(herd.parents < 0, herd.rng.integers(0, 3, (60, 2)), -1)


@pytest.mark.parametrize("form", [None, "dense", "markers"])
def test_models(herd, form):
    herd, group_of = herd
    options, k = herd.options(group_of), tabular_from(GAMMA, herd.parents, group_of)
    options["pedigree"] = jb.with_metafounders(
        jb.read_pedigree(options["pedigree"]), as_table(GAMMA)
    )
    term = f'single_step(id, blend=0.1, form="{form}")' if form else "animal(id)"
    if form:
        doses = herd.doses[:, 1:]  # the first is monomorphic
        z = np.where(np.isnan(doses), np.nanmean(doses, axis=0), doses) - 1
        g = 0.9 * z @ z.T / (z.shape[1] / 2) + 0.1 * k[np.ix_(herd.rows, herd.rows)]
        k = joined(k, herd.rows, g)
    problem = problem_for(term, "animal", k, herd.rng, 1 if form != "dense" else 2, **options)
    model, solution = assert_everything_agrees(problem, "animal", sampled=form is None)
    assert "a genetic variance times 0.9556" in repr(model)
    values = jb.breeding_values(model, solution)
    assert len(values) == 60
    if form is None:
        assert_reml_agrees(problem, model, "animal")
        with pytest.raises(jb.InputError, match="without metafounders"):
            jb.pev(model, problem.variances, mendelian=True)
        return
    markers = jb.marker_effects(model, problem.variances, solution)
    polygenic = jb.polygenic_effects(model, problem.variances, solution)
    both = jb.predict_genotypes(markers, options["genotypes"], polygenic=polygenic).join(
        values, "id"
    )
    np.testing.assert_allclose(both["ebv_y0"], both["ebv_y0_right"], atol=1e-6)


def test_gamma_is_that_of_the_gls_frequencies(herd, tmp_path):
    herd, group_of = herd
    options = herd.options(group_of)
    q, doses = herd.fractions(group_of)[herd.rows], herd.doses[:, 1:]
    doses = np.where(np.isnan(doses), np.nanmean(doses, axis=0), doses)
    weighted = np.linalg.solve(tabular(herd.parents)[np.ix_(herd.rows, herd.rows)], q)
    p = np.linalg.solve(q.T @ weighted, weighted.T @ doses) / 2
    found = jb.estimate_gamma(jb.read_pedigree(options["pedigree"]), options["genotypes"])
    found.write_csv(tmp_path / "gamma.csv")
    again = jb.with_metafounders(jb.read_pedigree(options["pedigree"]), tmp_path / "gamma.csv")
    np.testing.assert_allclose(again.gamma, found.drop("id"))
    found = found[[found["id"].to_list().index(group) for group in GROUPS]]
    np.testing.assert_allclose(found[GROUPS], 8 * (p - 0.5) @ (p - 0.5).T / 24, atol=1e-7)


def test_what_cannot_be_is_refused_by_name(herd):
    herd, group_of = herd
    table = herd.pedigree(group_of)
    pedigree = jb.read_pedigree(table)
    for gamma, message in [
        (np.ones((3, 3)), "positive definite"),
        (2 * np.eye(3), "below 2"),
        (0.4, "a row and a column for each of"),
        ({"id": ["-1"], "-1": [0.4]}, "lacks the group"),
    ]:
        with pytest.raises(jb.InputError, match=message):
            jb.with_metafounders(pedigree, gamma)
    for option, name in [
        ({"group_variance": 1}, "group variance"),
        ({"inbreeding": False}, "ignoring"),
    ]:
        with pytest.raises(jb.InputError, match=name):
            jb.with_metafounders(jb.read_pedigree(table, **option), GAMMA)
    related = jb.with_metafounders(pedigree, GAMMA)
    with pytest.raises(jb.PedigreeError, match="lack one: stray"):
        jb.build_model("y ~ animal(id)", {"id": ["a1", "stray"], "y": [1, 2]}, pedigree=related)
    partly = jb.read_pedigree({"id": ["a", "b"], "sire": ["X", 0], "dam": ["X", 0]}, groups=["X"])
    with pytest.raises(jb.PedigreeError, match="lack one: b"):
        jb.with_metafounders(partly, np.float32(0.5))
    apart = {"id": ["a", "b"], "sire": ["-1", "-2"], "dam": ["-1", "-2"]}
    with pytest.raises(jb.InputError, match=r"too little of the group\(s\) -2"):
        jb.estimate_gamma(jb.read_pedigree(apart), jb.read_genotypes({"id": ["a"], "snp": [1]}))


@pytest.mark.parametrize("case", ["one", "two", "crossed"])
def test_published_inverses(reference, described, case):
    about = described[f"metafounders_{case}"]
    gamma = np.array(about["given"]["gamma"])
    groups = [str(i + 1) for i in range(len(gamma))]
    pedigree = jb.read_pedigree(reference / about["files"][0], groups=groups)
    a = jb.with_metafounders(pedigree, gamma).relationship_with_groups()
    order = np.argsort([int(name) for name in (*groups, *pedigree.ids)])
    expected = pl.read_csv(reference / about["expect"]["inverse"]).drop("id")
    for inverse in (a.sparse_inverse().toarray(), a.solve(np.eye(a.size))):
        np.testing.assert_allclose(inverse[np.ix_(order, order)], expected, atol=1e-4)
    if "inbreeding" in about["expect"]:
        np.testing.assert_allclose(
            a.diagonal()[order] - 1, about["expect"]["inbreeding"], atol=1e-4
        )


@pytest.mark.parametrize("form", ["dense", "markers"])
def test_legarra_2009(reference, described, form):
    """The paper's G is 0.7 + 0.3 I. Six weighted markers give it, once Z is centred on ½."""
    from jaxblup.covariance.blending import Recipe
    from jaxblup.covariance.marker_step import on_the_markers
    from jaxblup.covariance.single_step import dense_step

    about = described["legarra2009_h"]
    pedigree, g, h = (reference / file for file in about["files"])
    pedigree, g = jb.read_pedigree(pedigree), pl.read_csv(g)
    # One marker that all share, one for each animal alone, and one at the centre for the scale.
    doses = np.column_stack([[2, 2, 2, 2], 1 + np.eye(4), [1, 1, 1, 1]])
    shared, own = g[0, 2], g[0, 1] - g[0, 2]
    weights = np.array([shared, *[own] * 4, 2 - shared - 4 * own])
    genotypes = jb.read_genotypes(doses, ids=g["id"], weights=weights)
    vars(genotypes)["kept"] = np.ones(6, bool)  # the first is monomorphic
    rows = np.array([list(pedigree.ids).index(str(name)) for name in g["id"]])
    inputs = (pedigree.relationship, rows, genotypes, Recipe(0.0, False, True))
    structure = dense_step(*inputs) if form == "dense" else on_the_markers(*inputs, None)
    order = np.argsort(pedigree.ids.astype(int))
    ours = structure.host_matvec(np.eye(17))[np.ix_(order, order)]
    expected = pl.read_csv(h).drop("id")
    np.testing.assert_allclose(ours, expected, atol=about["tolerance"]["absolute"])
