"""What a table of adjusted means says in words: why a mean is empty, and what the others hold."""

from collections.abc import Iterable

import numpy as np

from jaxblup.arrays import HostMask
from jaxblup.exceptions import listing
from jaxblup.model.extremes import without_extremes
from jaxblup.model.functions import Functions
from jaxblup.results.nesting import COVARIATE
from jaxblup.results.recipes import Recipe

NOT_CONNECTED = (
    "The design confounds it with other fixed terms, or does not connect it. Drop one of the "
    "confounded terms, or make it random."
)
_LACKS_A_CELL = (
    "It needs a combination of levels that has no records. Ask for the means of the cells, or drop "
    "the interaction. For a control beside a factorial, add a factor that tells the two apart."
)


def reasons_for_empty_means(
    recipe: Recipe, functions: Functions, is_whole: HostMask
) -> list[str | None]:
    """The reason why each mean and its differences cannot be estimated, or None if they can."""
    model = recipe.model
    sides = np.asarray(without_extremes(model)[1].levels)
    is_low, is_high = ((functions @ (1.0 * (sides == s)).reshape(-1, 1))[:, 0] > 0 for s in (-1, 1))
    family = model.non_gaussian.get(recipe.trait)
    low = "count zero" if family and family.name == "poisson" else "lie in the lowest class"
    infinite = (
        "It has no finite estimate{}, as it needs a fixed level whose records all {}. Join levels, "
        "or make the factor random."
    )
    reasons = np.select(
        [is_low & is_high, is_low, is_high, ~is_whole],
        [
            infinite.format("", "lie in one extreme class"),
            infinite.format(" (-inf)", low),
            infinite.format(" (inf)", "lie in the highest class"),
            _LACKS_A_CELL,
        ],
        "",
    )
    return [reason or None for reason in reasons.tolist()]


def remark_on_all_means(recipe: Recipe) -> str | None:
    """How the means depart from a plain average over all other factors, if they do."""
    nesting, term = recipe.averaging.nesting, ":".join(recipe.kept)
    inner = [
        name
        for name in nesting.factors
        if name not in (*recipe.kept, *nesting.determined)
        and set(nesting.outer_in_means(name)) & set(recipe.kept)
    ]
    remarks = []
    if included := [*nesting.determined, *inner]:
        remarks.append(
            f"Each mean includes the effects of {_names(included)} that go with its level of "
            f"{term}, and so do the differences."
        )
    if any(found.by[0] not in nesting.factors for found in nesting.determined.values()):
        remarks.append("The term's predicted effects compare its levels without them.")
    if nesting.passed_over:
        remarks.append(
            f"The means are adjusted for {_names(nesting.passed_over)}, of which each recorded "
            f"level of {term} has only one value."
        )
        if factors := [name for name in nesting.passed_over if name in nesting.factors]:
            remarks.append(f'Those of "{factors[0]}:{term}" include the effect of {factors[0]}.')
    for name in recipe.outer_random_terms:
        remarks.append(
            f"The means leave out the random effect of {name}, although each level of {term} has "
            f'only one. Those of "{name}:{term}" include it.'
        )
    for name, levels in recipe.averaging.left_out.items():
        remarks.append(
            f"The average over {name} leaves out {listing(levels)}, for want of a finite estimate."
        )
    return " ".join(remarks) or None


def _names(columns: Iterable[str]) -> str:
    return listing(dict.fromkeys(name.removeprefix(COVARIATE) for name in columns))
