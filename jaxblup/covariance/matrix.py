"""A dense K, by its eigenvectors. It may be singular."""

import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxblup import limits
from jaxblup.arrays import Columns, HostMatrix, Vector, contract, to_device
from jaxblup.covariance.base import Covariance, Latent
from jaxblup.errors import DataWarning, InputError, warn


class Spectral(Covariance):
    """L = U √Λ. Its columns are orthogonal, which makes the default preconditioner a good one."""

    root: Float[Array, "levels rank"]

    @property
    def size(self) -> int:
        return self.root.shape[0]

    @property
    def rank(self) -> int:
        return self.root.shape[1]

    def colour(self, z: Latent) -> Columns:
        return contract("ir,r...->i...", self.root, z)

    def colour_transpose(self, x: Columns) -> Latent:
        return contract("ir,i...->r...", self.root, x)

    def diagonal(self) -> Vector:
        return (self.root**2).sum(axis=1)

    def column_norms(self) -> Vector:
        return (self.root**2).sum(axis=0)


def check_dense_size(what: str, size: int, copies: int) -> None:
    limits.enforce(f"rows in {what}", size, limits.DENSE)
    limits.enforce_memory(what.capitalize(), 8.0 * copies * size**2, "Use fewer animals in it.")


def spectral(matrix: HostMatrix, name: str, inverse: bool = False) -> Spectral:
    """From a symmetric K, or its inverse."""
    values, vectors = scipy.linalg.eigh(matrix, driver="evd")
    negligible = 1e-13 * np.sqrt(len(matrix)) * abs(values).max()
    # Rounding each entry to four decimals can take a zero eigenvalue about this far down.
    rounding = 1e-4 * np.sqrt(len(matrix)) * np.diag(matrix).mean()
    if values[0] <= (negligible if inverse else -max(rounding, negligible)):
        kind = "definite, as an inverse must be" if inverse else "semi-definite"
        raise InputError(
            f"{name} is not positive {kind}: its lowest eigenvalue is {values[0]:.3g}."
        )
    if values[0] < -1e3 * negligible:
        warn(
            f"{name} has eigenvalues down to {values[0]:.2g}, as from rounding; taken as zero.",
            DataWarning,
        )
    kept = values > negligible
    return Spectral(to_device(vectors[:, kept] * values[kept] ** (-0.5 if inverse else 0.5)))
