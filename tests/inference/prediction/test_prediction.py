import numpy as np
import pytest
from scipy import integrate, linalg, stats

import glmmcore
from tests import support
from tests.support import FAMILIES, formula, simulate


@pytest.mark.parametrize("family", FAMILIES)
def test_the_three_kinds_of_prediction(family):
    data = simulate(family, variance=2, inner=0.5)
    fit, new = glmmcore.fit(formula(family, "b + w + offset(t)", "g/s"), data, family), data.iloc[[30, 3]]
    eta = support.predictor(new, fit.coef.to_numpy()) + new.t
    mean = support.MEANS.get(family, np.exp)
    effects = (
        fit.cluster_effects()["effect"][new.g].to_numpy()
        + fit.cluster_effects("s")["effect"][list(zip(new.g, new.s, strict=True))].to_numpy()
    )
    np.testing.assert_allclose(fit.predict(new), mean(eta + effects))
    np.testing.assert_allclose(fit.predict(new.drop(columns=["g", "s", "y"]), "new", "link"), eta)
    spread = fit.variance.sum() ** 0.5
    average = [
        integrate.quad(lambda z, at=at: mean(at + spread * z) * stats.norm.pdf(z), -12, 12)[0] for at in eta
    ]
    np.testing.assert_allclose(fit.predict(new, "average"), average, rtol=1e-7)
    np.testing.assert_allclose(mean(fit.predict(new, "average", "link")), average, rtol=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"g": 99}, "cluster .*99.*effects='new'"),
        ({"kind": "z"}, "level 'z'"),
        ({"w": np.nan}, "missing"),
        ({"w": "a"}, "labels"),
        ({"n": 9}, "categories"),
    ],
)
def test_new_data_that_the_fit_cannot_describe(changes, message):
    data = simulate("poisson").assign(kind=lambda rows: rows.s.map("abc".__getitem__))
    with pytest.raises(glmmcore.GLMMError, match=message):
        glmmcore.fit("y ~ w + kind + C(n) + (1 | g)", data, "poisson").predict(data.assign(**changes))


def test_nested_effects_are_the_gaussian_posterior():
    data = simulate("gaussian", inner=0.5, seed=1)
    fit = glmmcore.fit(formula("gaussian", groups="g/s"), data, "gaussian")
    z = np.hstack([np.eye(12)[data.g], np.eye(36)[3 * data.g + data.s]])
    covariance = np.linalg.inv(z.T @ z / fit.dispersion + np.diag(np.repeat(1 / fit.variance, [12, 36])))
    mean = covariance @ z.T @ (data.y - fit.predict(effects="new")) / fit.dispersion
    found = np.vstack([fit.cluster_effects("g"), fit.cluster_effects("s")])
    np.testing.assert_allclose(found, np.column_stack([mean, covariance.diagonal()]), rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_residuals_of_a_true_model_are_standard(family):
    fit = glmmcore.fit(formula(family), simulate(family, clusters=20, size=500), family)
    assert fit.residuals().std() == pytest.approx(1, abs=0.04)
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.01
    assert fit.residuals("quantile", seed=3).equals(fit.residuals("quantile", seed=3))


@pytest.mark.parametrize("family", FAMILIES)
def test_simulated_responses_have_the_predicted_means(family):
    data = simulate(family, variance=0.3)
    fit = glmmcore.fit(formula(family), data, family)
    for effects, predicted in (("new", "average"), ("known", "known")):
        draws = fit.simulate(1500, seed=1, effects=effects)
        expected = fit.predict(effects=predicted) * (data.n if family in support.WITH_TRIALS else 1)
        assert ((draws.mean(axis=1) - expected).abs() < 4.5 * draws.sem(axis=1)).all()
    assert fit.simulate(2, seed=1).equals(fit.simulate(2, seed=1))


@pytest.fixture(scope="module")
def crossed():
    data = simulate("gaussian", 14, 10).assign(item=lambda rows: rows.index % 7)
    data["y"] += np.cos(data.item) + data.w * np.sin(data.g)
    return data, glmmcore.fit("y ~ b + (1 + w | g) + (1 | item)", data, "gaussian")


@pytest.mark.parametrize("known", [[], ["g"], ["item"], ["item", "g"]])
def test_some_factors_effects_are_those_of_hendersons_equations(crossed, known):
    data, fit = crossed
    by_g = np.eye(14)[data.g]
    parts = {"g": np.hstack([by_g, by_g * data[["w"]].to_numpy()]), "item": np.eye(7)[data.item]}
    x = np.column_stack([np.ones(len(data)), data.b])
    whole = np.hstack([x, *parts.values()])
    prior = linalg.block_diag(
        np.zeros((2, 2)),
        np.kron(np.linalg.inv(fit.random_covariance["g"]), np.eye(14)),
        np.eye(7) / fit.variance["item"],
    )
    covariance = np.linalg.inv(whole.T @ whole / fit.dispersion + prior)
    rows = np.hstack([x, *(z * (name in known) for name, z in parts.items())])
    expected = rows @ covariance @ whole.T @ data.y / fit.dispersion
    errors = np.sqrt(np.einsum("ij,jk,ik->i", rows, covariance, rows))
    new = data[["b", *known, *(["w"] if "g" in known else [])]]
    for given in (None, new):
        found = fit.predict(given, known, interval=True, se="hessian")
        np.testing.assert_allclose(found[["estimate", "se"]].T, [expected, errors], rtol=1e-6)
        np.testing.assert_allclose(fit.predict(given, known), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        (["items"], "names 'items', which is no grouping factor of the fit. Nearest: 'item'"),
        ("g", r"a list of grouping factors. This fit's are \['g', 'item'\]"),
        (None, "effects=None is not known"),
        (["g", "item"], "'item' has the cluster 99, which the fit never saw"),
    ],
)
def test_effects_that_the_fit_lacks_are_refused(crossed, effects, message):
    data, fit = crossed
    with pytest.raises(glmmcore.GLMMError, match=message):
        fit.predict(data.assign(item=99), effects)
