"""Slopes and crossed factors at their edges: boundaries, refusals, size and separation."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import glmmcore
from glmmcore import ConvergenceWarning, DataWarning, DesignError, FormulaError
from tests import support
from tests.structures import Dense, formula, highest, simulate
from tests.support import OVERDISPERSED


def _balanced(family, intercepts, slopes):
    """Every cluster has the same noise, so its effects are seen without error."""
    w = np.linspace(-1, 1, 8)
    noise = np.array([1, -1, -1, 1, 1, -1, -1, 1]) * 0.3
    eta = np.outer(intercepts, np.ones(8)) + np.outer(slopes, w)
    y = eta + noise if family == "gaussian" else np.rint(np.exp(3 + eta + noise / 3))
    return pd.DataFrame(
        {
            "y": y.ravel(),
            "w": np.tile(w, len(eta)),
            "g": np.arange(eta.size) // 8,
            "c": np.arange(eta.size) % 2,
        }
    )


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_boundaries_are_reached_exactly(family, method):
    effects = np.linspace(-1, 1, 7)

    def fit(random, intercepts, slopes):
        found = glmmcore.fit(f"y ~ w + {random}", _balanced(family, intercepts, slopes), family, method)
        assert found.singular and found.converged
        return found

    for sign in (1, -1):
        table = fit("(1 + w | g)", effects, sign * effects / 2).table()
        assert table.loc["cor(g: Intercept, w)", "estimate"] == sign
        assert table.loc["cor(g: Intercept, w)", "upper" if sign > 0 else "lower"] == sign
    assert fit("(w || g)", effects, 0 * effects).variance.tolist()[1] == 0
    assert fit("(1 | g) + (1 | c)", effects, 0 * effects).variance["c"] == 0
    nothing = fit("(1 + w | g)", 0 * effects, 0 * effects)
    assert not nothing.random_covariance["g"].any(axis=None)
    assert nothing.table().loc["cor(g: Intercept, w)", ["lower", "upper"]].tolist() == [-1, 1]
    assert (nothing.table().loc[["var(g)", "var(g: w)"], "upper"] > 0).all()


@pytest.mark.parametrize("seed", range(12))
def test_no_higher_maximum_is_left_near_a_boundary(seed):
    data = simulate("gaussian", 5, 6, seed, spread=0.25)
    fit = glmmcore.fit(formula("gaussian", "(1 + w + v | g)"), data, "gaussian")
    dense = Dense("gaussian", fit, data)
    start = np.append(dense.estimate[:4], [0.5, 0, 0.5, 0, 0, 0.5])
    assert fit.converged and fit.singular
    assert highest(lambda psi: dense.gaussian(psi, True), start) < dense.gaussian(dense.estimate, True) + 1e-4


@pytest.mark.parametrize(
    ("random", "error", "message"),
    [
        ("(1 + b | g)", DesignError, "'b' does not vary within any cluster of 'g'"),
        ("(1 + w + I(2 * w) | g)", DesignError, r"'I\(2 \* w\)' of 'g' is zero, or follows"),
        ("(1 | g) + (w | g)", DesignError, "'g' is given the random effect 'Intercept' twice"),
        ("(1 | g) + (0 + f | g)", DesignError, "effects of 'g' apart"),
        ("(1 | g) + (1 | c) + (1 | row)", DesignError, "clusters of 'row' have too few rows"),
        ("(1 + C(place) | g)", DesignError, "clusters of 'g' have too few rows"),
        ("C(c) + (1 | g) + (1 | c)", DesignError, "every difference between the clusters of 'c'"),
        ("(1 | g) + (1 | c) + (1 | one)", DesignError, "'one' has one cluster"),
        ("(0 + f | g) + (1 | g:f)", DesignError, "cannot be told from those of 'g'"),
        ("(0 | g)", FormulaError, "no effect left"),
        ("(w ||| g)", FormulaError, "must have the form"),
        ("(1 + np.load(w) | g)", FormulaError, "not a function"),
    ],
)
def test_an_unidentifiable_structure_is_refused_by_name(random, error, message):
    data = simulate("gaussian").groupby("g").head(4 if "place" in random else 99)
    data = data.assign(row=range(len(data)), one=1, place=data.groupby("g").cumcount())
    with pytest.raises(error, match=message):
        glmmcore.fit(f"y ~ w + {random}", data, "gaussian")


def test_a_level_that_repeats_another_is_merged_with_it():
    data = simulate("gaussian").assign(only=1)
    with pytest.warns(DataWarning, match="Each 'g' has one 'only'"):
        fit = glmmcore.fit("y ~ w + (1 + w | g) + (1 | g:only) + (1 | c)", data, "gaussian")
    assert fit.n_clusters.index.tolist() == ["g", "c"]


def test_laplaces_approximation_warns_of_a_few_binary_rows_a_level():
    random, data = np.random.default_rng(0), pd.DataFrame({"g": np.arange(900) // 3, "c": np.arange(900) % 7})
    data["y"] = random.logistic(size=900) < random.normal(0, 2, 300)[data.g] + random.normal(size=7)[data.c]
    with pytest.warns(ConvergenceWarning, match="Laplace.* those of 'g'\\."):
        fit = glmmcore.fit("y ~ 1 + (1 | g) + (1 | c)", data)
    assert fit.integration == "laplace"
    assert "Laplace" in fit.summary()


def _wide(levels, rows):
    random = np.random.default_rng(0)
    data = pd.DataFrame({name: random.integers(0, count, rows) for name, count in levels.items()})
    effects = sum(random.normal(size=count)[data[name]] for name, count in levels.items())
    return data.assign(x=random.normal(size=rows), y=effects + random.normal(size=rows))


def test_a_sparse_border_gives_the_closed_form():
    data = _wide({"a": 150, "b": 40}, 400)
    fit = glmmcore.fit("y ~ x + (1 + x | a) + (1 | b)", data, "gaussian", "ml")
    assert not fit._model.estimate.full.problem.layout.pattern.is_dense
    z = np.column_stack([np.ones(400), data.x])
    same = {name: np.equal.outer(*[data[name].to_numpy()] * 2) for name in "ab"}
    v = same["a"] * (z @ fit.random_covariance["a"].to_numpy() @ z.T) + same["b"] * fit.variance["b"]
    precision = linalg.inv(v + fit.dispersion * np.eye(400))
    np.testing.assert_allclose(fit.vcov("hessian").iloc[:2, :2], linalg.inv(z.T @ precision @ z), rtol=1e-8)
    likelihood, theta = fit._model.estimate.full.likelihood.fork(), fit._model.estimate.full.point.theta + 0.1
    point = likelihood(theta)
    np.testing.assert_allclose(point.gradient, support.gradient(likelihood.value, theta), 1e-5, 1e-5)
    np.testing.assert_allclose(
        point.hessian, support.gradient(lambda at: likelihood(at).gradient, theta), 1e-5, 1e-4
    )


@pytest.mark.parametrize("random", ["(1 | a) + (1 | b)", "(1 | a/c/d)"])
def test_memory_is_not_rows_by_levels(random):
    data = _wide({"a": 8000, "b": 150, "c": 2, "d": 2}, 50_000)
    tracemalloc.start()
    glmmcore.fit(f"y ~ x + {random}", data, "gaussian").vcov()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.04 * 8 * 50_000 * 8000


def test_a_structure_that_is_too_large_is_refused_with_its_size():
    data = pd.DataFrame(
        {"a": np.arange(10**5) // 5, "b": np.arange(10**5) % 19_997, "y": np.arange(10**5) % 7}
    )
    with pytest.raises(DesignError, match=r"19,997 of them must be solved for together.* GB"):
        glmmcore.fit("y ~ 1 + (1 | a) + (1 | b)", data, "poisson")


def test_binomial_rows_merge_only_where_every_random_column_agrees():
    data = simulate("binomial", 8, 10).assign(w=lambda rows: np.sign(rows.w))
    cells = data.loc[data.index.repeat(data.n)]
    cells = cells.assign(y=cells.groupby(level=0).cumcount() < cells.y, n=1)
    model = formula("binomial", "(1 + w | g) + (1 | c)", "b")
    merged, whole = (
        glmmcore.fit(model, pd.concat([cells] * 2)),
        glmmcore.fit(model, data.assign(y=2 * data.y, n=2 * data.n)),
    )
    assert merged._model.estimate.full.problem.response.size <= 8 * 2 * 4
    np.testing.assert_allclose(merged.table()[:2], whole.table()[:2], rtol=1e-4)
    np.testing.assert_allclose(merged.variance, whole.variance, rtol=1e-4)


@pytest.mark.parametrize("random", ["(1 + w | g)", "(1 | g) + (1 | c)"])
@pytest.mark.parametrize("family", ["poisson", *OVERDISPERSED])
def test_separation_leaves_the_fit_to_the_other_rows(family, random):
    data = simulate(family, 12, 14).assign(arm=lambda rows: rows.g >= 9)
    data.loc[data.arm, "y"] = 0
    with pytest.warns(glmmcore.SeparationWarning):
        fit = glmmcore.fit(formula(family, random, "arm + w"), data, family, nodes=1)
    rest = glmmcore.fit(formula(family, random, "w"), data[~data.arm], family, nodes=1)
    assert fit.coef["arm"] == -np.inf
    for se in ("calibrated", "robust"):
        np.testing.assert_allclose(fit.table(se).loc[["Intercept", "w"]], rest.table(se)[:2], rtol=1e-3)
    assert fit.likelihood_test("arm").p_value < 0.01
    assert np.isfinite(fit.predict(interval=True)[["estimate", "lower"]]).all(axis=None)
