import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import glmmcore
from tests.support import FAMILIES, direct_loglik, formula, gradient, hessian, scales_of, simulate


def test_dietox_has_clubsandwichs_errors(shared):
    reference = json.loads((shared / "data/models/reference_inference.json").read_text())
    data = pd.read_csv(shared / "data/models/dietox.csv")
    table = glmmcore.fit(reference["formula"], data, "gaussian").table("robust")
    expected = pd.DataFrame(reference["robust"])[["se", "df"]]
    np.testing.assert_allclose(table[["se", "df"]][:6], expected, rtol=1e-5)


def test_two_groups_of_equal_clusters_have_welchs_error():
    random, cluster = np.random.default_rng(0), np.repeat(np.arange(15), 4)
    data = pd.DataFrame({"g": cluster, "x": 1 * (cluster < 4)})
    data["y"] = random.normal(size=15)[cluster] * (1 + data.x) + random.normal(size=60)
    row = glmmcore.fit("y ~ x + (1 | g)", data, "gaussian").table("robust").loc["x"]
    means = data.groupby("g").y.mean()
    assert row.estimate / row.se == pytest.approx(stats.ttest_ind(means[:4], means[4:], equal_var=False)[0])
    assert row.df == pytest.approx((1 / 4 + 1 / 11) ** 2 / (1 / (4**2 * 3) + 1 / (11**2 * 10)))


@pytest.mark.parametrize("family", [each for each in FAMILIES if each != "gaussian"])
def test_the_sandwich_is_made_of_each_clusters_own_likelihood(family):
    data = simulate(family, clusters=10, size=8, seed=2)
    fit = glmmcore.fit(formula(family), data, family, "ml")
    parts = [
        lambda beta, rows=rows: direct_loglik(family, rows, beta, *scales_of(fit))
        for _, rows in data.groupby("g")
    ]
    informations = [-hessian(part, fit.coef.to_numpy()) for part in parts]
    root = np.linalg.cholesky(np.linalg.inv(sum(informations)))
    expected = np.zeros((3, 3))
    for part, information in zip(parts, informations, strict=True):
        values, vectors = np.linalg.eigh(np.eye(3) - root.T @ information @ root)
        adjusted = (
            root @ (vectors / np.sqrt(values)) @ vectors.T @ root.T @ gradient(part, fit.coef.to_numpy())
        )
        expected += np.outer(adjusted, adjusted)
    np.testing.assert_allclose(fit.vcov("robust").iloc[:3, :3], expected, rtol=2e-3, atol=1e-5)


def test_slopes_that_vary_by_cluster_widen_a_nested_models_error():
    random, donor, x = np.random.default_rng(0), np.repeat(np.arange(40), 8), np.arange(320) % 2
    log_mean = 5 + random.normal(0, 0.5, 40)[donor] + random.normal(0, 0.5, 40)[donor] * (x - 0.5)
    data = pd.DataFrame({"g": donor, "s": np.arange(320), "x": x})
    data["y"] = random.poisson(np.exp(log_mean + random.normal(0, 0.2, 320)))
    fit = glmmcore.fit("y ~ x + (1 | g/s)", data, "poisson")
    slopes = np.log(data.y).groupby([donor, x]).mean().unstack().diff(axis=1)[1]
    row = fit.contrast({"x": {"x": 1}}, "robust").iloc[0]
    assert row.se == pytest.approx(slopes.sem(), rel=0.03) and row.se > 1.5 * fit.table().se["x"]
    assert row.df == pytest.approx(39, rel=0.02)
    assert fit.wald_test("x", "robust").p_value == pytest.approx(row.p_value)


def test_a_group_of_one_cluster_takes_its_spread_from_the_model():
    data = simulate("poisson", intercept=3).assign(x=lambda rows: 1 * (rows.g == 0))
    fit = glmmcore.fit("y ~ x + (1 | g)", data, "poisson")
    with pytest.warns(glmmcore.InferenceWarning, match="One cluster alone determines part of 'x'"):
        error = fit.table("robust").se["x"]
    assert error == pytest.approx(fit.table().se["x"], rel=0.02)


def test_clusters_that_agree_exactly_do_not_give_an_error_of_zero():
    data = {"y": [10, 10, 12, 12, 30, 30], "x": list("aabbcc"), "g": range(6)}
    fit = glmmcore.fit("y ~ x + (1 | g)", data, "poisson")
    with pytest.warns(glmmcore.InferenceWarning, match="agree exactly"):
        assert fit.table("robust").se["x[T.b]"] == pytest.approx(np.sqrt(1 / 20 + 1 / 24), rel=1e-4)
    with pytest.warns(glmmcore.InferenceWarning, match="agree too exactly"):
        assert np.isnan(fit.wald_test("x", "robust").p_value)
