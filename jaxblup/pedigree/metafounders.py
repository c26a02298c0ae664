"""Metafounders: genetic groups that are related to each other and to themselves, by Γ.

A(Γ) = T D T' follows by the tabular rule, with Γ as the first block of D (Legarra et al. 2015).
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxblup.arrays import (
    HostIndex,
    HostMatrix,
    HostVector,
    Scalar,
    Square,
    contract,
    per_row,
    to_device,
    to_host,
)
from jaxblup.kernels.links import Rows, link
from jaxblup.kernels.sweeps import down, up
from jaxblup.pedigree.relationship import Relationship
from jaxblup.pedigree.tracing import Parents, inbreeding_coefficients, mendelian_variance

_CELLS_AT_ONCE = 4_000_000


class WithMetafounders(Relationship):
    """They are its first rows. Their `mendelian_variance` is that of each given the others, which
    only steers the preconditioner."""

    root: Square  # of Γ, lower triangular
    precision: Square  # Γ⁻¹

    def weigh(self, deviations: Rows) -> Rows:
        return self._with_first(self.precision, deviations, Relationship.weigh(self, deviations))

    def colour(self, z: Rows) -> Rows:
        scaled = z * per_row(jnp.sqrt(self.mendelian_variance), z)
        return down(self.links, self._with_first(self.root, z, scaled))

    def colour_transpose(self, x: Rows) -> Rows:
        sums = up(self.links, x)
        scaled = sums * per_row(jnp.sqrt(self.mendelian_variance), x)
        return self._with_first(self.root.T, sums, scaled)

    def logdet(self) -> Scalar:
        of_animals = jnp.log(self.mendelian_variance[len(self.root) :]).sum()
        return of_animals + 2 * jnp.log(self.root.diagonal()).sum()

    def host_logdet(self) -> float:
        of_animals = np.log(to_host(self.mendelian_variance)[len(self.root) :]).sum()
        return float(of_animals + 2 * np.log(to_host(self.root).diagonal()).sum())

    def _host_precision(self) -> sp.sparray:
        of_animals = sp.diags_array(1 / to_host(self.mendelian_variance)[len(self.root) :])
        return sp.block_diag([sp.csr_array(to_host(self.precision)), of_animals], "csr")

    @staticmethod
    def _with_first(block: Square, x: Rows, others: Rows) -> Rows:
        return others.at[: len(block)].set(contract("gh,h...->g...", block, x[: len(block)]))


def related_through(
    gamma: HostMatrix, parents: Parents, widths: HostIndex, fractions: sp.csr_array
) -> WithMetafounders:
    """For a pedigree whose first generation are the metafounders; `fractions` is the animals' Q."""
    count, precision = len(gamma), np.linalg.inv(gamma)
    inherited = _between_parents(gamma, parents, fractions) / 2
    inherited[:count] = gamma.diagonal() - 1
    inbreeding = inbreeding_coefficients(parents, widths, 0.5, inherited)
    variance = np.maximum(mendelian_variance(parents, inbreeding, 0.5), 1e-12)
    variance[:count] = 1 / precision.diagonal()
    arrays = (variance, 1 + inbreeding, np.linalg.cholesky(gamma), precision)
    return WithMetafounders(link(parents, widths, 0.5), *map(to_device, arrays))


def _between_parents(gamma: HostMatrix, parents: Parents, fractions: sp.csr_array) -> HostVector:
    """q' Γ q of each one's sire and dam. The last row of Q is for an unknown parent."""
    count = len(gamma)
    q = sp.vstack([sp.eye_array(count), fractions, sp.csr_array((1, count))], "csr")
    parts = np.array_split(parents % q.shape[0], len(parents) * count // _CELLS_AT_ONCE + 1)
    return np.concatenate([(q[own[:, 1]] * (q[own[:, 0]] @ gamma)).sum(axis=1) for own in parts])


def ancestry(relationship: Relationship, rows: HostIndex) -> tuple[Relationship, HostIndex]:
    """The matrix for these animals, their ancestors and any metafounders; and their rows."""
    links = relationship.links
    parents, needed = links.host_parents(), np.zeros(links.size + 1, bool)
    needed[rows] = True
    if isinstance(relationship, WithMetafounders):
        needed[: len(relationship.root)] = True
    for start, end in np.asarray(links.chunks)[::-1].tolist():
        needed[parents[start:end][needed[start:end]]] = True
    kept = np.flatnonzero(needed[:-1])
    own = {
        name: to_device(np.asarray(getattr(relationship, name))[kept])
        for name in ("mendelian_variance", "self_relationship")
    }
    return replace(relationship, links=links.among(kept), **own), kept
