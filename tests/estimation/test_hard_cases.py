"""What users of other tools report: each gets the right answer, or a warning that names the cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import glmmcore
from tests import support
from tests.support import FAMILIES, direct_loglik, formula, simulate


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("factor", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e4)])
@pytest.mark.filterwarnings("ignore:.*understates the Intercept")
def test_a_covariates_units_change_nothing(family, factor, shift):
    data = simulate(family, clusters=20)
    plain = glmmcore.fit(formula(family), data, family)
    other = glmmcore.fit(
        formula(family), data.assign(b=data.b * factor + shift, w=data.w * factor + shift), family
    )
    for kind in ("calibrated", "hessian", "normal", "corrected"):
        table = other.table(kind).iloc[1:]
        table.loc[["b", "w"], ["estimate", "se", "lower", "upper"]] *= factor
        np.testing.assert_allclose(
            table.drop(columns="df"), plain.table(kind).iloc[1:].drop(columns="df"), rtol=1e-4
        )
    np.testing.assert_allclose(other.predict(), plain.predict(), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("factor", [1e3, 1e-9, 1e12])
def test_a_responses_units_change_nothing(factor):
    for family in ("gamma", "gaussian"):
        data = simulate(family)
        plain, other = (
            glmmcore.fit(formula(family), data.assign(y=data.y * each), family) for each in (1, factor)
        )
        expected = plain.table()["estimate"]
        if family == "gamma":
            expected["Intercept"] += np.log(factor)
        else:
            expected *= [factor] * 3 + [factor**2] * 2
        np.testing.assert_allclose(other.table()["estimate"], expected, rtol=1e-5)
        assert other.loglik == pytest.approx(plain.loglik - len(data) * np.log(factor), abs=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", ["ml", "reml", "reml-joint"])
def test_identical_clusters_give_the_glm(family, method):
    one = simulate(family, clusters=1, size=25)
    data = pd.concat([one.assign(g=g, b=one.w**2) for g in range(8)], ignore_index=True)
    fit = glmmcore.fit(formula(family), data, family, method)
    glm = optimize.minimize(
        lambda beta: -support.log_density(family, data, support.predictor(data, beta)[:, None]).sum(),
        np.zeros(3),
        jac="3-point",
    )
    assert fit.singular and fit.converged and fit.variance["g"] == 0
    np.testing.assert_allclose(fit.coef, glm.x, atol=1e-6)
    with pytest.warns(glmmcore.InferenceWarning, match="variance between clusters is zero"):
        tables = [fit.table(kind) for kind in ("calibrated", "hessian", "normal")]
    for table in tables:
        assert table.loc["var(g)", "lower"] == 0 < table.loc["var(g)", "upper"] < 1
        assert np.isfinite(table[["estimate", "se", "lower", "upper"]]).all(axis=None)
    assert not fit.cluster_effects().to_numpy().any()


@pytest.mark.parametrize("flat", ["g", "s"])
def test_a_nested_fit_with_one_zero_variance_is_the_one_level_fit(flat):
    rows = simulate("poisson", clusters=9, size=8, variance=1)[["g", "w", "y"]]
    copies = pd.concat([rows.assign(s=copy) for copy in range(3)], ignore_index=True)
    data = copies if flat == "s" else copies.rename(columns={"g": "s", "s": "g"})
    nested = glmmcore.fit("y ~ w + (1 | g/s)", data, "poisson")
    single = glmmcore.fit(f"y ~ w + (1 | {'g' if flat == 's' else 'g:s'})", data, "poisson")
    assert nested.singular and nested.variance[flat] == 0
    assert nested.variance.sum() == pytest.approx(single.variance.iloc[0], rel=1e-5)
    np.testing.assert_allclose(nested.table()["se"][:2], single.table()["se"][:2], rtol=1e-5)


def test_degrees_of_freedom_come_from_the_maximum_that_is_reported():
    # Simulated. One maximum has no donor variance, and a slightly higher one has no overdispersion.
    data = pd.DataFrame(
        {
            "donor": np.repeat(range(6), 2),
            "x": [-0.459, 0.368, 0.286, 0.33, -1.377, -0.444, -1.01, -0.843, -0.145, -0.362, 1.612, -0.597],
            "n": [53, 253, 8, 8, 4, 27, 25, 8, 45, 6, 29, 105],
            "y": [4, 24, 0, 4, 0, 4, 4, 0, 2, 0, 1, 5],
        }
    )
    model = "cbind(y, n - y) ~ x + (1 | donor)"
    binomial = glmmcore.fit(model, data).table()
    beta_binomial = glmmcore.fit(model, data, "beta-binomial").table()
    assert beta_binomial.loc["dispersion", "estimate"] == 0
    # The intercept's error is mostly the donors' variance, so a dispersion of zero takes few of its df.
    assert beta_binomial.loc["Intercept", "df"] == pytest.approx(binomial.loc["Intercept", "df"], rel=0.05)


def test_the_higher_of_two_maxima_is_found():
    """Two large clusters agree closely, and two single rows lie far out."""
    random = np.random.default_rng(3)
    big = random.normal(size=(2, 60))
    for distance in (2.6, 3.0, 3.4, 3.8):
        y = np.concatenate([(big - big.mean(axis=1, keepdims=True)).ravel(), [distance, -distance]])
        data = pd.DataFrame({"y": y, "g": np.repeat(range(4), [60, 60, 1, 1])})
        fit = glmmcore.fit("y ~ 1 + (1 | g)", data, "gaussian", "ml")
        same = data.g.to_numpy()[:, None] == data.g.to_numpy()

        def profile(ratio, y=y, same=same):
            matrix = np.eye(y.size) + ratio * same
            return (
                -(
                    y.size * (1 + np.log(2 * np.pi * (y @ np.linalg.solve(matrix, y)) / y.size))
                    + np.linalg.slogdet(matrix)[1]
                )
                / 2
            )

        assert fit.loglik >= max(map(profile, [0, *np.geomspace(0.01, 30, 60)])) - 1e-6


@pytest.mark.parametrize("variance", [9, 60])
def test_tiny_clusters_with_a_large_variance(variance):
    random = np.random.default_rng(4)
    g = np.repeat(np.arange(300), random.integers(1, 3, 300))
    data = pd.DataFrame({"g": g, "n": 1, "b": random.normal(size=300)[g], "w": random.normal(size=g.size)})
    data["y"] = random.binomial(1, special.expit(data.b + random.normal(0, variance**0.5, 300)[g]))
    fit = glmmcore.fit("y ~ b + w + (1 | g)", data, method="ml")

    def loglik(theta):
        return direct_loglik("binomial", data, theta[:3], np.exp(theta[3]), points=401)

    assert fit.optimiser.nodes > 24
    assert support.distance_to_maximum(loglik, np.append(fit.coef, np.log(fit.variance))) < 1e-3


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_clusters_of_all_zeros(family):
    data = simulate(family, clusters=24, variance=6, intercept=-4, seed=5)
    assert (data.groupby("g").y.sum() == 0).sum() >= 10
    fit = glmmcore.fit(formula(family), data, family, "ml")
    theta = np.append(fit.coef, fit.variance)
    assert (
        support.distance_to_maximum(lambda at: direct_loglik(family, data, at[:3], at[3], points=1201), theta)
        < 5e-4
    )


def test_a_million_rows_in_one_cluster_equal_their_totals():
    random, g = np.random.default_rng(6), np.repeat(np.arange(8), [10**6, *[40] * 7])
    data = pd.DataFrame({"g": g, "w": random.integers(0, 300, g.size) / 100})
    data["y"] = random.binomial(1, special.expit(0.3 * data.w + random.normal(size=8)[g]))
    totals = data.groupby(["g", "w"], as_index=False).agg(y=("y", "sum"), n=("y", "size"))
    rows, merged = glmmcore.fit("y ~ w + (1 | g)", data), glmmcore.fit(formula("binomial", "w"), totals)
    np.testing.assert_allclose(rows.table().iloc[:, :2], merged.table().iloc[:, :2], rtol=2e-4)


def test_counts_near_a_billion_fit_as_their_logarithms_do():
    data = simulate("poisson", intercept=20.5, variance=0.3)
    fit, means = glmmcore.fit(formula("poisson"), data, "poisson"), data.groupby("g")[["b"]].first()
    logs = np.log(data.y.groupby(data.g).sum() / np.exp(fit.coef["w"] * data.w).groupby(data.g).sum())
    (slope, intercept), (squares,), *_ = np.polyfit(means.b, logs, 1, full=True)
    assert fit.converged
    assert [*fit.coef, *fit.variance] == pytest.approx([intercept, slope, -0.3, squares / 10], rel=2e-3)
    assert abs(fit.coef["w"] + 0.3) < 4 * fit.table().loc["w", "se"] < 1e-4


def test_an_outlying_covariate_does_not_overflow():
    data = simulate("binomial")
    far = pd.concat([data, data.iloc[:1].assign(w=-1e5, y=1, n=1)], ignore_index=True)
    fits = [glmmcore.fit(formula("binomial"), each) for each in (data, far)]
    np.testing.assert_allclose(fits[1].table().iloc[:, :2], fits[0].table().iloc[:, :2], rtol=1e-3)


def test_an_outlier_beyond_double_precision_is_warned_of():
    data = simulate("binomial")
    with pytest.warns(glmmcore.ConvergenceWarning):
        glmmcore.fit(formula("binomial"), pd.concat([data, data.iloc[:1].assign(w=-1e8, y=1, n=1)]))


def test_a_variance_without_a_finite_estimate_is_flagged():
    data = pd.DataFrame({"g": np.repeat(range(10), 20), "y": np.repeat([0, 1] * 5, 20)})
    with pytest.warns(glmmcore.ConvergenceWarning, match="no finite estimate"):
        assert not glmmcore.fit("y ~ 1 + (1 | g)", data).converged


@pytest.mark.parametrize("family", FAMILIES)
def test_row_order_and_unused_categories_are_irrelevant(family):
    data = simulate(family).assign(kind=lambda rows: rows.s.map("abc".__getitem__))
    shuffled = data.sample(frac=1, random_state=0).astype(
        {"g": pd.CategoricalDtype(range(-3, 20)), "kind": pd.CategoricalDtype(["unused", *"abzc"])}
    )
    one, other = (glmmcore.fit(formula(family, "b + kind"), each, family) for each in (data, shuffled))
    pd.testing.assert_frame_equal(one.table(), other.table(), rtol=1e-5)
    np.testing.assert_allclose(one.cluster_effects(), other.cluster_effects(), rtol=1e-5)
    pd.testing.assert_series_equal(one.residuals(), other.residuals().sort_index(), rtol=1e-5)


@pytest.mark.parametrize("seed", range(120))
def test_small_awkward_data_never_give_a_quiet_nan(seed):
    random, family = np.random.default_rng(seed), FAMILIES[seed % 4]
    sizes, spread = random.integers([3, 1], [12, 6]), random.choice([0, 0.1, 1, 9], 2)
    data = simulate(family, *sizes, *spread, seed=seed, intercept=random.uniform(-4, 2))
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        try:
            fit = glmmcore.fit(
                formula(family, groups=random.choice(["g", "g/s"])),
                data,
                family,
                random.choice(["ml", "reml"]),
            )
        except glmmcore.DesignError:
            return
        table = fit.table()
    assert all(issubclass(each.category, glmmcore.GLMMWarning) for each in raised)
    assert table.drop(columns=["estimate", "p_value"]).notna().all(axis=None)
    for name in table.index[table["estimate"].isna()]:
        assert any(f"{name!r}" in str(each.message).partition("not even a sign")[2] for each in raised)
    assert raised or (fit.converged and np.isfinite(table[["estimate", "se", "lower"]]).all(axis=None))
