"""What a long run needs of a place to save itself, and how it knows its own checkpoints."""

import hashlib
from collections.abc import Mapping
from typing import Any, Protocol

import jax
import numpy as np

from jaxblup.model.model import Model


class Store(Protocol):
    def load(self, name: str, stamp: str) -> Mapping[str, np.ndarray] | None:
        """What was saved under this name, if anything. Another stamp is an error."""

    def save(self, name: str, stamp: str, arrays: Mapping[str, Any], final: bool = False) -> None:
        """Save, if it is time to."""


def fingerprint(model: Model, settings: Any, arrays: Any) -> str:
    """A hash of the data, the model and a run's settings.

    Floats that were computed, not read, count only to single precision: their last bits can
    differ between machines.
    """
    about = model.description
    digest = hashlib.sha256(repr((about.formula.text, str(model.y.dtype), settings)).encode())
    given = (model.y, model.residual.weights, model.covariates)
    indices = [x for x in jax.tree.leaves((model.order, model.residual)) if x.dtype.kind != "f"]
    indices += [model.fixed.absorbed, model.fixed.free, *(term.index for term in model.fixed.terms)]
    indices += [part.index for term in model.terms for part in term.incidences]
    indices += [] if about.pedigree is None else [about.pedigree.parents, about.pedigree.group_of]
    indices += [] if about.genotypes is None else [about.genotypes.codes]
    computed = jax.tree.leaves((arrays, [term.structure.diagonal() for term in model.terms]))
    rounded = [np.asarray(x, np.float32 if x.dtype.kind == "f" else None) for x in computed]
    for array in (*jax.tree.leaves(given), *indices, *rounded):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
