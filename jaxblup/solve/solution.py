"""The result of `blup`."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxblup.arrays import Scalar, Vector, is_concrete, take
from jaxblup.exceptions import InputError
from jaxblup.model.fingerprint import Fingerprint, Stamp, fingerprint_of, parts_behind, require_same
from jaxblup.model.model import Model
from jaxblup.solve.cg import Progress, Status
from jaxblup.solve.equations import Location


class _Fields(NamedTuple):
    effects: dict[str, Float[Array, "levels effects"]]  # with genetic groups, Q g + u
    fixed: Float[Array, "columns traits"]  # the absorbed levels, then β; see `fixed_labels`
    fitted: Float[Array, "records traits"]
    iterations: Int[Array, ""]
    residual: Scalar  # relative, in the preconditioner's norm
    status: Int[Array, ""]  # a `Status`
    converged: Bool[Array, ""]


class Solution(_Fields):
    """The result of `blup`: a named tuple of seven. It also knows which model it solves, so that
    the tables can refuse it for another.

    Attributes:
        effects: By term, each (levels, effects). With genetic groups they are Q g + u.
        fixed: (columns, traits), with a row for each label in `Model.fixed_labels`. A model without
            a mean or a factor has a first row of zeros, which stands for no effect. `fixed_effects`
            gives the estimates as a table, in an order of its own.
        fitted: (records, traits). For a trait that is not Gaussian it is on the scale of its link,
            with ±20 for infinity, as in `fixed`.
        iterations: Of conjugate gradients.
        residual: Relative, in the preconditioner's norm.
        status: A `Status`, as an integer.
        converged: Whether the status is CONVERGED.
        thresholds: For each ordinal trait, those between its classes; they are not among the seven.

    Example:
        >>> residuals = model.y - solution.fitted
    """

    stamp: Stamp | None = None
    thresholds: Mapping[Any, Vector] = MappingProxyType({})
    # Exported programs fix the leaves of a solution, so this is none of them. A solution that has
    # passed through a transformation knows its model by the stamp alone.
    _fingerprint: Fingerprint = Fingerprint()

    def stamped(self, stamp: Stamp | None) -> Solution:
        return _unflatten(None, (*self, stamp)).with_thresholds(self.thresholds)

    def with_thresholds(self, thresholds: Mapping[Any, Vector]) -> Solution:
        return _unflatten(None, (*self, self.stamp, dict(thresholds)))

    def _replace(self, **changes: Any) -> Solution:
        return _unflatten(None, (*super()._replace(**changes), self.stamp, dict(self.thresholds)))


def _flatten(solution: Solution) -> tuple[list[tuple[Any, Any]], None]:
    """Thresholds come only where there are some, as programs that were exported earlier expect."""
    names = (*Solution._fields, "stamp", *["thresholds"] * bool(solution.thresholds))
    return [(jax.tree_util.GetAttrKey(name), getattr(solution, name)) for name in names], None


def _unflatten(_: None, parts: Any) -> Solution:
    solution = Solution(*parts[: len(Solution._fields)])
    vars(solution).update(zip(("stamp", "thresholds"), parts[len(Solution._fields) :]))
    return solution


jax.tree_util.register_pytree_with_keys(Solution, _flatten, _unflatten)
jax.export.register_pytree_node_serialization(
    Solution,
    serialized_name="jaxblup.StampedSolution",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: None,
)
# Programs that were exported before solutions had a stamp return the seven fields.
jax.export.register_namedtuple_serialization(_Fields, serialized_name="jaxblup.Solution")


def solution_from(model: Model, location: Location, progress: Progress) -> Solution:
    """Of one column."""
    absorbed, beta, effects = location
    fitted = take(absorbed, model.fixed.absorbed) + model.apply(beta, effects)
    solution = Solution(
        effects=model.with_groups(beta, effects),
        fixed=jnp.concatenate([absorbed, beta]),
        fitted=model.in_given_order(fitted),
        iterations=progress.iterations,
        residual=progress.residual,
        status=progress.status,
        converged=progress.status == Status.CONVERGED,
    )
    return jax.tree.map(lambda x: x[..., 0], solution).stamped(model.stamp)


def location_of(model: Model, solution: Solution) -> Location:
    """A solution as one column, with the groups taken out of the effects again."""
    levels = len(model.fixed.absorbed_free)
    absorbed, beta = solution.fixed[:levels, :, None], solution.fixed[levels:, :, None]
    effects = {name: u[:, :, None] for name, u in solution.effects.items()}
    return Location(absorbed, beta, model.with_groups(-beta, effects))


def require_shapes(model: Model, solution: Solution, what: str = "The solution") -> None:
    if not hasattr(solution, "fitted"):
        raise InputError(f"{what} must come from blup, and not be a {type(solution).__name__}.")
    wanted = {term.name: (term.size, term.effects) for term in model.terms}
    given = {name: np.shape(effects) for name, effects in solution.effects.items()}
    fixed = (len(model.fixed.absorbed_free) + len(model.fixed.free), len(model.traits))
    if given != wanted or np.shape(solution.fixed) != fixed:
        raise InputError(
            f"{what} belongs to another model, or is a batch of solutions: its effects have the "
            f"shapes {given} and {np.shape(solution.fixed)}, not {wanted} and {fixed}."
        )
    ordinal = {t: own for t, own in model.non_gaussian.items() if own.name == "ordinal"}
    needed = {model.traits[trait]: (len(own.classes) - 1,) for trait, own in ordinal.items()}
    if {t: np.shape(own) for t, own in getattr(solution, "thresholds", {}).items()} != needed:
        raise InputError(f"{what} belongs to another model: it has other thresholds.")


def tied_to(model: Model, solution: Solution) -> Solution:
    """The solution, with the fingerprint of the model that it solves."""
    solution = solution._replace()
    if is_concrete(solution):
        solution._fingerprint = fingerprint_of(model, "estimable", *parts_behind(model))
    return solution


def require_own(model: Model, solution: Solution, *parts: str) -> None:
    """Refuse a solution that this model cannot label, or whose model differs in these parts."""
    require_shapes(model, solution)
    known = getattr(solution, "_fingerprint", Fingerprint())
    require_same(
        fingerprint_of(model, "labels", *parts),
        known._replace(labels=getattr(solution, "stamp", None)),
        "labels",
        *parts,
        what="The solution",
        remedy="Give the model that it solves, or solve this one with blup.",
    )


def require_solves(model: Model, solution: Solution) -> None:
    """Refuse a solution of other equations, for a result that uses both it and the equations."""
    require_own(model, solution, *parts_behind(model))
