"""The paper's formulas, written out on the rows."""

import numpy as np
import pytest
from scipy import special, stats

import glmmcore
from tests import support
from tests.support import FAMILIES, formula, simulate


def fitted(family):
    data = simulate(family, clusters=40, size=10, seed=2)
    data["w"] -= np.average(data.w, weights=data.n if family in support.WITH_TRIALS else None)
    fit = glmmcore.fit(formula(family), data, family)
    return data, fit, fit.predict(scale="link").to_numpy()


@pytest.mark.parametrize("family", FAMILIES)
def test_modes_and_their_variances(family):
    data, fit, eta = fitted(family)
    effects = fit.cluster_effects()
    rows = support.log_density(family, data, eta[:, None] + [-1e-3, 0, 1e-3], fit.dispersion)
    before, at, after = (np.bincount(data.g, each) for each in rows.T)
    np.testing.assert_allclose((after - before) / 2e-3, effects["effect"] / fit.variance["g"], atol=1e-4)
    np.testing.assert_allclose(
        1 / effects["variance"], (2 * at - before - after) / 1e-6 + 1 / fit.variance["g"], rtol=1e-5
    )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", ["normal", "empirical", "corrected"])
def test_block_covariance_and_intervals(family, kind):
    data, fit, eta = fitted(family)
    (a, v), variance, phi = fit.cluster_effects().to_numpy().T, fit.variance["g"], fit.dispersion
    second, third, fourth = {
        "normal": (variance, 0, 3 * variance**2),
        "empirical": (a**2, a**3, a**4),
        "corrected": (a**2 + v, a**3 + 3 * a * v, a**4 + 6 * a**2 * v + 3 * v**2),
    }[kind]
    x = np.column_stack([np.ones(40), data.groupby("g").b.first()])
    inverse, expected = np.linalg.inv(x.T @ x), np.zeros(fit.vcov(kind).shape)
    expected[:2, :2] = inverse @ (x.T * second) @ x @ inverse
    expected[:2, 3] = expected[3, :2] = np.mean(third) * inverse @ x.mean(axis=0)
    expected[3, 3] = (np.mean(fourth) - variance**2) / 40
    weight = {
        "binomial": data.n * special.expit(eta) * special.expit(-eta),
        "probit": data.n * stats.norm.pdf(eta) ** 2 / (special.ndtr(eta) * special.ndtr(-eta)),
        "cloglog": data.n * np.exp(2 * eta) / np.expm1(np.exp(eta)),
        "poisson": np.exp(eta),
        "geometric": special.expit(eta),
    }.get(family, eta * 0 + 1 / phi)
    total = np.bincount(data.g, weight) + 1 / variance
    expected[2, 2] = 1 / (weight @ data.w**2 - (np.bincount(data.g, weight * data.w) ** 2 / total).sum())
    if family in support.WITH_DISPERSION:
        expected[4, 4] = (
            -1
            / support.hessian(
                lambda at: support.log_density(family, data, eta[:, None], *at).sum(), np.array([phi]), 1e-4
            ).item()
        )
    np.testing.assert_allclose(fit.vcov(kind), expected, rtol=1e-5, atol=1e-12)

    table, reach = fit.table(kind, level=0.9), stats.norm.ppf(0.95) * np.sqrt(expected.diagonal())
    np.testing.assert_allclose(table["upper"][:3], fit.coef + reach[:3], rtol=1e-5)
    np.testing.assert_allclose(
        table["lower"][3:], support.scales_of(fit) * np.exp(-reach[3:] / support.scales_of(fit)), rtol=1e-5
    )
    np.testing.assert_allclose(table["p_value"][:3], 2 * stats.norm.sf(abs(fit.coef) / table["se"][:3]))


def test_a_negative_empirical_variance_is_reported_as_undefined():
    data = simulate("gaussian", 10, variance=0).assign(y=lambda rows: rows.y + 4 * (rows.g % 2))
    fit = glmmcore.fit("y ~ 1 + (1 | g)", data, "gaussian")
    with pytest.warns(glmmcore.InferenceWarning, match=r"undefined for var\(g\)"):
        assert fit.table("empirical").loc["var(g)", ["se", "lower", "upper"]].isna().all()


def test_an_uncentred_within_covariate_is_warned_of():
    data = simulate("poisson").assign(w=lambda rows: rows.w + 100)
    with pytest.warns(glmmcore.InferenceWarning, match="understates the Intercept"):
        glmmcore.fit(formula("poisson"), data, "poisson").table("normal")


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_influence_predicts_the_effect_of_leaving_data_out(family):
    data = simulate(family, clusters=150, size=100, intercept=1).assign(w=lambda rows: rows.w - rows.w.mean())
    fit = glmmcore.fit(formula(family), data, family, "ml")

    def change(kept):
        return (
            fit.table("hessian")["estimate"]
            - glmmcore.fit(formula(family), kept, family, "ml").table("hessian")["estimate"]
        )

    clusters, rows = fit.influence(), fit.influence("row")
    for name in clusters:
        g = clusters[name].abs().idxmax()
        assert clusters.loc[g, name] / 150 == pytest.approx(change(data[data.g != g])[name], rel=0.25)
    for name in rows:
        row = rows[name].abs().idxmax()
        assert rows.loc[row, name] / len(data) == pytest.approx(change(data.drop(row))[name], rel=0.15)


def test_the_papers_errors_are_for_one_level():
    fit = glmmcore.fit(formula("poisson", groups="g/s"), simulate("poisson"), "poisson")
    for call in (lambda: fit.table("corrected"), fit.influence):
        with pytest.raises(glmmcore.GLMMError, match="one grouping level"):
            call()
