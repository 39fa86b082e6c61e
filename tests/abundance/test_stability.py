from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from glmmcore.abundance import leave_one_out, stability
from glmmcore.report.prose.trust import Trust
from tests.studies import analysed, counts, from_log_weights

GROUP = np.repeat(["a", "b"], 6)


@pytest.mark.parametrize("keys", [{}, {"sample": "sample"}, {"errors": "calibrated"}])
def test_a_refit_is_the_analysis_of_the_table_without_that_donor(keys):
    table = counts(labels=list("uvwxyz"), paired="sample" in keys)
    keys = {"covariates": ["group", "age", *["tissue"] * ("sample" in keys)], **keys}
    refits = leave_one_out(analysed(table, **keys)).query("donor == 'D5' and table == 'estimates'")
    both = refits.merge(analysed(table[table["donor"] != "D5"], **keys).estimates, on=["outcome", "term"])
    assert len(both) == len(refits) >= 18
    for column in ("estimate", "p_value", "q_value"):
        np.testing.assert_allclose(both[f"{column}_x"], both[f"{column}_y"], rtol=2e-3, atol=1e-6)


def test_the_shortcut_for_large_studies_loses_the_findings_that_refitting_everything_does(monkeypatch):
    rng, group = np.random.default_rng(0), np.repeat(["a", "b"], 10)
    weights = rng.normal(0, 0.4, (20, 12)) + np.outer(group == "b", [*np.linspace(0.4, 1.2, 5), *[0] * 7])
    analysis, verdicts = analysed(from_log_weights(weights, group), covariates="group"), []
    for most in (stability.MOST_FITS, 0):
        monkeypatch.setattr(stability, "MOST_FITS", most)
        trust = Trust(replace(analysis, without_donor=leave_one_out(analysis)))
        assert trust.is_whole == bool(most)
        verdicts.append({key: lost.empty for key, lost in trust.lost_without.items()})
    assert verdicts[0] == verdicts[1] and set(verdicts[0].values()) == {True, False}
    as_if_loaded = replace(analysis, records={})
    pd.testing.assert_frame_equal(leave_one_out(as_if_loaded), leave_one_out(analysis))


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
