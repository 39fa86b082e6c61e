"""Each view of the findings is held against a planted truth."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

from glmmcore.abundance import leave_one_out
from glmmcore.errors import ConfigError, DataError
from glmmcore.report import methods_text, results_text, write_report
from glmmcore.report.export.tables import write_tables
from glmmcore.report.figures.layout import group_pages, main_view
from glmmcore.report.findings import Findings
from glmmcore.report.numbers import spelled
from glmmcore.report.page.render import page_opening
from glmmcore.report.prose.cautions import cautions
from glmmcore.report.prose.methods import methods_paragraph
from glmmcore.report.prose.results import results_paragraph
from glmmcore.report.prose.sentences import Sentences
from glmmcore.report.texts import summary, write_texts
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


def sentence(analysis, finding):
    return Sentences(analysis).of_finding(finding)


@pytest.fixture(scope="module")
def planted():
    """t1 triples with disease and t2 falls to a third. Age, which is only adjusted for, raises t3."""
    is_ill = STATE == "severe_disease"
    table = study({1: np.log(3) * is_ill, 2: -np.log(3) * is_ill, 3: 0.03 * (AGE - 48)}, age=AGE)
    analysis = analysed(table, covariates=["age", "group"], question="group", figures={"each_type": "none"})
    return table, replace(analysis, without_donor=leave_one_out(analysis))


@pytest.fixture(scope="module")
def views(planted, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    analysis = planted[1]
    write_texts(analysis, folder)
    write_tables(analysis, folder)
    write_report(analysis, folder / "report.html")
    page = (folder / "report.html").read_text()
    return {
        "paragraph": (folder / "results.txt").read_text(),
        "methods": (folder / "methods.txt").read_text(),
        "terminal": (folder / "summary.txt").read_text(),
        "page": page,
        "top of the page": html.unescape(page[page.index("</h1>") : page.index("<figure")]),
        "table": " ".join(pd.read_csv(folder / "findings.csv")["sentence"]),
        "display": " ".join(repr(analysis).split("\n\n")[0].split()),
    }


@pytest.mark.parametrize("view", ["paragraph", "terminal", "top of the page", "table", "display"])
@pytest.mark.parametrize(("name", "direction", "factor"), [("t1", "higher", 3), ("t2", "lower", 1 / 3)])
def test_a_view_has_the_planted_direction_groups_and_numbers(planted, views, view, name, direction, factor):
    found = re.search(
        rf"he severe disease group had (?:(?! had ).)*?{direction} (?:estimated )?proportions? of "
        rf"{name} cells "
        rf"\({NUMBER}% vs {NUMBER}%; (?:odds ratio )?{NUMBER}, (?:95% CI )?{NUMBER}–{NUMBER}; q < 0.001\)",
        views[view],
    )
    after, before, ratio, lower, upper = map(float, found.groups())
    means = planted[0].query("type == @name").groupby("group")["n"].mean() / 50
    assert [before, after] == pytest.approx(means[["healthy_control", "severe_disease"]].tolist(), rel=0.04)
    truth = (factor / (28 / 3 - factor)) / (1 / 7)
    assert lower < ratio < upper and ratio == pytest.approx(truth, rel=0.15)


def test_the_paragraph_has_its_five_parts_in_order_and_names_what_was_adjusted_for_once(planted, views):
    significant = planted[1].comparisons.query("q_value < 0.05")
    found = re.fullmatch(
        r"We compared the proportions of 8 cell types between the severe disease group \(15 donors\) and the "
        r"healthy control group \(15 donors\), adjusting for age\. "
        r"Overall composition differed \(p < 0.001\), as did the proportions of (\w+) types \(q < 0.05\)\. "
        r"The severe disease group had (.*)\. "
        r"The severe disease group also had (.*) \(Supplementary Table\)\. "
        r".* when any one donor was left out\.\n",
        views["paragraph"],
    )
    assert found[1] == spelled(len(significant))
    assert found[2].count("% vs") == 3 and "age" not in found[2] + found[3]
    assert sorted(re.findall(r"t\d", found[2] + found[3])) == sorted(significant["outcome"])
    assert planted[1].estimates.query("outcome == 't3' and term == 'age'")["q_value"].item() < 0.001


def test_a_notebook_gets_the_texts_of_the_workflow_and_makes_the_refits_itself(planted, views):
    analysis = replace(planted[1], without_donor=planted[1].without_donor[:0])
    assert results_text(analysis) + "\n" == views["paragraph"]
    assert methods_text(analysis) + "\n" == views["methods"]
    assert views["paragraph"].strip() in views["top of the page"]
    assert views["terminal"].startswith(views["paragraph"])
    assert views["methods"].partition("\n")[0] in html.unescape(views["page"])


def test_a_notebook_s_page_names_no_other_file_and_each_type_has_a_picture(views):
    assert not re.search(r"tables/|figures/|results\.txt|`", views["page"][: views["page"].index("<script>")])
    assert views["page"].count("<svg") == 8


@pytest.mark.system
def test_a_warning_s_keys_are_set_as_code_and_its_labels_stay_text(planted, tmp_path):
    analysis = planted[1].with_config({"names": {"<b>": "bold"}, "figures": {"each_type": "none"}})
    path = tmp_path / "report.html"
    path.write_bytes(page_opening())  # an earlier page
    write_report(analysis, path)
    assert "<code>names</code> has &#39;&lt;b&gt;&#39;" in path.read_text()


def test_the_page_replaces_only_a_page(planted, views, tmp_path):
    path = tmp_path / "report.html"
    path.write_text("<!DOCTYPE html>\n<p>The author's own.")
    with pytest.raises(DataError, match="did not write it"):
        write_report(planted[1], path)
    assert "author's own" in path.read_text()
    assert views["page"].encode().startswith(page_opening())


def test_a_result_shows_its_comparisons_and_no_intercept(planted):
    for shown in (repr(planted[1]), planted[1]._repr_html_()):
        assert shown.count("severe_disease vs healthy_control") == 8
        assert "Intercept" not in shown and "NaN" not in shown


def test_names_reach_the_text_but_not_the_tables(planted, tmp_path):
    names = {"t1": "naive B cells", "severe_disease": "lupus", "t9": "mast cells"}
    analysis = planted[1].with_config({"names": names})
    assert "The lupus group had a higher estimated proportion of naive B cells (" in paragraph(analysis)
    assert "`names` has 't9'" in summary(Findings(analysis))
    write_tables(analysis, tmp_path)
    assert not any("lupus" in path.read_text() for path in tmp_path.glob("*.csv"))
    with pytest.raises(ConfigError, match="'t0' and 't1' would both be called 't0'"):
        analysed(planted[0], covariates="group", names={"t1": "t0"})


@pytest.mark.parametrize(
    ("column", "levels", "label", "expected"),
    [
        (
            "response",
            ["NR", "R"],
            "T4",
            "by response, between the R group .* The R group had a .* of T4 cells",
        ),
        ("stage", ["1", "4"], "4", "The stage 4 group had a higher estimated proportion of cluster 4 cells"),
        ("smoker", ["no", "yes"], "Monocyte", "The smoker = yes group had a .* proportion of Monocytes"),
        ("arm", ["A", "B"], "pDCs", "Arm B had a higher estimated proportion of pDCs "),
    ],
)
def test_bare_codes_read_as_words(column, levels, label, expected):
    table = study({1: 1.5 * (STATE == "severe_disease")}, **{column: np.repeat(levels, 15)})
    table["type"] = table["type"].replace("t1", label)
    assert re.search(
        expected, paragraph(analysed(table, covariates={"column": column, "type": "categorical"}))
    )


def test_a_paired_study_says_so_in_both_paragraphs():
    table = counts(donors=12, paired=True).query("sample not in ['D1-normal', 'D2-tumour']")
    findings = Findings(analysed(table, sample="sample", covariates="tissue"))
    said = results_paragraph(findings)
    assert "3 cell types between tumour and normal samples from 12 donors (10 complete pairs)." in said
    assert "paired by donor" in methods_paragraph(findings)


def test_the_main_figure_opens_with_the_change_that_the_paragraph_does():
    """The rare t0 has the smallest p-value, and the common t5 the largest change."""
    is_ill, noise = STATE == "severe_disease", np.random.default_rng(1).normal(0, 0.5, STATE.size)
    analysis = analysed(study({0: 1.5 * is_ill - 3, 5: 1.2 * is_ill + noise}), covariates="group")
    assert analysis.findings["outcome"].iloc[0] == "t0"
    assert group_pages(analysis, main_view(analysis))[0][0] == Findings(analysis).leading[0].outcome == "t5"


def test_the_words_for_a_direction_are_those_of_the_truth(planted):
    analysis = planted[1]
    by_name = {finding.outcome: finding for finding in Findings(analysis).tested}
    for name, word in (("t1", "higher"), ("t2", "lower")):
        claim = f"a {word} proportion of {name} cells in the severe disease group than in the healthy control"
        assert Sentences(analysis).claim(by_name[name]).startswith(claim)
        assert f"{name} cells was {word} in the severe" in sentence(analysis, by_name[name].fold_change)
        assert "did not differ significantly" in sentence(analysis, replace(by_name[name], q_value=0.0501))


def test_a_contrast_and_a_pair_have_their_direction():
    group = np.repeat(["none", "mild", "severe"], 8)
    keys = {"covariates": {"column": "group", "reference": "none"}}
    contrasts = {"worse": {"group[T.severe]": 1, "group[T.mild]": -1}}
    table = study({1: 0.6 * (group == "severe") - 0.6 * (group == "mild")}, group)
    said = paragraph(analysed(table, **keys, contrasts=contrasts, outcomes="t1"))
    assert "proportion of t1 cells was higher in the contrast “worse”" in said
    keys["covariates"]["compare"] = [["severe", "mild"]]
    said = paragraph(analysed(table, **keys, outcomes="t1"))
    assert "Compared with the mild group, the severe group had a higher" in said and "the none" not in said


def test_a_number_is_told_in_round_units_and_only_time_increases(planted):
    covariate = {"column": "age", "type": "standardised"}
    said = paragraph(analysed(planted[0], covariates=[covariate, "group"], question="age"))
    found = re.search(rf"of t3 cells increased with age \(odds ratio {NUMBER} per 10 years", said)
    assert float(found[1]) == pytest.approx(np.exp(0.3), rel=0.04)
    assert "SD" not in said and "deviation" not in said
    said = paragraph(analysed(planted[0].rename(columns={"age": "weight"}), covariates="weight"))
    assert "of t3 cells was higher with increasing weight (" in said and "increased" not in said


def test_an_interaction_leads_and_says_in_which_group_the_change_is_larger():
    is_ill = STATE == "severe_disease"
    is_old = AGE > 48
    table = study(
        {0: 1.5 * is_ill, 1: 0.7 * is_ill * is_old}, spread=0.05, visit=np.where(is_old, "later", "earlier")
    )
    said = paragraph(
        analysed(
            table, covariates=["visit", "group"], interactions=[["visit", "group"]], question="visit:group"
        )
    )
    found = re.search(
        r"For later vs earlier, the odds ratio of t1 cells was higher in the severe disease group than in "
        rf"the healthy control group \(ratio of odds ratios {NUMBER},",
        said,
    )
    assert float(found[1]) == pytest.approx(2, rel=0.15)
    assert said.index("the interaction of visit and group (p") < found.start()


def test_an_absent_type_has_no_odds_ratio():
    said = paragraph(analysed(study({4: -30.0 * (STATE == "severe_disease")}), covariates="group"))
    assert "t4 cells were found only in the healthy control group (q < 0.001)." in said
    assert "∞" not in said and "e-" not in said


def test_a_type_that_a_group_lacks_at_one_site_is_not_called_absent_from_it():
    site = np.tile(["north", "south", "south"], 10)
    table = study({4: -30.0 * (STATE == "severe_disease") * (site == "north")}, site=site)
    keys = {"covariates": ["group", "site"], "interactions": [["group", "site"]], "question": "group"}
    analysis = analysed(table, **keys)
    [finding] = [row for row in Findings(analysis).tested if row.outcome == "t4" and row.is_of_levels]
    assert finding.estimate == -np.inf and "found only" not in sentence(analysis, replace(finding, q_value=0))


def test_with_nothing_to_find_it_gives_the_strongest_evidence():
    weights = np.tile(np.random.default_rng(0).normal(0, 0.15, (15, 8)), (2, 1))  # the groups are alike
    analysis = analysed(from_log_weights(weights, STATE), covariates="group")
    best = analysis.comparisons.nsmallest(1, "p_value").iloc[0]
    said = paragraph(analysis)
    assert re.search(
        r"Neither overall composition \(p = 0.\d+\) nor any single type differed significantly", said
    )
    direction = "higher" if best["odds_ratio"] > 1 else "lower"
    assert f"The strongest evidence was for a {direction} proportion of {best['outcome']} cells" in said
    assert not cautions(Findings(analysis))
    assert float(re.search(rf"odds ratio {NUMBER},", said)[1]) == pytest.approx(best["odds_ratio"], abs=0.005)


def test_means_that_run_against_the_odds_ratio_give_way_to_the_fitted_shares():
    weights = np.column_stack([[*[-4.0] * 9, 2, *[-3.0] * 10], np.zeros(20)])
    analysis = analysed(from_log_weights(weights, np.repeat(["first", "second"], 10)), covariates="group")
    found = re.search(rf"\({NUMBER}% vs {NUMBER}%", sentence(analysis, Findings(analysis).tested[0]))
    assert float(found[2]) < float(found[1]) == pytest.approx(100 * special.expit(-3), rel=0.1)


def test_a_reference_has_one_share_in_all_the_sentences_of_an_outcome():
    """One extreme sample turns the means of the first comparison, and not those of the second."""
    weights = np.column_stack([[*[-4.0] * 9, 2, *[-3.0] * 10, *[-1.0] * 10], np.zeros(30)])
    table = from_log_weights(weights, np.repeat(["first", "second", "third"], 10))
    said = paragraph(analysed(table, covariates="group", outcomes="t0"))
    shares = np.array(re.findall(rf"\({NUMBER}% vs {NUMBER}%", said), dtype=float)
    assert (shares[:, 0] > shares[:, 1]).all() and shares[0, 1] == shares[1, 1]


def test_among_many_groups_the_one_that_differs_is_named_and_the_others_counted():
    group = np.repeat(["control", "early", "middle", "late", "worst"], 6)
    weights = np.tile(np.random.default_rng(0).normal(0, 0.15, (6, 8)), (5, 1))  # no group differs by chance
    weights[:, 1] += 0.9 * (group == "worst")
    said = paragraph(analysed(from_log_weights(weights, group), covariates="group"))
    assert "the worst (6 donors), middle (6), late (6), early (6) and control (6) groups" in said
    assert "Compared with the control group, the worst group had a higher estimated proportion of t1" in said
    assert "No type differed significantly in three of the four comparisons." in said
    every_pair = analysed(from_log_weights(weights, group), covariates={"column": "group", "compare": "all"})
    clear = every_pair.comparisons.query("q_value < 0.05")["comparison"].unique()
    assert every_pair.comparisons["comparison"].nunique() == 10
    assert sorted(clear) == [f"worst vs {level}" for level in ("control", "early", "late", "middle")]


def test_a_change_holds_against_the_typical_type_and_its_shadows_are_a_caution():
    group = np.repeat(["first", "second"], 10)
    weights = np.tile(np.random.default_rng(0).normal(0, 0.1, (10, 8)), (2, 1))
    weights[:, 1] += 1.5 * (group == "second")
    findings = Findings(analysed(from_log_weights(weights, group), covariates="group"))
    [shadows] = re.findall(
        r"Before you submit\n- .* may only reflect changes in other types: (.*)", summary(findings)
    )
    assert sorted(re.findall(r"t\d", shadows)) == ["t0", *(f"t{place}" for place in range(2, 8))]
    assert "reflect" not in results_paragraph(findings)


def test_a_finding_that_falls_is_counted_in_the_paragraph_and_named_with_its_donor_in_the_list():
    group = np.repeat(["first", "second"], 6)
    table = study({0: 1.0 * (group == "second"), 1: -1.0 * (group == "second")}, group)
    analysis = analysed(table, covariates="group", outcomes=["t0", "t1"])
    refits = leave_one_out(analysis)
    assert "Both differences remained significant" in paragraph(replace(analysis, without_donor=refits))
    refits.loc[(refits["donor"] == "7") & (refits["outcome"] == "t0"), "q_value"] = 0.2
    findings = Findings(replace(analysis, without_donor=refits))
    assert "One of the two differences remained significant when any one donor" in results_paragraph(findings)
    assert "donor 7" not in results_paragraph(findings)
    assert "left out: t0 cells (without donor 7)." in cautions(findings)[0]


def test_findings_that_one_donor_makes_testable_are_not_said_to_fall_without_every_donor():
    group = np.repeat(["first", "second"], 6)
    table = study({0: 1.0 * (group == "second"), 1: -1.0 * (group == "second")}, group)
    # Donor 7 alone tells the site's effect in the second group, which the average over sites needs.
    table["site"] = np.where(table["donor"].isin([0, 1, 2, 7]), "north", "south")
    keys = {"covariates": ["group", "site"], "interactions": [["group", "site"]], "question": "group"}
    analysis = analysed(table, outcomes=["t0", "t1"], **keys)
    findings = Findings(replace(analysis, without_donor=leave_one_out(analysis)))

    assert results_paragraph(findings).endswith(
        "For each of the two differences, there was a donor without whom it was not significant."
    )
    assert "cannot be tested without donor 7)" in " ".join(cautions(findings))


def test_a_donor_who_hides_findings_is_named_with_them():
    analysis = analysed(study({}), covariates="group")
    refits = leave_one_out(analysis)
    refits.loc[(refits["donor"] == "7") & refits["outcome"].isin(["t0", "t3", "t5"]), "q_value"] = 0.01
    [caution] = cautions(Findings(replace(analysis, without_donor=refits)))
    assert caution.startswith("Without donor 7, these would be significant too: t0, t3 and t5 cells.")


def test_many_findings_with_long_names_fit_150_words_and_are_all_counted():
    rng = np.random.default_rng(0)
    group = np.repeat([f"{kind} kind, seen at the second visit" for kind in ("first", "second", "third")], 8)
    weights = rng.normal(0, 0.1, (24, 24)) + np.repeat([[0], [1], [-1]], 8, axis=0) * np.linspace(-2, 2, 24)
    table = from_log_weights(weights, group)
    analysis = analysed(
        table.assign(type="activated memory cells of kind " + table["type"]), covariates="group"
    )
    said = paragraph(analysis)
    assert len(said.split()) <= 150
    counted = int(re.search(r"We found (\d+) further", said)[1])
    assert said.count("% vs") + counted == (analysis.comparisons["q_value"] < 0.05).sum() > counted


def test_the_methods_use_the_config_s_labels_and_fit_250_words_with_every_step():
    rng = np.random.default_rng(0)
    donor = np.arange(36)
    weights = rng.normal(0, 0.3, (36, 8))
    weights[donor % 2 == 1, 7] -= 30
    table = from_log_weights(weights, np.where(donor % 2, "ill", "well"))
    donors = table["donor"]
    table = table.assign(
        pop_cov=np.array(["Asian", "European", "European", "Asian", "other", "other"])[donors // 2 % 6],
        age=20 + donors * 7 % 50,
        sex=np.where(donors // 4 % 2, "F", "M"),
        lineage=np.where(table["type"] < "t4", "L", "M"),
    )
    analysis = analysed(
        table,
        covariates=[
            "group",
            {"column": "age", "type": "curve"},
            "sex",
            {"column": "pop_cov", "label": "ancestry"},
        ],
        question=["group", "age"],
        interactions=[["group", "sex"]],
        lineages="lineage",
        subsample={"max_cells": 2000},
        filters=[{"column": "pop_cov", "keep": ["Asian", "European"]}],
    )
    text = methods_paragraph(Findings(analysis))
    assert len(text.split()) <= 250 and "filter" not in text and "pop" not in text
    steps = [
        "ancestry other than Asian or European",
        "one cell added",
        "moderated",
        "tested jointly",
        "averaged",
    ]
    assert [step for step in steps if step not in text] == []


@pytest.mark.parametrize(
    ("keys", "said", "unsaid"),
    [
        ({}, ["as in Gao, Mo and Lyu"], ["Kenward", "sample within"]),
        (
            {"sample": "sample"},
            ["sample within donor", "extending Gao"],
            ["as in Gao", "Kenward"],
        ),
        (
            {"sample": "sample", "slopes": "tissue"},
            ["random slope in tissue"],
            ["sample within", "as in Gao"],
        ),
        ({"sample": "sample", "batch": "pool"}, ["and pool", "Kenward"], ["as in Gao"]),
        ({"sample": "sample", "batch": "slide"}, ["and slide"], ["Kenward"]),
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
    text = methods_paragraph(Findings(analysed(table, covariates="tissue", **keys)))
    assert all(each in text for each in said) and not any(
        each in text for each in [*unsaid, "control the"]
    ), text


def test_a_joint_test_s_q_value_is_not_rounded_to_the_study_s_own_threshold(tmp_path):
    keys = {"fdr": 0.1, "leave_one_out": "none", "figures": {"each_type": "none"}}
    analysis = analysed(counts(labels="BT"), covariates="group", **keys)
    analysis = replace(analysis, tests=analysis.tests.assign(q_value=0.09996))
    page = write_report(analysis, tmp_path / "report.html").read_text()
    assert 'data-value="0.09996">0.09996<' in page
