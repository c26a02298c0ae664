"""Move each G just off the boundary, where a square root of G would lose its derivative."""

import numpy as np
from jax import lax

from jaxblup.arrays import Square, namespace, off_device, on_device
from jaxblup.model.model import Model
from jaxblup.model.random import RandomTerm
from jaxblup.model.variances import Variances

_NUDGE = 1e-10
_ROUNDINGS = 32  # a positive variance needs so many to move at all


def off_the_boundary(model: Model, variances: Variances) -> Variances:
    """The variances, with a little added to the diagonal of each G."""
    variances = off_device(variances)
    nudged = {term.name: _nudged(model, term, variances) for term in model.terms}
    return on_device(variances | nudged)


def _nudged(model: Model, term: RandomTerm, variances: Variances) -> Square:
    """A variance of zero takes its scale from its trait's residual and its regressor."""
    matrix = variances[term.name]
    residual = variances[(model.residual.replaced_by or model.residual.names)[0]].diagonal()[
        np.array(term.traits)
    ]
    reach: list = [1.0] * term.effects
    for part in term.incidences:
        if part.values is not None:
            squares = (off_device(part.values) ** 2).mean(axis=0)
            for _, effect, c in part.links:
                reach[effect] = squares[c]
    xp = namespace(variances, reach)
    from_residual = residual / xp.maximum(xp.asarray(reach), 1)
    share = max(_NUDGE, _ROUNDINGS * float(np.finfo(matrix.dtype).eps))
    amounts = xp.where(matrix.diagonal() > 0, share * matrix.diagonal(), _NUDGE * from_residual)
    nudge = xp.diag(amounts).astype(matrix.dtype)
    return matrix + (nudge if xp is np else lax.stop_gradient(nudge))
