"""A national evaluation of the size of Hickey et al.'s: 1.5 million animals and 15 traits."""

import jax
from common import (
    TRUE_TERMS,
    herd,
    herd_variances,
    in_own_process,
    load,
    peak_gigabytes,
    table,
    timed,
)

import jaxblup as jb

TRAITS, SAMPLES = 15, 2


def measure(folder):
    formula = f"[{', '.join(f'y{t + 1}' for t in range(TRAITS))}] ~ {TRUE_TERMS}"
    model, reading = timed(lambda: load(folder, formula))
    solution, solving = timed(lambda: jb.blup(model, herd_variances(TRAITS)))
    assert solution.converged
    rows = [
        ["Read and build, s", f"{reading:.0f}"],
        ["Breeding values, with compilation, s", f"{solving:.0f}"],
        ["Iterations", int(solution.iterations)],
        ["Peak GB", f"{peak_gigabytes():.1f}"],
    ]
    del solution
    options = {"key": jax.random.key(0), "method": "nf2", "samples": SAMPLES}
    errors, seconds = timed(lambda: jb.pev(model, herd_variances(TRAITS), **options))
    assert errors.converged
    return [
        *rows,
        [f"A PEV sample, s (from {SAMPLES}, with set-up)", f"{seconds / SAMPLES:.0f}"],
        ["So 300 samples of NF2, hours", f"{seconds / SAMPLES * 300 / 3600:.1f}"],
        ["Peak GB, with PEV", f"{peak_gigabytes():.1f}"],
    ]


if __name__ == "__main__":
    print(table(["", ""], in_own_process(measure, herd(1_500_000, TRAITS, 0.33))))
