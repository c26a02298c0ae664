"""Dominance from the pedigree, after Cockerham (1954). For two animals with the parents s, d and
s', d',

    D = (A[s, s'] A[d, d'] + A[s, d'] A[d, s']) / 4

That depends only on their full-sib families. So an effect is its family's and a part of its own,
and only the families' matrix is held.
"""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxblup import limits
from jaxblup.arrays import (
    Columns,
    HostIndex,
    HostMatrix,
    HostVector,
    Index,
    Vector,
    per_row,
    sum_by,
    take,
    to_device,
    to_host,
)
from jaxblup.covariance.additive import Additive
from jaxblup.covariance.base import Covariance, Latent
from jaxblup.covariance.identity import Identity
from jaxblup.covariance.supplied import supplied
from jaxblup.exceptions import InputError, ModelWarning, warn
from jaxblup.pedigree.pedigree import Pedigree

_CELLS_AT_ONCE = 20_000_000
_BYTES_PER_ENTRY = 100  # at the peak of factoring
_MUCH_INBRED = 0.1  # the mean coefficient
_INSTEAD = "Leave out animals without records, or use iid(sire:dam) or genomic_dominance()."


class Dominance(Covariance):
    """The draws are the families', and then the animals'."""

    families: Covariance
    family: Index
    has_family: Vector  # 1, or 0 if a parent is unknown
    own: Vector  # the deviation within the family

    @property
    def on_host(self) -> bool:  # type: ignore[override]
        return self.families.on_host

    @property
    def size(self) -> int:
        return len(self.family)

    @property
    def rank(self) -> int:
        return self.families.rank + self.size

    def colour(self, z: Latent) -> Columns:
        of_families, of_animals = z[: self.families.rank], z[self.families.rank :]
        shared = take(self.families.colour(of_families), self.family)
        return per_row(self.has_family, z) * shared + per_row(self.own, z) * of_animals

    def colour_transpose(self, x: Columns) -> Latent:
        sums = sum_by(per_row(self.has_family, x) * x, self.family, self.families.size)
        return jnp.concatenate([self.families.colour_transpose(sums), per_row(self.own, x) * x])

    def diagonal(self) -> Vector:
        return self.has_family * take(self.families.diagonal(), self.family) + self.own**2

    def column_norms(self) -> Vector:
        mean_size = self.has_family.sum() / self.families.size
        return jnp.concatenate([mean_size * self.families.column_norms(), self.own**2])

    def sparse_root(self) -> sp.csr_array | None:
        root = self.families.sparse_root()
        if root is None:
            return None
        return sp.hstack([self._members() @ root, sp.diags_array(to_host(self.own))], format="csr")

    def host_matvec(self, x: HostMatrix) -> HostMatrix:
        members = self._members()
        shared = members @ self.families.host_matvec(members.T @ x)
        return shared + to_host(self.own)[:, None] ** 2 * x

    def host_diagonal(self) -> HostVector:
        return self._members() @ self.families.host_diagonal() + to_host(self.own) ** 2

    def _members(self) -> sp.csr_array:
        entries = (to_host(self.has_family), np.asarray(self.family), np.arange(self.size + 1))
        return sp.csr_array(entries, (self.size, self.families.size))


def dominance(pedigree: Pedigree) -> Covariance:
    if pedigree.dam_share != 0.5:
        raise InputError("dominance() needs dams, and this pedigree has maternal grandsires.")
    has_family = (pedigree.parents >= 0).all(axis=1)
    if not has_family.any():
        return Identity(len(pedigree))
    mates = np.sort(pedigree.parents[has_family], axis=1)
    pairs, numbers = np.unique(mates, axis=0, return_inverse=True)
    limits.enforce("full-sib families for dominance()", len(pairs), limits.FAMILIES, _INSTEAD)
    among_families = _among_families(Additive(pedigree.relationship), pairs)
    family = np.zeros(len(pedigree), int)
    family[has_family] = numbers
    within = 1 - has_family * among_families.diagonal()[family]
    _warn_of_inbreeding(pedigree, within)
    return Dominance(
        families=supplied(among_families, "the dominance matrix", inverse=False),
        family=to_device(family),
        has_family=to_device(1.0 * has_family),
        own=to_device(np.sqrt(np.maximum(within, 0))),
    )


def _among_families(additive: Additive, pairs: HostIndex) -> sp.csr_array:
    """From the columns of A for a few families' parents at a time."""
    width, parts, entries = max(_CELLS_AT_ONCE // additive.size, 1), [], 0
    sires, dams = pairs.T
    for first in range(0, len(pairs), width):
        of_sires, of_dams = (additive.host_columns(side) for side in pairs[first:][:width].T)
        block = (of_sires[sires] * of_dams[dams] + of_sires[dams] * of_dams[sires]) / 4
        parts.append(sp.csr_array(block))
        entries += parts[-1].nnz
        needed = _BYTES_PER_ENTRY * entries
        limits.enforce_memory("The dominance matrix", needed, _INSTEAD, at_least=True)
    return sp.hstack(parts, format="csr")


def _warn_of_inbreeding(pedigree: Pedigree, within: HostVector) -> None:
    beyond = np.count_nonzero(within < -1e-9)
    if beyond or pedigree.inbreeding.mean() > _MUCH_INBRED:
        raised = f" For {beyond:,} of them it gives a variance above 1." * bool(beyond)
        warn(
            "dominance() uses the formula for animals that are not inbred, and the mean "
            f"inbreeding is {pedigree.inbreeding.mean():.2f}.{raised}",
            ModelWarning,
        )
