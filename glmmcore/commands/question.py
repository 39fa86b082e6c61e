"""Choose what a first config compares, and what it adjusts for, by trying each in the workflow's steps."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from glmmcore.abundance import pipeline
from glmmcore.abundance.config import Config, check_config, settings
from glmmcore.abundance.limits import MAX_LEVELS
from glmmcore.abundance.prepare.gather import gather
from glmmcore.abundance.study import Study
from glmmcore.abundance.testing.regressors import Regressors
from glmmcore.commands.draft import (
    MOST_LEVELS,
    Draft,
    by_name,
    is_condition,
    is_constant,
    is_quantity,
    known_values,
    unknown_spellings,
)
from glmmcore.commands.interview import Interview
from glmmcore.commands.survey import Given, Survey
from glmmcore.errors import ConfigError, GLMMError, nearest
from glmmcore.reading.reshape.tally import tally
from glmmcore.reading.sources import Source
from glmmcore.reading.text import spelling, vocabulary
from glmmcore.reading.text.spelling import NOT_A_NUMBER
from glmmcore.reading.text.values import listed, numbers_of
from glmmcore.reading.text.vocabulary import control_levels, is_called

DONORS_A_TERM = 4
MOST_DONORS_LOST = 0.25
MOST_OVERLAP = 0.8
FEWEST_DONORS = 3  # in each of two groups, for a name to speak for a column


@dataclass(frozen=True)
class Choice:
    """Each column comes with a caution, or with the reason that it is off. Either may be empty."""

    on: dict[str, str]  # the question first
    off: dict[str, str]
    other_batches: dict[str, str]
    batches: list[str]
    reference: str | None = None  # of the question, where the user has named one


class Chooser:
    """It tries each design with made-up cells: the types have no bearing on what can be fitted."""

    def __init__(self, draft: Draft, found: Survey, given: Given) -> None:
        self.draft, self.found, self.given, frame = draft, found, given, draft.frame
        taken = {*draft.taken, found.row_names, found.key, *given.batch, *draft.batches}
        self.free = [name for name in frame.select_dtypes("category") if name not in taken]

    @cached_property
    def candidates(self) -> list[str]:
        """The columns that could be covariates, the likeliest question first."""
        draft, frame = self.draft, self.draft.frame
        totals = sum(numbers_of(frame[name].values) for name in draft.cell_types)
        samples = frame.drop_duplicates(draft.unit)
        names = [
            name
            for name in self.free
            if not is_called(name, (*vocabulary.IDS, *vocabulary.TOTAL, *vocabulary.COUNT))
            and not (draft.cell_types and (numbers_of(frame[name].values) == totals).all())
            and (
                is_quantity(frame[name])
                or 2 <= len(known_values(frame[name])) <= min(MAX_LEVELS, len(samples) - 1)
            )
            and is_constant(frame, draft.unit, name)
        ]
        coarse = [name for name in names if frame[name].nunique() <= 3][:MOST_LEVELS]

        def is_finer(name: str) -> bool:
            """As cell lines are than their genotypes."""
            return name not in coarse and any(is_constant(samples, [name], each) for each in coarse)

        return sorted(names, key=lambda name: _rank(draft, name, is_finer(name)))

    @property
    def controlled(self) -> list[str]:
        """The candidates that have a control group."""
        frame = self.draft.frame
        return [name for name in self.candidates if control_levels(known_values(frame[name]), surely=True)]

    @property
    def has_clear_question(self) -> bool:
        """Whether the user named it, or it alone has a control group, or nothing else could be it."""
        if self.given.compare or self.given.reference is not None:
            return bool(self.given.compare)
        return len(self.candidates) < 2 or self.controlled == self.candidates[:1]

    def ask(self, interview: Interview) -> str | None:
        """The question, unless it is clear. A column's name only decides which is offered first."""
        if self.has_clear_question:
            return None
        frame = self.draft.frame
        reference = self.given.reference
        taken = (*self.given.adjust, *self.draft.allowed_for, *self.draft.left_off)
        names = [name for name in self.candidates if name not in taken]
        if reference is not None:
            names = self._with_value(reference, names)
        else:
            names = [name for name in names if not is_called(name, vocabulary.BATCH)]
            if names and names[0] in self.controlled:
                names = [name for name in names if name in self.controlled]
            names = [name for name in names[:MOST_LEVELS] if not self._trial([name])[0]]
        # Two columns of the same groups ask the same question.
        samples = frame.drop_duplicates(self.draft.unit)
        by_grouping: dict[bytes, str] = {}
        for name in names:
            by_grouping.setdefault(pd.factorize(samples[name])[0].tobytes(), name)
        names = list(by_grouping.values())
        return interview.choose("Which column is the question?", by_name(frame, names)) if names else None

    def _with_value(self, typed: str, names: list[str]) -> list[str]:
        values = {name: known_values(self.draft.frame[name]) for name in names}
        if holding := [name for name in names if spelling.find(typed, values[name]) is not None]:
            return holding
        groups = [value for name in names if len(values[name]) <= MOST_LEVELS for value in values[name]]
        hint = f"Nearest: {nearest(typed, dict.fromkeys(groups))}." if groups else "Name one with --compare."
        raise ConfigError(f"--reference names {typed!r}, which no column that could be compared has. {hint}")

    def choose(self) -> Choice:
        draft, given = self.draft, self.given
        on: dict[str, str] = {}
        off = {name: draft.left_off[name] for name in self.candidates if name in draft.left_off}
        adjusted = [*given.adjust, *draft.allowed_for]
        if named := given.compare or (draft.question if given.reference is not None else None):
            on[named] = self._caution([named])
        for name in [draft.question] if draft.question in self.candidates else self.candidates:
            if not on and name not in adjusted and name not in off:
                fault, caution = self._trial([name])
                (off if fault else on)[name] = fault or caution
        for name in adjusted:
            on[name] = self._caution(list(dict.fromkeys([*on, name])))
        # Whoever names a covariate gets just those that they name.
        usual = (
            (*vocabulary.QUESTION[:1], *vocabulary.ADJUSTMENT) if not (given.compare or given.adjust) else ()
        )
        for name in self.candidates:
            if name not in on and name not in off:
                reason = self.objection([*on, name]) if is_called(name, usual) else None
                (on if reason == "" else off)[name] = reason or ""

        technical = [name for name in vocabulary.ranked(self.free, vocabulary.BATCH) if name not in on]
        others = {name: why for name in technical if (why := self._against_batch(name, list(on))) is not None}
        off = {name: why for name, why in off.items() if others.get(name) != ""}
        # Only the likeliest is switched on, since such columns often repeat one another.
        batches = list(given.batch) or [name for name, why in others.items() if not why][:1]
        others = {name: why for name, why in others.items() if name not in batches}
        batches += [name for name in draft.batches if name not in draft.left_off]
        reference = None
        if named and given.reference is not None:
            values = known_values(draft.frame[named])
            [reference] = spelling.require([given.reference], values, "--reference", named)
        return Choice(on, off, others, batches, reference)

    def objection(self, names: list[str]) -> str:
        """Why these covariates should not be switched on unasked, if there is any reason."""
        return "".join(self._trial(names))

    def _trial(self, names: list[str]) -> tuple[str, str]:
        """Why these covariates cannot be fitted, or else any caution."""
        try:
            return "", self._caution(names)
        except GLMMError as error:
            return str(error), ""

    def _study(self, names: list[str], batch: list[str]) -> Study:
        draft = self.draft
        rows = tally({name: draft.frame[name].values for name in (*draft.unit, *names, *batch)}, None)
        frame = rows.table.assign(**{"[any]": "cell", "[cells]": np.maximum(rows.counts, 1000)})
        keys = {
            "donor": draft.donors,
            "sample": draft.sample or None,
            "cell_type": "[any]",
            "count": "[cells]",
            "covariates": [covariate_entry(frame[name], self.found.orders.get(name, [])) for name in names],
            "missing": unknown_spellings(frame, names + batch),
            "batch": batch,
        }
        return prepare([Source("The data", data=frame)], check_config(keys, required=()))

    def _against_batch(self, name: str, covariates: list[str]) -> str | None:
        """Why it should not be switched on as a batch. None if it would add nothing."""
        frame, cell_type = self.draft.frame, self.draft.cell_type
        if frame[name].nunique() > len(known_values(frame[name])) or frame[name].isna().any():
            return "Cells in no known batch would be left out."
        if cell_type and frame[name].nunique() > 1 and is_constant(frame, [cell_type], name):
            return "Each cell type has one value of it, so it describes types and not samples."
        before, study = self._study(covariates, []), self._study(covariates, [name])
        if not study.batches:
            return "" if study.warnings != before.warnings else None  # the run must give that warning
        return "With two batches, make it a covariate instead." if frame[name].nunique() == 2 else ""

    def _caution(self, names: list[str]) -> str:
        """Why these covariates would make a poor first model. One that cannot be fitted is refused."""
        study = self._study(names, [])
        regressors = Regressors(study, [])
        regressors.check()
        kept = study.donors["kept"]
        if (~kept).mean() > MOST_DONORS_LOST:
            return f"It would leave out {(~kept).sum()} of {len(kept)} donors."
        if lost := study.lost_levels[names[0]]:
            return f"It would leave out the whole group {names[0]} = {next(iter(lost))}."
        if _share_explained(regressors) > MOST_OVERLAP:
            return f"It nearly repeats {names[0]!r}, so that the effect of either would be lost in noise."
        terms = sum(term.parts[0][0].varies_by == "donor" for term in regressors.terms[1:])
        if terms > max(kept.sum() / DONORS_A_TERM, 1):
            return f"{kept.sum()} donors are few for {terms} terms, so expect wide intervals."
        return ""


def missing_spellings(draft: Draft, choice: Choice) -> list[str]:
    """Among labels, `unknown` may be a class of cells, and only R's `NA` and its like are surely a gap."""
    of_labels = unknown_spellings(draft.frame, list(filter(None, [draft.cell_type])))
    gaps = [each for each in of_labels if each.casefold() in NOT_A_NUMBER]
    return sorted({*unknown_spellings(draft.frame, [*choice.on, *choice.batches, draft.donor]), *gaps})


def unreplicated(draft: Draft, names: Iterable[str]) -> str | None:
    """What to say if one of these columns has groups of one donor each."""
    frame = draft.frame
    donors = frame.drop_duplicates(draft.donors)
    for name in names:
        column = frame[name]
        if (
            1 < len(donors) == column.nunique() <= MOST_LEVELS
            and is_constant(frame, draft.donors, name)
            and (len(donors) <= FEWEST_DONORS or is_condition(column) or is_called(name, vocabulary.QUESTION))
        ):
            return (
                f"Each group of {name!r} ({listed(known_values(column), 4)}) has one donor, so nothing can "
                "be tested: a difference between the groups cannot be told from one between donors. If a "
                "sample pools several donors, name the column that tells them apart with --donor."
            )
    return None


def covariate_entry(column: pd.Series, order: list[str], reference: str | None = None) -> Config:
    """The config's entry. By default the reference is a control-like level, or else the column's first."""
    if reference is not None:
        return {"column": column.name, "type": "categorical", "reference": reference}
    if is_quantity(column):
        return {"column": column.name, "type": "standardised"}
    values = known_values(column)
    own = [value for value in order if value in values]
    return {
        "column": column.name,
        "type": "categorical",
        "reference": [*control_levels(own or values), *own, *values][0],
    }


def prepare(sources: list[Source], config: Config) -> Study:
    """The study as the workflow would fit it, or the workflow's refusal."""
    return pipeline.prepare(gather(sources, settings.for_reading(config)), config)


def tells_samples_apart(draft: Draft, name: str) -> bool:
    """Whether it has a few groups, and most donors with several samples have them in several of those."""
    column = draft.frame[name]
    if not draft.sample or column.nunique() > MOST_LEVELS or is_called(name, vocabulary.BATCH):
        return False
    if name in draft.sample:
        return True
    by_donor = draft.frame.drop_duplicates(draft.unit).groupby(draft.donors, observed=True)[name]
    paired = (by_donor.nunique() > 1).sum()
    return bool(paired >= FEWEST_DONORS and paired > (by_donor.size() > 1).sum() / 2)


def _rank(draft: Draft, name: str, is_finer: bool) -> tuple[int | str, ...]:
    """Lowest for the likeliest question."""
    column = draft.frame[name]
    levels = [] if is_quantity(column) else known_values(column)
    donors = draft.frame.drop_duplicates([*draft.donors, name])[name].value_counts()
    is_tiny = bool(levels) and (donors[levels] >= FEWEST_DONORS).sum() < 2
    is_trait = is_called(name, vocabulary.TRAIT) and not is_called(name, vocabulary.QUESTION)
    of_name = next((rank for rank, each in enumerate(vocabulary.QUESTION) if is_called(name, [each])), 2)
    return (
        column.isin(known_values(column)).mean() < 0.5,
        not control_levels(levels, surely=True),
        2 if is_tiny else of_name,
        is_trait or not tells_samples_apart(draft, name),
        of_name,
        len(levels) > MOST_LEVELS,
        is_trait,
        is_finer and not is_trait,
        is_trait and not is_called(name, vocabulary.ADJUSTMENT),
        name.lower() * is_trait,
    )


def _share_explained(regressors: Regressors) -> float:
    """The most that the other covariates explain of any one term of the first."""
    matrix = regressors.matrix()
    is_first = np.array([term.factor == regressors.covariates[0].column for term in regressors.terms])
    first, others = matrix[:, is_first], matrix[:, ~is_first]
    residuals = first - others @ np.linalg.lstsq(others, first)[0]
    return float(np.max(1 - residuals.var(axis=0) / first.var(axis=0)))
