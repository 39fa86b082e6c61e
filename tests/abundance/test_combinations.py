"""Every design with every feature: each finds what was planted, however the study is written down."""

import functools
import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special

from glmmcore.abundance import analyse, leave_one_out, plan
from glmmcore.errors import DataError
from glmmcore.report import numbers, plot_forest, write_report
from glmmcore.report.export.tables import write_tables
from glmmcore.report.figures.folder import write_figures
from glmmcore.report.findings import Findings
from glmmcore.report.page.abundance import write_page_of
from glmmcore.report.texts import write_texts
from tests.abundance.designs import DESIGNS, renamed, study, study_of_genes

pytestmark = [pytest.mark.system, pytest.mark.filterwarnings("ignore::glmmcore.errors.DataWarning")]
every_design = pytest.mark.parametrize("name", DESIGNS)

PLANTED = {"types": ("A", ""), "lineages": ("A", "L"), "gates": ("A among L", "L")}
CONFIG = {"outcomes": [{}], "figures": {"each_type": "none"}}


@functools.cache
def analysed(name, feature, is_rewritten=False):
    table, keys = study(DESIGNS[name], feature, is_rewritten)
    return analyse(table, **keys)


def planted_row(name, feature):
    outcome, parent = PLANTED[feature]
    rows = analysed(name, feature).comparisons
    rows = rows[(rows["comparison"] == DESIGNS[name].label) & (rows["subgroup"] == "")]
    [row] = rows[(rows["outcome"] == outcome) & (rows["parent"] == parent)].itertuples()
    return row


def without_names(rows, feature, is_rewritten):
    """Each outcome's tests in an order that no name or reference level has a say in."""
    outcomes = rows["outcome"].map(renamed) if is_rewritten and feature != "gates" else rows["outcome"]
    rows = rows.assign(outcome=outcomes).sort_values(["outcome", "parent", "p_value"])
    return np.log(rows[["p_value", "q_value", "p_heterogeneity"]].to_numpy())


def check_outputs_agree(analysis, folder):
    """Every odds ratio that a table or a sentence gives is a row of `comparisons`, with its numbers."""
    table = analysis.comparisons
    with_shares = table.dropna(subset="share")
    logs = special.logit(with_shares["share"]) - special.logit(with_shares["share_reference"])
    np.testing.assert_allclose(np.exp(logs), with_shares["odds_ratio"], rtol=1e-9)
    assert not table.duplicated(["comparison", "subgroup", "outcome", "parent"]).any()

    write_tables(analysis, folder)
    write_texts(analysis, folder)
    values = ["comparison", "odds_ratio", "lower", "upper", "p_value", "q_value"]
    written = pd.read_csv(folder / "comparisons.csv")[values]
    pd.testing.assert_frame_equal(written, table[values], check_dtype=False, rtol=1e-10)
    findings = pd.read_csv(folder / "findings.csv").query("table != 'fold_changes'")
    findings = findings.rename(columns={"ratio": "odds_ratio"})[values]
    assert len(findings) and set(findings.astype(str).sum(axis=1)) <= set(written.astype(str).sum(axis=1))

    logs = np.log(table[["odds_ratio", "lower", "upper"]].to_numpy())
    printed = [
        (*(numbers.odds_ratio(value, row[2] - row[1]) for value in row), numbers.p_value(q_value))
        for row, q_value in zip(logs, table["q_value"], strict=True)
    ]
    lines = [line for line in (folder / "odds_ratios.tex").read_text().splitlines() if " & " in line]
    lines = [line for line in lines if line != lines[0]]  # a long table has its heading twice
    assert len(lines) == len(table)
    for line, (ratio, lower, upper, q_value) in zip(lines, printed, strict=True):
        assert ratio == numbers.MISSING or f"& {ratio} & {lower} to {upper} &" in line
        assert q_value.removeprefix("< ") in line
    for text in ((folder / name).read_text() for name in ("results.txt", "summary.txt")):
        quoted = re.findall(
            r"(?:ratios? |[(;] ?)([\d.]+)(?: per [^,;]*)?, (?:95% CI )?([\d.]+)–([\d.]+); "
            r"q (?:= )?(< [\d.]+|[\d.]+)",
            text,
        )
        assert (quoted or table["odds_ratio"].isna().all()) and set(quoted) <= set(printed)
    results, methods = (
        (folder / name).read_text().partition("\n")[0] for name in ("results.txt", "methods.txt")
    )
    assert len(results.split()) <= 150 and len(methods.split()) <= 250
    assert re.search(r"the proportions of \d+ \w+( \(and of \d+)?", results)[0] in methods
    return printed


@every_design
@pytest.mark.parametrize("feature", PLANTED)
def test_types_lineages_and_gates(name, feature, tmp_path):
    row = planted_row(name, feature)
    assert row.q_value < 1e-3
    assert np.isnan(DESIGNS[name].truth) or np.log(row.odds_ratio) == pytest.approx(
        DESIGNS[name].truth, rel=0.08
    )
    analysis = analysed(name, feature)
    if feature != "types":
        # A's siblings fell only because it rose.
        within = analysis.comparisons.query(
            "parent == 'L' and subgroup == '' and comparison == @row.comparison"
        )
        follows = within["reason"].str.contains(r"made room for .*\bA\b").to_numpy()
        assert follows.tolist() == (within["outcome"] != row.outcome).tolist()
        assert "A among L" in {one.outcome for one in Findings(analysis).leading}

    first, second = (
        without_names(analysed(name, feature, is_rewritten).comparisons, feature, is_rewritten)
        for is_rewritten in (False, True)
    )
    np.testing.assert_allclose(first, second, rtol=2e-3, atol=2e-3)
    check_outputs_agree(analysis, tmp_path)


@every_design
def test_the_figures_and_the_page_show_those_rows(name, tmp_path):
    analysis = analysed(name, "types")
    printed = check_outputs_agree(analysis, tmp_path)
    whole = analysis.comparisons.query("subgroup == ''")
    for label, rows in whole.dropna(subset="odds_ratio").groupby("comparison"):
        ax = plot_forest(analysis, term=label, ax=Figure().subplots())
        points = np.concatenate([line.get_xdata() for line in ax.lines if line.get_marker() == "o"])
        np.testing.assert_allclose(np.sort(points), np.sort(rows["odds_ratio"]))

    write_figures(analysis.with_config(CONFIG), tmp_path)
    drawn = re.findall(r">q (?:= )?(< [\d.]+|[\d.]+)<", html.unescape((tmp_path / "groups.svg").read_text()))
    assert drawn and set(drawn) <= set(map(numbers.p_value, whole["q_value"]))
    write_page_of(analysis.with_config(CONFIG), tmp_path, tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text())
    for ratio, lower, upper, _ in printed:
        assert ratio == numbers.MISSING or re.search(rf">{ratio}</td> <td[^>]*>{lower} to {upper}<", page)


@every_design
def test_neighbourhoods(name):
    cells = []
    for is_rewritten in (False, True):
        effects = analysed(name, "neighbourhoods", is_rewritten).cell_effects
        cells.append(effects.groupby(effects["cell"].astype(int))["q_value"].min())
    is_called = cells[0] < 0.05
    is_planted = study(DESIGNS[name], "neighbourhoods", False)[0]["type"] == "A"
    assert is_called[is_planted].mean() > 0.85 and is_planted[is_called].mean() > 0.85
    np.testing.assert_allclose(np.log(cells[0]), np.log(cells[1]), rtol=0.02, atol=0.02)

    analysis = analysed(name, "neighbourhoods")
    described = {(row.outcome, row.comparison.term): row for row in Findings(analysis.states.fitted).of_types}
    for region in analysis.regions.itertuples():
        finding = described[region.region, region.term]
        np.testing.assert_allclose(
            [finding.q_value, finding.estimate], [region.q_value, finding.comparison.scale * region.estimate]
        )


@every_design
def test_genes(name, tmp_path):
    design = DESIGNS[name]
    first, second = (
        analyse(data, **keys) for data, keys in (study_of_genes(design, way) for way in (False, True))
    )
    rows = first.genes.query("comparison == @design.label and subgroup == ''")
    assert rows.query("q_value < 0.05")["gene"].tolist() == ["0"]
    change = rows["log2_fold_change"].iloc[0] * np.log(2)
    assert np.isnan(design.truth) or change == pytest.approx(design.truth, rel=0.08)
    if first.study.by:
        within = first.genes.query("gene == '0' and subgroup != ''")
        np.testing.assert_allclose(within["log2_fold_change"] * np.log(2), [1.1, 2.1], rtol=0.1)
        assert (within["p_heterogeneity"] < 0.01).all()

    tests = (one.genes.sort_values(["gene", "p_value"]) for one in (first, second))
    logs = [np.log(rows[["p_value", "q_value", "p_heterogeneity"]].to_numpy()) for rows in tests]
    np.testing.assert_allclose(*logs, rtol=2e-3, atol=2e-3)

    shown = replace(first, leave_one_out="none").with_config(CONFIG)
    page = html.unescape(write_report(shown, tmp_path / "report.html").read_text())
    for row in first.genes.dropna(subset="log2_fold_change").itertuples():
        interval = numbers.interval(row.lower, row.upper)
        assert re.search(rf">{numbers.fixed(row.log2_fold_change, 2)}</td> <td[^>]*>{interval}<", page)
    assert "The leading genes in each sample" in page


@every_design
def test_leaving_out_a_donor(name):
    analysis = analysed(name, "types")
    refits = leave_one_out(analysis)
    [finding] = [
        finding
        for finding in Findings(replace(analysis, without_donor=refits)).leading
        if (finding.outcome, finding.comparison.label) == ("A", DESIGNS[name].label)
    ]
    assert finding.refit_count == len(analysis.donors) and not finding.overturning_refits

    of_finding = refits[(refits["table"] == finding.table) & (refits["term"] == finding.comparison.term)]
    table, keys = study(DESIGNS[name], "types", False)
    real = analyse(table.query("donor != 'd03'"), **keys).comparisons
    real = real[(real["comparison"] == DESIGNS[name].label) & (real["subgroup"] == "")]
    np.testing.assert_allclose(
        np.log(of_finding.query("donor == 'd03'")["q_value"]), np.log(real["q_value"]), atol=0.05
    )

    other = leave_one_out(analysed(name, "types", True))
    other = other.query(
        f"donor == '{renamed('d03')}' and table == @finding.table and outcome == '{renamed('A')}'"
    )
    p_value = of_finding.query("donor == 'd03' and outcome == 'A'")["p_value"].item()
    assert np.abs(np.log(other["p_value"] / p_value)).min() < 0.05


@every_design
def test_a_plan(name):
    if not DESIGNS[name].has_plan:
        with pytest.raises(DataError, match=r"is a (number|trend)\. Run it with a column of groups"):
            plan(analysed(name, "types"))
        return
    first, second = (
        plan(analysed(name, "types", is_rewritten), donors=4, odds_ratio=[1, 1.4, 5], outcomes=outcome)
        for is_rewritten, outcome in ((False, "B"), (True, renamed("B")))
    )
    assert set(first["comparison"]) == {DESIGNS[name].label}
    assert first["power"][0] < 0.05 + 3 * first["error"][0] and first["power"][2] > 0.95
    assert abs(first["power"][1] - second["power"][1]) < 3 * np.hypot(first["error"][1], second["error"][1])
