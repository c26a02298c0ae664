"""The heritability of Cullis, Smith and Coombes (2006), from the errors of differences.

Among n levels with the covariance C, the mean variance of a difference is
2 (tr C − 1' C 1 / n) / (n − 1). That takes their PEV and one solve.
"""

import numpy as np
import scipy.sparse as sp
from jaxtyping import PRNGKeyArray

from jaxblup.arrays import to_host
from jaxblup.exceptions import InputError, one_of
from jaxblup.inference.analysis import Analysis
from jaxblup.inference.overdispersion import warn_of_overdispersion_in
from jaxblup.model.functions import Functions, of_trait
from jaxblup.model.matrices import effect_matrix
from jaxblup.model.named import structure_values
from jaxblup.reliability.pev import pev


def generalised_heritability(
    analysis: Analysis, term: str | None, effect: str | None, key: PRNGKeyArray | None
) -> float:
    model, random_term = analysis.model, analysis.model.term(term)
    if any(groups.term == random_term.name for groups in model.fixed.groups):
        raise InputError(
            "Fixed genetic groups have no variance, so there is no generalised heritability with "
            "them. Make them random."
        )
    place = random_term.labels.index(one_of("effect", effect, random_term.labels))
    has_records = 1.0 * (
        analysis.used[:, random_term.traits[place]] @ abs(effect_matrix(random_term, place)) > 0
    )
    count, variance = has_records.sum(), to_host(analysis.variances[random_term.name])[place, place]
    if count < 2:
        raise InputError(
            f"'{random_term.name}' needs two levels with records to have a difference."
        )
    if not variance:
        return 0.0
    if analysis.fit and model.families and analysis.is_exact:
        warn_of_overdispersion_in(analysis.fit, random_term.name, analysis.memory)
    variances = analysis.variances | structure_values(model)
    errors = pev(model, variances, key=key, solution=analysis.solution)
    summed = of_trait(sp.csr_array(has_records[None]), place, random_term.effects)
    of_sum = analysis.error_variances(Functions.of(model, None, {random_term.name: summed}))[0]
    unexplained = has_records @ to_host(errors.pev[random_term.name])[:, place] - of_sum / count
    prior_of_sum = (
        variance * has_records @ random_term.structure.host_matvec(has_records[:, None])[:, 0]
    )
    whole = has_records @ to_host(errors.prior[random_term.name])[:, place] - prior_of_sum / count
    return float(np.clip(1 - unexplained / whole, 0, 1))
