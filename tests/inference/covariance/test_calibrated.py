import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import glmmcore
from glmmcore.inference.covariance import satterthwaite
from glmmcore.inference.covariance.shape import measure_shape
from glmmcore.integration.integrator import WorkingModel
from tests import structures
from tests.support import formula, simulate


def dense_satterthwaite(x, parts, scales, contrast):
    precision = np.linalg.inv(sum(scale * part for scale, part in zip(scales, parts, strict=True)))
    covariance = np.linalg.inv(x.T @ precision @ x)
    projection = precision - precision @ x @ covariance @ x.T @ precision
    information = [[np.trace(projection @ one @ projection @ other) / 2 for one in parts] for other in parts]
    weights = precision @ x @ covariance @ contrast
    derivatives = np.array([weights @ part @ weights for part in parts])
    return (
        2
        * (contrast @ covariance @ contrast) ** 2
        / (derivatives @ np.linalg.solve(information, derivatives))
    )


@pytest.mark.parametrize("groups", ["g", "g/s"])
def test_degrees_of_freedom_are_satterthwaites(groups):
    data = simulate("gaussian", size=8, inner=0.4, seed=1).sample(frac=0.6, random_state=0)
    fit = glmmcore.fit(formula("gaussian", "b + t + w", groups), data, "gaussian")
    keys = [data.g, 3 * data.g + data.s][: len(fit.variance)]
    parts = [1.0 * np.equal.outer(each.to_numpy(), each.to_numpy()) for each in [*keys, data.index]]
    x = np.column_stack([np.ones(len(data)), data.b, data.t, data.w])
    expected = [
        dense_satterthwaite(x, parts, [*fit.variance, fit.dispersion], contrast) for contrast in np.eye(4)
    ]
    most = [data.g.nunique() - 2] * 2 + [np.inf] * 2  # the intercept and b are of clusters
    np.testing.assert_allclose(fit.table()["df"][:4], np.minimum(expected, most), rtol=1e-4)


@pytest.mark.parametrize(
    "random", ["(1 + w | g)", "(w || g)", "(1 | g) + (1 | c)", "(1 + w | g/s) + (1 | c)"]
)
def test_any_random_terms_get_satterthwaites_degrees_of_freedom(random):
    data = structures.simulate("gaussian", clusters=9, size=15)
    fit = glmmcore.fit(f"y ~ b + w + {random}", data, "gaussian")
    parts, scales = structures.covariance_parts(fit, data)
    x = structures.fixed_columns(data)
    expected = [
        dense_satterthwaite(x, [*parts, np.eye(len(x))], [*scales, fit.dispersion], c) for c in np.eye(3)
    ]
    found = fit._model.inference.calibration.satterthwaite.df(fit._model.estimate.basis)
    np.testing.assert_allclose(found, expected, rtol=0.005)  # a thousandth of the sampling variance is added


def test_a_balanced_split_plot_gets_the_classical_degrees_of_freedom():
    random = np.random.default_rng(0)
    data = pd.DataFrame(np.indices((10, 2, 4)).reshape(3, -1).T, columns=["g", "s", "w"])
    data["y"] = (
        random.normal(size=80)
        + random.normal(size=20)[2 * data.g + data.s]
        + 2 * random.normal(size=10)[data.g]
    )
    table = glmmcore.fit("y ~ b + s + w + (1 | g/s)", data.assign(b=data.g % 2), "gaussian").table()
    assert table["df"][["b", "s", "w"]].tolist() == pytest.approx([8, 9, 59], rel=1e-4)
    means = data.groupby(["g", "s"]).y.mean().unstack()
    assert table.loc["s", "p_value"] == pytest.approx(stats.ttest_rel(means[1], means[0]).pvalue, rel=1e-4)


def test_a_few_large_clusters_among_tiny_ones_leave_few_degrees_of_freedom():
    data = pd.DataFrame(
        {"g": range(40), "n": [10**5] * 3 + [1] * 37, "y": [48_000, 50_000, 53_000, *[0, 1] * 18, 0]}
    )
    assert 2 < glmmcore.fit(formula("binomial", "1"), data).table().loc["Intercept", "df"] < 2.5


def test_every_method_is_calibrated_by_the_reml_fit():
    data = simulate("binomial")
    reml, ml = (glmmcore.fit(formula("binomial"), data, method=each).table() for each in ("reml", "ml"))
    np.testing.assert_allclose(ml[["se", "df"]], reml[["se", "df"]], rtol=1e-3)
    assert ml.loc["var(g)", "estimate"] < reml.loc["var(g)", "estimate"]


def test_shape_of_exactly_known_effects():
    effects, ones = stats.expon.ppf(np.linspace(0.02, 0.98, 30)) - 1, np.ones(30)
    shape = measure_shape(np.array([effects, -ones, 0 * ones, 0 * ones]), ones, ones, 1.0)
    excess = stats.kurtosis(effects, bias=False) + 1.5 * stats.skew(effects, bias=False) ** 2
    assert shape == pytest.approx((1 + excess / 2, 0))


def test_small_counts_are_not_mistaken_for_skewed_effects():
    fit = glmmcore.fit(
        "y ~ b + w + (1 | g)", simulate("poisson", 20_000, 2, variance=0.5, intercept=-2), "poisson"
    )
    assert fit.table().loc["var(g)", "se"] == pytest.approx(
        fit.table("hessian").loc["var(g)", "se"], rel=0.05
    )


def skewed(family, effects, size, intercept):
    random, g = np.random.default_rng(0), np.repeat(np.arange(len(effects)), size)
    eta = intercept + effects[g]
    y = random.normal(eta, 0.01) if family == "gaussian" else random.binomial(1, special.expit(eta))
    return glmmcore.fit("y ~ 1 + (1 | g)", {"y": y, "g": g}, family)


def test_heavy_tails_widen_a_variances_error_and_interval_by_the_kurtosis_factor():
    """The effects are all but known, so the restricted likelihood is the chi-square's."""
    effects = stats.t.ppf(np.linspace(0.01, 0.99, 40), 3)
    row = skewed("gaussian", effects, 4, 0).table().loc["var(g)"]
    factor, variance = 1 + stats.kurtosis(effects, bias=False) / 2, effects.var(ddof=1)
    assert factor > 1.5
    assert row[["se", "df"]].tolist() == pytest.approx(
        [variance * (2 * factor / 39) ** 0.5, 39 / factor], rel=0.01
    )
    ratios = variance / row[["lower", "upper"]].to_numpy()
    np.testing.assert_allclose(39 * (ratios - 1 - np.log(ratios)), 1.96**2 * factor, rtol=0.02)


def test_the_bias_from_lost_tails_is_the_edgeworth_term():
    """By direct integration of γ/6 · Cov(z², z³ − 3z) over each cluster's normal posterior."""
    scores, weights = stats.expon.ppf(np.linspace(0.02, 0.98, 30)) - 1, np.linspace(0.2, 0.8, 30)
    shape = measure_shape(np.array([scores, -weights, 0 * scores, 0 * scores]), weights, np.ones(30), 1.0)
    nodes, masses = np.polynomial.hermite_e.hermegauss(10)
    z, masses = scores[:, None] + np.sqrt(1 - weights)[:, None] * nodes, masses / masses.sum()
    covariances = (z**2 * (z**3 - 3 * z)) @ masses - (z**2 @ masses) * ((z**3 - 3 * z) @ masses)
    shortfall = stats.skew(scores, bias=False) / 6 * covariances.sum()
    assert shape.bias == pytest.approx(shortfall / np.sqrt(2 * weights @ weights)) and abs(shape.bias) > 0.1


@pytest.mark.parametrize("sign", [1, -1])
def test_a_lost_tail_moves_only_the_upper_limit_out(sign):
    effects = sign * 2 * (stats.expon.ppf(np.linspace(0.01, 0.99, 200)) - 1)
    fit = skewed("binomial", effects, 15, sign)
    row, normal = fit.table().loc["var(g)"], fit.table("hessian").loc["var(g)"]
    level = 2 * special.ndtr(1.96 * (199 / row["df"]) ** 0.5) - 1
    kurtosis_alone = fit.profile("var(g)", level, calibrated=False).iloc[0]
    assert row["lower"] == pytest.approx(kurtosis_alone["lower"], rel=0.005)
    assert row["upper"] > kurtosis_alone["upper"] + 0.3 * normal["se"]


@pytest.mark.parametrize("spread", [0, 0.02, 0.05])
def test_six_clusters_leave_four_degrees_of_freedom_at_and_near_a_zero_variance(spread):
    shares = special.expit(np.repeat([-2, -1.7], 3) + spread * np.array([-1, 0, 1] * 2))
    data = pd.DataFrame({"g": range(6), "x": np.repeat([0, 1], 3), "n": [900, 5000, 8000] * 2})
    data["y"] = (data.n * shares).round()
    fit = glmmcore.fit("cbind(y, n - y) ~ x + (1 | g)", data)
    assert fit.singular or spread
    assert fit.table().df["x"] <= 4 and fit.wald_test("x").df_denominator <= 4


def test_the_kurtosis_of_small_counts_is_not_that_of_the_effects():
    """Poisson counts with mean ½ have an excess kurtosis of 2, which would double the factor."""
    means = np.full(400_000, 0.5)
    derivatives = np.array([np.random.default_rng(0).poisson(means) - means, -means, -means, -means])
    assert measure_shape(derivatives, means, means, 1e-6).inflation == pytest.approx(1, abs=0.05)


def test_degrees_of_freedom_stop_at_one():
    """Each group has one precise cluster, so only the imprecise ones speak of the variance."""
    x, weights = np.column_stack([np.ones(6), np.arange(6) % 2]), np.array([1e3, 1e3, 1, 1, 1, 1])
    model = WorkingModel(x, weights, [np.arange(6)], np.array([0.05]), np.zeros((2, 2)), 6, False)
    assert satterthwaite.NestedSatterthwaite(model).df(np.array([[0.0, 1.0]])).tolist() == [1]
