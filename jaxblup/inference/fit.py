"""The result of `reml`, and inference from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray, UInt32

from jaxblup.arrays import HostMask, HostMatrix, cached_constant, to_device, to_host
from jaxblup.codec import storable
from jaxblup.estimation.layout import Layout
from jaxblup.exact.laplace import Laplace
from jaxblup.exact.mode import exact_mode
from jaxblup.exact.planning import exact_is_cheap
from jaxblup.exact.solution import exact_solution
from jaxblup.exceptions import InputError
from jaxblup.inference.analysis import Analysis
from jaxblup.inference.generalised import generalised_heritability
from jaxblup.inference.probes import error_of_mean, probed
from jaxblup.inference.profile import Interval, Surface
from jaxblup.inference.quantities import named
from jaxblup.inference.ratios import Ratio, Weights, formula_of, ratios_of, total_of
from jaxblup.inference.uncertainty import Uncertainty
from jaxblup.keys import from_words
from jaxblup.model.model import Model
from jaxblup.model.named import Named, at_variances, with_parameters
from jaxblup.model.variances import Variances
from jaxblup.solve.blup import blup
from jaxblup.solve.solution import Solution, tied_to

Numbers = Float[np.ndarray, "..."]
ByTerm = dict[str, dict[str, Any]]


class Estimate(NamedTuple):
    """A value with its errors, which are NaN where the data cannot estimate it.

    Attributes:
        value: A number, or an array.
        standard_error: Of the same shape.
        monte_carlo_error: Of the same shape; zero for an exact fit.

    Example:
        >>> value, standard_error, _ = jb.reml(model).heritability["weight"]
    """

    value: Numbers
    standard_error: Numbers
    monte_carlo_error: Numbers


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `reml`. Printed, it is a summary.

    Attributes:
        model: The one that was fitted.
        method: The algorithm that was used.
        converged: Whether it came within its tolerance.
        reason: Why it stopped.
        samples: For each round; None if exact.
        history: For each round, a dict of its variances, distance and loglik.

    Example:
        >>> fit = jb.reml(model)
        >>> total = fit.estimate(lambda v: v["animal"] + v["residual"])
        >>> best = jb.blup(model, fit.variances)
    """

    model: Model
    method: str
    converged: bool
    reason: str
    samples: int | None
    exact_loglik: float | None
    key: UInt32[np.ndarray, " 2"]  # of its draws
    history: list[dict[str, Any]]
    layout: Layout
    free: HostMask
    uncertainty: Uncertainty
    cuts: dict[str, list[float]] | None = None  # the thresholds

    @property
    def rounds(self) -> int:
        """How many were run."""
        return len(self.history)

    @cached_constant
    def variances(self) -> Variances:
        """The estimates by term, each (effects, effects). The parameters of a structure K stand
        beside them, under keys like "spatial.col", so this is all that `blup` needs."""
        variances = self.layout.variances(self.uncertainty.values)
        return {name: to_device(own) for name, own in variances.items()}

    @property
    def thresholds(self) -> dict[str, list[float]]:
        """For each ordinal trait, those between its classes, as estimated with the variances."""
        return {trait: list(own) for trait, own in (self.cuts or {}).items()}

    @cached_constant
    def solution(self) -> Solution:
        """`blup` at the estimates. After "laplace" it has the fixed effects and the thresholds that
        maximise that likelihood, and the conditional modes, as lme4 reports them."""
        if self.method == "laplace":
            variances = self.layout.variances(self.uncertainty.values)
            return tied_to(self.model, Laplace(self.model, None).solution(variances))
        if self.method == "exact" and exact_is_cheap(self.model):
            solve = exact_mode if self.model.families else exact_solution
            return tied_to(self.model, solve(*at_variances(self.model, self.variances), None))
        return blup(self.model, self.variances)

    @property
    def parameter_values(self) -> ByTerm:
        """By term and name, as in {"spatial": {"col": 0.66, "row": 0.44}}."""
        return self._by_term(self.uncertainty.values)

    @property
    def parameter_errors(self) -> ByTerm:
        """Their standard errors: zero for what is fixed or on a boundary, and NaN for what is
        `unidentified`."""
        return self._by_term(self.uncertainty.errors(self.uncertainty.covariance))

    @property
    def parameter_monte_carlo_errors(self) -> ByTerm:
        """Likewise; zero for an exact fit."""
        return self._by_term(self.uncertainty.errors(self.uncertainty.monte_carlo))

    @property
    def standard_errors(self) -> dict[str, HostMatrix]:
        """Zero for what is fixed or held at zero, and NaN for what is `unidentified`."""
        return self.layout.matrices(self.uncertainty.errors(self.uncertainty.covariance))

    @property
    def monte_carlo_errors(self) -> dict[str, HostMatrix]:
        """In the layout of `variances`; zero for an exact fit."""
        return self.layout.matrices(self.uncertainty.errors(self.uncertainty.monte_carlo))

    @property
    def unidentified(self) -> list[str]:
        """The parameters that the data cannot separate."""
        places = np.flatnonzero(self.uncertainty.unidentified).tolist()
        return [self.layout.label(place) for place in places]

    @property
    def boundary(self) -> dict[str, str]:
        """For each term or parameter that is held on the boundary, how."""
        messages, matrices = {}, self.layout.matrices(self.uncertainty.values)
        for name, rank in self.uncertainty.boundary.items():
            if name not in matrices:
                end = "lower" if rank < 0 else "upper"
                messages[name] = f"{name} is held at the {end} end of its range"
                continue
            labels = self.model.effects(name)
            zero = [label for label, v in zip(labels, np.diag(matrices[name])) if v == 0]
            if not rank:
                messages[name] = f"the variance of '{name}' is held at zero"
            elif len(zero) == len(labels) - rank:
                messages[name] = f"the variance of '{name}' is held at zero for {', '.join(zero)}"
            elif len(labels) == 2:
                messages[name] = f"the matrix of '{name}' is held at a correlation of ±1"
            else:
                messages[name] = f"the matrix of '{name}' is held at rank {rank} of {len(labels)}"
        return messages

    @property
    def parameters(self) -> int:
        """How many values were estimated, counting only what the data can separate. After
        "laplace" that includes the fixed effects and the thresholds."""
        count = int(self.free.sum()) - len(self.uncertainty.confounded)
        if self.method != "laplace":
            return count
        fixed = np.sum(self.model.fixed.free) + np.sum(self.model.fixed.absorbed_free)
        y, seen = np.asarray(self.model.y), np.asarray(self.model.observed)
        ordinal = map(self.model.traits.index, self.thresholds)
        return count + int(fixed) + sum(len(np.unique(y[seen[:, t], t])) - 2 for t in ordinal)

    @property
    def loglik(self) -> float | None:
        """The restricted log-likelihood, as lme4 reports it. A Monte Carlo fit samples it when it
        is first asked for; it is None, with a warning, if that fails. With classes or counts only
        "laplace" has one, which is not restricted.
        """
        if self.exact_loglik is not None:
            return self.exact_loglik
        return None if self.probes is None else float(self.probes.mean())

    @property
    def loglik_error(self) -> float | None:
        """The Monte Carlo error of `loglik`; zero if exact."""
        if self.exact_loglik is not None:
            return 0.0
        return None if self.probes is None else error_of_mean(self.probes)

    @cached_constant
    def probes(self) -> Numbers | None:
        """Each probe's estimate of the log-likelihood."""
        if self.model.families:
            return None
        return probed(self.model, self.variances, from_words(self.key))

    def profile(
        self, quantity: str | Callable[[Variances], ArrayLike], level: float = 0.95
    ) -> Interval:
        """A profile-likelihood interval, as a named pair `lower` and `upper`. The quantity is a
        scalar function of the variances, or a name as in the summary: "animal", "heritability
        weight", "correlation animal[milk, fat]", "spatial.col".
        """
        self.model.require_gaussian("A profile")
        if not self.converged:
            raise InputError("A profile needs a converged fit.")
        function = (
            named(quantity, self.layout, self._definitions)
            if isinstance(quantity, str)
            else quantity
        )
        # An entry of a G from parameters is free only if the data leave its sign open.
        is_open = any(self.layout.matrices(self.free)[name].any() for name in self.layout.formed)
        if is_open and np.isnan(self.estimate(function).standard_error).any():
            raise InputError("The data cannot estimate this quantity, so it has no profile.")
        values = self.uncertainty.values
        optimum, held = map(self._estimated, (values, np.where(self.free, np.nan, values)))
        surface = Surface(self.model, optimum, held, self.samples, from_words(self.key))
        return surface.interval(function, level)

    def _estimated(self, vector: Numbers) -> dict[str, Numbers]:
        """By key, without any G that follows from parameters."""
        own = self.layout.unpacked(vector).items()
        return {key: values for key, values in own if key not in self.layout.formed}

    @property
    def aic(self) -> float | None:
        """−2 loglik + 2 parameters. Compare only models with the same fixed effects."""
        return None if self.loglik is None else 2 * (self.parameters - self.loglik)

    def estimate(self, function: Callable[[Variances], ArrayLike]) -> Estimate:
        """Any function of the variances and the parameters, with errors by the delta method."""

        def of_vector(values: jax.Array) -> jax.Array:
            return jax.numpy.asarray(function(self.layout.unpacked(values)))

        values = to_device(self.uncertainty.values)
        return self._propagate(to_host(of_vector(values)), to_host(jax.jacfwd(of_vector)(values)))

    @property
    def heritability(self) -> dict[str, Estimate]:
        """By trait, and for a second column such as the dam by `trait_column`. For classes and
        counts it is on the scale of the link, and "trait (observed)" is on that of the records."""
        return self._ratios["heritability"]

    def generalised_heritability(
        self, term: str | None = None, effect: str | None = None, key: PRNGKeyArray | None = None
    ) -> float:
        """Cullis's: 1 − the mean error variance of a difference between two levels with records,
        over its variance. By default of the first genetic term. A large model needs a key."""
        return generalised_heritability(Analysis.of(self), term, effect, key)

    @property
    def repeatability(self) -> dict[str, Estimate]:
        """By trait, where an independent term is on the animal's own id."""
        return self._ratios["repeatability"]

    @property
    def formulas(self) -> dict[str, str]:
        """How each heritability and repeatability follows from the (co)variances."""
        return {
            f"{kind} {label}": formula_of(ratio, self.layout)
            for kind, own in self._definitions.items()
            for label, ratio in own.items()
        }

    def correlations(self, term: str) -> Estimate:
        """Among a term's effects. They are zero for an effect without variance."""
        size = len(self.model.effects(term))
        matrix, rates = self.layout.matrices(self.uncertainty.values)[term], self._rates[term]
        variance = np.where(np.diag(matrix) > 0, np.diag(matrix), np.inf)
        scale = np.sqrt(np.outer(variance, variance))
        relative = rates[range(size), range(size)] / variance[:, None]
        correlations = matrix / scale
        through_covariance = rates / scale[..., None]
        through_variances = correlations[..., None] * (relative[:, None] + relative) / 2
        return self._propagate(correlations, through_covariance - through_variances)

    @cached_property
    def _rates(self) -> dict[str, Numbers]:
        """The derivative of each matrix in each parameter."""
        return self.layout.matrices(np.eye(len(self.free)))

    @cached_constant
    def _definitions(self) -> dict[str, dict[str, Ratio]]:
        return ratios_of(with_parameters(self.model, self.variances), self.variances)

    @cached_constant
    def _ratios(self) -> dict[str, dict[str, Estimate]]:
        return {
            kind: {label: self.of_ratio(ratio) for label, ratio in own.items()}
            for kind, own in self._definitions.items()
        }

    def of_ratio(self, ratio: Ratio) -> Estimate:
        if ratio.scales:
            return self.estimate(ratio.of)

        def slopes_of(weights: Weights) -> Numbers:
            return np.sum([np.tensordot(w, self._rates[n], 2) for n, w in weights.items()], axis=0)

        matrices = self.layout.matrices(self.uncertainty.values)
        bottom = total_of(ratio.bottom, matrices)
        value = total_of(ratio.top, matrices) / bottom
        return self._propagate(
            value, (slopes_of(ratio.top) - value * slopes_of(ratio.bottom)) / bottom
        )

    def _propagate(self, value: Numbers, slopes: Numbers) -> Estimate:
        """The delta method. `slopes` has a last axis over the parameters."""
        uncertainty = self.uncertainty
        is_estimated = (np.diag(uncertainty.covariance) > 0) | uncertainty.unidentified
        slopes = np.where(is_estimated, slopes, 0)
        is_estimable = ~self._moves_where_flat(slopes)

        def error(covariance: HostMatrix) -> Numbers:
            variance = np.maximum((slopes @ covariance * slopes).sum(axis=-1), 0)
            return np.where(is_estimable, np.sqrt(variance), np.nan)[()]

        value = np.asarray(value)[()]
        return Estimate(value, error(uncertainty.covariance), error(uncertainty.monte_carlo))

    def _moves_where_flat(self, slopes: Numbers) -> HostMask:
        """Whether a quantity changes along a direction in which the likelihood does not."""
        flat = self.uncertainty.confounded.T
        steepness = np.linalg.norm(slopes * self._scale, axis=-1)
        lengths = np.linalg.norm(flat / self._scale[:, None], axis=0)
        return (abs(slopes @ flat) > 0.01 * steepness[..., None] * lengths).any(axis=-1)

    @cached_property
    def _scale(self) -> Numbers:
        rows, columns = self.layout.places
        diagonal = np.diag(self.layout.joint(self.uncertainty.values))
        named = self.uncertainty.values[len(rows) :]
        scale = np.concatenate([np.sqrt(diagonal[rows] * diagonal[columns]), abs(named)])
        return np.where(scale > 0, scale, 1)

    def _by_term(self, vector: Numbers) -> ByTerm:
        values, result = self.layout.unpacked(vector), ByTerm()
        for term, name, shape, _ in self.layout.named or ():
            own = values[f"{term}.{name}"]
            result.setdefault(term, {})[name] = own.copy() if shape else float(own)
        return result

    def __repr__(self) -> str:
        from jaxblup.inference.summary import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from jaxblup.inference.summary import as_html

        return as_html(self)


storable(Fit, Layout, Named, Uncertainty)
