import os
import shutil
import time

import pytest

from glmmcore.files import write_text
from glmmcore.runner.records import is_stale, renew_mark, write_record

RECIPE = {"version": "1", "read_cells": {"input": ["https://me:secret@example.org/a.h5ad?key=secret"]}}


@pytest.fixture
def results(tmp_path):
    results = tmp_path / "results"
    write_text(results / "table.csv", "1")
    write_text(results / "step/cells.csv", "2")
    write_record(results, "step", RECIPE, {"table.csv": "a digest", "step/cells.csv": "another"})
    return results


def stale(results, recipe=RECIPE):
    return is_stale(results, "step", recipe, [results / "table.csv"])


def test_results_are_judged_by_their_recipe_wherever_they_are_moved(results):
    moved = shutil.move(results, results.with_name("moved"))
    assert not stale(moved)
    assert stale(moved, RECIPE | {"version": "2"})


def test_results_that_have_lost_a_file_that_snakemake_does_not_know_are_stale(results):
    (results / "step/cells.csv").unlink()
    assert stale(results)


def test_a_missing_output_is_left_to_snakemake_and_an_added_file_is_ignored(results):
    (results / "table.csv").unlink()
    (results / "step/notes.txt").write_text("mine")
    assert not stale(results)
    assert not stale(results.with_name("not yet made"))


@pytest.mark.parametrize("text", [None, "", "{}", "[]"])
def test_results_without_a_readable_record_are_stale(results, text):
    record = results / "made_by/step.json"
    record.unlink()
    if text is not None:
        record.write_text(text)
    assert stale(results)


def test_an_address_counts_in_full_but_its_secrets_are_not_written(results):
    text = (results / "made_by/step.json").read_text()
    assert "https://example.org/a.h5ad" in text and "secret" not in text
    other = {"input": ["https://me:secret@example.org/a.h5ad?key=other"]}
    assert stale(results, RECIPE | {"read_cells": other})


def test_the_mark_ends_up_newer_than_a_file_on_a_disk_whose_clock_is_ahead(tmp_path):
    mark, now, ahead = tmp_path / "mark", tmp_path / "now", time.time() + 0.3
    now.touch()
    os.utime(now, (ahead, ahead))
    renew_mark(mark, now)
    assert mark.stat().st_mtime >= now.stat().st_mtime
