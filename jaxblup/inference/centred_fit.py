"""A fit that was made with centred regressors, reported in the user's own coordinates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxblup.arrays import HostMatrix, HostVector
from jaxblup.codec import storable
from jaxblup.inference.fit import Estimate, Fit, Numbers
from jaxblup.inference.profile import Interval
from jaxblup.inference.quantities import named
from jaxblup.model.centring import Centring
from jaxblup.model.model import Model
from jaxblup.model.variances import Variances


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CentredFit(Fit):
    """Errors of derived quantities come from the centred fit. In the user's coordinates the
    estimates are so highly correlated that their covariance matrix has lost the digits for that."""

    centred: Fit
    centring: Centring
    by_centred: HostMatrix  # the derivative of each reported value in each centred one

    def profile(
        self, quantity: str | Callable[[Variances], ArrayLike], level: float = 0.95
    ) -> Interval:
        is_named = isinstance(quantity, str)
        function: Any = named(quantity, self.layout, self._definitions) if is_named else quantity  # type: ignore[arg-type]
        return self.centred.profile(lambda values: function(self.centring.to_given(values)), level)

    def _propagate(self, value: Numbers, slopes: Numbers) -> Estimate:
        return self.centred._propagate(value, slopes @ self.by_centred)


def in_given_coordinates(centred: Fit, centring: Centring, model: Model) -> Fit:
    """The fit of `model`, from that of its centred form."""
    if not centring.bases:
        return centred
    layout, found = centred.layout, centred.uncertainty
    slopes = np.eye(layout.count)
    slopes[: len(layout.entries)] = layout.vector(centring.to_given(layout.matrices(slopes)))
    uncertainty = found._replace(
        values=slopes @ found.values,
        covariance=slopes @ found.covariance @ slopes.T,
        monte_carlo=slopes @ found.monte_carlo @ slopes.T,
        confounded=found.confounded @ slopes.T,
        unidentified=(slopes != 0) @ found.unidentified,
    )
    history = [one | {"variances": centring.to_given(one["variances"])} for one in centred.history]
    parts = {field.name: getattr(centred, field.name) for field in fields(Fit)}
    parts |= {"model": model, "uncertainty": uncertainty, "history": history}
    return CentredFit(**parts, centred=centred, centring=centring, by_centred=slopes)


def sampling_variance(fit: Fit, slopes: HostVector) -> float:
    """The delta method's variance of a quantity with these derivatives in the reported values."""
    if isinstance(fit, CentredFit):
        return sampling_variance(fit.centred, slopes @ fit.by_centred)
    return float(slopes @ fit.uncertainty.covariance @ slopes)


storable(CentredFit, Centring)
