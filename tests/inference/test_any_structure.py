"""Errors, intervals, tests and predictions with slopes and crossed factors."""

import json
import pickle

import numpy as np
import pytest
from scipy import linalg, stats

import glmmcore
from tests import support
from tests.structures import Dense, covariance_parts, fixed_columns, formula, highest, simulate

CUTOFF = stats.chi2.ppf(0.95, 1)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_limits_of_variances_and_a_correlation_are_where_the_profile_falls(method):
    data = simulate("gaussian", 14, seed=1)
    fit = glmmcore.fit(formula("gaussian", "(1 + w | g) + (1 | c)"), data, "gaussian", method)
    dense = Dense("gaussian", fit, data)
    top = dense.gaussian(dense.estimate, method == "reml")

    def criterion(values):
        one, other, crossed = np.sqrt(np.abs(values[4:7]))
        root = [one, other * np.sin(values[7]), other * np.cos(values[7]), crossed]
        return dense.gaussian(np.array([*values[:4], *root]), method == "reml")

    table, limits = fit.table("hessian")[3:7], fit.profile(fit.vcov().index[3:7], calibrated=False)
    start = np.array([*dense.estimate[:4], *table.estimate[:3], np.arcsin(table.estimate.iloc[3])])
    for index, pair in enumerate(limits.to_numpy(), 4):
        for limit in np.arcsin(pair) if index == 7 else pair:
            height = highest(
                lambda rest, at=index, held=limit: criterion(np.insert(rest, at, held)),
                np.delete(start, index),
            )
            ratio = 2 * (top - height)
            assert ratio == pytest.approx(CUTOFF, abs=0.02) or (limit == 0 and ratio < CUTOFF)
    if method == "reml":
        np.testing.assert_allclose(
            fit.table().loc[limits.index, ["lower", "upper"]], limits, rtol=0.02, atol=0.003
        )
    else:
        covariance = np.linalg.inv(-support.hessian(criterion, start, 5e-4)[3:, 3:])
        errors = np.sqrt(covariance.diagonal()[1:]) * [1, 1, 1, np.cos(start[7])]
        np.testing.assert_allclose(table.se, errors, rtol=0.03)  # that holds β, which is nearly orthogonal


def _published_cr2(x, residuals, covariance, clusters):
    """As Pustejovsky and Tipton write it: the contributions, and each coefficient's degrees of freedom."""
    precision = linalg.inv(covariance)
    bread = linalg.inv(x.T @ precision @ x)
    rest = np.eye(len(x)) - x @ bread @ x.T @ precision
    maps = []
    for rows in (np.flatnonzero(clusters == each) for each in np.unique(clusters)):
        root = linalg.cholesky(covariance[np.ix_(rows, rows)])
        values, vectors = linalg.eigh(root @ rest[rows] @ covariance @ rest[rows].T @ root.T)
        adjustment = root.T @ (vectors / np.sqrt(values)) @ vectors.T @ root
        maps.append(bread @ x[rows].T @ precision[np.ix_(rows, rows)] @ adjustment @ rest[rows])
    products = np.einsum("ipn,nm,jpm->pij", maps, covariance, maps, optimize=True)
    return np.array(maps) @ residuals, np.trace(products, axis1=1, axis2=2) ** 2 / (products**2).sum(
        axis=(1, 2)
    )


@pytest.mark.parametrize(
    ("random", "outermost"), [("(1 + w | g)", "g"), ("(1 + w | g/s)", "g"), ("(1 | h/g/s)", "h")]
)
def test_robust_errors_are_the_published_cr2(random, outermost):
    data = simulate("gaussian", 12)
    fit = glmmcore.fit(formula("gaussian", random), data, "gaussian")
    dense = Dense("gaussian", fit, data)
    parts, df = _published_cr2(dense.x, data.y.to_numpy(), dense.covariance(dense.estimate), data[outermost])
    np.testing.assert_allclose(fit.vcov("robust").iloc[:3, :3], parts.T @ parts, rtol=1e-6)
    np.testing.assert_allclose(fit.table("robust").df[:3], df, rtol=1e-6)


@pytest.mark.parametrize("random", ["(1 | g) + (1 | c)", "(1 + w | g)"])
def test_crossed_factors_and_slopes_get_kenward_and_rogers_covariance(random):
    data = simulate("gaussian", 8, 8)
    data["c"] = np.where(data.v > 1, data.c, data.g % 4)
    fit = glmmcore.fit(formula("gaussian", random), data, "gaussian")
    parts, scales = covariance_parts(fit, data)
    parts, x = np.array([*parts, np.eye(len(data))]), fixed_columns(data)
    precision = linalg.inv(np.tensordot([*scales, fit.dispersion], parts, 1))
    plain = linalg.inv(x.T @ precision @ x)
    projection = precision - precision @ x @ plain @ x.T @ precision
    spread = linalg.inv(np.einsum("aij,bji->ab", projection @ parts, projection @ parts) / 2)
    moved = parts @ precision @ x @ plain
    added = 2 * np.einsum("ab,aip,biq->pq", spread, moved, projection @ moved)
    assert added[1, 1] > 0.02 * plain[1, 1]
    np.testing.assert_allclose(fit.vcov().iloc[:3, :3] - plain, added, atol=0.01 * added.max())


def test_with_crossed_factors_each_level_of_the_other_is_one_more_cluster():
    data = simulate("gaussian", 12)
    fit = glmmcore.fit(formula("gaussian", "(1 | c) + (1 + w | g)"), data, "gaussian")
    dense = Dense("gaussian", fit, data)
    _, dispersion, (own, crossing) = dense.parts(dense.estimate)
    x = np.block([[dense.x, crossing[..., 0]], [np.zeros((4, 3)), np.eye(4)]])
    covariance = linalg.block_diag(
        dispersion * np.eye(len(data)) + np.tensordot(own, own, ((1, 2), (1, 2))), np.eye(4)
    )
    y, clusters = np.append(data.y, np.zeros(4)), np.append(data.g, 100 + np.arange(4))
    parts, df = _published_cr2(x, y, covariance, clusters)
    inflation = fit.vcov().iloc[:3, :3] - fit.vcov("hessian").iloc[:3, :3]
    np.testing.assert_allclose(
        fit.vcov("robust").iloc[:3, :3] - inflation, (parts.T @ parts)[:3, :3], rtol=1e-6
    )
    np.testing.assert_allclose(fit.table("robust").df[:3], df[:3], rtol=1e-6)

    for group in ("g", "c"):
        keep = (data[group] != 2).to_numpy()
        precision = linalg.inv(dense.covariance(dense.estimate)[np.ix_(keep, keep)])
        without = linalg.solve(
            dense.x[keep].T @ precision @ dense.x[keep], dense.x[keep].T @ precision @ data.y[keep]
        )
        np.testing.assert_allclose(fit.deletion_effects(group).loc[2], without - fit.coef, atol=1e-5)


@pytest.mark.parametrize("nodes", [None, 1])
def test_each_clusters_share_of_the_score_and_information(nodes):
    data = simulate("binomial", 6)
    fit = glmmcore.fit(formula("binomial", "(1 + w | g)"), data, nodes=nodes)
    full, dense = fit._model.estimate.full, Dense("binomial", fit, data)
    gradients, hessians = full.likelihood.by_cluster(full.point.theta)
    dense.data, dense.x, dense.z = data[data.g == 0], dense.x[data.g == 0], {"g": dense.z["g"][data.g == 0]}

    def loglik(gamma):
        psi = np.append(full.problem.basis @ gamma, dense.estimate[3:])
        return dense.laplace(psi) if nodes else dense.integrated(psi, 121)

    np.testing.assert_allclose(gradients[0], support.gradient(loglik, full.point.theta[:3]), atol=1e-3)
    np.testing.assert_allclose(
        hessians[0], support.hessian(loglik, full.point.theta[:3], 0.01), rtol=0.05 if nodes else 2e-3
    )


@pytest.mark.parametrize("random", ["(1 | g)", "(1 | g/s)", "(1 + w | g) + (1 | c)"])
def test_effects_and_prediction_errors_are_hendersons(random):
    data = simulate("gaussian")
    fit = glmmcore.fit(formula("gaussian", random), data, "gaussian")
    dense = Dense("gaussian", fit, data)
    _, dispersion, loadings = dense.parts(dense.estimate)
    whole = np.hstack([dense.x, *(each.reshape(len(data), -1) for each in loadings)])
    covariance = linalg.inv(whole.T @ whole / dispersion + np.diag(1.0 * (np.arange(whole.shape[1]) > 2)))
    for rows, found in (
        (slice(None), fit.predict(interval=True, se="hessian")),
        (slice(40, 50), fit.predict(data[40:50], interval=True, se="hessian")),
    ):
        np.testing.assert_allclose(
            found.estimate, (whole @ covariance @ whole.T @ data.y / dispersion)[rows], atol=1e-5
        )
        np.testing.assert_allclose(found.se**2, np.diag(whole @ covariance @ whole.T)[rows], rtol=1e-5)
    root, width = np.linalg.cholesky(fit.random_covariance["g"]), loadings[0].shape[2]
    given = linalg.inv(dense.mode(dense.estimate)[2])[:width, :width]
    np.testing.assert_allclose(
        fit.cluster_effects("g").iloc[0, 1::2], np.diag(root @ given @ root.T), rtol=1e-5
    )


def test_predictions_for_new_clusters_and_their_average():
    data = simulate("poisson")
    fit, new = (
        glmmcore.fit(formula("poisson", "(1 + w | g) + (1 | c)"), data, "poisson"),
        {"b": [1, 1], "w": [0, 2]},
    )
    typical = fit.predict(new, "new", "link", interval=True)
    row = fit.contrast({"Intercept": 1, "b": 1, "w": 2}).iloc[0]
    np.testing.assert_allclose(typical.iloc[1], row[typical.columns], rtol=1e-9)
    z = np.array([[1, 0], [1, 2]])
    variances = np.diag(z @ fit.random_covariance["g"].to_numpy() @ z.T) + fit.variance["c"]
    average = fit.predict(new, "average", interval=True)
    np.testing.assert_allclose(
        average[["estimate", "lower", "upper"]], np.exp(typical.drop(columns="se").add(variances / 2, axis=0))
    )
    np.testing.assert_allclose(average.se, average.estimate * typical.se, rtol=1e-7)
    np.testing.assert_allclose(fit.predict(new, "average"), average.estimate)


def test_simulated_responses_have_the_models_covariance():
    data = simulate("gaussian", 6, 6)
    fit = glmmcore.fit(formula("gaussian", "(1 + w | g) + (1 | c)"), data, "gaussian")
    dense = Dense("gaussian", fit, data)
    expected = dense.covariance(dense.estimate)
    sizes = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert np.abs((np.cov(fit.simulate(4000, seed=0)) - expected) / sizes).max() < 0.09  # four errors
    assert fit.bootstrap(20).table.index.equals(fit.vcov().index)


def test_a_slope_is_tested_with_its_correlation():
    data = simulate("poisson", spread=0.3)
    small, diagonal, large, crossed = (
        glmmcore.fit(formula("poisson", each), data, "poisson")
        for each in ("(1 | g)", "(w || g)", "(w | g)", "(1 | g) + (1 | c)")
    )
    test = large.variance_test("g: w")
    assert test == pytest.approx(glmmcore.likelihood_ratio_test(small, large), abs=1e-4)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]).mean())
    added = glmmcore.likelihood_ratio_test(large, diagonal)
    assert added.p_value == pytest.approx(stats.chi2.sf(added.statistic, 1))
    laplace = glmmcore.fit(formula("poisson", "(1 | g)"), data, "poisson", nodes=1)._model.estimate.optimum
    expected = 2 * (crossed._model.estimate.optimum.criterion - laplace.criterion)
    assert crossed.variance_test("c").statistic == pytest.approx(expected)
    assert glmmcore.likelihood_ratio_test(small, crossed).statistic == pytest.approx(expected)
    with pytest.raises(glmmcore.GLMMError, match="Neither model is nested"):
        glmmcore.likelihood_ratio_test(large, crossed)


@pytest.mark.parametrize(
    ("options", "version"), [({}, 1), ({"link": "probit"}, 2), ({"weights": np.arange(1, 9) / 4}, 2)]
)
def test_a_saved_fit_has_the_lowest_version_that_holds_it(options, version, tmp_path):
    data = simulate("binomial", 6)
    options = {
        name: value if name == "link" else np.resize(value, len(data)) for name, value in options.items()
    }
    fit = glmmcore.fit(formula("binomial", "(1 + f | g) + (1 | c)"), data, **options)
    fit.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["format_version"] == version
    for copy in (glmmcore.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert copy.vcov().equals(fit.vcov()) and copy.predict(data).equals(fit.predict(data))
