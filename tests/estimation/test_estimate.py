"""Each estimator against direct integration, or the Gaussian closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import glmmcore
from glmmcore.families.gamma import Gamma
from tests import support
from tests.support import FAMILIES, direct_loglik, direct_nested_loglik, formula, scales_of, simulate


@pytest.mark.parametrize("family", FAMILIES)
def test_ml_maximises_the_directly_integrated_likelihood(family):
    data = simulate(family)
    fit = glmmcore.fit(formula(family), data, family, "ml")

    def loglik(theta):
        return direct_loglik(family, data, theta[:3], *theta[3:])

    theta = np.append(fit.coef, scales_of(fit))
    assert fit.loglik == pytest.approx(loglik(theta), abs=1e-4)
    assert support.distance_to_maximum(loglik, theta) < 2e-4
    if family != "gaussian":
        expected = np.linalg.inv(-support.hessian(loglik, theta, 5e-4))
        np.testing.assert_allclose(fit.vcov("hessian"), expected, rtol=2e-3, atol=2e-5)


@pytest.mark.parametrize("family", [each for each in FAMILIES if each != "gaussian"])
def test_reml_maximises_the_adjusted_profile(family):
    data = simulate(family, clusters=8)
    fit = glmmcore.fit(formula(family), data, family)

    def loglik(beta, scales):
        return direct_loglik(family, data, beta, *scales)

    beta, scales = fit.coef.to_numpy(), scales_of(fit)
    assert support.distance_to_maximum(lambda near: loglik(near, scales), beta) < 2e-4
    np.testing.assert_allclose(support.restricted_slope(loglik, beta, scales), 0, atol=1e-3)
    information = -support.hessian(lambda near: loglik(near, scales), beta)
    np.testing.assert_allclose(fit.vcov().iloc[:3, :3], np.linalg.inv(information), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.system
def test_nested_ml_against_direct_integration(family):
    data = simulate(family, clusters=10, size=9, inner=0.6, seed=1)
    fit = glmmcore.fit(formula(family, groups="g/s"), data, family, "ml")

    def loglik(theta):
        return direct_nested_loglik(family, data, theta[:3], *theta[3:])

    theta = np.append(fit.coef, scales_of(fit))
    assert list(fit.variance.index) == ["g", "s"]
    assert fit.loglik == pytest.approx(loglik(theta), abs=2e-4)
    assert support.distance_to_maximum(loglik, theta) < 5e-4


@pytest.mark.parametrize("family", ["binomial", "gamma", "geometric"])
@pytest.mark.system
def test_nested_reml_against_direct_integration(family):
    data = simulate(family, clusters=8, size=9, inner=0.6, seed=1)
    fit = glmmcore.fit(formula(family, "b", "g/s"), data, family)
    slope = support.restricted_slope(
        lambda beta, scales: direct_nested_loglik(family, data, beta, *scales),
        fit.coef.to_numpy(),
        scales_of(fit),
    )
    np.testing.assert_allclose(slope, 0, atol=2e-3)


@pytest.mark.parametrize("method", ["reml", "reml-exact", "reml-joint"])
@pytest.mark.parametrize("nodes", [None, 1])
def test_gaussian_reml_is_the_analysis_of_variance(method, nodes):
    y = np.random.default_rng(0).normal(size=(9, 5)) + 2 * np.random.default_rng(1).normal(size=(9, 1))
    data = pd.DataFrame({"y": y.ravel(), "g": np.repeat(range(9), 5)})
    fit = glmmcore.fit("y ~ 1 + (1 | g)", data, "gaussian", method, nodes)
    within, between = y.var(axis=1, ddof=1).mean(), 5 * y.mean(axis=1).var(ddof=1)
    assert scales_of(fit) == pytest.approx([(between - within) / 5, within], rel=5e-6)
    table, exact = fit.table(), stats.ttest_1samp(y.mean(axis=1), 0)
    assert table.loc["Intercept", ["df", "p_value"]].tolist() == pytest.approx([8, exact.pvalue], rel=1e-5)
    limits = 36 * within / stats.chi2.ppf([0.975, 0.025], 36)
    assert table.loc["dispersion", ["lower", "upper"]].tolist() == pytest.approx(limits, rel=5e-3)


def test_exact_reml_against_brute_force_integration_over_the_coefficients():
    data = simulate("binomial", clusters=7, size=3, variance=1.5, seed=2, intercept=-1)
    exact, leading = (
        glmmcore.fit(formula("binomial", "w"), data, method=each) for each in ("reml-exact", "reml")
    )
    intercepts, slopes, effects = np.linspace(-25, 25, 251), np.linspace(-4, 4, 41), np.linspace(-45, 45, 451)
    rows = [
        support.log_density("binomial", data, slope * data.w.to_numpy()[:, None] + effects)
        for slope in slopes
    ]
    clusters = np.exp([pd.DataFrame(each).groupby(data.g).sum() for each in rows])

    def negative(log_variance):
        density = stats.norm.pdf(effects[:, None], intercepts, np.exp(log_variance / 2))
        return -special.logsumexp(np.log(clusters @ density + 1e-300).sum(axis=1))

    expected = np.exp(optimize.minimize_scalar(negative, bounds=(-2, 3), options={"xatol": 1e-7}).x)
    assert exact.variance["g"] == pytest.approx(expected, rel=5e-4)
    assert abs(exact.variance["g"] - expected) < abs(leading.variance["g"] - expected) / 10


def test_exact_reml_with_many_coefficients_is_repeatable_and_near_the_leading_form():
    data = simulate("poisson", clusters=25)
    model = formula("poisson", "b * w + t + C(s)")
    one, other, leading = (
        glmmcore.fit(model, data, "poisson", each) for each in ("reml-exact", "reml-exact", "reml")
    )
    assert one.variance.equals(other.variance)
    assert 0 < abs(one.variance["g"] / leading.variance["g"] - 1) < 0.03
    assert one.optimiser.quadrature_error < 0.005


def dense_laplace(family, data, variances, dispersion, beta=None):
    """Laplace's approximation with whole matrices; over β too unless it is given. Returns it and the mode."""
    x = np.column_stack([np.ones(len(data)), data.b, data.w])
    blocks = [
        pd.get_dummies(keys).to_numpy(float) for keys in (data.g, 3 * data.g + data.s)[: len(variances)]
    ]
    precision = np.concatenate(
        [np.full(block.shape[1], 1 / each) for block, each in zip(blocks, variances, strict=True)]
    )
    matrix, offset, penalty = np.hstack(blocks), 0.0 if beta is None else x @ beta, precision
    if beta is None:
        matrix, penalty = np.hstack([x, matrix]), np.append(np.zeros(3), precision)
    mode = np.zeros(matrix.shape[1])
    for _ in range(12):
        eta = offset + matrix @ mode
        mean = {"binomial": data.n * special.expit(eta)}.get(family, np.exp(eta))
        score = (data.y / mean - 1) / dispersion if family == "gamma" else data.y - mean
        weight = {
            "binomial": mean * special.expit(-eta),
            "poisson": mean,
            "gamma": data.y / mean / dispersion,
        }[family]
        information = (matrix.T * np.asarray(weight)) @ matrix + np.diag(penalty)
        mode += np.linalg.solve(information, matrix.T @ score - penalty * mode)
    value = support.log_density(family, data, eta[:, None], dispersion).sum() - penalty @ mode**2 / 2
    return value + (np.log(precision).sum() - np.linalg.slogdet(information)[1]) / 2, mode


@pytest.mark.parametrize(("family", "groups"), [("binomial", "g"), ("poisson", "g/s"), ("gamma", "g")])
def test_one_node_and_joint_reml_against_dense_laplace(family, groups):
    data, levels = simulate(family, size=9, inner=0.5, seed=1), groups.count("/") + 1

    def laplace(scales, beta=None):
        return dense_laplace(family, data, scales[:levels], scales[-1] if family == "gamma" else 1.0, beta)

    fit = glmmcore.fit(formula(family, groups=groups), data, family, "ml", nodes=1)
    assert fit.loglik == pytest.approx(laplace(scales_of(fit), fit.coef)[0], abs=1e-7)
    slope = support.gradient(
        lambda theta: laplace(theta[3:], theta[:3])[0], np.append(fit.coef, scales_of(fit))
    )
    assert np.abs(slope * fit.table("hessian")["se"]).max() < 2e-4

    joint = glmmcore.fit(formula(family, groups=groups), data, family, "reml-joint")
    np.testing.assert_allclose(joint.coef, laplace(scales_of(joint))[1][:3], atol=1e-7)
    assert support.distance_to_maximum(lambda scales: laplace(scales)[0], scales_of(joint)) < 5e-4


def test_a_given_node_count_is_used_and_its_error_recorded():
    data = simulate("binomial", 30, 1, variance=3).assign(n=1).assign(y=lambda rows: np.minimum(rows.y, 1))
    accurate, *coarse = (
        glmmcore.fit(formula("binomial"), data, method="ml", nodes=each) for each in (None, 1, 5, 41)
    )
    errors = [abs(fit.variance["g"] - accurate.variance["g"]) for fit in coarse]
    assert [fit.optimiser.nodes for fit in coarse] == [1, 5, 41]
    assert errors[0] > 10 * errors[1] > 100 * errors[2]
    assert coarse[0].optimiser.quadrature_error > 0.05 > 1e-4 >= accurate.optimiser.quadrature_error


@pytest.mark.parametrize("terms", ["1", "0", "b", "0 + w"])
def test_models_without_one_or_both_kinds_of_covariate(terms):
    data = simulate("poisson")
    fit = glmmcore.fit(formula("poisson", terms), data, "poisson")
    beta = fit.coef.reindex(["Intercept", "b", "w"], fill_value=0.0).to_numpy()
    assert fit.loglik == pytest.approx(direct_loglik("poisson", data, beta, fit.variance["g"]), abs=1e-4)
    for kind in ("calibrated", "hessian", "normal", "corrected"):
        assert np.isfinite(fit.table(kind)[["estimate", "se", "lower", "upper"]]).all(axis=None)


def test_the_restricted_likelihood_is_in_the_users_units():
    """A covariate in tenths has a coefficient ten times as uncertain, and so ten times the volume."""
    data = simulate("poisson")
    optima = [
        glmmcore.fit(formula("poisson"), data.assign(b=data.b / each), "poisson")._model.estimate.optimum
        for each in (1, 10)
    ]
    assert optima[1].criterion - optima[0].criterion == pytest.approx(np.log(10), abs=1e-5)


def test_the_gamma_normaliser_keeps_its_derivatives_where_a_series_takes_over():
    below, above = (Gamma().normaliser(np.log(0.01) + step) for step in (-1e-9, 1e-9))
    np.testing.assert_allclose(below, above, atol=1e-8)
