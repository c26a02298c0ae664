"""A solution that compiles no program, for tests whose subject is not the iterative solver."""

from jaxblup.exact.solution import exact_solution
from jaxblup.model.named import at_variances


def host_solution(model, variances):
    """What `blup` gives, from the exact factor, as the command has it for a small model."""
    return exact_solution(*at_variances(model, variances), None)
