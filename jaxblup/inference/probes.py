"""The sampled log-likelihood of a Monte Carlo fit."""

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxblup.arrays import HostVector, to_host
from jaxblup.estimation.likelihood import probe_arguments
from jaxblup.estimation.sampled_likelihood import precompile, sampled_likelihood
from jaxblup.model.model import Model
from jaxblup.model.named import at_variances
from jaxblup.model.variances import Variances
from jaxblup.solve.blup import report_status
from jaxblup.solve.equations import is_large

_SAMPLES, _SAMPLES_IF_LARGE = 64, 16
_TOLERANCE = 1e-4  # the value's error goes with its square


def probed(model: Model, variances: Variances, key: PRNGKeyArray) -> HostVector | None:
    """Each probe's estimate; None, with a warning, if a solve fails."""
    _, (values, status) = sampled_likelihood(*_arguments(model, variances, key))
    report_status(status, "A solve for the likelihood")
    return None if int(status) else to_host(values)


def precompile_probes(model: Model, variances: Variances, key: PRNGKeyArray) -> None:
    """Any variances will do."""
    precompile(*_arguments(model, variances, key))


def _arguments(model: Model, variances: Variances, key: PRNGKeyArray) -> tuple:
    samples = _SAMPLES_IF_LARGE if is_large(model) else _SAMPLES
    return probe_arguments(*at_variances(model, variances), key, samples, _TOLERANCE)


def error_of_mean(values: HostVector) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))
