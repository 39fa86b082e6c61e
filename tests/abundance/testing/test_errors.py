import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from glmmcore.abundance.testing.moderation import moderate
from glmmcore.errors import ConfigError
from tests.studies import analysed, counts, from_log_weights

TERM = "group[T.b]"


def of_term(table, term=TERM):
    return table[table["term"] == term].set_index("outcome")


@pytest.mark.parametrize(("prior_df", "df"), [(4, 2), (8, 6), (2, 30)])
def test_with_many_types_and_no_sampling_it_is_smyths_closed_form(prior_df, df):
    random = np.random.default_rng(0)
    seen = 0.3 * prior_df / random.chisquare(prior_df, 3000) * random.chisquare(df, 3000) / df
    variances, total_df = moderate(seen, np.full(3000, df), np.full(3000, 1e-7))
    np.testing.assert_allclose(variances, (0.3 * prior_df + df * seen) / (prior_df + df), rtol=0.1)
    np.testing.assert_allclose(total_df, prior_df + df, rtol=0.05)


def test_no_variance_is_below_that_of_drawing_the_cells():
    sampling = np.geomspace(1e-4, 1, 9)
    for count in (1, 9):
        assert (
            moderate(np.zeros(count), np.full(count, 4.0), sampling[:count])[0] > 0.9 * sampling[:count]
        ).all()


@pytest.mark.parametrize("types", [3, 6, 30])
def test_moderated_tests_hold_their_level(types):
    random, p_values = np.random.default_rng(0), []
    for _ in range(3000 // types):
        sampling = random.lognormal(-4, 1.5, types)
        truth = sampling + random.lognormal(-2, 1, types)
        variances, df = moderate(truth * random.chisquare(3, types) / 3, np.full(types, 3.0), sampling)
        p_values += list(2 * stats.t.sf(np.abs(random.normal(0, truth**0.5)) / variances**0.5, df))
    assert np.mean(np.less(p_values, 0.05)) == pytest.approx(0.05, abs=0.015)


def test_only_the_errors_change():
    keys = {"covariates": ["group", "age"], "contrasts": {"c - b": {"group[T.c]": 1, TERM: -1}}}
    auto, calibrated = (analysed(counts(), **keys, **each) for each in ({}, {"errors": "calibrated"}))
    assert (auto.errors, calibrated.errors) == ("auto", "calibrated")
    same = ["outcome", "term", "estimate", "se_normal"]
    pd.testing.assert_frame_equal(auto.estimates[same], calibrated.estimates[same])
    is_variance = auto.estimates["term"] == "var(donor)"
    assert ((auto.estimates["se"] == calibrated.estimates["se"]) == is_variance).all()

    rows, tests = auto.estimates[~is_variance], auto.tests
    np.testing.assert_allclose(rows.p_value, 2 * stats.t.sf(rows.estimate.abs() / rows.se, rows.df))
    np.testing.assert_allclose(rows.upper, rows.estimate + stats.t.ppf(0.975, rows.df) * rows.se)
    np.testing.assert_allclose(tests.p_value, stats.f.sf(tests.statistic / 2, 2, tests.df_denominator))
    with pytest.raises(ConfigError, match=r"`errors` cannot be 'robsut'\. Nearest: 'robust'"):
        analysed(counts(), errors="robsut")


@pytest.mark.parametrize("sizes", [(24, 6), (12, 12, 6)])
def test_a_small_group_that_varies_more_brings_no_false_findings(sizes):
    random, group = np.random.default_rng(0), np.repeat(list("acb"[: len(sizes) - 1] + "b"), sizes)
    spreads, found = np.where(group == "b", 1.2, 0.4)[:, None], {"auto": [], "calibrated": []}
    for _ in range(4):
        weights = np.column_stack([np.full(30, 9.0), spreads * random.normal(size=(30, 40))])
        for errors, p_values in found.items():
            analysis = analysed(from_log_weights(weights, group, 10**6), covariates="group", errors=errors)
            p_values += list((of_term(analysis.estimates) if len(sizes) == 2 else analysis.tests).p_value)
    assert np.mean(np.less(found["auto"], 0.05)) < 0.1 < 0.15 < np.mean(np.less(found["calibrated"], 0.05))


def test_an_effect_on_cells_that_varies_by_donor_is_judged_by_the_donors():
    random = np.random.default_rng(0)
    slopes, half = random.normal(0, 0.3, 12), np.tile([-0.5, 0.5], 12)
    weights = np.column_stack([np.zeros(24), half * slopes.repeat(2)])
    table = from_log_weights(weights, np.tile(["a", "b"], 12), 10**5, np.arange(24) // 2)
    row = of_term(analysed(table, covariates="group", outcomes="t1").estimates).iloc[0]
    assert [row.se, row.df] == pytest.approx([stats.sem(slopes), 11], rel=0.05)


def test_with_many_cells_a_joint_test_of_equal_groups_is_nearly_the_analysis_of_variance():
    table = counts(donors=60, labels=("B", "T"), size=10**6)
    wide = table.pivot(index=["group", "donor"], columns="type", values="n")
    wide["B"] = (wide["B"] / np.where(wide.index.get_level_values(0) == "b", 6, 1)).round()
    expected = stats.f_oneway(*(np.log(rows.B / rows["T"]) for _, rows in wide.groupby("group")))
    test = analysed(wide.stack().reset_index(name="n"), covariates="group", outcomes="B").tests.iloc[0]
    assert test.df_denominator == pytest.approx(57, rel=0.01)
    assert np.log(test.p_value) == pytest.approx(np.log(expected.pvalue), rel=0.05)


@pytest.mark.parametrize(("small", "outcomes"), [(1, "t1"), (2, "t1"), (1, "all")])
def test_a_tiny_group_takes_the_others_spread_and_says_so(small, outcomes):
    weights = np.random.default_rng(0).normal(0, 0.5, (14, 6))
    table = from_log_weights(weights, np.where(np.arange(14) < small, "b", "a"))
    auto, pooled = (
        of_term(analysed(table, covariates="group", outcomes=outcomes, errors=each).estimates).loc["t1"]
        for each in ("auto", "calibrated")
    )
    assert "rests on one or two donors" in auto.reason
    assert auto.df > 8 and auto.se == pytest.approx(pooled.se, rel=0.3 if outcomes == "all" else 0.01)


def test_a_type_in_both_donors_of_one_arm_is_tested():
    weights = np.log([[1, 0.3, 0.2, 0.2], [1, 0.4, 0.3, 1e-12], [1, 0.2, 1e-12, 0.2], [1, 0.3, 1e-12, 1e-12]])
    rows = of_term(analysed(from_log_weights(weights, list("bbaa")), covariates="group").estimates)
    assert rows.estimate["t2"] == np.inf and rows.p_value["t2"] < 0.05
    assert "too rare" in rows.reason["t3"]


def test_three_donors_against_three_at_a_zero_variance():
    log_odds = special.logit(np.repeat([0.1, 0.13], 3))
    table = from_log_weights(np.column_stack([np.zeros(6), log_odds]), list("aaabbb"), exact=True)
    for errors in ("auto", "calibrated", "robust"):
        rows = of_term(analysed(table, covariates="group", errors=errors).estimates)
        assert rows.df.max() <= 4 + 1e-9
        np.testing.assert_allclose(rows.se, np.sqrt((1 / 0.09 + 1 / 0.1131) / 15_000), rtol=0.01)
