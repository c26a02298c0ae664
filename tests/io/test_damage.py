"""A stored file with a changed bit is refused, or else gives exactly what was stored."""

import io
import re

import numpy as np
import pytest

import jaxblup as jb
from jaxblup import codec
from jaxblup.sampling.store import Origin

VALUES = np.random.default_rng(0).normal(size=3000)  # longer than zipfile reads at once


def with_flipped_bits(whole, places):
    for place in places:
        for bit in (0, 4):
            damaged = bytearray(whole)
            damaged[place] ^= 1 << bit
            yield bytes(damaged)


def header_lengths(whole):
    return [hit.start() - 2 for hit in re.finditer(rb"\{'descr'", whole)]


def test_damage_outside_the_values_of_a_saved_array():
    file = io.BytesIO()
    codec.write([VALUES], file)
    whole = file.getvalue()
    first = whole.index(VALUES.tobytes())
    places = [*range(first + 1), *range(first + VALUES.nbytes - 1, len(whole))]
    for damaged in with_flipped_bits(whole, places):
        try:
            np.testing.assert_array_equal(codec.read(io.BytesIO(damaged), "The file")[0], VALUES)
        except jb.InputError as error:
            assert "is damaged" in str(error)


@pytest.fixture(scope="module")
def model():
    return jb.build_model("y ~ iid(g)", {"y": VALUES, "g": np.arange(3000) % 7})


def test_a_damaged_header_in_a_saved_model(model, tmp_path):
    jb.save(path := tmp_path / "model.npz", model)
    whole = path.read_bytes()
    for damaged in with_flipped_bits(whole, header_lengths(whole)):
        path.write_bytes(damaged)
        with pytest.raises(jb.InputError, match="is damaged"):
            jb.load(path)


def test_a_damaged_checkpoint(model, tmp_path):
    store, origin = jb.Checkpoints(tmp_path, every=0), Origin(model, "settings", [])
    store.save("pev", origin, {"mean": VALUES})
    whole = (tmp_path / "pev.npz").read_bytes()
    comment_lengths = [hit.start() + 33 for hit in re.finditer(rb"PK\x01\x02", whole)][:-1]
    for damaged in with_flipped_bits(whole, header_lengths(whole) + comment_lengths):
        (tmp_path / "pev.npz").write_bytes(damaged)
        with pytest.raises(jb.InputError, match="is damaged"):
            store.load("pev", origin)
