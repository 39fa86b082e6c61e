"""`glmmcore init`: a commented config, which has been tried on the data. `first_config/` has the steps."""

import os
import shlex
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from glmmcore.abundance.checks.severity import triage
from glmmcore.abundance.config import Config, check_config
from glmmcore.abundance.config.text import read_text
from glmmcore.abundance.neighbourhoods.cells import place_cells
from glmmcore.abundance.study import Study
from glmmcore.commands.first_config import draft_checks
from glmmcore.commands.first_config.config_text import config_text
from glmmcore.commands.first_config.covariates import ModelChoice
from glmmcore.commands.first_config.draft import Draft
from glmmcore.commands.first_config.flags import Flags
from glmmcore.commands.first_config.inputs import Inputs, read_inputs
from glmmcore.commands.first_config.interview import Interview
from glmmcore.commands.first_config.overview import overview
from glmmcore.commands.first_config.revisions import revise_draft
from glmmcore.commands.first_config.roles import guess_roles
from glmmcore.commands.first_config.trial_models import prepare_study
from glmmcore.commands.terminal import wrapped
from glmmcore.errors import ConfigError, DataWarning, warn
from glmmcore.files import write_text
from glmmcore.reading.reshape.count_columns import holds_counts
from glmmcore.reading.sources import Source, resolve_inputs, resolve_table
from glmmcore.reading.text.values import listed


def init(
    files: Sequence[str],
    output: str,
    donor_table: str | None,
    sheet: str | None,
    encoding: str | None,
    decimal: str | None,
    yes: bool = False,
    **columns: Any,
) -> None:
    """Guess a config for the files, write it to `output`, and print it with an overview of the study.

    The arguments are the command's options, and `columns` are those that `Flags` holds.
    """
    if os.path.lexists(output):
        raise ConfigError(f"{output} exists already. Remove it, or name another file with --output.")
    options = {"sheet": sheet, "encoding": encoding, "decimal": decimal}
    options = {key: value for key, value in options.items() if value is not None}
    input_entries = [{"path": file, **options} if options else file for file in files]
    sources = resolve_inputs(input_entries)
    donor_source = None if donor_table is None else resolve_table(donor_table, "--donor-table")
    flags = Flags(**columns)
    interview = Interview(yes)

    inputs = read_inputs(sources, flags, donor_source)
    draft, model = _guess_study(inputs, flags, interview)
    text = config_text(input_entries, donor_table, inputs, draft, model, interview.assumptions)
    config = check_config(read_text(text, output))
    study = _prepare_as_run_would(sources, config)
    if study is None:
        summary = "The run will label the cells by their markers."
    else:
        summary = overview(study, config, _unused_rows_and_counts(inputs, draft, model), draft.embedding)
    if inputs.raw_counts and model.covariates and "genes" not in config:
        summary += f"\n\nThere are raw counts too. To test the genes, switch on `genes` in {output}."
    write_text(output, text)

    print(text, flush=True)
    doubts = draft_checks.check_default_markers(sources[0], output) if study is None else []
    doubts += draft_checks.check_cautions(model)
    doubts += draft_checks.check_type_names(draft)
    doubts += draft_checks.check_has_question(draft, model)
    for warning in [*(study.warnings if study else []), *triage(doubts).warnings]:
        warn(warning, DataWarning, "study")
    sys.stderr.flush()
    for assumption in interview.assumptions:
        print(wrapped(assumption, "Check: "))
    run = "glmmcore run" if output == "config.yaml" else f"glmmcore run {shlex.quote(output)}"
    print(f"\n{summary}\n\nWrote {output}. If that is your study, type `{run}`. If not, edit the file.")


def _guess_study(inputs: Inputs, flags: Flags, interview: Interview) -> tuple[Draft, ModelChoice]:
    """The final draft and its model.

    It refuses a --compare whose groups have one donor each, and an embedding with nothing to test.
    """
    draft = guess_roles(inputs, flags, interview)
    if flags.compare:
        triage(draft_checks.check_replicated(draft, [flags.compare]))
    draft, model = revise_draft(draft, inputs, flags, interview)
    triage(draft_checks.check_has_labels_or_question(draft, model, inputs))
    if not model.covariates:  # neighbourhoods need a question, so markers must label the cells instead
        draft = replace(draft, embedding=None)
    return draft, model


def _prepare_as_run_would(sources: list[Source], config: Config) -> Study | None:
    """The prepared study, or the run's refusal. None if markers must first label it, which is slow."""
    if "markers" in config:
        return None
    if "neighbourhoods" not in config:
        return prepare_study(sources, config)
    placed = place_cells(sources, config)
    return placed.study.with_messages(warnings=placed.warnings)


def _unused_rows_and_counts(inputs: Inputs, draft: Draft, model: ModelChoice) -> list[str]:
    """Lines for the overview, on a wide table's rows of summaries and its whole numbers that have no role."""
    lines = []
    if inputs.summary_rows:
        lines.append(f"the rows {listed(inputs.summary_rows)}, which sum up the others")
    if draft.cell_types:
        used = {*draft.cell_types, *draft.id_columns, *model.covariates, *model.batches}
        used_as_ids = (inputs.row_names, inputs.sheet_id)
        unused = [name for name in draft.frame if name not in used and name not in used_as_ids]
        if whole_numbers := [name for name in unused if holds_counts(draft.frame[name])]:
            lines.append(f"{listed(whole_numbers)}: whole numbers, but not taken as counts of cells")
    return lines
