"""Runs the checks of the design on a draft, and revises the draft for each doubt that they raise.

A doubt becomes a `Prompt`, whose options are revised drafts. The interview then picks one of those.
Each function that asks about a doubt returns such a prompt, and its docstring gives the question.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.checks.nesting import find_nesting
from glmmcore.abundance.config import check_config, settings
from glmmcore.abundance.prepare.cohort import select_cohort
from glmmcore.abundance.prepare.gather import gather
from glmmcore.abundance.study import Doubt
from glmmcore.commands.first_config.columns import describe_values, is_constant_within, n_combinations
from glmmcore.commands.first_config.covariates import (
    ModelChoice,
    ModelChooser,
    is_within_donor_factor,
    missing_spellings,
)
from glmmcore.commands.first_config.draft import SAME_DONOR_ALPHA, Draft
from glmmcore.commands.first_config.flags import Flags
from glmmcore.commands.first_config.inputs import Inputs
from glmmcore.commands.first_config.interview import Interview
from glmmcore.commands.first_config.trial_models import TrialModels
from glmmcore.reading.sources import Source
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import listed
from glmmcore.reading.text.vocabulary import is_called

Options = dict[str, Draft]  # by their descriptions, the likeliest first
Handled = set[tuple[str, str]]  # the kind and the column of each doubt that has been put to the interview


class Prompt(NamedTuple):
    """A question for the interview. If it has one option, that is taken and the text is never shown."""

    text: str
    options: Options


def revise_draft(
    draft: Draft, inputs: Inputs, flags: Flags, interview: Interview
) -> tuple[Draft, ModelChoice]:
    """The final draft and its model, once every doubt has led to a revision or has been let stand."""
    handled: Handled = set()
    draft = _resolve_panels_and_sorting(draft, inputs, flags, interview, handled)
    draft = replace(draft, question=ModelChooser(draft, inputs, flags).ask_for_question(interview))
    while True:
        chooser = ModelChooser(draft, inputs, flags)
        model = chooser.choose()
        for doubt in chain(_design_doubts(draft, model, inputs), _pooling_doubts(chooser, model, handled)):
            if (doubt.kind, doubt.column) in handled:
                continue
            handled.add((doubt.kind, doubt.column))
            revised = interview.choose(*_prompt_for(doubt, draft, chooser, model))
            if revised is not draft:  # the other doubts are of the old draft, so start again
                draft = revised
                break
        else:
            return draft, model


def _resolve_panels_and_sorting(
    draft: Draft, inputs: Inputs, flags: Flags, interview: Interview, handled: Handled
) -> Draft:
    """The draft with any antibody panels or sorted fractions dealt with, before a question is chosen.

    Such a column explains the most of the composition, and must not become the question.
    """
    chooser = ModelChooser(draft, inputs, flags)
    if flags.compare or not chooser.candidates:
        return draft
    likeliest = chooser.candidates[0]
    if likeliest in chooser.candidates_with_control:
        return draft
    # Normal tissue looks as if it were sorted from its tumour, so here the column's name must decide.
    may_be_sorting = (
        not chooser.has_clear_question
        and flags.reference is None
        and not is_called(likeliest, vocabulary.CONDITION_COLUMNS)
    )
    empty_model = ModelChoice()
    for doubt in _design_doubts(draft, empty_model, inputs):
        has_unsorted_value = doubt.kind == kinds.EXPLAINS_COMPOSITION and bool(doubt.values)
        if doubt.kind == kinds.PANELS or (may_be_sorting and has_unsorted_value):
            handled.add((doubt.kind, doubt.column))
            draft = interview.choose(*_prompt_for(doubt, draft, chooser, empty_model))
    return draft


def _design_doubts(draft: Draft, model: ModelChoice, inputs: Inputs) -> list[Doubt]:
    """The doubts of the workflow's own checks of the design, on the columns that are already in memory."""
    if not (draft.cell_type or draft.cell_types) or (draft.is_pseudobulk and not draft.count):
        return []
    keys = {
        "donor": draft.donor_columns,
        "sample": draft.sample or None,
        "cell_type": draft.cell_type,
        "count": draft.count,
        "cell_types": list(draft.cell_types) or None,
        "parents": draft.parents,
        "covariates": list(model.covariates),
        "batch": model.batches,
        "missing": missing_spellings(draft, model),
    }
    config = check_config(keys, required=())
    irrelevant = {*draft.other_cell_types, inputs.row_names} - {*draft.id_columns, None}
    frame = draft.frame.drop(columns=list(irrelevant)).reset_index(drop=True)
    study = gather([Source(inputs.name, data=frame)], settings.for_reading(config))
    # Cells that are counted twice must not stop the checks here, since a revision can fix that.
    return select_cohort(study, settings.for_cohort(config) | {"adds_all_types": False}).doubts


def _pooling_doubts(chooser: ModelChooser, model: ModelChoice, handled: Handled) -> Iterator[Doubt]:
    """A doubt for the likeliest column that tells apart samples which the model takes as replicates.

    It is a generator, so that it sees which of the design's doubts have been handled by its turn.
    """
    draft = chooser.draft
    in_model = [*draft.donor_columns, *model.covariates, *draft.panels]
    for name in chooser.candidates:
        if is_within_donor_factor(draft, name) and not is_constant_within(draft.frame, in_model, name):
            is_decided = (kinds.EXPLAINS_COMPOSITION, name) in handled or name in (
                *draft.left_off,
                *model.batches,
            )
            if not is_decided:
                evidence = f"{name!r} ({describe_values(draft.frame[name])}) tells a donor's samples apart."
                yield Doubt(kinds.POOLED_SAMPLES, name, evidence, "")
            return


def _prompt_for(doubt: Doubt, draft: Draft, chooser: ModelChooser, model: ModelChoice) -> Prompt:
    """What can be done about a doubt. Where nothing can, the only option is the draft as it is."""
    name = doubt.column
    flags = chooser.flags
    match doubt.kind:
        case kinds.EXPLAINS_COMPOSITION | kinds.POOLED_SAMPLES:
            return _ask_about_unused_column(doubt, draft, chooser, model)
        case kinds.CLUSTERED_DONORS:
            return _ask_about_clustered_donors(doubt, draft, chooser, model)
        case kinds.NOT_A_CELL_TYPE:
            return _ask_about_false_types(doubt, draft)
        case kinds.NESTED_GATES:
            return _ask_about_gates(doubt, draft)
        case kinds.DENOMINATOR if draft.cell_types or doubt.values:
            return _ask_about_denominator(doubt, draft)
        case kinds.PANELS if name != flags.compare and name not in draft.panels:
            return _ask_about_panels(doubt, draft)
        case kinds.SUMMARY_ROW:
            return Prompt("", {"leave them out": draft.with_filter(name, "drop", doubt.values)})
        case kinds.UNASSIGNED_ID:
            return ask_about_unassigned(draft, name, doubt.values)
        case kinds.REUSED_ID if name not in draft.donor_columns:
            return _ask_about_reused_ids(doubt, draft)
        case kinds.LOST_DONORS if name != model.question and name not in flags.columns:
            return _ask_about_lost_donors(doubt, draft)
    return Prompt("", {"let it stand": draft})


def ask_about_unassigned(draft: Draft, column: str, suspects: list[str]) -> Prompt:
    """Whether to drop the `suspects`, which are ids that may name no one.

    Dropping is the first option for ids such as `Doublet`. It is so for all the suspects if some other column
    varies within a suspect, yet is constant within every other id.
    """
    frame = draft.frame
    is_suspect = frame[column].isin(suspects)
    spans_groups = any(
        is_constant_within(frame[~is_suspect], [column], name)
        and not is_constant_within(frame[is_suspect], [column], name)
        for name in frame.columns.difference(list(filter(None, draft.reserved)))
    )
    likely = suspects if spans_groups else vocabulary.matching_names(suspects, vocabulary.UNASSIGNED_IDS)

    def leave_out(ids: list[str]) -> Options:
        return {
            f"doublets or unassigned cells, so leave out {listed(ids)}": draft.with_filter(
                column, "drop", ids
            )
        }

    options = {"like the others": draft} | leave_out(suspects)
    if likely:
        options = leave_out(likely) | options
    ordinary = describe_values(frame.loc[~is_suspect, column])
    return Prompt(f"{column!r} has {ordinary}. What about {listed(suspects)}?", options)


def _ask_about_false_types(doubt: Doubt, draft: Draft) -> Prompt:
    """Whether to drop a total, or measurements, from the cell types."""
    options = {"no cell type, and left out": _without_types(draft, doubt.values)}
    if not doubt.is_sure:
        options["counts of cells like the others"] = draft
    return Prompt(f"{doubt.evidence} What {'are they' if len(doubt.values) > 1 else 'is it'}?", options)


def _without_types(draft: Draft, names: list[str]) -> Draft:
    """The draft without these cell types, which are labels of a long table or columns of a wide one."""
    if draft.cell_type:
        return draft.with_filter(draft.cell_type, "drop", names)
    left_off = {**draft.left_off, **dict.fromkeys(names, "It holds whole numbers, but is no cell type.")}
    return replace(
        draft, cell_types=[name for name in draft.cell_types if name not in names], left_off=left_off
    )


def _ask_about_gates(doubt: Doubt, draft: Draft) -> Prompt:
    """Whether the counts are gates, and whether to trust the parents that only the counts suggest."""
    parents = doubt.parents
    guessed = doubt.values
    if draft.cell_types:  # staining controls are not analysed, but show best which gate empties with which
        nesting = find_nesting(draft.wide_counts())
        if nesting is not None and nesting.parents.keys() >= parents.keys():
            parents = nesting.parents
            guessed = nesting.guessed

    as_gates = replace(draft, parents=parents)
    if guessed:
        guesses = ", ".join(f"{gate!r} in {parents[gate]!r}" for gate in guessed[:8])
        options = {f"gates, whose counts put {guesses}": as_gates}
        if by_name := {gate: parent for gate, parent in parents.items() if gate not in guessed}:
            options["gates, but only where one name extends another"] = replace(draft, parents=by_name)
    else:
        options = {"gates, each inside the one that its name extends": as_gates}
    if not doubt.is_sure:
        options["separate cell types, which share no cell"] = draft
    return Prompt(f"{doubt.evidence} What are the counts?", options)


def _ask_about_denominator(doubt: Doubt, draft: Draft) -> Prompt:
    """Whether the counts are shares of a total, or of their own sum."""
    total = doubt.column
    gates = list(dict.fromkeys([total, *draft.cell_types])) if draft.cell_types else []
    options = {
        f"of {total!r}": replace(draft, cell_types=gates, parents=doubt.parents),
        f"of their own sum, without {total!r}": _without_types(draft, [total]),
    }
    if doubt.values:
        options[f"of the sum of all, since {total!r} is a cell type too"] = draft
    return Prompt(f"{doubt.evidence} What is each count a share of?", options)


def _ask_about_panels(doubt: Doubt, draft: Draft) -> Prompt:
    """Whether to analyse every panel apart, or only one of them."""
    name = doubt.column
    left_off = {**draft.left_off, name: "Its values have cell types of their own, and cannot be compared."}
    by_panel = replace(draft, panels={name: doubt.values}, left_off=left_off)
    options = {f"test each type as a share of the cells with its own {name!r}": by_panel}
    for panel in doubt.values:
        options[f"analyse only {panel!r}"] = draft.with_filter(name, "keep", [panel])
    return Prompt(f"{doubt.evidence} What should be done?", options)


def _ask_about_reused_ids(doubt: Doubt, draft: Draft) -> Prompt:
    """Whether an id with two sexes or genotypes is two donors.

    A single donor is the first option if the samples of one id are alike in composition.
    """
    name = doubt.column
    split = replace(
        draft,
        donor_qualifiers=[*draft.donor_qualifiers, name],
        sample=[column for column in draft.sample if column != name],
    )
    different = {"different individuals, whose ids were used again": split}
    same = {"one individual": draft}
    test = draft.test_composition(draft.frame[draft.donor], adjusting_for=draft.frame[name])
    options = same | different if test.p_value < SAME_DONOR_ALPHA else different | same
    return Prompt(f"{doubt.evidence} What is such an id?", options)


def _ask_about_lost_donors(doubt: Doubt, draft: Draft) -> Prompt:
    """Whether to keep a covariate or a batch, or the donors for whom it is not known."""
    left_off = {**draft.left_off, doubt.column: f"It is not known for {listed(doubt.values)}."}
    options = {
        f"adjust for it, without those {len(doubt.values)}": draft,
        "keep every donor, and do not adjust for it": replace(draft, left_off=left_off),
    }
    return Prompt(f"{doubt.evidence} Which matters more?", options)


def _ask_about_clustered_donors(
    doubt: Doubt, draft: Draft, chooser: ModelChooser, model: ModelChoice
) -> Prompt:
    """Whether a column that groups similar donors is the true donor, a batch, a covariate or nothing."""
    name = doubt.column
    flags = chooser.flags
    donor_text = f"the donor, as a patient or a cell line is, and each {draft.donor!r} is a sample of it"
    as_donor = {donor_text: _with_new_donor(draft, name)}
    batch_text = "something that donors share, such as a litter or a run"
    as_batch = {batch_text: replace(draft, batches=[*draft.batches, name])}
    as_covariate = _option_of_covariate(draft, chooser.inputs, model, name)
    as_nothing = {"nothing to allow for": draft}

    if is_called(name, (*vocabulary.CONDITION_COLUMNS, *vocabulary.COVARIATE_COLUMNS)):
        likeliest = as_covariate if as_covariate and not flags.names_covariates else as_nothing
    elif flags.donor or is_called(draft.donor, vocabulary.PERSON) or is_called(name, vocabulary.BATCH):
        likeliest = as_batch
    else:
        likeliest = as_donor if _may_be_individuals(draft, name, model.question) else as_batch
    return Prompt(
        f"{doubt.evidence} What is {name!r}?", likeliest | as_donor | as_batch | as_covariate | as_nothing
    )


def _with_new_donor(draft: Draft, name: str) -> Draft:
    """The draft with this column as its donor, and with the same samples as before."""
    sample_suffices = draft.sample and is_constant_within(draft.frame, [name, *draft.sample], draft.donor)
    sample = draft.sample if sample_suffices else draft.id_columns
    return replace(draft, donor=name, donor_qualifiers=(), sample=sample)


def _may_be_individuals(draft: Draft, name: str, question: str | None) -> bool:
    """Whether the column's values could be individuals, which they always could without a question.

    Each must lie in one group of the question, or they must average at most two samples in a group.
    """
    frame = draft.frame
    if question is None or is_constant_within(frame, [name], question):
        return True
    return n_combinations(frame, draft.id_columns) / n_combinations(frame, [name, question]) <= 2


def _ask_about_unused_column(doubt: Doubt, draft: Draft, chooser: ModelChooser, model: ModelChoice) -> Prompt:
    """Whether to adjust for a column, to ignore it, or to keep only its unsorted samples."""
    name = doubt.column
    adjust = _option_of_covariate(draft, chooser.inputs, model, name)
    ignore = {"leave it out of the model": draft}
    # Beside a clear question, a column that was not seen to matter is only offered.
    is_only_offered = chooser.flags.names_covariates or (
        doubt.kind == kinds.POOLED_SAMPLES and chooser.has_clear_question
    )
    options = ignore | adjust if is_only_offered else adjust | ignore
    if doubt.values:
        text = f"analyse only {doubt.values[0]!r}, which the others seem to be sorted from"
        options = {text: draft.with_filter(name, "keep", doubt.values)} | options
    return Prompt(f"{doubt.evidence} What should be done about {name!r}?", options)


def _option_of_covariate(draft: Draft, inputs: Inputs, model: ModelChoice, name: str) -> Options:
    """The option to adjust for a column. There is none if the model would be poor, or impossible."""
    sample = draft.sample if draft.is_sample_level(name) else [*draft.sample, name]
    adjusted = replace(draft, sample=sample, adjusted_for=[*draft.adjusted_for, name])
    if TrialModels(adjusted, inputs.orders).objection([*model.covariates, name]):
        return {}
    return {"allow for it as a covariate": adjusted}
