import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from tests.studies import analysed, counts


def test_observed_is_the_mean_over_samples_and_not_over_cells():
    table = counts(paired=True)
    table["n"] *= np.where(table["donor"] == "D1", 20, 1)
    groups = analysed(table, sample="sample", covariates=["group", "tissue"]).groups
    table["share"] = table["n"] / table.groupby("sample")["n"].transform("sum")
    for row in groups.itertuples():
        own = table[(table["type"] == row.outcome) & (table[row.covariate] == row.level)]
        assert row.observed == pytest.approx(own["share"].mean())
        assert (row.donors, row.samples) == (own["donor"].nunique(), len(own))
    assert len(groups) == 3 * (3 + 2)


def test_a_level_s_share_is_the_intercept_when_that_level_is_the_reference():
    keys = {"errors": "robust", "outcomes": "B"}
    groups = analysed(counts(), covariates="group", **keys).groups.set_index("level")
    for level in "abc":
        estimates = analysed(counts(), covariates=[{"column": "group", "reference": level}], **keys).estimates
        expected = expit(estimates.loc[0, ["estimate", "lower", "upper"]].to_numpy(float))
        np.testing.assert_allclose(
            groups.loc[level, ["share", "lower", "upper"]].to_numpy(float), expected, 1e-5
        )


@pytest.mark.parametrize("errors", ["auto", "robust", "calibrated"])
def test_a_pair_is_the_term_under_another_reference_and_all_pairs_are_adjusted_together(errors):
    table = counts(labels=list("uvwxyz"))
    table.loc[(table["type"] == "z") & (table["group"] == "c"), "n"] = 0
    pairs = analysed(table, covariates=["group", "age"], errors=errors).pairs
    assert set(zip(pairs["level"], pairs["against"], strict=True)) == {("b", "a"), ("c", "a"), ("c", "b")}
    other = analysed(table, covariates=[{"column": "group", "reference": "b"}, "age"], errors=errors)
    columns = ["estimate", "lower", "upper", "p_value"]
    np.testing.assert_allclose(
        pairs.query("against == 'b'")[columns], other.estimates.query("term == 'group[T.c]'")[columns], 2e-3
    )
    np.testing.assert_allclose(pairs["q_value"], stats.false_discovery_control(pairs["p_value"]))
