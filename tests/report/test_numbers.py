import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from glmmcore.report import numbers
from glmmcore.report.findings.builder import detectable_effect


@pytest.mark.parametrize("df", [3, 12, 400])
def test_the_detectable_effect_is_found_four_times_in_five(df):
    size, rng = detectable_effect(SimpleNamespace(se=0.3, df=df)), np.random.default_rng(0)
    t = rng.normal(size / 0.3, 1, 200_000) / np.sqrt(rng.chisquare(df, 200_000) / df)
    assert np.mean(np.abs(t) > stats.t.ppf(0.975, df)) == pytest.approx(0.8, abs=0.004)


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
    shown = {
        0.0: "< 0.001",
        3e-12: "< 0.001",
        0.0496: "0.0496",
        0.049996: "0.049996",
        0.0501: "0.0501",
        0.3: "0.30",
    }
    assert {each: numbers.p_value(each) for each in shown} == shown


def test_an_interval_without_an_end_is_a_bound():
    assert numbers.odds_interval(math.log(263), math.inf) == "above 263"
    assert numbers.odds_interval(-math.inf, math.log(0.02)) == "below 0.020"
