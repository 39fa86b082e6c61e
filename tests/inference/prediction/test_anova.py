"""A test for each term, against R's recorded answers and against recoded models."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import glmmcore
from glmmcore import GLMMError, InferenceWarning
from tests.support import formula, simulate


def study(family="gaussian"):
    """Unbalanced in every factor. `a` differs between clusters, and `f`, `h` and `x` within them."""
    data = simulate(family, 18, 10, seed=2)
    return data.assign(
        a=np.array(["x", "y", "z", "z"])[data.g % 4],
        f=np.array(["p", "q", "r"])[data.s],
        h=np.where(data.n > 2, "high", "low"),
        x=data.w - data.w.mean(),
    )


# NumDF and F of anova(lmer(y ~ terms + (1 | g), study())), by lmerTest 3.1-3.
LMERTEST = {
    "a * f * h": (
        [2, 2, 1, 4, 2, 2, 4],
        [0.000595014, 1.81693, 2.29549, 0.560339, 0.886239, 0.399125, 0.592918],
    ),
    "a * x + b": ([2, 1, 1, 2], [0.942598, 20.4652, 4.54028, 1.27029]),
    "f * x + I(x^2)": ([2, 1, 1, 2], [1.56033, 22.4708, 0.193969, 0.48633]),
    "h + poly(w, 2)": ([1, 2], [0.246814, 11.3984]),
    "a + a:x": ([2, 3], [0.0352291, 8.6776]),
}
# lmerTest does not average over a nested term. These are from car's Anova(type = 3), with contr.sum.
RECORDED = LMERTEST | {
    "a / h": ([2, 3], [0.0062591, 0.581182]),
    "a / h / f": ([2, 3, 12], [0.000595019, 1.06694, 0.718491]),
}


@pytest.mark.parametrize("terms", RECORDED)
def test_it_is_type_three_as_in_r(terms):
    found = glmmcore.fit(formula("gaussian", terms), study(), "gaussian").anova()
    assert found.columns.tolist() == ["statistic", "df", "df_denominator", "p_value"]
    assert found["df"].tolist() == RECORDED[terms][0]
    np.testing.assert_allclose(found["statistic"] / found["df"], RECORDED[terms][1], rtol=1e-4)


# df1 and F.ratio of joint_tests for the same model, by emmeans 1.8.4, which prints three decimals.
JOINT_TESTS = {
    "0 + a": ([2], [0.023]),
    "0 + a + h": ([2, 1], [0.021, 0.742]),
    "0 + a * h": ([2, 1, 2], [0.006, 1.117, 0.502]),
    "0 + a + a:h": ([2, 3], [0.006, 0.581]),
    "0 + x + a": ([1, 2], [23.427, 0.032]),
    "0 + a * x": ([2, 1, 2], [0.035, 20.229, 1.270]),
    "0 + a + a:x": ([2, 3], [0.035, 8.678]),
    "a:h + a:f": ([3, 6], [0.942, 0.848]),
}


@pytest.mark.parametrize("terms", JOINT_TESTS)
def test_a_term_is_not_tested_for_a_margin_that_its_columns_hold(terms):
    found = glmmcore.fit(formula("gaussian", terms), study(), "gaussian").anova()
    assert found["df"].tolist() == JOINT_TESTS[terms][0]
    np.testing.assert_allclose(found["statistic"] / found["df"], JOINT_TESTS[terms][1], atol=6e-4)


@pytest.mark.parametrize("terms", ["0 + g * h", "0 + g * relevel(h, 2)"])
def test_cell_means_far_from_zero_are_no_effect(terms):
    data = pd.read_csv(Path(__file__).parents[1] / "hard_fits" / "anova_no_intercept.csv")
    row = glmmcore.fit(f"y ~ {terms} + (1 | id)", data, "gaussian").anova().loc["g"]
    assert row["df"] == 2
    assert row["statistic"] / 2 == pytest.approx(1.895, abs=6e-4)  # by joint_tests


@pytest.mark.parametrize("se", ["calibrated", "robust"])
@pytest.mark.parametrize(
    ("terms", "rewritten"),
    [
        ("a * h * f", "0 + C(a, Helmert) * C(h, Sum) * f"),
        ("a:h", "0 + relevel(a, 'z'):h"),
        ("f + h + f:h:I(t > 0)", "0 + f + h + f:h:I(t <= 0)"),
        ("h * ns(w, 3)", "0 + relevel(h, 'low') * ns(w, 3)"),
        ("a:x + h:x", "a:x + relevel(h, 'low'):x"),
        ("a:h + a:x", "a:h + a:I(x + 50)"),
        ("bs(w, 4)", "0 + bs(w, 5, include_intercept=True)"),
    ],
)
def test_another_way_to_write_a_model_has_the_same_tests(terms, rewritten, se):
    expected, found = (
        glmmcore.fit(formula("gaussian", written), study(), "gaussian").anova(se)
        for written in (terms, rewritten)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_an_empty_cell_leaves_the_same_tests_without_an_intercept():
    data = study().query("not (a == 'x' and h == 'low')")
    with pytest.warns(glmmcore.GLMMWarning):
        expected, found = (
            glmmcore.fit(formula("gaussian", terms), data, "gaussian", allow_aliased=True).anova()
            for terms in ("a * h", "0 + a * h")
        )
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("se", ["calibrated", "robust"])
@pytest.mark.parametrize("family", ["binomial", "negative-binomial"])
def test_it_tests_the_coefficients_of_the_centred_model(family, se):
    data = study(family).assign(far=lambda rows: 2000 + 10 * rows.w)
    found = glmmcore.fit(formula(family, "f * h * far"), data, family).anova(se)
    centred = glmmcore.fit(formula(family, "C(f, Sum) * C(h, Sum) * x"), data, family)
    for term, row in found.iterrows():
        recoded = ":".join({"f": "C(f, Sum)", "h": "C(h, Sum)", "far": "x"}[each] for each in term.split(":"))
        np.testing.assert_allclose(row, centred.wald_test(recoded, se), rtol=1e-4)
    assert len(found) == 7


@pytest.mark.parametrize(
    "coded", ["C(f, Poly) * ns(w, 3) * scale(t)", "C(f, Helmert) * ns(w, 3) * I(t + 1e4)"]
)
def test_the_coding_of_a_variable_changes_nothing(coded):
    found, expected = (
        glmmcore.fit(formula("gaussian", terms), study(), "gaussian").anova()
        for terms in (coded, "f * ns(w, 3) * t")
    )
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_curve_is_averaged_as_the_means_are():
    fit = glmmcore.fit(formula("gaussian", "h * ns(w, 3) + b"), study(), "gaussian")
    for term, row in fit.anova().iterrows():
        np.testing.assert_allclose(row, fit.wald_test(term, averaged=True), rtol=1e-6)


def test_an_empty_cell_leaves_the_tests_that_avoid_it():
    data = study().query("not (a == 'x' and h == 'low')")
    with pytest.warns(glmmcore.GLMMWarning) as caught:
        found = glmmcore.fit(formula("gaussian", "a * h + w"), data, "gaussian", allow_aliased=True).anova()
    assert found["df"].to_dict() == {"a": 1, "h": 0, "w": 1, "a:h": 1}
    assert found.index[found["p_value"].isna()].tolist() == ["h"]
    assert any("'h' has no test" in str(each.message) for each in caught)


def test_a_term_that_is_tied_to_its_partner_is_not_averaged():
    fit = glmmcore.fit(formula("gaussian", "w * I(w > 0)"), study(), "gaussian")
    with pytest.warns(InferenceWarning, match=r"cannot be averaged over 'w:I\(w > 0\)'"):
        found = fit.anova()
    assert found["p_value"].isna().tolist() == [True, True, False]


def test_an_intercept_alone_has_no_rows():
    fit = glmmcore.fit(formula("gaussian", "1"), study(), "gaussian")
    assert fit.anova().shape == (0, 4)
    with pytest.raises(GLMMError, match="se='sandwich' is not known"):
        fit.anova("sandwich")
