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
from jaxblup.model.fingerprint import Fingerprint, difference, fingerprint_of
from jaxblup.model.model import Model

_PORTABLE = ("design", "mask", "response", "residual_classes", "weights", "covariates", "estimable")


@dataclass(frozen=True, eq=False)
class Origin:
    """What a run was made from: the data and the model, and the run's own settings and arrays."""

    model: Model
    settings: Any
    arrays: Any

    @cached_property
    def fingerprint(self) -> Fingerprint:
        """The parts of the model's that are the same on every machine. `images` has the rest."""
        return fingerprint_of(self.model, *_PORTABLE)._replace(form=Fingerprint().form)

    @cached_property
    def stamp(self) -> str:
        """A hash of the formula, the precision, the run's settings and its arrays."""
        digest = hashlib.sha256(self.header)
        for array in self.computed:
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    @property
    def header(self) -> bytes:
        model = self.model
        return repr((model.description.formula.text, str(model.y.dtype), self.settings)).encode()

    @property
    def computed(self) -> list[np.ndarray]:
        """The run's arrays and the diagonal of each K. Their last bits can differ between machines,
        so they count only to single precision."""
        diagonals = [self.model.stated_diagonal(term.name) for term in self.model.terms]
        arrays = jax.tree.leaves((self.arrays, diagonals))
        return [np.asarray(x, np.float32 if x.dtype.kind == "f" else None) for x in arrays]

    def difference(self, fingerprint: Fingerprint) -> str | None:
        """Words for how the model with this fingerprint differs from the run's, if it does."""
        return difference(self.fingerprint, fingerprint, *_PORTABLE)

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
