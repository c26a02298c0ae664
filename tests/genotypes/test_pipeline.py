"""Weights, the counts of the checks, candidates, and markers on several devices."""

import json
import socket
import subprocess
import sys

import jax
import numpy as np
import polars as pl
import pytest
from dense import names
from genomics import Genotyped, problem_for
from problems import host_solution

import jaxblup as jb
from jaxblup.genotypes import packing
from jaxblup.io.tables import lines

pytestmark = pytest.mark.filterwarnings("ignore::jaxblup.JaxblupWarning")
VARIANCES = {"animal": 2.0, "residual": 1.0}


@pytest.mark.parametrize("form", ["dense", "markers"])
def test_a_weight_is_so_many_copies_of_a_marker(form):
    herd = Genotyped.random(5)
    copies, ids = herd.rng.integers(0, 4, 25), names(herd.rows)
    table = {"marker": [str(25 - j) for j in range(25)], "weight": 0.1 * copies[::-1]}
    table = table if form == "dense" else dict(zip(*table.values()))
    records, results = {"id": ids, "y": herd.rng.normal(size=35)}, []
    for doses, weights in ((herd.doses, table), (np.repeat(herd.doses, copies, axis=1), None)):
        genotypes = jb.read_genotypes(doses, ids=ids, weights=weights)
        model = jb.build_model(f'y ~ genomic(id, form="{form}")', records, genotypes=genotypes)
        variances = {"genomic": 1.0, "residual": 1.0}
        solution = jb.blup(model, variances)
        predicted = jb.predict_genotypes(jb.marker_effects(model, variances, solution), genotypes)
        np.testing.assert_allclose(predicted["ebv_y"], solution.effects["genomic"][:, 0], atol=1e-7)
        results.append(solution.effects["genomic"])
    np.testing.assert_allclose(*results, atol=1e-7)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1], "each of the 2 markers"),
        ([1, -1], "row 1.*is no weight"),
        ({"marker": ["s1"], "weight": [1]}, "no weight for s2"),
        ({"marker": ["s1", "s2"], "weight": [1, None]}, "is no weight"),
        ({"marker": ["s1", "s1"], "weight": [1, 1]}, "repeats the marker s1"),
    ],
)
def test_wrong_weights(weights, message):
    with pytest.raises(jb.InputError, match=message):
        jb.read_genotypes({"id": ["a", "b"], "s1": [0, 2], "s2": [1, 2]}, weights=weights)


@pytest.mark.parametrize(("fractions", "long_row"), [(False, 1), (False, 256), (True, 256)])
def test_the_counts_are_those_of_a_loop(fractions, long_row, monkeypatch):
    monkeypatch.setattr(packing, "CELLS_AT_ONCE", 300)
    monkeypatch.setattr(packing, "_LONG_ROW", long_row)
    herd = Genotyped.random(6)
    whole = np.hstack([herd.doses] * 3)
    doses = np.where(whole == 1, 1.2, whole) if fractions else whole
    genotypes = jb.read_genotypes(doses, ids=names(herd.rows))
    animals, markers = jb.genotype_checks(genotypes, jb.read_pedigree(herd.pedigree()))
    for table, axis in ((animals, 1), (markers, 0)):
        np.testing.assert_array_equal(table["missing"], np.isnan(whole).sum(axis))
        np.testing.assert_array_equal(table["called"], (~np.isnan(whole)).sum(axis))
        np.testing.assert_array_equal(table["heterozygous"], (whole == 1).sum(axis))
    sample, conflicts = {row: i for i, row in enumerate(herd.rows)}, np.zeros(75, int)
    for side, name in enumerate(("sire", "dam")):
        for i, parent in enumerate(herd.parents[herd.rows, side]):
            found = animals[i, f"{name}_compared"], animals[i, f"{name}_conflicts"]
            if parent not in sample:
                assert found == (None, None)
                continue
            gaps = abs(whole[i] - whole[sample[parent]])
            assert found == (np.isfinite(gaps).sum(), (gaps == 2).sum())
            conflicts += gaps == 2
    np.testing.assert_array_equal(markers["conflicts"], conflicts)
    np.testing.assert_allclose(markers["frequency"], np.nanmean(doses, axis=0) / 2)
    assert animals["duplicate_of"].to_list() == [None, animals["id"][0], *[None] * 33]
    assert markers["dropped"][:2].to_list() == ["monomorphic", None]


@pytest.mark.parametrize("form", ["dense", "markers"])
def test_a_candidate_stands_on_the_scale_of_the_fit(form):
    """The last two animals are new, and one is the other's sire."""
    herd = Genotyped.random(7)
    herd.parents[58], herd.parents[59] = (50, -1), (58, 41)
    is_old, group_of = herd.rows < 58, np.where(herd.parents < 0, np.arange(60)[:, None] % 2, -1)
    herd.rows, herd.doses = herd.rows[is_old], herd.doses[is_old]
    records = {"id": names(range(58)), "y": herd.rng.normal(size=58)}
    formula, whole = f'y ~ single_step(id, blend=0.3, form="{form}")', herd.pedigree(group_of)
    pedigree = {column: cells[:58] for column, cells in whole.items()}
    genotypes = herd.options()["genotypes"]
    model = jb.build_model(formula, records, pedigree=pedigree, genotypes=genotypes)
    solution = jb.blup(model, VARIANCES)
    markers = jb.marker_effects(model, VARIANCES, solution)
    polygenic = jb.polygenic_effects(model, VARIANCES, solution)
    values = dict(jb.breeding_values(model, solution).select("id", "ebv_y").rows())

    fitted = jb.predict_genotypes(markers, genotypes, polygenic=polygenic)
    np.testing.assert_allclose(fitted["ebv_y"], [values[id] for id in fitted["id"]], atol=1e-6)
    alone = jb.predict_genotypes(markers, genotypes)
    assert alone["ebv_y"].mean() == pytest.approx(fitted["ebv_y"].mean())

    new = jb.read_genotypes(herd.doses[3:5], ids=["a58", "a59"])
    gain = jb.predict_genotypes(markers, new, polygenic=polygenic, pedigree=jb.read_pedigree(whole))
    gain = gain["ebv_y"] - alone["ebv_y"][3:5]
    part = dict(polygenic.select(pl.coalesce("id", "group"), "polygenic_y").rows())
    first = (part["a50"] + part["-1"]) / 2
    np.testing.assert_allclose(gain, [first, (first + part["a41"]) / 2], atol=1e-9)
    with pytest.warns(jb.DataWarning, match="average polygenic part: a58, a59"):
        jb.predict_genotypes(markers, new, polygenic=polygenic)
    for sire, dam, message in [("A50", "a41", "'A50' and 'a50'"), ("a50", None, "part: a58")]:
        parents = jb.read_pedigree({"id": ["a58", "a59"], "sire": [sire, "a3"], "dam": [dam, "a4"]})
        with pytest.warns(jb.DataWarning, match=message):
            jb.predict_genotypes(markers, new, polygenic=polygenic, pedigree=parents)
    for tables in ((markers.clear(), polygenic), (markers, polygenic.clear())):
        with pytest.raises(jb.InputError, match="holds no"):
            jb.predict_genotypes(tables[0], new, polygenic=tables[1])


def test_text_is_read_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "_BYTES_AT_ONCE", 64)
    monkeypatch.setattr(lines, "read_bytes", None)
    doses = np.random.default_rng(0).integers(0, 3, (70, 9))
    rows = ["sep=;", "id;" + ";".join(f"m{j}" for j in range(9))]
    rows += [f"é{i};" + ";".join(map(str, row)) for i, row in enumerate(doses)]
    (tmp_path / "g.csv").write_bytes("\r\n".join(rows).encode("utf-8-sig"))
    read = jb.read_genotypes(tmp_path / "g.csv")
    np.testing.assert_array_equal(next(read.blocks())[1].T, doses)
    assert read.ids[-1] == "é69"
    (tmp_path / "g.csv").write_text("\n".join([*rows, "", "x;1;2"]), encoding="utf-8")
    with pytest.raises(jb.InputError, match="line 74"):
        jb.read_genotypes(tmp_path / "g.csv")


def test_markers_on_several_devices_and_in_two_processes(tmp_path):
    herd = Genotyped.random(8)
    problem = problem_for("", "animal", herd.h(0.05, True), herd.rng)
    doses = pl.DataFrame(herd.doses, [f"m{j}" for j in range(25)]).fill_nan(None)
    tables = {"records": problem.records, "pedigree": herd.pedigree()}
    tables["genotypes"] = doses.insert_column(0, pl.Series("id", names(herd.rows)))
    for name, table in tables.items():
        pl.DataFrame(table).write_csv(tmp_path / f"{name}.csv")
    (tmp_path / "given.json").write_text(json.dumps(VARIANCES))
    words = "fit records.csv --pedigree pedigree.csv --genotypes genotypes.csv --gamma estimate"
    words += " --variances given.json --pev nf2 --samples 4 --checkpoint-every 0 --split-markers"

    def start(*more):
        command = [sys.executable, "-m", "jaxblup", *words.split(), *map(str, more)]
        command += ["--model", "y0 ~ single_step(id)", "--devices", "2", "--out", "out"]
        return subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE)

    # Gloo listens on the address of the machine's own name.
    addresses = {entry[4][0] for entry in socket.getaddrinfo(socket.gethostname(), None)}
    is_local = all(address.startswith("127.") or address == "::1" for address in addresses)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2]
    runs = [start(*cluster, "--process-id", i) for i in range(2)] if is_local else [start()]
    try:
        for run in runs:
            # Each needs half a minute of CPU, and on a busy machine they also wait for each other.
            errors = run.communicate(timeout=1200)[1]
            assert run.returncode == 0, errors.decode()
    finally:
        for run in runs:
            run.kill()

    options = herd.options()
    pedigree = jb.with_metafounders(
        jb.read_pedigree(options["pedigree"]), tmp_path / "out/gamma.csv"
    )
    model = jb.build_model(
        "y0 ~ single_step(id)", problem.records, **options | {"pedigree": pedigree}
    )
    expected = jb.breeding_values(model, host_solution(model, VARIANCES))
    found = pl.read_csv(tmp_path / "out/breeding_values.csv").join(expected, "id")
    np.testing.assert_allclose(found["ebv_y0"], found["ebv_y0_right"], atol=1e-5)
    written = json.loads((tmp_path / "out/fit.json").read_text())["files"]
    assert {"polygenic.csv", "animal_checks.csv", "marker_checks.csv"} <= set(written)
    if not is_local:
        pytest.skip("two processes are not tried: this machine's name is not on loopback")


def test_split_markers_refuse_what_they_cannot_do():
    herd, mesh = Genotyped.random(8), jax.sharding.Mesh(np.array(jax.devices()), "markers")
    records, options = {"id": ["a7", "a9"], "y": [1, 2]}, herd.options() | {"marker_mesh": mesh}
    with pytest.raises(jb.InputError, match='split over devices with form="dense"'):
        jb.build_model('y ~ single_step(id, form="dense")', records, **options)
    model = jb.build_model("y ~ single_step(id)", records, **options)
    with pytest.raises(jb.InputError, match="exact route does not work with split markers"):
        jb.pev(model, VARIANCES, method="exact")
    with pytest.raises(jb.InputError, match="either the markers or the samples"):
        jb.pev(model, VARIANCES, key=jax.random.key(0), mesh=mesh)


def test_a_model_from_a_plain_table_loads_in_a_new_process(tmp_path):
    herd = Genotyped.random(8, 4)
    doses = {"id": names(herd.rows), "s1": [0, 1, 2, 1], "s2": [2, 2, 0, 1]}
    records, formula = {"id": ["a7", "a9"], "y": [1, 2]}, 'y ~ single_step(id, form="markers")'
    model = jb.build_model(formula, records, pedigree=herd.pedigree(), genotypes=doses)
    jb.save(tmp_path / "model", model)
    code = "import jaxblup; print(jaxblup.load('model').description.genotypes)"
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert "4 animals, 2 of 2 markers" in run.stdout, run.stderr
    markers, unit = model.term().structure.markers(), np.eye(4, dtype=int)[:, :1, None]
    np.testing.assert_allclose(markers.matvec(unit), markers.matvec(1.0 * unit))
