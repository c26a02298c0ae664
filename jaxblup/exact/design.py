"""The model as host matrices in float64.

Rows are records × traits, with zeros where a trait was not seen. A term's columns are
levels × effects.
"""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from jaxblup.arrays import HostBlocks, HostMatrix, HostVector, to_host
from jaxblup.model.matrices import effect_matrix, fixed_matrix
from jaxblup.model.model import Model

HostVariances = Mapping[str, HostMatrix]
# Where R⁻¹ is needed, a grid without a nugget gets this share of its variance as one. What that
# changes, and what rounding then loses, are about equal. No exact route needs it.
_LEAST_NUGGET = 1e-8


class Design:
    """It keeps no response and no labels, so it serves every response, and dies with its model."""

    def __init__(self, model: Model) -> None:
        residual = model.residual
        self.terms = {term.name: term for term in model.terms}
        self.residual_names, self.replaced_by = residual.names, residual.replaced_by or ()
        self.working = residual.working  # each record's R, in a working model
        self.is_reweighted = bool(model.families) or residual.working is not None
        pattern = np.asarray(residual.pattern)
        self.observed = np.asarray(residual.seen)[pattern]
        self.classes = np.asarray(residual.pattern_class)[pattern]
        self.root_weights = np.sqrt(to_host(residual.weights))
        self.block_weights = self.root_weights[:, :, None] * self.root_weights[:, None, :]
        self.has_mean = np.asarray(model.fixed.absorbed_free).any(axis=0)  # by trait
        self.free = np.vstack([model.fixed.absorbed_free, model.fixed.free])

        traits, fractions = tuple(range(self.observed.shape[1])), model.description.group_fractions
        by_trait = [fixed_matrix(model.fixed, model.terms, fractions, trait) for trait in traits]
        self.X = self._interleave(by_trait, traits)[:, np.flatnonzero(self.free)]
        self.Z = {}
        for term in model.terms:
            by_effect = [effect_matrix(term, effect) for effect in range(term.effects)]
            self.Z[term.name] = self._interleave(by_effect, term.traits)

    def _interleave(self, matrices: list[sp.csr_array], traits: tuple[int, ...]) -> sp.csr_array:
        """Matrix e becomes the columns e, e + count, … of the rows of traits[e]."""
        count, total = len(matrices), self.observed.shape[1]
        rows, columns, values = [], [], []
        for e, (matrix, trait) in enumerate(zip(matrices, traits)):
            entries = matrix.tocoo()
            keep = self.observed[entries.row, trait] & (entries.data != 0)
            rows.append(entries.row[keep].astype(np.int64) * total + trait)
            columns.append(entries.col[keep].astype(np.int64) * count + e)
            values.append(entries.data[keep])
        places = (np.concatenate(rows), np.concatenate(columns))
        shape = (self.observed.size, matrices[0].shape[1] * count)
        return sp.csr_array((np.concatenate(values), places), shape)

    def deviations(self, term: str, mendelian: bool) -> sp.csr_array:
        """I − P for the Mendelian terms of a pedigree, else I."""
        structure = self.terms[term].structure
        identity, relationship = sp.eye_array(structure.size, format="csr"), structure.pedigree()
        if mendelian and relationship:
            return identity - relationship.links.host_shares()
        return identity

    def response(self, model: Model) -> HostVector:
        return np.where(self.observed, to_host(model.y)[np.asarray(model.order)], 0).ravel()

    def means(self, y: HostVector) -> HostVector:
        """Each observation's trait mean, for the traits whose model holds the absorbed factor."""
        mean = y.reshape(self.observed.shape).sum(axis=0) / self.observed.sum(axis=0)
        return (self.observed * mean * self.has_mean).ravel()

    def residual_blocks(self, variances: HostVariances) -> HostBlocks:
        """Each record's covariance, with ones on the diagonal for the traits it lacks."""
        matrices = np.stack([variances[name] for name in self.residual_names])
        own = matrices[self.classes] if self.working is None else to_host(self.working)
        blocks = own / self.block_weights
        both = self.observed[:, :, None] & self.observed[:, None, :]
        return np.where(both, blocks, np.eye(both.shape[1]))

    def invertible_blocks(self, variances: HostVariances) -> HostBlocks:
        """The residual blocks, with a very small nugget where a grid has none."""
        blocks = self.residual_blocks(variances)
        both = self.observed[:, :, None] & self.observed[:, None, :]
        for name in self.replaced_by:
            on_grid = self.terms[name].incidences[0].known()
            blocks[on_grid] += _LEAST_NUGGET * variances[name] * both[on_grid]
        return blocks

    def weight_slopes(self, slopes: HostBlocks, variances: HostVariances) -> HostMatrix:
        """From symmetric derivatives in each record's residual covariance to its weights'."""
        both = self.observed[:, :, None] & self.observed[:, None, :]
        by_trait = (slopes * self.residual_blocks(variances) * both).sum(axis=2)
        by_weight = by_trait if self.root_weights.shape[1] > 1 else by_trait.sum(axis=1)[:, None]
        return -by_weight / self.root_weights**2

    def class_sums(self, blocks: HostBlocks) -> dict[str, HostMatrix]:
        """Σ block / weight over each residual class."""
        blocks, names = blocks / self.block_weights, self.residual_names
        if len(names) == 1:
            return {names[0]: blocks.sum(axis=0)}
        return {name: blocks[self.classes == c].sum(axis=0) for c, name in enumerate(names)}


def block_diagonal(blocks: HostBlocks) -> sp.csr_array:
    count = len(blocks)
    return sp.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
