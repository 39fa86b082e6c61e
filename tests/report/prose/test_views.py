"""Each view of the findings is held against a planted truth."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

from glmmcore.abundance import leave_one_out
from glmmcore.report.export.tables import write_tables
from glmmcore.report.figures.folder import write_figures
from glmmcore.report.figures.layout import group_pages, main_view
from glmmcore.report.page.abundance import write_report, write_texts
from glmmcore.report.prose.findings import Findings
from glmmcore.report.prose.methods import methods_paragraph
from glmmcore.report.prose.results import results_paragraph
from glmmcore.report.prose.wording import sentence
from tests.studies import analysed, counts, from_log_weights

NUMBER = r"([\d.]+)"
STATE = np.repeat(["healthy_control", "severe_disease"], 15)
AGE = np.tile(np.linspace(20, 76, 15), 2)


def study(effects, group=STATE, spread=0.15, **columns):
    """Eight equal types, t0 to t7. `effects` has each one's change in log weight, by sample."""
    weights = np.random.default_rng(0).normal(0, spread, (len(group), 8))
    for place, effect in effects.items():
        weights[:, place] += effect
    table = from_log_weights(weights, group)
    return table.assign(**{name: np.asarray(values)[table["donor"]] for name, values in columns.items()})


def paragraph(analysis):
    return results_paragraph(Findings(analysis))


@pytest.fixture(scope="module")
def planted():
    """t1 triples with disease and t2 falls to a third. Age, which is only adjusted for, raises t3."""
    is_ill = STATE == "severe_disease"
    table = study({1: np.log(3) * is_ill, 2: -np.log(3) * is_ill, 3: 0.03 * (AGE - 48)}, age=AGE)
    analysis = analysed(table, covariates=["age", "group"], question="group")
    return table, replace(analysis, without_donor=leave_one_out(analysis))


@pytest.fixture(scope="module")
def views(planted, tmp_path_factory):
    folder, analysis, config = tmp_path_factory.mktemp("results"), planted[1], {"outcomes": [{}]}
    config["figures"] = {"each_type": "none"}
    write_texts(analysis, config, folder)
    write_tables(analysis, folder)
    write_figures(analysis.with_config(config), folder)
    write_report(analysis, pd.DataFrame(columns=["outcome", "term"]), config, folder, folder / "report.html")
    page = (folder / "report.html").read_text()
    return {
        "paragraph": (folder / "results.txt").read_text(),
        "terminal": (folder / "summary.txt").read_text(),
        "top of the page": html.unescape(page[page.index("<h1>") : page.index("<figure")]),
        "table": " ".join(pd.read_csv(folder / "findings.csv")["sentence"]),
    }


@pytest.mark.parametrize("view", ["paragraph", "terminal", "top of the page", "table"])
@pytest.mark.parametrize(("name", "verb", "factor"), [("t1", "rose", 3), ("t2", "fell", 1 / 3)])
def test_a_view_has_the_planted_direction_groups_and_numbers(planted, views, view, name, verb, factor):
    found = re.search(
        rf"(?s)In severe disease, compared with healthy control[,:](?:(?!compared).)*? of {name} {verb} from "
        rf"{NUMBER}% to {NUMBER}% \(odds ratio {NUMBER}, 95% CI {NUMBER}–{NUMBER}, q < 0.001\)",
        views[view],
    )
    before, after, ratio, lower, upper = map(float, found.groups())
    means = planted[0].query("type == @name").groupby("group")["n"].mean() / 50
    assert [before, after] == pytest.approx(means[["healthy_control", "severe_disease"]].tolist(), rel=0.04)
    truth = (factor / (28 / 3 - factor)) / (1 / 7)
    assert lower < ratio < upper and ratio == pytest.approx(truth, rel=0.15)


@pytest.mark.parametrize("view", ["paragraph", "terminal", "top of the page"])
def test_what_was_adjusted_for_is_named_once_and_the_overall_test_comes_first(planted, views, view):
    text = views[view]
    assert len(re.findall(r"\bage\b", text)) == 1 and "t3 rose" not in text and "_" not in text
    assert text.index("Overall composition differed (p < 0.001)") < text.index("t1")
    assert planted[1].estimates.query("outcome == 't3' and term == 'age'")["q_value"].item() < 0.001


def test_the_main_figure_opens_with_the_change_that_the_paragraph_does():
    """The rare t0 has the smallest p-value, and the common t5 the largest change."""
    is_ill, noise = STATE == "severe_disease", np.random.default_rng(1).normal(0, 0.5, STATE.size)
    analysis = analysed(study({0: 1.5 * is_ill - 3, 5: 1.2 * is_ill + noise}), covariates="group")
    assert analysis.findings["outcome"].iloc[0] == "t0"
    assert group_pages(analysis, main_view(analysis))[0][0] == Findings(analysis).leading[0].outcome == "t5"


def test_the_words_for_a_direction_are_those_of_the_truth(planted):
    rise, fall = (
        next(each for each in Findings(planted[1]).asked if each.outcome == name) for name in ("t1", "t2")
    )
    for finding, noun, word in ((rise, "rise", "higher"), (fall, "fall", "lower")):
        said = sentence(replace(finding, q_value=0.0501))
        assert said.startswith(f"The evidence was borderline for a {noun} in {finding.outcome} in severe")
        assert "no clear" not in said.lower() and "detect" not in said
        assert f"{finding.outcome} was {word} in severe disease" in sentence(finding.against_typical)


def test_a_contrast_and_a_pair_have_their_direction():
    group = np.repeat(["none", "mild", "severe"], 8)
    keys = {"covariates": {"column": "group", "reference": "none"}}
    contrasts = {"worse": {"group[T.severe]": 1, "group[T.mild]": -1}}
    table = study({1: 0.6 * (group == "severe") - 0.6 * (group == "mild")}, group)
    findings = Findings(analysed(table, **keys, contrasts=contrasts, outcomes=["t1", "t2"]))
    assert "In the contrast “worse”, the odds of t1 were higher" in results_paragraph(findings)
    keys["covariates"]["compare"] = [["severe", "mild"]]
    said = paragraph(analysed(table, **keys, outcomes="t1"))
    assert "In severe, compared with mild, the fitted share of t1 rose" in said and "with none" not in said


def test_a_number_is_told_in_round_units(planted):
    covariate = {"column": "age", "type": "standardised"}
    said = paragraph(analysed(planted[0], covariates=[covariate, "group"], question="age"))
    found = re.search(
        rf"of t3 rose from {NUMBER}% at 20 years to {NUMBER}% at 76 years \(odds ratio {NUMBER} per 10 years",
        said,
    )
    assert float(found[1]) < float(found[2]) and float(found[3]) == pytest.approx(np.exp(0.3), rel=0.04)
    assert "SD" not in said and "deviation" not in said


def test_an_interaction_leads_and_gives_each_group_s_course():
    is_ill, is_old = STATE == "severe_disease", AGE > 48
    table = study(
        {0: 1.5 * is_ill, 1: 0.7 * is_ill * is_old}, spread=0.05, visit=np.where(is_old, "later", "earlier")
    )
    said = paragraph(
        analysed(
            table, covariates=["visit", "group"], interactions=[["visit", "group"]], question="visit:group"
        )
    )
    found = re.search(
        rf"From earlier to later, the fitted share of t1 went from {NUMBER}% to {NUMBER}% in severe disease "
        rf"and from {NUMBER}% to {NUMBER}% in healthy control \(ratio of odds ratios {NUMBER}",
        said,
    )
    assert list(map(float, found.groups())) == pytest.approx([8.7, 16, 12.5, 12.5, 2], rel=0.15)
    assert said.index("the interaction of visit and group (p") < found.start() < said.index("t0")


def test_an_absent_type_has_a_direction_but_no_odds_ratio():
    said = paragraph(analysed(study({4: -30.0 * (STATE == "severe_disease")}), covariates="group"))
    assert re.search(r"share of t4 fell from 1\d% to 0% \(absent from severe disease; q < 0.001\)", said)
    assert "∞" not in said and "e-" not in said


def test_with_nothing_to_find_the_intervals_say_what_is_ruled_out():
    analysis = analysed(study({}), covariates="group")
    found = re.search(
        rf"For (\d) of the 8 tested, the 95% CI rules out a change in the odds beyond {NUMBER}-fold",
        paragraph(analysis),
    )
    rows = analysis.effect_rows
    assert int(found[1]) == (np.maximum(-rows["lower"], rows["upper"]) <= np.log(float(found[2]))).sum() >= 4
    assert "No single type clearly changed" in paragraph(analysis) and "detect" not in paragraph(analysis)


def test_means_that_run_against_the_odds_ratio_give_way_to_the_fitted_shares():
    weights = np.column_stack([[*[-4.0] * 9, 2, *[-3.0] * 10], np.zeros(20)])
    analysis = analysed(from_log_weights(weights, np.repeat(["first", "second"], 10)), covariates="group")
    found = re.search(
        rf"fitted: {NUMBER}% in first and {NUMBER}% in second", sentence(Findings(analysis).asked[0])
    )
    assert float(found[1]) < float(found[2]) == pytest.approx(100 * special.expit(-3), rel=0.1)


def test_a_reference_has_one_share_in_all_the_sentences_of_an_outcome():
    """One extreme sample turns the means of the first comparison, and not those of the second."""
    weights = np.column_stack([[*[-4.0] * 9, 2, *[-3.0] * 10, *[-1.0] * 10], np.zeros(30)])
    table = from_log_weights(weights, np.repeat(["first", "second", "third"], 10))
    asked = Findings(analysed(table, covariates="group", outcomes="t0")).asked
    assert all(finding.shares[1] > finding.shares[0] and finding.estimate > 0 for finding in asked)
    assert asked[0].shares[0] == asked[1].shares[0] and "fitted share" in sentence(asked[1])


def test_among_many_groups_the_one_that_differs_is_named_and_the_others_counted():
    group = np.repeat(["control", "early", "middle", "late", "worst"], 6)
    weights = np.tile(np.random.default_rng(0).normal(0, 0.15, (6, 8)), (5, 1))  # no group differs by chance
    weights[:, 1] += 0.9 * (group == "worst")
    said = paragraph(analysed(from_log_weights(weights, group), covariates="group"))
    assert "(control: 6; early: 6; late: 6; middle: 6; worst: 6)" in said
    assert "In the other three groups, no share clearly differed from that in control." in said
    every_pair = analysed(from_log_weights(weights, group), covariates={"column": "group", "compare": "all"})
    clear = every_pair.comparisons.query("q_value < 0.05")["comparison"].unique()
    assert every_pair.comparisons["comparison"].nunique() == 10
    assert sorted(clear) == [f"worst vs {level}" for level in ("control", "early", "late", "middle")]


def test_a_change_holds_against_the_typical_type_and_its_shadows_may_only_reflect_it():
    group = np.repeat(["first", "second"], 10)
    weights = np.tile(np.random.default_rng(0).normal(0, 0.1, (10, 8)), (2, 1))
    weights[:, 1] += 1.5 * (group == "second")
    said = paragraph(analysed(from_log_weights(weights, group), covariates="group"))
    held, shadows = re.search(r"typical cell type, (.*) held, while (.*) may only reflect", said).groups()
    assert held == "the change in t1" and "t1" not in shadows


def test_the_finding_that_falls_is_named_with_its_donor():
    group = np.repeat(["first", "second"], 6)
    analysis = analysed(
        study({0: 1.0 * (group == "second")}, group), covariates="group", outcomes=["t0", "t1"]
    )
    refits = leave_one_out(analysis)
    refits.loc[(refits["donor"] == "7") & (refits["outcome"] == "t0"), "q_value"] = 0.2
    assert "The change in t0 was no longer clear without donor 7" in paragraph(
        replace(analysis, without_donor=refits)
    )


def test_findings_that_fall_with_one_donor_name_it_once(planted):
    refits = planted[1].without_donor.copy()
    refits.loc[refits["donor"] == "7", "q_value"] = 0.2
    said = paragraph(replace(planted[1], without_donor=refits))
    assert re.search(r"The changes in t\d.* were no longer clear without donor 7\.", said)
    assert said.count("donor 7") == 1


def test_many_findings_with_long_names_fit_250_words_and_are_all_counted():
    rng = np.random.default_rng(0)
    group = np.repeat(
        [f"patients of the {each} kind, seen at the second visit" for each in ("first", "second", "third")], 8
    )
    weights = rng.normal(0, 0.1, (24, 24)) + np.repeat([[0], [1], [-1]], 8, axis=0) * np.linspace(-2, 2, 24)
    table = from_log_weights(weights, group)
    analysis = analysed(
        table.assign(type="activated memory cells of kind " + table["type"]), covariates="group"
    )
    said = paragraph(analysis)
    assert len(said.split()) <= 250
    spelled, rest = len(re.findall(r"odds ratio \d", said)), int(re.search(r"Another (\d+)", said)[1])
    assert spelled and spelled + rest == (analysis.effect_rows["q_value"] < 0.05).sum()
    assert said.count("Too many types changed") == 1 and "typical" not in said


@pytest.mark.parametrize(
    ("keys", "said", "unsaid"),
    [
        ({}, ["as in Gao, Mo and Lyu"], ["Kenward", "sample within"]),
        (
            {"sample": "sample"},
            ["each sample within a donor", "for one random intercept"],
            ["as in Gao", "Kenward"],
        ),
        (
            {"sample": "sample", "slopes": "tissue"},
            ["random slope in tissue"],
            ["sample within", "as in Gao"],
        ),
        ({"sample": "sample", "batch": "pool"}, ["each pool (a batch)", "Kenward"], ["as in Gao"]),
        ({"sample": "sample", "batch": "slide"}, ["each slide (a batch)"], ["Kenward"]),
    ],
    ids=["one level", "nested", "slopes", "batches across donors", "batches within donors"],
)
def test_the_methods_say_what_was_done(keys, said, unsaid):
    table = counts(donors=8, paired=True)
    if keys.get("batch") == "slide":  # each donor's two samples on one slide, and two more on another
        again = counts(donors=8, paired=True, seed=1)
        table = pd.concat(
            [
                table.assign(slide=table["donor"]),
                again.assign(sample=again["sample"] + "2", slide=again["donor"] + "b"),
            ]
        )
    table = table.assign(pool=pd.factorize(table["sample"])[0] % 5)
    text = methods_paragraph(Findings(analysed(table, covariates="tissue", **keys)), {})
    assert all(each in text for each in said) and not any(
        each in text for each in [*unsaid, "control the"]
    ), text
