"""Simulated gates, whose tests must equal those of the same cells written as a plain partition."""

import numpy as np
import pandas as pd
import pytest

from glmmcore.abundance import leave_one_out
from glmmcore.abundance.study import Study
from glmmcore.errors import ConfigError, DataError
from tests.studies import analysed, gates

PARENTS = {"T": "Live", "B": "Live", "CD4": "T", "CD8": "T"}
MARKERS = {"PD1": "T", "CD69": "T"}
WIDE = {"cell_type": None, "count": None, "covariates": "group"}
NUMBERS = ["estimate", "se", "df"]


def gated(table, parents, **keys):
    types = list(dict.fromkeys([*parents.values(), *parents, *keys.pop("more", [])]))
    return analysed(table, **WIDE, cell_types=types, parents=parents, errors="robust", **keys)


def assert_is_share(analysis, outcome, table, events, whole):
    pair = table[["donor", "group"]].assign(x=events, rest=whole - events)
    alone = analysed(pair, **WIDE, cell_types=["x", "rest"], outcomes="x", errors="robust").estimates
    own = analysis.estimates[analysis.estimates["outcome"] == outcome]
    np.testing.assert_allclose(own[NUMBERS], alone[NUMBERS], rtol=1e-6)


@pytest.mark.parametrize("parents", [PARENTS, PARENTS | MARKERS], ids=["apart", "overlapping"])
def test_each_gate_is_a_share_of_its_parent_and_no_cell_counts_twice(parents):
    table = gates()
    analysis = gated(table, parents)
    assert analysis.study.stages[-1]["cells"] == table["Live"].sum() == analysis.donors["cells"].sum()
    assert len(analysis.outcomes) == len(parents) and analysis.fold_changes.empty
    for gate, parent in parents.items():
        assert_is_share(analysis, f"{gate} among {parent}", table, table[gate], table[parent])
    found = analysis.findings
    assert ("B among Live", "group[T.treated]") in zip(found["outcome"], found["term"], strict=True)


def test_a_long_table_gives_the_same():
    long = gates().melt(["donor", "group"], [*PARENTS, "Live"], "type", "n")
    found = analysed(long, covariates="group", parents=PARENTS, errors="robust").estimates
    pd.testing.assert_frame_equal(found, gated(gates(), PARENTS).estimates)


def test_gates_side_by_side_are_shares_of_all_cells():
    table = gates()
    analysis = gated(table, {"CD4": "T", "CD8": "T"}, more=["B"])
    assert_is_share(analysis, "B", table, table["B"], table["B"] + table["T"])


def test_gates_that_overlap_with_nothing_above_them_have_no_total(tmp_path):
    table = gates()
    analysis = gated(table, {"CD4": "T", "CD8": "T", **MARKERS}, more=["B"])
    assert [each.name for each in analysis.outcomes] == [
        f"{x} among T" for x in ("CD4", "CD8", "CD69", "PD1")
    ]
    assert analysis.donors["cells"].isna().all() and analysis.samples["cells"].isna().all()
    assert "neither a total nor fold changes" in analysis.warnings[0] and "'B', 'T'" in analysis.warnings[0]
    analysis.study.save(tmp_path / "study")
    assert Study.load(tmp_path / "study").gates == analysis.study.gates


def test_dropping_a_donor_drops_its_overlapping_gates_too():
    refits = leave_one_out(gated(gates(), PARENTS | MARKERS)).query("donor == 'D1'").set_index("outcome")
    fresh = gated(gates()[1:], PARENTS | MARKERS).estimates.query("term == 'group[T.treated]'")
    np.testing.assert_allclose(refits.loc[fresh["outcome"], "estimate"], fresh["estimate"], atol=1e-4)


def test_outcomes_may_skip_a_level_pool_siblings_or_compare_them():
    table = gates()
    entries = [
        {"labels": "CD4", "among": "Live"},
        {"labels": ["CD4", "CD8"]},
        {"labels": "T", "reference": "B"},
    ]
    analysis = gated(table, PARENTS, outcomes=entries)
    assert_is_share(analysis, "CD4 among Live", table, table["CD4"], table["Live"])
    assert_is_share(analysis, "CD4 + CD8 among T", table, table["CD4"] + table["CD8"], table["T"])
    assert_is_share(analysis, "T vs B", table, table["T"], table["T"] + table["B"])


def test_a_filtered_sample_need_not_nest():
    table = gates().assign(B=lambda rows: rows["B"].mask(rows["donor"] == "D1", 10**6))
    with pytest.raises(DataError, match=r"puts 'B' inside 'Live', but in sample 'D1' they have 1,000,000"):
        gated(table, PARENTS)
    analysis = gated(table, PARENTS, filters={"column": "donor", "drop": "D1"})
    assert analysis.study.stages[-1]["cells"] == table["Live"][1:].sum()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parents": {"CD4": "Tc"}}, "names 'Tc'.*Nearest: 'T'"),
        ({"parents": {"CD4": "T", "T": "CD4"}}, "inside itself"),
        ({"outcomes": "Live"}, "cannot be tested"),
        ({"outcomes": {"labels": ["PD1", "CD69"]}}, "may not share cells"),
        ({"outcomes": {"labels": "CD4", "among": "B"}}, "must lie inside"),
        ({"outcomes": {"labels": "CD4", "reference": "T"}}, "may not share cells"),
        ({"subsample": {"max_cells": 100}}, "Remove `subsample`"),
        ({"cell_types": None, "cell_type": "T"}, "for a table of counts"),
    ],
)
def test_what_cannot_be_meant_is_refused(keys, message):
    usual = {"cell_types": ["Live", *PARENTS, *MARKERS], "parents": PARENTS | MARKERS}
    with pytest.raises((ConfigError, DataError), match=message):
        analysed(gates(), **WIDE | usual | keys)
