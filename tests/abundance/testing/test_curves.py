import re

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, special

import glmmcore
from glmmcore.errors import DataError
from glmmcore.report.findings import Findings
from glmmcore.report.prose.results import results_paragraph
from tests.studies import analysed, from_log_weights

AGE = np.linspace(20, 80, 40)
CURVE = {"column": "age", "type": "curve", "unit": "years"}


@pytest.fixture(scope="module")
def table():
    """t0 peaks in middle age, which no line would find, and t1 rises steadily."""
    weights = np.random.default_rng(0).normal(0, 0.2, (40, 4)) - [3, 3, 0, 0]
    weights[:, :2] += np.column_stack([-(((AGE - 50) / 25) ** 2), AGE / 60])
    table = from_log_weights(weights, "all")
    return table.assign(age=AGE[table["donor"]])


def test_a_curve_is_the_fit_with_another_basis_of_natural_splines(table):
    basis = interpolate.CubicSpline([20, 40, 60, 80], np.eye(4)[:, 1:], bc_type="natural")
    data = pd.DataFrame(basis(AGE), columns=list("abc")).assign(
        y=table.query("type == 't0'")["n"].to_numpy(), donor=range(40)
    )
    fit = glmmcore.fit("cbind(y, rest) ~ a + b + c + (1 | donor)", data.assign(rest=5000 - data["y"]))
    analysis = analysed(table, covariates=CURVE, outcomes="t0", errors="calibrated")
    curve, design = (
        analysis.curves,
        np.column_stack([np.ones(len(analysis.curves)), basis(analysis.curves["at"])]),
    )
    np.testing.assert_allclose(curve["estimate"], design @ fit.coef, atol=1e-4)
    assert analysis.tests["statistic"].item() == pytest.approx(
        fit.wald_test(["a", "b", "c"]).statistic, rel=1e-3
    )
    assert ((curve["lower"] < curve["estimate"]) & (curve["estimate"] < curve["upper"])).all()


def test_a_curve_finds_a_peak_and_tells_it_from_a_line(table):
    analysis = analysed(table, covariates=CURVE)
    tests = analysis.tests.set_index("outcome")
    assert analysed(table, covariates="age").effect_rows["p_value"].iloc[0] > 0.05
    assert (tests["q_value"][["t0", "t1"]] < 0.001).all()
    assert tests["p_straight"]["t0"] < 0.001 and tests["p_straight"]["t1"] > 0.05
    assert set(analysis.findings["term"]) == {"age"} and analysis.estimates["q_value"][1:4].isna().all()
    peak = analysis.curve("t0", "age").nlargest(1, "estimate").iloc[0]
    assert peak["at"] == pytest.approx(50, abs=5)
    said = results_paragraph(Findings(analysis))
    assert f"at 20 years, {special.expit(peak['estimate']):.1%} at {peak['at']:.0f} years and" in said


def test_a_turn_is_told_only_where_the_data_show_it():
    """t0 rises and levels off, and t1 rises along a line. A spline wiggles in both."""
    for seed in range(4):
        weights = np.random.default_rng(seed).normal(0, 0.3, (40, 4)) - [4, 4, 0, 0]
        weights[:, :2] += np.column_stack([np.minimum(AGE - 20, 20) / 8, AGE / 30])
        table = from_log_weights(weights, "all")
        analysis = analysed(table.assign(age=AGE[table["donor"]]), covariates=CURVE, outcomes=["t0", "t1"])
        said = results_paragraph(Findings(analysis))
        courses = re.findall(r"\(([\d.]+)% at \d+ years and ([\d.]+)% at \d+ years;", said)
        assert len(courses) == 2 and all(float(first) < float(last) for first, last in courses), said


def test_a_curve_needs_four_values(table):
    with pytest.raises(DataError, match="3 distinct values, and a curve needs 4"):
        analysed(table.assign(age=table["donor"] % 3), covariates=CURVE)
