"""The overall test, and lineages."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from glmmcore.abundance import analyse
from glmmcore.errors import ConfigError, DataError
from glmmcore.report import plot_lineages
from glmmcore.report.findings import Findings
from glmmcore.report.prose.cautions import cautions
from glmmcore.report.prose.results import results_paragraph
from tests.studies import analysed, counts, from_log_weights, gates, init

GROUP = np.repeat(["healthy", "ill"], 10)
LINEAGES = {f"t{at}": "T" if at < 20 else "B" if at < 24 else "Myeloid" for at in range(28)}


def tree(changes):
    """The two groups have the same donors' effects, so nothing else differs even by chance."""
    noise = np.tile(np.random.default_rng(0).normal(0, 0.3, (10, 28)), (2, 1))
    weights = noise + np.outer(GROUP == "ill", changes)
    table = from_log_weights(weights, GROUP, size=20_000)
    return table.assign(lineage=table["type"].map(LINEAGES))


def test_with_two_types_the_overall_test_is_welch_s_of_the_log_ratio():
    weights = np.random.default_rng(0).normal(0, 0.3, (20, 2)) + np.outer(GROUP == "ill", [0.35, 0])
    overall = analysed(from_log_weights(weights, GROUP, size=10**6), covariates="group").overall
    ratios = weights[:, 0] - weights[:, 1]
    assert overall[["covariate", "within"]].to_numpy().tolist() == [["group", "all cells"]]
    assert overall["p_value"][0] == pytest.approx(
        stats.ttest_ind(ratios[:10], ratios[10:], equal_var=False).pvalue, rel=0.05
    )


@pytest.mark.system
def test_the_overall_test_holds_with_more_types_than_donors_and_a_small_group_that_varies_more():
    rng, group = np.random.default_rng(0), np.repeat(["a", "b"], [4, 12])
    spreads = np.where(group == "a", 0.8, 0.3)[:, None]
    # Each of a study's 50 lineages is a composition of its own, with 20 types.
    p_values = []
    for _ in range(4):
        table = from_log_weights(spreads * rng.normal(size=(16, 1000)), group, size=250_000)
        table["lineage"] = "L" + (table["type"].str[1:].astype(int) // 20).astype(str)
        overall = analysed(table, covariates="group", outcomes="t0", lineages="lineage").overall
        p_values += overall.query("within != 'all cells'")["p_value"].tolist()
    # Of 200 tests, more than 22 are false in under 1% of runs at a rate of 6.5%, and in over 99.9% at 20%.
    assert len(p_values) == 200 and np.sum(np.less(p_values, 0.05)) <= 22
    assert np.mean(np.less(p_values, 0.5)) > 0.3


def test_the_reference_has_no_say_and_only_the_question_is_tested():
    tests = [
        analysed(
            counts(), covariates=["age", {"column": "group", "reference": each}], question="group"
        ).overall
        for each in "ac"
    ]
    pd.testing.assert_frame_equal(*tests, rtol=1e-3)
    assert tests[0]["covariate"].tolist() == ["group"] and tests[0]["p_value"][0] < 0.05


def test_if_all_t_cells_double_that_is_one_finding():
    table = tree(np.log(2) * (np.arange(28) < 20))
    analysis = analysed(table, covariates="group", lineages="lineage")
    findings, rows = Findings(analysis), analysis.lineages.set_index("node")
    assert len(analysis.findings) > 1 and [each.outcome for each in findings.leading] == ["T"]
    assert rows["lower"]["T"] < np.log(2) < rows["upper"]["T"]
    assert rows.loc[list(LINEAGES), "parent"].to_dict() == LINEAGES
    assert "made room for 'T'" in rows["reason"]["B"]
    np.testing.assert_allclose(rows["q_value"], stats.false_discovery_control(rows["p_value"]))
    assert (analysis.overall.set_index("within")["p_value"] < 0.01).to_dict() == {
        "all cells": True,
        "B": False,
        "Myeloid": False,
        "T": False,
    }
    said = results_paragraph(findings)
    assert "had a higher estimated proportion of T cells (" in said and "t1" not in said

    by_hand = analysed(table, covariates="group", outcomes={"labels": "t21", "among": {"lineage": "B"}})
    assert rows["estimate"]["t21"] == pytest.approx(by_hand.estimates["estimate"][1], rel=1e-4)

    ax = plot_lineages(analysis, ax=Figure().subplots())
    colours = dict(
        zip(
            (each.get_text().split()[0] for each in ax.texts), ax.collections[1].get_facecolors(), strict=True
        )
    )
    assert colours["T"][0] > 2 * colours["T"][2] and colours["B"][2] > 2 * colours["B"][0]


def test_with_several_comparisons_a_change_is_said_to_follow_another_in_one_of_them():
    group = np.repeat(["a", "b", "c"], 10)
    weights = np.tile(np.random.default_rng(0).normal(0, 0.3, (10, 28)), (3, 1))
    weights += np.outer(group == "c", np.log(2) * (np.arange(28) < 20))
    table = from_log_weights(weights, group, size=20_000)
    analysis = analysed(
        table.assign(lineage=table["type"].map(LINEAGES)), covariates="group", lineages="lineage"
    )
    explained = cautions(Findings(analysis))[0]
    assert "B and Myeloid cells (c vs a, opposite to the change in T cells)" in explained


def test_a_change_of_one_type_is_found_within_its_lineage():
    analysis = analysed(tree(-1.5 * (np.arange(28) == 5)), covariates="group", lineages="lineage")
    assert [each.outcome for each in Findings(analysis).leading] == ["t5 among T"]
    assert analysis.overall.set_index("within")["p_value"]["T"] < 0.001


def test_names_may_repeat_down_the_tree_and_a_type_may_have_no_lineage():
    table = counts(labels=("B", "T", "Treg", "Mast"))
    table["lineage"] = table["type"].map({"B": "B", "T": "T", "Treg": "T"})
    analysis = analysed(table, covariates="age", lineages="lineage")
    parents = analysis.lineages.set_index("node")["parent"].to_dict()
    assert parents == dict.fromkeys(["B", "T (lineage)", "Mast"], "all cells") | dict.fromkeys(
        ["T", "Treg"], "T (lineage)"
    )
    assert any("not known for 'Mast'" in each for each in analysis.notes)


def test_gates_are_a_tree_too():
    parents = {"B": "Live", "T": "Live", "CD4": "T", "CD8": "T"}
    analysis = analyse(
        gates(), donor="donor", cell_types=["Live", *parents], parents=parents, covariates="group"
    )
    assert analysis.lineages.set_index("node")["parent"].to_dict() == parents
    np.testing.assert_allclose(analysis.lineages["q_value"], analysis.effect_rows["q_value"])
    assert analysis.overall["within"].tolist() == ["all cells", "Live", "T"]


@pytest.mark.parametrize(
    ("keys", "error", "message"),
    [
        ({"lineages": "group"}, DataError, "each value of 'type' to lie in one 'group', but 'B' lies in 'a'"),
        ({"lineages": "type"}, ConfigError, "finest level already"),
        ({"question": "Age"}, ConfigError, "not in `covariates`. Nearest: 'age'"),
        ({"covariates": ["age", "group"], "question": "age:group"}, ConfigError, "Add it to `interactions`"),
        ({"covariates": {"column": "group", "order": ["a", "d"]}}, ConfigError, "`order` names 'd'"),
        ({"covariates": {"column": "group", "colours": {"a": "blu"}}}, ConfigError, "cannot be 'blu'"),
        ({"covariates": {"column": "group", "colours": {"a": None}}}, ConfigError, "a code in quotes"),
    ],
)
def test_a_faulty_key_is_refused_with_its_fix(keys, error, message):
    with pytest.raises(error, match=message):
        analysed(counts(), **{"covariates": "age"} | keys)


def test_init_keeps_the_question_and_proposes_the_columns_that_nest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = tree(np.zeros(28)).rename(columns={"type": "cell_type", "lineage": "v1"})
    table = table.assign(
        v2=np.where(table["v1"] == "Myeloid", "myeloid", "lymphoid"), age=30 + 2 * table["donor"]
    )
    table.assign(donor="D" + table["donor"].astype(str)).to_csv("counts.csv", index=False)
    config = init("counts.csv", "--compare", "group", "--adjust", "age")
    assert (config["question"], config["lineages"]) == (["group"], ["v2", "v1"])
