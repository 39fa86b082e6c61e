"""A formula with no random term. The figures are those of R's glm, lm and MASS::glm.nb."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import glmmcore
from glmmcore import DesignError, GLMMError, SeparationWarning

DATA = pd.read_csv(Path(__file__).parent / "hard_fits/count_weights.csv")


@pytest.mark.parametrize(
    ("model", "options", "rows", "loglik", "ratio"),
    [
        (
            "y ~ x",
            {"family": "poisson", "weights": "w"},
            [[1.087206934, 0.0249946751], [0.268916594, 0.0224874493]],
            -1745.964692,
            142.007943,
        ),
        (
            "cbind(y, w) ~ x",
            {},
            [[-0.527965254, 0.0703510320], [0.306686266, 0.0704719123]],
            -234.0713127,
            19.7223734,
        ),
    ],
)
def test_counts_agree_with_glm(model, options, rows, loglik, ratio):
    fit = glmmcore.fit(model, DATA, **options)
    np.testing.assert_allclose(fit.table()[["estimate", "se"]], rows, rtol=1e-4)
    assert fit.loglik == pytest.approx(loglik, abs=1e-5) and fit.integration == "exact"
    assert fit.likelihood_test("x") == pytest.approx((ratio, 1, np.inf, stats.chi2.sf(ratio, 1)), rel=1e-5)


def test_the_other_families_have_its_estimates():
    gamma = glmmcore.fit("I(y + 1) ~ x", DATA, "gamma")
    probit = glmmcore.fit("cbind(y, w) ~ x", DATA, link="probit")
    wider = glmmcore.fit("y ~ x", DATA, "negative-binomial", "ml")
    np.testing.assert_allclose(gamma.coef, [1.378328485, 0.263209662], rtol=1e-5)
    np.testing.assert_allclose(probit.coef, [-0.329442455, 0.192669362], rtol=1e-5)
    found = [*wider.coef, wider.dispersion, wider.loglik]
    np.testing.assert_allclose(found, [1.074184213, 0.356272687, 0.969902125, -250.219093113], rtol=1e-4)


def test_a_gaussian_has_the_exact_tests_of_lm():
    fit = glmmcore.fit("y ~ x", DATA, "gaussian", weights="w")
    row = fit.table().loc["x", ["estimate", "se", "df", "p_value"]]
    np.testing.assert_allclose(row, [0.830569318, 0.401998858, 110, 0.0411680311], rtol=1e-5)
    assert fit.likelihood_test("x").p_value == pytest.approx(0.0411680311, rel=1e-5)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_it_is_what_a_variance_is_tested_against(method):
    plain, mixed = (glmmcore.fit(each, DATA, "poisson", method) for each in ("y ~ x", "y ~ x + (1 | g)"))
    assert glmmcore.likelihood_ratio_test(plain, mixed) == pytest.approx(mixed.variance_test())


def test_it_is_saved_loaded_and_predicts(tmp_path):
    fit = glmmcore.fit("y ~ x", DATA, "poisson", weights="w")
    fit.save(tmp_path / "fit.json")
    loaded = glmmcore.load(tmp_path / "fit.json")
    assert loaded.table().equals(fit.table()) and loaded.variance.empty
    assert loaded.predict({"x": [1.0]}).item() == pytest.approx(np.exp(1.087206934 + 0.268916594))
    assert loaded.summary().startswith("Poisson model (log link)")


def test_separation_leaves_the_other_rows_their_errors():
    with pytest.warns(SeparationWarning):
        fit = glmmcore.fit("y ~ 0 + f", {"y": [0, 0, 1, 3], "f": list("aabb")}, "poisson")
    np.testing.assert_allclose(
        fit.table()[["estimate", "se"]], [[-np.inf, np.inf], [np.log(2), 0.5]], rtol=1e-5
    )


def test_what_needs_clusters_or_spare_rows_says_so():
    fit = glmmcore.fit("y ~ x", DATA, "poisson")
    calls = (fit.variance_test, fit.cluster_effects, fit.deletion_effects, fit.influence)
    for call in (*calls, lambda: fit.table("robust")):
        with pytest.raises(GLMMError, match="has no random term"):
            call()
    with pytest.raises(DesignError, match="2 rows for 2 coefficients"):
        glmmcore.fit("y ~ x", DATA[:2], "gaussian")
    with pytest.raises(DesignError, match="give the response exactly"):
        glmmcore.fit("I(2 * x) ~ x", DATA, "gaussian")
