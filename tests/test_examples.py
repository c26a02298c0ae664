"""Each example at a small size, with the claim that it makes."""

import runpy

from conftest import ROOT


def run(name, folder, **options):
    result = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](
        out=folder / "plot.png", **options
    )
    assert (folder / "plot.png").stat().st_size > 1000
    return result


def test_contemporary_comparison_is_biased_and_blup_is_not(tmp_path):
    slopes = run("contemporary_comparison", tmp_path, animals=20_000, replicates=2)
    for cause in ("born", "rivals"):
        assert slopes["comparison", cause] < -2 * abs(slopes["blup", cause])
