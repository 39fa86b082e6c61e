"""The workflow's steps up to the fits: each loads what the last one saved, acts, logs and saves."""

import json
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.abundance import store
from glmmcore.abundance.config import Config
from glmmcore.abundance.study import Study
from glmmcore.files import StrPath, atomic, write_csv, write_text
from glmmcore.runner import ownership, records
from glmmcore.runner.jobs import step

log = logging.getLogger(__name__)


def label(settings: Config, files: list[str], labels: StrPath, record: StrPath) -> None:
    from glmmcore.abundance.markers.label import label_cells
    from glmmcore.abundance.prepare.inputs import find_sources

    summary = label_cells(find_sources(settings, files), settings["markers"], Path(labels))
    write_text(record, json.dumps({"format": store.FORMAT, **summary}, indent=1) + "\n")


def read(settings: Config, files: list[str], labelled: list[str], destination: StrPath) -> None:
    """`labelled` is empty, or the two files of the labelling step."""
    from glmmcore.abundance.prepare.gather import gather
    from glmmcore.abundance.prepare.inputs import find_sources

    study = gather(find_sources(settings, files), settings, Path(labelled[0]) if labelled else None)
    if labelled:
        summary = json.loads(Path(labelled[1]).read_text(encoding="utf-8"))
        study = study.noting(summary["notes"], summary.get("warnings", []))
    for file in study.files:
        log.info("Read %s cells from %s", f"{file['cells']:,}", file["location"])
    _log_news(study.notes, study.warnings)
    study.save(destination)


def prepare(params: Any, source: str, destination: str, log_file: str) -> None:
    """The whole of a rule that turns one study into another. Each is given by its record.json."""
    with step(params.step, log_file, params.made_by) as drafted:
        _advance(params.step, params.settings, Path(source).parent, drafted(destination).parent)


def mark_stale(marks: Sequence[str], now: str, log_file: str) -> None:
    """The whole of the rule that comes before any other in a folder with stale results."""
    with step("mark_stale", log_file, None):
        ownership.adopt(Path(marks[0]).parents[1])
        for mark in marks:
            records.renew(Path(mark), Path(now))


def _advance(name: str, settings: Config, source: StrPath, destination: StrPath) -> None:
    from glmmcore.abundance.pipeline import PREPARATION

    before = Study.load(source)
    study = PREPARATION[name].run(before, settings)
    for stage in study.stages[len(before.stages) :]:
        log.info("%(stage)s: %(donors)d donors, %(samples)d samples, %(cells)d cells", stage)
    for covariate in study.covariates[len(before.covariates) :]:
        log.info("%s", covariate)
    _log_news(study.notes[len(before.notes) :], study.warnings[len(before.warnings) :])
    study.save(destination)


def fit_piece(
    settings: Config, source: StrPath, destination: StrPath, piece: int, pieces: int, processes: int
) -> None:
    """Every so-manyth block of outcomes is fitted, and every so-manyth donor dropped."""
    from glmmcore.abundance.fits import StudyFits
    from glmmcore.abundance.stability import refit_table

    fits, share = StudyFits(Study.load(source), settings), slice(piece - 1, None, pieces)
    blocks = fits.fit(fits.blocks[share], processes)
    refits = refit_table(fits.study, fits.model, fits.outcomes, settings["errors"], share, processes)
    arrays = {
        f"without_donor.{name}": column.to_numpy(float if column.dtype == float else str)
        for name, column in refits.items()
    }
    for index, block in enumerate(blocks):
        arrays |= {f"{index}.{name}": values for name, values in vars(block).items()}
    with atomic(destination) as draft, draft.open("wb") as file:
        np.savez(file, **arrays)


def _read_piece(piece: StrPath, part: str) -> dict[str, np.ndarray]:
    """The arrays of one block of a piece, or of its refits, by name."""
    with np.load(piece, allow_pickle=False) as arrays:
        return {key.partition(".")[2]: arrays[key] for key in arrays if key.partition(".")[0] == part}


def fit(
    settings: Config, source: StrPath, pieces: Sequence[StrPath], destination: StrPath, processes: int
) -> None:
    """It does all the work itself, or gathers that of the pieces."""
    from glmmcore.abundance.analysis import as_table
    from glmmcore.abundance.fits import StudyFits
    from glmmcore.abundance.fitting.records import Records
    from glmmcore.abundance.stability import by_donor, refit_table

    fits = StudyFits(Study.load(source), settings)
    if pieces:
        places = (divmod(block, len(pieces)) for block in range(len(fits.blocks)))
        blocks = [Records(**_read_piece(pieces[piece], str(index))) for index, piece in places]
        tables = [as_table(_read_piece(piece, "without_donor"), "without_donor") for piece in pieces]
        refits = by_donor(fits.study, tables)
    else:
        blocks = fits.fit(fits.blocks, processes)
        refits = refit_table(
            fits.study, fits.model, fits.outcomes, settings["errors"], slice(None), processes
        )
    analysis = fits.analysis(blocks)
    estimates = analysis.estimates
    for outcome, reason in (
        estimates.loc[estimates["reason"] != "", ["outcome", "reason"]].drop_duplicates().values
    ):
        log.info("%s: %s", outcome, reason)
    _log_news([], analysis.fit_warnings)
    fitted = len(analysis.fitted)
    log.log(
        logging.INFO if fitted == len(analysis.outcomes) else logging.WARNING,
        "Fitted %d of %d outcomes. The column `reason` of the estimates explains any gap.",
        fitted,
        len(analysis.outcomes),
    )
    replace(analysis, without_donor=refits).save(destination)


def find_neighbourhoods(
    config: Config, labelled: list[str], destination: StrPath, tables: Sequence[Path], processes: int
) -> None:
    """Each of `tables` is named as the table that it gets."""
    from glmmcore.abundance.neighbourhoods.analysis import find_states
    from glmmcore.abundance.neighbourhoods.cells import place_cells
    from glmmcore.reading.sources import resolve_inputs

    sources = resolve_inputs(config["input"])
    cells = place_cells(sources, config, Path(labelled[0]) if labelled else None)
    _log_news([f"The embedding is {cells.embedding}."], cells.warnings)
    states = find_states(sources, cells, config, processes=processes)
    states.save(destination)
    for path in tables:
        write_csv(path, getattr(states, path.stem))


def refit(settings: Config, source: StrPath, destination: StrPath, table: StrPath, processes: int) -> None:
    from glmmcore.abundance.prepare.subsample import SPREAD_COLUMNS

    spread = pd.DataFrame(columns=SPREAD_COLUMNS)
    if settings["max_cells"]:  # without a subsample, the engine need not be imported
        from glmmcore.abundance.fitting.seeds import subsample_spread

        spread = subsample_spread(Study.load(source), settings, processes)
    store.save(destination, {"spread": spread}, {})
    write_csv(table, spread)


def _log_news(notes: list[str], warnings: list[str]) -> None:
    for note in notes:
        log.info("%s", note)
    for warning in warnings:
        log.warning("%s", warning)
