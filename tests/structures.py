"""Simulated data with slopes and crossed factors, and dense computations apart from the library."""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special, stats

from tests import support

STRUCTURES = (
    "(1 + w | g)",
    "(0 + w | g)",
    "(w || g)",
    "(1 + f | g)",
    "(1 | g) + (1 | c)",
    "(1 | g) + (1 | c) + (1 | g:c)",
    "(1 | h/g/s)",
    "(1 + w | g/s) + (1 | c)",
    "(1 + w + v + f | g)",
)


def simulate(family, clusters=10, size=12, seed=0, spread=0.7):
    """`g` is in `h`, `s` is in `g`, and `c` crosses them. `b` is between; `w`, `v` and `f` are within."""
    random = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), size + random.integers(0, 3, clusters))
    data = pd.DataFrame({"g": g, "h": g // 2, "s": np.arange(g.size) % 3, "c": random.integers(0, 4, g.size)})
    data["b"], data["n"] = random.normal(size=clusters)[g], random.integers(4, 9, g.size)
    data["w"], data["v"], data["f"] = *random.normal(size=(2, g.size)), random.choice(["a", "b"], g.size)
    effects = random.normal(size=(clusters, 4))[g] * np.column_stack(
        [g * 0 + 1, data.w, data.v, data.f == "b"]
    )
    others = random.normal(size=4)[data.c] + random.normal(size=clusters)[data.h]
    others += (random.normal(size=(clusters, 3, 2))[g, data.s] * np.column_stack([g * 0 + 1, data.w])).sum(
        axis=1
    )
    eta = 0.3 + 0.4 * data.b - 0.3 * data.w + spread * (effects @ [1, 0.7, 0.5, 0.7] + 0.6 * others)
    return data.assign(y=support.draw(family, random, eta, data.n))


def formula(family, random, terms="b + w"):
    return f"{'cbind(y, n - y)' if family in support.WITH_TRIALS else 'y'} ~ {terms} + {random}"


def fixed_columns(data):
    return np.column_stack([np.ones(len(data)), data.b, data.w])


def random_columns(fit, data):
    """For each grouping factor: row × cluster × effect."""
    values = {"Intercept": np.ones(len(data)), "f[T.b]": data.f == "b", **data[["w", "v"]]}
    found = {}
    for group, covariance in fit.random_covariance.items():
        codes = data.groupby(fit.cluster_effects(group).index.names).ngroup().to_numpy()
        columns = np.column_stack([values[name] for name in covariance])
        found[group] = np.eye(codes.max() + 1)[codes][..., None] * columns[:, None]
    return found


def covariance_parts(fit, data):
    """What each variance and estimated covariance multiplies in V, and their values."""
    parts, scales, names = [], [], fit.vcov().index
    for group, z in random_columns(fit, data).items():
        covariance = fit.random_covariance[group]
        for one, other in itertools.combinations_with_replacement(range(len(covariance)), 2):
            if one == other or f"cor({group}: {covariance.index[one]}, {covariance.index[other]})" in names:
                half = z[..., one] @ z[..., other].T
                parts.append(half if one == other else half + half.T)
                scales.append(covariance.iloc[one, other])
    return parts, scales


class Dense:
    """A fit's model, as a function of β, the log of any dispersion, and each covariance's Cholesky factor."""

    def __init__(self, family, fit, data):
        self.family, self.data, self.x, self.z = family, data, fixed_columns(data), random_columns(fit, data)
        self.has_dispersion = family in support.WITH_DISPERSION
        self.free, entries = {}, []
        for group, covariance in fit.random_covariance.items():
            is_full = any(name.startswith(f"cor({group}:") for name in fit._model.names)
            self.free[group] = (
                np.tri(len(covariance), dtype=bool) if is_full else np.eye(len(covariance), dtype=bool)
            )
            entries += list(
                np.linalg.cholesky(covariance + 1e-14 * np.eye(len(covariance)))[self.free[group]]
            )
        self.estimate = np.array([*fit.coef, *np.log([fit.dispersion] * self.has_dispersion), *entries])

    def parts(self, psi):
        """Xβ, the dispersion, and each factor's ZΛ as row × cluster × effect."""
        rest, loadings = list(psi[3 + self.has_dispersion :]), []
        for group, free in self.free.items():
            root = np.zeros(free.shape)
            root[free] = [rest.pop(0) for _ in range(free.sum())]
            loadings.append(self.z[group] @ root)
        return self.x @ psi[:3], np.exp(psi[3]) if self.has_dispersion else 1.0, loadings

    def integrated(self, psi, points=41):
        """For one factor, by the trapezoid rule on a fixed grid."""
        fixed, dispersion, [loadings] = self.parts(psi)
        line = np.linspace(-6, 6, points)
        grid = np.array(list(itertools.product(line, repeat=loadings.shape[2]))).T
        rows = support.log_density(
            self.family, self.data, fixed[:, None] + loadings.sum(axis=1) @ grid, dispersion
        )
        clusters = pd.DataFrame(rows).groupby(self.data.g.to_numpy()).sum().to_numpy()
        return special.logsumexp(
            clusters + (stats.norm.logpdf(grid) + np.log(line[1] - line[0])).sum(axis=0), axis=1
        ).sum()

    def mode(self, psi):
        """The log integrand at its mode, the mode, and minus its Hessian there."""
        fixed, dispersion, loadings = self.parts(psi)
        a = np.hstack([each.reshape(len(fixed), -1) for each in loadings])
        effects, step = np.zeros(a.shape[1]), 0.02
        for _ in range(60):  # Newton's method, with five-point differences
            eta = (fixed + a @ effects)[:, None] + step * np.arange(-2, 3)
            rows = support.log_density(self.family, self.data, eta, dispersion)
            weights = rows @ [1, -16, 30, -16, 1] / (12 * step**2)
            pull = a.T @ (rows @ [1, -8, 0, 8, -1]) / (12 * step) - effects
            move = np.linalg.solve((a.T * np.maximum(weights, 0)) @ a + np.eye(effects.size), pull)
            if np.abs(move).max() < 1e-10:
                break
            effects += move / max(1, np.abs(a @ move).max())
        return rows[:, 2].sum() - effects @ effects / 2, effects, (a.T * weights) @ a + np.eye(effects.size)

    def laplace(self, psi):
        height, _, curvature = self.mode(psi)
        return height - np.linalg.slogdet(curvature)[1] / 2

    def covariance(self, psi):
        """V, for the Gaussian."""
        _, dispersion, loadings = self.parts(psi)
        return dispersion * np.eye(len(self.x)) + sum(
            np.tensordot(each, each, ((1, 2), (1, 2))) for each in loadings
        )

    def gaussian(self, psi, is_restricted=False):
        factor = linalg.cho_factor(self.covariance(psi))
        residuals = self.data.y.to_numpy() - self.x @ psi[:3]
        value = (
            -np.log(factor[0].diagonal() * np.sqrt(2 * np.pi)).sum()
            - residuals @ linalg.cho_solve(factor, residuals) / 2
        )
        return value - is_restricted * np.linalg.slogdet(self.x.T @ linalg.cho_solve(factor, self.x))[1] / 2


def highest(function, start):
    """By a generic optimiser."""
    return -optimize.minimize(lambda psi: -function(psi), start, method="BFGS").fun
