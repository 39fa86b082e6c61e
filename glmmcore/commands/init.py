"""`glmmcore init`: a commented config, which has been tried on the data."""

import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from glmmcore.abundance.config import check_config
from glmmcore.abundance.config.text import read_text
from glmmcore.commands import question
from glmmcore.commands.question import Choice, choose_covariates
from glmmcore.commands.roles import Roles, guess_roles, is_constant
from glmmcore.commands.survey import Given, Survey, survey
from glmmcore.errors import ConfigError, DataError, DataWarning, warn
from glmmcore.files import write_text
from glmmcore.reading.sources import resolve_inputs, resolve_table
from glmmcore.reading.tables import TOTAL
from glmmcore.reading.values import listed
from glmmcore.reading.vocabulary import likeness_to_cell_types
from glmmcore.reading.wide import holds_counts


def init(
    files: Sequence[str],
    output: str,
    donor_table: str | None,
    sheet: str | None,
    encoding: str | None,
    decimal: str | None,
    **columns: Any,
) -> None:
    if Path(output).exists():
        raise ConfigError(f"{output} exists already. Remove it, or name another file with --output.")
    options = {"sheet": sheet, "encoding": encoding, "decimal": decimal}
    options = {key: value for key, value in options.items() if value is not None}
    entries = [{"path": file, **options} if options else file for file in files]
    sources, given = resolve_inputs(entries), Given(**columns)
    found = survey(
        sources, given, None if donor_table is None else resolve_table(donor_table, "--donor-table")
    )
    roles = guess_roles(found, given)
    needs_markers = roles.cell_type is None and not found.cell_types
    if needs_markers and not found.has_expression:
        raise DataError(
            "No column is named like a cell type, and there is no expression to label cells by. "
            f"Choose one with --cell-type, from: {', '.join(found.frame)}."
        )
    choice = choose_covariates(found, roles, given)
    lines = [*_file_lines(entries, donor_table), "", *_role_lines(found, roles), ""]
    text = "\n".join([*lines, *_covariate_lines(found, roles, choice)]) + "\n"
    warnings = (
        [] if needs_markers else question.prepare(sources, check_config(read_text(text, output))).warnings
    )
    write_text(output, text)

    run = "glmmcore run" if output == "config.yaml" else f"glmmcore run {shlex.quote(output)}"
    asked = f"The question is {next(iter(choice.on))!r}; --compare names another. " if choice.on else ""
    print(f"{text}\nWrote {output}. {asked}These are guesses: check them, then type `{run}`.")
    warnings += [f"{name!r} is switched on, with a caution. {why}" for name, why in choice.on.items() if why]
    if found.cell_types and likeness_to_cell_types(found.cell_types) < -0.5:
        warnings.append(
            f"{listed(found.cell_types, 3)} were taken as cell types, but read like samples. Check them."
        )
    if not choice.on:
        warnings.append(
            "No column can be compared, so this config tests nothing. Give a sheet of covariates with "
            "--donor-table, or take a group from the samples' names with `name_pattern`."
        )
    if needs_markers:
        from glmmcore.abundance.markers.label import check_defaults

        try:
            check_defaults(sources[0])
        except DataError as error:
            warnings.append(f"Edit `markers` in {output} before you run it. {error}")
    for warning in warnings:
        warn(warning, DataWarning, "study")


def _file_lines(entries: Sequence[object], donor_table: str | None) -> list[str]:
    return [
        "# Guessed by `glmmcore init` from names and values. Paths start from the folder you run in.",
        "input:",
        *(f"  - {_yaml(entry)}" for entry in entries),
        *([f"donor_table: {_yaml(donor_table)}"] if donor_table else []),
        "output: results",
    ]


def _role_lines(found: Survey, roles: Roles) -> list[str]:
    frame = roles.frame

    def role(key: str, name: str) -> str:
        origin = "the row names, " if name == found.row_names else ""
        return f"{key}: {_yaml(name)}  # {origin}{_values(frame[name])}"

    lines = [role("donor", roles.donor)]
    if len(roles.sample) == 1:
        lines.append(role("sample", roles.sample[0]))
    elif roles.sample:
        lines.append(f"sample: {_yaml(roles.sample)}  # together, these tell a donor's samples apart")
    else:
        lines.append("sample: null  # name a column if a donor gave several samples")
    if roles.name_pattern:
        made = listed(re.compile(roles.name_pattern).groupindex)
        lines.append(f"name_pattern: '{roles.name_pattern}'  # takes {made} from each sample's name")
    if found.cell_types:
        lines += ["", "# The counts of cells. Remove any that is a covariate, and add any that is missing."]
        lines.append(f"cell_types: {_yaml(found.cell_types)}")
        others = [name for name in frame if name not in (*found.cell_types, *roles.unit, found.row_names)]
        if unclear := [name for name in others if holds_counts(frame[name])]:
            lines.append(
                f"# These hold whole numbers too, but were not taken as counts: {listed(unclear, 100)}."
            )
    elif roles.cell_type:
        lines.append(role("cell_type", roles.cell_type))
        lines += [f"# {role('cell_type', name)}" for name in roles.other_cell_types]
    else:
        lines.append(
            "cell_type: marker_label  # no column is named like a cell type, so markers make this one"
        )
        lines.append("markers: true  # immune, epithelial and stromal; or {sets: {B: [MS4A1, CD79A], ...}}")
    if roles.count:
        lines.append(f"count: {_yaml(roles.count)}  # the cells that each row stands for")
        margins = [
            {"column": name, "drop": totals}
            for name in filter(None, [*roles.unit, roles.cell_type])
            if (totals := list(filter(TOTAL.fullmatch, frame[name].cat.categories)))
        ]
        lines += [f"filters: {_yaml(margins)}  # these rows add up the others"] if margins else []
    return [*lines, "outcomes: all  # or a list of cell types"]


def _covariate_lines(found: Survey, roles: Roles, choice: Choice) -> list[str]:
    frame = roles.frame
    lines = [
        "# Columns that describe a donor or a sample, the question first. Remove a # to add one.",
        "covariates:",
    ]
    for mark, covariates in (("", choice.on), ("# ", choice.off)):
        for name, remark in covariates.items():
            entry = question.covariate_entry(frame[name], found.orders.get(name, []))
            lines.append(
                f"  {mark}- {_yaml(entry)}  # {_values(frame[name], entry['type'] == 'standardised')}"
            )
            lines += [f"  #   {' '.join(remark.split())}"] if remark else []
    mentioned = {
        *choice.on,
        *choice.off,
        *choice.batches,
        *roles.unit,
        roles.cell_type,
        roles.count,
        *roles.other_cell_types,
    }
    others = [name for name in frame if name not in (*mentioned, *found.cell_types, found.row_names)]
    within = [name for name in others if not is_constant(frame, roles.unit, name)]
    if within:
        lines.append(f"# These vary within a sample: {listed(within, 100)}.")
    if rest := [name for name in others if name not in within]:
        lines.append(f"# These are ids, or have one value or too many: {listed(rest, 100)}.")
    return [
        *lines,
        *_batch_lines(frame, choice),
        "",
        '# Spellings of "not known", in any column. Such cells and donors are left out, and reported.',
        f"missing: {_yaml(question.unknown_spellings(frame, list(choice.on)))}",
    ]


def _batch_lines(frame: pd.DataFrame, choice: Choice) -> list[str]:
    """Only the likeliest is switched on, since such columns often repeat one another."""
    if not choice.batches:
        return []
    lines = [
        "",
        "# Cells that were processed together. Each column gets a random effect, and so should be technical.",
        "batch:",
    ]
    first = next((name for name, reason in choice.batches.items() if not reason), None)
    for name, reason in choice.batches.items():
        lines.append(f"  {'# ' * (name != first)}- {_yaml(name)}  # {_values(frame[name])}")
        lines += [f"  #   {reason}"] if reason else []
    return lines


def _values(column: pd.Series, as_range: bool = False) -> str:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return f"{column.min():g} to {column.max():g}"
    values = question.known_values(column)
    return f"{values[0]} to {values[-1]}" if as_range else f"{len(values):,} values: {listed(values, 4)}"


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
