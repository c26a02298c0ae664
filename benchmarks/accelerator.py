"""What an iteration and a REML round ask of a GPU, and an estimate of their time. None is used."""

from dataclasses import replace
from unittest import mock

import jax
from common import VARIANCES, load, table
from launches import lowered_work
from populations import herd

import jaxblup as jb
from jaxblup.kernels import links
from jaxblup.model.plan import Plan

BYTES_A_SECOND = 3.35e12  # NVIDIA's figure for the H100 SXM
SECONDS_A_LAUNCH, SECONDS_A_ROUND_TRIP = 5e-6, 20e-6  # assumed
BATCH = {"samples": 32, "batch": 32, "float32": True}


def row(name, work, round_trips):
    moving = work.bytes / BYTES_A_SECOND
    waiting = work.launches * SECONDS_A_LAUNCH + round_trips * SECONDS_A_ROUND_TRIP
    times = (f"{1e3 * seconds:.1f}" for seconds in (moving, moving + waiting))
    return [name, f"{work.launches:,}", round_trips, f"{work.bytes / 1e9:.1f}", *times]


def sampled(model, key):
    return jb.pev(model, VARIANCES, key=key, method="nf2", **BATCH)


def iteration_row(name, model):
    (turn,) = lowered_work(sampled, model, jax.random.key(0)).open_loops
    swept = model.plan.arrange(model.predictor).term("animal").structure.pedigree().links
    steps = f"{len(swept.chunks)} steps for {swept.generations().max() + 1} generations"
    return row(f"An iteration {name}: {steps}", turn, 1)


def round_row(model):
    """Each loop is given as many turns as the samples' solve takes."""
    key = jax.random.key(0)
    work = lowered_work(jb.reml_round, model, jb.reml_init(model, key=key, **BATCH))
    turns = int(sampled(model, key).moments.iterations)
    loops = len(work.open_loops)
    return row(
        f"A REML round: {loops} loops of {turns} turns", work.after(turns), loops * (turns + 1)
    )


def main(animals=1_000_000):
    for_a_cpu = load(herd(animals))
    with mock.patch.object(links, "_ON_A_CPU", links._ON_AN_ACCELERATOR):
        model = load(herd(animals))
    rows = [
        iteration_row("with a CPU's chunks, unabsorbed", replace(for_a_cpu, plan=Plan())),
        iteration_row("with a CPU's chunks", for_a_cpu),
        iteration_row("as built on an accelerator", model),
        round_row(model),
    ]
    header = ["Work", "Launches", "Round trips", "GB", "Roofline, ms", "With waiting, ms"]
    return table(header, rows)


if __name__ == "__main__":
    print(main())
