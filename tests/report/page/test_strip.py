"""The picture is read back through its own axes, as a reader would."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest

from glmmcore.report.page.strip import strip_plot
from tests.studies import analysed, counts

TABLE = counts(labels=("<b> & B", "T"))
SAMPLES = TABLE[TABLE["type"] == "<b> & B"].assign(share=lambda rows: rows["n"] / 600)


def parsed(analysis):
    return ElementTree.fromstring(strip_plot(analysis, "<b> & B"))


def read(svg, kind):
    """The x in pixels and the share of each point of a path."""
    pixels = np.array(
        re.findall(r"[ML](\d+) (\d+)", svg.find(f"path[@class='{kind}']").get("d")), dtype=float
    )
    ticks = [text for text in svg.iter("text") if text.text and text.text.endswith("%")]
    heights = [float(tick.get("y")) - 4 for tick in ticks]
    line = np.polyfit(heights, [float(tick.text[:-1]) / 100 for tick in ticks], 1)
    return pixels[:, 0], np.polyval(line, pixels[:, 1])


def places(svg, labels):
    at = {text.text: float(text.get("x")) for text in svg.iter("text")}
    return np.array([at[label] for label in labels])


def test_each_sample_and_the_model_s_shares_stand_over_their_group_s_name():
    names = {"a": "</text><script>", "b": "a name that is too long to lie flat"}
    covariates = ["age", {"column": "group", "order": ["c", "b", "a"], "reference": "a"}]
    analysis = analysed(TABLE, covariates=covariates, question="group", names=names)
    svg = parsed(analysis)
    assert svg.find("title").text == "<b> & B. Share of all cells in each sample, by group."
    centres = places(svg, ["c", names["b"], names["a"]])
    assert np.all(np.diff(centres) > 0)

    def by_group(kind):
        x, shares = read(svg, kind)
        nearest = np.abs(x[:, None] - centres).argmin(axis=1)
        return {group: sorted(shares[nearest == place]) for place, group in enumerate("cba")}

    for group, shares in by_group("samples").items():
        assert shares == pytest.approx(sorted(SAMPLES["share"][SAMPLES["group"] == group]), abs=0.006)
    rows = analysis.comparisons.query("outcome == '<b> & B'").set_index("comparison")
    expected = [
        rows.loc["c vs a", "share"],
        rows.loc["b vs a", "share"],
        rows.loc["b vs a", "share_reference"],
    ]
    assert np.ravel(list(by_group("model").values())) == pytest.approx(expected, abs=0.006)


def test_a_number_is_in_its_own_units_with_the_model_a_step_apart_around_its_mean():
    analysis = analysed(TABLE, covariates={"column": "age", "type": "standardised"})
    svg = parsed(analysis)
    to_age = np.polyfit(places(svg, ["40", "60"]), [40, 60], 1)
    x, shares = read(svg, "samples")
    expected = SAMPLES.sort_values(["age", "share"])
    order = np.lexsort([shares, x])
    assert np.polyval(to_age, x[order]) == pytest.approx(expected["age"], abs=0.3)
    assert shares[order] == pytest.approx(expected["share"], abs=0.006)
    [row] = analysis.comparisons.query("outcome == '<b> & B'").itertuples()
    x, shares = read(svg, "model")
    assert row.comparison == "age, per 10 years"
    assert np.polyval(to_age, x) == pytest.approx(SAMPLES["age"].mean() + np.array([-5, 5]), abs=0.3)
    assert shares == pytest.approx([row.share_reference, row.share], abs=0.006)


def test_a_type_with_no_fit_in_a_study_with_no_covariate_has_its_points_alone():
    svg = parsed(analysed(TABLE.assign(n=np.where(TABLE["type"] == "T", 50, TABLE.index == 0))))
    assert sorted(read(svg, "samples")[1]) == pytest.approx([0] * 11 + [1 / 51], abs=2e-4)
    assert svg.find("path[@class='model']") is None


@pytest.mark.system
def test_five_hundred_samples_take_a_few_kilobytes():
    picture = strip_plot(analysed(counts(500, ("B", "T"), size=50), covariates="group"), "B")
    assert picture.count("h0") == 500 and len(picture) < 7000
