"""Chooses the question, which is the covariate of interest, and the other covariates and the batches."""

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from glmmcore.abundance.limits import MAX_LEVELS
from glmmcore.commands.first_config.columns import (
    MOST_LEVELS,
    column_options,
    fraction_known,
    is_constant_within,
    is_quantity,
    known_values,
    unknown_spellings,
)
from glmmcore.commands.first_config.draft import Draft
from glmmcore.commands.first_config.flags import Flags
from glmmcore.commands.first_config.inputs import Inputs
from glmmcore.commands.first_config.interview import Interview
from glmmcore.commands.first_config.trial_models import TrialModels
from glmmcore.errors import ConfigError, closest_names
from glmmcore.reading.text import spelling, vocabulary
from glmmcore.reading.text.values import numbers_of
from glmmcore.reading.text.vocabulary import control_levels, is_called

# Two of a column's groups need so many donors each, for its name to rank it high as the question. A paired
# design needs so many donors with samples in several groups.
FEWEST_DONORS = 3
MOST_TRIED = 10  # candidates for the question, since each trial prepares a study
USUAL_COVARIATES = (
    *vocabulary.CONDITION_COLUMNS[:1],
    *vocabulary.COVARIATE_COLUMNS,
)  # such as a diagnosis, age and sex


@dataclass(frozen=True)
class ModelChoice:
    """The covariates and batches that the config switches on, and those that it offers in comments."""

    covariates: dict[str, str] = field(default_factory=dict)  # the question first; each with any caution
    offered_covariates: dict[str, str] = field(default_factory=dict)  # each with any reason that it is off
    batches: list[str] = field(default_factory=list)
    offered_batches: dict[str, str] = field(default_factory=dict)  # each with any reason that it is off
    reference: str | None = None  # of the question, where the user has named one

    @property
    def question(self) -> str | None:
        return next(iter(self.covariates), None)


class ModelChooser:
    """Chooses the model of one draft."""

    def __init__(self, draft: Draft, inputs: Inputs, flags: Flags) -> None:
        self.draft = draft
        self.inputs = inputs
        self.flags = flags
        self.trials = TrialModels(draft, inputs.orders)
        taken = {*draft.reserved, inputs.row_names, inputs.sheet_id, *flags.batch, *draft.batches}
        self.free_columns = [name for name in draft.frame.select_dtypes("category") if name not in taken]

    @cached_property
    def candidates(self) -> list[str]:
        """The columns that could be covariates, the likeliest question first."""
        draft = self.draft
        frame = draft.frame
        samples = frame.drop_duplicates(draft.id_columns)
        totals = sum(numbers_of(frame[name].values) for name in draft.cell_types)

        def could_be_covariate(name: str) -> bool:
            column = frame[name]
            if is_called(name, (*vocabulary.IDS, *vocabulary.TOTAL, *vocabulary.COUNT)):
                return False
            if draft.cell_types and (numbers_of(column.values) == totals).all():
                return False
            is_factor = 2 <= len(known_values(column)) <= min(MAX_LEVELS, len(samples) - 1)
            return (is_factor or is_quantity(column)) and draft.is_sample_level(name)

        names = list(filter(could_be_covariate, self.free_columns))
        coarse = [name for name in names if frame[name].nunique() <= 3][:MOST_TRIED]

        def subdivides_another(name: str) -> bool:
            """Whether the column is nested in one of few values, as cell lines are in genotypes."""
            return name not in coarse and any(
                is_constant_within(samples, [name], column) for column in coarse
            )

        return sorted(names, key=lambda name: _rank_as_question(draft, name, subdivides_another(name)))

    @property
    def candidates_with_control(self) -> list[str]:
        frame = self.draft.frame
        return [name for name in self.candidates if control_levels(known_values(frame[name]), surely=True)]

    @property
    def has_clear_question(self) -> bool:
        """Whether the user named the question, or only the likeliest has a control, or it has no rival."""
        if self.flags.compare:
            return True
        if self.flags.reference is not None:  # the question is then whichever column has that level
            return False
        return len(self.candidates) < 2 or self.candidates_with_control == self.candidates[:1]

    def ask_for_question(self, interview: Interview) -> str | None:
        """The question that the interview picks. None if it is clear already, or if no column will do.

        A column's name, such as `disease`, decides which is offered first, but does not settle the choice.
        """
        if self.has_clear_question:
            return None
        draft = self.draft
        taken = (*self.flags.adjust, *draft.adjusted_for, *draft.left_off)
        names = [name for name in self.candidates if name not in taken]
        if self.flags.reference is not None:
            names = self._having_level(self.flags.reference, names)
        else:
            names = [name for name in names if not is_called(name, vocabulary.BATCH)]
            with_control = self.candidates_with_control
            if names and names[0] in with_control:
                names = [name for name in names if name in with_control]
            names = [name for name in names[:MOST_TRIED] if not self.trials.refusal_and_caution([name])[0]]
        if not names:
            return None

        # Two columns that make the same groups ask the same question.
        samples = draft.frame.drop_duplicates(draft.id_columns)
        first_by_grouping: dict[bytes, str] = {}
        for name in names:
            first_by_grouping.setdefault(pd.factorize(samples[name])[0].tobytes(), name)
        options = column_options(draft.frame, list(first_by_grouping.values()))
        return interview.choose("Which column is the question?", options)

    def _having_level(self, typed: str, names: list[str]) -> list[str]:
        """Those of the columns that have the level which --reference names. None at all is refused."""
        values = {name: known_values(self.draft.frame[name]) for name in names}
        if matching := [name for name in names if spelling.find(typed, values[name]) is not None]:
            return matching
        levels = [value for name in names if len(values[name]) <= MOST_LEVELS for value in values[name]]
        hint = (
            f"Nearest: {closest_names(typed, dict.fromkeys(levels))}."
            if levels
            else "Name one with --compare."
        )
        raise ConfigError(f"--reference names {typed!r}, which no column that could be compared has. {hint}")

    def choose(self) -> ModelChoice:
        """The model that the config will have, if the draft is not revised."""
        draft = self.draft
        flags = self.flags
        users_question = flags.compare or (draft.question if flags.reference is not None else None)
        covariates, offered_covariates = self._choose_covariates(users_question)

        objections = self._objections_to_batches(list(covariates))
        good_batches = [name for name, objection in objections.items() if not objection]
        # Only the likeliest is switched on, since such columns often repeat one another.
        batches = list(flags.batch) or good_batches[:1]

        reference = None
        if users_question and flags.reference is not None:
            levels = known_values(draft.frame[users_question])
            [reference] = spelling.require([flags.reference], levels, "--reference", users_question)
        return ModelChoice(
            covariates=covariates,
            offered_covariates={
                name: why for name, why in offered_covariates.items() if name not in good_batches
            },
            batches=batches + [name for name in draft.batches if name not in draft.left_off],
            offered_batches={name: why for name, why in objections.items() if name not in batches},
            reference=reference,
        )

    def _choose_covariates(self, users_question: str | None) -> tuple[dict[str, str], dict[str, str]]:
        """The covariates to switch on, each with any caution; and those to offer, each with any objection."""
        draft = self.draft
        chosen: dict[str, str] = {}
        offered = {name: draft.left_off[name] for name in self.candidates if name in draft.left_off}
        adjusted_for = [*self.flags.adjust, *draft.adjusted_for]

        # The question: the user's, or else the likeliest that can be fitted.
        if users_question:
            chosen[users_question] = self.trials.caution([users_question])
        else:
            for name in [draft.question] if draft.question in self.candidates else self.candidates:
                if name in adjusted_for or name in offered:
                    continue
                refusal, caution = self.trials.refusal_and_caution([name])
                if not refusal:
                    chosen[name] = caution
                    break
                offered[name] = refusal

        for name in adjusted_for:
            chosen[name] = self.trials.caution(list(dict.fromkeys([*chosen, name])))

        for name in self.candidates:
            if name in chosen or name in offered:
                continue
            # Whoever names a covariate gets just those that they name.
            if self.flags.names_covariates or not is_called(name, USUAL_COVARIATES):
                offered[name] = ""
            elif objection := self.trials.objection([*chosen, name]):
                offered[name] = objection
            else:
                chosen[name] = ""
        return chosen, offered

    def _objections_to_batches(self, covariates: list[str]) -> dict[str, str]:
        """The columns that are named as batches and would add something, each with any objection to it."""
        objections = {}
        for name in vocabulary.matching_names(self.free_columns, vocabulary.BATCH):
            if name not in covariates:
                objection = self.trials.objection_to_batch(covariates, name)
                if objection is not None:
                    objections[name] = objection
        return objections


def missing_spellings(draft: Draft, model: ModelChoice) -> list[str]:
    """The config's `missing`: the ways in which the donors and the model's columns spell "not known"."""
    spellings = set(unknown_spellings(draft.frame, [*model.covariates, *model.batches, draft.donor]))
    if draft.cell_type:
        # Among labels, `unknown` may be a class of cells. Only R's `NA` and its like are surely a gap.
        of_labels = unknown_spellings(draft.frame, [draft.cell_type])
        spellings.update(label for label in of_labels if label.casefold() in spelling.NOT_A_NUMBER)
    return sorted(spellings)


def is_within_donor_factor(draft: Draft, name: str) -> bool:
    """Whether the column has a few groups, which differ between the samples of one donor.

    It must be one of the draft's `sample` columns, or else differ in most donors who have several samples,
    and in at least FEWEST_DONORS. A column that is named as a batch never counts.
    """
    if not draft.sample or draft.frame[name].nunique() > MOST_LEVELS or is_called(name, vocabulary.BATCH):
        return False
    if name in draft.sample:
        return True
    by_donor = draft.frame.drop_duplicates(draft.id_columns).groupby(draft.donor_columns, observed=True)[name]
    n_in_several_groups = (by_donor.nunique() > 1).sum()
    n_with_several_samples = (by_donor.size() > 1).sum()
    return bool(n_in_several_groups >= FEWEST_DONORS and n_in_several_groups > n_with_several_samples / 2)


def _rank_as_question(draft: Draft, name: str, subdivides_another: bool) -> tuple[int | str, ...]:
    """A key that sorts the likeliest question first. Each entry decides only the ties of those before it."""
    column = draft.frame[name]
    levels = [] if is_quantity(column) else known_values(column)
    donors_by_level = draft.frame.drop_duplicates([*draft.donor_columns, name])[name].value_counts()
    has_tiny_groups = bool(levels) and (donors_by_level[levels] >= FEWEST_DONORS).sum() < 2
    is_trait = is_called(name, vocabulary.TRAIT) and not is_called(
        name, vocabulary.CONDITION_COLUMNS
    )  # such as age
    # 0 for a name such as `disease`, 1 for one such as `visit`, and 2 for any other.
    name_rank = next(
        (rank for rank, pattern in enumerate(vocabulary.CONDITION_COLUMNS) if is_called(name, [pattern])), 2
    )
    return (
        fraction_known(column) < 0.5,
        not control_levels(levels, surely=True),
        2 if has_tiny_groups else name_rank,
        is_trait or not is_within_donor_factor(draft, name),
        name_rank,
        len(levels) > MOST_LEVELS,
        is_trait,
        subdivides_another and not is_trait,
        is_trait and not is_called(name, vocabulary.COVARIATE_COLUMNS),
        name.lower() if is_trait else "",  # other columns keep the file's order
    )
