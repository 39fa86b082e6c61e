"""The checks that only `init` makes, of a draft and its model. They report as the study's checks do."""

from collections.abc import Iterable
from dataclasses import replace

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.study import Doubt
from glmmcore.commands.first_config.columns import (
    MOST_LEVELS,
    is_condition,
    is_constant_within,
    is_quantity,
    known_values,
)
from glmmcore.commands.first_config.covariates import ModelChoice
from glmmcore.commands.first_config.draft import Draft
from glmmcore.commands.first_config.inputs import Inputs
from glmmcore.errors import DataError
from glmmcore.reading.sources import Source
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import listed
from glmmcore.reading.text.vocabulary import is_called

VERY_FEW_DONORS = 3  # with no more, any column that differs in every donor may have been meant as the groups


def check_replicated(draft: Draft, names: Iterable[str]) -> list[Doubt]:
    """A doubt for the first of these columns that reads as a condition, and has one donor in each group.

    With VERY_FEW_DONORS or fewer, it need not read as a condition.
    """
    frame = draft.frame
    n_donors = len(frame.drop_duplicates(draft.donor_columns))
    for name in names:
        column = frame[name]
        if (
            1 < n_donors == column.nunique() <= MOST_LEVELS
            and is_constant_within(frame, draft.donor_columns, name)
            and (
                n_donors <= VERY_FEW_DONORS
                or is_condition(column)
                or is_called(name, vocabulary.CONDITION_COLUMNS)
            )
        ):
            evidence = (
                f"Each group of {name!r} ({listed(known_values(column), 4)}) has one donor, so nothing can "
                "be tested: a difference between the groups cannot be told from one between donors."
            )
            advice = "If a sample pools several donors, name the column that tells them apart with --donor."
            return [Doubt(kinds.UNREPLICATED, name, evidence, advice)]
    return []


def check_has_question(draft: Draft, model: ModelChoice) -> list[Doubt]:
    """A doubt if the model has no covariate. It says so if the reason is a lack of replicates."""
    if model.covariates:
        return []
    frame = draft.frame
    groups = [
        name
        for name in frame.select_dtypes("category")
        if name not in draft.reserved and not is_called(name, vocabulary.IDS) and not is_quantity(frame[name])
    ]
    if is_condition(frame[draft.donor]):  # the donors' own names are the groups, such as `control`
        groups.append(draft.donor)
    if unreplicated := check_replicated(draft, groups):
        return [replace(unreplicated[0], kind=kinds.NO_QUESTION)]  # the user did not ask for that comparison
    evidence = "No column can be compared, so this config tests nothing."
    advice = (
        "Give a sheet of covariates with --donor-table, or take a group from the samples' names with "
        "`name_pattern`."
    )
    return [Doubt(kinds.NO_QUESTION, "", evidence, advice)]


def check_has_labels_or_question(draft: Draft, model: ModelChoice, inputs: Inputs) -> list[Doubt]:
    """A doubt if there is only an embedding, whose neighbourhoods need a question, and there is none."""
    if not draft.embedding or inputs.has_expression:
        return []
    evidence = f"{inputs.name} has an embedding and no labels."
    return [
        Doubt(kinds.NOTHING_TO_TEST, "", evidence, doubt.text) for doubt in check_has_question(draft, model)
    ]


def check_cautions(model: ModelChoice) -> list[Doubt]:
    """A doubt for each covariate that is switched on in spite of a caution."""
    return [
        Doubt(kinds.POOR_COVARIATE, name, f"{name!r} is switched on, with a caution.", caution)
        for name, caution in model.covariates.items()
        if caution
    ]


def check_type_names(draft: Draft) -> list[Doubt]:
    """A doubt if a wide table's columns of counts are mostly numbered like samples."""
    if not draft.cell_types or draft.parents or vocabulary.likeness_to_cell_types(draft.cell_types) >= -0.5:
        return []
    evidence = f"{listed(draft.cell_types, 3)} were taken as cell types, but read like samples."
    return [Doubt(kinds.TYPES_LIKE_SAMPLES, "", evidence, "Check them.")]


def check_default_markers(source: Source, config_path: str) -> list[Doubt]:
    """A doubt if the run could not label this file's cells by the default markers."""
    from glmmcore.abundance.markers.label import check_defaults

    try:
        check_defaults(source)
    except DataError as error:
        text = f"Edit `markers` in {config_path} before you run it. {error}"
        return [Doubt(kinds.UNUSABLE_MARKERS, "", text, "")]
    return []
