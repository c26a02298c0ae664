"""Sampled PEV in progress as named arrays, and back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxblup.arrays import to_device
from jaxblup.keys import words_of
from jaxblup.reliability.runs import Run
from jaxblup.sampling.moments import Moments
from jaxblup.sampling.store import Origin, Store
from jaxblup.sampling.tally import Tally


class Resumed(NamedTuple):
    run: Run  # which now saves as it goes
    tally: Tally | None  # what it had done
    total: int  # the samples that it was heading for


def resume(run: Run, store: Store, total: int, precision: float | None, afresh: bool) -> Resumed:
    """If `afresh`, it replaces whatever the store holds."""
    key = None if run.key is None else words_of(run.key)
    labels = sorted(quantity.label for quantity in run.views)
    settings = (run.method, labels, run.tol, total, precision)
    origin = Origin(run.shape.true, settings, (run.variances, run.views, key))

    def watch(tally: Tally, stop: int) -> None:
        store.save("pev", origin, _as_arrays(tally) | {"stop": stop})
        if run.watch:
            run.watch(tally, stop)

    saving = replace(run, watch=watch)
    saved = None if afresh else store.load("pev", origin)
    if saved is None:
        return Resumed(saving, None, total)
    return Resumed(saving, _as_tally(saved), int(saved["stop"]))


def _as_arrays(tally: Tally) -> dict[str, Any]:
    arrays = {
        f"{field}/{label}": value
        for label, moments in tally.moments.items()
        for field, value in moments._asdict().items()
    }
    return arrays | {"status": tally.status, "iterations": tally.iterations}


def _as_tally(saved: Mapping[str, np.ndarray]) -> Tally:
    def moments_of(label: str) -> Moments:
        return Moments(*(to_device(saved[f"{field}/{label}"]) for field in Moments._fields))

    labels = [name.removeprefix("size/") for name in saved if name.startswith("size/")]
    moments = {label: moments_of(label) for label in labels}
    return Tally(moments, to_device(saved["status"]), to_device(saved["iterations"]))
