from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from glmmcore.abundance import leave_one_out
from glmmcore.abundance.work import Work
from glmmcore.report.prose.trust import Trust
from tests.studies import analysed, counts, from_log_weights

GROUP = np.repeat(["a", "b"], 6)


def assert_is_the_analysis_without(donors, table, **keys):
    refits = leave_one_out(analysed(table, **keys))
    for donor in donors:
        without = analysed(table[table["donor"] != donor], **keys)
        for name, own in refits[refits["donor"] == str(donor)].groupby("table"):
            both = own.merge(getattr(without, name), on=["outcome", "term"])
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
    whole = Trust(replace(analysis, without_donor=leave_one_out(analysis)))
    monkeypatch.setattr(Work, "donors_to_drop", lambda work, outcomes: 8)
    part = Trust(replace(analysis, without_donor=leave_one_out(analysis)))
    verdicts = [{key: lost.empty for key, lost in each.lost_without.items()} for each in (whole, part)]
    assert verdicts[0] == verdicts[1] and set(verdicts[0].values()) == {True, False}
    strongest = next(analysis.findings.itertuples())
    assert whole.sentence(strongest) == "It survives dropping any one donor."
    assert part.sentence(strongest) == "It held without each donor that was tried (8 of 20)."
    assert "only the 8 of 20 donors" in part.tally()
    tried = part.analysis.without_donor
    assert len(tried.merge(whole.analysis.without_donor)) == len(tried)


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
    assert Trust(analysis).outlier_sentences[0].startswith("3 is an outlier across cell types")


@pytest.mark.parametrize("types", [2, 3, 10])
def test_chance_alone_makes_few_outliers(types):
    rng, group = np.random.default_rng(0), np.repeat(["a", "b"], 25)
    tables = (from_log_weights(rng.normal(0, 0.3, (50, types)), group) for _ in range(20))
    flagged = [analysed(each, covariates="group", outcomes="t0").samples["outlier"].mean() for each in tables]
    assert np.mean(flagged) < 0.01
