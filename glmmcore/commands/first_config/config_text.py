"""Writes the text of a first config, with a comment on each guess."""

import re
import textwrap
from collections.abc import Sequence

import pandas as pd

from glmmcore.abundance.config.lines import as_yaml
from glmmcore.commands.first_config.columns import describe_values
from glmmcore.commands.first_config.covariates import ModelChoice, missing_spellings
from glmmcore.commands.first_config.draft import Draft
from glmmcore.commands.first_config.inputs import Inputs
from glmmcore.commands.first_config.trial_models import covariate_entry
from glmmcore.commands.terminal import printable
from glmmcore.reading.reshape.count_columns import holds_counts
from glmmcore.reading.text.values import listed

COMMENT_WIDTH = 110


def config_text(
    input_entries: Sequence[object],
    donor_table: str | None,
    inputs: Inputs,
    draft: Draft,
    model: ModelChoice,
    assumptions: list[str],
) -> str:
    """The whole file. The `assumptions` that no user confirmed stand at its top, to be checked."""
    lines = [
        "# Guessed by `glmmcore init` from names and values. Paths start from the folder you run in.",
        *(line for assumption in assumptions for line in _comment(assumption, "# CHECK: ")),
        "input:",
        *(f"  - {as_yaml(entry)}" for entry in input_entries),
        *([f"donor_table: {as_yaml(donor_table)}"] if donor_table else []),
        "output: results",
        "",
        *_id_lines(inputs, draft),
        *_cell_type_lines(inputs, draft),
        *_filter_lines(draft),
        *_outcome_lines(draft),
        "",
        *_covariate_lines(inputs, draft, model),
        *_other_column_lines(inputs, draft, model),
        *_question_lines(model),
        *_batch_lines(draft.frame, model),
        "",
        '# Spellings of "not known", in any column. Such cells and donors are left out, and reported.',
        f"missing: {as_yaml(missing_spellings(draft, model))}",
        "",
        "# Does a finding rest on one donor? Refit without those who could change one, or all, or none.",
        "leave_one_out: needed",
        "",
        *_gene_lines(inputs, draft, model),
        *_neighbourhood_lines(draft),
        "# The cell types that get figures of their own: those with findings, all, or none.",
        "figures: {each_type: findings}",
    ]
    return "\n".join(lines) + "\n"


def _comment(text: str, prefix: str) -> list[str]:
    """The text as lines of a comment. A line break in a user's label must not end the comment."""
    return textwrap.wrap(
        printable(text),
        COMMENT_WIDTH,
        initial_indent=prefix,
        subsequent_indent="#   ",
        break_long_words=False,
    )


def _role_line(key: str, names: Sequence[str], inputs: Inputs, draft: Draft) -> str:
    """The config's line that names the column, or the columns, of a role such as `donor`.

    With one column, a comment shows some of its values.
    """
    if len(names) > 1:
        return f"{key}: {as_yaml(list(names))}  # together, these tell the {key}s apart"
    origin = "the row names, " if names[0] == inputs.row_names else ""
    return f"{key}: {as_yaml(names[0])}  # {origin}{describe_values(draft.frame[names[0]])}"


def _id_lines(inputs: Inputs, draft: Draft) -> list[str]:
    """The lines of `donor`, `sample` and any `name_pattern`."""
    lines = [_role_line("donor", draft.donor_columns, inputs, draft)]
    if draft.sample:
        lines.append(_role_line("sample", draft.sample, inputs, draft))
    else:
        lines.append("sample: null  # name a column if a donor gave several samples")
    if draft.name_pattern:
        columns = listed(re.compile(draft.name_pattern).groupindex)
        lines.append(f"name_pattern: '{draft.name_pattern}'  # takes {columns} from each sample's name")
    return lines


def _cell_type_lines(inputs: Inputs, draft: Draft) -> list[str]:
    """The lines that say where the cell types come from, how they nest, and how they are counted."""
    if draft.cell_types:
        lines = _wide_table_lines(inputs, draft)
    elif draft.cell_type:
        lines = [_role_line("cell_type", [draft.cell_type], inputs, draft)]
        lines += [f"# {_role_line('cell_type', [name], inputs, draft)}" for name in draft.other_cell_types]
    elif draft.embedding:
        return _embedding_lines(inputs, draft.embedding)
    else:
        lines = [
            "cell_type: marker_label  # no column reads like cell types, so markers make this one",
            "markers: true  # immune, epithelial and stromal; or {sets: {B: [MS4A1, CD79A], ...}}",
        ]
    if lineages := draft.lineage_columns():
        # The shares of just two lineages add up to 1, so such a tree is offered and not switched on.
        prefix = "# " if draft.frame[lineages[-1]].nunique() < 3 else ""
        lines.append(
            "# Coarser labels. With them, each lineage and type is reported as a share of its parent."
        )
        lines.append(f"{prefix}lineages: {as_yaml(lineages)}")
    if draft.count:
        lines.append(f"count: {as_yaml(draft.count)}  # the cells that each row stands for")
    if draft.parents:
        lines += ["# Each gate, and the one that holds it. It is tested as a share of that.", "parents:"]
        # Each pair is written as a mapping of its own, less the braces.
        lines += [f"  {as_yaml({gate: parent})[1:-1]}" for gate, parent in draft.parents.items()]
    return lines


def _wide_table_lines(inputs: Inputs, draft: Draft) -> list[str]:
    lines = [
        "",
        "# The counts of cells. Remove any that is a covariate, and add any that is missing.",
        f"cell_types: {as_yaml(list(draft.cell_types))}",
    ]
    used = {*draft.cell_types, *draft.id_columns, inputs.row_names}
    if unused := [name for name in draft.frame if name not in used and holds_counts(draft.frame[name])]:
        lines.append(f"# These hold whole numbers too, but were not taken as counts: {listed(unused, 100)}.")
    return lines


def _embedding_lines(inputs: Inputs, embedding: str) -> list[str]:
    lines = [
        "# No column reads like cell types, so cell states are tested in the embedding.",
        f"neighbourhoods: true  # in {as_yaml(embedding)}",
    ]
    if inputs.has_expression:
        lines.append("# To label the cells by their markers too, remove the # from the next two lines.")
        lines += ["# cell_type: marker_label", "# markers: true"]
    return lines


def _filter_lines(draft: Draft) -> list[str]:
    return ["filters:", *(f"  - {as_yaml(rule)}" for rule in draft.filters)] if draft.filters else []


def _outcome_lines(draft: Draft) -> list[str]:
    """The lines of `outcomes`, which a study of neighbourhoods alone does not have."""
    if draft.embedding:
        return []
    outcomes = [{"among": {name: [panel]}} for name, panels in draft.panels.items() for panel in panels]
    if not outcomes:
        return ["outcomes: all  # or a list of cell types"]
    return [
        "outcomes:  # each type as a share of its own panel",
        *(f"  - {as_yaml(outcome)}" for outcome in outcomes),
    ]


def _covariate_lines(inputs: Inputs, draft: Draft, model: ModelChoice) -> list[str]:
    """The lines of `covariates`, with those that are only offered as comments."""
    lines = [
        "# Columns that describe a donor or a sample, the question first. Remove a # to add one.",
        "covariates:",
    ]
    for prefix, covariates in (("", model.covariates), ("# ", model.offered_covariates)):
        for name, remark in covariates.items():
            column = draft.frame[name]
            reference = model.reference if name == model.question else None
            entry = covariate_entry(column, inputs.orders.get(name, []), reference)
            values = describe_values(column, as_range=entry["type"] == "standardised")
            lines.append(f"  {prefix}- {as_yaml(entry)}  # {values}")
            if remark:
                lines.append(f"  #   {' '.join(remark.split())}")
    return lines


def _other_column_lines(inputs: Inputs, draft: Draft, model: ModelChoice) -> list[str]:
    """Comments that list the columns which no other line names, and say why they are no covariates."""
    mentioned = {
        *model.covariates,
        *model.offered_covariates,
        *model.batches,
        *model.offered_batches,
        *draft.id_columns,
        *draft.reserved,
        *draft.lineage_columns(),
        inputs.row_names,
    }
    unmentioned = [name for name in draft.frame if name not in mentioned]
    varying = [name for name in unmentioned if not draft.is_sample_level(name)]
    of_samples = [name for name in unmentioned if name not in varying]
    lines = []
    if varying:
        lines.append(f"# These vary within a sample: {listed(varying, 100)}.")
    if of_samples:
        lines.append(f"# These are ids, or have one value or too many: {listed(of_samples, 100)}.")
    return lines


def _question_lines(model: ModelChoice) -> list[str]:
    if not model.covariates:
        return []
    return [
        "# A number may have a `unit`, or `type: curve`. A group may have an `order` and `colours`.",
        "# What the report is about. The other covariates are adjusted for.",
        f"question: {as_yaml([model.question])}",
    ]


def _batch_lines(frame: pd.DataFrame, model: ModelChoice) -> list[str]:
    """The lines of `batch`, with those that are only offered as comments."""
    if not model.batches and not model.offered_batches:
        return []
    lines = [
        "",
        "# Cells that were processed together. Each column gets a random effect, and so should be technical.",
        "batch:",
        *(f"  - {as_yaml(name)}  # {describe_values(frame[name])}" for name in model.batches),
    ]
    for name, objection in model.offered_batches.items():
        lines.append(f"  # - {as_yaml(name)}  # {describe_values(frame[name])}")
        if objection:
            lines.append(f"  #   {objection}")
    return lines


def _gene_lines(inputs: Inputs, draft: Draft, model: ModelChoice) -> list[str]:
    """The lines of `genes`, which is switched on for pseudobulk and offered for single cells."""
    if not (inputs.raw_counts and model.covariates):
        return []
    if draft.is_pseudobulk:
        return ["# Each row sums a sample's cells of one type, so the genes are tested.", "genes: true", ""]
    offer = (
        f"There are raw counts in {inputs.raw_counts!r}. To test the genes within each type, remove the #."
    )
    return [*_comment(offer, "# "), "# genes: true", ""]


def _neighbourhood_lines(draft: Draft) -> list[str]:
    """An offer of `neighbourhoods`, where the rows are single cells and it is not on already."""
    if draft.is_pseudobulk or draft.count or draft.cell_types or draft.embedding:
        return []
    return [
        "# With an embedding or expression, cell states can be tested without their labels.",
        "# neighbourhoods: true",
        "",
    ]
