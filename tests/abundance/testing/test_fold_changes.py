import numpy as np
import pandas as pd
import pytest

from glmmcore.abundance import analyse
from glmmcore.abundance.columns import COLUMNS
from glmmcore.errors import DataWarning
from glmmcore.report.findings import Findings
from glmmcore.report.prose.cautions import cautions
from glmmcore.report.prose.methods import methods_paragraph
from tests.studies import ROLES, analysed, counts, from_log_weights

GROUP = np.tile(["a", "b"], 10)
LABELS = tuple("ABCDEFG")


def study(changes, spread=0.2, seed=0):
    """The first type is as common as the others together."""
    weights = np.random.default_rng(seed).normal(0, spread, (20, len(changes)))
    weights[:, 0] += np.log(len(changes) - 1)
    return from_log_weights(weights + np.outer(GROUP == "b", changes), GROUP)


def test_only_the_type_that_changed_has_a_fold_change_and_the_findings_say_so():
    table = study([np.log(4), 0, 0, 0, 0, 0, 0])
    analysis = analysed(table, covariates="group")
    folds, shares = analysis.fold_changes, analysis.estimates.query("term == 'group[T.b]'")
    assert list(folds) == COLUMNS["fold_changes"] and not analysis.fit_warnings
    assert (shares.q_value < 0.05).all() and (folds.q_value < 0.05).tolist() == [True] + [False] * 6
    effects = np.log(table.n).groupby([table.group, table.type]).mean().unstack().diff().loc["b"]
    assert folds.estimate[0] == pytest.approx(effects["t0"] - effects.drop("t0").mean(), abs=folds.se[0] / 2)
    [caution] = cautions(Findings(analysis))
    assert "may only reflect changes in other types: t" in caution
    assert "t0" not in caution and all(f"t{place}" in caution for place in range(1, 7))
    assert "most types do not change" in methods_paragraph(Findings(analysis))


def test_the_error_is_the_types_own_and_the_centres():
    """With equal spreads, each of five types has a centre that is nearly the mean of the other four."""
    errors = [analysed(study([0] * 5, 0.3, seed), covariates="group").fold_changes.se for seed in range(8)]
    own = 0.3**2 * (1 / 10 + 1 / 10)
    assert 1.15 < np.mean(np.square(errors)) / own < 1.6


def test_it_warns_where_no_majority_is_unchanged():
    with pytest.warns(DataWarning, match="most cell types do not change"):
        analysis = analyse(study([0, 0, 0, 0, 2, 2, 2, 2]), **ROLES, covariates="group")
    assert analysis.fold_changes.reason.str.contains("no clear majority").all() and analysis.warnings


def test_a_covariate_that_is_only_adjusted_for_brings_no_such_warning():
    table = study([0, 0, 0, 0, 2, 2, 2, 2])
    table = table.assign(arm=np.where(table["donor"] // 2 % 2, "drug", "placebo"))
    analysis = analysed(table, covariates=["arm", "group"], question="arm")
    assert analysis.fold_changes.reason.str.contains("no clear majority").any() and not analysis.fit_warnings


def test_no_type_is_typical_where_most_clearly_differ_from_it(shared):
    """In fibrosis, one value lies in four of the five intervals, and yet three types differ from the rest."""
    keys = {"sample": "sample", "cell_type": "cell_type", "count": "count"}
    disease = {"column": "disease", "reference": "Control"}
    analysis = analysed(pd.read_csv(shared / "data/counts/adams2020_lung.csv"), **keys, covariates=disease)
    folds = analysis.fold_changes.groupby("term")
    assert folds["q_value"].agg(lambda each: (each < 0.05).sum()).tolist() == [1, 3]
    assert folds["reason"].agg(lambda each: each.str.contains("no clear majority").sum()).tolist() == [0, 5]
    held = [each.outcome for each in Findings(analysis).leading if each.holds_against_typical_type]
    assert held == ["Lymphoid"]


@pytest.mark.parametrize(
    ("outcomes", "expected"),
    [
        (["all", {"labels": ["A", "B"]}], list(LABELS)),
        ([{"labels": ["A", "B", "C"], "name": "ABC"}, *"DEFG"], ["ABC", *"DEFG"]),
        ([{"among": list("ABCDE")}], [f"{each} among A + B + C + D + E" for each in "ABCDE"]),
        ([{"among": list("ABCD")}], []),
        (list("ABCDEF"), []),
        ([{"reference": "G"}], []),
    ],
)
def test_it_is_made_where_five_types_partition_the_cells(outcomes, expected):
    folds = analysed(counts(labels=LABELS), covariates="age", outcomes=outcomes).fold_changes
    assert folds.outcome.tolist() == expected and folds.p_value.notna().all()


def test_pairs_interactions_and_contrasts_have_them():
    keys = {"sample": "sample", "covariates": ["tissue", "group"], "interactions": [["tissue", "group"]]}
    keys["contrasts"] = {"b - c": {"group[T.b]": 1, "group[T.c]": -1}, "level": {"Intercept": 1}}
    folds = analysed(counts(30, LABELS, paired=True, sample_sd=0.15), **keys).fold_changes
    planted = {"tissue[T.tumour]": 1, "group[T.b]": 2, "b - c": 2}
    truth = folds.term.map(planted).fillna(0) * (folds.outcome == "A")
    assert len(folds) == 7 * 6 and ((folds.estimate - truth).abs() < 3.5 * folds.se).all()
    assert (folds.q_value[truth > 0] < 0.001).all()


def test_neither_a_covariates_units_nor_the_types_order_matters():
    table = counts(labels=LABELS)
    renamed = table.assign(
        age=365 * table.age, type=table.type.map(dict(zip(LABELS, LABELS[::-1], strict=True)))
    )
    years, days = (analysed(each, covariates="age").fold_changes for each in (table, renamed))
    np.testing.assert_allclose(years[["estimate", "se"]], 365 * days[["estimate", "se"]][::-1], rtol=1e-3)


def test_absent_and_rare_types_keep_their_rows():
    table = study([0] * 7)
    table.loc[(table.type == "t1") & (table.group == "b"), "n"] = 0
    table.loc[table.type == "t2", "n"] = 1 * (np.arange(20) < 3)
    folds = analysed(table, covariates="group").fold_changes.set_index("outcome")
    kept = table.loc[table.type == "t1", "n"].sum()
    assert folds.estimate["t1"] == pytest.approx(-np.log(kept), abs=0.3) and folds.q_value["t1"] < 0.05
    assert "given one such cell" in folds.reason["t1"]
    assert pd.isna(folds.estimate["t2"]) and "too rare" in folds.reason["t2"]
