"""Marginal means, their pairs, averaged tests, and designs with an empty cell."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import glmmcore
from glmmcore import DesignError, GLMMError, InferenceWarning
from tests.structures import simulate

DATA = simulate("gaussian", 12, 8).assign(a=lambda rows: np.array(["x", "y", "z"])[rows.g % 3])
COUNTS = simulate("poisson", 12, 8).assign(a=DATA.a)


def test_means_average_predictions_over_the_grid():
    fit = glmmcore.fit(
        "y ~ a * f + factor(s) + late + poly(w, 2) + offset(log(n)) + (1 | g)",
        COUNTS.assign(late=1 * (COUNTS.v > 0.5)),
        "poisson",
    )
    grid = pd.MultiIndex.from_product(
        [list("xyz"), list("ab"), range(3), [0, 1]], names=["a", "f", "s", "late"]
    ).to_frame(index=False)
    grid = grid.assign(w=COUNTS.w.mean(), n=COUNTS.n.mean())
    for names in ("a", "s", ["f", "a"]):
        expected = fit.predict(grid, "new", "link").groupby([grid[each] for each in np.ravel(names)]).mean()
        pd.testing.assert_series_equal(
            fit.means(names)["estimate"], expected, check_names=False, check_index_type=False
        )
    link, response = (fit.means("a", scale) for scale in ("link", "response"))
    assert link.columns.tolist() == ["estimate", "se", "df", "lower", "upper"]
    np.testing.assert_allclose(
        response[["estimate", "lower", "upper"]], np.exp(link[["estimate", "lower", "upper"]])
    )
    np.testing.assert_allclose(response.se, response.estimate * link.se)
    chosen = fit.means("w", at={"w": [-1, 2], "a": "y"})["estimate"]
    assert chosen[2] == pytest.approx(fit.predict(grid[grid.a == "y"].assign(w=2), "new", "link").mean())


def test_pairs_of_a_balanced_design_are_tukeys():
    data = DATA.groupby("g").head(8).assign(y=lambda rows: rows.y + (rows.a == "z"))
    pairs = glmmcore.fit("y ~ a + (1 | g)", data, "gaussian").pairs("a")
    expected = stats.tukey_hsd(*(rows.groupby("g").y.mean() for _, rows in data.groupby("a")))
    assert pairs.index.tolist() == ["y - x", "z - x", "z - y"]
    np.testing.assert_allclose(pairs.estimate, expected.statistic[[1, 2, 2], [0, 0, 1]], rtol=1e-6)
    np.testing.assert_allclose(pairs.p_adjusted, expected.pvalue[[1, 2, 2], [0, 0, 1]], rtol=1e-4)


def test_pairs_within_the_levels_of_another_factor():
    fit = glmmcore.fit("y ~ a * f + (1 | g)", DATA, "gaussian")
    pairs = fit.pairs("f", by="a", se="robust")
    expected = fit.contrast({"f[T.b]": 1, "a[T.z]:f[T.b]": 1}, "robust").iloc[0]
    np.testing.assert_allclose(pairs.loc["z", "b - a"], [*expected, expected.p_value])


@pytest.mark.parametrize("se", ["calibrated", "robust", "hessian"])
def test_an_averaged_test_is_that_of_sum_coding_and_a_centred_number(se):
    data = DATA.assign(w=DATA.w + 5)
    fit = glmmcore.fit("y ~ a * (f + w) + (1 | g)", data, "gaussian")
    coded = glmmcore.fit("y ~ C(a, contr.sum) * (C(f, contr.sum) + center(w)) + (1 | g)", data, "gaussian")
    for term, other in {"a": "C(a, contr.sum)", "f": "C(f, contr.sum)", "w": "center(w)"}.items():
        assert fit.wald_test(term, se, averaged=True) == pytest.approx(coded.wald_test(other, se), rel=1e-5)
    assert fit.wald_test("a:f", se, averaged=True) == pytest.approx(fit.wald_test("a:f", se))


def test_a_main_effect_tested_at_the_reference_level_says_so():
    fit = glmmcore.fit("y ~ a * f + (1 | g)", DATA, "gaussian")
    for test in (fit.wald_test, fit.likelihood_test):
        with pytest.warns(InferenceWarning, match="'f' is also in 'a:f'.* reference level"):
            test("f")
        assert test(["f", "a:f"]).df == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.means("aa"), "no column 'aa'. Nearest: 'a'"),
        (lambda fit: fit.means("w"), "give its values"),
        (lambda fit: fit.means("a", at={"w": "high"}), "finite numbers"),
        (lambda fit: fit.means("w", at={"w": 1, "a": "q"}), "levels of 'a'"),
        (lambda fit: fit.pairs("a", by="a"), "only once"),
        (lambda fit: fit.pairs("w", at={"w": 1}), "no pairs"),
        (lambda fit: fit.wald_test("a[T.y]", averaged=True), "whole term"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(GLMMError, match=message):
        call(glmmcore.fit("y ~ a + w + (1 | g)", DATA, "gaussian"))


@pytest.mark.parametrize("random", ["(1 | g)", "(1 | g) + (1 | c)"])
def test_a_design_with_an_empty_cell(random, tmp_path):
    data = COUNTS[(COUNTS.a != "x") | (COUNTS.f == "a")].assign(cell=lambda rows: rows.a + rows.f)
    with pytest.raises(DesignError, match="allow_aliased=True"):
        glmmcore.fit(f"y ~ a * f + {random}", data, "poisson")
    with pytest.warns(InferenceWarning, match=r"cannot estimate 'f\[T.b\]', 'a\[T.y\]:f\[T.b\]'"):
        fit = glmmcore.fit(f"y ~ a * f + {random}", data, "poisson", allow_aliased=True)
    cells = glmmcore.fit(f"y ~ cell + {random}", data, "poisson")
    assert fit.coef.isna().tolist() == [False] * 3 + [True] * 3
    assert fit.aliased == tuple(fit.coef.index[3:]) and not fit.separated
    assert fit.aic == pytest.approx(cells.aic)
    for se in ("calibrated", "robust"):
        with pytest.warns(InferenceWarning, match=r"cannot estimate \('x', 'b'\)"):
            np.testing.assert_allclose(
                fit.means(["a", "f"], se=se).dropna(), cells.means("cell", se=se), rtol=1e-4
            )
    np.testing.assert_allclose(fit.predict(interval=True), cells.predict(interval=True), rtol=1e-4)
    change = {"cell[T.zb]": 1, "cell[T.za]": -1, "cell[T.yb]": -1, "cell[T.ya]": 1}
    with pytest.warns(InferenceWarning, match="1 of these 2"):
        assert fit.wald_test("a:f") == pytest.approx(cells.wald_test(change), rel=1e-4)
    assert fit.likelihood_test("a:f").df == 1
    with pytest.raises(GLMMError, match="nothing in these terms"):
        fit.wald_test("f", averaged=True)
    assert np.isfinite(fit.profile("a[T.y]")).all(axis=None)
    assert np.isfinite(fit.bootstrap(5).table.se).tolist()[:6] == [True] * 3 + [False] * 3
    fit.save(tmp_path / "fit.json")
    with pytest.warns(InferenceWarning):
        assert glmmcore.load(tmp_path / "fit.json").coef.equals(fit.coef)


def test_an_empty_cell_beside_a_cell_without_events():
    data = COUNTS[(COUNTS.a != "x") | (COUNTS.f == "a")]
    data = data.assign(y=data.y * ((data.a != "z") | (data.f == "a")))
    with pytest.warns(glmmcore.GLMMWarning):
        means = glmmcore.fit("y ~ a * f + (1 | g)", data, "poisson", allow_aliased=True).means(["a", "f"])[
            "estimate"
        ]
    assert np.isnan(means["x", "b"]) and means["z", "b"] == -np.inf
    assert np.isfinite(means).sum() == 4


def test_too_many_means_or_pairs_are_refused_before_they_are_made():
    fit = glmmcore.fit("y ~ w + v + (1 | g)", DATA, "gaussian")
    with pytest.raises(GLMMError, match="10,000,000,000 combinations"):
        fit.means(["w", "v"], at={"w": range(10**5), "v": range(10**5)})
    with pytest.raises(GLMMError, match="49,995,000 pairs"):
        fit.pairs("w", at={"w": range(10**4)})
