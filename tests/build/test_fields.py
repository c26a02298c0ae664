"""Sites without positions, and several fields on one grid."""

import warnings

import numpy as np
import pytest

import jaxblup as jb

pytestmark = pytest.mark.filterwarnings("error::jaxblup.JaxblupWarning")


def trials(column="site", same_layout=False, sizes=(40, 40, 40)):
    rng = np.random.default_rng(0)
    plot = np.concatenate([np.arange(size) for size in sizes])
    gen = plot if same_layout else np.concatenate([rng.permutation(size) for size in sizes])
    return {
        column: np.repeat([f"S{k}" for k in range(len(sizes))], sizes),
        "col": plot // 5 + 1.0,
        "row": plot % 5 + 1.0,
        "gen": [f"g{k % 20}" for k in gen],
        "y": rng.normal(size=len(plot)),
    }


def test_a_site_without_positions_gets_no_field():
    records = trials()
    records["row"][40:80] = np.nan
    with pytest.warns(jb.DataWarning, match="site S1 has a position in 'col' and 'row'") as caught:
        model = jb.build_model("y ~ site + ar1(col, row, by=site)", records)
    assert len(caught) == 1
    assert [term.name for term in model.terms] == ["spatial:S0", "spatial:S2"]

    col, row, y = (records[name][:40] for name in ("col", "row", "y"))
    field = 2 * 0.5 ** (abs(col[:, None] - col) + abs(row[:, None] - row))
    right = 0.0
    for y, K in zip(records["y"].reshape(3, 40), (field, 0 * field, field)):
        inverse = np.linalg.inv(K + np.eye(40))
        squares = y @ inverse @ y - (inverse @ y).sum() ** 2 / inverse.sum()
        logdet = np.log(inverse.sum()) - np.linalg.slogdet(inverse)[1]
        right -= (logdet + squares + 39 * np.log(2 * np.pi)) / 2
    variances = {"residual": 1}
    for name in ("spatial:S0", "spatial:S2"):
        variances |= {name: 2, f"{name}.col": 0.5, f"{name}.row": 0.5}
    assert float(jb.log_likelihood(model, variances)) == pytest.approx(right)

    with pytest.raises(jb.InputError, match="site S1 has a position.*Keep the nugget"):
        jb.build_model("y ~ site + ar1(col, row, by=site, nugget=false)", records)


@pytest.mark.parametrize("options", ["", ", by=site"])
def test_no_position_at_all_names_the_columns(options):
    records = trials() | {"row": np.full(120, np.nan)}
    with pytest.raises(jb.InputError, match="No record has a position in 'col' and 'row'"):
        jb.build_model(f"y ~ ar1(col, row{options})", records)


@pytest.mark.parametrize(
    ("column", "fixed", "options"),
    [
        ("site", "site", {}),
        ("site", "site", {"same_layout": True}),
        ("site", "site", {"sizes": (100, 10)}),
        ("Trial", "1", {}),
        ("year", "year", {}),
    ],
)
def test_fields_that_lie_on_each_other_are_named(column, fixed, options):
    records = trials(column, **options)
    with pytest.warns(jb.DataWarning, match=f"levels of '{column}' share .*, by={column}"):
        jb.build_model(f"y ~ {fixed} + iid(gen) + ar1(col, row)", records)
    jb.build_model(f"y ~ {fixed} + iid(gen) + ar1(col, row, by={column})", records)


def test_sound_repeats_of_a_plot_are_silent():
    side_by_side = trials()
    side_by_side["col"] += 8 * np.repeat(np.arange(3), 40)
    side_by_side["col"][40] = 1  # one mistyped plot
    trees = trials("tree") | {"gen": [f"t{k}" for k in range(120)]}
    cases = {
        "y ~ harvest + iid(gen) + ar1(col, row)": trials("harvest", same_layout=True),
        "y ~ site + iid(gen) + ar1(col, row)": side_by_side,
        "y ~ tree + iid(gen) + ar1(col, row)": trees,
        "y ~ herd + iid(gen) + ar1(col)": trials("herd"),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for formula, records in cases.items():
            jb.build_model(formula, records)
