"""The bodies of the rules up to the fits. Each loads what the last one saved, acts, logs and saves.

A step imports what it needs inside its function, since most of a short job's time goes on imports.
`label_files` is always either empty or the two outputs of `label_cells`: the labels, and their summary.
"""

import json
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from glmmcore.abundance import store
from glmmcore.abundance.config import Config
from glmmcore.abundance.pipeline import PREPARATION
from glmmcore.abundance.study import Study
from glmmcore.files import StrPath, atomic, write_csv, write_text
from glmmcore.runner import ownership, records
from glmmcore.runner.jobs import step

log = logging.getLogger(__name__)


def label_cells(settings: Config, files: list[str], labels_path: StrPath, summary_path: StrPath) -> None:
    """Label the cells by their marker genes, and write the labels and a summary of them."""
    from glmmcore.abundance.markers import label
    from glmmcore.abundance.prepare.inputs import find_sources

    summary = label.label_cells(find_sources(settings, files), settings["markers"], Path(labels_path))
    write_text(summary_path, json.dumps({"format": store.FORMAT, **summary}, indent=1) + "\n")


def read_cells(settings: Config, files: list[str], label_files: list[str], destination: StrPath) -> None:
    """Read the cells' metadata from the inputs, and save it as the first form of the study."""
    from glmmcore.abundance.prepare.gather import gather
    from glmmcore.abundance.prepare.inputs import find_sources

    labels = Path(label_files[0]) if label_files else None
    study = gather(find_sources(settings, files), settings, labels)
    if label_files:
        summary = json.loads(Path(label_files[1]).read_text(encoding="utf-8"))
        study = study.with_messages(summary["notes"], summary.get("warnings", []))
    for file in study.files:
        log.info("Read %s cells from %s", f"{file['cells']:,}", file["location"])
    log_messages(study.notes, study.warnings)
    study.save(destination)


def prepare(params: Any, config: Config, input_record: str, output_record: str, log_file: str) -> None:
    """Run the step of `PREPARATION` that `params.step` names, and log what it added to the study.

    This is the whole of its rule, which has no script. Each study is given by its record.json.
    """
    with step(params.step, log_file, params.made_by) as drafted:
        preparation = PREPARATION[params.step]
        before = Study.load(Path(input_record).parent)
        after = preparation.run(before, preparation.settings(config))
        for stage in after.stages[len(before.stages) :]:
            log.info("%(stage)s: %(donors)d donors, %(samples)d samples, %(cells)d cells", stage)
        for covariate in after.covariates[len(before.covariates) :]:
            log.info("%s", covariate)
        log_messages(after.notes[len(before.notes) :], after.warnings[len(before.warnings) :])
        after.save(drafted(output_record).parent)


def is_coding_stale(config: Config, cohort_record: Path, coded_record: Path) -> bool:
    """Whether the config would now code the covariates differently. Each study is given by its record.json.

    The recipe of `code_covariates` lacks `order` and `colours`, which seldom change the coding. A misspelt
    level in them is refused here, before any result is touched.
    """
    if not (cohort_record.is_file() and coded_record.is_file()):
        return False
    coding = PREPARATION["code_covariates"]
    recoded = coding.run(Study.load(cohort_record.parent), coding.settings(config))
    saved = Study.load(coded_record.parent)
    return _coding_of(recoded) != _coding_of(saved)


def _coding_of(study: Study) -> list[Any]:
    """All that `order` and `colours` can change. Centres are left out: a last digit may vary by machine."""
    levels = [(covariate.type, covariate.levels, covariate.pairs) for covariate in study.covariates]
    return [levels, study.notes, study.warnings]


def mark_stale(marks: Sequence[str], now: str, log_file: str) -> None:
    """Renew the marks of the rules that must run again. `now` is a path that is newer than any result.

    This is the whole of the rule that comes before any other in a folder with stale results.
    """
    with step("mark_stale", log_file, None):
        results = Path(marks[0]).parents[1]
        ownership.record_older_files(results)
        for mark in marks:
            records.renew_mark(Path(mark), Path(now))


def fit_piece(
    settings: Config, study_folder: StrPath, destination: StrPath, piece: int, pieces: int, processes: int
) -> None:
    """Make this job's share of the refits that each leave out one donor.

    The donors are dealt out in turn to `pieces` jobs, of which this is number `piece`, counted from 1.
    """
    from glmmcore.abundance.fits import study_model
    from glmmcore.abundance.stability import refit_table
    from glmmcore.abundance.testing.outcomes import resolve_outcomes

    study = Study.load(study_folder)
    study_model(study, settings)  # which refuses a faulty design
    outcomes = resolve_outcomes(study, settings["outcomes"])
    refits, is_screened = refit_table(study, outcomes, settings, slice(piece - 1, None, pieces), processes)
    refits.attrs = {"is_screened": is_screened}
    with atomic(destination) as draft:
        refits.to_parquet(draft, index=False)


def fit(
    settings: Config, study_folder: StrPath, pieces: Sequence[StrPath], destination: StrPath, processes: int
) -> None:
    """Fit the study, and either refit it without each donor or gather those refits from the pieces."""
    from glmmcore.abundance.fits import fit_study
    from glmmcore.abundance.stability import concatenate_refits, with_refits

    study = Study.load(study_folder)
    analysis = fit_study(study, settings, processes=processes)
    if pieces:
        tables = [pd.read_parquet(piece) for piece in pieces]
        is_screened = tables[0].attrs["is_screened"]
        analysis = replace(analysis, without_donor=concatenate_refits(study, tables), is_screened=is_screened)
    else:
        analysis = with_refits(analysis, processes)

    with_reasons = analysis.estimates.loc[analysis.estimates["reason"] != "", ["outcome", "reason"]]
    for outcome, reason in with_reasons.drop_duplicates().to_numpy():
        log.info("%s: %s", outcome, reason)
    log_messages([], analysis.design_warnings + analysis.fit_warnings)
    has_gaps = study.has_cell_counts and len(analysis.fitted) != len(analysis.outcomes)
    log.log(
        logging.WARNING if has_gaps else logging.INFO,
        "Fitted %d of %d outcomes. The column `reason` of the estimates explains any gap.",
        len(analysis.fitted),
        len(analysis.outcomes),
    )
    analysis.save(destination)


def fit_neighbourhoods(
    config: Config,
    study_folder: StrPath,
    label_files: list[str],
    destination: StrPath,
    table_paths: Sequence[Path],
    processes: int,
) -> None:
    """Run and save the neighbourhood analysis. Each of `table_paths` gets the table that has its name."""
    from glmmcore.abundance.neighbourhoods.analysis import analyse_neighbourhoods
    from glmmcore.abundance.neighbourhoods.cells import place_cells
    from glmmcore.reading.sources import resolve_inputs

    config = with_saved_coding(config, study_folder)
    sources = resolve_inputs(config["input"])
    cells = place_cells(sources, config, Path(label_files[0]) if label_files else None)
    log_messages([f"The embedding is {cells.embedding}."], cells.warnings)
    states = analyse_neighbourhoods(sources, cells, config, processes=processes)
    log_messages([], states.warnings[len(cells.warnings) :])
    states.save(destination)
    for path in table_paths:
        write_csv(path, getattr(states, path.stem))


def with_saved_coding(config: Config, study_folder: StrPath) -> Config:
    """The config, with each factor's type, reference and comparisons as they are in the saved study.

    A rule that prepares the study again is not given `order` and `colours`, which may have decided those.
    """
    entries = []
    for entry, covariate in zip(config["covariates"], Study.load(study_folder).covariates, strict=True):
        if covariate.levels:
            coding = {"type": covariate.type, "reference": covariate.levels[0], "compare": covariate.pairs}
            entry = entry | coding
        entries.append(entry)
    return config | {"covariates": entries}


def refit_seeds(
    settings: Config, study_folder: StrPath, destination: StrPath, table_path: StrPath, processes: int
) -> None:
    """Save how the estimates vary over the seeds of the subsample. With no subsample, the table is empty."""
    from glmmcore.abundance.prepare.subsample import SPREAD_COLUMNS

    spread = pd.DataFrame(columns=SPREAD_COLUMNS)
    if settings["max_cells"]:  # without a subsample, the model library need not be imported
        from glmmcore.abundance.seeds import subsample_spread

        spread = subsample_spread(Study.load(study_folder), settings, processes)
    store.save(destination, {"spread": spread}, {})
    write_csv(table_path, spread)


def log_messages(notes: list[str], warnings: list[str]) -> None:
    for note in notes:
        log.info("%s", note)
    for warning in warnings:
        log.warning("%s", warning)
