"""A donor, a visit or a group inside the samples' names, as in `P1_T0` or `Salm_1`."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import pandas as pd

from glmmcore.commands.draft import MOST_LEVELS, Draft, is_constant
from glmmcore.commands.interview import Interview
from glmmcore.commands.survey import Given, Survey
from glmmcore.reading.reshape.names import FIELD, SEPARATOR
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import listed, recode

MOST_FIELDS = 6
STEM = "a part of the name"
FEWEST_DONORS = 3
ALIKE = 0.01  # the p-value below which samples that share a part of their name are one donor's


class _Part(NamedTuple):
    pieces: tuple[str, ...]  # of a regular expression for the whole name
    at: int
    values: pd.Series  # for each distinct name

    @property
    def levels(self) -> list[str]:
        return list(self.values.unique())

    @property
    def is_numbered(self) -> bool:
        """One stem with many numbers, as P1 and P2 are."""
        return (
            self.values.str.contains(r"\d").all()
            and self.values.str.replace(r"\d+", "", regex=True).nunique() == 1
        )

    @property
    def is_group(self) -> bool:
        """A level of one sample is an odd name, and no group."""
        sizes = self.values.value_counts()
        return 1 < len(sizes) <= MOST_LEVELS and (sizes > 1).sum() > 1 and (sizes == 1).mean() < 1 / 3

    def __str__(self) -> str:
        return listed(self.levels, 3)


def with_names_split(draft: Draft, found: Survey, given: Given, interview: Interview) -> Draft:
    """With columns for what each sample's name holds, unless other columns say it already."""
    frame = draft.frame
    describing = [
        name
        for name in frame
        if name not in (*draft.unit, *draft.taken, found.row_names)
        and frame[name].nunique() > 1
        and is_constant(frame, draft.unit, name)
    ]
    is_asked = given.compare is not None and given.compare not in frame and not describing
    name = str(given.compare) if is_asked else "condition" if "condition" not in frame else "name_group"
    if not name.isidentifier() or name == "donor" or draft.name_pattern:
        return draft
    reader = _Reader(draft, name, describing)
    splits = list(_splits(reader.names.categories))
    may_pair = not draft.sample and not draft.donor_with and "donor" not in frame and given.donor is None
    pairs = [pair for parts in splits for pair in combinations(parts, 2) if _cross(*pair)]
    if may_pair and pairs:
        paired = reader.of_pair(*pairs[0], interview)
        is_only_donor = list(re.compile(paired.name_pattern or "").groupindex) == ["donor"]
        return _with_donor_split(paired, found, given, interview) if is_only_donor else paired
    for part in (part for parts in splits for part in parts):
        is_id = part.is_numbered and (len(part.levels) > FEWEST_DONORS or part.values.str.isdigit().all())
        if part.is_group and not is_id:
            return reader.reading(None, part)
    return draft


def _with_donor_split(draft: Draft, found: Survey, given: Given, interview: Interview) -> Draft:
    """With what the donor's part of the names holds in turn, as `N40F` of `N40F_RED` has a region."""
    stems = replace(
        draft, frame=draft.frame.rename(columns={"donor": STEM}), donor=STEM, sample=[], name_pattern=None
    )
    split = with_names_split(stems, found, given, interview)
    if split.name_pattern is None or STEM in draft.frame:
        return draft
    if split.donor == STEM:
        frame, inner = split.frame.rename(columns={STEM: "donor"}), f"(?P<donor>{split.name_pattern})"
    else:
        frame, inner = split.frame.drop(columns=STEM), split.name_pattern
    pattern = re.sub(r"\(\?P<donor>[^()]*\)", lambda _: inner, str(draft.name_pattern))
    return replace(draft, frame=frame, name_pattern=pattern)


def _splits(names: Sequence[str]) -> Iterator[list[_Part]]:
    """Each way to cut every name into parts. A file's ending is no part."""
    endings = {match[0] if (match := re.search(r"\.[A-Za-z]\w{1,4}$", name)) else "" for name in names}
    ending = re.escape(endings.pop()) if len(endings) == 1 else ""
    forms: list[tuple[str, ...]] = [
        (".+", SEPARATOR, FIELD),
        (FIELD, SEPARATOR, ".+"),
        (r"\D+\d+", "", r"[A-Za-z]+\d*"),
        (r"\D+", "", r"\d+"),
    ]
    forms += [(FIELD, SEPARATOR) * size + (FIELD,) for size in range(2, MOST_FIELDS)]
    for pieces in ((*form, ending) for form in forms):
        pattern = re.compile("".join(each if at % 2 else f"({each})" for at, each in enumerate(pieces)))
        rows = [match.groups() for match in map(pattern.fullmatch, names) if match]
        if len(rows) == len(names) > 0:
            yield [_Part(pieces, 2 * at, values) for at, values in pd.DataFrame(rows).items()]


def _cross(one: _Part, other: _Part) -> bool:
    """Whether the two together name each sample once, and most values of each recur."""
    table = pd.DataFrame({"one": one.values, "other": other.values})
    repeat = all((values.value_counts() > 1).mean() > 0.5 for _, values in table.items())
    return repeat and not table.duplicated().any() and (one.is_group or other.is_group)


class _Reader:
    def __init__(self, draft: Draft, name: str, describing: list[str]) -> None:
        self.draft, self.name, self.describing = draft, name, describing
        self.names = draft.frame[draft.unit[-1]].values.remove_unused_categories()

    def _column(self, part: _Part) -> pd.Series:
        return pd.Series(recode(self.names.codes, list(part.values)), self.draft.frame.index)

    def reading(self, donor: _Part | None, group: _Part) -> Draft:
        draft = self.draft
        made = draft.frame.assign(**{self.name: self._column(group)})
        roles = {group.at: self.name}
        for name in self.describing:
            nestings = is_constant(made, [name], self.name), is_constant(made, [self.name], name)
            if all(nestings) or (any(nestings) and vocabulary.is_called(name, vocabulary.QUESTION)):
                made, roles = draft.frame, {}
                break
        if donor is not None:
            made, roles = made.assign(donor=self._column(donor)), roles | {donor.at: "donor"}
            draft = replace(draft, donor="donor", sample=[draft.donor])
        pattern = "".join(
            f"(?P<{roles[at]}>{each})" if at in roles else each for at, each in enumerate(group.pieces)
        )
        return replace(draft, frame=made, name_pattern=pattern if roles else None)

    def of_pair(self, first: _Part, second: _Part, interview: Interview) -> Draft:
        """One part is the visit or the group. The other is a donor, or only numbers each group's samples."""
        likeness = {
            one.at: self.draft.likeness(self._column(one), self._column(other))
            for one, other in ((first, second), (second, first))
        }

        def as_visit(part: _Part, other: _Part) -> float:
            return (
                4 * bool(vocabulary.control_levels(part.levels, surely=True))
                + 2 * any(re.fullmatch(r"\D+0+", each) for each in part.levels)  # a baseline
                + 1.5 * (not part.is_numbered)
                + 1.2 * (len(part.levels) < len(other.levels))
                + (
                    likeness[part.at].r_squared < likeness[other.at].r_squared
                )  # donors differ more than visits
                - 1.5 * part.values.str.isdigit().all()
                - 10 * (not part.is_group)
            )

        lead = as_visit(second, first) - as_visit(first, second)
        donor, visit = (first, second) if lead >= 0 else (second, first)
        stems = donor.values.str.replace(r"\d+", "", regex=True)
        is_count = (stems == "").all() and donor is second  # as in Salm_1
        is_apart = (
            is_count
            or vocabulary.is_called(stems[0], vocabulary.TRAIT)
            or vocabulary.is_inborn("", visit.levels)
        )
        is_alike = likeness[donor.at].p_value < ALIKE
        apart = {f"every sample is another donor, in the groups {visit}": self.reading(None, visit)}
        paired = {f"the donors are {donor}, each sampled at {visit}": self.reading(donor, visit)}
        if len(donor.levels) < 2 or (is_apart and not is_alike):
            is_said = self.reading(None, visit).name_pattern is None  # by the file's own columns
            readings = apart if is_count or is_said else apart | paired
        else:
            readings = paired if is_alike and abs(lead) > 2 and not is_apart else paired | apart
            if abs(lead) <= 2 and donor.is_group:
                readings[f"the donors are {visit}, each sampled at {donor}"] = self.reading(visit, donor)
        return interview.choose(f"What do names such as {listed(self.names.categories[:2])} say?", readings)
