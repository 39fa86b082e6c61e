import csv

import pandas as pd
import pytest

from glmmcore.files import atomic, write_csv, write_text


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    write_text(tmp_path / "result.txt", "whole")
    with pytest.raises(OSError, match="full"), atomic(tmp_path / "result.txt") as draft:
        draft.write_text("hal")
        raise OSError("full")
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {"result.txt": "whole"}


def test_a_folder_is_replaced_whole_and_a_killed_run_s_draft_is_cleared(tmp_path):
    write_text(tmp_path / "step/old.txt", "")
    write_text(tmp_path / ".draft-0badf00d-step/half.txt", "")
    write_text(tmp_path / ".draft-0badf00d-other-step", "being written by another job")
    with atomic(tmp_path / "step") as draft:
        write_text(draft / "new.txt", "")
    assert sorted(each.name for each in tmp_path.rglob("*")) == [
        ".draft-0badf00d-other-step",
        "new.txt",
        "step",
    ]


def test_a_spreadsheet_finds_no_formula_and_numbers_stay_numbers(tmp_path):
    labels = ["=1+1", "+x", "-x", "@a", "\t=1", "-1.5", "CD4+ T", "a\r=1"]
    write_csv(tmp_path / "table.csv", pd.DataFrame({"=label": labels, "value": -0.5}))
    with (tmp_path / "table.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=label", "value"]
    assert [row[0] for row in rows] == ["'=1+1", "'+x", "'-x", "'@a", "'\t=1", "-1.5", "CD4+ T", "a\r=1"]
    assert {row[1] for row in rows} == {"-0.5"}
