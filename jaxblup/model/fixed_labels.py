"""What each row of a solution's fixed effects stands for."""

from jaxblup.model.description import Description
from jaxblup.model.fixed import Fixed

Label = tuple[str, str]  # a term, and one of its levels


def fixed_labels(fixed: Fixed, about: Description) -> tuple[Label | None, ...]:
    """The absorbed levels come first. Without an absorbed factor one unused row stands there."""
    first, absorbed = len(fixed.absorbed_free), about.fixed.absorbed
    labels: list[Label | None] = [None] * (first + len(fixed.free))
    starts = [first + term.offset for term in fixed.terms]
    for coding, start in [(absorbed, 0), *zip(about.fixed.codings, starts)]:
        if coding is not None:
            name = coding.name
            labels[start : start + coding.size] = [(name, level) for level in coding.labels()]
    names = about.pedigree.groups if about.pedigree else ()
    for groups in fixed.groups:
        for place, _ in groups.cells:
            start = first + groups.rows(place).start
            labels[start : start + groups.count] = [(f"{groups.term}:group", g) for g in names]
    return tuple(labels)
