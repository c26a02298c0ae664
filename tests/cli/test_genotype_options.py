"""The options for reading genotypes reach the reader."""

import pytest


@pytest.mark.parametrize(
    ("option", "message"),
    [(["--min-animal-call-rate", "0.9"], "the highest is 0.5"), (["--vcf-field", "DS"], "no VCF")],
)
def test_an_option_reaches_the_reader(command, tmp_path, option, message):
    (tmp_path / "records.csv").write_text("id,y\na,1\nb,2\n")
    (tmp_path / "doses.csv").write_text("id,p,q\na,2,NA\nb,NA,1\n")
    files = [tmp_path / "records.csv", "--genotypes", tmp_path / "doses.csv"]
    model = ["--model", "y ~ genomic(id)", "--out", tmp_path / "out"]
    status, _, errors = command("fit", *files, *model, *option)
    assert status == 2 and message in errors
