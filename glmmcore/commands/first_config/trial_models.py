"""Tries covariates and batches in the workflow's own steps, to see whether they would make a good model."""

import numpy as np
import pandas as pd

from glmmcore.abundance import pipeline
from glmmcore.abundance.config import Config, check_config, settings
from glmmcore.abundance.prepare.gather import gather
from glmmcore.abundance.study import Study
from glmmcore.abundance.testing.regressors import Regressors
from glmmcore.commands.first_config.columns import (
    is_constant_within,
    is_quantity,
    known_values,
    unknown_spellings,
)
from glmmcore.commands.first_config.draft import Draft
from glmmcore.errors import GLMMError
from glmmcore.reading.reshape.tally import tally
from glmmcore.reading.sources import Source
from glmmcore.reading.text.vocabulary import control_levels

# Beyond any of these limits, a covariate is not switched on unless the user asks for it.
DONORS_PER_TERM = 4  # the fewest, for each term that varies between donors
MOST_DONORS_LOST = 0.25  # as a fraction of all
MOST_COLLINEARITY = 0.8  # the R² of a term of the question on the other covariates


def prepare_study(sources: list[Source], config: Config) -> Study:
    """The study as the workflow would fit it. One that the workflow would refuse is refused."""
    return pipeline.prepare(gather(sources, settings.for_reading(config)), config)


def covariate_entry(column: pd.Series, order: list[str], reference: str | None = None) -> Config:
    """The column's item in the config's `covariates`. `order` has any categories that its file declares.

    By default the reference is a level that reads as a control, or else the first.
    """
    if reference is not None:
        return {"column": column.name, "type": "categorical", "reference": reference}
    if is_quantity(column):
        return {"column": column.name, "type": "standardised"}
    values = known_values(column)
    levels = [value for value in order if value in values] or values
    return {"column": column.name, "type": "categorical", "reference": [*control_levels(levels), *levels][0]}


class TrialModels:
    """Models of a draft's samples, with made-up cells: the types have no bearing on what can be fitted.

    Each method takes the names of the covariates with the question first, and gives its answer as a sentence
    for the config's comments, which is empty if there is nothing to say.
    """

    def __init__(self, draft: Draft, orders: dict[str, list[str]]) -> None:
        self.draft = draft
        self.orders = orders

    def caution(self, covariates: list[str]) -> str:
        """Why these covariates would make a poor first model. A model that cannot be fitted is refused."""
        question = covariates[0]
        study = self._study(covariates, batches=[])
        regressors = Regressors(study, [])
        regressors.check()
        is_kept = study.donors["kept"]
        if (~is_kept).mean() > MOST_DONORS_LOST:
            return f"It would leave out {(~is_kept).sum()} of {len(is_kept)} donors."
        if lost_levels := study.lost_levels[question]:
            return f"It would leave out the whole group {question} = {next(iter(lost_levels))}."
        if _collinearity(regressors) > MOST_COLLINEARITY:
            return f"It nearly repeats {question!r}, so that the effect of either would be lost in noise."
        n_terms = sum(term.parts[0][0].varies_by == "donor" for term in regressors.terms[1:])
        if n_terms > max(is_kept.sum() / DONORS_PER_TERM, 1):
            return f"{is_kept.sum()} donors are few for {n_terms} terms, so expect wide intervals."
        return ""

    def refusal_and_caution(self, covariates: list[str]) -> tuple[str, str]:
        """Why these covariates cannot be fitted and, if they can, any caution."""
        try:
            return "", self.caution(covariates)
        except GLMMError as error:
            return str(error), ""

    def objection(self, covariates: list[str]) -> str:
        """Why these covariates should not be switched on unless the user asks."""
        refusal, caution = self.refusal_and_caution(covariates)
        return refusal or caution

    def objection_to_batch(self, covariates: list[str], name: str) -> str | None:
        """Why a column should not be switched on as a batch. None if it would add nothing at all."""
        frame = self.draft.frame
        cell_type = self.draft.cell_type
        column = frame[name]
        if column.nunique() > len(known_values(column)) or column.isna().any():
            return "Cells in no known batch would be left out."
        if cell_type and column.nunique() > 1 and is_constant_within(frame, [cell_type], name):
            return "Each cell type has one value of it, so it describes types and not samples."
        without_batch = self._study(covariates, batches=[])
        with_batch = self._study(covariates, batches=[name])
        if not with_batch.batches:
            # The model would not use it. A confounded one is switched on, so that the run warns of it.
            return "" if with_batch.warnings != without_batch.warnings else None
        return "With two batches, make it a covariate instead." if column.nunique() == 2 else ""

    def _study(self, covariates: list[str], batches: list[str]) -> Study:
        """The prepared study, with one cell type and so many cells that no sample is too small."""
        draft = self.draft
        rows = tally(
            {name: draft.frame[name].values for name in (*draft.id_columns, *covariates, *batches)}, None
        )
        frame = rows.table.assign(**{"[any]": "cell", "[cells]": np.maximum(rows.counts, 1000)})
        config = {
            "donor": draft.donor_columns,
            "sample": draft.sample or None,
            "cell_type": "[any]",
            "count": "[cells]",
            "covariates": [covariate_entry(frame[name], self.orders.get(name, [])) for name in covariates],
            "missing": unknown_spellings(frame, covariates + batches),
            "batch": batches,
        }
        return prepare_study([Source("The data", data=frame)], check_config(config, required=()))


def _collinearity(regressors: Regressors) -> float:
    """The largest R² of a term of the first covariate, when it is regressed on the other covariates."""
    matrix = regressors.matrix()
    is_question = np.array([term.factor == regressors.covariates[0].column for term in regressors.terms])
    question = matrix[:, is_question]
    others = matrix[:, ~is_question]
    residuals = question - others @ np.linalg.lstsq(others, question)[0]
    return float(np.max(1 - residuals.var(axis=0) / question.var(axis=0)))
