"""Simulated data for the library's tests, and slow, plain computations that share no code with it."""

import numpy as np
import pandas as pd
from scipy import special, stats

BUILT_IN = ("binomial", "poisson", "gamma", "gaussian")
OVERDISPERSED = ("negative-binomial", "beta-binomial")
FAMILIES = (*BUILT_IN, "probit", "cloglog", "geometric", "plain-gamma")  # see tests/new_families.py
WITH_TRIALS = ("binomial", "probit", "cloglog", "beta-binomial")
WITH_DISPERSION = ("gamma", "gaussian", "plain-gamma", *OVERDISPERSED)
MEANS = {  # or else exp
    "binomial": special.expit,
    "beta-binomial": special.expit,
    "probit": special.ndtr,
    "cloglog": stats.gumbel_l.cdf,
    "gaussian": lambda eta: eta,
}
TERMS = "b + w"


def formula(family, terms=TERMS, groups="g"):
    return f"{'cbind(y, n - y)' if family in WITH_TRIALS else 'y'} ~ {terms} + (1 | {groups})"


def simulate(family, clusters=12, size=6, variance=0.7, inner=0.0, seed=0, intercept=0.3):
    """`b` is a between covariate, `w` a within one, and `t` varies between the samples `s` of a cluster."""
    random = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), size + random.integers(0, 3, clusters))
    s = np.arange(g.size) % 3
    data = pd.DataFrame(
        {"g": g, "s": s, "b": random.normal(size=clusters)[g], "w": random.normal(size=g.size)}
    )
    data["t"], data["n"] = random.normal(size=(clusters, 3))[g, s], random.integers(1, 6, g.size)
    eta = intercept + 0.4 * data.b - 0.3 * data.w + random.normal(0, variance**0.5, clusters)[g]
    eta += random.normal(0, inner**0.5, (clusters, 3))[g, s]
    return data.assign(y=draw(family, random, eta, data.n))


def draw(family, random, eta, n):
    return {
        "binomial": lambda: random.binomial(n, special.expit(eta)),
        "probit": lambda: random.binomial(n, special.ndtr(eta)),
        "cloglog": lambda: random.binomial(n, stats.gumbel_l.cdf(eta)),
        "beta-binomial": lambda: random.binomial(
            n, random.beta(3 * special.expit(eta), 3 * special.expit(-eta))
        ),
        "negative-binomial": lambda: random.negative_binomial(1.5, 1 / (1 + np.exp(eta) / 1.5)),
        "geometric": lambda: random.geometric(1 / (1 + np.exp(eta))) - 1,
        "plain-gamma": lambda: random.gamma(2, np.exp(eta) / 2),
        "poisson": lambda: random.poisson(np.exp(eta)),
        "gamma": lambda: random.gamma(2, np.exp(eta) / 2),
        "gaussian": lambda: random.normal(eta, 0.8),
    }[family]()


def log_density(family, data, eta, dispersion=1.0):
    """`eta` has a row for each row of the data, and any number of columns."""
    y, n = data.y.to_numpy()[:, None], data.n.to_numpy()[:, None]
    if family == "binomial":
        choices = special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
        return choices + y * special.log_expit(eta) + (n - y) * special.log_expit(-eta)
    if family == "probit":
        choices = special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
        return choices + y * special.log_ndtr(eta) + (n - y) * special.log_ndtr(-eta)
    if family == "cloglog":
        choices = special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
        return choices + y * stats.gumbel_l.logcdf(eta) - (n - y) * np.exp(eta)
    if family == "beta-binomial":
        shapes = 1 / dispersion - 1
        return stats.betabinom.logpmf(y, n, shapes * special.expit(eta), shapes * special.expit(-eta))
    if family == "negative-binomial":
        return stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * np.exp(eta)))
    if family == "geometric":
        return stats.nbinom.logpmf(y, 1, special.expit(-eta))
    if family == "poisson":
        return y * eta - np.exp(eta) - special.gammaln(y + 1)
    if family in ("gamma", "plain-gamma"):
        return stats.gamma.logpdf(y, 1 / dispersion, scale=np.exp(eta) * dispersion)
    return stats.norm.logpdf(y, eta, dispersion**0.5)


def predictor(data, coefficients):
    return coefficients[0] + data[["b", "w"]].to_numpy()[:, : len(coefficients) - 1] @ coefficients[1:]


def _by(keys, values):
    return pd.DataFrame(values).groupby(keys).sum().to_numpy()


def direct_loglik(family, data, coefficients, variance, dispersion=1.0, points=241):
    """By the trapezoid rule on a fixed grid."""
    z = np.linspace(-8, 8, points)
    eta = predictor(data, coefficients)[:, None] + variance**0.5 * z
    clusters = _by(data.g.to_numpy(), log_density(family, data, eta, dispersion))
    return special.logsumexp(clusters + stats.norm.logpdf(z) + np.log(z[1] - z[0]), axis=1).sum()


def direct_nested_loglik(family, data, coefficients, outer, inner, dispersion=1.0):
    """Each sample's likelihood on a grid of total effects, convolved with the inner density."""
    grid = np.linspace(-9, 9, 241)
    rows = log_density(family, data, predictor(data, coefficients)[:, None] + grid, dispersion)
    samples = pd.DataFrame(rows).groupby([data.g, data.s]).sum()
    given = np.exp(samples.to_numpy()) @ stats.norm.pdf(grid[:, None], grid, inner**0.5) * (grid[1] - grid[0])
    clusters = _by(samples.index.get_level_values(0), np.log(given + 1e-300))
    return special.logsumexp(
        clusters + stats.norm.logpdf(grid, 0, outer**0.5), b=grid[1] - grid[0], axis=1
    ).sum()


def gradient(function, at, step=1e-4):
    return np.array([function(at + each) - function(at - each) for each in np.eye(len(at)) * step]) / (
        2 * step
    )


def hessian(function, at, step=2e-3):
    return gradient(lambda near: gradient(function, near, step), at, step)


def distance_to_maximum(function, at):
    """One Newton step, in standard errors."""
    slope = gradient(function, at)
    squared = slope @ np.linalg.solve(-hessian(function, at), slope)
    assert squared >= 0
    return squared**0.5


def restricted_slope(loglik, coefficients, scales):
    """Of ℓ(β(s), s) − ½ log det D(s) in log s, where `loglik` takes β and s."""

    def criterion(logs):
        at_scales, beta = (lambda beta: loglik(beta, np.exp(logs))), coefficients
        information = -hessian(at_scales, beta)
        for _ in range(2):
            beta = beta + np.linalg.solve(information, gradient(at_scales, beta))
        return at_scales(beta) - np.linalg.slogdet(-hessian(at_scales, beta))[1] / 2

    return gradient(criterion, np.log(scales), 5e-3)


def scales_of(fit):
    return np.array([*fit.variance, *[fit.dispersion] * (fit.family in WITH_DISPERSION)])
