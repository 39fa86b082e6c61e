import numpy as np
import pandas as pd
import pytest
from scipy import stats

import glmmcore
from glmmcore.inference.shape import measure_shape
from tests.support import formula, simulate


def dense_satterthwaite(x, parts, scales, line):
    precision = np.linalg.inv(sum(scale * part for scale, part in zip(scales, parts, strict=True)))
    covariance = np.linalg.inv(x.T @ precision @ x)
    projection = precision - precision @ x @ covariance @ x.T @ precision
    information = [[np.trace(projection @ one @ projection @ other) / 2 for one in parts] for other in parts]
    weights = precision @ x @ covariance @ line
    slopes = np.array([weights @ part @ weights for part in parts])
    return 2 * (line @ covariance @ line) ** 2 / (slopes @ np.linalg.solve(information, slopes))


@pytest.mark.parametrize("groups", ["g", "g/s"])
def test_degrees_of_freedom_are_satterthwaites(groups):
    data = simulate("gaussian", size=8, inner=0.4, seed=1).sample(frac=0.6, random_state=0)
    fit = glmmcore.fit(formula("gaussian", "b + t + w", groups), data, "gaussian")
    keys = [data.g, 3 * data.g + data.s][: len(fit.variance)]
    parts = [1.0 * np.equal.outer(each.to_numpy(), each.to_numpy()) for each in [*keys, data.index]]
    x = np.column_stack([np.ones(len(data)), data.b, data.t, data.w])
    expected = [dense_satterthwaite(x, parts, [*fit.variance, fit.dispersion], line) for line in np.eye(4)]
    np.testing.assert_allclose(fit.table()["df"][:4], expected, rtol=1e-4)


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
