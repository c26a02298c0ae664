"""The memory that a step may take, and files that would take more."""

import gzip
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxblup as jb
from jaxblup import limits
from jaxblup.io import unpacking
from jaxblup.sampling.schedule import schedule_for

pytestmark = pytest.mark.filterwarnings("ignore:The genotypes contradict")

MB = 1 << 20
IDS = np.arange(1, 101)
PEDIGREE = {"id": IDS, "sire": IDS // 10}
RECORDS = {"id": IDS, "y": np.sin(IDS)}


@pytest.fixture
def machine(monkeypatch):
    """Set the machine's memory, of which a file may be a quarter."""
    return lambda size: monkeypatch.setattr(limits, "machine_memory", lambda: size)


def test_the_given_figure_holds_in_every_thread_and_only_in_its_block(machine):
    machine(400)
    with pytest.raises(KeyError), limits.memory_allowed(7), limits.memory_allowed(None):
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(limits.memory_budget, None).result() == 7
        assert limits.memory_budget(5) == 5
        raise KeyError
    assert limits.memory_budget(None) == 300


@pytest.fixture(params=["file", "gzip", "pedigree", "matrix", "single step"])
def step(request, tmp_path):
    text = b"y\n" + b"1.5\n2.5\n" * 2000
    (tmp_path / "file").write_bytes(text)
    (tmp_path / "gzip").write_bytes(gzip.compress(text))
    pedigree, doses = jb.read_pedigree(PEDIGREE), np.random.default_rng(0).integers(0, 3, (100, 50))
    relatives = {"pedigree": pedigree, "genotypes": jb.read_genotypes(doses, ids=IDS)}
    return {
        "pedigree": lambda: jb.read_pedigree(PEDIGREE),
        "matrix": lambda: jb.read_matrix(np.eye(100) + 0.1, ids=IDS),
        "single step": lambda: jb.build_model("y ~ single_step(id)", RECORDS, **relatives),
    }.get(request.param, lambda: jb.build_model("y ~ 1", tmp_path / request.param))


def test_a_larger_figure_raises_every_check(step, machine):
    machine(10_000)
    with pytest.raises(jb.LimitError, match="GB of memory.*--memory"):
        step()
    with limits.memory_allowed(1e9):
        step()


def test_a_smaller_figure_only_warns_where_there_is_no_leaner_way(step):
    with limits.memory_allowed(10_000), pytest.warns(jb.JaxblupWarning, match="more than the"):
        step()


def test_a_smaller_figure_refuses_the_exact_route():
    model = jb.build_model("y ~ animal(id)", RECORDS, pedigree=PEDIGREE)
    with limits.memory_allowed(100), pytest.raises(jb.LimitError, match="Use sampling"):
        jb.pev(model, {"animal": 1, "residual": 1}, method="exact")


def digits(size):
    """Text that packs as genotypes do."""
    return np.random.default_rng(0).integers(48, 51, size, np.uint8).tobytes()


def one_member(part, count):
    """`count` times `part`. Its checksum is wrong, which only reading to the end would show."""
    packer = zlib.compressobj(wbits=-zlib.MAX_WBITS)
    blocks = packer.compress(part) + packer.flush(zlib.Z_FULL_FLUSH)
    return gzip.compress(b"")[:10] + blocks * count + packer.flush() + bytes(8)


@pytest.fixture
def unpacked(monkeypatch):
    """The sizes of all that is read from gzip files. Samples are taken after the first part."""
    sizes, read = [], gzip.GzipFile.read

    def counted(stream, size):
        part = read(stream, size)
        sizes.append(len(part))
        return part

    monkeypatch.setattr(gzip.GzipFile, "read", counted)
    monkeypatch.setattr(unpacking, "_SAMPLE_AFTER", MB)
    return sizes


OVERSIZED = {  # the content, and the megabytes allowed
    "past 4 GiB": (lambda: one_member(b"1,2\n" * (MB // 4), 8192 + 1), 6000),
    "many members": (lambda: gzip.compress(b"1,2\n" * (MB // 4)) * 8192, 6000),
    "genotypes": (lambda: one_member(digits(MB // 2), 100), 35),
    "small members": (lambda: gzip.compress(digits(MB // 16)) * 800 + gzip.compress(b""), 35),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_an_oversized_gzip_file_is_refused_from_samples(name, machine, unpacked, tmp_path):
    content, allowed = OVERSIZED[name]
    (tmp_path / "large.gz").write_bytes(content())
    machine(4 * allowed * MB)
    with pytest.raises(jb.LimitError, match="large.gz needs at least.*--memory"):
        unpacking.read_bytes(tmp_path / "large.gz")
    assert sum(unpacked) == MB
    with pytest.raises(jb.LimitError, match="large.gz needs at least.*--memory"):
        jb.read_matrix(tmp_path / "large.gz")
    assert sum(unpacked) <= 3 * MB


@pytest.mark.parametrize("layout", ["even", "packs well at first", "in turns"])
def test_a_gzip_file_is_read_up_to_the_last_byte_allowed(layout, machine, unpacked, tmp_path):
    noise = np.random.default_rng(0).bytes
    parts = {
        "even": [digits(2 * MB)],
        "packs well at first": [bytes(8 * MB), noise(MB)],
        "in turns": [bytes(MB // 4), noise(5000)] * 32,
    }[layout]
    path, content = tmp_path / "good.gz", b"".join(parts)
    path.write_bytes(b"".join(gzip.compress(part, 6) for part in parts))
    machine(4 * len(content))
    assert unpacking.read_bytes(path) == content
    machine(4 * len(content) - 4)
    with pytest.raises(jb.LimitError):
        unpacking.read_bytes(path)


def test_an_oversized_plain_file_is_not_read(machine, tmp_path, monkeypatch):
    (tmp_path / "large.csv").write_bytes(bytes(1001))
    monkeypatch.delattr(unpacking, "_parts")
    machine(4000)
    with pytest.raises(jb.LimitError, match="large.csv needs about"):
        unpacking.read_bytes(tmp_path / "large.csv")


def test_a_text_table_needs_room_for_its_cells(machine, tmp_path):
    (tmp_path / "records.csv").write_text("y\n" + "1.5\n2.5\n" * 500)
    machine(40_000)
    with pytest.raises(jb.LimitError, match="records.csv needs about.*Parquet"):
        jb.build_model("y ~ 1", tmp_path / "records.csv")


def test_batches_leave_room_in_an_allowance_for_the_whole_process():
    records = {"g": np.arange(50_000) % 10, "y": np.sin(np.arange(50_000))}
    model = jb.build_model("y ~ iid(g)", records)  # a sample's arrays take 4 MB

    def batch(allowed, memory):
        with jb.memory_allowed(allowed):
            return schedule_for(model, 64, memory=memory).batch

    assert batch(None, 3e8) == batch(4e9, None) == 32
    assert batch(3e8, None) == batch(3e8, 3e8) == 8


def test_a_solve_that_would_not_fit_is_refused_with_its_figure(machine, monkeypatch):
    monkeypatch.setattr("jaxblup.model.plan.LEAST_ENTRIES", 0)
    model = jb.build_model("y ~ iid(g)", RECORDS | {"g": IDS // 10})
    variances = {"g": 1.0, "residual": 1.0}
    machine(1_000)
    with pytest.raises(jb.LimitError, match=r"equations needs about [\d.e-]+ GB.*--memory"):
        jb.blup(model, variances)
    with jb.memory_allowed(1e9):
        assert jb.blup(model, variances).converged
