"""Checkpoints that hold no fingerprint: their hash, and how to read their data as it was read then.

This is kept only so that those resume.
"""

import hashlib
from typing import Any

import jax
import numpy as np

from jaxblup.model.model import Model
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


def how_to_resume(model: Model) -> str:
    """Advice for an early checkpoint that does not fit, perhaps because the same files now give
    another model. It names the ways to read them as before that can apply to this model."""
    genotypes, pedigree = model.description.genotypes, model.description.pedigree
    ways = []
    if genotypes is not None:
        if genotypes.left_out is not None or genotypes.poorly_called.any():
            ways.append("give --min-animal-call-rate 0")
        if genotypes.excluded is not None:
            ways.append("write 0 for each marker's negative position")
        if genotypes.sites is not None and "position" in genotypes.sites.columns:
            ways.append("if the genotypes are a VCF, give --vcf-field GT")
    if pedigree is not None and pedigree.groups and not np.isnan(pedigree.born).all():
        ways.append("if --group-by names dates of birth, give it a copy of that column called day")
    advice = (
        "An earlier release wrote it, and may have misread the same files, so a new run is best. "
        "To finish the old run, use that release"
    )
    return f"{advice}, or read the files as it did: {'; '.join(ways)}." if ways else f"{advice}."
