import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import glmmcore
from glmmcore.inference.covariance import calibrated
from tests.support import direct_loglik, simulate


def layout(clusters, size, means):
    """Every cluster has the same deviations, whose variance is 1."""
    deviations = np.tile(stats.zscore(np.arange(size), ddof=1), clusters)
    cluster = np.repeat(np.arange(clusters), size)
    return pd.DataFrame({"g": cluster, "y": np.asarray(means)[cluster] + deviations})


def test_a_zero_variance_has_the_error_of_the_analysis_of_variance():
    fit = glmmcore.fit("y ~ 1 + (1 | g)", layout(41, 50, np.linspace(0, 0.01, 41)), "gaussian")
    assert fit.singular
    assert fit.table().se["var(g)"] == pytest.approx(np.sqrt(2 / 40) / 50, rel=0.03)


def test_an_interval_holds_an_ml_estimate_of_zero_though_reml_excludes_zero():
    means = np.concatenate([np.zeros(50), 0.7 * stats.zscore(np.arange(10), ddof=1)])
    data = layout(60, 10, means).assign(level=lambda rows: rows.g.clip(upper=50).astype(str))
    largest, restricted = (
        glmmcore.fit("y ~ level + (1 | g)", data, "gaussian", each) for each in ("ml", "reml")
    )
    assert largest.singular and restricted.table().lower["var(g)"] > 0
    assert largest.table().lower["var(g)"] == 0


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("groups", "size", "inner", "share"), [("g", 3, 0, 0.005), ("g/s", 6, 0.7, 0.001)])
def test_the_quick_search_ends_where_a_slow_one_does(groups, size, inner, share, seed, monkeypatch):
    data = simulate("binomial", clusters=10, size=size, variance=2, inner=inner, seed=seed)

    def limits():
        table = glmmcore.fit(f"cbind(y, n - y) ~ b + (1 | {groups})", data).table()
        return table[["lower", "upper"]][2:].to_numpy()

    quick = limits()
    monkeypatch.setattr(calibrated, "QUICK_TOLERANCE", 1e-4)
    slow = limits()
    assert (np.abs(quick - slow) < share * np.diff(slow)).all()


@pytest.mark.parametrize("seed", range(4))
def test_an_upper_limit_far_from_the_estimate_is_that_of_direct_integration(seed):
    data = simulate("binomial", clusters=12, size=2, variance=0.3, intercept=-2, seed=seed)
    fit = glmmcore.fit("cbind(y, n - y) ~ 1 + (1 | g)", data, method="ml")
    upper = fit.profile(["var(g)"], level=0.999, calibrated=False).upper.item()
    best = optimize.minimize_scalar(
        lambda intercept: -direct_loglik("binomial", data, np.array([intercept]), upper, points=2001)
    )
    assert 2 * (fit.loglik + best.fun) == pytest.approx(stats.chi2.ppf(0.999, 1), abs=0.02)
