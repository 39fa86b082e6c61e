"""Choose what a first config compares, and what it adjusts for, by trying each in the workflow's steps."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmcore.abundance import pipeline
from glmmcore.abundance.config import Config, check_config, settings
from glmmcore.abundance.fitting.regressors import Regressors
from glmmcore.abundance.limits import MAX_LEVELS
from glmmcore.abundance.prepare.gather import gather
from glmmcore.abundance.study import Study
from glmmcore.commands.roles import MOST_LEVELS, Roles, is_constant
from glmmcore.commands.survey import Given, Survey
from glmmcore.errors import GLMMError
from glmmcore.reading import spelling, vocabulary
from glmmcore.reading.sources import Source
from glmmcore.reading.tally import tally
from glmmcore.reading.values import numbers_of
from glmmcore.reading.vocabulary import control_levels, is_called
from glmmcore.values import R_MISSING_SPELLINGS

DONORS_A_TERM = 4
MOST_DONORS_LOST = 0.25
MOST_OVERLAP = 0.8


@dataclass(frozen=True)
class Choice:
    """Each covariate comes with a caution, or with the reason that it is off. Either may be empty."""

    on: dict[str, str]  # the question first
    off: dict[str, str]
    batches: dict[str, str]  # the likeliest first, each with the reason that it is off


def choose_covariates(found: Survey, roles: Roles, given: Given) -> Choice:
    frame = roles.frame
    taken = (
        roles.donor,
        roles.cell_type,
        roles.count,
        *roles.other_cell_types,
        *found.cell_types,
        found.row_names,
    )
    totals = sum(numbers_of(frame[name].values) for name in found.cell_types)
    candidates = [
        name
        for name in frame.select_dtypes("category")
        if name not in taken
        and not is_called(name, (*vocabulary.IDS, *vocabulary.TOTAL, *vocabulary.COUNT))
        and not (found.cell_types and (numbers_of(frame[name].values) == totals).all())
        and _could_be_covariate(frame[name], frame[roles.unit])
        and is_constant(frame, roles.unit, name)
    ]
    candidates.sort(key=lambda name: _rank(frame[name], name in roles.sample))
    batches = [
        name
        for name in vocabulary.ranked(frame.select_dtypes("category"), vocabulary.BATCH)
        if name not in taken
    ]
    trial = _Trial(found, roles, [*candidates, *batches, *filter(None, [given.compare, *given.adjust])])
    on: dict[str, str] = {}
    off: dict[str, str] = {}
    for name in [given.compare] if given.compare else candidates:
        try:
            if name not in given.adjust and not on:
                on[name] = trial.caution([name])
        except GLMMError as error:
            if given.compare:
                raise
            off[name] = str(error)
    for name in given.adjust:
        on[name] = trial.caution(list(dict.fromkeys([*on, name])))
    # Whoever names a covariate gets just those that they name.
    usual = (*vocabulary.QUESTION[:1], *vocabulary.ADJUSTMENT) if not (given.compare or given.adjust) else ()
    for name in candidates:
        if name not in on and name not in off:
            try:
                reason = trial.caution([*on, name]) if is_called(name, usual) else None
            except GLMMError as error:
                reason = str(error)
            (on if reason == "" else off)[name] = reason or ""
    judged = [(name, trial.against_batch(name, list(on))) for name in batches if name not in on]
    reasons = {name: reason for name, reason in judged if reason is not None}
    return Choice(on, {name: why for name, why in off.items() if reasons.get(name) != ""}, reasons)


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


def unknown_spellings(frame: pd.DataFrame, names: list[str]) -> list[str]:
    """The values that can only mean "not known". `None` may be a treatment, so it is not among them."""
    values = {
        value
        for _, column in frame[names].select_dtypes("category").items()
        for value in column.cat.categories
    }
    return sorted(value for value in values if value.casefold() in spelling.LOOKS_MISSING - {"none"})


def known_values(column: pd.Series) -> list[str]:
    unknown = [*unknown_spellings(column.to_frame(), [str(column.name)]), *R_MISSING_SPELLINGS]
    return [each for each in column.cat.remove_unused_categories().cat.categories if each not in unknown]


def is_quantity(column: pd.Series) -> bool:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return True
    values = known_values(column)
    return len(values) > 2 and all(spelling.number(each) is not None for each in values)


def prepare(sources: list[Source], config: Config) -> Study:
    """The study as the workflow would fit it, or the workflow's refusal."""
    return pipeline.prepare(gather(sources, settings.for_reading(config)), config)


def _could_be_covariate(column: pd.Series, units: pd.DataFrame) -> bool:
    levels = len(known_values(column))
    return is_quantity(column) or 2 <= levels <= min(MAX_LEVELS, len(units.drop_duplicates()) - 1)


def _rank(column: pd.Series, is_pairing: bool) -> tuple[int | str, ...]:
    """Lowest for the likeliest question."""
    name, is_number = str(column.name), is_quantity(column)
    levels = [] if is_number else known_values(column)
    is_trait = is_called(name, vocabulary.TRAIT) and not is_called(name, vocabulary.QUESTION)
    by_name = next((rank for rank, each in enumerate(vocabulary.QUESTION) if is_called(name, [each])), 2)
    return (
        column.isin(known_values(column)).mean() < 0.5,
        not control_levels(levels, surely=True),
        not is_pairing,
        by_name,
        len(levels) > MOST_LEVELS,
        is_trait,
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


class _Trial:
    """The samples, with made-up cells: the cell types have no bearing on whether a design can be fitted."""

    def __init__(self, found: Survey, roles: Roles, names: list[str]) -> None:
        self.found, self.roles = found, roles
        rows = tally({name: roles.frame[name].values for name in dict.fromkeys([*roles.unit, *names])}, None)
        self.frame = rows.table.assign(**{"[any]": "cell", "[cells]": np.maximum(rows.counts, 1000)})

    def _study(self, names: list[str], batch: list[str]) -> Study:
        keys = {
            "donor": self.roles.donor,
            "sample": self.roles.sample or None,
            "cell_type": "[any]",
            "count": "[cells]",
            "covariates": [
                covariate_entry(self.frame[name], self.found.orders.get(name, [])) for name in names
            ],
            "missing": unknown_spellings(self.frame, names + batch),
            "batch": batch,
        }
        return prepare([Source("The data", data=self.frame)], check_config(keys, required=()))

    def against_batch(self, name: str, covariates: list[str]) -> str | None:
        """Why it should not be switched on as a batch. None if it would add nothing."""
        if self.frame[name].nunique() > len(known_values(self.frame[name])) or self.frame[name].isna().any():
            return "Cells in no known batch would be left out."
        before, study = self._study(covariates, []), self._study(covariates, [name])
        if not study.batches:
            return "" if study.warnings != before.warnings else None  # the run must give that warning
        return "With two batches, make it a covariate instead." if self.frame[name].nunique() == 2 else ""

    def caution(self, names: list[str]) -> str:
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
