"""Overdispersed families, links and weights."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import glmmcore
from glmmcore import DataError, DataWarning, DesignError, GLMMError
from glmmcore.families import FAMILIES
from glmmcore.numerics.rising import log_rising
from tests import structures, support
from tests.support import OVERDISPERSED, formula, simulate

LIMITS = {"negative-binomial": "poisson", "beta-binomial": "binomial"}


@pytest.mark.parametrize("a", [1e-40, 0.01, 1, 9.99, 10.01, 300, 1e9])
@pytest.mark.parametrize("y", [0, 1, 7, 2000])
def test_the_rising_factor_against_its_sum(y, a):
    shares = np.arange(y) / (a + np.arange(y))
    expected = np.log1p(np.arange(y) / a).sum(), -shares.sum(), (shares * (1 - shares)).sum()
    np.testing.assert_allclose(np.ravel(log_rising(y, a)), expected, rtol=1e-12, atol=3e-15 * (y + 3))


@pytest.mark.parametrize("family", OVERDISPERSED)
def test_ml_maximises_the_directly_integrated_likelihood(family):
    data = simulate(family, size=14)
    fit = glmmcore.fit(formula(family), data, family, "ml")

    def loglik(psi):
        return support.direct_loglik(family, data, psi[:3], *psi[3:])

    estimate = np.array([*fit.coef, *fit.variance, fit.dispersion])
    assert fit.dispersion > 0
    assert fit.loglik == pytest.approx(loglik(estimate), abs=1e-4)
    assert support.distance_to_maximum(loglik, estimate) < 1e-3
    expected = np.linalg.inv(-support.hessian(loglik, estimate, 1e-3))
    np.testing.assert_allclose(fit.vcov("hessian"), expected, rtol=0.01, atol=1e-6)
    for limit in fit.profile("dispersion", calibrated=False).iloc[0]:
        top = structures.highest(
            lambda rest, at=limit: loglik(np.array([*rest[:3], np.exp(rest[3]), at])),
            np.append(estimate[:3], 0),
        )
        assert 2 * (fit.loglik - top) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)


@pytest.mark.system
def test_nested_negative_binomial_against_direct_integration():
    data = simulate("negative-binomial", 8, 15, inner=0.8, seed=1)
    fit = glmmcore.fit(formula("negative-binomial", groups="g/s"), data, "negative-binomial", "ml")
    expected = support.direct_nested_loglik(
        fit.family, data, fit.coef.to_numpy(), *fit.variance, fit.dispersion
    )
    assert fit.loglik == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("random", ["(1 | g)", "(1 + w | g)", "(1 | g) + (1 | c)"])
@pytest.mark.parametrize("family", OVERDISPERSED)
def test_without_extra_variation_the_fit_is_the_poisson_or_binomial(family, random):
    data = structures.simulate("gaussian").assign(n=40)
    data["y"] = np.rint(40 / (1 + np.exp(data.b * data.w / 8 + data.g / 9 - data.c / 8)))
    fit, plain = (
        glmmcore.fit(structures.formula(family, random), data, each) for each in (family, LIMITS[family])
    )
    assert fit.dispersion == 0
    assert fit.coef.equals(plain.coef) and fit.variance.equals(plain.variance) and fit.loglik == plain.loglik
    assert fit.aic == plain.aic + 2
    for se in ("calibrated", "robust", "hessian"):
        row = fit.table(se).loc["dispersion"]
        assert row["lower"] == 0 < row["upper"] < 0.05
    assert fit.residuals().equals(plain.residuals())
    assert fit.simulate(seed=0).equals(plain.simulate(seed=0))
    assert glmmcore.likelihood_ratio_test(plain, fit).p_value == 1
    assert f"this is the {LIMITS[family]} fit" in fit.summary()


@pytest.mark.parametrize("family", OVERDISPERSED)
def test_draws_tails_and_variances_are_those_of_the_density(family):
    law = stats.nbinom(4, 1 / 1.075) if family == "negative-binomial" else stats.betabinom(9, 0.9, 2.1)
    own, trials, counts = FAMILIES[family], 9.0 if family == "beta-binomial" else 1.0, np.arange(10.0)
    below, above = own.tails(counts, trials, np.full(10, 0.3), 0.25)
    np.testing.assert_allclose([below, above], [law.cdf(counts - 1), law.sf(counts)], atol=1e-12)
    assert own.row_variance(np.array(0.3), trials, 0.25) == pytest.approx(law.var())
    draws = own.draw(np.random.default_rng(0), np.full(10**5, 0.3), trials, 0.25)
    np.testing.assert_allclose([np.mean(draws == each) for each in counts], law.pmf(counts), atol=0.005)


def test_a_beta_binomial_cluster_with_two_modes_is_integrated_over_both():
    data = pd.DataFrame({"g": np.arange(20) // 2, "n": 3000, "y": [1500, 1500, *np.arange(18) % 5 + 5]})
    full = glmmcore.fit("cbind(y, n - y) ~ 1 + (1 | g)", data, "beta-binomial", "ml")._model.estimate.full
    [factor], grid, found = full.parameters.factors.values(), np.linspace(-3, 9, 1201), 0
    rows = support.log_density("beta-binomial", data, grid - 6, 1 / 101)
    for deviation in np.linspace(0.28, 0.38, 11):
        heights = rows[::2] + rows[1::2] + stats.norm.logpdf(grid, 0, deviation)
        peaks = heights[0, signal.argrelmax(heights[0])[0]]
        found += peaks.size == 2 and np.ptp(peaks) < 5
        theta = np.array(
            [
                -6 / full.problem.basis.item(),
                full.parameters.overdispersion.coordinate(1 / 100),
                deviation / factor.basis.item(),
            ]
        )
        expected = (np.logaddexp.reduce(heights, axis=1) + math.log(0.01)).sum()
        value = full.likelihood.with_rule(96).value(theta) + full.problem.constant
        assert value == pytest.approx(expected, abs=1e-3)
    assert found


def test_what_a_family_cannot_do_is_refused_by_name():
    data = simulate("negative-binomial")
    with pytest.raises(DesignError, match="several trials"):
        glmmcore.fit("(y > 0) ~ w + (1 | g)", data, "beta-binomial")
    with pytest.raises(GLMMError, match="poisson family has no link 'probit' here: use 'log'"):
        glmmcore.fit("y ~ w + (1 | g)", data, "poisson", link="probit")
    for model, options, fault in (
        ("(1 | g)", {"family": "negative-binomial"}, "not for the negative-binomial"),
        ("(1 + w | g)", {"family": "poisson"}, "not for random slopes"),
        ("(1 | g)", {"family": "poisson", "weights": "n"}, "not for `weights`"),
    ):
        fit = glmmcore.fit(f"y ~ w + {model}", data, **options)
        for call in (lambda fit=fit: fit.table("corrected"), fit.influence):
            with pytest.raises(GLMMError, match=fault):
                call()


@pytest.mark.parametrize("family", ["binomial", "beta-binomial"])
def test_shares_with_their_trials_as_weights(family):
    data = simulate(family, size=14).assign(share=lambda rows: rows.y / rows.n)
    counts, shares = (
        glmmcore.fit(formula(family), data, family),
        glmmcore.fit("share ~ b + w + (1 | g)", data, family, weights=data.n),
    )
    assert shares.table().equals(counts.table()) and shares.loglik == counts.loglik
    assert shares.simulate(seed=0)[0].equals(counts.simulate(seed=0)[0] / data.n)
    with pytest.raises(DataError, match="no whole number of successes"):
        glmmcore.fit("round(share, 2) ~ w + (1 | g)", data, family, weights="n")


@pytest.mark.parametrize("random", ["(1 | g)", "(1 | g/s)", "(1 + w | g)", "(1 | g) + (1 | c)"])
@pytest.mark.parametrize("family", ["poisson", "binomial", "negative-binomial"])
@pytest.mark.system
def test_a_count_with_a_weight_stands_for_as_many_rows(family, random):
    data = structures.simulate(family).assign(times=lambda rows: 1 + rows.c)
    model = structures.formula(family, random)
    weighted, repeated = (
        glmmcore.fit(model, data, family, weights="times"),
        glmmcore.fit(model, data.loc[data.index.repeat(data.times)], family),
    )
    assert weighted.loglik == pytest.approx(repeated.loglik, abs=2e-3)
    np.testing.assert_allclose(weighted.table().upper[:3], repeated.table().upper[:3], atol=0.002)
    np.testing.assert_allclose(
        weighted.table("hessian")[["estimate", "se"]],
        repeated.table("hessian")[["estimate", "se"]],
        rtol=3e-3,
    )


@pytest.mark.parametrize("random", ["(1 | g)", "(1 + w | g) + (1 | c)"])
@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_a_weight_divides_a_gaussian_rows_variance(random, size):
    data = structures.simulate("gaussian")
    weights = size * 10.0 ** (data.c - 1.5 + data.s)
    fit = glmmcore.fit(
        structures.formula("gaussian", random), data, "gaussian", "ml", weights=weights.to_numpy()
    )
    dense = structures.Dense("gaussian", fit, data)

    def loglik(psi):
        covariance = dense.covariance(np.array([*psi[:3], -np.inf, *psi[4:]])) + np.diag(
            np.exp(psi[3]) / weights
        )
        return stats.multivariate_normal.logpdf(data.y, dense.x @ psi[:3], covariance)

    assert fit.loglik == pytest.approx(loglik(dense.estimate), abs=1e-6)
    assert support.distance_to_maximum(loglik, dense.estimate) < 1e-3
    np.testing.assert_allclose(fit.residuals(), fit.residuals("quantile"), atol=1e-9)


def test_a_weight_divides_a_gamma_rows_dispersion():
    data = simulate("gamma")
    fit = glmmcore.fit(formula("gamma"), data, "gamma", "ml", weights="n")

    def loglik(psi):
        return support.direct_loglik("gamma", data, psi[:3], psi[3], psi[4] / data.n.to_numpy()[:, None])

    estimate = np.array([*fit.coef, *fit.variance, fit.dispersion])
    assert fit.loglik == pytest.approx(loglik(estimate), abs=1e-4)
    assert support.distance_to_maximum(loglik, estimate) < 1e-3


def test_bad_weights():
    data = simulate("poisson")
    for weights, fault in (
        (-data.n, "cannot be negative"),
        (data.n[:5], "one number for each"),
        (data.n[::-1], "another index"),
        (data.n.astype(str), "must be numeric"),
        ("m", "no column 'm'"),
        (data.n * np.inf, "finite"),
    ):
        with pytest.raises(DataError, match=fault):
            glmmcore.fit(formula("poisson"), data, "poisson", weights=weights)
    with pytest.warns(DataWarning, match=r"Dropped \d+ of \d+ rows with a weight of 0"):
        fit = glmmcore.fit(formula("poisson"), data, "poisson", weights=data.s > 0)
    assert fit.coef.equals(glmmcore.fit(formula("poisson"), data[data.s > 0], "poisson").coef)
