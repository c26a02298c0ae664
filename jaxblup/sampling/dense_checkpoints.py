"""A checkpoint of single step in the dense form, where "auto" now takes the markers."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from jaxblup import limits
from jaxblup.covariance.base import Covariance
from jaxblup.covariance.marker_step import MarkerStep, single_step
from jaxblup.covariance.replicated import Replicated
from jaxblup.model.model import Model
from jaxblup.sampling.store import OtherOriginError

Run = TypeVar("Run", bound=Callable[..., Any])


def resuming_dense(run: Run) -> Run:
    """If the checkpoint is not of the model, try the model's dense form."""

    @functools.wraps(run)
    def either(model: Model, *arguments: Any, **options: Any) -> Any:
        try:
            return run(model, *arguments, **options)
        except OtherOriginError:
            terms = [replace(t, structure=_dense(t.structure, model, t.name)) for t in model.terms]
            if all(new.structure is old.structure for new, old in zip(terms, model.terms)):
                raise
        return run(replace(model, terms=tuple(terms)), *arguments, **options)

    return cast(Run, either)


def _dense(structure: Covariance, model: Model, name: str) -> Covariance:
    """The structure itself, unless a release could have had it dense."""
    if isinstance(structure, Replicated):
        inner = _dense(structure.inner, model, name)
        return structure if inner is structure.inner else Replicated(inner, structure.copies)
    genotypes, specs = model.description.genotypes, model.description.formula.specs
    options = next(dict(spec.options) for spec in specs if spec.name == name)
    if not isinstance(structure, MarkerStep) or genotypes is None or "form" in options:
        return structure
    if len(genotypes) > limits.SINGLE_STEP or model.marker_mesh is not None:
        return structure
    rows = np.asarray(structure.genotyped)
    return single_step(structure.relationship, rows, genotypes, None, **options, form="dense")
