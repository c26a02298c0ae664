"""Run each limit of docs/limits.md at its size, check the answer, and print time and memory.

Every case has a process of its own. Name the cases to run; all of them run by default.
"""

import argparse
import contextlib
import gzip
import sys
import tempfile
import time
import warnings
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import jax
import numpy as np
import polars as pl
from common import equicorrelated, in_own_process, machine, peak_gigabytes, relative_error
from scipy.special import ndtri
from scipy.stats import f_oneway

import jaxblup as jb
from jaxblup import limits

ANIMALS_RUN = 30_000_000  # only memory bounds them
VARIANCES = {"animal": 1.0, "residual": 2.0}
CASES = {}
rng = np.random.default_rng(0)


def case(size):
    def register(function):
        CASES[function.__name__] = (function, size)
        return function

    return register


def agree(values, truth, tolerance=1e-5):
    error = relative_error(values, truth)
    assert error < tolerance, f"wrong by {error:.2g}"


def solved(model, variances):
    solution = jb.blup(model, variances)
    assert solution.converged, "not converged"
    return solution


def half_sibs(animals, sires=50):
    """A pedigree of sires and their progeny, with a record for each animal."""
    ids = np.arange(1, animals + 1)
    pedigree = {"id": ids, "sire": np.where(ids > sires, ids % sires + 1, 0)}
    return pedigree, {"id": ids, "y": rng.normal(size=animals)}


def animal_model(animals):
    pedigree, records = half_sibs(animals)
    pedigree = jb.read_pedigree(pedigree)
    return jb.build_model("y ~ animal(id)", records, pedigree=pedigree), pedigree, records


def places(ids):
    """Where the animals 1, 2, … stand among `ids`."""
    return np.argsort(np.asarray(ids).astype(int))


def check_animal_model(model, pedigree, records, residual=2.0, variances=VARIANCES):
    """û = A Z' R⁻¹ ê, where the animals 1, 2, … have one record each."""
    solution = solved(model, variances)
    recorded = places(pedigree.ids)[: len(records["y"])]
    weighted = np.zeros(len(pedigree))
    weighted[recorded] = (records["y"] - np.ravel(solution.fitted)) / residual
    agree(solution.effects["animal"], pedigree.relationship.matvec(weighted))


def check_regression(formula, records, columns):
    """The fitted values are those of least squares on a mean and these columns."""
    design = np.column_stack([np.ones(len(records["y"])), *columns])
    truth = design @ np.linalg.lstsq(design, records["y"])[0]
    agree(solved(jb.build_model(formula, records), {"residual": 1.0}).fitted, truth)


def normal_columns(names, rows):
    return {name: rng.normal(size=rows) for name in names}


@case(limits.TRAITS)
def traits(size):
    pedigree, records = half_sibs(200)
    pedigree = jb.read_pedigree(pedigree)
    y = normal_columns([f"y{i}" for i in range(size)], 200)
    model = jb.build_model(f"[{', '.join(y)}] ~ animal(id)", records | y, pedigree=pedigree)
    genetic, residual = equicorrelated(size, 0.5), equicorrelated(size, 0.2)
    solution = solved(model, {"animal": genetic, "residual": residual})
    weighted = np.empty((200, size))
    weighted[places(pedigree.ids)] = (model.y - solution.fitted) @ np.linalg.inv(residual)
    agree(solution.effects["animal"], pedigree.relationship.matvec(weighted) @ genetic)


@case(limits.EFFECTS)
def effects(size):
    site, line = np.divmod(np.arange(size * 20), 20)
    records = {"site": [f"s{i:03}" for i in site], "line": line, "y": rng.normal(size=len(site))}
    model, genetic = jb.build_model("y ~ iid(site | line)", records), equicorrelated(size, 0.5)
    solution = solved(model, {"line": genetic, "residual": 1.0})
    residuals = np.reshape(model.y - solution.fitted, (size, 20))
    agree(solution.effects["line"], residuals.T @ genetic)


@case(limits.FORMULA_LENGTH)
def formula_length(size):
    x = normal_columns([f"x{i:096}" for i in range(size // 100 - 1)], 500)
    formula = f"y ~ {' + '.join(x)}".ljust(size)
    check_regression(formula, x | normal_columns("y", 500), x.values())


@case(limits.FORMULA_NESTING)
def nesting(size):
    records = normal_columns("xy", 50)
    check_regression(f"y ~ {'(' * size}x{')' * size}", records, [records["x"]])


@case(limits.FORMULA_TERMS)
def terms(size):
    x = normal_columns([f"x{i}" for i in range(1, size)], 2 * size)  # the mean is a term too
    check_regression(f"y ~ {' + '.join(x)}", x | normal_columns("y", 2 * size), x.values())


@case(limits.DEGREE)
def degree(size):
    records = {"x": np.linspace(-1, 1, 200), "y": rng.normal(size=200)}
    powers = [records["x"] ** power for power in range(1, size + 1)]
    for function in ("poly", "legendre"):
        check_regression(f"y ~ {function}(x, {size})", records, powers)


@case(limits.COLUMNS)
def columns(size):
    values = rng.integers(1, 1000, (10, size)) / 8
    header = ",".join(["y", *(f"x{i}" for i in range(1, size))])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "wide.csv")
        np.savetxt(path, values, "%g", ",", header=header, comments="")
        model = jb.build_model(f"y ~ x{size - 1}", path)
    line = np.polynomial.Polynomial.fit(values[:, -1], values[:, 0], 1)
    agree(solved(model, {"residual": 1.0}).fitted, line(values[:, -1]))


@case(ANIMALS_RUN)
def animals(size):
    """Ten generations, with records on the first 100,000 animals."""
    ids, width = np.arange(1, size + 1), size // 10
    before = (ids - 1) // width * width - width  # the ids of the parents' generation start here
    sire = np.where(before >= 0, before + 1 + ids % (width // 50), 0)
    dam = np.where(before >= 0, before + width - ids % (width // 2), 0)
    pedigree = jb.read_pedigree({"id": ids, "sire": sire, "dam": dam}, inbreeding=False)
    print(f"read with {1e9 * peak_gigabytes() / size:.0f} bytes an animal", file=sys.stderr)
    del before, sire, dam
    records = {"id": ids[:100_000], "y": rng.normal(size=100_000)}
    model = jb.build_model("y ~ animal(id)", records, pedigree=pedigree)
    solution = solved(model, VARIANCES)
    recorded = (pedigree.labels.cast(pl.Int64) <= 100_000).arg_true()
    order = pedigree.labels.gather(recorded).cast(pl.Int64).arg_sort()
    values = np.ravel(solution.effects["animal"])[recorded.gather(order).to_numpy()]
    agree(values, (records["y"] - records["y"].mean()) / 3)  # they are unrelated founders


@case(limits.GENERATIONS)
def generations(size):
    ids = np.arange(1, size + 1)
    pedigree = jb.read_pedigree({"id": ids, "sire": ids - 1})
    records = {"id": ids, "y": rng.normal(size=size)}
    model = jb.build_model("y ~ animal(id)", records, pedigree=pedigree)
    check_animal_model(model, pedigree, records)


@case(limits.GROUPS)
def groups(size):
    """Unrelated animals, three from each group: a fixed group takes their mean."""
    ids = np.arange(1, 3 * size + 1)
    group, y = -1 - (ids - 1) // 3, rng.normal(size=(size, 3))
    pedigree, records = {"id": ids, "sire": group, "dam": group}, {"id": ids, "y": y.ravel()}
    model = jb.build_model("y ~ animal(id)", records, pedigree=pedigree)
    means = y.mean(axis=1, keepdims=True)
    agree(solved(model, VARIANCES).fitted, means + (y - means) / 3)


@case(limits.RESIDUAL_CLASSES)
def residual_classes(size):
    pedigree, records = half_sibs(4 * size)
    pedigree, own = jb.read_pedigree(pedigree), records["id"] % size
    records["class"], residual = [f"c{i}" for i in own], rng.uniform(1, 3, size)
    model = jb.build_model("y ~ animal(id)", records, pedigree=pedigree, residual_by="class")
    variances = {"animal": 1.0} | {f"residual:c{i}": v for i, v in enumerate(residual)}
    check_animal_model(model, pedigree, records, residual[own], variances)


@case(limits.CLASSES)
def classes(size):
    pedigree, records = half_sibs(40 * size)
    records["y"] = np.argsort(np.argsort(records["y"])) // 40
    model = jb.build_model("ordinal(y) ~ animal(id)", records, pedigree=pedigree)
    solution = jb.blup(model, {"animal": 1e-9})
    quantiles = ndtri(np.cumsum(np.bincount(records["y"]))[:-1] / len(records["y"]))
    np.testing.assert_allclose(solution.thresholds["y"], quantiles - quantiles[0], atol=1e-5)
    assert jb.blup(model, {"animal": 0.5}).converged


@case(limits.SAMPLES)
def samples(size):
    model, _, _ = animal_model(60)
    sampled = jb.pev(model, VARIANCES, key=jax.random.key(0), method="nf2", samples=size)
    agree(sampled.pev["animal"], jb.pev(model, VARIANCES, method="exact").pev["animal"], 5e-3)


@case(limits.CONTRASTS)
def contrasts(size):
    model, pedigree, _ = animal_model(100)
    chosen = np.arange(size) % 100
    result = jb.contrasts(model, VARIANCES, [{name: 1.0} for name in pedigree.ids[chosen]])
    agree(result.pev, jb.pev(model, VARIANCES, method="exact").pev["animal"][chosen])


@case(limits.TESTED)
def tested(size):
    herd, y = np.arange(5 * size) % size, rng.normal(size=5 * size)
    fit = jb.reml(jb.build_model("y ~ factor(herd)", {"herd": herd, "y": y}), tol=1e-8)
    agree(jb.wald(fit)["f"][0], f_oneway(*y.reshape(5, size).T).statistic)
    pairs = jb.differences(fit, "herd")
    agree(pairs["std_error"], np.full(len(pairs), np.sqrt(0.4 * fit.variances["residual"].item())))


@case(limits.CONTRASTS)
def means(size):
    herd, y = np.arange(2 * size) % size, rng.normal(size=2 * size)
    fit = jb.reml(jb.build_model("y ~ factor(herd)", {"herd": herd, "y": y}))
    agree(jb.means(fit, "herd")["mean"], y.reshape(2, size).mean(axis=0))


@case(limits.DENSE)
def dense_a(size):
    relationship = jb.read_pedigree(half_sibs(size)[0]).relationship
    x = rng.normal(size=size)
    agree(relationship.dense() @ x, relationship.matvec(x))


@case(limits.DENSE)
def related(size):
    """An autoregressive K, which has full rank and no zero."""
    ids = np.arange(1, size + 1)
    kinship = np.empty((size, size))
    for row in range(size):
        kinship[row] = 0.99 ** abs(ids - 1 - row)
    matrix = jb.read_matrix(kinship, ids=ids)
    model = jb.build_model("y ~ related(id)", half_sibs(size)[1], matrix=matrix)
    solution = solved(model, {"related": 1.0, "residual": 2.0})
    agree(solution.effects["related"], kinship @ np.ravel(model.y - solution.fitted) / 2)


@case(limits.SINGLE_STEP)
def single_step(size):
    """All animals are genotyped, so H is the blended G."""
    pedigree, records = half_sibs(size)
    pedigree, doses = jb.read_pedigree(pedigree), rng.integers(0, 3, (size, 256), np.int8)
    genotypes = jb.read_genotypes(doses, ids=records["id"])
    formula = "y ~ single_step(id, blend=0.5, tune=false, form='dense')"
    model = jb.build_model(formula, records, pedigree=pedigree, genotypes=genotypes)
    solution, place = solved(model, VARIANCES), places(pedigree.ids)
    weighted, means = np.ravel(model.y - solution.fitted) / 2, doses.mean(axis=0)
    z = (doses - means) / np.sqrt(means @ (1 - means / 2))
    by_pedigree = pedigree.relationship.matvec(weighted[np.argsort(place)])[place]
    agree(solution.effects["animal"][place], (z @ (z.T @ weighted) + by_pedigree) / 2)


def check_classical(animals, observations):
    pedigree, _ = half_sibs(animals)
    records = {"id": rng.integers(1, animals + 1, observations), "y": rng.normal(size=observations)}
    model = jb.build_model("y ~ animal(id)", records, pedigree=pedigree)
    solution, methods = solved(model, VARIANCES), jb.classical
    for method in (methods.gls, methods.regressed_least_squares, methods.posterior_mean):
        agree(method(model, VARIANCES)["animal"], solution.effects["animal"])
    index = methods.selection_index(model, VARIANCES, solution.fixed[0])
    agree(index["animal"], solution.effects["animal"])


@case(limits.CLASSICAL)
def classical_effects(size):
    check_classical(size, 200)


@case(limits.CLASSICAL)
def classical_observations(size):
    check_classical(200, size)


@case(limits.DENSE_LIKELIHOOD)
def dense_likelihood(size):
    """A second derivative, against the difference of two first ones from the sparse route."""
    model, _, _ = animal_model(size)
    slope = jax.grad(lambda animal: jb.log_likelihood(model, VARIANCES | {"animal": animal}))
    agree(jax.jacfwd(slope)(1.0), (slope(1.001) - slope(0.999)) / 0.002, 1e-4)


@case(limits.EXACT_EQUATIONS)
def exact_equations(size):
    model, pedigree, _ = animal_model(size - 1)  # the mean has an equation too
    errors = jb.pev(model, VARIANCES, method="exact").pev["animal"]
    agree(errors[-4:], jb.animal_pev(model, VARIANCES, pedigree.ids[-4:])["pev_y"].to_numpy())


@case(2 * 10**9)
def exact_memory(size):
    """With `memory=`: two crossed terms, of the most thousands of levels that it accepts."""
    for levels in range(12_000, 0, -1_000):
        records = {name: rng.integers(0, levels, 60 * levels) for name in "ab"}
        model = jb.build_model("y ~ iid(a) + iid(b)", records | normal_columns("y", 60 * levels))
        variances = {"a": 1.0, "b": 1.0, "residual": 2.0}
        try:
            errors = jb.pev(model, variances, method="exact", memory=size).pev["a"]
        except jb.LimitError:
            continue
        break
    assert levels < 12_000, "the budget was not reached"
    chosen = jb.animal_pev(model, variances, model.levels("a")[:4], term="a")
    agree(errors[:4], chosen["pev_y"].to_numpy())


@case(int(limits.memory_ceiling() / limits.FILE_COPIES))
def file(size):
    """Gzipped doses with all their decimals. Twice as many are refused if they are not UTF-8."""
    doses = rng.integers(0, 3, (20, 25_000))
    doses[:, ::10] = 0  # these markers are dropped
    rows = [b"".join(b",%.18e" % dose for dose in row) + b"\n" for row in doses]
    count, members = size // (len(rows[0]) + 10), [gzip.compress(row, 6) for row in rows]
    content = b"".join(gzip.compress(b"%010d" % i) + members[i % 20] for i in range(count))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "doses.csv.gz")
        path.write_bytes(gzip.compress("é".encode("cp1252")) + 2 * content)
        with contextlib.suppress(jb.LimitError):
            jb.read_genotypes(path)
            raise AssertionError("the larger file was read")
        path.write_bytes(content)
        genotypes = jb.read_genotypes(path)
    varied = doses.any(axis=0) & (doses < 2).any(axis=0)
    assert len(genotypes) == count and (genotypes.kept == varied).all(), "other genotypes"


@case(int(limits.memory_ceiling() / limits.TABLE_COPIES))
def table(size):
    header = b"id,herd,born,y\n"
    lines = b"".join(b"NLD%012d,H%07d,2020-01-01,%d.25\n" % (i, i, i % 10) for i in range(1000))
    count = (size - len(header)) // len(lines)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "records.csv")
        path.write_bytes(header + lines * count)
        model = jb.build_model("y ~ 1", path)
    agree(solved(model, {"residual": 1.0}).fitted, np.full(1000 * count, 4.75))


def check_grid(shape, nugget):
    """The effects solve K⁻¹ û = ê / σ²e, or without a nugget are all that the mean leaves."""
    col, row = np.indices(shape).reshape(2, -1)
    records = {"col": col, "row": row, "y": rng.normal(size=len(col))}
    model = jb.build_model(f"y ~ ar1(col, row, nugget={nugget})", records)
    variances = {"spatial": 1, "spatial.col": 0.5, "spatial.row": 0.5, "residual": 1 * nugget}
    solution = solved(model, variances)
    whitened = np.asarray(solution.effects["spatial"]).reshape(shape)
    for _ in range(2):  # K⁻¹ along each axis
        padded = np.pad(whitened, ((1, 1), (0, 0)))
        own = np.r_[1, np.full(len(whitened) - 2, 1.25), 1][:, None]
        whitened = ((own * whitened - 0.5 * (padded[2:] + padded[:-2])) / 0.75).T
    if nugget:
        agree(whitened, records["y"] - np.ravel(solution.fitted))
    else:
        agree(solution.fitted, records["y"])
        assert abs(whitened.mean()) < 1e-7, "the mean is not that of GLS"


@case(limits.GRID)
def grid(size):
    check_grid((limits.GRID_SIDE, size // limits.GRID_SIDE), nugget=True)


@case(limits.GRID_SIDE)
def grid_side(size):
    check_grid((size, 10), nugget=False)


@case(limits.SITES)
def sites(size):
    site, col, row = np.indices((size, 8, 8)).reshape(3, -1)
    y = rng.normal(size=(size, 8, 8)).cumsum(axis=1).ravel() + rng.normal(size=len(site))
    records = {"site": site, "col": col, "row": row, "y": y}
    formula = "y ~ factor(site) + ar1(col, row, nugget=false, by=site)"
    fit = jb.reml(jb.build_model(formula, records), method="exact", tol=1e-4)
    last = jb.build_model(formula, pl.DataFrame(records).filter(site=size - 1))
    assert fit.converged, "not converged"
    name = f"spatial:{size - 1}"
    agree(fit.variances[name], jb.reml(last, tol=1e-4).variances[name], 1e-3)


@case(limits.FAMILIES)
def families(size):
    """Each sire has two dams, and each dam two progeny, which only then share dominance."""
    progeny, founders = np.arange(2 * size), 1 + np.arange(size + size // 2)
    ids = np.r_[founders, founders[-1] + 1 + progeny]
    sires, dams = (
        np.r_[0 * founders, 1 + size + progeny // 4],
        np.r_[0 * founders, 1 + progeny // 2],
    )
    records = {"id": ids[len(founders) :], "y": rng.normal(size=2 * size)}
    pedigree = {"id": ids, "sire": sires, "dam": dams}
    model = jb.build_model("y ~ 0 + dominance(id)", records, pedigree=pedigree)
    among_sibs = np.array([[1, 0.25], [0.25, 1]])
    expected = records["y"].reshape(-1, 2) @ np.linalg.solve(among_sibs + np.eye(2), among_sibs)
    agree(solved(model, {"dominance": 1, "residual": 1}).fitted, expected.ravel())


def measure(name):
    warnings.simplefilter("ignore", jb.JaxblupWarning)
    function, size = CASES[name]
    start = time.perf_counter()
    function(size)
    seconds = time.perf_counter() - start
    return f"{seconds:.0f} | {time.process_time():.0f} | {peak_gigabytes():.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(CASES)}")
    names, failed = parser.parse_args().names or list(CASES), False
    for name in set(names) - set(CASES):
        parser.error(f"there is no limit '{name}'")
    print(f"{machine()}\n\n| Limit | Size | Seconds | CPU seconds | Peak GB |")
    print("| --- | ---: | ---: | ---: | ---: |", flush=True)
    for name in names:
        try:
            result = in_own_process(measure, name)
        except (AssertionError, jb.InputError, MemoryError, BrokenProcessPool) as error:
            result, failed = f"failed: {error} | |", True
        print(f"| {name} | {CASES[name][1]:,} | {result} |", flush=True)
    sys.exit(failed)


if __name__ == "__main__":
    main()
