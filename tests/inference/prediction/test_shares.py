"""Nakagawa and Schielzeth's shares, against their formulas written out."""

import numpy as np
import pytest

import glmmcore
from tests.support import FAMILIES, OVERDISPERSED, formula, simulate


def residual(family, mean, dispersion):
    if family == "gaussian":
        return dispersion
    return {
        "binomial": np.pi**2 / 3,
        "beta-binomial": np.pi**2 / 3,
        "probit": 1,
        "cloglog": np.pi**2 / 6,
        "poisson": np.log(1 + 1 / mean),
        "negative-binomial": np.log(1 + 1 / mean + dispersion),
        "geometric": np.log(2 + 1 / mean),
    }.get(family, np.log(1 + dispersion))


@pytest.mark.parametrize("family", [*FAMILIES, *OVERDISPERSED])
def test_each_family_has_its_residual_and_an_offset_explains_nothing(family):
    data, groups = simulate(family, size=12, inner=0.5), ["g"] if family in OVERDISPERSED else ["g", "s"]
    fit = glmmcore.fit(formula(family, "b + w + offset(t / 5)", "/".join(groups)), data, family)
    fixed = (fit.coef["b"] * data.b + fit.coef["w"] * data.w).var()
    parts = np.array([fixed, *fit.variance, residual(family, data.y.mean(), fit.dispersion)])
    assert fit.variance_shares().index.tolist() == ["fixed", *groups, "residual"]
    np.testing.assert_allclose(fit.variance_shares(), parts / parts.sum())


def sloped():
    data = simulate("gaussian", 20, 10)
    return data.assign(w=data.w + 1, y=data.y + data.w * np.sin(data.g))


def test_slopes_give_what_r_gives():
    """From r2_nakagawa and icc of performance 0.10.2, for lmer(y ~ b + w + (1 + w | g), sloped())."""
    shares = glmmcore.fit("y ~ b + w + (1 + w | g)", sloped(), "gaussian").variance_shares()
    found = [shares["fixed"], 1 - shares["residual"], shares["g"], shares["g"] / (1 - shares["fixed"])]
    np.testing.assert_allclose(found, [0.116677, 0.711931, 0.595253, 0.67388], rtol=1e-4)


def test_a_weighted_count_stands_for_repeated_rows():
    data = simulate("poisson")
    weighted = glmmcore.fit(formula("poisson"), data, "poisson", "ml", weights="n")
    repeated = glmmcore.fit(formula("poisson"), data.loc[data.index.repeat(data.n)], "poisson", "ml")
    np.testing.assert_allclose(weighted.variance_shares(), repeated.variance_shares(), rtol=1e-4)


def test_a_weighted_measurement_has_its_own_residual():
    data = simulate("gaussian")
    fit = glmmcore.fit("y ~ 1 + (1 | g)", data, "gaussian", weights="n")
    parts = np.array([0, fit.variance["g"], (fit.dispersion / data.n).mean()])
    np.testing.assert_allclose(fit.variance_shares(), parts / parts.sum(), atol=1e-12)


def test_a_factor_keeps_a_name_that_a_share_has_too():
    fit = glmmcore.fit("y ~ w + (1 | fixed)", simulate("gaussian").rename(columns={"g": "fixed"}), "gaussian")
    assert fit.variance_shares().index.tolist() == ["fixed (model)", "fixed", "residual"]


def test_separation_leaves_no_shares():
    data = simulate("poisson").assign(y=lambda rows: rows.y * (rows.s > 0))
    with pytest.warns(glmmcore.SeparationWarning):
        fit = glmmcore.fit("y ~ factor(s) + (1 | g)", data, "poisson")
    with pytest.raises(glmmcore.GLMMError, match="Separation"):
        fit.variance_shares()
