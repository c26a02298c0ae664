"""A matrix of kinships in the place of relationships."""

import numpy as np
import pytest

import jaxblup as jb


@pytest.mark.filterwarnings("error")
def test_kinships_draw_a_warning_and_relationships_do_not():
    relationships = np.kron(np.eye(3), [[1, 0.5], [0.5, 1]])
    records = {"id": list("abcdef") * 2, "y": np.sin(np.arange(12))}

    def build(values, **options):
        matrix = jb.read_matrix(values, ids=list("abcdef"), **options)
        return jb.build_model("y ~ related(id)", records, matrix=matrix)

    build(0.8 * relationships)
    with pytest.warns(jb.DataWarning, match="diagonal of 0.5.*twice the additive variance"):
        build(relationships / 2)
    with pytest.warns(jb.DataWarning, match="kinship"):
        build(np.linalg.inv(relationships / 2), inverse=True)
