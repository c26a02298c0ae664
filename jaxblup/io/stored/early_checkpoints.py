"""The hash in checkpoints that hold no fingerprint. It is kept only so that those resume."""

import hashlib
from typing import Any

import jax
import numpy as np

from jaxblup.sampling.store import Origin


def early_stamp(origin: Origin) -> str:
    """One hash of the run and of the model's arrays, in the order in which they are stored."""
    model, about = origin.model, origin.model.description
    residual, pedigree = model.residual, about.pedigree
    given = (model.y, residual.weights, model.covariates, model.sizes)
    indices: list[Any] = [model.order, residual.pattern, residual.seen, residual.pattern_class]
    indices += [model.fixed.absorbed, model.fixed.free, *(t.index for t in model.fixed.terms)]
    indices += [part.index for term in model.terms for part in term.incidences]
    indices += [] if pedigree is None else [pedigree.parents, pedigree.group_of]
    indices += [] if about.genotypes is None else [about.genotypes.codes]
    digest = hashlib.sha256(origin.header)
    for array in (*jax.tree.leaves(given), *indices, *origin.computed):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
