import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from glmmcore.abundance import load
from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.columns import COLUMNS
from glmmcore.errors import DataError
from glmmcore.examples import simulated_analysis
from glmmcore.files import write_text
from glmmcore.report.export.tables import write_tables
from glmmcore.report.figures.folder import write_figures
from tests.studies import analysed, counts, from_log_weights

RELEASED = Path(__file__).with_name("steps_version_1")  # simulated, and written by release 0.1


def test_a_released_folder_opens_as_what_it_was(tmp_path):
    old = Analysis.load(RELEASED / "study", RELEASED / "fits")
    new = analysed(counts(donors=6, labels=("B", "T")), covariates=["age"], outcomes="B", errors="calibrated")
    assert old.errors == "calibrated" and old.fold_changes.empty and old.warnings == new.warnings
    assert old.overall.empty and old.lineages.empty
    for name in COLUMNS.keys() - {"overall"}:
        pd.testing.assert_frame_equal(getattr(old, name), getattr(new, name), rtol=1e-4)
    write_tables(old, tmp_path)
    assert "calibrated standard error" in (tmp_path / "estimates.tex").read_text()


def test_what_pooling_adds_is_saved(tmp_path):
    weights = np.random.default_rng(0).normal(0, 0.1, (8, 6)) + np.outer([0, 1] * 4, [0, 0, 0, 2, 2, 2])
    analysis = analysed(from_log_weights(weights, ["a", "b"] * 4), covariates="group")
    analysis.study.save(tmp_path / "study")
    analysis.save(tmp_path / "fits")
    loaded = Analysis.load(tmp_path / "study", tmp_path / "fits")
    assert (loaded.errors, loaded.warnings) == ("auto", analysis.warnings) and loaded.fit_warnings
    pd.testing.assert_frame_equal(loaded.fold_changes, analysis.fold_changes)


def test_every_figure_is_redrawn_from_a_released_folder(tmp_path):
    with pytest.raises(DataError, match="has no finished run"):
        load(tmp_path)
    shutil.copytree(RELEASED / "study", tmp_path / "steps/4_subsample")
    shutil.copytree(RELEASED / "fits", tmp_path / "steps/5_fits")
    write_figures(load(tmp_path), tmp_path / "figures")
    assert "<path" in (tmp_path / "figures/groups.svg").read_text()

    for rule, covariate in (("subsample_cells", "sex"), ("fit_models", "age")):
        write_text(tmp_path / f"made_by/{rule}.json", json.dumps({"recipe": {"code_covariates": covariate}}))
    with pytest.raises(DataError, match="stopped before its fits"):
        load(tmp_path)


def test_saving_replaces_an_earlier_analysis_and_no_other_file(tmp_path):
    analysis = simulated_analysis()
    (tmp_path / "notes.txt").write_text("mine")
    analysis.save(tmp_path)
    analysis.save(tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    (tmp_path / "record.json").unlink()
    with pytest.raises(DataError, match=r"estimates\.csv exists, and is not part of a saved step"):
        analysis.save(tmp_path)


def test_a_saved_folder_has_every_table_with_columns_and_the_same_keys_as_before(tmp_path):
    simulated_analysis().save(tmp_path)
    record = json.loads((tmp_path / "record.json").read_text())
    assert {name: list(types) for name, types in record["tables"].items()} == COLUMNS
    assert " ".join(record) == (
        "format outcomes interactions contrasts errors fit_warnings reason_codes slopes uses_laplace "
        "is_widened followers fdr design_warnings leave_one_out is_screened tables digests"
    )
