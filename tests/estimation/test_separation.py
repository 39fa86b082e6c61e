import numpy as np
import pandas as pd
import pytest

import glmmcore
from tests.support import direct_loglik, formula, simulate


def with_empty_level(family, level, between=True):
    data = simulate(family, clusters=15, seed=1)
    data["kind"] = ((data.g if between else data.s) % 3).map("abc".__getitem__)
    return data.assign(y=data.y.where(data.kind != level, 0))


@pytest.mark.parametrize("family", ["binomial", "poisson", "probit", "geometric"])
@pytest.mark.parametrize("between", [True, False])
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_level_without_events_leaves_the_fit_to_the_other_rows(family, between, method):
    data, model = with_empty_level(family, "c", between), formula(family, "kind + w")
    with pytest.warns(glmmcore.SeparationWarning, match=r"kind\[T.c\]"):
        fit = glmmcore.fit(model, data, family, method)
    rest = glmmcore.fit(model, data[data.kind != "c"], family, method)
    assert fit.separated == ("kind[T.c]",) and fit.converged
    for kind in ("calibrated", "hessian"):
        table = fit.table(kind)
        assert table.loc["kind[T.c]", "estimate"] == -np.inf and np.isnan(table.loc["kind[T.c]", "p_value"])
        pd.testing.assert_frame_equal(table.drop("kind[T.c]"), rest.table(kind), rtol=1e-5)
    assert fit.loglik == pytest.approx(rest.loglik)
    assert not fit.predict()[data.kind == "c"].any() and fit.residuals().notna().all()


def test_an_empty_reference_level_leaves_contrasts_between_the_others():
    data = with_empty_level("poisson", "a")
    with pytest.warns(glmmcore.SeparationWarning):
        fit = glmmcore.fit("y ~ kind + w + (1 | g)", data, "poisson")
    rest = glmmcore.fit("y ~ kind + w + (1 | g)", data[data.kind != "a"], "poisson")
    assert fit.coef.iloc[:3].tolist() == [-np.inf, np.inf, np.inf]
    contrast = fit.contrast({"kind[T.c]": 1, "kind[T.b]": -1})
    np.testing.assert_allclose(contrast.iloc[0], rest.table().loc["kind[T.c]"], rtol=1e-5)
    with pytest.warns(glmmcore.InferenceWarning, match="likelihood_test"):
        assert np.isnan(fit.wald_test("kind").p_value)


def test_the_likelihood_gives_a_separated_term_a_p_value_and_a_limit():
    data = simulate("poisson", clusters=14).assign(b=lambda rows: rows.g % 2)
    data.loc[data.b == 1, "y"] = 0
    with pytest.warns(glmmcore.SeparationWarning):
        fit = glmmcore.fit("y ~ b + (1 | g)", data, "poisson", "ml")
    null = glmmcore.fit("y ~ 1 + (1 | g)", data, "poisson", "ml")
    limit = direct_loglik("poisson", data, np.array([fit.coef["Intercept"], -50]), fit.variance["g"])
    test = fit.likelihood_test("b")
    assert test.statistic == pytest.approx(2 * (limit - null.loglik), abs=1e-3) and test.p_value < 0.001
    lower, upper = fit.profile("b", calibrated=False).iloc[0]
    held = glmmcore.fit(f"y ~ 1 + offset({upper} * b) + (1 | g)", data, "poisson", "ml")
    assert lower == -np.inf and 2 * (limit - held.loglik) == pytest.approx(3.8415, abs=0.005)


@pytest.mark.parametrize("groups", ["g", "g/s"])
def test_complete_separation_by_a_continuous_covariate(groups):
    data = simulate("gaussian", clusters=40, size=60).assign(y=lambda rows: rows.w > 0.2)
    with pytest.warns(glmmcore.SeparationWarning, match="'w'"):
        fit = glmmcore.fit(f"y ~ w + (1 | {groups})", data)
    assert fit.coef["w"] == np.inf and fit.table()["p_value"].isna().all()
    assert fit.predict().equals(data.y.astype(float))
    assert "Separation" in fit.summary()


def test_one_empty_row_among_many_is_found():
    data = simulate("binomial", clusters=50, size=2000).assign(rare=0)
    data.loc[7, ["rare", "y"]] = 1, 0
    with pytest.warns(glmmcore.SeparationWarning, match="'rare' predict 1 of"):
        glmmcore.fit(formula("binomial", "w + rare"), data)


def test_a_steep_but_finite_effect_is_not_called_separation():
    data = simulate("gaussian", clusters=20, size=20).assign(y=lambda rows: rows.w > 0)
    data.loc[data.w.abs().groupby(data.y).nsmallest(3).index.get_level_values(1), "y"] ^= True
    fit = glmmcore.fit("y ~ w + (1 | g)", data, method="ml")
    assert fit.converged and not fit.separated and 10 < fit.coef["w"] < np.inf


@pytest.mark.parametrize("family", ["binomial", "poisson", "probit", "geometric"])
@pytest.mark.parametrize("terms", ["kind", "kind + w", "kind + b"])
def test_two_levels_without_events_have_no_difference_to_estimate(family, terms):
    data = with_empty_level(family, "a")
    data.loc[data.kind == "b", "y"] = 0
    with pytest.warns(glmmcore.SeparationWarning, match=r"not even a sign to 'kind\[T.b\]'"):
        fit = glmmcore.fit(formula(family, terms), data, family)
    np.testing.assert_array_equal(fit.coef.iloc[:3], [-np.inf, np.nan, np.inf])
    assert fit.contrast({"kind[T.c]": 1, "kind[T.b]": -1})["estimate"].item() == np.inf
    assert fit.profile("kind[T.b]").iloc[0].tolist() == [-np.inf, np.inf]
    assert not fit.predict(data)[data.kind != "c"].any()


def test_a_row_between_the_two_sides_has_no_prediction():
    data = simulate("gaussian", clusters=20, size=20).assign(y=lambda rows: rows.w > 0).query("abs(w) > 0.1")
    with pytest.warns(glmmcore.SeparationWarning):
        fit = glmmcore.fit("y ~ w + (1 | g)", data)
    np.testing.assert_array_equal(fit.coef, [np.nan, np.inf])
    assert fit.predict(pd.DataFrame({"w": [-0.5, 0.5]}), effects="new").tolist() == [0, 1]
    with pytest.raises(glmmcore.DataError, match="undetermined"):
        fit.predict(pd.DataFrame({"w": [0.05]}), effects="new")
