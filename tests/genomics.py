"""Dense G and H, and the checks that every genomic term must pass."""

from dataclasses import dataclass

import jax
import numpy as np
import scipy.optimize
from dense import Answer, Problem, Term, indicators, names, random_parents, tabular, with_response

import jaxblup as jb

KEY = jax.random.key(0)


def scale_of(doses):
    means = np.nanmean(doses, axis=0)
    return (means * (1 - means / 2)).sum()


def centred(doses):
    return np.nan_to_num(doses - np.nanmean(doses, axis=0)) / np.sqrt(scale_of(doses))


def random_doses(rng, animals, markers, fractions=False):
    doses = rng.binomial(2, rng.uniform(0.2, 0.8, markers), (animals, markers)).astype(float)
    doses = np.clip(doses + rng.normal(0, 0.1, doses.shape), 0, 2).round(3) if fractions else doses
    doses[rng.random(doses.shape) < 0.05] = np.nan
    doses[1], doses[:, 0] = doses[0], 2  # a clone, and a monomorphic marker
    return doses


def problem_for(term, name, kinship, rng, traits=1, **options):
    levels, animal = len(kinship), rng.integers(3, len(kinship), 80)
    variances = {name: np.array([[2, 0.5], [0.5, 1]])[:traits, :traits], "residual": np.eye(traits)}
    problem = Problem(
        f"[{', '.join(f'y{t}' for t in range(traits))}] ~ {term}",
        {"id": names(animal)},
        np.zeros((80, traits)),
        [np.ones((80, 1))] * traits,
        {
            name: Term(
                names(range(levels)),
                kinship,
                [(t, indicators(animal, levels)) for t in range(traits)],
            )
        },
        variances,
        options,
    )
    return with_response(problem, rng)


def assert_everything_agrees(problem, name, sampled=True):
    model, answer = problem.build(), Answer(problem)
    solution = jb.blup(model, problem.variances)
    np.testing.assert_allclose(
        problem.ours(model, name, solution.effects[name]), answer.effects(name), atol=1e-6
    )
    exact = jb.pev(model, problem.variances, method="exact", blocks=True)
    np.testing.assert_allclose(
        problem.ours(model, name, exact.blocks[name]), answer.blocks(name), atol=1e-8
    )
    np.testing.assert_allclose(
        problem.ours(model, name, exact.prior[name]).T.ravel(), np.diag(answer.prior[name])
    )
    if sampled:
        errors = jb.pev(model, problem.variances, key=KEY, method="nf2", samples=1000)
        assert (abs(errors.pev[name] - exact.pev[name]) < 5 * errors.standard_error[name]).all()
    if sampled and model.has_guide:
        errors = jb.pev(model, problem.variances, key=KEY, method="guided", samples=200)
        assert (abs(errors.pev[name] - exact.pev[name]) < 5 * errors.standard_error[name]).all()
    return model, solution


def assert_reml_agrees(problem, model, name):
    def deviance(v):
        return -Answer(problem, {name: v[0], "residual": v[1]}).loglik

    best = scipy.optimize.minimize(deviance, [1, 1], bounds=[(1e-6, None)] * 2, tol=1e-12).x[0]
    exact, sampled = jb.reml(model, method="exact"), jb.reml(model, key=KEY, method="ai")
    assert abs(exact.variances[name] - best) < 0.01 * exact.standard_errors[name]
    assert abs(sampled.variances[name] - best) < 4 * sampled.monte_carlo_errors[name]


@dataclass
class Genotyped:
    """Sixty animals, of which those in `rows` have `doses`."""

    rng: np.random.Generator
    parents: np.ndarray
    rows: np.ndarray
    doses: np.ndarray

    @classmethod
    def random(cls, seed, genotyped=35):
        rng = np.random.default_rng(seed)
        parents, rows = random_parents(rng, 60), rng.permutation(60)[:genotyped]
        doses = random_doses(rng, max(genotyped, 2), 25)[:genotyped]
        return cls(rng, parents, rows, doses if genotyped > 1 else np.ones((1, 3)))

    def pedigree(self, group_of=None):
        """Groups are written -1, -2 and so on."""
        table = {"id": names(range(60))}
        for side, column in enumerate(("sire", "dam")):
            groups = [None] * 60 if group_of is None else [str(-1 - g) for g in group_of[:, side]]
            table[column] = [a or g for a, g in zip(names(self.parents[:, side]), groups)]
        return table

    def options(self, group_of=None, **reading):
        genotypes = jb.read_genotypes(self.doses, ids=names(self.rows), **reading)
        return {"pedigree": self.pedigree(group_of), "genotypes": genotypes}

    def fractions(self, group_of):
        q = np.zeros((60, group_of.max() + 1))
        for animal, side in np.ndindex(60, 2):
            parent, group = self.parents[animal, side], group_of[animal, side]
            q[animal] += (q[parent] if parent >= 0 else np.eye(q.shape[1])[group]) / 2
        return q

    def h(self, blend, tune, g=None):
        a, z = tabular(self.parents), centred(self.doses)
        block = a[np.ix_(self.rows, self.rows)]
        g = (1 - blend) * (z @ z.T if g is None else g) + blend * block
        if tune:
            means = [
                [m.diagonal().mean(), m[~np.eye(len(m), dtype=bool)].mean()] for m in (g, block)
            ]
            slope, level = np.polyfit(*means, 1)
            g = level + slope * g
        return joined(a, self.rows, g)


def joined(a, rows, g):
    """H, by Legarra, Aguilar and Misztal's regression."""
    block = a[np.ix_(rows, rows)]
    regression = np.linalg.solve(block, a[rows]).T
    return a + regression @ (g - block) @ regression.T
