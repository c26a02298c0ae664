"""Where each breeding value comes from."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import polars as pl

from jaxblup.arrays import Columns, per_row, to_host
from jaxblup.covariance.additive import inverse_diagonal
from jaxblup.covariance.base import plus_identity
from jaxblup.exceptions import InputError
from jaxblup.kernels.blocks import multiply
from jaxblup.model.model import Model
from jaxblup.model.named import at_variances
from jaxblup.model.variances import GivenVariances, Variances
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.pedigree.relationship import Relationship
from jaxblup.reliability.linearised import working_at
from jaxblup.solve.solution import Solution, location_of, require_solves


def _pedigree_term(model: Model, term: str | None) -> tuple[str, Pedigree, Relationship]:
    own = model.term(term)
    pedigree, relationship = model.description.terms[own.name].pedigree, own.structure.pedigree()
    if pedigree is None or relationship is None:
        raise InputError(f"'{own.name}' has no Mendelian terms; only animal() and sire_mgs() do.")
    return own.name, pedigree, relationship


def decompose(
    model: Model, variances: GivenVariances, solution: Solution, *, term: str | None = None
) -> pl.DataFrame:
    """Split each breeding value into what its parents, its own records and its progeny say.

    The parts are those of the animal's own equation. With d its Mendelian variance, a its diagonal
    of A⁻¹ and W the information in its records, (G W + a) û is the sum of the parent average / d,
    G W times its yield deviation, and the progeny's values adjusted for their other parents.

    Args:
        model: From `build_model`.
        variances: By term name, and "residual": a number, or an (effects, effects) matrix.
        solution: From `blup` on this model.
        term: The random term; by default the first genetic one.

    Returns:
        A frame with a row for each animal: id, and for each effect L the three parts and the
        Mendelian term.

    Example:
        >>> jb.decompose(model, variances, solution).columns
        ['id', 'parents_weight', 'own_weight', 'progeny_weight', 'mendelian_weight']
    """
    require_solves(model, solution)
    name, pedigree, _ = _pedigree_term(model, term)
    if model.residual.replaced_by:
        raise InputError("decompose needs independent residuals, and ar1(nugget=false) has none.")
    model, matrices = at_variances(model, variances)
    working, _ = working_at(model, matrices, solution)
    parts = jax.jit(_parts, static_argnums=3)(working, matrices, solution, name)
    columns = {
        f"{kind}_{label}": to_host(parts[kind])[-len(pedigree) :, e, 0]
        for e, label in enumerate(model.effects(name))
        for kind in ("parents", "own", "progeny", "mendelian")
    }
    return pl.DataFrame({"id": pedigree.labels, **columns})


def _parts(model: Model, variances: Variances, solution: Solution, name: str) -> dict[str, Columns]:
    term, relationship, residual = model.term(name), _pedigree_term(model, name)[2], model.residual
    u, variance = solution.effects[name][:, :, None], relationship.mendelian_variance
    mendelian = relationship.mendelian(location_of(model, solution).effects[name])
    q, diagonal = mendelian / per_row(variance, u), inverse_diagonal(relationship)
    weight = residual.record_precision(variances)
    information = multiply(variances[name], term.own_information(weight))
    links = relationship.links
    # The equations say that A⁻¹ û = G W (yield deviation − û), and A⁻¹ û = (I − P)' q.
    from_own = links.credit_parents(q, -q) + multiply(information, u)
    # A parent's share of each progeny's q, with its own value put back.
    from_progeny = links.credit_parents(per_row(diagonal - 1 / variance, u) * u, q)
    from_parents = (u - mendelian) / per_row(variance, u)
    sums = {"parents": from_parents, "own": from_own, "progeny": from_progeny}
    matrix = plus_identity(information, diagonal)
    parts = {kind: jnp.linalg.solve(matrix, x) for kind, x in sums.items()}
    return parts | {"mendelian": mendelian}
