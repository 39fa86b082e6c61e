from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from glmmcore.abundance import leave_one_out
from glmmcore.abundance.composition import describe_samples
from glmmcore.abundance.study import COUNT
from glmmcore.abundance.work import Work
from glmmcore.report.findings import Findings
from glmmcore.report.prose.cautions import cautions, stability
from glmmcore.report.prose.results import results_paragraph
from tests.studies import analysed, counts, from_log_weights, prepared

GROUP = np.repeat(["a", "b"], 6)


def assert_is_the_analysis_without(donors, table, **keys):
    refits = leave_one_out(analysed(table, **keys))
    for donor in donors:
        without = analysed(table[table["donor"] != donor], **keys)
        for name, own in refits[refits["donor"] == str(donor)].groupby("table"):
            real = getattr(without, name)
            if name == "comparisons":
                terms = [comparison.term for comparison in without.question]
                real = without.comparison_rows.assign(
                    term=lambda rows, terms=terms: np.take(terms, rows["comparison"])
                )
            if name == "pairs":
                real = real.query("against == 'a'").assign(term=lambda rows: "group[T." + rows["level"] + "]")
            both = own.merge(real, on=["outcome", "term"])
            assert len(both) == len(own) > 0
            np.testing.assert_allclose(both["estimate_x"], both["estimate_y"], rtol=2e-3, atol=1e-3)
            np.testing.assert_allclose(both["q_value_x"], both["q_value_y"], rtol=0.02)
    return refits


@pytest.mark.parametrize("keys", [{}, {"sample": "sample"}, {"errors": "calibrated"}])
def test_a_refit_is_the_analysis_of_the_table_without_that_donor(keys):
    table = counts(labels=list("uvwxyz"), paired="sample" in keys)
    keys = {"covariates": ["group", "age", *["tissue"] * ("sample" in keys)], **keys}
    refits = leave_one_out(analysed(table, **keys)).query("donor == 'D5' and table == 'estimates'")
    both = refits.merge(analysed(table[table["donor"] != "D5"], **keys).estimates, on=["outcome", "term"])
    assert len(both) == len(refits) >= 18
    for column in ("estimate", "p_value", "q_value"):
        np.testing.assert_allclose(both[f"{column}_x"], both[f"{column}_y"], rtol=2e-3, atol=1e-6)


def test_every_partition_is_pooled_and_adjusted_again():
    table = pd.read_csv(Path(__file__).parent / "studies/three_partitions.csv")
    outcomes = [{"among": [f"t{at}" for at in range(first, first + 5)]} for first in (0, 5, 10)]
    refits = assert_is_the_analysis_without([0, 11], table, covariates="group", outcomes=outcomes)
    own = refits[(refits["table"] == "fold_changes") & refits["outcome"].str.startswith("t1 ")]
    assert len(own) == table["donor"].nunique()
    assert own.set_index("donor").loc["11", "q_value"] == pytest.approx(0.101, rel=0.05)


def test_a_covariate_is_standardised_again_and_an_absent_type_tested_again():
    table = counts(donors=15, labels=list("uvwxyz"))
    table.loc[(table["type"] == "z") & (table["group"] == "b") & (table["donor"] != "D2"), "n"] = 0
    keys = {
        "covariates": ["group", {"column": "age", "type": "standardised"}],
        "interactions": [["group", "age"]],
    }
    assert_is_the_analysis_without(["D1", "D2"], table, **keys)


def test_without_the_last_donor_of_a_level_the_other_terms_keep_their_tests():
    table = counts(labels=list("uvwxyz"))
    table.loc[table["donor"] == "D1", "group"] = "d"
    refits = leave_one_out(analysed(table, covariates="group")).query(
        "donor == 'D1' and table == 'estimates'"
    )
    without = analysed(table[table["donor"] != "D1"], covariates="group").estimates
    both = refits.merge(without, on=["outcome", "term"], how="left")
    assert both.loc[both["q_value_x"].isna(), "term"].tolist() == ["group[T.d]"] * 6
    np.testing.assert_allclose(both["q_value_x"], both["q_value_y"], rtol=0.02)


def test_on_real_nested_counts(shared):
    table = pd.read_csv(shared / "data/counts/pelka2021_colon.csv").rename(
        columns={"cell_type": "type", "count": "n"}
    )
    assert_is_the_analysis_without(
        ["C103", "C106", "C140"], table, sample="sample", covariates=["age", "tissue"]
    )


def test_a_study_too_large_for_every_donor_says_what_was_tried_and_never_survives(monkeypatch):
    rng, group = np.random.default_rng(0), np.repeat(["a", "b"], 10)
    weights = rng.normal(0, 0.4, (20, 12)) + np.outer(group == "b", [*np.linspace(0.4, 1.2, 5), *[0] * 7])
    analysis = analysed(from_log_weights(weights, group), covariates="group")
    whole = Findings(replace(analysis, without_donor=leave_one_out(analysis)))
    monkeypatch.setattr(Work, "donors_to_drop", lambda work, outcomes: 8)
    part = Findings(replace(analysis, without_donor=leave_one_out(analysis)))
    verdicts = [
        {own.outcome: bool(own.overturning_refits) for own in each.leading + each.significant_on_other_scale}
        for each in (whole, part)
    ]
    assert verdicts[0] == verdicts[1] and set(verdicts[0].values()) == {True, False}
    assert stability(whole.leading[0], 20) == "significant without any one donor"
    assert stability(part.leading[0], 20) == "significant without each donor that was tried (8 of 20)"
    assert "when any one of the 8 most influential donors was left out" in results_paragraph(part)
    tried = part.analysis.without_donor
    assert len(tried.merge(whole.analysis.without_donor)) == len(tried)


def test_the_donor_who_most_supports_a_finding_is_the_first_to_be_dropped(monkeypatch):
    group = np.repeat(["a", "b"], 10)
    weights = np.tile(np.random.default_rng(0).normal(0, 0.2, (10, 2)), (2, 1))
    weights[10:, 0] += 0.5
    weights[[3, 14], 0] += [-0.45, 0.45]  # two who widen the difference
    weights[[6, 17], 0] += [0.45, -0.45]  # and two who narrow it
    analysis = analysed(from_log_weights(weights, group, size=10**5), covariates="group", outcomes="t0")
    p_values = leave_one_out(analysis).set_index("donor")["p_value"]
    monkeypatch.setattr(Work, "donors_to_drop", lambda work, outcomes: 3)
    tried = set(leave_one_out(analysis)["donor"])
    assert len(tried) == 3 and p_values.idxmax() in tried and not tried & set(p_values.nsmallest(5).index)


@pytest.mark.parametrize("samples", [300, 900])
def test_three_hundred_donors_of_a_hundred_types_are_all_dropped_in_several_jobs(samples):
    work = Work(300, samples, samples, is_batched=True)
    assert work.donors_to_drop(100) == 300 and work.pieces(100) > 1 == Work(50, 50, 50, True).pieces(100)


def test_a_sample_unlike_its_group_is_named_and_kept():
    weights = np.random.default_rng(0).normal(0, 0.3, (12, 8)) + np.outer(GROUP == "b", [2, *[0] * 7])
    weights[3, 5] += 3
    analysis = analysed(from_log_weights(weights, GROUP), covariates="group")
    assert analysis.samples.query("outlier")[["donor", "cell_type"]].to_numpy().tolist() == [["3", "t5"]]
    assert analysis.donors["kept"].all()
    [caution] = [text for text in cautions(Findings(analysis)) if "outlier" in text]
    assert caution.startswith("This sample is an outlier, and was kept: 3 (") and "% t5 cells" in caution


@pytest.mark.parametrize("spreads", [[1.4, 0, 0], [0.3] * 2, [1.0] * 10], ids=["skewed", "two", "ten"])
def test_few_studies_drawn_from_the_model_have_any_outlier(spreads):
    """The first is like the demonstration, where one rare type varies a lot."""
    rng, group, studies = np.random.default_rng(0), np.repeat(["a", "b"], 25), 100
    study, named = prepared(from_log_weights(np.zeros((50, len(spreads))), group), covariates="group"), 0
    for _ in range(studies):
        weights = rng.normal(0, spreads, (50, len(spreads))) - 3 * np.eye(len(spreads))[0]
        counts = rng.multinomial(2000, special.softmax(weights, axis=1)).ravel()
        named += describe_samples(replace(study, cells=study.cells.assign(**{COUNT: counts}))).outlier.any()
    assert stats.binomtest(int(named), studies, 0.05, "greater").pvalue > 0.01


@pytest.mark.parametrize(
    ("keys", "table", "attribute"),
    [
        ({"covariates": ["group", "age"], "lineages": "lineage"}, "lineages", "lineages"),
        ({"covariates": ["group", "sex"], "interactions": [["group", "sex"]]}, "pairs", "pairs"),
    ],
)
def test_a_lineage_or_an_averaged_effect_is_refitted_as_if_the_donor_were_gone(keys, table, attribute):
    data = counts(donors=18, labels=("B", "NK", "T", "Treg")).query("group != 'c'")
    data = data.assign(
        lineage=data["type"].str[0], sex=np.where(data["donor"].str[1:].astype(int) % 2, "F", "M")
    )
    refits = leave_one_out(analysed(data, **keys)).query(
        "donor == 'D1' and table == @table and term != 'age'"
    )
    real = getattr(analysed(data.query("donor != 'D1'"), **keys), attribute)
    real = (
        real.query("term != 'age'") if table == "lineages" else real.sort_values("covariate", kind="stable")
    )
    np.testing.assert_allclose(np.log(refits["q_value"]), np.log(real["q_value"]), atol=0.02)


def test_a_curve_is_refitted_by_its_joint_test():
    keys, data = {"covariates": {"column": "age", "type": "curve"}}, counts(donors=24)
    refits = leave_one_out(analysed(data, **keys)).query("donor == 'D1'")
    real = analysed(data.query("donor != 'D1'"), **keys).tests
    assert set(refits["table"]) == {"tests"}
    np.testing.assert_allclose(refits["p_value"], real["p_value"], rtol=0.02)
