"""The warning of overdispersion. The fits have one variance, so they share their programs."""

import numpy as np
import pytest
from scipy import special

import jaxblup as jb
from jaxblup.exceptions import warnings_to

SIRES, PROGENY = 30, 10
IDS = [f"a{number}" for number in range(SIRES * PROGENY)]
SIRE_OF = np.arange(len(IDS)) // PROGENY


def half_sibs(trait, genetic, on_records, repeats=1, term="animal(id)", sire_of=SIRE_OF):
    rng = np.random.default_rng(1)
    values = rng.normal(0, 0.5, SIRES)[SIRE_OF] + rng.normal(0, 0.75**0.5, len(IDS))
    t = genetic**0.5 * values.repeat(repeats)
    t += rng.normal(0, on_records**0.5, len(t))
    y = rng.poisson(8 * np.exp(t)) if "poisson" in trait else rng.binomial(20, special.expit(t))
    sires = [f"s{sire}" for sire in sire_of]
    pedigree = {"id": IDS, "sire": sires, "dam": ["0"] * len(IDS)}
    records = {"id": np.repeat(IDS, repeats), "y": y, "n": np.full(len(y), 20)}
    with warnings_to(lambda *_: None):
        return jb.build_model(f"{trait} ~ {term}", records, pedigree=pedigree)


def warnings_of(function, *arguments, **options):
    messages = []
    with warnings_to(lambda message, _: messages.append(message)):
        function(*arguments, **options)
    return " ".join(messages)


@pytest.mark.parametrize(
    ("trait", "repeats"), [("poisson(y)", 1), ("binomial(y, n)", 1), ("poisson(y)", 2)]
)
def test_only_overdispersed_records_draw_the_warning(trait, repeats):
    assert "iid(record)" in warnings_of(jb.reml, half_sibs(trait, 0, 0.6, repeats))
    assert not warnings_of(jb.reml, half_sibs(trait, 0.4, 0, repeats))


def test_unrelated_animals_cannot_tell():
    model = half_sibs("poisson(y)", 0.4, 0, sire_of=np.arange(len(IDS)))
    assert "too few relatives" in warnings_of(jb.reml, model)


def test_an_independent_term_is_checked_once_it_gives_a_heritability():
    model = half_sibs("poisson(y)", 0.1, 0.4, 2, "iid(id)")
    assert not warnings_of(jb.reml, model)
    assert "overdispersed" in warnings_of(jb.reml(model).generalised_heritability, "id")


@pytest.mark.parametrize(
    ("plots", "on_records", "finding"),
    [(2, 0.4, "are overdispersed"), (2, 0, None), (1, 0.4, "too few relatives or repeats")],
)
def test_independent_genotypes_are_checked_by_reml(plots, on_records, finding):
    rng, variety = np.random.default_rng(0), np.arange(150).repeat(plots)
    t = rng.normal(0, 0.3, 150)[variety] + rng.normal(0, on_records**0.5, len(variety))
    records = {"variety": variety, "y": rng.poisson(8 * np.exp(t))}
    with warnings_to(lambda *_: None):
        model = jb.build_model("poisson(y) ~ iid(variety)", records)
    message = warnings_of(jb.reml, model)
    assert finding in message if finding else not message
