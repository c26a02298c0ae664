"""Years of birth in their many spellings, and parents that are no animals."""

import datetime

import numpy as np
import polars as pl
import pytest

import jaxblup as jb
from jaxblup.results.validation import late_records

pytestmark = pytest.mark.filterwarnings("error")
YEARS = [1998, 1999, 2000, 2001]


def lineage(born, **options):
    """Each animal is the sire of the next."""
    ids = [f"a{i}" for i in range(len(born))]
    return jb.read_pedigree({"id": ids, "sire": [None, *ids[:-1]], "born": born}, **options)


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%d.%m.%Y", "%Y%m%d", "%d%m%Y", "%d%b%Y", "%d-%b-%y", "%m/%d/%y", "%y-%m-%d",
     "%Y-%m-%d %H:%M", "%B %d, %Y", "%Y-%m", "%m/%Y", "%Y.%m"],
)  # fmt: skip
def test_a_date_counts_as_its_year(form):
    years = np.repeat(YEARS, 2)
    days = [datetime.date(year, 3 + i, 19 + i % 2) for i, year in enumerate(years)]
    pedigree = lineage([day.strftime(form) for day in days], group_by="born")
    assert pedigree.born.tolist() == years.tolist()
    assert pedigree.table()["dam"].to_list() == list(map(str, years))


@pytest.mark.parametrize(
    ("written", "years"),
    [
        (["98", "99", "00", "01"], YEARS),
        ([98, 99, 0, 1], YEARS),
        ([98, 99, 0], YEARS[:3]),
        (["00", "01", "02"], [2000, 2001, 2002]),
        (["98", "1999", "00", "2001"], YEARS),
        ([0, 98, 99, 1], [np.nan, 1998, 1999, 2001]),
        (["00", "98", "99", "01"], [np.nan, 1998, 1999, 2001]),
        (["0000-00-00", "1998-01-02"], [np.nan, 1998]),
        ([0, 1, 2, 3], [np.nan, 1, 2, 3]),
        (list(range(100)), [np.nan, *range(1, 100)]),
        ([None, None], [np.nan, np.nan]),
    ],
)
def test_years_with_two_digits(written, years):
    np.testing.assert_array_equal(lineage(written).born, years)


@pytest.mark.parametrize("written", [["35918", "36300"], ["03/05/04", "01/02/06"]])
def test_a_date_without_a_clear_year_is_not_guessed(written):
    with pytest.warns(jb.PedigreeWarning, match="shows no year"):
        assert np.isnan(lineage(written).born).all()
    with pytest.raises(jb.InputError, match="row 0.*shows no year.*four digits"):
        lineage(written, group_by="born")


def test_periods_and_other_columns_group_as_they_stand():
    periods = ["before 2000", "2000-2004", "2000-2004", "2005+"]
    assert set(lineage(periods, group_by="born").groups) == set(periods)
    days = [f"1998-01-{day:02}" for day in range(1, 26)]
    founders = {"id": range(1, 26), "sire": [None] * 25, "hatched": days}
    with pytest.warns(jb.PedigreeWarning, match="25 animals.*25 genetic groups.*--born"):
        jb.read_pedigree(founders, group_by="hatched")
    assert jb.read_pedigree(founders, group_by="hatched", born="hatched").groups == ("1998",)


def test_validation_warns_of_years_that_wrap():
    model = jb.build_model("y ~ 1", {"y": [1.0, 3, 2]})
    with pytest.warns(jb.DataWarning, match="two-digit years"):
        late_records(model, ["98", "99", "01"], "99")
    assert late_records(model, [1, 2, 3], 2).tolist() == [False, True, True]


def orchard(father, progeny=12, listed_fathers=0):
    """Trees with unrelated mothers and one `father`, others with fathers that have rows, and a
    cross between the first two trees."""
    fathers = [father] * progeny + [f"f{i % listed_fathers}" for i in range(8 * listed_fathers)]
    rows = [(f"f{i}", None, None) for i in range(listed_fathers)]
    rows += [(f"m{i}", None, None) for i in range(len(fathers))]
    rows += [(f"t{i}", name, f"m{i}") for i, name in enumerate(fathers)] + [("x", "t0", "t1")]
    return pl.DataFrame(rows, ["id", "sire", "dam"], orient="row", infer_schema_length=None)


@pytest.mark.parametrize(
    ("father", "progeny", "listed"),
    [("OP", 2, 5), ("Unknown Sire", 3, 0), ("n.a.", 3, 0), ("PB", 12, 0), ("PB", 12, 5)],
)
def test_a_placeholder_is_named_with_a_remedy_that_works(father, progeny, listed):
    table = orchard(father, progeny, listed)
    with pytest.warns(jb.PedigreeWarning, match=f"has {progeny} progeny.*--missing '?{father}"):
        assert jb.read_pedigree(table).inbreeding.max() == 0.125
    assert jb.read_pedigree(table, missing=father).inbreeding.max() == 0


def test_placeholders_that_a_missing_code_cannot_remove():
    with pytest.warns(jb.PedigreeWarning, match="'9999' has 12 progeny.*write 0"):
        jb.read_pedigree(orchard("9999"))
    with_row = pl.concat([orchard("OP"), pl.DataFrame({"id": ["OP"]})], how="diagonal")
    with pytest.warns(jb.PedigreeWarning, match="delete its row and give --missing OP"):
        jb.read_pedigree(with_row)


def test_placeholders_for_both_parents():
    table = {"id": range(1, 13), "sire": ["WILD"] * 12, "dam": ["n.a."] * 12}
    with pytest.warns(jb.PedigreeWarning, match="--missing WILD --missing n.a..*--groups"):
        jb.read_pedigree(table)


def test_real_sires_draw_no_warning():
    for table in (orchard("Opal", 9), orchard("f0", 40, 1), orchard("Bob", 10, 20)):
        jb.read_pedigree(table)


def test_the_header_of_a_plant_database(tmp_path):
    path = tmp_path / "parents.txt"
    path.write_text("Accession\tFemale_Parent\tMale_Parent\tType\nC1\tP1\tP2\tx\nC2\tC1\tP2\tx\n")
    assert jb.read_pedigree(path).table().row(-1) == ("C2", "P2", "C1", 0.25)


@pytest.mark.parametrize(
    "father", ["open_pollinated", "UNK1", "Unassigned", "(blank)", "\\N", "m3_OP", "DE0000000000"]
)
def test_further_names_of_an_unknown_parent(father):
    with pytest.warns(jb.PedigreeWarning, match="has 3 progeny.*give it a row"):
        jb.read_pedigree(orchard(father, 3, 5))


def test_a_serial_number_marks_a_tester_unless_its_progeny_form_families():
    jb.read_pedigree(orchard("Mo17", 40))
    jb.read_pedigree(orchard("HOUSA000123", 14, 5))
    families = {"id": range(1, 25), "sire": ["PB2019"] * 24, "dam": list("abcdef") * 4}
    with pytest.warns(jb.PedigreeWarning, match="'PB2019' has 24 progeny"):
        jb.read_pedigree(families)


@pytest.mark.parametrize(
    "form",
    ["%Y%m%d 0830", "%Y%m%dT083000", "%Y%m%d083000", "%b-%y", "%b %Y", "%Y_%m_%d", "%Y-W%V",
     "%d%b%y:08:30:00", "%d. %m. %y"],
)  # fmt: skip
def test_times_months_and_weeks_count_as_their_year(form):
    test_a_date_counts_as_its_year(form)


def test_a_few_groups_of_single_days_are_named():
    founders = {"id": range(1, 7), "sire": [None] * 6}
    with pytest.warns(jb.PedigreeWarning, match="6 genetic groups.*--born"):
        days = [f"{day}.3.1998" for day in range(1, 7)]
        jb.read_pedigree(founders | {"hatched": days}, group_by="hatched")
    jb.read_pedigree(founders | {"breed": list("ABCDEF")}, group_by="breed")
