"""What is kept of some samples: their moments, and how their solves went."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt32

from jaxblup.arrays import Scalar, is_concrete
from jaxblup.exceptions import InputError
from jaxblup.model.fingerprint import EQUATIONS, Fingerprint, require_same
from jaxblup.model.variances import Variances
from jaxblup.sampling.moments import Moments
from jaxblup.solve.cg import Progress


class Drawn(NamedTuple):
    """What some samples were drawn from."""

    fingerprint: Fingerprint  # of the model
    variances: Variances
    keys: UInt32[Array, "keys 2"]

    def require_same(self, fingerprint: Fingerprint, variances: Variances) -> None:
        """A Gaussian model leaves its response out of the fingerprint, so any response passes."""
        require_same(
            self.fingerprint,
            fingerprint,
            *EQUATIONS,
            "response",
            what="One set of moments",
            remedy="Draw new samples for this one.",
        )
        if is_concrete((self.variances, variances)):
            pairs = zip(*map(jax.tree.leaves, (self.variances, variances)))
            if not all(np.allclose(a, b, 1e-5, 0) for a, b in pairs):
                raise InputError("These moments were drawn with other variances.")

    def with_keys(self, keys: UInt32[Array, "more 2"]) -> "Drawn":
        return self._replace(keys=jnp.concatenate([self.keys, keys]))

    def merge(self, other: "Drawn") -> "Drawn":
        self.require_same(other.fingerprint, other.variances)
        if is_concrete((self.keys, other.keys)):
            own, more = np.asarray(self.keys), np.asarray(other.keys)
            if (own[:, None] == more[None]).all(axis=-1).any():
                raise InputError("These moments share a key, and so their samples; draw anew.")
        return self.with_keys(other.keys)


class Tally(NamedTuple):
    """Named moments of some samples, and the worst of their solves."""

    moments: dict[str, Moments]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    drawn: Drawn | None = None  # known once they are in a result

    @classmethod
    def of(cls, moments: dict[str, Moments], progress: Progress) -> "Tally":
        return cls(moments, progress.status.max(), progress.iterations.max())

    @property
    def samples(self) -> Scalar:
        return next(iter(self.moments.values())).size

    def merge(self, other: "Tally") -> "Tally":
        """The tally of both sets of samples, which must have come from different draws."""
        if self.moments.keys() != other.moments.keys():
            raise InputError("These moments are of different quantities and cannot be merged.")
        return Tally(
            {name: moments.merge(other.moments[name]) for name, moments in self.moments.items()},
            jnp.maximum(self.status, other.status),
            jnp.maximum(self.iterations, other.iterations),
            self.drawn and other.drawn and self.drawn.merge(other.drawn),
        )


merge = jax.jit(Tally.merge)
