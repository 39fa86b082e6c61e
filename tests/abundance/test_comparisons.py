"""The keys that make and judge comparisons: `compare`, `type: trend`, `by` and `fdr`."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from glmmcore.errors import ConfigError, DataError
from glmmcore.report.findings import Findings
from glmmcore.report.prose.results import results_paragraph
from tests.studies import analysed, from_log_weights

GROUP = np.tile(["fit", "ill"], 18)
SITE = np.repeat(["east", "north", "south"], 12)
STAGE = np.tile(["I", "II", "IV"], 12)


def study(change, spread=0.15):
    """Six types, of which t0 changes by this much in log odds, and each sample's log odds of t0."""
    weights = np.random.default_rng(0).normal(0, spread, (36, 6))
    weights[:, 0] += change
    table = from_log_weights(weights, GROUP, size=10**6)
    table = table.assign(site=SITE[table["donor"]], stage=STAGE[table["donor"]])
    return table, special.logit(special.softmax(weights, axis=1))[:, 0]


def test_an_average_over_an_interaction_counts_each_donor_once_and_not_each_level():
    is_large_site = SITE != "east"  # 24 donors, against 12
    table, log_odds = study((GROUP == "ill") * np.where(is_large_site, 0.5, 2.0))
    table["site"] = np.where(table["site"] == "east", "small", "large")
    keys = {"covariates": ["group", "site"], "interactions": [["group", "site"]], "question": "group"}
    comparisons = analysed(table, outcomes="t0", **keys).comparisons.set_index("comparison")
    odds_ratio = comparisons.loc["ill vs fit, averaged over site", "odds_ratio"]

    means = pd.Series(log_odds).groupby([is_large_site, GROUP]).mean().unstack()
    in_small, in_large = means["ill"] - means["fit"]
    assert np.log(odds_ratio) == pytest.approx(in_small / 3 + 2 * in_large / 3, rel=1e-3)


def test_a_named_pair_is_welch_s_test_of_those_two_groups():
    table, log_odds = study(0.2 * (STAGE == "IV"))
    covariate = {"column": "stage", "compare": [["II", "IV"]]}
    [row] = analysed(table, covariates=covariate, outcomes="t0").comparisons.itertuples()
    second, last = log_odds[STAGE == "II"], log_odds[STAGE == "IV"]
    assert row.comparison == "II vs IV"
    assert np.log(row.odds_ratio) == pytest.approx(second.mean() - last.mean(), abs=0.002)
    assert row.p_value == pytest.approx(stats.ttest_ind(second, last, equal_var=False).pvalue, rel=0.15)


def test_a_trend_is_the_slope_over_its_order_in_which_an_absent_level_keeps_its_place():
    steps = pd.Series(STAGE).map({"I": 0, "II": 1, "IV": 3})
    table, log_odds = study(0.3 * steps)
    covariate = {"column": "stage", "type": "trend", "order": ["I", "II", "III", "IV"]}
    [row] = analysed(table, covariates=covariate, outcomes="t0").comparisons.itertuples()
    assert row.comparison == "stage, per level"
    assert np.log(row.odds_ratio) == pytest.approx(stats.linregress(steps, log_odds).slope, abs=0.002)


def test_each_subgroup_has_its_own_difference_and_heterogeneity_finds_that_they_differ():
    table, log_odds = study((GROUP == "ill") * np.where(SITE == "south", 1.0, 0.0))
    analysis = analysed(table, covariates="group", by="site")
    rows = analysis.comparisons.query("outcome == 't0'").set_index("subgroup")
    means = pd.Series(log_odds).groupby([SITE, GROUP]).mean().unstack()
    differences = means["ill"] - means["fit"]
    assert rows.index.tolist() == ["", "east", "north", "south"]
    np.testing.assert_allclose(np.log(rows["odds_ratio"]), [differences.mean(), *differences], atol=0.002)
    assert rows["p_heterogeneity"].nunique() == 1 and rows["p_heterogeneity"].iloc[0] < 1e-4
    said = results_paragraph(Findings(analysis))
    assert "The difference in t0 cells varied with site, from the " in said
    assert f"to the south subgroup ({rows['odds_ratio']['south']:.2f}; p for heterogeneity < 0.001)" in said


def test_heterogeneity_by_the_model_is_the_f_test_of_the_interaction():
    table, log_odds = study(0.5 * (GROUP == "ill"))
    analysis = analysed(table, covariates="group", by="site", outcomes="t0", errors="calibrated")
    cells = pd.Series(log_odds).groupby([SITE, GROUP])
    differences = cells.mean().unstack().diff(axis=1)["ill"]
    ratio = differences.var() / (2 * cells.var().mean() / 6)
    assert analysis.comparisons["p_heterogeneity"][0] == pytest.approx(stats.f.sf(ratio, 2, 30), rel=0.02)
    assert "No difference varied significantly with site" in results_paragraph(Findings(analysis))


def test_a_level_that_lacks_a_group_is_left_out_of_the_subgroups_and_named():
    table, _ = study(0.5 * (GROUP == "ill"))
    analysis = analysed(
        table.query("not (site == 'north' and group == 'ill')"), covariates="group", by="site"
    )
    cause = "site north is left out of the subgroups, as it has no sample with group ill"
    rows = analysis.comparisons
    assert (
        rows["subgroup"].unique().tolist() == ["", "east", "south"] and rows["p_heterogeneity"].notna().all()
    )
    assert rows.query("subgroup == ''")["reason"].str.contains(cause).all()
    assert f"S{cause[1:]}." in analysis.warnings


def test_fdr_decides_what_is_clear_and_changes_no_number():
    table, _ = study(0.5 * (GROUP == "ill"))
    usual = analysed(table, covariates="group")
    least = usual.comparisons["q_value"].min()
    strict = analysed(table, covariates="group", fdr=least / 1.5)
    pd.testing.assert_frame_equal(usual.comparisons, strict.comparisons)
    assert Findings(usual).leading and not Findings(strict).leading
    assert "The strongest evidence was for a higher proportion of t0" in results_paragraph(Findings(strict))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"covariates": {"column": "stage", "compare": [["II", "V"]]}}, "`compare` names 'V'"),
        ({"covariates": {"column": "stage", "compare": [["II", "II"]]}}, "pairs of two different levels"),
        ({"covariates": {"column": "stage", "type": "trend"}}, "`order`"),
        ({"covariates": {"column": "stage", "type": "trend", "order": ["I", "II", "III"]}}, "lacks 'IV'"),
        ({"by": "site"}, "needs a question"),
        ({"covariates": "group", "by": "donor"}, "is the `donor` column"),
        ({"covariates": "group", "by": "site", "batch": "site"}, "Remove it from `batch`"),
        ({"covariates": "group", "fdr": 5}, "fdr"),
    ],
)
def test_a_faulty_key_is_refused_with_its_fix(keys, message):
    with pytest.raises((ConfigError, DataError), match=message):
        analysed(study(0)[0], **keys)


def test_a_tiny_unit_is_not_taken_for_whole_numbers():
    table, _ = study(0.5 * (GROUP == "ill"))
    doses = 1.5 + table["donor"].astype(int) % 7
    usual, tiny = (analysed(table.assign(dose=doses * unit), covariates="dose") for unit in (1, 1e-9))
    np.testing.assert_allclose(tiny.comparisons["odds_ratio"], usual.comparisons["odds_ratio"], rtol=1e-4)
