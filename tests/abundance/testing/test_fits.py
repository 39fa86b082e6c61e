import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import glmmcore
from glmmcore.abundance.testing.compare import ONE_CELL_FACTOR
from glmmcore.errors import ConfigError, DesignError
from tests.studies import AWKWARD, analysed, as_cells, counts, from_log_weights

NUMBERS = ["estimate", "se", "df", "lower", "upper", "p_value"]


def rows_of(analysis, outcome):
    return analysis.estimates[analysis.estimates["outcome"] == outcome].set_index("term")


def by_formula(table, label, terms):
    wide = table.assign(rest=table.groupby("sample")["n"].transform("sum") - table["n"])
    return glmmcore.fit(f"cbind(n, rest) ~ {terms}", wide[wide["type"] == label], family="binomial")


@pytest.mark.parametrize("errors", ["calibrated", "robust"])
def test_the_table_is_the_library_s_fit_of_the_same_formula(errors):
    table = counts(donors=18)
    analysis = analysed(table, covariates=["age", "group"], interactions=[["age", "group"]], errors=errors)
    fit, ours = by_formula(table, "NK", "age * group + (1 | donor)"), rows_of(analysis, "NK")
    assert list(ours.index) == list(fit.table().index)
    np.testing.assert_allclose(ours[NUMBERS], fit.table(errors)[NUMBERS], rtol=1e-5)
    for kind in ("corrected", "normal"):
        np.testing.assert_allclose(ours[f"se_{kind}"], fit.table(se=kind)["se"], rtol=1e-5)
    tests = analysis.tests.set_index(["outcome", "term"])["p_value"]["NK"]
    assert tests["group"] == pytest.approx(
        fit.wald_test(["group[T.b]", "group[T.c]"], errors).p_value, rel=1e-5
    )
    assert list(tests.index) == ["group", "age:group"]
    effects = analysis.effects.set_index(["outcome", "donor"])["effect"]["NK"]
    assert effects.to_dict() == pytest.approx(fit.cluster_effects()["effect"].to_dict(), abs=1e-5)
    variances = analysis.effects.set_index(["outcome", "donor"])["se"]["NK"] ** 2
    assert variances.to_dict() == pytest.approx(fit.cluster_effects()["variance"].to_dict(), rel=1e-4)


def test_a_curve_averages_the_other_covariates_over_donors_and_not_samples():
    table = counts(paired=True).query("tissue == 'normal' or age > 50")
    analysis = analysed(table, sample="sample", covariates=["age", "tissue"], outcomes="B")
    beta, age = rows_of(analysis, "B")["estimate"], table.groupby("donor")["age"].first().mean()
    at_normal = analysis.curves.query("covariate == 'tissue' and at == 0")["estimate"].item()
    assert at_normal == pytest.approx(beta["Intercept"] + beta["age"] * age)


@pytest.mark.parametrize("sample", ["sample", "tissue"])
def test_sample_gives_the_nested_model(sample):
    table = counts(paired=True)
    ours = rows_of(analysed(table, sample=sample, covariates=["tissue"], outcomes="B"), "B")
    assert list(ours.index) == ["Intercept", "tissue[T.tumour]", "var(donor)", f"var({sample})"]
    fit = by_formula(table, "B", "tissue + (1 | donor/sample)")
    np.testing.assert_allclose(ours[NUMBERS], fit.table("robust")[NUMBERS], rtol=1e-4)
    assert ours["se_normal"].isna().all()


def test_with_many_cells_a_paired_study_is_the_paired_t_test():
    table = counts(paired=True, size=10**6, labels=("B", "T"))
    ours = rows_of(analysed(table, sample="sample", covariates=["tissue"]), "B").loc["tissue[T.tumour]"]
    wide = table.pivot(index="donor", columns=["type", "tissue"], values="n")
    log_odds = np.log(wide["B"] / wide["T"])
    paired = stats.ttest_rel(log_odds["tumour"], log_odds["normal"])
    assert ours["estimate"] / ours["se"] == pytest.approx(paired.statistic, rel=0.01)
    assert ours["df"] == pytest.approx(11, rel=0.02)


def test_real_paired_samples_give_glmer_s_answer_only_with_sample(shared):
    table = pd.read_csv(shared / "data/counts/pelka2021_colon.csv")
    keys = {
        "cell_type": "compartment",
        "count": "count",
        "outcomes": "immune",
        "errors": "calibrated",
        "covariates": ["age", "tissue"],
    }
    nested, flat = (
        rows_of(analysed(table, sample=sample, **keys), "immune").loc["tissue[T.T]"]
        for sample in ("sample", None)
    )
    assert nested["estimate"] == pytest.approx(0.414, abs=0.1 * nested["se"])
    assert 2 < nested["estimate"] / nested["se"] < 3 < 30 < flat["estimate"] / flat["se"]


def test_a_covariate_of_cells_is_a_within_covariate():
    cells = as_cells(counts(size=150))
    cells["depth"] = np.random.default_rng(0).normal(size=len(cells)) + 0.5 * (cells["type"] == "T")
    ours = rows_of(analysed(cells, count=None, covariates=["depth"], outcomes="T", errors="calibrated"), "T")
    fit = glmmcore.fit("y ~ depth + (1 | donor)", cells.assign(y=cells["type"] == "T"), family="binomial")
    np.testing.assert_allclose(ours[NUMBERS], fit.table()[NUMBERS], rtol=1e-5)


def test_a_contrast_equals_a_change_of_reference():
    contrasts = {"c vs b": {"group[T.c]": 1, "group[T.b]": -1}}
    first = rows_of(analysed(counts(), covariates=["group"], contrasts=contrasts), "B")
    second = rows_of(analysed(counts(), covariates=[{"column": "group", "reference": "b"}]), "B")
    columns = [*NUMBERS, "q_value"]
    assert first.loc["c vs b", columns].tolist() == pytest.approx(
        second.loc["group[T.c]", columns].tolist(), rel=1e-4
    )


def test_q_values_are_per_term_over_the_outcomes_that_were_tested():
    table = counts(labels=tuple("ABCDEFG"))
    table.loc[table["type"] == "G", "n"] = 0
    estimates = analysed(table, covariates=["age", "group"]).estimates
    for term in ("age", "group[T.b]"):
        rows = estimates[estimates["term"] == term]
        p_values = rows["p_value"][:6].to_numpy()
        by_hand = [
            min(6 * other / (p_values <= other).sum() for other in p_values if other >= p) for p in p_values
        ]
        np.testing.assert_allclose(rows["q_value"], [*by_hand, np.nan])


def test_an_outcome_that_cannot_be_fitted_keeps_its_rows_and_stops_no_other():
    table = counts(labels=("B", "T", "none", "few", "private"))
    table.loc[table["type"] == "none", "n"] = 0
    table.loc[table["type"] == "few", "n"] = [1, 0] * 6
    table.loc[(table["type"] == "private") & (table["donor"] != "D2"), "n"] = 0
    estimates = analysed(table, covariates=["age"]).estimates.set_index(["term", "outcome"]).loc["age"]
    assert estimates.loc[["B", "T"], "p_value"].notna().all()
    assert estimates.loc[["none", "few", "private"], NUMBERS].isna().all(axis=None)
    assert estimates.loc["none", "reason"] == "not fitted: no cells"
    assert estimates.loc["few", "reason"].startswith("not fitted: too rare: 6 cells, in 6 donors")
    assert ", in 1 donor " in estimates.loc["private", "reason"]


@pytest.mark.parametrize(("absent", "sign"), [("b", -1), ("a", 1)])
@pytest.mark.parametrize("paired", [False, True])
def test_a_type_absent_from_one_group_is_a_finding(absent, sign, paired):
    table = counts(donors=15, paired=paired)
    table.loc[(table["type"] == "NK") & (table["group"] == absent), "n"] = 0
    analysis = analysed(table, sample="sample", covariates=["group", "age"], outcomes="NK")
    rows = rows_of(analysis, "NK")
    row = rows.loc["group[T.b]"]
    assert row["estimate"] == sign * np.inf
    assert 0 < min(sign * row["lower"], sign * row["upper"]) < np.inf
    assert row["p_value"] < 0.05
    assert np.isnan(row["se"])
    assert "one cell added" in row["reason"]
    assert np.isfinite(rows.loc["age", NUMBERS].astype(float)).all()

    lacking = table[(table["type"] == "NK") & (table["group"] == absent)]
    table.loc[table.groupby("sample")["n"].transform("sum")[lacking.index].idxmax(), "n"] = 1
    with_one = analysed(table, sample="sample", covariates=["group", "age"], outcomes="NK")
    assert row["p_value"] == pytest.approx(5 * rows_of(with_one, "NK").loc["group[T.b]", "p_value"], rel=1e-4)
    assert analysis.tests.loc[0, "p_value"] == pytest.approx(5 * with_one.tests.loc[0, "p_value"], rel=1e-4)


def test_one_cell_is_no_cliff():
    wide = pd.read_csv(Path(__file__).parents[1] / "studies/one_cell_cliff.csv")
    p_values = []
    for cells in (0, 1):
        wide.loc[wide.index[-1], "Rare"] = cells
        analysis = analysed(
            wide.melt(["donor", "group"], var_name="type", value_name="n"), covariates="group"
        )
        p_values.append(rows_of(analysis, "Rare")["p_value"].iloc[1])
    assert max(p_values) < min(10 * min(p_values), 0.005)


def test_an_absent_types_interval_agrees_with_its_test():
    weights, group = np.random.default_rng(0).normal(0, 1, (8, 24)), np.repeat(["a", "b"], 4)
    weights[:, :12] -= np.linspace(0, 4.5, 12)
    table = from_log_weights(weights, group)
    table.loc[(table["group"] == "b") & table["type"].isin([f"t{at}" for at in range(12)]), "n"] = 0
    rows = analysed(table, covariates="group").estimates.query("estimate == -inf")
    assert set(rows["p_value"] < 0.05) == {True, False}
    assert ((rows["p_value"] < 0.05) == (rows["upper"] < 0)).all() and np.isneginf(rows["lower"]).all()


def test_an_absence_from_very_few_cells_is_no_evidence():
    table = from_log_weights(np.tile([0, 0, 0, 0, -7.0], (12, 1)), np.repeat(list("abc"), 4), size=50_000)
    table.loc[table["group"] == "b", "n"] = np.repeat([3, 3, 3, 3, 0], 4)
    analysis = analysed(table, covariates="group")
    for rows in (analysis.estimates, analysis.fold_changes):
        row = rows.set_index(["outcome", "term"]).loc["t4", "group[T.b]"]
        assert (row["lower"], row["p_value"]) == (-np.inf, 1) and row["upper"] > 0
    assert analysis.tests.set_index("outcome").loc["t4", "p_value"] == 1


def test_the_most_influential_donor_is_the_outlier_and_its_change_is_near_a_refit():
    table = counts(donors=30, sample_sd=0)
    table.loc[(table["donor"] == "D5") & (table["type"] == "T"), "n"] *= 8
    keys = {"covariates": ["group"], "outcomes": "T"}
    top = analysed(table, **keys).influence.iloc[0]
    refit = rows_of(analysed(table[table["donor"] != "D5"], **keys), "T").loc["group[T.b]", "estimate"]
    assert (top["term"], top["donor"]) == ("group[T.b]", "D5")
    assert top["without"] == pytest.approx(refit, abs=0.1 * abs(top["change"]))


def test_names_are_never_parsed():
    plain = counts(labels=tuple("ABCDE"))
    name = "`a` + (1 | b)"
    table = plain.rename(columns={"age": name, "group": "events"}).replace(
        {"type": dict(zip("ABCDE", AWKWARD, strict=True))}
    )
    ours, expected = (
        analysed(table, covariates=[name, "events"]),
        analysed(plain, covariates=["age", "group"]),
    )
    assert list(rows_of(ours, "=1+1").index[1:3]) == [name, "events[T.b]"]
    np.testing.assert_allclose(rows_of(ours, "=1+1")[NUMBERS], rows_of(expected, "D")[NUMBERS])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"covariates": ["group", "batch"]},
            "'batch[T.second]' cannot be estimated: in this cohort its value is fixed by 'group[T.b]'",
        ),
        ({"covariates": ["sample"]}, "12 donors are too few for 12 donor-level coefficients"),
    ],
)
def test_a_design_that_fits_nothing_is_refused_in_the_user_s_names(keys, message):
    table = counts().assign(batch=lambda each: np.where(each["group"] == "b", "second", "first"))
    with pytest.raises(DesignError, match=re.escape(message)):
        analysed(table, **keys)


def test_a_contrast_must_name_terms():
    with pytest.raises(ConfigError, match=re.escape("Nearest: 'group[T.b]'")):
        analysed(counts(), covariates=["group"], contrasts={"x": {"group[b]": 1}})


def test_a_type_absent_from_both_groups_has_no_estimate():
    table = counts(donors=18)
    table.loc[(table["type"] == "NK") & (table["group"] != "c"), "n"] = 0
    contrasts = {"b twice": {"group[T.b]": 2}}
    rows = analysed(table, covariates=["group", "age"], contrasts=contrasts).estimates
    rows = rows[rows["outcome"] == "NK"].set_index("term")
    for term in ("group[T.b]", "b twice"):
        assert rows.loc[term, ["estimate", "lower", "upper", "p_value", "q_value"]].isna().all()
    assert "absent from both groups" in rows.loc["group[T.b]", "reason"]
    assert (
        rows.loc["group[T.c]", "estimate"] == np.inf
        and rows.loc["group[T.c]", "p_value"] < 0.001 * ONE_CELL_FACTOR
    )


def test_a_fit_that_does_not_settle_gives_no_numbers():
    table = counts(labels=("B", "T"))
    table["n"] *= (table["type"] == "B") == (table["age"] % 2 == 0)  # each donor has one type alone
    result = analysed(table)
    assert result.estimates["estimate"].isna().all() and result.effects.empty
    assert result.estimates["reason"].str.startswith("not fitted: a variance has no finite estimate").all()


@pytest.mark.parametrize("centre", [0, 300])
def test_the_papers_errors_come_with_a_caution_where_a_covariate_of_cells_is_far_from_zero(centre):
    cells = as_cells(counts(size=100))
    cells["depth"] = centre + np.random.default_rng(0).normal(size=len(cells))
    estimates = analysed(cells, count=None, covariates="depth", outcomes="B").estimates.set_index("term")
    assert ("and se_normal are too small" in estimates.loc["Intercept", "reason"]) == bool(centre)
