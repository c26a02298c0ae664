"""Centre the regressors of a random regression that lie far from zero, such as dates.

A term's regressors V and effects u can be replaced by V B and B⁻¹ u, for any invertible B. If G is
unstructured, that is the same model, with G* = B⁻¹ G B⁻ᵀ. Far from zero a slope's column is almost
a multiple of the intercept's, and G almost singular. Here B makes the columns orthogonal, so that
REML and the likelihood work with a well-conditioned G*, wherever the user's zero lies.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxblup.arrays import (
    HostMask,
    Square,
    contract,
    held_still,
    is_concrete,
    namespace,
    off_device,
    to_host,
)
from jaxblup.model.coding import Values
from jaxblup.model.description import TermDescription
from jaxblup.model.model import Model
from jaxblup.model.random import RandomTerm
from jaxblup.model.terms import Product
from jaxblup.model.whitening import rewhitened

# Both are in standard deviations. The search for the Laplace maximum stalls from about nine.
CENTRED_FROM = 5
FAR_FROM_ZERO = 30  # from here on, a result that depends on the zero is pointed out


class Orthogonalised(NamedTuple):
    """The columns of V B are orthogonal. B is upper triangular, with ones on its diagonal."""

    basis: Square  # B
    inverse: Square  # B⁻¹
    # The largest ratio of a column's length to what the earlier columns leave of it. For a slope
    # beside an intercept, that is about the covariate's mean in standard deviations.
    distance: Any


class Centring(eqx.Module):
    """B and B⁻¹ over the effects of each term that is centred."""

    bases: dict[str, Square]
    inverses: dict[str, Square]

    @classmethod
    def of(cls, model: Model, left_out: Collection[str] = ()) -> "Centring":
        """Find B for each term with an unstructured G whose regressors are far from zero.

        A term with traced regressors is always listed, and its B is the identity if they are near.
        """
        bases: dict[str, Any] = {}
        inverses: dict[str, Any] = {}
        for term in model.terms:
            if term.diagonal or term.cov is not None or term.name in left_out:
                continue
            about = model.description.terms[term.name]
            basis = inverse = identity = np.eye(term.effects)
            for found, first_effects in _regressions(term, about, partial(_observed, model)):
                is_far = found.distance > CENTRED_FROM
                if is_concrete(is_far) and not is_far:
                    continue
                size = len(found.basis)
                for first in first_effects:
                    place = identity[first : first + size].astype(found.basis.dtype)
                    basis = basis + _change_at(place, found.basis, is_far)
                    inverse = inverse + _change_at(place, found.inverse, is_far)
            if basis is not identity:
                bases[term.name], inverses[term.name] = basis, inverse
        return cls(bases, inverses)

    def model(self, model: Model) -> Model:
        """The model with the regressors V B, as NumPy arrays unless they are traced."""
        if not self.bases:
            return model

        def centred(term: RandomTerm) -> RandomTerm:
            parts = []
            for part in term.incidences:
                if part.values is not None and not part.one_hot:
                    first = part.links[0][1]
                    block = slice(first, first + part.values.shape[1])
                    basis = off_device(self.bases[term.name])[block, block]
                    values = contract("rc,cd->rd", off_device(part.values), basis)
                    part = replace(part, values=values.astype(part.values.dtype))
                parts.append(part)
            return replace(term, incidences=tuple(parts))

        terms = tuple(centred(term) if term.name in self.bases else term for term in model.terms)
        return rewhitened(model, replace(model, terms=terms))

    def to_centred(self, variances: Mapping[str, Any]) -> dict[str, Any]:
        """The variances with G* in place of each centred term's G."""
        return _transformed(variances, self.inverses)

    def to_given(self, variances: Mapping[str, Any]) -> dict[str, Any]:
        """The reverse of `to_centred`. The matrices may have further axes."""
        return _transformed(variances, self.bases)


def distance_from_zero(term: RandomTerm, about: TermDescription, observed: HostMask) -> float:
    """The largest `Orthogonalised.distance` among a term's regressions, or 1 without any."""
    regressions = _regressions(term, about, lambda: observed)
    return max((float(found.distance) for found, _ in regressions), default=1.0)


def linear_covariates(about: TermDescription) -> list[str]:
    """The names of the covariates that enter a term as they are, and not as polynomials."""
    codings = [c for one in about.sources if one.regressors for c in one.regressors.codings]
    variables = (variable for coding in codings for variable in coding.product)
    return list(dict.fromkeys(variable.name for variable in variables if variable.kind == "lin"))


def _observed(model: Model) -> Any:
    residual = model.residual
    return (
        residual.host_observed
        if is_concrete((residual.seen, residual.pattern))
        else residual.observed
    )


def _regressions(
    term: RandomTerm, about: TermDescription, observed: Callable[[], Any]
) -> Iterator[tuple[Orthogonalised, list[int]]]:
    """Each distinct set of regressors with a linear covariate, and the first effect of each of its
    uses. Several traits, or an animal and its dam, may use one set. `observed` gives the mask of
    records × traits, which most models never need here."""
    alike: dict[tuple[Product, ...], list[Any]] = {}
    for part, source in zip(term.incidences, about.sources):
        products = tuple(c.product for c in source.regressors.codings) if source.regressors else ()
        if len(products) > 1 and any(v.kind == "lin" for product in products for v in product):
            alike.setdefault(products, []).append(part)
    for parts in alike.values():
        uses = {(trait, effect) for part in parts for trait, effect, c in part.links if c == 0}
        is_used = observed()[:, np.array([trait for trait, _ in uses])].any(axis=1)
        values = off_device(held_still(parts[0].values))
        values = namespace(values, is_used).where(is_used[:, None], values, 0)
        yield _orthogonalise(values), sorted(effect for _, effect in uses)


def _orthogonalise(values: Values) -> Orthogonalised:
    """Gram–Schmidt without normalising. A column that the earlier ones span is left as it is."""
    xp, size = namespace(values), values.shape[1]
    spanned = float(np.finfo(values.dtype).eps) ** 1.6  # a share of a column's sum of squares
    values = to_host(values) if xp is np else values
    identity: Any = np.eye(size, dtype=values.dtype)
    squares = (values**2).sum(axis=0)
    basis, inverse, shares_left = identity, identity, []
    for j in range(size):
        products = contract("r,rc->c", values[:, j], values)
        is_new = products[j] > spanned * squares[j]
        is_later = is_new & (np.arange(size) > j)
        along = xp.where(is_later, products / xp.where(is_new, products[j], 1), 0)
        values = values - xp.outer(values[:, j], along)
        basis = basis - xp.outer(basis[:, j], along)
        inverse = inverse + xp.outer(identity[j], along)
        shares_left.append(xp.where(is_new, products[j] / xp.where(is_new, squares[j], 1), 1))
    shares = xp.stack(shares_left)
    return Orthogonalised(basis, inverse, shares.min() ** -0.5)


def _change_at(place: Any, block: Square, is_wanted: Any) -> Square:
    """block − I, in the rows and columns that the rows of `place` select, or else zeros."""
    change = namespace(block).where(is_wanted, block - np.eye(len(block), dtype=block.dtype), 0)
    return contract("ca,cd,db->ab", place, change, place)


def _transformed(variances: Mapping[str, Any], by: Mapping[str, Square]) -> dict[str, Any]:
    result = dict(variances)
    for name in by.keys() & variances.keys():
        matrix, factor = off_device(variances[name]), off_device(by[name])
        if namespace(matrix, factor) is not np:
            factor = factor.astype(matrix.dtype)
        moved = contract("ac,cd...,bd->ab...", factor, matrix, factor)
        result[name] = ((moved + moved.swapaxes(0, 1)) / 2).astype(matrix.dtype)
    return result
