from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

from benchmarks import leave_one_out as benchmark
from glmmcore.abundance import leave_one_out
from glmmcore.abundance.stability import with_refits
from glmmcore.abundance.work import Work
from glmmcore.errors import ConfigError
from glmmcore.report import methods_text, results_text
from glmmcore.report.export import tables
from glmmcore.report.findings import Findings
from glmmcore.report.prose.cautions import cautions, refits_note, stability
from tests.studies import analysed, from_log_weights

GROUP = np.repeat(["a", "b"], 20)


def study(shift, outlier=0.0, **keys):
    """Forty donors, whose groups differ only in t0: by `shift`, and in donor 25 by `outlier` more."""
    weights = np.tile(np.random.default_rng(0).normal(0, 0.3, (20, 2)), (2, 1))
    weights[20:, 0] += shift
    weights[25, 0] += outlier
    table = from_log_weights(weights, GROUP, exact=True)
    return analysed(table, covariates="group", outcomes="t0", **keys)


@pytest.fixture(scope="module")
def borderline():
    return with_refits(study(0.14, outlier=0.6, leave_one_out="needed"))


def test_a_clear_finding_needs_no_refit_and_the_report_says_what_it_rests_on():
    analysis = study(2.0, leave_one_out="needed")
    assert leave_one_out(analysis).empty
    assert results_text(analysis).endswith("when any one donor was left out (by approximation).")
    assert "no single donor's removal could change a finding" in methods_text(analysis)
    findings = Findings(with_refits(analysis))
    assert stability(findings.leading[0], 40) == "significant without any one donor (by approximation)"
    assert "no test was repeated" in refits_note(findings)


def test_the_needed_refits_are_rows_of_all_and_are_the_worst_of_them(borderline):
    every = leave_one_out(replace(borderline, leave_one_out="all"))
    needed = borderline.without_donor
    assert len(needed.merge(every)) == len(needed) < len(every) == 40
    assert {"25", *every.nlargest(5, "p_value")["donor"]} <= set(needed["donor"])
    assert f"left out ({len(needed)} by refitting, the rest by approximation)." in results_text(borderline)
    assert f"could change a finding ({len(needed)} of 40)." in methods_text(borderline)


def test_with_none_nothing_is_claimed():
    analysis = study(2.0, leave_one_out="none")
    assert leave_one_out(analysis).empty
    assert "left out" not in results_text(analysis) and "repeated" not in methods_text(analysis)
    assert any(caution.startswith("No donor was left out") for caution in cautions(Findings(analysis)))
    with pytest.raises(ConfigError, match="leave_one_out"):
        study(2.0, leave_one_out="some")


def test_if_there_is_no_time_for_the_needed_donors_the_others_are_not_called_screened(
    borderline, monkeypatch
):
    monkeypatch.setattr(Work, "donors_to_drop", lambda work, outcomes: 2)
    assert "any one of the 2 most influential donors" in results_text(with_refits(borderline))


@pytest.mark.parametrize("most", [5000, 1])
def test_the_workbook_leaves_many_refits_to_their_file_and_says_so(borderline, most, monkeypatch, tmp_path):
    monkeypatch.setattr(tables, "MAX_REFIT_ROWS", most)
    tables.write_supplement(borderline, pd.DataFrame(), tmp_path / "book.xlsx")
    book = openpyxl.load_workbook(tmp_path / "book.xlsx")
    note = dict(book["contents"].values)["Refits"]
    assert "approximated" in note
    assert ("without_donor" in book) == ("without_donor.csv" not in note) == (most > 1)


@pytest.mark.system
@pytest.mark.parametrize("seed", [59, 67])
def test_the_verdicts_are_those_of_all(seed):
    """In these studies a finding is lost, and the screen still spares some donors."""
    found = benchmark.compared(benchmark.analysed(*benchmark.simulated(seed)[1:]))
    assert found["Lost without a donor"] and found["Needed"] < found["Donors"]
    assert found["Verdicts that differ"] == found["Lists of cautions that differ"] == 0
