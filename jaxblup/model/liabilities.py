"""Traits that are not Gaussian, as a Gaussian working model near a point.

A record's class depends on its effects through t = η + b' e, where b regresses its liability's
residual on the residuals e of the Gaussian traits that it has. Near t, a log-likelihood with the
slope g and the curvature τ is that of a pseudo-record t + g / τ with the error variance 1 / τ. So a
Newton step is one solve of Henderson's equations, and one more for each free threshold.

All of this takes NumPy and JAX arrays alike.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxblup.arrays import contract, namespace, off_device
from jaxblup.kernels.blocks import invert_within
from jaxblup.model.likelihoods import Slopes
from jaxblup.model.model import Model
from jaxblup.model.outcomes import Classes, Outcome, Thresholds, outcomes_of

ByOutcome = Float[Any, "records outcomes"]
Responses = Float[Any, "records traits columns"]
_LEAST_CURVATURE = 1e-12  # it keeps the equations regular where records say nothing
_LONGEST_MOVE = 1.5  # of a record's t in one step
_MOST_WIDENING = 3.0  # of a class in one step, or its narrowing


class Point(NamedTuple):
    t: ByOutcome
    thresholds: Thresholds


class Quadratic(NamedTuple):
    """The log-likelihood near a point. Second derivatives have their sign changed."""

    slope: ByOutcome
    curvature: ByOutcome
    cross: Float[Array | np.ndarray, "records outcomes thresholds"]
    threshold_slope: Thresholds
    threshold_curvature: Float[Array | np.ndarray, "thresholds thresholds"]

    @property
    def pulls(self) -> Float[Array | np.ndarray, "records outcomes columns"]:
        """g, and its change with each threshold."""
        return namespace(self).concatenate([self.slope[:, :, None], -self.cross], axis=2)


class Step(NamedTuple):
    """Newton's, in t and the thresholds together."""

    moves: Float[Array | np.ndarray, "records outcomes columns"]  # of t, by each response
    information: Float[Array | np.ndarray, "thresholds thresholds"]  # with the effects eliminated
    shift: Thresholds

    @classmethod
    def of(cls, quadratic: Quadratic, moves: Responses) -> "Step":
        through_effects = contract("rok,roc->kc", quadratic.cross, moves)
        information = quadratic.threshold_curvature + through_effects[:, 1:]
        slope = quadratic.threshold_slope - through_effects[:, 0]
        shift = namespace(moves).linalg.solve(information, slope) if len(slope) else slope
        return cls(moves, information, shift)

    def combined(self, columns: Any) -> Any:
        """From what each response gave, in a last axis."""
        shift = self.shift.reshape(*(1,) * (columns.ndim - 1), -1)
        return columns[..., 0] + (columns[..., 1:] * shift).sum(axis=-1)

    def after(self, point: Point) -> Point:
        return Point(point.t + self.combined(self.moves), point.thresholds + self.shift)

    def length(self, quadratic: Quadratic) -> Any:
        """The largest change of anything that matters."""
        xp = namespace(self)
        moved: Any = abs(self.combined(self.moves)) * xp.sqrt(xp.minimum(quadratic.curvature, 1))
        shifted = xp.abs(self.shift) * xp.sqrt(xp.minimum(xp.abs(xp.diag(self.information)), 1))
        return xp.maximum(moved.max(), shifted.max(initial=0))


@dataclass(frozen=True)
class Liabilities:
    """A model's traits that are not Gaussian, at given variances."""

    model: Model
    outcomes: list[Outcome]
    regression: Any  # (records or 1, traits, traits): b in each row
    explained: Any  # likewise: R, but among the liabilities the covariance of their b' e

    @classmethod
    def of(cls, model: Model, variances: Mapping[str, Any], left_out: Any) -> "Liabilities":
        residual, variances = off_device((model.residual, dict(variances)))
        xp = namespace(residual, variances)
        is_gaussian = model.is_gaussian
        matrices = xp.stack([variances[name] for name in residual.names])
        if not is_gaussian.any():
            return cls(model, outcomes_of(model, left_out), 0 * matrices[:1], 0 * matrices[:1])
        matrices = matrices[residual.pattern_class]
        inverses = _inverse_within(matrices, residual.seen & is_gaussian[None])
        regression = contract("pab,pbc->pac", matrices, inverses)
        among_others = np.outer(~is_gaussian, ~is_gaussian)[None]
        explained = xp.where(among_others, contract("pab,pbc->pac", regression, matrices), matrices)
        by_record = (own[residual.pattern] for own in (regression, explained))
        return cls(model, outcomes_of(model, left_out), *by_record)

    @property
    def traits(self) -> list[int]:
        return [outcome.trait for outcome in self.outcomes]

    @property
    def ordinal(self) -> list[Classes]:
        classes = (own for own in self.outcomes if isinstance(own, Classes))
        return [own for own in classes if own.family.name == "ordinal"]

    def spread(self, outcome: Outcome) -> Any:
        """(1, records or 1): the deviation of what b' e leaves of the liability's residual."""
        return (1 - self.explained[None, :, outcome.trait, outcome.trait]) ** 0.5

    def start(self) -> Point:
        t, thresholds = zip(*(outcome.start() for outcome in self.outcomes))
        return Point(namespace(t).stack(t, axis=1), namespace(t).concatenate(thresholds))

    def at(self, fitted: Any, thresholds: Mapping[int, Any]) -> Point:
        """From (records, traits) fitted values as stored, and the thresholds by trait."""
        root, y = self._root_weights(), self._gaussian_values()
        fitted, thresholds = off_device((fitted, dict(thresholds)))
        xp = namespace(fitted, y, self.regression)
        inherited = (self.regression * ((y - fitted) * root)[:, None]).sum(axis=2) / root
        free = [own.free_among(thresholds[own.trait]) for own in self.ordinal]
        return Point((fitted + inherited)[:, self.traits], xp.concatenate([y[:0, 0], *free]))

    def are_in_order(self, thresholds: Thresholds) -> Any:
        """Those of a solution in which some class had no records are not."""
        xp, checks = namespace(thresholds), [True]
        for own in self.ordinal:
            widths = xp.diff(own.edges(thresholds))[1:-1]
            checks.append((~own.is_used | ((widths > 0) & xp.isfinite(widths))).all())
        return xp.stack(checks).all()

    def slopes(self, point: Point) -> list[Slopes]:
        """Of one copy of each part."""
        own = zip(self.outcomes, point.t.T)
        return [o.slopes(t[None], point.thresholds, self.spread(o)) for o, t in own]

    def quadratic(self, slopes: Sequence[Slopes]) -> Quadratic:
        xp, count = namespace(slopes), sum(len(own.counts) - 2 for own in self.ordinal)
        totals = [_total(outcome, own, count) for outcome, own in zip(self.outcomes, slopes)]
        slope, curvature, cross, *of_thresholds = zip(*totals)
        slope, curvature, cross = (xp.stack(own, axis=1) for own in (slope, curvature, cross))
        least = xp.maximum(abs(slope) * float(np.finfo(slope.dtype).eps) ** 0.5, _LEAST_CURVATURE)
        summed: list[Any] = [sum(own) for own in of_thresholds]
        return Quadratic(slope, xp.maximum(curvature, least), cross, *summed)

    def working(self, quadratic: Quadratic) -> Model:
        """The Gaussian model with these curvatures. It keeps the records' own values."""
        residual, xp = self.model.residual, namespace(quadratic, self.explained)
        weights = xp.broadcast_to(off_device(residual.weights), self.model.y.shape)
        noise = self._by_trait(weights[:, self.traits] / quadratic.curvature, 0 * weights)
        identity = np.eye(noise.shape[1], dtype=noise.dtype)[None]
        blocks = self.explained + noise[:, :, None] * identity
        return replace(self.model, families=None, residual=replace(residual, working=blocks))

    def responses(self, point: Point, quadratic: Quadratic) -> Responses:
        """The pseudo-records beside the Gaussian ones, then their change with each threshold."""
        is_first = np.eye(1, len(point.thresholds) + 1, dtype=point.t.dtype)[None]
        own = point.t[:, :, None] * is_first + quadratic.pulls / quadratic.curvature[:, :, None]
        return self._by_trait(own, self._gaussian_values()[:, :, None] * is_first)

    def moves(self, quadratic: Quadratic, alpha: Responses) -> Responses:
        """Of t, from α = P y of each response."""
        return (quadratic.pulls - alpha[:, self.traits]) / quadratic.curvature[:, :, None]

    def step(self, quadratic: Quadratic, alpha: Responses) -> Step:
        return Step.of(quadratic, self.moves(quadratic, alpha))

    def cautiously(self, point: Point, step: Step) -> Point:
        """The next point. Far from the mode a whole step could overshoot, or cross thresholds."""
        xp, share = namespace(step), 1.0
        for own in (own for own in self.ordinal if len(own.counts) > 2):
            widths = xp.diff(own.edges(point.thresholds))[1:-1]
            growth = xp.diff(own.edges(point.thresholds + step.shift))[1:-1] - widths
            room = widths * xp.where(growth > 0, _MOST_WIDENING - 1, 1 - 1 / _MOST_WIDENING)
            is_over = own.is_used & (abs(growth) > room)
            shares = xp.where(is_over, room / xp.where(is_over, abs(growth), 1), 1)
            share = xp.minimum(share, shares.min())
        step = step._replace(shift=share * step.shift)
        move = xp.clip(step.combined(step.moves), -_LONGEST_MOVE, _LONGEST_MOVE)
        return Point(point.t + move, point.thresholds + step.shift)

    def reported(self, thresholds: Thresholds) -> dict[int, Any]:
        """By trait."""
        return {own.trait: own.reported(thresholds) for own in self.ordinal}

    def _by_trait(self, of_outcomes: Any, others: Any) -> Any:
        own = dict(zip(self.traits, of_outcomes.swapaxes(0, 1)))
        columns = [own.get(trait, column) for trait, column in enumerate(others.swapaxes(0, 1))]
        return namespace(columns).stack(columns, axis=1)

    def _root_weights(self) -> Any:
        return off_device(self.model.residual.weights) ** 0.5

    def _gaussian_values(self) -> Any:
        y, order, residual = off_device((self.model.y, self.model.order, self.model.residual))
        xp = namespace(y, order, residual)
        if len(self.outcomes) == y.shape[1]:
            return xp.zeros_like(y)
        return xp.where(xp.asarray(residual.seen)[residual.pattern], xp.asarray(y)[order], 0)


def _inverse_within(blocks: Any, used: Any) -> Any:
    if namespace(blocks, used) is not np:
        return invert_within(namespace(blocks, used).asarray(blocks), used)
    both = used[:, :, None] & used[:, None, :]
    return np.linalg.inv(np.where(both, blocks, np.eye(used.shape[1]))) * both


def _total(outcome: Outcome, slopes: Slopes, count: int) -> tuple[Any, ...]:
    """A trait's part of each field of a `Quadratic`, with `count` thresholds in all."""
    xp, copies = namespace(slopes), outcome.copies
    slope, curvature = ((copies * own).sum(axis=0) for own in (slopes.slope, slopes.curvature))
    if not (isinstance(outcome, Classes) and slopes.bounds and len(outcome.counts) > 2):
        shapes = ((len(slope), count), (count,), (count, count))
        return slope, curvature, *(xp.zeros(shape, slope.dtype) for shape in shapes)
    lower, upper = outcome.touches(count)

    def by_threshold(of_lower: Any, of_upper: Any) -> Any:
        return xp.where(lower, (copies * of_lower).T, xp.where(upper, (copies * of_upper).T, 0))

    (of_lower, of_both), (_, of_upper) = slopes.bounds.curvature
    is_idle = xp.pad(~outcome.is_used, (outcome.first, count - outcome.places.stop))
    sums = by_threshold(of_lower, of_upper).sum(axis=0)
    diagonal = sums + is_idle.astype(sums.dtype) + _LEAST_CURVATURE
    beside = xp.where(lower[:, :-1] & upper[:, 1:], (copies * of_both).T, 0).sum(axis=0)
    among = xp.diag(diagonal) + xp.diag(beside, 1) + xp.diag(beside, -1)
    of_thresholds = by_threshold(*slopes.bounds.slope).sum(axis=0)
    return slope, curvature, by_threshold(*slopes.bounds.cross), of_thresholds, among
