"""Simulated studies in which two features were once wrong together."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from glmmcore.abundance import analyse, plan
from glmmcore.report.export.tables import write_tables
from glmmcore.report.findings import Findings
from glmmcore.report.prose.results import results_paragraph
from glmmcore.report.texts import summary

pytestmark = pytest.mark.filterwarnings("ignore::glmmcore.errors.DataWarning")

CURVE = {"column": "age", "type": "curve"}


def study(name):
    return pd.read_csv(next(Path(__file__).with_name("studies").glob(f"{name}.csv*")))


def followers(analysis):
    rows = analysis.comparisons
    return set(rows.loc[rows["reason"].str.contains("made room"), "outcome"])


@pytest.mark.system
def test_with_an_interaction_one_label_has_one_odds_ratio(tmp_path):
    table = study("pooled_cohort")
    analysis = analyse(
        table,
        donor="donor",
        sample="sample",
        cell_types=list(table.columns[6:]),
        covariates=[{"column": "status", "reference": "healthy"}, "site", "age"],
        question=["status", "site"],
        batch="pool",
        interactions=[["status", "site"]],
    )
    [row] = analysis.comparisons.query(
        "outcome == 'CD4 T' and comparison.str.startswith('disease')"
    ).itertuples()
    assert row.comparison == "disease vs healthy, averaged over site"
    assert row.odds_ratio == pytest.approx(0.50, abs=0.01)
    write_tables(analysis, tmp_path)
    lines = re.findall(
        r"CD4 T & disease vs healthy(.*?) & ([\d.]+)", (tmp_path / "odds_ratios.tex").read_text()
    )
    assert lines == [(", averaged over site", f"{row.odds_ratio:.2f}")]
    term = analysis.estimates.query("outcome == 'CD4 T' and term == 'status[T.disease]'").iloc[0]
    assert np.exp(term["estimate"]) == pytest.approx(0.62, abs=0.01)
    assert "only where site is north" in term["reason"]
    assert "where site is north" in (tmp_path / "estimates.tex").read_text()


def test_the_shares_in_a_sentence_give_its_odds_ratio_and_rare_types_have_too_few_cells():
    table = study("skewed_shares")
    covariate = {"column": "group", "reference": "control"}
    findings = Findings(
        analyse(table, donor="donor", cell_types=list(table.columns[2:]), covariates=covariate)
    )
    for text in (results_paragraph(findings), summary(findings)):
        found = re.search(r"DC cells \(([\d.]+)% vs ([\d.]+)%; (?:odds ratio )?([\d.]+)", text)
        after, before, ratio = map(float, found.groups())
        assert np.exp(special.logit(after / 100) - special.logit(before / 100)) == pytest.approx(
            ratio, rel=0.04
        )
    assert "too few cells to test Rare a, Rare b and Rare c cells." in summary(findings)


def test_a_sibling_explains_only_a_change_whose_size_it_can_account_for():
    analysis = analyse(
        study("rise_beside_a_fall"),
        donor="donor",
        sample="tissue",
        cell_type="cell_type",
        count="count",
        covariates="tissue",
        lineages="lineage",
    )
    rows = analysis.comparisons.query("parent == 'F'").set_index("outcome")
    assert rows["q_value"]["F5"] < 0.05 and not rows["reason"]["F5"]
    assert rows["reason"]["F2"] == "it may only have made room for 'F1'"
    assert analysis.lineages.set_index("node")["reason"][["F2", "F5"]].tolist() == [rows["reason"]["F2"], ""]


def test_a_line_and_a_curve_mark_the_same_nodes_as_explained():
    roles = {"donor": "donor", "cell_type": "ct", "count": "n", "lineages": "l"}
    line, curve = (analyse(study("lineages_by_age"), **roles, covariates=age) for age in ("age", CURVE))
    assert followers(line) == followers(curve)
    assert len(followers(line)) == 4 and "nv" not in followers(line)


def test_a_group_that_lacks_a_lineage_is_named_as_the_cause():
    table = study("lineages_by_age").query("not (l == 'B' and arm == 'b')")
    analysis = analyse(table, donor="donor", cell_type="ct", count="n", lineages="l", covariates="arm")
    reasons = analysis.comparisons.query("parent == 'B'")["reason"]
    assert len(reasons) and reasons.str.contains("arm b lacks the lineage").all()
    assert not analysis.lineages["reason"].str.contains("aliased").any()


@pytest.mark.system
def test_a_plan_with_slopes_does_not_depend_on_where_the_visits_start():
    table = study("plan_slopes")
    keys = {"donor": "donor", "sample": "s", "cell_types": ["A", "B"], "outcomes": "A", "slopes": "visit"}
    powers = [
        plan(analyse(table.assign(visit=table["visit"] + start), **keys, covariates=["arm", "visit"]), 10)[
            "power"
        ][0]
        for start in (0, -1.5, 10, 2015)
    ]
    assert min(powers) > 0.9 and np.ptp(powers) < 0.01


def test_a_plan_of_pairs_with_several_libraries_has_the_power_of_the_paired_t_test():
    table = study("plan_libraries")
    analysis = analyse(
        table, donor="donor", sample="s", cell_types=["A", "B"], outcomes="A", covariates="cond"
    )
    sums = table.groupby(["donor", "cond"])[["A", "B"]].sum()
    spread = np.log(sums["A"] / sums["B"]).unstack().diff(axis=1).iloc[:, 1].std()
    expected = stats.nct.sf(stats.t.ppf(0.975, 7), 7, np.log(2) * np.sqrt(8) / spread)
    row = plan(analysis, donors=8).iloc[0]
    assert expected == pytest.approx(0.66, abs=0.03)
    assert row["power"] == pytest.approx(expected, abs=3 * row["error"])


def states(name, covariates, seed=1):
    """The analysis, and the share of each state's cells that lie in each region."""
    cells = study(name)
    analysis = analyse(cells, donor="donor", covariates=covariates, neighbourhoods={"seed": seed})
    shares = pd.crosstab(cells["state"], analysis.cell_effects["region"], normalize="index")
    return analysis, shares.drop(columns="", errors="ignore")


@pytest.mark.parametrize("age", ["age", CURVE], ids=["line", "curve"])
def test_one_state_that_rises_is_one_region(age):
    _, shares = states("states_one_rises", age)
    assert shares.shape[1] == 1
    assert shares.loc["S2"].item() > 0.85 and shares.drop("S2").max().item() < 0.05


def test_states_that_touch_and_go_opposite_ways_along_a_curve_are_two_regions():
    _, shares = states("states_opposite", CURVE)
    assert shares.shape[1] == 2 and set(shares.idxmax()) == {"S0", "S1"}
    assert shares.loc[["S0", "S1"]].max().min() > 0.6 and shares.loc[["S0", "S1"]].min().max() < 0.15


@pytest.mark.system
def test_groups_that_share_no_place_are_warned_of_and_any_seed_agrees():
    called = []
    for seed in (1, 2, 3):
        analysis, _ = states("states_apart", "arm", seed)
        assert any("do not overlap" in text and "not integrated" in text for text in analysis.warnings)
        called.append((analysis.cell_effects["region"] != "").groupby(study("states_apart")["arm"]).mean())
    assert np.ptp(called) < 0.05


def test_cells_at_one_point_can_be_a_region():
    analysis, shares = states("states_identical", "arm")
    assert shares.loc["S2"].max() > 0.85 and shares.drop("S2").max(axis=None) < 0.05
    assert not analysis.warnings
