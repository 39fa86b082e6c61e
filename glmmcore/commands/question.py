"""Choose what a first config compares, and what it adjusts for, by trying each in the workflow's steps."""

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
from glmmcore.commands.draft import Draft, by_name, is_constant, is_quantity, known_values, unknown_spellings
from glmmcore.commands.interview import Interview
from glmmcore.commands.sample_names import MOST_LEVELS
from glmmcore.commands.survey import Given, Survey
from glmmcore.errors import GLMMError
from glmmcore.reading.reshape.tally import tally
from glmmcore.reading.sources import Source
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.spelling import NOT_A_NUMBER
from glmmcore.reading.text.values import numbers_of
from glmmcore.reading.text.vocabulary import control_levels, is_called

DONORS_A_TERM = 4
MOST_DONORS_LOST = 0.25
MOST_OVERLAP = 0.8


@dataclass(frozen=True)
class Choice:
    """Each column comes with a caution, or with the reason that it is off. Either may be empty."""

    on: dict[str, str]  # the question first
    off: dict[str, str]
    other_batches: dict[str, str]
    batches: list[str]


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

        return sorted(names, key=lambda name: _rank(frame[name], name in draft.sample, is_finer(name)))

    @property
    def has_clear_question(self) -> bool:
        """Whether the user named it, or a control group or its name marks it, or nothing else could be it."""
        if self.given.compare or len(self.candidates) < 2:
            return True
        name = self.candidates[0]
        has_control = control_levels(known_values(self.draft.frame[name]), surely=True)
        return bool(has_control) or is_called(name, vocabulary.QUESTION)

    def ask(self, interview: Interview) -> str | None:
        names = [
            name for name in self.candidates if name not in (*self.given.adjust, *self.draft.allowed_for)
        ]
        names = [name for name in names if not is_called(name, vocabulary.BATCH)]
        names = [name for name in names[:MOST_LEVELS] if not self._trial([name])[0]]
        if self.has_clear_question or not names:
            return None
        return interview.choose("Which column is the question?", by_name(self.draft.frame, names))

    def choose(self) -> Choice:
        draft, given = self.draft, self.given
        on: dict[str, str] = {}
        off = {name: draft.left_off[name] for name in self.candidates if name in draft.left_off}
        adjusted = [*given.adjust, *draft.allowed_for]
        if given.compare:
            on[given.compare] = self._caution([given.compare])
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

        named = [name for name in vocabulary.ranked(self.free, vocabulary.BATCH) if name not in on]
        others = {name: why for name in named if (why := self._against_batch(name, list(on))) is not None}
        off = {name: why for name, why in off.items() if others.get(name) != ""}
        # Only the likeliest is switched on, since such columns often repeat one another.
        batches = list(given.batch) or [name for name, why in others.items() if not why][:1]
        others = {name: why for name, why in others.items() if name not in batches}
        return Choice(
            on, off, others, [*batches, *(name for name in draft.batches if name not in draft.left_off)]
        )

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


def covariate_entry(column: pd.Series, order: list[str]) -> Config:
    """The reference is a control-like level, or else the first of the column's own categories."""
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


def _rank(column: pd.Series, is_pairing: bool, is_finer: bool) -> tuple[int | str, ...]:
    """Lowest for the likeliest question."""
    name, is_number = str(column.name), is_quantity(column)
    levels = [] if is_number else known_values(column)
    is_trait = is_called(name, vocabulary.TRAIT) and not is_called(name, vocabulary.QUESTION)
    of_name = next((rank for rank, each in enumerate(vocabulary.QUESTION) if is_called(name, [each])), 2)
    return (
        column.isin(known_values(column)).mean() < 0.5,
        not control_levels(levels, surely=True),
        not is_pairing,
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
