"""Covariances between environments or traits that nothing in the data connects.

The likelihood holds G[a, b] only if a level with a record of the effect a is, or is related to, a
level with a record of b. The two effects are then *linked*. The information matrix shows where the
likelihood is flat, but not where it has separate maxima of one height. G = Λ Λ' + Ψ has those: if
fewer effects than there are factors lie between two groups of effects, one group's loadings can be
reflected without changing any linked covariance. With one factor, that is a change of sign in a
group that is linked to no other.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, maximum_flow

from jaxblup.covariance.among_effects import ReducedRank
from jaxblup.exceptions import listing
from jaxblup.inference.completion import Pairs, completed
from jaxblup.inference.fit import Fit
from jaxblup.model.model import Model
from jaxblup.model.random import RandomTerm

_UNRELATED = 100  # roundings, in a product with K


def without_unsupported_covariances(fit: Fit) -> Fit:
    """Name as unidentified the covariances that a reflection of the loadings would change. Set to
    zero those between groups that nothing connects, so that no prediction or reliability borrows
    from the other group, and complete those within a group. The likelihood stays as it is."""
    for term in fit.model.terms:
        is_factored = isinstance(term.cov, ReducedRank) and term.name in fit.layout.formed
        if is_factored:
            fit = _with_reflections_named(fit, term)
        if _unidentified(fit, term).any():
            fit = _with_open_covariances_chosen(fit, term)
    return fit


def explain_connection(fit: Fit) -> str:
    """Sentences for a warning, on each term that has unidentified covariances for lack of links."""
    sentences = ""
    for term in fit.model.terms:
        is_open = _unidentified(fit, term) & ~np.eye(term.effects, dtype=bool)
        if not (is_open.any() and (is_open & ~_linked(fit.model, term)).any()):
            continue
        group, labels = _groups(fit, term), np.array(term.labels)
        if group.max() > 0:
            groups = listing(f"({listing(labels[group == k])})" for k in range(group.max() + 1))
            sentences += (
                f" Neither a level of '{term.name}' nor a relationship connects the groups "
                f"{groups}. The covariances between them are set to zero, so no prediction borrows "
                "from another group. Common levels, a pedigree or markers would connect them."
            )
        if (is_open & (group[:, None] == group)).any():
            sentences += (
                f" Some effects of '{term.name}' are connected only through others, which leaves "
                "their covariance open. Predictions and reliabilities assume that they have "
                "nothing in common beyond those others, which the data cannot check."
            )
    return sentences


def _unidentified(fit: Fit, term: RandomTerm) -> Pairs:
    return fit.layout.matrices(fit.uncertainty.unidentified)[term.name]


def _linked(model: Model, term: RandomTerm) -> Pairs:
    seen, has_record = model.residual.host_observed, np.zeros((term.size, term.effects), bool)
    for part in term.incidences:
        for trait, effect, c in part.links:
            is_used = seen[:, trait] & (part.host_values(c) != 0)
            has_record[np.asarray(part.index)[is_used], effect] = True
    recorded = has_record.astype(np.float32)
    linked = recorded.T @ recorded > 0
    if linked.all():
        return linked
    # The weights are unequal, so that positive and negative relationships cannot cancel.
    weights = has_record * np.random.default_rng(0).uniform(1, 2, has_record.shape)
    related = abs(term.structure.host_matvec(weights))
    rounding = _UNRELATED * np.finfo(model.y.dtype).eps * related.max(axis=0)
    through_relatives = recorded.T @ (related > rounding) > 0
    return linked | through_relatives | through_relatives.T


def _with_reflections_named(fit: Fit, term: RandomTerm) -> Fit:
    layout, found, key = fit.layout, fit.uncertainty, f"{term.name}.loadings"
    is_free, loadings = layout.unpacked(fit.free)[key], layout.unpacked(found.values)[key]
    is_anchored = (~is_free & (loadings != 0)).any(axis=1)  # a held loading fixes its signs
    linked = _linked(fit.model, term) | np.outer(is_anchored, is_anchored)
    has_loading = (is_free | (loadings != 0)).any(axis=1)
    is_open = _separable(linked, loadings.shape[1]) & np.outer(has_loading, has_loading)
    if not is_open.any():
        return fit
    nothing = layout.unpacked(np.zeros(layout.count, bool))
    entries = layout.packed(nothing | {term.name: is_open})
    # Each entry counts as one more free value and one more flat direction, as it does in an
    # unstructured G, so the number of parameters stays.
    uncertainty = found._replace(
        confounded=np.vstack([found.confounded, np.eye(layout.count)[entries]]),
        unidentified=found.unidentified | entries | layout.packed(nothing | {key: is_free}),
    )
    return replace(fit, free=fit.free | entries, uncertainty=uncertainty)


def _separable(linked: Pairs, factors: int) -> Pairs:
    """The pairs that fall apart when fewer than `factors` other effects are taken out.

    By Menger's theorem they are joined by fewer than `factors` paths with no effect in common. The
    paths are counted as a flow, in which each effect has an entrance and an exit one unit apart.
    """
    size, edges = len(linked), linked.astype(np.int32)
    group = connected_components(edges, directed=False)[1]
    is_separable = group[:, None] != group
    is_doubtful = np.triu(~is_separable & ~linked & (edges @ edges < factors), 1) & (factors > 1)
    nothing, through = np.zeros_like(edges), np.eye(size, dtype=np.int32)
    network = sp.csr_array(np.block([[nothing, through], [edges, nothing]]))
    for a, b in zip(*np.nonzero(is_doubtful)):
        paths = maximum_flow(network, int(size + a), int(b)).flow_value
        is_separable[a, b] = is_separable[b, a] = paths < factors
    return is_separable


def _groups(fit: Fit, term: RandomTerm) -> np.ndarray:
    """A number for each effect. Links join effects, and so do covariances that are known, whether
    they are held or follow from the form of G."""
    matrix = fit.layout.matrices(fit.uncertainty.values)[term.name]
    is_known = (matrix != 0) & ~_unidentified(fit, term)
    return connected_components(_linked(fit.model, term) | is_known, directed=False)[1]


def _with_open_covariances_chosen(fit: Fit, term: RandomTerm) -> Fit:
    group, values = _groups(fit, term), fit.layout.unpacked(fit.uncertainty.values)
    is_open = _unidentified(fit, term) & ~_linked(fit.model, term)
    values[term.name] = completed(np.where(group[:, None] == group, values[term.name], 0), is_open)
    return replace(fit, uncertainty=fit.uncertainty._replace(values=fit.layout.packed(values)))
