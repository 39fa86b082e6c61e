"""`ns` and `bs`, against what R 4.2.2 and lme4 1.1-31 gave for lmer(y ~ term + (1 | g), REML = FALSE)."""

import warnings

import numpy as np
import pandas as pd
import pytest
from formulaic.transforms import TRANSFORMS

import glmmcore
from glmmcore import DataError, DataWarning, FormulaError
from tests.support import simulate

# 44% of `dose` is 0, and 65% of `rare`.
DATA = simulate("gaussian", clusters=15).assign(
    dose=lambda rows: np.maximum(rows.w, 0).round(2),
    rare=lambda rows: np.maximum(rows.w - 0.6, 0).round(2),
)
# The first and last rows lie beyond the data.
NEW = pd.DataFrame({"dose": [-0.5, 0, 0.7, 4], "rare": [-0.5, 0, 0.7, 4], "w": [-4, 0, 0.7, 4]})

# The number of coefficients once lmer has dropped the aliased ones, and the predictions for NEW.
TIED = {
    "ns(dose, 3)": (3, [0.0733474, -0.003738073, -0.1321971, -1.328428]),
    "ns(dose, 6)": (5, [0.5885669, 0.01948072, -0.06181528, -0.9883164]),
    "ns(rare, 3)": (3, [0.1364427, -0.0332499, -0.2975698, -1.723896]),
    "bs(dose, 5)": (5, [2.955502, 0.02642413, -0.0328175, 24.4266]),
    "bs(rare, df = 4)": (4, [-1.719039, -0.04798265, -0.3796696, 71.92931]),
}
# The coefficients, and the predictions for NEW.
RECORDED = {
    "ns(w, 3)": (
        [0.4067797, -0.2442872, -1.280924, -0.7048245],
        [1.024048, -0.07891755, -0.1186791, -1.549066],
    ),
    "ns(w, 3, Boundary.knots = c(-1, 1.5))": (
        [0.04306644, -0.02621818, -0.45592, -0.3302485],
        [0.679013, -0.09188649, -0.1143949, -1.429509],
    ),
    "ns(w, knots = c(1, 0), Boundary.knots = c(5, -5))": (
        [1.499538, -0.9045506, -5.117103, -4.46841],
        [1.053192, -0.09284768, -0.1283412, -2.570708],
    ),
    "ns(dose, 3, Boundary.knots = c(0.1, 1.5))": (
        [-0.037694, 0.06490598, -0.344712, -0.2349839],
        [0.2436083, 0.009189723, -0.1307723, -1.843038],
    ),
    "bs(w, 5)": (
        [0.502694, -0.3890652, -0.6686451, -0.4357554, -1.107053, -0.9278215],
        [2.154862, -0.0510263, -0.1170855, 6.528795],
    ),
    "bs(w, knots = c(1, 0), degree = 2)": (
        [0.4703555, -0.6191158, -0.4844792, -0.9259512, -0.9572063],
        [1.864077, -0.0555485, -0.1258833, 0.1421307],
    ),
    "bs(w, 5, Boundary.knots = c(-5, 5))": (
        [3.629173, -2.583206, -3.94572, -3.398071, -7.196275, 13.91344],
        [2.154862, -0.0510263, -0.1170855, 6.528795],
    ),
    "bs(w, 4, Boundary.knots = c(-1, 1.5))": (
        [-0.01160441, -0.04155698, 0.03538608, -0.2362516, -0.3679493],
        [4.059635, -0.04345177, -0.1468214, -0.3596796],
    ),
}


def fit(term, data=DATA):
    return glmmcore.fit(f"y ~ {term} + (1 | g)", data, "gaussian", "ml")


def assert_predicts(fitted, expected, path):
    """The fit does, and so does its saved copy."""
    fitted.save(path)
    for model in (fitted, glmmcore.load(path)):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"bs\(\) is given", DataWarning)
            np.testing.assert_allclose(model.predict(NEW, effects="new"), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("term", TIED)
def test_a_knot_that_ties_put_on_an_end_is_left_out(term, tmp_path):
    count, predictions = TIED[term]
    with pytest.warns(DataWarning, match=r"So many values are 0 that [nb]s\(\) would put \d of its"):
        fitted = fit(term)
    assert len(fitted.coef) == count
    assert_predicts(fitted, predictions, tmp_path / "fit.json")


@pytest.mark.parametrize("term", ["ns(dose, 3)", "bs(dose, 5)"])
def test_ties_at_the_upper_end_give_the_mirrored_curve(term, tmp_path):
    with pytest.warns(DataWarning, match="So many values are 2 that"):
        fitted = fit(term.replace("dose", "2 - dose"))
    assert_predicts(fitted, TIED[term][1], tmp_path / "fit.json")


@pytest.mark.filterwarnings(r"ignore:bs\(\) is given")
@pytest.mark.parametrize("term", RECORDED)
def test_coefficients_and_predictions_are_those_of_r(term, tmp_path):
    coefficients, predictions = RECORDED[term]
    fitted = fit(term)
    np.testing.assert_allclose(fitted.coef, coefficients, rtol=1e-4, atol=1e-5)
    assert_predicts(fitted, predictions, tmp_path / "fit.json")


def test_a_b_spline_warns_of_values_beyond_its_boundary_knots():
    with pytest.warns(DataWarning, match=r"bs\(\) is given 4, beyond its boundary knots"):
        fit("bs(w, 5)").predict(NEW.tail(1), effects="new")
    with pytest.warns(DataWarning, match="beyond its boundary knots -1 and 1.5") as caught:
        fitted = fit("bs(w, 4, Boundary.knots = c(-1, 1.5))")
        fitted.predict(DATA)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"df": 5},
        {"df": 3, "degree": 0},
        {"df": 5, "lower_bound": -5, "upper_bound": 5},
        {"df": 5, "lower_bound": -1, "extrapolation": "clip"},
        {"df": 5, "lower_bound": -1, "extrapolation": "extend"},
    ],
    ids=str,
)
def test_formulaics_arguments_keep_their_meaning(options):
    basis = TRANSFORMS["bs"](DATA.w.to_numpy(), **options)
    columns = {f"v{index}": column for index, column in basis.items()}
    arguments = ", ".join(f"{name}={value!r}" for name, value in options.items())
    expected = fit(" + ".join(columns), DATA.assign(**columns))
    np.testing.assert_allclose(fit(f"bs(w, {arguments})").coef, expected.coef, rtol=1e-6)


@pytest.mark.parametrize("function", ["ns", "bs"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("dose, knots = c(0, 1)", "its knot 0 is not between its boundary knots, 0 and 2"),
        ("w, knots = 1.5, Boundary.knots = c(-1, 1)", "its knot 1.5 is not between"),
        ("w, 4, Boundary.knots = 3", r"must be two numbers, as in c\(0, 10\), and not \[3\]"),
        ("w, 4, Boundary.knots = c(1, 1)", "1 to 1 is none"),
        ("w, 4, Boundary.knots = c(8, 9)", "no value lies between its boundary knots, 8 and 9"),
        ("w, 4, boundary = c(8, 9)", "has no argument 'boundary'"),
    ],
)
def test_knots_that_cannot_be_used_are_named(function, arguments, message):
    with pytest.raises(FormulaError, match=message):
        fit(f"{function}({arguments})")


@pytest.mark.parametrize("function", ["ns", "bs"])
def test_a_value_that_is_not_finite_is_not_blamed_on_knots(function):
    with pytest.raises(DataError, match="finite"):
        fit(f"{function}(log(dose), 4)")
