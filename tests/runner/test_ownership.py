"""Whose a file is. tests/workflow/test_own_files.py tries the same through whole runs."""

import json
import os
import shutil
from pathlib import Path

import pytest

from glmmcore.errors import DataError
from glmmcore.files import file_digest, write_text
from glmmcore.runner import guards, layout, ownership

FIGURE = "drawn by Matplotlib"
DONE = "INFO: Done in 1.00 s.\n"


def files(results):
    found = (path for path in results.rglob("*") if path.is_file())
    return {path.relative_to(results).as_posix() for path in found if path.parent.name != "made_by"}


def plant(results, contents):
    for name, text in contents.items():
        write_text(results / name, text)


def publish(results, writer, contents, recipe=None):
    with ownership.publishing(results, writer, recipe or {}) as draft:
        plant(draft, contents)


def check(results):
    ownership.check_run(results, layout.WRITTEN_BY)


@pytest.mark.parametrize(
    "name",
    [
        *("tables/samples.csv", "methods.txt", "figures/umap/umap.png", "figures/lineages/groups.pdf"),
        *("figures/outcomes/1_B_shares.png", "plan/plan.csv", "steps/1_cells/cells.csv", "tables"),
        *(
            "logs/fit_models.log",
            "made_by/fit_models.json",
            "made_by/fit_models.mark",
            ".jobs",
            "figures/umap",
            "logs",
        ),
    ],
)
def test_a_file_in_the_way_is_named_with_the_remedy(tmp_path, name):
    plant(tmp_path, {name: f"INFO: mine, and {FIGURE}"})
    with pytest.raises(DataError, match="Move, rename or delete it, or choose another `output`") as refusal:
        check(tmp_path)
    assert str(refusal.value).startswith(f"{tmp_path / name} is in the way")


def test_a_link_that_leads_nowhere_is_in_the_way_too(tmp_path):
    (tmp_path / "report.html").symlink_to("on a disk that is not mounted")
    with pytest.raises(DataError, match=r"report\.html is in the way"):
        check(tmp_path)


def test_a_rule_replaces_its_own_files_and_no_others(tmp_path):
    mine = {"figures/outcomes/notes.txt": "", "figures/outcomes/1_B_shares edited.png": FIGURE}
    plant(tmp_path, mine)
    publish(tmp_path, "draw_figures", {"figures/outcomes/1_B_shares.png": "1", "figures/groups.png": "1"})
    publish(tmp_path, "draw_figures", {"figures/groups.png": "2"})
    check(tmp_path)
    assert files(tmp_path) == {*mine, "figures/groups.png"}
    assert (tmp_path / "figures/groups.png").read_text() == "2"


def test_a_result_that_was_edited_is_the_user_s(tmp_path):
    publish(tmp_path, "write_report", {"methods.txt": "ours", "results.txt": "ours"})
    (tmp_path / "methods.txt").write_text("polished for the journal")
    with pytest.raises(DataError, match=r"methods\.txt is in the way"):
        publish(tmp_path, "write_report", {"methods.txt": "new", "results.txt": "new"})
    assert (tmp_path / "results.txt").read_text() == "ours"
    ownership.remove(tmp_path, "write_report")
    assert files(tmp_path) == {"methods.txt"}


def test_new_fits_remove_what_was_made_from_the_old_ones(tmp_path):
    publish(tmp_path, "fit_models", {"steps/5_fits/record.json": "1"})
    publish(tmp_path, "plan", {"plan/plan.csv": "1"})
    publish(tmp_path, "draw_umap", {"figures/umap/umap.png": "1"})
    publish(tmp_path, "fit_models", {"steps/5_fits/record.json": "1"})
    assert "plan/plan.csv" in files(tmp_path)
    publish(tmp_path, "fit_models", {"steps/5_fits/record.json": "2"})
    assert files(tmp_path) == {"steps/5_fits/record.json", "figures/umap/umap.png"}
    assert not (tmp_path / "plan").exists()


@pytest.mark.parametrize("moved", [0, 1])
def test_a_job_that_is_stopped_among_its_moves_leaves_only_files_that_are_known(tmp_path, monkeypatch, moved):
    publish(tmp_path, "write_report", {"methods.txt": "old", "results.txt": "old"})
    moves = [shutil.move] * moved
    monkeypatch.setattr(shutil, "move", lambda *paths: moves.pop()(*paths))
    with pytest.raises(IndexError):
        publish(tmp_path, "write_report", {"methods.txt": "new", "results.txt": "new"})
    check(tmp_path)
    assert [(tmp_path / name).read_text() for name in files(tmp_path)] == ["new"] * moved


@pytest.fixture
def of_first_release(tmp_path):
    logs = {f"logs/{rule}.log": DONE for rule in ("write_tables", "draw_figures", "write_report")}
    record = {"tables/record.json": json.dumps({"format": 1, "glmmcore": "0.1.0"})}
    results = {"tables/donors.csv": "", "report.html": "", "figures/outcomes/1_B_shares.png": FIGURE}
    plant(tmp_path, logs | record | results)
    return tmp_path


@pytest.mark.parametrize("has_logs", [True, False])
@pytest.mark.parametrize("name", ["tables/samples.csv", "methods.txt", "figures/groups.png"])
def test_a_release_is_credited_only_with_the_names_that_it_used(of_first_release, name, has_logs):
    if not has_logs:
        shutil.rmtree(of_first_release / "logs")
    check(of_first_release)
    plant(of_first_release, {name: FIGURE})
    with pytest.raises(DataError, match=f"{name} is in the way"):
        check(of_first_release)


def test_a_release_s_file_that_changed_long_after_its_run_is_the_user_s(of_first_release):
    later = (of_first_release / "report.html").stat().st_mtime + 3600
    os.utime(of_first_release / "report.html", (later, later))
    with pytest.raises(DataError, match=r"report\.html is in the way"):
        check(of_first_release)


def test_a_release_s_files_stay_ours_once_the_signs_of_it_are_gone(of_first_release):
    ownership.record_older_files(of_first_release)
    shutil.rmtree(of_first_release / "logs")
    (of_first_release / "tables/record.json").unlink()
    check(of_first_release)
    publish(of_first_release, "fit_models", {"steps/5_fits/record.json": ""})
    assert files(of_first_release) == {"steps/5_fits/record.json"}


@pytest.mark.parametrize(("log", "is_ours"), [("", True), (DONE, False), ("INFO: glmmcore 0.4.0\n", False)])
def test_files_that_a_record_of_format_1_lacks_are_ours_only_if_its_job_was_killed(tmp_path, log, is_ours):
    plant(tmp_path, {"made_by/mark": "", "logs/write_report.log": log, "report.html": "", "methods.txt": "2"})
    record = {"recipe": {}, "digest": "", "files": {"report.html": file_digest(tmp_path / "report.html")}}
    plant(tmp_path, {"made_by/write_report.json": json.dumps(record)})
    assert set(ownership.our_files(tmp_path, "write_report")) == {"report.html", *["methods.txt"] * is_ours}


def test_a_plan_without_a_record_is_known_by_its_table(tmp_path):
    header = "outcome,donors,cells,odds_ratio,power,error,studies,failed,reason\n"
    plant(tmp_path, {"plan/plan.csv": header, "plan/plan.png": FIGURE, "plan/plan.pdf": "the grant"})
    assert set(ownership.our_files(tmp_path, "plan")) == {"plan/plan.csv", "plan/plan.png"}
    plant(tmp_path, {"plan/plan.csv": "week,task\n"})
    assert not ownership.our_files(tmp_path, "plan")


def test_an_input_may_lie_among_the_results_but_not_under_one_of_their_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ownership.check_inputs(Path(), ["tables/cells.csv", "plan/pilot.csv", "steps/stand_in.h5ad"])
    for name in ("results.txt", "tables/counts.csv", str(tmp_path / "logs/../summary.txt")):
        with pytest.raises(DataError, match="has the name of a file that glmmcore writes"):
            ownership.check_inputs(Path(), [name])
    with pytest.raises(DataError, match="lies in the input parts"):
        ownership.check_inputs(Path("parts/results"), ["parts"])


def test_a_run_is_unfinished_by_its_flag_or_by_the_log_of_a_step(tmp_path):
    plant(tmp_path, {".lock": "", "logs/read_cells.log": DONE})
    guards.mark_unfinished(tmp_path)
    with pytest.raises(DataError, match="did not finish"):
        guards.check_finished(tmp_path)
    guards.mark_finished(tmp_path)
    guards.check_finished(tmp_path)
    plant(tmp_path, {"logs/select_cohort.log": "ERROR: No donor is left.\n"})
    with pytest.raises(DataError, match="did not finish"):
        guards.check_finished(tmp_path)
