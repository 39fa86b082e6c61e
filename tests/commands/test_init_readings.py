"""`init` must find the study in a file, whatever its columns are called, and say where it doubted."""

import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from glmmcore.abundance import analyse
from glmmcore.abundance.config import load_config
from glmmcore.cli import main
from glmmcore.errors import DataError
from tests.studies import init

pytestmark = pytest.mark.filterwarnings("ignore::glmmcore.errors.DataWarning")

INPUTS = Path(__file__).with_name("inputs")
WORDS = ["zorb", "quax", "flim", "wug", "blick", "dax", "toma", "fep", "kiki", "bouba"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(config, **changes):
    keys = {key: value for key, value in config.items() if key not in ("input", "output", "outcomes")}
    return analyse(config["input"], **keys | changes)


def renamed(name):
    header, rows = (INPUTS / f"{name}.csv").read_text().split("\n", 1)
    words = [word if old else "" for old, word in zip(header.split(","), WORDS, strict=False)]
    Path("renamed.csv").write_text(",".join(words) + "\n" + rows)
    return "renamed.csv"


# Donors, samples, outcomes, the question's reference, and the outcome that truly changes most.
STUDIES = {
    "total_as_type": (16, 16, 5, "control", None),
    "clinical_as_types": (16, 16, 5, "control", None),
    "nested_gates": (16, 16, 5, "control", ""),
    "mean_sd_rows": (16, 16, 5, "control", ""),
    "mean_sd_rows_whole": (16, 16, 5, "control", ""),
    "replicates_of_lines": (6, 24, 5, "WT", None),
    "cell_lines": (3, 15, 5, "untreated", ""),
    "visit_in_name": (6, 18, 5, "T0", "NK"),
    "hashtags": (8, 8, 5, "WT", ""),
    "doublet_donor": (8, 8, 5, "control", ""),
    "reused_ids": (8, 8, 5, "WT", None),
    "odd_id": (12, 12, 5, "healthy", None),
    "ontology_class": (8, 8, 5, "F", ""),
    "snn_res": (8, 8, 5, "control", ""),
    "lineage_batch_only": (12, 24, 12, "healthy", ""),
}


@pytest.mark.parametrize("is_renamed", [False, True], ids=["as named", "renamed"])
@pytest.mark.parametrize("name", STUDIES)
def test_the_study_is_the_one_that_the_file_holds(name, is_renamed):
    analysis = run(init(renamed(name) if is_renamed else INPUTS / f"{name}.csv"))
    used, [question] = analysis.study.stages[-1], analysis.study.covariates
    *expected, changed = STUDIES[name]
    assert [used["donors"], used["samples"], len(analysis.fitted), question.levels[0]] == expected
    assert not analysis.study.doubts and not analysis.study.batches
    if changed is None:
        assert analysis.findings.empty
    elif changed and not is_renamed:
        assert analysis.findings.iloc[0][["outcome", "term"]].tolist() == [changed, "condition[T.T2]"]
    if analysis.study.gates:
        assert used["cells"] == 360_234
        [cd19] = [
            each.name
            for each in analysis.outcomes
            if each.name.startswith(("CD19", "fep", "toma among flim"))
        ]
        shares = analysis.groups.set_index(["outcome", "level"])["observed"]
        assert round(shares[cd19, "control"], 3) == 0.107


@pytest.mark.parametrize("is_renamed", [False, True])
def test_what_a_total_leaves_of_a_count_is_no_sample(is_renamed):
    config = init(renamed("other_as_sample") if is_renamed else INPUTS / "other_as_sample.csv")
    assert (config["sample"], config["count"]) == (("wug", "dax") if is_renamed else ("site", "count"))


@pytest.mark.parametrize(
    ("file", "message"), [("percent_headers", "These are shares"), ("wells", "labels"), (None, "labels")]
)
def test_what_holds_no_study_is_refused(file, message, capsys):
    assert main(["init", str(INPUTS / f"{file}.csv") if file else renamed("wells")]) == 1
    assert message in capsys.readouterr().err and not Path("config.yaml").exists()


@pytest.mark.parametrize(("name", "whole"), [("per_thousand", "1,000"), ("percent_headers", "100")])
def test_rows_that_may_be_scaled(name, whole, capsys):
    init(renamed(name))
    assert f"may have been scaled to {whole}." in capsys.readouterr().err


def test_traits_beside_shares_are_not_taken_for_counts(capsys):
    table = pd.read_csv(INPUTS / "clinical_as_types.csv")
    types = table.loc[:, "B":]
    table.assign(**types.div(types.sum(axis=1), axis=0)).to_csv("a.csv", index=False)
    assert main(["init", "a.csv"]) == 1 and "These are shares" in capsys.readouterr().err


def test_rows_of_zero_for_every_combination_make_no_samples():
    table = pd.read_csv(INPUTS / "lineage_batch_only.csv")
    empty = [table.assign(batch=(table["batch"] + step) % 3, count=0) for step in (1, 2)]
    pd.concat([table, *empty]).rename(columns={"count": "k"}).to_csv("a.csv", index=False)
    config = init("a.csv")
    assert (config["sample"], config["batch"]) == ("site", [])


def test_it_ends_with_the_study_and_marks_its_doubt(capsys):
    init(INPUTS / "quiet_drop.csv")
    table = pd.read_csv(INPUTS / "quiet_drop.csv")
    kept, lost = (table.loc[table["parity"].notna() == each, "B":].sum().sum() for each in (True, False))
    shown = capsys.readouterr().out
    assert [" ".join(line.split()) for line in shown.splitlines()[-9:-2]] == [
        "Donors 19, from 'donor': 10 control, 9 case",
        "Samples 19, one a donor",
        "Cell types 5: 'B', 'CD4 T', 'CD8 T', 'Mono', 'NK'",
        f"Cells {kept:,}",
        "Question 'group': 'case' against 'control'",
        "Allowing for 'age', 'parity'",
        f"Left out parity is empty: 5 donors ('D1', 'D2', 'D3', 'D4', 'D5'), {lost:,} cells",
    ]
    assert "\nCheck: 'parity' is not known for 5 of 24" in shown
    assert "# CHECK: 'parity' is not known for 5 of 24" in Path("config.yaml").read_text()


def test_a_plain_study_raises_no_doubt(capsys):
    init(INPUTS / "odd_id.csv")
    assert (
        "check:" not in capsys.readouterr().out.lower()
        and "name_pattern" not in Path("config.yaml").read_text()
    )


def at_a_terminal(typed, *arguments):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "glmmcore", "init", *map(str, arguments)]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        shown, answers = b"", list(typed)
        try:
            while chunk := os.read(ours, 4096):
                shown += chunk
                if shown.endswith(b"Enter for 1: "):
                    os.write(ours, answers.pop(0) if answers else b"\x04")
        except OSError:  # as the other end closes
            pass
    os.close(ours)
    assert process.returncode == 0 and not answers, shown
    return " ".join(shown.decode().split())


@pytest.mark.parametrize(
    ("typed", "flags", "donor", "batch", "is_marked"),
    [
        ([b"\n"], [], "cell_line", [], False),
        ([b"9\n", b"two\n", b"2\n"], [], "sample", ["cell_line"], False),
        ([b"\x04"], [], "cell_line", [], True),
        ([], ["--yes"], "cell_line", [], True),
    ],
    ids=["Enter", "slips, then the second", "end of input", "--yes"],
)
@pytest.mark.system
def test_at_a_terminal_it_asks(typed, flags, donor, batch, is_marked):
    shown = at_a_terminal(typed, INPUTS / "replicates_of_lines.csv", *flags)
    config = load_config(["config.yaml"])
    assert (config["donor"], config["batch"]) == (donor, batch)
    assert ("CHECK" in Path("config.yaml").read_text()) == is_marked
    assert ("What is 'cell_line'? 1. the donor" in shown) == bool(typed) and "'A-iPSC'" in shown


def test_a_batch_may_be_named():
    config = init(INPUTS / "replicates_of_lines.csv", "--batch", "cell_line")
    assert (config["donor"], config["batch"]) == ("sample", ["cell_line"])


@pytest.mark.parametrize("form", ["{p}_{t}", "{t}_{p}", "{p}{t}", "{t}-{p}.fcs", "{p}_{t}_S{n}", "x {p} {t}"])
def test_a_donor_and_a_visit_in_a_name(form):
    table = pd.read_csv(INPUTS / "visit_in_name.csv")
    parts = enumerate(table["sample"].str.split("_"))
    table.assign(sample=[form.format(p=p, t=t, n=n) for n, (p, t) in parts]).to_csv("a.csv", index=False)
    study = run(init("a.csv"), outcomes="NK").study
    assert list(study.donors["donor"].str[-2:]) == [f"P{at}" for at in range(1, 7)]
    assert study.covariates[0].levels == ["T0", "T1", "T2"]


def test_hashtags_that_every_pool_uses_again():
    cells = pd.read_csv(INPUTS / "hashtags.csv")
    cells.assign(**{"hash.ID": cells["hash.ID"].str.split("-").str[-1]}).to_csv("a.csv", index=False)
    analysis = run(init("a.csv"), outcomes="B")
    assert analysis.donors["kept"].sum() == 8 and analysis.study.covariates[0].column == "genotype"


def test_one_types_numerical_failure_costs_only_that_type(monkeypatch):
    from glmmcore.many import routes

    optimise, estimate, table = routes.optimise, routes.estimate, pd.read_csv(INPUTS / "odd_id.csv")

    def fail_with(events):
        if (events.sum(axis=-1) == table["NK"].sum()).any():
            raise np.linalg.LinAlgError

    monkeypatch.setattr(routes, "optimise", lambda *given: fail_with(given[2].events) or optimise(*given))
    monkeypatch.setattr(routes, "estimate", lambda *given: fail_with(given[0].response) or estimate(*given))
    analysis = run(init(INPUTS / "odd_id.csv"))
    assert analysis.fitted == {"B", "CD4 T", "CD8 T", "Mono"}
    for rows in (analysis.estimates, analysis.fold_changes):
        assert rows.query("outcome == 'NK'")["reason"].str.startswith("not fitted: the arithmetic").all()


@pytest.mark.parametrize("form", ["wide", "long"])
def test_counts_with_thousands_separators(form):
    table = pd.read_csv(INPUTS / "odd_id.csv")
    expected = table.loc[:, "B":].sum().sum()
    table = table.melt(["donor", "disease"], var_name="type", value_name="n") if form == "long" else table
    table.map(lambda each: f"{each:,}" if isinstance(each, int) else each).assign(dose="1,250").to_csv(
        "a.csv", index=False
    )
    config = init("a.csv")
    assert run(config, outcomes="B").study.stages[-1]["cells"] == expected
    with pytest.raises(DataError, match=r"'dose'.*a fraction or thousands"):
        run(config, covariates="dose", question="dose")


def test_too_many_types_are_refused_as_such(capsys):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(20, (4, 2001))).add_prefix("type ")
    counts.assign(donor=list("abcd")).to_csv("a.csv", index=False)
    assert main(["init", "a.csv"]) == 1
    assert "2,001 cell types, and the limit is 2,000" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("files", "donors", "outcomes", "question", "more"),
    [
        (["flowjo_tcell.csv", "flowjo_labels.csv"], 27, 13, "Tx", "Treg among CD4+ T Cell"),
        (["elemento_counts.csv", "elemento_annot.csv"], 35, 32, "severity_group", "neither a total"),
        (["chik_db.xlsx"], 43, 29, "condition", "12779106"),
        (["tm_lung.csv"], 6, 11, "mouse.sex", "'subtissue' is not in the model"),
        (["murrow2022_breast.csv"], 22, 9, "hormonal_contraception", "sort_gate is not Live_singlet"),
    ],
)
def test_real_files(shared, files, donors, outcomes, question, more):
    counts, *sheet = (shared / "data/users" / name for name in files)
    analysis = run(init(counts, *(["--donor-table", *sheet] if sheet else [])))
    study = analysis.study
    assert (study.stages[-1]["donors"], len(analysis.outcomes), study.covariates[0].column) == (
        donors,
        outcomes,
        question,
    )
    assert more in repr([analysis.outcomes, study.warnings, study.notes, study.stages])
