"""The model, the start and the held values of REML, with distant regressors centred."""

from typing import NamedTuple

import numpy as np

from jaxblup.arrays import HostMatrix, is_concrete, on_device
from jaxblup.build.origins import warn_of_origin
from jaxblup.estimation.held import formed_terms, held_values
from jaxblup.estimation.layout import Layout
from jaxblup.estimation.start import checked_start
from jaxblup.model.centring import FAR_FROM_ZERO, Centring, distance_from_zero
from jaxblup.model.model import Model
from jaxblup.model.named import by_key
from jaxblup.model.variances import GivenVariances


class CentredProblem(NamedTuple):
    centring: Centring
    model: Model
    start: GivenVariances | None
    fixed: GivenVariances | None


def centred_problem(
    model: Model, start: GivenVariances | None, fixed: GivenVariances | None
) -> CentredProblem:
    """A term stays as it is if all its G is held, or if centring would change what is held."""
    centring = Centring.of(model)
    if not centring.bases:
        return CentredProblem(centring, model, start, fixed)
    start, fixed = (by_key(model, {} if given is None else given) for given in (start, fixed))
    layout = Layout.of(model, formed_terms(model, fixed)).without_formed()
    held = layout.matrices(held_values(model, layout, fixed))
    left_out = []
    for name in (name for name in centring.bases if name in fixed):
        inverse, is_free = centring.inverses[name], np.isnan(held[name])
        if not (is_free.any() and is_concrete(inverse)):
            left_out.append(name)
        elif _mixes_free_with_held(np.asarray(inverse), held[name]):
            term, about = model.term(name), model.description.terms[name]
            if distance_from_zero(term, about, model.residual.host_observed) > FAR_FROM_ZERO:
                warn_of_origin(name, about, "A part of its G is held, so the fit")
            left_out.append(name)
    centring = Centring.of(model, left_out) if left_out else centring
    for name in centring.bases.keys() & fixed.keys():
        centred = centring.to_centred({name: np.nan_to_num(held[name])})[name]
        fixed[name] = np.where(np.isnan(held[name]), np.nan, centred)
    for name in centring.bases.keys() & start.keys():
        start |= centring.to_centred({name: checked_start(model, {name: start[name]})[name]})
    centred_model = centring.model(model)
    return CentredProblem(centring, on_device(centred_model), start, fixed)


def _mixes_free_with_held(inverse: HostMatrix, held: HostMatrix) -> bool:
    """Whether a held entry of G* = B⁻¹ G B⁻ᵀ would depend on an entry of G that is estimated."""
    reaches, is_free = inverse != 0, np.isnan(held)
    return bool((reaches @ is_free @ reaches.T & ~is_free).any())
