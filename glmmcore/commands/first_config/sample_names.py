"""Finds a donor, a visit or a group inside the samples' names, as in `P1_T0` or `Salm_1`."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import pandas as pd

from glmmcore.commands.first_config.columns import MOST_LEVELS, is_constant_within
from glmmcore.commands.first_config.draft import SAME_DONOR_ALPHA, Draft
from glmmcore.commands.first_config.flags import Flags
from glmmcore.commands.first_config.inputs import Inputs
from glmmcore.commands.first_config.interview import Interview
from glmmcore.reading.reshape.names import FIELD, SEPARATOR
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import listed, recode

MOST_FIELDS = 6  # of one name
MOST_NUMBERED_GROUPS = 3  # more values such as P1 and P2 are ids
CLEAR_LEAD = 2  # in `_visit_score`, by which one field is surely the visit and the other the donor
DONOR_FIELD = "a part of the name"  # a temporary column, while the donor's field is split in its turn


class _Field(NamedTuple):
    """One field of the names, in one way to split them."""

    pieces: tuple[str, ...]  # of a regular expression for a whole name: fields, and what lies between them
    position: int  # of this field among the pieces
    values: pd.Series  # for each distinct name

    @property
    def levels(self) -> list[str]:
        return list(self.values.unique())

    @property
    def stems(self) -> pd.Series:
        """The values without their digits."""
        return self.values.str.replace(r"\d+", "", regex=True)

    @property
    def is_numbered(self) -> bool:
        """Whether it has one stem with many numbers, as P1 and P2 do."""
        return self.values.str.contains(r"\d").all() and self.stems.nunique() == 1

    @property
    def is_digits(self) -> bool:
        return self.values.str.isdigit().all()

    @property
    def is_group(self) -> bool:
        """Whether it has a few levels, most with several samples. A level of one sample is an odd name."""
        sizes = self.values.value_counts()
        return 1 < len(sizes) <= MOST_LEVELS and (sizes > 1).sum() > 1 and (sizes == 1).mean() < 1 / 3

    def __str__(self) -> str:
        return listed(self.levels, 3)


def with_names_split(draft: Draft, inputs: Inputs, flags: Flags, interview: Interview) -> Draft:
    """The draft with a `name_pattern` for what the samples' names hold, unless other columns say it."""
    frame = draft.frame
    metadata = [
        name
        for name in frame
        if name not in (*draft.id_columns, *draft.reserved, inputs.row_names)
        and frame[name].nunique() > 1
        and draft.is_sample_level(name)
    ]
    if flags.compare is not None and flags.compare not in frame and not metadata:
        group_column = flags.compare
    else:
        group_column = "name_group" if "condition" in frame else "condition"
    if not group_column.isidentifier() or group_column == "donor" or draft.name_pattern:
        return draft

    splitter = _NameSplitter(draft, group_column, metadata)
    splits = list(_ways_to_split(splitter.names.categories))
    may_hold_donor = (
        not draft.sample and not draft.donor_qualifiers and "donor" not in frame and flags.donor is None
    )
    crossed = [pair for fields in splits for pair in combinations(fields, 2) if _are_crossed(*pair)]
    if may_hold_donor and crossed:
        draft = splitter.choose_for_pair(*crossed[0], interview)
        if list(re.compile(draft.name_pattern or "").groupindex) == ["donor"]:
            return _with_donor_field_split(draft, inputs, flags, interview)
        return draft
    for fields in splits:
        for field in fields:
            is_id = field.is_numbered and (len(field.levels) > MOST_NUMBERED_GROUPS or field.is_digits)
            if field.is_group and not is_id:
                return splitter.draft_with(group=field)
    return draft


def _with_donor_field_split(draft: Draft, inputs: Inputs, flags: Flags, interview: Interview) -> Draft:
    """The draft with the donor's field split again, since it may hold a group too.

    The field `N40F` of `N40F_RED`, for example, has the parts `N40` and `F`.
    """
    renamed = draft.frame.rename(columns={"donor": DONOR_FIELD})
    of_field = replace(draft, frame=renamed, donor=DONOR_FIELD, sample=[], name_pattern=None)
    split = with_names_split(of_field, inputs, flags, interview)
    if split.name_pattern is None or DONOR_FIELD in draft.frame:
        return draft
    if split.donor == DONOR_FIELD:  # the whole field is still the donor
        frame = split.frame.rename(columns={DONOR_FIELD: "donor"})
        inner_pattern = f"(?P<donor>{split.name_pattern})"
    else:
        frame = split.frame.drop(columns=DONOR_FIELD)
        inner_pattern = split.name_pattern
    pattern = re.sub(r"\(\?P<donor>[^()]*\)", lambda _: inner_pattern, str(draft.name_pattern))
    return replace(draft, frame=frame, name_pattern=pattern)


def _ways_to_split(names: Sequence[str]) -> Iterator[list[_Field]]:
    """The fields of each way to split that fits every name. A file extension that all share is no field."""
    extensions = {_extension(name) for name in names}
    extension = re.escape(extensions.pop()) if len(extensions) == 1 else ""
    # Fields are at the even positions, and what lies between them at the odd ones.
    forms: list[tuple[str, ...]] = [
        (".+", SEPARATOR, FIELD),  # at the last separator
        (FIELD, SEPARATOR, ".+"),  # at the first
        (r"\D+\d+", "", r"[A-Za-z]+\d*"),  # P1T0
        (r"\D+", "", r"\d+"),  # WT1
    ]
    forms += [(FIELD, SEPARATOR) * n_separators + (FIELD,) for n_separators in range(2, MOST_FIELDS)]
    for form in forms:
        pieces = (*form, extension)
        pattern = re.compile(
            "".join(piece if index % 2 else f"({piece})" for index, piece in enumerate(pieces))
        )
        rows = [match.groups() for match in map(pattern.fullmatch, names) if match]
        if len(rows) == len(names) > 0:
            yield [_Field(pieces, 2 * number, values) for number, values in pd.DataFrame(rows).items()]


def _extension(name: str) -> str:
    match = re.search(r"\.[A-Za-z]\w{1,4}$", name)
    return match[0] if match else ""


def _are_crossed(first: _Field, second: _Field) -> bool:
    """Whether the two together name each sample once, most values of each recur, and one is a group."""
    table = pd.DataFrame({"first": first.values, "second": second.values})
    values_recur = all((values.value_counts() > 1).mean() > 0.5 for _, values in table.items())
    return values_recur and not table.duplicated().any() and (first.is_group or second.is_group)


def _visit_score(field: _Field, rival: _Field, explains_less: bool) -> float:
    """A score of how much a field looks like the visit or the group, and its `rival` like the donor.

    `explains_less` says that the field explains less of the composition than the rival does.
    """
    has_control = bool(vocabulary.control_levels(field.levels, surely=True))
    has_baseline = any(re.fullmatch(r"\D+0+", level) for level in field.levels)  # such as T0
    return (
        4 * has_control
        + 2 * has_baseline
        + 1.5 * (not field.is_numbered)
        + 1.2 * (len(field.levels) < len(rival.levels))
        + explains_less  # donors differ more than visits
        - 1.5 * field.is_digits
        - 10 * (not field.is_group)
    )


class _NameSplitter:
    """Makes drafts that take columns from the samples' names. `metadata` are the samples' other columns."""

    def __init__(self, draft: Draft, group_column: str, metadata: list[str]) -> None:
        self.draft = draft
        self.group_column = group_column
        self.metadata = metadata
        self.names = draft.frame[draft.id_columns[-1]].values.remove_unused_categories()

    def _column(self, field: _Field) -> pd.Series:
        """The field's value in each row of the draft."""
        return pd.Series(recode(self.names.codes, list(field.values)), self.draft.frame.index)

    def _repeats_metadata(self, frame: pd.DataFrame) -> bool:
        """Whether another column makes the same groups as the new one, or is a condition nested with it."""
        for name in self.metadata:
            fixes_group = is_constant_within(frame, [name], self.group_column)
            is_fixed_by_group = is_constant_within(frame, [self.group_column], name)
            if fixes_group and is_fixed_by_group:
                return True
            if (fixes_group or is_fixed_by_group) and vocabulary.is_called(
                name, vocabulary.CONDITION_COLUMNS
            ):
                return True
        return False

    def draft_with(self, group: _Field, donor: _Field | None = None) -> Draft:
        """The draft with these fields as columns, but without a group that another column repeats."""
        draft = self.draft
        frame = draft.frame.assign(**{self.group_column: self._column(group)})
        columns = {group.position: self.group_column}  # by the position of their field
        if self._repeats_metadata(frame):
            frame = draft.frame
            columns = {}
        if donor is not None:
            frame = frame.assign(donor=self._column(donor))
            columns[donor.position] = "donor"
            draft = replace(draft, donor="donor", sample=[draft.donor])
        pattern = "".join(
            f"(?P<{columns[position]}>{piece})" if position in columns else piece
            for position, piece in enumerate(group.pieces)
        )
        return replace(draft, frame=frame, name_pattern=pattern if columns else None)

    def choose_for_pair(self, first: _Field, second: _Field, interview: Interview) -> Draft:
        """The draft for names with two crossed fields.

        One is the visit or the group. The other is a donor, or only numbers each group's samples.
        """
        first_test = self.draft.test_composition(self._column(first), adjusting_for=self._column(second))
        second_test = self.draft.test_composition(self._column(second), adjusting_for=self._column(first))
        first_score = _visit_score(first, second, first_test.r_squared < second_test.r_squared)
        second_score = _visit_score(second, first, second_test.r_squared < first_test.r_squared)
        lead = second_score - first_score
        donor, visit = (first, second) if lead >= 0 else (second, first)
        donor_test = first_test if donor is first else second_test
        is_order_clear = abs(lead) > CLEAR_LEAD

        is_replicate_number = (donor.stems == "").all() and donor is second  # as in Salm_1
        reads_as_unpaired = (
            is_replicate_number
            or vocabulary.is_called(donor.stems[0], vocabulary.TRAIT)  # as in rep1
            or vocabulary.is_sex_or_genotype("", visit.levels)  # no donor has two sexes or genotypes
        )
        looks_paired = donor_test.p_value < SAME_DONOR_ALPHA

        unpaired_draft = self.draft_with(group=visit)
        unpaired = {f"every sample is another donor, in the groups {visit}": unpaired_draft}
        paired = {
            f"the donors are {donor}, each sampled at {visit}": self.draft_with(group=visit, donor=donor)
        }
        if len(donor.levels) < 2 or (reads_as_unpaired and not looks_paired):
            is_group_in_metadata = unpaired_draft.name_pattern is None
            options = unpaired if is_replicate_number or is_group_in_metadata else unpaired | paired
        else:
            is_surely_paired = looks_paired and is_order_clear and not reads_as_unpaired
            options = paired if is_surely_paired else paired | unpaired
            if not is_order_clear and donor.is_group:
                swapped = self.draft_with(group=donor, donor=visit)
                options[f"the donors are {visit}, each sampled at {donor}"] = swapped
        return interview.choose(f"What do names such as {listed(self.names.categories[:2])} say?", options)
