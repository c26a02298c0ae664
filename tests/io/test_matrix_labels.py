"""The labels of a relationship matrix and of Γ are found wherever they can be told."""

import numpy as np
import pytest

import jaxblup as jb

GAMMA = [[0.6, 0.4], [0.4, 0.7]]


@pytest.fixture
def read_gamma(tmp_path):
    family = {"id": ["x", "y"], "sire": ["Angus", "Devon"], "dam": ["Angus", "Devon"]}
    pedigree = jb.read_pedigree(family, groups=["Angus", "Devon"])

    def read(text):
        (tmp_path / "gamma.csv").write_text(text)
        return jb.with_metafounders(pedigree, tmp_path / "gamma.csv").gamma

    return read


@pytest.mark.parametrize(
    "text",
    [
        "ID,ANGUS,DEVON\nAngus,0.6,0.4\nDevon,0.4,0.7\n",
        "Devon,Angus,id\n0.4,0.6,Angus\n0.7,0.4,Devon\n",
        "id,Angus,Devon,note\nDevon,0.4,0.7,red\nAngus,0.6,0.4,\n",
        "row;id;Angus;Devon\n1;Angus;0,6;0,4\n2;Devon;0,4;0,7\n",
        "Angus,Devon,0.4\nAngus,Angus,0.6\nDevon,Devon,0.7\n",
    ],
)
def test_forms_of_gamma(read_gamma, text):
    np.testing.assert_array_equal(read_gamma(text), GAMMA)


def test_gamma_is_still_checked(read_gamma):
    with pytest.raises(jb.InputError, match="gamma.csv is not symmetric"):
        read_gamma("Angus,Devon,id\n0.6,0.4,Angus\n0.1,0.7,Devon\n")
    with pytest.raises(jb.InputError):
        read_gamma("id,Angus,Devon\nAngus,0.6,0.4\nDevon,0.4,0.7\nDevon,0.4,0.9\n")


def test_the_header_of_a_square_may_be_in_another_case(tmp_path):
    (tmp_path / "k.csv").write_text("ID,V2,V1\nv1,0.4,0.6\nv2,0.7,0.4\n")
    labels, structure = jb.read_matrix(tmp_path / "k.csv")
    assert labels.to_list() == ["v1", "v2"]
    np.testing.assert_allclose(structure.host_matvec(np.eye(2)), GAMMA)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("k.grm.id", "Animal\ta\nAnimal\tb\n"),
        ("k.grm.id", "Sample\ta\nf\tb\n"),
        ("k.grm.id", "#FID\tIID\nAnimal\ta\nAnimal\tb\n"),
        ("k.fam", "ID a 0 0 1 -9\nf b 0 0 1 -9\n"),
        ("ids.txt", "Animal a\nAnimal b\n"),
        ("ids.txt", "Animal breed\na Angus\nb Angus\n"),
    ],
)
def test_a_family_may_be_called_like_a_heading(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert jb.read_matrix(np.array(GAMMA), ids=tmp_path / name).labels.to_list() == ["a", "b"]
