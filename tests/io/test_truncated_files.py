"""A genotype or matrix file that is cut short ends in a message."""

import gzip
from contextlib import suppress

import pytest
from genotype_data import draw, write_bed, write_raw, write_traw, write_vcf

import jaxblup as jb

pytestmark = pytest.mark.filterwarnings("ignore::jaxblup.DataWarning")


@pytest.mark.parametrize("read", [jb.read_genotypes, jb.read_matrix])
@pytest.mark.parametrize("size", [0, 1, 2, 12, -3])
def test_a_gzip_file_that_is_cut_short(tmp_path, read, size):
    (tmp_path / "g.vcf.gz").write_bytes(gzip.compress(b"id,a,b\na,1,0\nb,0,1\n")[:size])
    with pytest.raises(jb.InputError, match="Cannot read .*g.vcf.gz|g.vcf.gz is empty"):
        read(tmp_path / "g.vcf.gz")


@pytest.mark.parametrize("write", [write_bed, write_raw, write_traw, write_vcf])
def test_no_cut_raises_another_exception(tmp_path, write):
    path = write(tmp_path / ("g.bed" if write is write_bed else "g"), draw(3, 3))
    data = path.read_bytes()
    for size in range(1, len(data), len(data) // 12 + 1):
        path.write_bytes(data[:size])
        with suppress(jb.InputError):
            jb.read_genotypes(path)
