"""What the summary and the warnings say of the traits that are not Gaussian."""

from dataclasses import replace

import numpy as np

from jaxblup.exceptions import AliasingWarning, DataWarning, ModelWarning, listing, warn
from jaxblup.model.extremes import without_extremes
from jaxblup.model.model import Model
from jaxblup.model.null_space import fixed_codings
from jaxblup.model.terms import Family

_LEVELS_NAMED = 20


def with_outcome_notes(model: Model) -> Model:
    if not model.families:
        return model
    notes = [_kind(model, trait, family) for trait, family in model.non_gaussian.items()]
    notes += _apart(model) + _extreme_levels(model) + _lost_groups(model)
    for trait in model.non_gaussian:
        _warn_of_weights(model, trait)
    about = replace(model.description, notes=(*model.description.notes, *notes))
    return replace(model, description=about)


def _kind(model: Model, trait: int, family: Family) -> str:
    y = np.asarray(model.y)[np.asarray(model.order), trait]
    weights = model.residual.host_weights[:, trait] * ~np.isnan(y)
    start = f"{model.traits[trait]}: {family.name}, {family.link} link"
    if family.classes:
        counts = (weights @ (y == y.dtype.type(value)) for value in family.values)
        each = (f"{name} ({count:,.10g})" for name, count in zip(family.classes, counts))
        return f"{start}; classes in order, with their counts: {' < '.join(each)}"
    sizes = np.ones(len(y)) if model.sizes is None else np.asarray(model.sizes)[:, trait]
    unit = "trials" if family.name == "binomial" else f"of '{family.size}'"
    within = f"{weights @ sizes:,.10g} {unit if family.size else 'records'}"
    return f"{start}; {weights @ np.nan_to_num(y):,.10g} counted in {within}"


def _apart(model: Model) -> list[str]:
    """The residual covariances that the model lacks."""
    others, traits = model.non_gaussian, model.traits
    gaussian = [name for trait, name in enumerate(traits) if trait not in others]
    alone = [traits[trait] for trait, family in others.items() if not family.may_covary]
    notes = []
    if len(others) > 1:
        given = f", given {listing(gaussian)}" * bool(gaussian)
        notes.append(
            f"the residuals of {listing(traits[t] for t in others)} are uncorrelated{given}"
        )
    if alone and gaussian:
        notes.append(f"{listing(alone)}: no residual covariance with {listing(gaussian)}")
    single = [traits[t] for t, own in others.items() if own.link == "logit" and not own.size]
    if single and gaussian:
        warn(
            f"With the logit link, {listing(single)} can have no residual covariance with "
            f'{listing(gaussian)}. Write link="probit" to give it one.',
            ModelWarning,
        )
    return notes


def _extreme_levels(model: Model) -> list[str]:
    extremes, notes = without_extremes(model)[1], []
    for trait, family in model.non_gaussian.items():
        named = []
        for coding, rows in fixed_codings(model):
            sides = extremes.levels[rows, trait]
            for side, sign in ((-1, "-inf"), (1, "inf")):
                if (sides == side).any():
                    levels = listing(coding.labels().filter(sides == side), _LEVELS_NAMED)
                    named.append(f"{coding.name} {levels} ({sign})")
        if named:
            how = "count zero" if family.name == "poisson" else "lie in one extreme class"
            notes.append(
                f"{model.traits[trait]}: {np.count_nonzero(extremes.levels[:, trait]):,} fixed "
                f"level(s) have no finite estimate, as their records all {how}: "
                f"{'; '.join(named)}. Their {np.count_nonzero(extremes.records[:, trait]):,} "
                "record(s) say nothing of the other effects, and are left out of those"
            )
            warn(f"{notes[-1]}. To use them, join levels or make the factor random.", DataWarning)
    return notes


def _lost_groups(model: Model) -> list[str]:
    is_lost = np.asarray(model.fixed.free) & ~np.asarray(without_extremes(model)[0].fixed.free)
    pedigree, notes = model.description.pedigree, []
    for groups in model.fixed.groups:
        for place, trait in groups.cells:
            if pedigree and (own := is_lost[groups.rows(place), trait]).any():
                notes.append(
                    f"{model.traits[trait]}: without the extreme levels, the group(s) "
                    f"{listing(np.array(pedigree.groups)[own])} cannot be estimated, and are zero"
                )
                warn(f"{notes[-1]}.", AliasingWarning)
    return notes


def _warn_of_weights(model: Model, trait: int) -> None:
    """Those that were probably meant as precisions."""
    seen = np.asarray(model.residual.seen)[np.asarray(model.residual.pattern), trait]
    weights = model.residual.host_weights[seen, trait]
    if (weights == 1).all():
        return
    genetic = [t for t in model.terms if model.description.terms[t.name].is_genetic]
    counts = [np.bincount(np.asarray(term.incidences[0].index)[seen]) for term in genetic]
    if (weights % 1).any() or any(own.max() == 1 for own in counts):
        warn(
            f"The weights of '{model.traits[trait]}' are frequencies: a weight of 2 counts as two "
            "records of that animal that agree, which raises the heritability. If they are "
            "precisions, give them to Gaussian traits alone.",
            ModelWarning,
        )
