import math
import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from glmmcore.report.prose import numbers
from glmmcore.report.prose.headlines import write_summary
from glmmcore.report.prose.results import results_paragraph
from glmmcore.report.prose.shares import detectable
from glmmcore.report.prose.trust import Trust
from glmmcore.report.prose.wording import finding
from tests.studies import analysed, counts, from_log_weights


def sentences(analysis):
    rows = analysis.estimates[analysis.estimates["term"].isin(analysis.effect_names)]
    return {(row.outcome, row.term): finding(analysis, row) for row in rows.itertuples()}


def test_a_sentence_has_the_planted_direction_and_the_table_s_numbers():
    analysis = analysed(counts(donors=30), covariates=["group", {"column": "age", "over": "donors"}])
    said, row = sentences(analysis), analysis.estimates.iloc[1]
    means = counts(donors=30).query("type == 'B'").groupby("group")["n"].mean() / 600
    assert said["B", "group[T.b]"].startswith(
        f"B has a larger share where group is b rather than a: {means['a']:.0%} in a, {means['b']:.0%} in b "
        f"(odds ratio {math.exp(row['estimate']):#.3g}, 95% interval {math.exp(row['lower']):#.3g} to "
    )
    assert said["T", "group[T.b]"].startswith("T has a smaller share")
    assert said["B", "age"].startswith("B shows no clear change with age")
    assert f"deviation ({counts(donors=30).groupby('donor')['age'].first().std():.3g})" in said["B", "age"]
    assert "could have detected an odds ratio above" in said["B", "age"]


def test_beside_an_interaction_a_term_says_where_it_holds():
    said = sentences(
        analysed(counts(), covariates=["group", "age"], interactions=[["group", "age"]], outcomes="B")
    )
    assert "when age is 0:" in said["B", "group[T.b]"]
    assert "when group is a:" in said["B", "age"]
    assert "when" not in said["B", "group[T.b]:age"]


def test_an_absent_type_has_a_direction_but_no_odds_ratio():
    table = counts()
    table.loc[(table["type"] == "NK") & (table["group"] == "c"), "n"] = 0
    said = sentences(analysed(table, covariates=["group"], outcomes="NK"))["NK", "group[T.c]"]
    assert said.startswith("NK has a smaller share where group is c")
    assert "absent from all 4 c donors" in said and "95% interval 0 to " in said


def test_a_label_stands_for_its_column_in_words_but_not_in_the_tables():
    analysis = analysed(counts(), covariates=[{"column": "group", "label": "the arm"}], outcomes="B")
    assert "where the arm is b rather than a" in sentences(analysis)["B", "group[T.b]"]


def test_means_that_run_against_the_odds_ratio_get_the_model_s_shares_beside_them():
    weights = np.column_stack([[*[-4.0] * 9, 2, *[-3.0] * 10], np.zeros(20)])
    analysis = analysed(from_log_weights(weights, np.repeat(["a", "b"], 10)), covariates="group")
    said = sentences(analysis)
    assert re.search(
        r": 10% in a, 4\.\d% in b, but [\d.]+% and 4\.\d% by the model", said["t0", "group[T.b]"]
    )


@pytest.mark.parametrize("df", [3, 12, 400])
def test_the_detectable_effect_is_found_four_times_in_five(df):
    size, rng = detectable(SimpleNamespace(se=0.3, df=df)), np.random.default_rng(0)
    t = rng.normal(size / 0.3, 1, 200_000) / np.sqrt(rng.chisquare(df, 200_000) / df)
    assert np.mean(np.abs(t) > stats.t.ppf(0.975, df)) == pytest.approx(0.8, abs=0.004)


def test_no_finding_is_left_off_without_being_counted(tmp_path):
    rng, group = np.random.default_rng(0), np.repeat(["a", "b"], 8)
    weights = rng.normal(0, 0.1, (16, 24)) + np.outer(group == "b", np.linspace(-2, 2, 24))
    analysis = analysed(from_log_weights(weights, group), covariates="group")
    clear = analysis.estimates.query("term == 'group[T.b]' and q_value < 0.05")
    paragraph = results_paragraph(analysis, Trust(analysis))
    named = len(re.findall(r"t\d+ \([\d.]+% in a", paragraph))
    assert 0 < named < len(clear) == named + sum(map(int, re.findall(r"(\d+) other type", paragraph)))
    assert "the data spoke against that" in paragraph

    write_summary(analysis, tmp_path / "summary.txt")
    summary = (tmp_path / "summary.txt").read_text()
    assert summary.count("\n  t") + int(re.search(r"has (\d+) more", summary)[1]) == len(analysis.findings)


@pytest.mark.parametrize(
    ("share", "text"), [(0.00022, "0.022%"), (0.051, "5.1%"), (0.0997, "10%"), (0.9996, "99.96%"), (0, "0%")]
)
def test_a_share_has_two_digits_and_is_never_rounded_to_all_or_none(share, text):
    assert numbers.share(share) == text


@pytest.mark.parametrize(
    ("ratio", "text"),
    [
        (0.7874, "0.79"),
        (1.27, "1.27"),
        (12.34, "12.3"),
        (99.97, "100"),
        (0.00312, "0.0031"),
        (2e9, "2.0e9"),
        (math.inf, "∞"),
    ],
)
def test_an_odds_ratio_keeps_the_digits_that_matter(ratio, text):
    assert numbers.odds_ratio(math.log(ratio)) == text


def test_a_narrow_interval_gets_the_digits_to_show_it():
    assert numbers.odds_interval(math.log(1.000012), math.log(1.000046)) == "1.000012 to 1.000046"
    assert numbers.odds_interval(math.log(0.9712), math.log(0.9906)) == "0.971 to 0.991"


def test_a_p_value_is_never_shown_as_zero_or_rounded_onto_the_level():
    assert [numbers.p_value(each) for each in (0.0, 3e-12, 0.0496, 0.3)] == [
        "<1e-300",
        "3.0e-12",
        "0.0496",
        "0.30",
    ]
