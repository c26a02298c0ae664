"""The yardstick for traits in classes and counts: the log posterior written out, and maximised.

Its unknowns are a basis of the fixed effects, the standardised random effects and the thresholds.
It has no working model. Second derivatives are differences of the gradient.
"""

import numpy as np
import scipy.linalg
from dense import Answer
from problems import on_the_stated_base, random_problem
from scipy import stats

KINDS = {
    "gaussian": "{}",
    "binary": "ordinal({})",
    "ordinal": "ordinal({})",
    "logit": 'ordinal({}, link="logit")',
    "cases": "binomial({0}, n{0})",
    "probit cases": 'binomial({0}, n{0}, link="probit")',
    "count": "poisson({})",
    "rate": "poisson({0}, n{0})",
}
MAY_COVARY = ("gaussian", "binary", "ordinal")
DISTRIBUTIONS = {"logit": stats.logistic, "cases": stats.logistic}


def in_classes(seed, kinds, **options):
    """A random problem whose traits are of these kinds."""
    options = {"heritability": 0.3, "records": 160, "scales": [1] * len(kinds)} | options
    problem = random_problem(seed, traits=len(kinds), **options)
    rng, equations = np.random.default_rng(seed), problem.formula.split("; ")
    problem.kinds, problem.sizes = kinds, np.ones(problem.y.shape)
    for trait, (kind, y) in enumerate(zip(kinds, problem.y.T)):
        name, seen = f"y{trait}", ~np.isnan(y)
        z = ((y - np.nanmean(y)) / np.nanstd(y))[seen] + rng.normal(size=seen.sum())
        if "n{" in KINDS[kind]:
            problem.records[f"n{name}"] = problem.sizes[:, trait] = rng.integers(1, 7, len(y))
        size = problem.sizes[seen, trait]
        if kind in ("binary", "ordinal", "logit"):
            y[seen] = np.digitize(z, [0.1] if kind == "binary" else [-0.8, 0.2, 1.0])
        elif "cases" in kind:
            y[seen] = rng.binomial(size.astype(int), stats.norm.cdf(z / 2))
        elif kind != "gaussian":
            y[seen] = rng.poisson(size * np.exp(z / 2))
        equations[trait] = equations[trait].replace(name, KINDS[kind].format(name), 1)
    problem.formula = "; ".join(equations)
    _with_unit_residuals(problem)
    return on_the_stated_base(problem)


def _with_unit_residuals(problem):
    is_gaussian = np.array(problem.kinds) == "gaussian"
    may_covary = np.isin(problem.kinds, MAY_COVARY)
    kept = np.outer(is_gaussian, may_covary) | np.outer(may_covary, is_gaussian)
    for name in [name for name in problem.variances if name.startswith("residual")]:
        matrix = problem.variances.pop(name)
        scale = np.where(is_gaussian, 1, np.diag(matrix) ** -0.5)
        matrix = matrix * np.outer(scale, scale) * np.maximum(0.6 * kept, np.eye(len(kept)))
        problem.variances[name if is_gaussian.any() else "residual"] = matrix
    if not is_gaussian.any():
        problem.options.pop("residual_by", None)


class Posterior:
    def __init__(self, problem):
        self.problem, self.linear = problem, Answer(problem)
        linear, self.seen = self.linear, ~np.isnan(problem.y)
        _, values, directions = np.linalg.svd(linear.x, full_matrices=False)
        self.to_fixed = directions[values > 1e-9 * values[0]].T
        self.roots = {name: np.linalg.cholesky(prior) for name, prior in linear.prior.items()}
        parts = [linear.x @ self.to_fixed, *(linear.z[n] @ root for n, root in self.roots.items())]
        self.design, self.ends = np.hstack(parts), np.cumsum([part.shape[1] for part in parts])
        weights = 1.0 if problem.weights is None else problem.weights.T
        self.weights = np.broadcast_to(weights, problem.y.T.shape).T
        is_ordered = np.isin(problem.kinds, ("ordinal", "logit"))
        self.cuts = np.cumsum([0, *(np.nanmax(problem.y, axis=0).astype(int) - 1) * is_ordered])
        self._regress()
        self._maximise()

    def _regress(self):
        """Each record's precision among its Gaussian traits, and the others' regression on them."""
        problem, count = self.problem, len(self.problem.kinds)
        self.precision = np.zeros((len(problem.y), count, count))
        self.regression, self.spread = self.precision.copy(), np.ones(problem.y.shape)
        for r, has in enumerate(self.seen & (np.array(problem.kinds) == "gaussian")):
            own = "residual" in problem.variances
            matrix = problem.variances["residual" if own else f"residual:{problem.classes[r]}"]
            self.precision[r][np.ix_(has, has)] = np.linalg.inv(matrix[np.ix_(has, has)])
            self.regression[r] = matrix @ self.precision[r]
            self.spread[r] = np.sqrt(abs(1 - np.diag(self.regression[r] @ matrix)))

    def predictors(self, x):
        eta = np.zeros(self.seen.T.shape)
        eta[self.seen.T] = self.design @ x[: self.ends[-1]]
        return eta.T

    def thresholds(self, x, trait):
        return np.array([0, *x[self.ends[-1] :][self.cuts[trait] : self.cuts[trait + 1]]])

    def gradient(self, x):
        eta, root, y = self.predictors(x), np.sqrt(self.weights), np.nan_to_num(self.problem.y)
        e = (y - eta) * root
        t = eta + np.einsum("rab,rb->ra", self.regression, e) / root
        by_t, by_thresholds = np.zeros_like(eta), []
        for trait, kind in enumerate(self.problem.kinds):
            own, size = y[:, trait], self.problem.sizes[:, trait]
            copies, law = (self.weights * self.seen)[:, trait], DISTRIBUTIONS.get(kind, stats.norm)
            at, spread = t[:, trait], self.spread[:, trait]
            if kind in ("count", "rate"):
                by_t[:, trait] = copies * (own - size * np.exp(at))
            elif "cases" in kind:
                odds = own / law.cdf(at) - (size - own) / law.sf(at)
                by_t[:, trait] = copies * law.pdf(at) * odds
            elif kind != "gaussian":
                edges, own = (
                    np.array([-np.inf, *self.thresholds(x, trait), np.inf]),
                    own.astype(int),
                )
                low, high = (edges[own] - at) / spread, (edges[own + 1] - at) / spread
                share = copies / spread / (law.cdf(high) - law.cdf(low))
                below, above = share * law.pdf(low), share * law.pdf(high)
                by_t[:, trait] = below - above
                by_thresholds += [
                    above[own == c].sum() - below[own == c + 1].sum()
                    for c in range(1, len(edges) - 2)
                ]
        by_e = np.einsum("rab,ra->rb", self.regression, by_t / root)
        by_e -= np.einsum("rab,rb->ra", self.precision, e)
        by_effects = self.design.T @ (by_t - by_e * root).T[self.seen.T]
        by_effects[self.ends[0] :] -= x[self.ends[0] : self.ends[-1]]
        return np.concatenate([by_effects, by_thresholds])

    def curvature(self, x):
        steps = 1e-5 * np.eye(len(x))
        return np.array([self.gradient(x - h) - self.gradient(x + h) for h in steps]) / 2e-5

    def _maximise(self):
        spacing = [0.7 * np.arange(1, count + 1) for count in np.diff(self.cuts)]
        x = np.concatenate([np.zeros(self.ends[-1]), *spacing])
        for number in range(200):
            if number % 8 == 0:
                factor = scipy.linalg.lu_factor(self.curvature(x))
            step = scipy.linalg.lu_solve(factor, self.gradient(x))
            x += step * min(1, 0.4 / abs(self.predictors(step)).max()) * (0.5 + 0.5 * (number > 7))
            if abs(step).max() < 1e-9:
                break
        assert abs(step).max() < 1e-9
        self.mode, self.covariance = x, np.linalg.inv(self.curvature(x))

    def _to_effects(self, name):
        rows = np.zeros((len(self.roots[name]), len(self.mode)))
        place = list(self.roots).index(name)
        rows[:, self.ends[place] : self.ends[place + 1]] = self.roots[name]
        if name in self.linear.group_columns:
            rows[:, : self.ends[0]] = self.linear.group_columns[name] @ self.to_fixed
        return rows

    def effects(self, name):
        levels = len(self.problem.terms[name].levels)
        return (self._to_effects(name) @ self.mode).reshape(-1, levels).T

    def error_covariance(self, name):
        """(levels, effects, levels, effects)."""
        rows, levels = self._to_effects(name), len(self.problem.terms[name].levels)
        full = rows @ self.covariance @ rows.T
        return full.reshape(-1, levels, len(full) // levels, levels).transpose(1, 0, 3, 2)

    def blocks(self, name):
        return np.einsum("iaib->iab", self.error_covariance(name))
