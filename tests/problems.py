"""Random combinations of every kind of term, with their dense design written out by hand."""

import warnings
from typing import NamedTuple

import numpy as np
from dense import (
    Problem,
    Term,
    indicators,
    names,
    pedigree_table,
    random_covariance,
    random_parents,
    tabular,
    with_response,
)

import jaxblup as jb
from jaxblup.exact.solution import exact_solution
from jaxblup.model.named import at_variances

GENETIC = ("direct", "maternal", "regression", "sire", "sire_mgs")


class Shape(NamedTuple):
    """The parts of a model that `random_problem` would otherwise draw."""

    terms: tuple[str, ...]  # those of each trait, beside the mean and the genetic term
    diagonal_litter: bool = False
    residual_classes: bool = False
    record_weights: bool = False


# Each new shape of model costs seconds of compiling for every program that meets it. So tests of
# the iterative route take one of these, which between them have every feature.
CATALOGUE = {
    "maternal": {
        "shape": Shape(("factor(pen) age litter", "factor(herd)"), residual_classes=True),
        "groups": "fixed",
        "trait_weights": True,
    },
    "regression": {
        "shape": Shape(("factor(herd) pe", "factor(herd) factor(pen) pe"), record_weights=True),
        "groups": "random",
    },
    "sire_mgs": {
        "shape": Shape(("age pe", "litter"), diagonal_litter=True, record_weights=True),
        "groups": False,
    },
}


def catalogue_problem(genetic, seed=0, **options):
    """Two traits in the catalogue's shape for this genetic term. The seed, the heritability and
    the scales change only the data, so they need no new program."""
    defaults = {"traits": 2, "genetic": genetic, "heritability": 0.4, "scales": [1, 1]}
    return random_problem(seed, **(defaults | CATALOGUE[genetic] | options))


def host_solution(model, variances):
    """The solution from an exact factor, which compiles nothing. It serves a test whose subject
    is not the iterative solver."""
    return exact_solution(*at_variances(model, variances), None)


def random_problem(
    seed,
    *,
    traits=None,
    genetic=None,
    heritability=None,
    groups=None,
    records=90,
    animals=30,
    scales=None,
    trait_weights=False,
    shape=None,
):
    """What is not given is drawn. `groups` is False, "fixed" or "random"."""
    rng = np.random.default_rng(seed)

    def has(chance, given):
        return given if shape else rng.random() < chance

    traits = traits or int(rng.integers(1, 4))
    genetic = genetic or GENETIC[seed % len(GENETIC)]
    heritability = heritability or [1e-4, 0.3, 0.99][seed % 3]
    groups = [False, False, "fixed", "random"][seed % 4] if groups is None else groups
    parents = random_parents(rng, animals)
    animal = rng.integers(4, animals, records)
    sire, dam = parents[animal].T
    mgs = np.where(dam >= 0, parents[dam, 0], -1)
    herd, pen, litter = (rng.integers(0, count, records) for count in (4, 3, 9))
    age, day = rng.normal(size=records), rng.uniform(5, 305, records)
    data = {"id": names(animal), "sire": names(sire), "dam": names(dam), "mgs": names(mgs)}
    data |= {"herd": herd, "pen": pen, "litter": litter, "age": age, "day": day}

    def of(codes):
        return indicators(codes, animals)

    t = 2 * (day - day.min()) / (day.max() - day.min()) - 1
    genetic_terms = {
        "direct": ("animal(id)", [of(animal)]),
        "maternal": ("animal(id, dam)", [of(animal), of(dam)]),
        "regression": (
            "animal(legendre(day, 1) | id)",
            [of(animal) * 0.5**0.5, of(animal) * 1.5**0.5 * t[:, None]],
        ),
        "sire": ("animal(sire)", [of(sire)]),
        "sire_mgs": ("sire_mgs(sire, mgs)", [of(sire) + of(mgs) / 2]),
    }
    main, used = "sire" if genetic == "sire_mgs" else "animal", np.unique(animal)
    diagonal = has(0.5, shape and shape.diagonal_litter)
    option = ', cov="diagonal"' * diagonal
    random = {
        main: genetic_terms[genetic],
        "pe": ("pe(id)", [of(animal)[:, used]]),
        "litter": (
            f"iid(1 + age | litter{option})",
            [indicators(litter), indicators(litter) * age[:, None]],
        ),
    }
    pedigree, options = pedigree_table(parents, rng), {}
    terms = {
        main: Term(names(range(animals)), tabular(parents), []),
        "pe": Term(names(used), np.eye(len(used)), []),
        "litter": Term([str(x) for x in np.unique(litter)], np.eye(len(np.unique(litter))), []),
    }
    if groups:
        pedigree, options = _with_groups(terms[main], parents, groups, rng)

    fixed_terms = {
        "factor(herd)": indicators(herd),
        "factor(pen)": indicators(pen),
        "age": age[:, None],
    }
    equations, fixed = [], []
    for trait in range(traits):
        wanted = shape.terms[trait].split() if shape else []
        own = [name for name in fixed_terms if has(0.6, name in wanted)]
        fixed.append(np.hstack([np.ones((records, 1)), *(fixed_terms[name] for name in own)]))
        for name, (text, designs) in random.items():
            if name == main or has(0.45, name in wanted):
                own.append(text)
                terms[name].effects += [(trait, design) for design in designs]
                regression = [np.full(records, 0.5**0.5), 1.5**0.5 * t]
                whole = [np.full(records, 1.5 if genetic == "sire_mgs" else 1.0)] * 2
                regressors = regression if genetic == "regression" else whole
                terms[name].regressors += regressors[: len(designs)]
        equations.append(f"y{trait} ~ {' + '.join(own)}")
    terms = {name: term for name, term in terms.items() if term.effects}

    y = np.where(rng.random((records, traits)) < 0.3, np.nan, 0)
    y[np.arange(records), rng.integers(0, traits, records)] = 0
    if traits > 2:  # two traits that are never seen together
        y[~np.isnan(y[:, 0]), 1] = np.nan
    scale = 1e6 ** (rng.random(traits) < 0.3) if scales is None else np.array(scales, float)
    variances = {}
    for name, term in terms.items():
        own = scale[[trait for trait, _ in term.effects]]
        matrix = random_covariance(rng, len(own)) * np.outer(own, own)
        matrix *= heritability if name == main else 1 - heritability
        variances[name] = np.diag(np.diag(matrix)) if name == "litter" and diagonal else matrix
    problem = Problem("; ".join(equations), data, y, fixed, terms, variances)
    problem.options = {"pedigree": _read(pedigree, options)}
    classes = ["residual"]
    if has(0.4, shape and shape.residual_classes):
        data["parity"] = problem.classes = rng.choice(["first", "later"], records)
        problem.options["residual_by"], classes = "parity", ["residual:first", "residual:later"]
    if has(0.5, shape and shape.record_weights):
        data["weight"] = problem.weights = rng.uniform(0.3, 3, records)
        problem.options["weights"] = "weight"
    if trait_weights:
        problem.weights = rng.uniform(0.1, 10, y.shape)
        data |= {
            f"w{t}": np.where(np.isnan(y[:, t]), 0, w) for t, w in enumerate(problem.weights.T)
        }
        problem.options["weights"] = {f"y{t}": f"w{t}" for t in range(traits)}
    for name in classes:
        variances[name] = (
            (1 - heritability) * random_covariance(rng, traits) * np.outer(scale, scale)
        )
    problem.main = main
    return with_response(problem, rng)


def _with_groups(term, parents, kind, rng):
    labels, animals = ["G0", "G1", "G2"], len(parents)
    group = rng.integers(0, 3, parents.shape)
    group[:3, 0] = range(3)
    q = np.zeros((animals, 3))
    for i in range(animals):
        q[i] = sum(q[p] if p >= 0 else np.eye(3)[g] for p, g in zip(parents[i], group[i])) / 2
    sides = [
        [f"a{p}" if p >= 0 else labels[g] for p, g in zip(*side)]
        for side in zip(parents.T, group.T)
    ]
    if kind == "fixed":
        term.groups = q
    else:
        term.kinship = term.kinship + 0.7 * q @ q.T
    options = {"groups": labels, "group_variance": 0.7 if kind == "random" else None}
    return {"id": names(range(animals)), "sire": sides[0], "dam": sides[1]}, options


def _read(pedigree, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.PedigreeWarning)
        return jb.read_pedigree(pedigree, **options)


def on_the_stated_base(problem):
    """Drop the groups that the manual sets to zero: for each effect the one that contributes most
    to the records, if the other fixed effects hold its regressor.

    Breeding values with fixed groups are defined only once a base is chosen. This fails if any
    other group is not estimable, since the manual does not say which of those go.
    """
    for term in (term for term in problem.terms.values() if term.groups is not None):
        free, columns = [], list(problem.fixed)
        for (trait, design), regressor in zip(term.effects, term.regressors):
            seen = ~np.isnan(problem.y[:, trait])
            weights = 1.0 if problem.weights is None else problem.weights.T
            root = np.sqrt(np.broadcast_to(weights, problem.y.T.shape)[trait])
            shares = design @ term.groups
            own = np.ones(shares.shape[1], bool)
            total = design.sum(axis=1)
            if np.mean(abs(total - regressor)[seen] > 1e-9) < 0.1:  # a few unknown dams, say
                total = regressor
            if _rank(seen, problem.fixed[trait], total) == _rank(seen, problem.fixed[trait]):
                own[((root * seen) @ abs(shares)).argmax()] = False
            before = _rank(seen, columns[trait])
            columns[trait] = np.column_stack([columns[trait], shares[:, own]])
            assert _rank(seen, columns[trait]) == before + own.sum()
            free.append(own)
        term.free = np.concatenate(free)
    return problem


def _rank(rows, *columns):
    return np.linalg.matrix_rank(np.column_stack(columns)[rows], 1e-8)


def assert_same_blocks(problem, model, blocks, answer, tolerance):
    """Each term's PEV blocks, on the scale of correlations."""
    for name in problem.terms:
        expected = answer.blocks(name)
        scale = np.sqrt(np.einsum("iaa->ia", expected))
        gap = problem.ours(model, name, blocks[name]) - expected
        scaled = gap / scale[:, None] / scale[..., None]
        np.testing.assert_allclose(scaled, 0, atol=tolerance, err_msg=problem.formula)
