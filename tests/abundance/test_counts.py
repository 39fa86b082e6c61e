"""The table `counts`, against sums of the input and the points that the figures draw."""

import numpy as np
import pandas as pd
import pytest

from tests.studies import analysed, counts, gates

COLUMNS = ["donor", "sample", "outcome", "cells", "total", "share"]


def assert_has_the_figure_s_points(table, analysis, column):
    covariate = analysis.covariate(column)
    for outcome in analysis.outcomes:
        drawn = analysis.shares(outcome, covariate)
        rows = table[table["outcome"] == analysis.twins.get(outcome.name, outcome.name)]
        assert rows[["cells", "total"]].to_numpy().tolist() == drawn[["events", "cells"]].to_numpy().tolist()
        assert rows[column].tolist() == pytest.approx(drawn["value"].tolist())


def test_libraries_are_added_up_and_covariates_are_as_the_user_wrote_them():
    first = counts(paired=True).assign(kit="v2", depth=1.0)
    table = pd.concat([first, first.assign(kit="v3", depth=5.0, n=3 * first["n"])])
    table["stage"] = table["group"].map({"a": "I", "b": "II", "c": "IV"})
    covariates = [
        "tissue",
        {"column": "age", "type": "standardised"},
        {"column": "stage", "type": "trend", "order": ["I", "II", "III", "IV"]},
        "kit",
    ]
    analysis = analysed(table, sample="sample", covariates=covariates, question="tissue", names={"B": "Bee"})
    assert list(analysis.counts) == [*COLUMNS, "tissue", "age", "stage", "kit"]
    expected = first.rename(columns={"type": "outcome"}).assign(
        cells=4 * first["n"], total=2400, share=first["n"] / 600, stage=table["stage"][: len(first)]
    )
    found, expected = (
        rows.sort_values(["outcome", "sample"], ignore_index=True)[list(analysis.counts)]
        for rows in (analysis.counts, expected.assign(kit="v2 + v3"))
    )
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_exact=True)
    assert_has_the_figure_s_points(analysis.counts, analysis, "tissue")

    adjusted = analysed(table, sample="sample", covariates=["tissue", "depth"], question="tissue")
    assert set(adjusted.counts["depth"]) == {(1 + 3 * 5) / 4}


@pytest.mark.parametrize("column", ["tissue", "depth"])
def test_a_question_that_varies_within_samples_divides_them_as_the_figure_does(column):
    table = counts(paired=True)
    table["depth"] = np.random.default_rng(0).permutation(len(table))
    analysis = analysed(table, covariates=column)
    assert len(analysis.counts) > 3 * 12 and set(analysis.counts["sample"]) == {""}
    assert analysis.counts["cells"].sum() == table["n"].sum()
    assert_has_the_figure_s_points(analysis.counts, analysis, column)


@pytest.mark.system
def test_lineages_follow_the_types_and_a_sample_without_the_parent_has_no_point():
    table = counts(labels=("B", "CD4", "CD8"))
    table["lineage"] = table["type"].replace({"CD4": "T", "CD8": "T"})
    table.loc[(table["donor"] == "D1") & (table["lineage"] == "T"), "n"] = 0
    outcomes = [{"labels": ["B"]}, {"labels": ["CD4"], "name": "T"}]
    found = analysed(table, covariates="group", lineages="lineage", outcomes=outcomes).counts
    wide = table.pivot(index="donor", columns="type", values="n")
    t_cells = wide["CD4"] + wide["CD8"]
    expected = {
        "B": wide["B"] / wide.sum(axis=1),
        "T": wide["CD4"] / wide.sum(axis=1),
        "T (lineage)": t_cells / wide.sum(axis=1),
        "CD4 among T": (wide["CD4"] / t_cells).drop("D1"),
        "CD8 among T": (wide["CD8"] / t_cells).drop("D1"),
    }
    assert list(found["outcome"].unique()) == list(expected)
    for name, rows in found.groupby("outcome"):
        assert dict(zip(rows["donor"], rows["share"], strict=True)) == expected[name].to_dict()
        assert rows["donor"].is_unique


@pytest.mark.system
def test_a_gate_is_counted_within_its_parent_even_where_gates_overlap():
    table = gates()
    parents = {"B": "Live", "T": "Live", **dict.fromkeys(["CD4", "CD8", "PD1", "CD69"], "T")}
    roles = {"cell_type": None, "count": None, "cell_types": ["Live", *parents]}
    found = analysed(table, parents=parents, covariates="group", **roles).counts
    assert len(found) == len(parents) * len(table)
    for gate, parent in parents.items():
        rows = found[found["outcome"] == f"{gate} among {parent}"].set_index("donor").loc[table["donor"]]
        assert rows[["cells", "total"]].to_numpy().tolist() == table[[gate, parent]].to_numpy().tolist()


def test_a_covariate_with_the_name_of_a_column_gets_another():
    table = counts().drop(columns="sample").rename(columns={"age": "share", "group": "sample"})
    table["share (covariate)"] = table["share"] % 7
    found = analysed(table, covariates=["share", "sample", "share (covariate)"]).counts
    assert list(found) == [
        *COLUMNS,
        "share (covariate) (covariate)",
        "sample (covariate)",
        "share (covariate)",
    ]
    first = found.query("donor == 'D1' and outcome == 'B'").iloc[0].tolist()
    given = table.iloc[0]
    assert first[1:] == ["", "B", given["n"], 600, given["n"] / 600, given["share"], "a", given["share"] % 7]
