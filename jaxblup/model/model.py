"""The model y = X β + Σ Z u + e, as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from jaxblup.arrays import Columns, Index, Vector, is_concrete, take
from jaxblup.codec import derived, storable
from jaxblup.covariance.base import Covariance
from jaxblup.exceptions import InputError, choose
from jaxblup.exporting import exportable
from jaxblup.kernels.rows import scatter
from jaxblup.model.coding import Coding
from jaxblup.model.core import Core, has_same_parents
from jaxblup.model.description import Description, Source
from jaxblup.model.families import Families
from jaxblup.model.fingerprint import Stamp
from jaxblup.model.fixed import Fixed, FixedTerm
from jaxblup.model.fixed_labels import Label, fixed_labels
from jaxblup.model.masking import masked
from jaxblup.model.plan import Plan, Runs, plan_for
from jaxblup.model.predictor import Effects, Predictor
from jaxblup.model.random import Incidence, RandomTerm
from jaxblup.model.realiasing import realiased
from jaxblup.model.residual import Residual
from jaxblup.model.storing import PARTS
from jaxblup.model.terms import Family
from jaxblup.model.transforms import outside_domain
from jaxblup.model.whitening import rewhitened

RESIDUAL = "residual"  # its name among the terms


class Model(eqx.Module):
    """A mixed model and its data, from `build_model`. It is a pytree: pass it through `jax.jit` as
    an argument.

    What users see has the records in the table's order. The terms and the residual hold them in the
    order of their animals, so that gathers and scatters run through memory in order.

    Attributes:
        y: (records, traits), with NaN where a trait was not seen. A class that is no number has its
            place in the order, from 0.
        covariates: (records,) for each column, before any transformation.

    Example:
        >>> model.y.shape, model.traits
        ((200, 1), ('weight',))
        >>> doubled = model.with_response(2 * model.y)
    """

    y: Float[Array, "records traits"]
    order: Index  # for each record as stored, its row in y
    fixed: Fixed
    terms: tuple[RandomTerm, ...]
    residual: Residual
    covariates: dict[str, Vector]
    stamp: Stamp
    description: Description = eqx.field(static=True)
    plan: Plan = derived(lambda model: plan_for(model.predictor))
    filled: dict[str, Int[Array, ""]] | None = None  # in a padded model, the rows that are true
    # By trait, with None for a Gaussian one, unless all are.
    families: tuple[Family | None, ...] | None = eqx.field(static=True, default=None)
    sizes: Float[Array, "records traits"] | None = None  # the trials or exposures, as stored

    @property
    def traits(self) -> tuple[str, ...]:
        """The labels of the columns of `y`."""
        return self.description.formula.traits

    @property
    def observed(self) -> Bool[Array, "records traits"]:
        """(records, traits): whether each value was seen."""
        return self.in_given_order(self.residual.observed)

    @property
    def weights(self) -> Float[Array, "records ..."]:
        """(records,), or (records, traits) if the traits have their own."""
        weights = self.in_given_order(self.residual.weights)
        return weights[:, 0] if weights.shape[1] == 1 else weights

    @property
    def rows(self) -> Shaped[np.ndarray, " records"]:
        """For each record, its row (from 0) in the table that the model was built from."""
        return self.description.rows

    @property
    def variance_names(self) -> tuple[str, ...]:
        return (*(term.name for term in self.terms), *self.residual.names)

    @property
    def non_gaussian(self) -> dict[int, Family]:
        """By the number of their trait."""
        return {trait: family for trait, family in enumerate(self.families or ()) if family}

    @property
    def is_gaussian(self) -> Bool[np.ndarray, " traits"]:
        return np.array([family is None for family in self.families or [None] * self.y.shape[1]])

    def require_gaussian(self, who: str, advice: str = "") -> None:
        for trait, family in self.non_gaussian.items():
            kind = f"{family.name}({self.traits[trait]})"
            raise InputError(f"{who} needs Gaussian traits, and not {kind}. {advice}".strip())

    @property
    def is_peeled(self) -> bool:
        """Whether every term is a pedigree or has independent levels. Its passes then have native
        forms, and its equations are sparse."""
        return all(term.structure.is_peeled for term in self.terms)

    @property
    def has_guide(self) -> bool:
        """Whether its preconditioner is a guide to the PEV."""
        return all(term.structure.has_guide for term in self.terms)

    @property
    def has_grid(self) -> bool:
        return any(term.unrepeated is not None for term in self.terms)

    @property
    def marker_mesh(self) -> Mesh | None:
        """The devices that share its markers, if they are split."""
        markers = (term.structure.markers() for term in self.terms)
        return next((own.mesh for own in markers if own is not None and own.mesh is not None), None)

    def term(self, name: str | None = None) -> RandomTerm:
        """A random term; by default the first genetic one or, failing that, the first."""
        names = [term.name for term in self.terms]
        if name is None:
            if not names:
                raise InputError("The model has no random term.")
            about = self.description.terms
            name = min(names, key=lambda n: about[n].precedence)
        return self.terms[names.index(choose("random term", name, names))]

    def levels(self, term: str) -> Shaped[np.ndarray, " levels"]:
        """The labels of a term's levels, in the order of every result."""
        return self.description.terms[self.term(term).name].levels.to_numpy()

    def fixed_labels(self) -> tuple[Label | None, ...]:
        """The term and the level of each row of a solution's `fixed`, as `fixed_effects` names
        them. The row that a model without a mean leaves unused has None. Genetic groups have a run
        of rows for each of a trait's effects."""
        return fixed_labels(self.fixed, self.description)

    def effects(self, term: str) -> tuple[str, ...]:
        """The labels of the rows of a term's, or the residual's, covariance matrix."""
        choose("term", term, self.variance_names)
        return self.traits if term in self.residual.names else self.term(term).labels

    def with_response(self, y: Float[ArrayLike, "records traits"]) -> "Model":
        """The model with other (records, traits) values for the same observations."""
        y = self._like(y, self.y, "response")
        if is_concrete((y, self.residual)):
            seen = self.residual.host_observed
            if not np.isfinite(np.asarray(y)[np.asarray(self.order)][seen]).all():
                raise InputError(
                    "The response lacks values that the model has; with_observed leaves them out."
                )
            self._require_possible(np.asarray(y)[np.asarray(self.order)], seen)
        return replace(self, y=y)

    def _require_possible(self, stored: np.ndarray, seen: np.ndarray) -> None:
        sizes = np.ones(stored.shape) if self.sizes is None else np.asarray(self.sizes)
        for trait, family in self.non_gaussian.items():
            is_wrong = seen[:, trait] & ~family.can_be(stored[:, trait], sizes[:, trait])
            for record in np.flatnonzero(is_wrong):
                raise InputError(
                    f"{family.name}({self.traits[trait]}) cannot be {stored[record, trait]:g}, as "
                    f"it is in row {int(self.order[record])} of the response."
                )

    def with_observed(self, mask: Bool[ArrayLike, "records ..."]) -> Model:
        """The model without the values where a (records,) or (records, traits) mask is False. Fixed
        effects that can no longer be estimated are set to zero. The mask may be traced.
        """
        mask = np.asarray(mask) if is_concrete(mask) else jnp.asarray(mask)
        shapes = (self.y.shape, self.y.shape[:1], (len(self.y), 1))
        if mask.dtype != bool or mask.shape not in shapes:
            raise InputError(
                f"The mask must hold True or False for each of the {len(self.y):,} records, "
                f"or have the shape {self.y.shape}; it is {mask.dtype} of the shape {mask.shape}."
            )
        return masked(self, mask.reshape(len(mask), -1))

    def with_weights(self, weights: Float[ArrayLike, "records ..."]) -> "Model":
        """The model with other weights, of the shape (records,) or (records, traits)."""
        if self.residual.replaced_by:
            raise InputError("Weights divide the nugget, and ar1(nugget=false) has none.")
        weights = _as_numbers(weights, self.y.dtype, "weights")
        if weights.shape not in (self.y.shape, (len(self.y), 1)):
            weights = self._like(weights, self.y[:, 0], "weights")[:, None]
        if is_concrete(weights) and not (np.asarray(weights) > 0).all():
            raise InputError("Weights must be positive. with_observed leaves records out.")
        if is_concrete(weights) and np.isinf(np.asarray(weights)).any():
            raise InputError("Weights must be finite. A large one makes a record nearly exact.")
        residual = replace(self.residual, weights=take(weights, self.order))
        return rewhitened(self, replace(self, residual=residual))

    def with_covariate(self, column: str, values: Float[ArrayLike, " records"]) -> "Model":
        """The model with other (records,) values of a covariate. Its polynomials keep their
        coefficients. The fixed effects that can be estimated are found again, and the others are
        set to zero. A value may be missing where no observed trait needs it.
        """
        old = self.covariates[choose("covariate", column, list(self.covariates))]
        covariates = {**self.covariates, column: self._like(values, old, "covariate")}
        if is_concrete(covariates[column]):
            covariates[column] = self._without_gaps(column, covariates[column])
            used = self.description.formula.columns()
            for transform in {v.transform for v in used if v.column == column and v.transform}:
                if outside_domain(transform, np.asarray(covariates[column])).any():
                    raise InputError(f"Some values of '{column}' have no {transform}.")
        stored = {name: take(x, self.order) for name, x in covariates.items()}

        def fixed_anew(term: FixedTerm, coding: Coding) -> FixedTerm:
            is_touched = any(basis.column == column for basis in coding.bases)
            return replace(term, values=coding.values(stored)) if is_touched else term

        def part_anew(part: Incidence, source: Source) -> Incidence:
            if source.regressors is None:
                return part
            return replace(part, values=jnp.asarray(source.regressors.values(stored), old.dtype))

        def random_anew(term: RandomTerm) -> RandomTerm:
            sources = self.description.terms[term.name].sources
            return replace(term, incidences=tuple(map(part_anew, term.incidences, sources)))

        fixed_terms = tuple(map(fixed_anew, self.fixed.terms, self.description.fixed.codings))
        fixed, terms = replace(self.fixed, terms=fixed_terms), tuple(map(random_anew, self.terms))
        return realiased(self, replace(self, fixed=fixed, terms=terms, covariates=covariates))

    def _without_gaps(self, column: str, values: Float[Array, " records"]) -> Array:
        """A covariate's new values, with the old ones in the gaps that no observed trait needs."""
        is_gap = ~np.isfinite(np.asarray(values))
        if not is_gap.any():
            return values
        if is_concrete((self.order, self.residual.seen, self.residual.pattern)):
            equations = self.description.formula.equations
            is_user = [any(v.column == column for v in one.variables()) for one in equations]
            if not self.residual.host_observed[is_gap[np.asarray(self.order)]][:, is_user].any():
                return jnp.where(is_gap, self.covariates[column], values)
        raise InputError(
            f"Some values of '{column}' are missing or infinite. Leave those records out with "
            "with_observed first."
        )

    def with_structure(self, term: str, structure: Covariance) -> "Model":
        """The model with another covariance structure over the same levels, as when the
        structure has parameters to differentiate by."""
        old = self.term(term)
        if type(structure) is not type(old.structure) or structure.size != old.size:
            raise InputError(
                f"'{term}' needs a structure of the same class and {old.size:,} levels."
            )
        new = replace(old, structure=structure)
        terms = tuple(new if one is old else one for one in self.terms)
        plan = self.plan if has_same_parents(old, new) else self.plan.without_core(old.name)
        return replace(self, terms=terms, plan=plan)

    def stated_diagonal(self, term: str) -> Float[Any, " levels"]:
        """The diagonal of K, but with 1 + F as the pedigree states it, which is 1 if it ignores
        inbreeding. Checkpoints hold it in their stamp, and REML's parameters in its units."""
        structure = self.term(term).structure
        diagonal = structure.host_diagonal() if is_concrete(structure) else structure.diagonal()
        pedigree = self.description.terms[term].pedigree
        if pedigree is None or not pedigree.ignores_inbreeding or len(pedigree) != len(diagonal):
            return diagonal
        return diagonal - np.asarray(pedigree.relationship.diagonal(), diagonal.dtype) + 1

    def true_rows(self, name: str) -> Any:
        """The draws behind a term, or the records behind the residual, without any padding."""
        if self.filled is not None:
            return self.filled[name]
        return len(self.y) if name == RESIDUAL else self.term(name).structure.rank

    def response(self) -> Columns:
        """y as one column, with zeros where nothing was seen."""
        return jnp.where(self.residual.observed, take(self.y, self.order), 0)[:, :, None]

    def in_given_order(self, stored: Shaped[Array, "records ..."]) -> Shaped[Array, "records ..."]:
        if stored.dtype.kind == "f":
            return scatter(jnp.zeros_like(stored), self.order, stored)
        places = jnp.zeros_like(stored).at[self.order]
        return places.set(stored, mode="promise_in_bounds", unique_indices=True)

    @property
    def predictor(self) -> Predictor:
        return Predictor(self.fixed, self.terms)

    def with_groups(self, beta: Columns, effects: Mapping[str, Columns]) -> Effects:
        """Q g + u."""
        return self.predictor.with_groups(beta, effects)

    def apply(self, beta: Columns, effects: Mapping[str, Columns]) -> Columns:
        """X β + Z u, without the absorbed factor."""
        return self.predictor.apply(beta, effects)

    def transpose(self, r: Columns) -> tuple[Columns, Effects]:
        """X' r and each Z' r, without the absorbed factor."""
        return self.predictor.transpose(r)

    def __repr__(self) -> str:
        about = self.description
        lines = [f"Model: {about.formula.text}", *about.notes]
        if is_concrete(self.residual):
            seen = self.residual.host_observed
            if (lost := about.values - int(seen.sum())) > 0:
                share = f"{lost:,} of the {about.values:,} values"
                lines.append(f"left out by with_observed: {share}; the notes are of them all")
        for coding in (about.fixed.absorbed, *about.fixed.codings):
            if coding and (coding.product or coding is about.fixed.absorbed):
                lines.append(f"fixed {coding.name}: {coding.describe()}")
        for term in self.terms:
            spec = next(spec for spec in about.formula.specs if spec.name == term.name)
            own_cov = (spec.cov or type(term.cov).__name__) if term.cov else ""
            words = (
                spec.function,
                "diagonal" * term.diagonal,
                own_cov,
                "no nugget" * spec.is_residual,
            )
            kind = ", ".join(filter(None, words))
            effects = ", ".join(term.labels)
            lines.append(f"random {term.name} ({kind}): {term.size:,} levels; effects {effects}")
        return "\n  ".join(lines)

    @staticmethod
    def _like(values: ArrayLike, old: Array, what: str) -> Array:
        new = _as_numbers(values, old.dtype, what)
        if new.shape != old.shape and (*new.shape, 1) != old.shape:
            raise InputError(f"The {what} must have shape {old.shape}, not {new.shape}.")
        return new.reshape(old.shape)


def _as_numbers(values: Any, dtype: Any, what: str) -> Array:
    try:
        return jnp.asarray(values, dtype)
    except (TypeError, ValueError):
        raise InputError(
            f"The {what} must be an array of numbers, which this {type(values).__name__} is not."
        ) from None


storable(Model, *PARTS)
exportable(Model, Plan, Runs, Core, Families, *PARTS)
