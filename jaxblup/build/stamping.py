"""The checksum that becomes a model's stamp."""

import zlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxblup.arrays import is_concrete
from jaxblup.build.bases import bases_of
from jaxblup.build.records import Records
from jaxblup.model.description import Description
from jaxblup.model.fingerprint import Stamp, as_stamp
from jaxblup.model.fixed import Fixed
from jaxblup.model.random import RandomTerm
from jaxblup.model.terms import RandomSpec


def stamp_of(
    about: Description, records: Records, fixed: Fixed, terms: Sequence[RandomTerm]
) -> Stamp:
    """A checksum of the labels, the records and the relatives, the same at either precision."""
    codings = [coding for coding in (about.fixed.absorbed, *about.fixed.codings) if coding]
    labels = [*(c.levels for c in codings), *(term.levels for term in about.terms.values())]
    kinds: list[Any] = [_kind(spec) for spec in about.formula.specs]
    if pedigree := about.pedigree:
        kinds.append((pedigree.ignores_inbreeding, pedigree.group_variance, pedigree.dam_share))
    kinds.append(bases_of(about))
    kinds += [equation.family for equation in about.formula.equations if equation.family]
    names = [[c.name for c in codings], [(term.name, term.labels) for term in terms], kinds]
    arrays = [np.nan_to_num(x) for x in (records.y, records.weights, *records.covariates.values())]
    arrays += [] if records.sizes is None else [records.sizes]
    arrays += [fixed.absorbed, fixed.free, *(term.index for term in fixed.terms)]
    arrays += [part.index for term in terms for part in term.incidences]
    arrays += [about.pedigree.parents, about.pedigree.group_of] if about.pedigree else []
    arrays += [about.genotypes.means] if about.genotypes else []
    optional = (pedigree and pedigree.gamma, about.genotypes and about.genotypes.weights)
    arrays += [x.astype(np.float32) for x in optional if isinstance(x, np.ndarray)]
    arrays += [x for t in terms if about.terms[t.name].function == "related" for x in _entries(t)]
    checksum = zlib.crc32(repr(names).encode())
    for series in labels:
        checksum = zlib.crc32(series.str.join("\n").item().encode(), checksum)
    for array in arrays:
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return as_stamp(checksum)


def _kind(spec: RandomSpec) -> tuple:
    regressors = [list(map(str, product)) for product in spec.regressors]
    options = tuple(option for option in spec.options if option[0] != "form")
    return spec.function, options, [key.share for key in spec.keys], regressors


def _entries(term: RandomTerm) -> list[np.ndarray]:
    """The arrays of a supplied structure, unless they are traced."""
    leaves = [np.asarray(x) for x in jax.tree.leaves(term.structure) if is_concrete(x)]
    return [x.astype(np.float32) for x in leaves if x.dtype.kind in "fiub"]
