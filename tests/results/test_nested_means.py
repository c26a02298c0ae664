"""Adjusted means where the records show nesting, against averages that are written out."""

import numpy as np
import polars as pl
import pytest

import jaxblup as jb
from jaxblup.exact.solution import exact_solution
from jaxblup.inference.analysis import Analysis
from jaxblup.model.named import at_variances
from jaxblup.report import findings
from jaxblup.results.means import means_table

pytestmark = pytest.mark.filterwarnings("ignore::jaxblup.JaxblupWarning")


def with_yields(rows, columns):
    table = pl.DataFrame(rows, columns.split(), orient="row")
    return table.with_columns(y=np.random.default_rng(0).normal(50, 9, len(table)))


def analysed(formula, records, **options):
    """All variances are 1. The exact route compiles nothing."""
    model = jb.build_model(formula, records, **options)
    variances = dict.fromkeys(model.variance_names, 1.0)
    return Analysis.at(model, variances, exact_solution(*at_variances(model, variances), None))


def plain_means(records, *columns):
    return records.group_by(columns).agg(pl.mean("y")).sort(columns)["y"].to_numpy()


def augmented(sites):
    """Two checks are in each of a site's two blocks, and each entry is in one plot of one site."""
    rows = []
    for site, block in np.ndindex(sites, 2):
        entries = [(f"N{site}{block}{plot}", "new", 1) for plot in range(5)]
        plots = [("A", "A", 0), ("B", "B", 0), *entries]
        rows += [(f"S{site}", f"B{site}{block}", *plot) for plot in plots]
    return with_yields(rows, "site block gen check is_new")


@pytest.mark.parametrize("sites", [1, 3])
@pytest.mark.parametrize("entries", ["iid(gen)", "iid(0 + lin(is_new) | gen)"])
def test_checks_and_entries_stand_at_their_own_level(sites, entries):
    records = augmented(sites)
    table = means_table(analysed(f"y ~ check + {entries}", records), "gen")
    new = records.filter(check="new")["y"]
    expected = [*plain_means(records, "check")[:2], *(new + new.mean()) / 2]
    np.testing.assert_allclose(table["mean"], expected)
    assert table["std_error"][0] == pytest.approx((2 * sites) ** -0.5)


@pytest.mark.parametrize("fixed", ["site + block + check", "site/check", "site*check"])
def test_an_entry_of_one_site_is_averaged_over_all_sites(fixed):
    records = augmented(3)
    table = means_table(analysed(f"y ~ {fixed} + iid(gen)", records), "gen")
    found = [*table["mean"][:2], table["mean"][2:].mean()]
    np.testing.assert_allclose(found, plain_means(records, "check"))


def test_a_check_that_is_an_entry_elsewhere_is_not_averaged_with_the_other_checks():
    records = augmented(2).with_columns(pl.col("gen").replace("N100", "A"))
    analysis = analysed("y ~ check + iid(0 + lin(is_new) | gen)", records)
    table, of_checks = means_table(analysis, "gen"), plain_means(records, "check")
    as_entry = (records.filter(gen="A", check="new")["y"][0] + of_checks[2]) / 2
    np.testing.assert_allclose(table["mean"][:2], [(of_checks[0] + as_entry) / 2, of_checks[1]])


def test_a_relative_without_records_is_taken_for_an_entry():
    records = augmented(1)
    ids = [*records["gen"].unique(), "Untested"]
    pedigree = {"id": ids, "sire": ["0"] * len(ids), "dam": ["0"] * len(ids)}
    analysis = analysed("y ~ check + animal(gen)", records, pedigree=pedigree)
    table = means_table(analysis, "gen", ["A", "B", "Untested"])
    np.testing.assert_allclose(table["mean"], plain_means(records, "check"))


@pytest.fixture(scope="module")
def families():
    lines = [("F1", "L1", 3), ("F1", "L2", 5), ("F1", "L3", 4), ("F2", "L4", 9), ("F2", "L5", 1)]
    rows = [(*line, f"B{block}") for line in lines for block in range(3)]
    return with_yields(rows, "family line height block")


@pytest.mark.parametrize("outer", ["family", "lin(height)", "poly(height, 2)"])
def test_lines_stand_in_their_families(families, outer):
    table = means_table(analysed(f"y ~ {outer} + line + block", families), "line")
    np.testing.assert_allclose(table["mean"], plain_means(families, "line"))
    np.testing.assert_allclose(table["std_error"], 3**-0.5)
    assert "includes the effects of" in findings.means(table, 3)[1][0]


def test_a_family_averages_its_own_lines(families):
    analysis = analysed("y ~ family + line + block", families)
    for columns in (["family"], ["family", "line"]):
        table = means_table(analysis, ":".join(columns))
        np.testing.assert_allclose(table["mean"], plain_means(families, *columns))
    assert "note" not in means_table(analysis, "block").columns


def test_random_lines_include_their_family_unless_it_is_to_be_averaged(families):
    analysis = analysed("y ~ family + iid(line)", families)
    of_families = plain_means(families, "family")
    of_lines = of_families[[0, 0, 0, 1, 1]]
    effects = 0.75 * (plain_means(families, "line") - of_lines)
    np.testing.assert_allclose(means_table(analysis, "line")["mean"], of_lines + effects)
    averaged = means_table(analysis, "line", average=["family"])
    np.testing.assert_allclose(averaged["mean"], of_families.mean() + effects)
    with pytest.raises(jb.InputError, match="Did you mean 'family'"):
        means_table(analysis, "line", average=["famly"])


def test_a_random_family_that_is_left_out_is_named(families):
    analysis = analysed("y ~ iid(family) + iid(line) + iid(block)", families)
    assert '"family:line"' in means_table(analysis, "line")["note"][0]
    assert len(means_table(analysis, "family:line")) == 5


def test_single_records_show_no_nesting(families):
    records = families.with_columns(plot=np.arange(len(families)))
    table = means_table(analysed("y ~ block + iid(plot)", records), "plot")
    deviations = records.select(pl.col("y") - pl.mean("y").over("block"))["y"]
    np.testing.assert_allclose(table["mean"], records["y"].mean() + deviations / 2)


def test_a_covariate_of_another_factor_is_averaged_with_it(families):
    records = pl.concat([families, families.filter(line="L4").with_columns(pl.col("y") + 1)])
    spanned, plain = (
        means_table(analysed(f"y ~ block + line{more}", records), "block")["mean"]
        for more in (" + lin(height)", "")
    )
    np.testing.assert_allclose(spanned, plain)


@pytest.fixture(scope="module")
def factorial():
    cells = [("no", "none", 0), *(("yes", source, rate) for source in "ab" for rate in (1, 2, 6))]
    return with_yields(cells * 2, "treated source rate")


@pytest.mark.parametrize(
    ("fixed", "term"),
    [("source*factor(rate)", term) for term in ("source", "rate", "treated", "source:rate")]
    + [("source + lin(rate)", "source"), ("source*lin(rate)", "source")],
)
def test_a_control_beside_a_factorial(factorial, fixed, term):
    table = means_table(analysed(f"y ~ treated + {fixed}", factorial), term)
    np.testing.assert_allclose(table["mean"], plain_means(factorial, *term.split(":")))


def test_an_empty_cell_of_the_factorial_is_not_passed_over(factorial):
    records = factorial.filter((pl.col("source") != "b") | (pl.col("rate") != 6))
    table = means_table(analysed("y ~ treated + source*factor(rate)", records), "source")
    assert table["estimable"].to_list() == [True, False, True]
    assert findings.means(table, 3)[1][1].startswith("b: It needs a combination of levels")


def test_differences_between_checks():
    records = augmented(1)
    fit = jb.reml(jb.build_model("y ~ check + iid(gen)", records), fixed={"gen": 1, "residual": 1})
    first, second, _ = plain_means(records, "check")
    pair = jb.differences(fit, "gen", levels=["A", "B"])
    assert pair["difference", "std_error"].row(0) == pytest.approx((first - second, 1))
    assert "check" in pair["note"][0]


def test_one_id_may_stand_for_all_the_checks():
    entry = pl.when(pl.col("check") == "new").then("gen").otherwise(pl.lit("Checks"))
    records = augmented(1).with_columns(entry=entry)
    table = means_table(analysed("y ~ check + iid(entry)", records), "entry")
    new = records.filter(check="new")["y"]
    expected = [plain_means(records, "check")[:2].mean(), *(new + new.mean()) / 2]
    np.testing.assert_allclose(table["mean"], expected)
    assert "average=" not in table["note"][0]  # The command prints the note, and has no such flag.


def test_related_lines_include_their_family_in_the_means_that_the_note_names():
    rows = [(f"F{line // 2}", f"L{line}") for line in range(4)] * 2
    records = with_yields(rows, "family line")
    pedigree = {"id": ["L0", "L1", "L2", "L3"], "sire": list("aabb"), "dam": list("ccdd")}
    analysis = analysed("y ~ family + animal(line)", records, pedigree=pedigree)
    assert '"family:line"' in means_table(analysis, "line")["note"][0]
    table = means_table(analysis, "family:line", ["F0:L0", "F0:L1"])
    assert table["mean"].mean() == pytest.approx(plain_means(records, "family")[0])
