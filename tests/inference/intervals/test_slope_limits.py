"""The limits of a random slope's variances and correlation, against a REML profile from many starts."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import glmmcore

CUTOFF = stats.chi2.ppf(0.95, 1)
ROWS = ["var(g)", "var(g: x)", "cor(g: Intercept, x)"]


def read(name):
    return pd.read_csv(Path(__file__).parents[1] / "hard_fits" / f"{name}.csv")


def deviance_of(data):
    """The REML deviance of y ~ x + (x | g), as a function of two log variances, a correlation and log φ."""
    columns = np.column_stack([np.ones(len(data)), data.x, data.y])
    x = columns[:, :2]
    is_same_cluster = data.g.to_numpy()[:, None] == data.g.to_numpy()

    def deviance(parameters):
        scaled = x * np.exp(parameters[:2] / 2)
        effects = scaled @ np.array([[1, parameters[2]], [parameters[2], 1]]) @ scaled.T
        root = np.linalg.cholesky(effects * is_same_cluster + np.exp(parameters[3]) * np.eye(len(x)))
        sizes = np.abs(np.linalg.qr(np.linalg.solve(root, columns), mode="r").diagonal())
        return 2 * np.log(root.diagonal()).sum() + 2 * np.log(sizes[:2]).sum() + sizes[2] ** 2

    return deviance


def rise_at(data, fit, name, limit):
    """How far the least deviance with that parameter held at the limit lies above the fit's."""
    deviance = deviance_of(data)
    correlation = fit.table().estimate[ROWS[2]]
    estimate = np.array([*np.log(fit.variance), correlation, np.log(fit.dispersion)])
    held = ROWS.index(name)
    bounds = [(-12, 12), (-12, 12), (-1, 1), (-4, 4)]
    bounds[held] = (limit if held == 2 else np.log(limit),) * 2
    starts = {
        tuple(np.clip([*(estimate[:2] + shifts), start, estimate[3]], *np.transpose(bounds)))
        for *shifts, start in itertools.product([-1.5, 1.5], [-1.5, 1.5], [-0.9, 0, 0.9])
    }
    return min(optimize.minimize(deviance, start, bounds=bounds).fun for start in starts) - deviance(estimate)


@pytest.mark.parametrize(
    ("case", "name", "side", "expected"),
    [
        ("correlation_c", ROWS[2], "upper", 0.8492),
        ("correlation_near_minus_one", ROWS[2], "lower", -0.9888),
        ("slopes_far_from_origin", ROWS[2], "lower", -0.9535),
        ("slopes_far_from_origin", ROWS[0], "lower", None),
        ("slope_variance_two_maxima", ROWS[1], "upper", None),
        ("distant_second_maximum", ROWS[0], "upper", None),
        ("intercept_variance_two_maxima", ROWS[0], "upper", None),
    ],
)
def test_a_limit_does_not_stop_at_a_lesser_maximum(case, name, side, expected):
    data = read(case)
    fit = glmmcore.fit("y ~ x + (x | g)", data, "gaussian")
    limit = fit.table().loc[name, side]
    assert rise_at(data, fit, name, limit) == pytest.approx(CUTOFF, abs=0.02)
    if expected:
        assert limit == pytest.approx(expected, abs=1e-4)


def test_a_variance_of_zero_does_not_trap_the_search_among_many_clusters(monkeypatch):
    """They get no second starts, so the search itself must leave it."""
    monkeypatch.setattr("glmmcore.inference.intervals.variances.FEW_CLUSTERS", 0)
    fit = glmmcore.fit("y ~ x + (x | g)", read("correlation_near_minus_one"), "gaussian")
    assert fit.table().lower[ROWS[2]] == pytest.approx(-0.9888, abs=1e-4)
