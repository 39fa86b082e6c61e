"""`glmmcore init`: a commented config, whose covariates have been tried on the cells."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from glmmcore.abundance.cohort import select_cohort
from glmmcore.abundance.config import Config, check_config, settings
from glmmcore.abundance.covariates import code_covariates
from glmmcore.abundance.design import Design
from glmmcore.abundance.gather import from_memory
from glmmcore.abundance.reading.sources import resolve_inputs
from glmmcore.abundance.reading.survey import survey
from glmmcore.abundance.reading.tally import Cells, parse_counts, tally
from glmmcore.abundance.reading.values import listed
from glmmcore.commands import guess
from glmmcore.errors import ConfigError, DataError, DataWarning, GLMMError, warn
from glmmcore.files import write_text

CONTROLS = ("control", "ctrl", "normal", "healthy", "wt", "untreated", "none", "negative", "no", "n")
DONORS_A_TERM = 4
MOST_DONORS_LOST = 0.25


def init(
    files: Sequence[str], donor: str | None, cell_type: str | None, output: str, **table_options: str | None
) -> None:
    if Path(output).exists():
        raise ConfigError(f"{output} exists already. Remove it, or name another file with --output.")
    options = {key: value for key, value in table_options.items() if value is not None}
    entries = [{"path": file, **options} if options else file for file in files]
    sources = resolve_inputs(entries)
    found = survey(sources)
    roles = guess.guess_roles(found.columns, found.is_table, donor, cell_type)
    if roles.cell_type is None and not found.has_expression:
        raise DataError(
            "No column is named like a cell type, and there is no expression to label cells by. "
            f"Choose one with --cell-type, from: {', '.join(found.columns)}."
        )
    chosen, offered = _choose_covariates(found.columns, roles)
    text = _config_text(entries, roles, found.columns, chosen, offered)
    write_text(output, text)
    run = "glmmcore run" if output == "config.yaml" else f"glmmcore run {shlex.quote(output)}"
    print(f"{text}\nWrote {output}. These are guesses: check them, then type `{run}`.")
    if roles.cell_type is None:
        from glmmcore.abundance.markers.label import check_defaults

        try:
            check_defaults(sources[0])
        except DataError as error:
            warn(f"Edit `markers` in {output} before you run it. {error}", DataWarning)


def _choose_covariates(cells: pd.DataFrame, roles: guess.Roles) -> tuple[list[str], dict[str, str]]:
    """The likely covariates that the cohort can bear together, and the rest with a word on each."""
    likely = guess.ranked(roles.covariates, guess.COVARIATE_NAMES) or roles.covariates[:1]
    kept = [roles.donor, *filter(None, [roles.sample]), *likely]
    # The cell type has no bearing on whether a design can be fitted.
    counts = parse_counts(cells[roles.count].values, f"Column {roles.count!r}") if roles.count else None
    trial = tally({name: cells[name].values for name in kept}, counts)
    _doubt(trial, roles, [])
    chosen: list[str] = []
    offered = {}
    for name in roles.covariates:
        try:
            doubt = _doubt(trial, roles, [*chosen, name]) if name in likely else ""
        except GLMMError as error:
            doubt = str(error)
        if doubt is None:
            chosen.append(name)
        else:
            offered[name] = doubt
    return chosen, offered


def _doubt(trial: Cells, roles: guess.Roles, names: list[str]) -> str | None:
    """Why these covariates would make a poor first model, by the workflow's own steps."""
    config = check_config(
        {
            "donor": roles.donor,
            "sample": roles.sample,
            "cell_type": "[any]",
            "covariates": [_covariate(trial.table[name]) for name in names],
            "missing": _missing(trial.table, names),
        },
        required=(),
    )
    frame = trial.table.assign(**{"[any]": "cell", "[cells]": trial.counts})
    study = from_memory(frame, settings.for_reading(config) | {"count": "[cells]"})
    study = code_covariates(
        select_cohort(study, settings.for_cohort(config)), settings.for_covariates(config)
    )
    design = Design(study, [])
    design.check()
    donors = study.donors["kept"]
    if (~donors).mean() > MOST_DONORS_LOST:
        return f"It would leave out {(~donors).sum()} of {len(donors)} donors."
    if len(design.terms) - 1 > max(donors.sum() / DONORS_A_TERM, 1):
        return f"It would make too many terms for {donors.sum()} donors."
    return None


def _covariate(column: pd.Series) -> Config:
    if guess.is_quantity(column):
        return {"column": column.name, "type": "standardised"}
    values = guess.known_values(column)
    controls = [value for control in CONTROLS for value in values if value.casefold() == control]
    return {"column": column.name, "type": "categorical", "reference": [*controls, *values][0]}


def _missing(cells: pd.DataFrame, names: list[str]) -> list[str]:
    return sorted({value for name in names for value in guess.unknown_spellings(cells[name])})


def _config_text(
    entries: Sequence[object],
    roles: guess.Roles,
    cells: pd.DataFrame,
    chosen: list[str],
    offered: dict[str, str],
) -> str:
    def about(name: str) -> str:
        values = list(cells[name].cat.categories)
        if name in roles.covariates and guess.is_quantity(cells[name]):
            known = guess.known_values(cells[name])
            return f"{known[0]} to {known[-1]}"
        return f"{len(values):,} values: {listed(values, 4)}"

    def role(key: str, name: str) -> str:
        return f"{key}: {_yaml(name)}  # {about(name)}"

    lines = ["# Guessed by `glmmcore init` from names and values. Paths start from the folder you run in."]
    lines += ["input:", *(f"  - {_yaml(entry)}" for entry in entries), "output: results", ""]
    lines.append(role("donor", roles.donor))
    if roles.sample:
        lines.append(role("sample", roles.sample))
    else:
        lines.append("sample: null  # name a column if a donor gave several samples")
    if roles.cell_type:
        lines.append(role("cell_type", roles.cell_type))
        lines += [f"# {role('cell_type', name)}" for name in roles.other_cell_types[:8]]
    else:
        lines.append(
            "cell_type: marker_label  # no column is named like a cell type, so markers make this one"
        )
        lines.append("markers: true  # immune, epithelial and stromal; or {sets: {B: [MS4A1, CD79A], ...}}")
    if roles.count:
        lines.append(f"count: {_yaml(roles.count)}  # the cells that each row stands for")
    lines += ["outcomes: all  # or a list of cell types", ""]
    lines += ["# Columns that describe a donor or a sample. Remove a # to add one.", "covariates:"]
    lines += [f"  - {_yaml(_covariate(cells[name]))}  # {about(name)}" for name in chosen]
    for name, doubt in offered.items():
        lines.append(f"  # - {_yaml(_covariate(cells[name]))}  # {about(name)}")
        lines += [f"  #   {' '.join(doubt.split())}"] if doubt else []
    lines += [
        "",
        '# Spellings of "not known", in any column. Such cells and donors are left out, and reported.',
    ]
    lines.append(f"missing: {_yaml(_missing(cells, chosen))}")
    return "\n".join(lines) + "\n"


def _yaml(value: Any) -> str:
    """On one line, quoted wherever YAML would misread it."""
    style = '"' if not str(value).isprintable() or "\\" in repr(value) else None
    options: dict[str, Any] = {
        "allow_unicode": True,
        "sort_keys": False,
        "width": 10**9,
        "default_style": style,
    }
    return yaml.safe_dump([value], default_flow_style=True, **options).strip()[1:-1]
