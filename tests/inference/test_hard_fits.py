"""Simulated data on which a number after the fit is hard to get right, and checks apart from the library."""

import io
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import glmmcore
from glmmcore import ConvergenceWarning, GLMMError, progress
from glmmcore.estimation.estimate import estimate
from glmmcore.inference import refits, resampling
from glmmcore.inference.intervals.wald import Inference
from tests import structures, support

TERMS = "p ~ x + z + f + b"


def read(name):
    return pd.read_csv(Path(__file__).parent / "hard_fits" / f"{name}.csv")


def test_a_beta_binomials_variance_is_tested_against_the_maximum_without_it():
    data = read("beta_binomial_intercept")
    restricted, largest = (
        glmmcore.fit("cbind(y, n - y) ~ x + (1 | g)", data, "beta-binomial", each) for each in ("reml", "ml")
    )

    def loglik(at):
        eta = (at[0] + at[1] * data.x.to_numpy())[:, None]
        return support.log_density("beta-binomial", data, eta, 1 / (1 + np.exp(at[2]))).sum()

    ratio = 2 * (largest.loglik - structures.highest(loglik, np.zeros(3)))
    assert largest.variance_test().statistic == pytest.approx(ratio, abs=1e-3)
    assert restricted.variance_test().statistic == pytest.approx(ratio, rel=0.02)


def test_a_maximum_at_zero_gives_way_to_a_higher_one():
    """The figures are from direct integration."""
    data = read("beta_binomial_slope")
    restricted, largest = (
        glmmcore.fit(f"{TERMS} + (0 + x | g)", data, "beta-binomial", each, weights="N")
        for each in ("reml", "ml")
    )
    assert (largest.variance.item(), largest.loglik) == pytest.approx((0.174, -926.726), abs=1e-3)
    test = largest.variance_test()
    assert (test.statistic, test.p_value) == pytest.approx((0.69, 0.20), abs=0.005)
    assert 0.05 < restricted.variance_test().p_value < 0.2


@pytest.mark.parametrize("seed", [190, 270, 337, 343, 999])
def test_a_few_small_clusters_that_stray_make_a_second_maximum(seed):
    """Each of these has a maximum at zero, or one that zero beats, and a higher one elsewhere."""
    random = np.random.default_rng(seed)
    sizes = random.choice([1, 2, 5, 50, 200], random.integers(3, 12))
    sizes[0] = 20
    g = np.repeat(np.arange(sizes.size), sizes)
    y = random.normal(size=g.size) + (2 * random.normal(size=sizes.size) * (sizes < 3))[g]
    means, ratios = np.bincount(g, y) / sizes, np.logspace(-4, 2, 3000)
    weights = 1 / (1 / sizes + ratios[:, None])
    centres = weights @ means / weights.sum(axis=1)
    squares = ((y - means[g]) ** 2).sum() + (weights * (means - centres[:, None]) ** 2).sum(axis=1)
    criterion = np.log(weights).sum(axis=1) - np.log(weights.sum(axis=1)) - (g.size - 1) * np.log(squares)
    fit = glmmcore.fit("y ~ 1 + (1 | g)", {"y": y, "g": g}, "gaussian")
    assert fit.variance.item() / fit.dispersion == pytest.approx(ratios[criterion.argmax()], rel=0.01)


def restricted_deviance(data, spreads, correlation):
    """Of y ~ x + (x | g) from the whole covariance matrix, with the dispersion maximised out."""
    x, y, g = np.column_stack([np.ones(len(data)), data.x]), data.y.to_numpy(), data.g.to_numpy()
    effects = np.abs(np.outer(spreads, spreads)) * [[1, correlation], [correlation, 1]]
    v = x @ effects @ x.T * (g[:, None] == g) + np.eye(g.size)
    solved = np.linalg.solve(v, x)
    residuals = y - x @ np.linalg.solve(x.T @ solved, solved.T @ y)
    squares = residuals @ np.linalg.solve(v, residuals)
    return (g.size - 2) * np.log(squares) + np.linalg.slogdet(v)[1] + np.linalg.slogdet(x.T @ solved)[1]


@pytest.mark.parametrize(
    ("name", "limits"), [("correlation_a", (-0.028, 1)), ("correlation_b", (-0.951, -0.047))]
)
def test_a_correlations_limits_are_those_of_a_plain_profile(name, limits):
    data = read(name)
    fit = glmmcore.fit("y ~ x + (x | g)", data, "gaussian")
    row, spreads = fit.table().loc["cor(g: Intercept, x)"], np.sqrt(fit.variance.to_numpy() / fit.dispersion)
    assert (row.lower, row.upper) == pytest.approx(limits, abs=1e-3)
    best = optimize.minimize(lambda each: restricted_deviance(data, each, row.lower), spreads).fun
    assert best - restricted_deviance(data, spreads, row.estimate) == pytest.approx(3.841, abs=0.01)


@pytest.mark.system
def test_a_correlation_among_three_effects_has_one_interval_in_any_order():
    data = read("three_effects_correlation")
    one, other = (
        glmmcore.fit(f"{TERMS} + (1 + {order} | g)", data, weights="N").table().filter(like="cor(", axis=0)
        for order in ("x + z", "z + x")
    )
    assert ((one.lower < one.estimate) & (one.estimate < one.upper)).all()
    np.testing.assert_allclose(one[["lower", "upper"]], other[["lower", "upper"]].iloc[[1, 0, 2]], atol=0.005)


def test_resampling_draws_every_row_that_a_weight_stands_for():
    data = read("count_weights")
    weighted = glmmcore.fit("y ~ x + (1 | g)", data, "negative-binomial", weights="w")
    repeated = glmmcore.fit("y ~ x + (1 | g)", data.loc[data.index.repeat(data.w)], "negative-binomial")
    errors = [each.bootstrap(150).table.se["x"] for each in (weighted, repeated)]
    assert errors[0] == pytest.approx(errors[1], rel=0.25)  # three Monte Carlo errors


def test_resampling_gives_a_part_of_a_weight_its_part_of_the_information():
    fit = glmmcore.fit("y ~ x", read("count_weights"), "poisson", weights=np.full(112, 0.4))
    assert fit.bootstrap(300).table.se["x"] == pytest.approx(fit.table().se["x"], rel=0.15)
    with pytest.raises(GLMMError, match="weights stand for"):
        glmmcore.fit("y ~ x", read("count_weights"), "poisson", weights=np.full(112, 1e6)).bootstrap()


@pytest.mark.system
def test_quadrature_takes_over_from_laplace_once_a_variance_is_zero():
    data = read("laplace_inflated")
    fit = glmmcore.fit("y ~ a + (1 + a | subject) + (1 | item)", data)
    alone = glmmcore.fit("y ~ a + (1 + a | subject)", data)
    assert fit.integration == "quadrature" and fit.variance.tolist() == pytest.approx(
        [2.03, 7.25, 0], abs=0.01
    )
    table, expected = fit.table(), alone.table()
    spreads = expected.index[2:]
    np.testing.assert_allclose(
        table.loc[spreads, ["lower", "upper"]], expected[["lower", "upper"]][2:], rtol=0.01
    )
    assert 0 < table.upper["var(item)"] < np.inf
    np.testing.assert_allclose(fit.table("robust").se[:2], alone.table("robust").se[:2], rtol=0.3)


@pytest.mark.system
def test_where_reml_runs_away_the_warning_leads_to_ml():
    model, data = "cbind(y, N - y) ~ x + z + f + b + (1 | g) + (1 | h) + (1 | g:h)", read("reml_runaway")
    with pytest.warns(ConvergenceWarning) as caught:
        fit = glmmcore.fit(model, data)
    assert "ML estimates are finite. Fit with method='ml'" in str(caught[0].message)
    assert "in either direction" in str(caught[1].message)  # Laplace's error, which here is upward
    assert glmmcore.fit(model, data, method="ml").converged
    for call in (lambda: fit.variance_test().p_value, fit.deletion_effects):
        with pytest.warns(ConvergenceWarning, match="is NaN, since the REML fit .* no finite estimate"):
            assert np.isnan(call()).all(axis=None)
    with pytest.raises(GLMMError, match="nothing to simulate from"):
        fit.bootstrap()


def spoilt(change):
    """In place of `estimate`: a fit whose optimum is changed so."""

    def refit(design, settings):
        fitted = estimate(design, settings)
        return replace(fitted, optimum=change(fitted.optimum))

    return refit


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda each: replace(each, record=replace(each.record, converged=False)), "did not converge"),
        (lambda each: replace(each, criterion=each.criterion + 1e3), "a smaller model fits better"),
    ],
)
def test_no_test_or_limit_rests_on_a_failed_refit(change, reason, monkeypatch):
    fit = glmmcore.fit(support.formula("poisson"), support.simulate("poisson"), "poisson")
    monkeypatch.setattr(refits, "estimate", spoilt(change))
    for call in (fit.variance_test, lambda: fit.likelihood_test("b")):
        with pytest.warns(ConvergenceWarning, match=reason):
            test = call()
        assert np.isnan([test.statistic, test.p_value]).all()
    with pytest.warns(ConvergenceWarning, match=reason):
        assert fit.profile("b").isna().all(axis=None)


def test_the_bootstrap_counts_a_refit_that_breaks(monkeypatch):
    fit, calls = (
        glmmcore.fit(support.formula("poisson"), support.simulate("poisson"), "poisson"),
        iter(range(9)),
    )

    def refit(design, settings):
        if next(calls) == 1:
            raise np.linalg.LinAlgError
        return estimate(design, settings)

    monkeypatch.setattr(resampling, "estimate", refit)
    with pytest.warns(ConvergenceWarning, match="1 of 4 refits"):
        assert fit.bootstrap(4).draws.index.tolist() == [0, 2, 3]


def test_donors_in_batches_get_kenward_and_rogers_covariance():
    random = np.random.default_rng(0)
    donor = np.repeat(np.arange(24), 2)
    batch = (3 * (np.arange(24) % 2) + random.integers(0, 5, 24))[donor]
    y = random.normal(size=8)[batch] + random.normal(size=24)[donor] + random.normal(size=48)
    data = {"y": y, "group": donor % 2, "batch": batch, "donor": donor}
    fit = glmmcore.fit("y ~ group + (1 | batch/donor)", data, "gaussian")

    x, parts = (
        np.column_stack([np.ones(48), donor % 2]),
        [each[:, None] == each for each in (batch, donor, y)],
    )
    precision = np.linalg.inv(np.tensordot([*fit.variance, fit.dispersion], parts, 1))
    plain = np.linalg.inv(x.T @ precision @ x)
    solved = precision @ x @ plain
    projector = precision - solved @ x.T @ precision
    scales = np.linalg.inv([[np.trace(projector @ a @ projector @ b) / 2 for a in parts] for b in parts])
    term = np.einsum("ab,aij,bjk->ik", scales, solved.T @ parts @ projector, parts @ solved)
    assert term[1, 1] > 0.02 * plain[1, 1]
    np.testing.assert_allclose(fit.vcov().iloc[:2, :2], plain + 2 * term, rtol=1e-4)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("place", ["terminal", "notebook", "log"])
def test_long_calls_show_progress_only_where_someone_watches(place, monkeypatch):
    fit = glmmcore.fit(support.formula("poisson"), support.simulate("poisson"), "poisson")
    monkeypatch.setattr(sys, "stderr", stream := Terminal() if place == "terminal" else io.StringIO())
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", None)
    monkeypatch.setattr(progress, "PATIENCE", np.inf)
    fit.profile()
    assert not stream.getvalue()
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    monkeypatch.setattr(progress, "INTERVAL", 0.0)
    fit.table(level=0.9), fit.bootstrap(3)
    lines = ("Profiling variances: 0 of 1 done", "Refitting: 2 of 3 done", " \r")
    assert [each in stream.getvalue() for each in lines] == [place != "log"] * 3


def test_the_coefficients_come_without_a_profile(monkeypatch):
    model = f"{TERMS} + offset(o) + (1 + x + z | g)"
    fit = glmmcore.fit(model, read("three_effects_slow"), "beta-binomial", nodes=1, weights="N")
    monkeypatch.delattr(Inference, "_component_interval")
    table = fit.table("hessian", variances=False)
    assert table.estimate.equals(fit.coef.rename("estimate"))
    np.testing.assert_allclose(table.p_value, 2 * stats.norm.sf(abs(table.estimate) / table.se))
