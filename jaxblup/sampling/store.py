"""What a long run needs of a place to save itself, and how it knows its own checkpoints."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import jax
import numpy as np

from jaxblup.arrays import HostVector
from jaxblup.covariance.identity import Identity
from jaxblup.exceptions import InputError
from jaxblup.model.model import Model


@dataclass(frozen=True, eq=False)
class Origin:
    """What a run was made from: the data and the model, and the run's own settings and arrays."""

    model: Model
    settings: Any
    arrays: Any

    @cached_property
    def stamp(self) -> str:
        """A hash of everything but the matrices K, of which it has the diagonals.

        Floats that were computed, not read, count only to single precision: their last bits can
        differ between machines.
        """
        model, about = self.model, self.model.description
        header = (about.formula.text, str(model.y.dtype), self.settings)
        residual, pedigree = model.residual, about.pedigree
        given = (model.y, residual.weights, model.covariates, model.sizes)
        indices: list[Any] = [model.order, residual.pattern, residual.seen, residual.pattern_class]
        indices += [model.fixed.absorbed, model.fixed.free, *(t.index for t in model.fixed.terms)]
        indices += [part.index for term in model.terms for part in term.incidences]
        indices += [] if pedigree is None else [pedigree.parents, pedigree.group_of]
        indices += [] if about.genotypes is None else [about.genotypes.codes]
        diagonals = [model.stated_diagonal(term.name) for term in model.terms]
        computed = jax.tree.leaves((self.arrays, diagonals))
        rounded = [np.asarray(x, np.float32 if x.dtype.kind == "f" else None) for x in computed]
        digest = hashlib.sha256(repr(header).encode())
        for array in (*jax.tree.leaves(given), *indices, *rounded):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    @cached_property
    def images(self) -> dict[str, HostVector]:
        """Each K, and each column of ids' regressors, times a fixed vector.

        They change with any entry, so they know a structure whatever its class keeps.
        """
        images = {}
        for term in self.model.terms:
            if not isinstance(term.structure, Identity):
                probe = _probe(term.size)[:, None]
                images[f"structure/{term.name}"] = term.structure.host_matvec(probe)[:, 0]
            links = [(part, c) for part in term.incidences for _, _, c in part.links]
            probe = _probe(len(self.model.y))
            images[f"design/{term.name}"] = np.array([p.host_values(c) @ probe for p, c in links])
        return images

    def has_images(self, saved: Mapping[str, np.ndarray]) -> bool:
        """Whether they are the saved ones, to rounding."""
        slack = 1e-9 if self.model.y.dtype == np.float64 else 1e-4
        if saved.keys() != self.images.keys():
            return False
        pairs = ((saved[name], image) for name, image in self.images.items())
        return all(np.allclose(old, new, 0, slack * abs(new).max()) for old, new in pairs)

    @property
    def unstamped(self) -> list[str]:
        """The terms whose matrix the stamp alone does not know."""
        return [name for name, t in self.model.description.terms.items() if t.function == "related"]


def _probe(size: int) -> HostVector:
    """Numbers without a pattern, none near 0. NumPy never changes this generator's stream."""
    uniform = np.random.RandomState(0).uniform(-1, 1, size)
    return uniform + np.sign(uniform)


class OtherOriginError(InputError):
    """A checkpoint is sound, but of another run."""


class Store(Protocol):
    def load(self, name: str, origin: Origin) -> Mapping[str, np.ndarray] | None:
        """What was saved under this name, if anything. Another's is an `OtherOriginError`."""

    def save(
        self, name: str, origin: Origin, arrays: Mapping[str, Any], final: bool = False
    ) -> None:
        """Save, if it is time to. A `final` state is saved before any later one of any name."""
