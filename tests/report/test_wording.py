import math

import pytest

from glmmcore.report import numbers
from glmmcore.report.wording import finding
from tests.studies import analysed, counts


def sentences(analysis):
    rows = analysis.estimates[analysis.estimates["term"].isin(analysis.effect_names)]
    return {(row.outcome, row.term): finding(analysis, row) for row in rows.itertuples()}


def test_a_sentence_has_the_planted_direction_and_the_table_s_numbers():
    analysis = analysed(counts(donors=30), covariates=["group", {"column": "age", "over": "donors"}])
    said, row = sentences(analysis), analysis.estimates.iloc[1]
    assert said["B", "group[T.b]"].startswith(
        f"B has a larger share where group is b rather than a: odds ratio {math.exp(row['estimate']):#.3g} "
        f"(95% interval {math.exp(row['lower']):#.3g} to "
    )
    assert said["T", "group[T.b]"].startswith("T has a smaller share")
    assert said["B", "age"].startswith("B shows no clear change with age")
    assert f"for each {counts(donors=30).groupby('donor')['age'].first().std():.3g}" in said["B", "age"]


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
    assert "(95% interval 0 to " in said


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
