"""The column `reason` of a table of results: why a number is missing, or a caution about it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd

from glmmcore.abundance.study import Covariate
from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.model import ModelCounts
from glmmcore.abundance.testing.results import Results
from glmmcore.errors import Reason


class Remarks:
    """The reasons of each row of a table, as `texts` for people and as `codes` for logic."""

    def __init__(self, rows: pd.DataFrame, wording: Mapping[str, str] | None = None) -> None:
        """Start with no reasons. `wording` replaces the texts of some reasons, by their codes."""
        self._rows = rows
        self._wording = wording or {}
        self.texts = np.full(len(rows), "", dtype=object)
        self.codes = np.full(len(rows), "", dtype=object)

    @classmethod
    def of_table(cls, table: pd.DataFrame) -> Self:
        """The reasons that a table has already, so that more can be added."""
        remarks = cls(table)
        remarks.texts[:] = table["reason"]
        remarks.codes[:] = table["codes"]
        return remarks

    def add(self, where: np.ndarray | pd.Series, reason: Reason) -> None:
        """Add a reason after any that these rows have. `where` is a mask, or a list of positions."""
        chosen = np.asarray(where)
        text = self._wording.get(reason.code, reason.text)
        is_first = self.texts[chosen] == ""
        self.texts[chosen] = np.where(is_first, text, self.texts[chosen] + f"; {text}")
        self.codes[chosen] = np.where(is_first, reason.code, self.codes[chosen] + f" {reason.code}")

    def add_cautions(self, cautions: Sequence[Sequence[Reason]]) -> None:
        """Give every row the cautions about its outcome's fit. `cautions` has a list for each outcome."""
        rows_by_outcome = self._rows.groupby("outcome").indices
        for outcome, outcome_cautions in enumerate(cautions):
            if outcome in rows_by_outcome:
                for reason in outcome_cautions:
                    self.add(rows_by_outcome[outcome], reason)

    def add_flags(self) -> None:
        """Add the reasons that the columns `is_tiny` and `has_no_spread` stand for."""
        self.add(self._rows["is_tiny"], reasons.TINY_GROUP)
        self.add(self._rows["has_no_spread"], reasons.NO_SPREAD)

    def add_conditions(self, comparisons: Sequence[Comparison]) -> None:
        """For a term that is also in an interaction, say at which values of the others it holds."""
        for position, comparison in enumerate(comparisons):
            if comparison.held_at_in_words:
                is_shown = (self._rows["comparison"] == position) & self._rows["p_value"].notna()
                self.add(is_shown, reasons.holds_only(comparison.held_at_in_words))

    def add_tests(self, results: Results, comparisons: Sequence[Comparison], counts: ModelCounts) -> None:
        """Say why a row's estimate, standard error or test is missing or infinite."""
        rows = self._rows
        # A row that is no comparison has `comparison` −1, which picks the 0 at the end.
        contrasts_by_comparison = [*(len(comparison.contrasts) for comparison in comparisons), 0]
        n_contrasts = np.array(contrasts_by_comparison)[rows["comparison"]]
        is_single = n_contrasts == 1
        is_joint = n_contrasts > 1

        lacks_estimate = is_single & rows["estimate"].isna() & results.is_fitted[rows["outcome"]]
        is_absent = np.zeros(len(rows), dtype=bool)
        for row in rows[lacks_estimate].itertuples():
            is_absent[row.Index] = _is_absent_from_both(counts, row.outcome, comparisons[row.comparison])
        self.add(is_absent, reasons.ABSENT_FROM_BOTH)
        self.add(lacks_estimate & ~is_absent, reasons.UNDETERMINED)
        self.add(is_single & np.isinf(rows["estimate"]), reasons.SEPARATED)
        self.add(is_single & np.isfinite(rows["estimate"]) & rows["se"].isna(), reasons.NO_ERROR)
        self.add(rows["has_one_cell"], reasons.BY_ONE_CELL)
        self.add(is_joint & rows["is_tested"] & rows["p_value"].isna(), reasons.NO_ROBUST_TEST)


def distinct_codes(of_rows: Iterable[str]) -> set[str]:
    """Every code in a column of `codes`, each row of which may hold several."""
    return {code for codes in set(of_rows) for code in codes.split()}


def remarks_on(results: Results, comparisons: Sequence[Comparison], counts: ModelCounts) -> Remarks:
    """The reasons for the rows of `results.rows(comparisons)`."""
    remarks = Remarks(results.rows(comparisons), counts.model.kind.reason_texts)
    remarks.add_tests(results, comparisons, counts)
    remarks.add_cautions(results.fitted.reasons)
    remarks.add_flags()
    return remarks


def _is_absent_from_both(counts: ModelCounts, outcome: int, comparison: Comparison) -> bool:
    """Whether the comparison is of two levels in which no cell is the outcome, or every cell is."""
    compared = _compared_levels(counts, comparison)
    if compared is None:
        return False
    covariate, levels = compared
    if not covariate.levels:
        return False
    rows = counts.model.regressors.rows
    is_compared = rows[covariate.column].isin(levels).to_numpy()
    for column, subgroup in comparison.contrasts[0].at.items():
        is_compared = is_compared & rows[column].isin(list(subgroup)).to_numpy()
    successes, trials = counts.of(np.array([outcome]))
    return successes[0, is_compared].sum() in (0, trials[0, is_compared].sum())


def _compared_levels(counts: ModelCounts, comparison: Comparison) -> tuple[Covariate, list[str]] | None:
    """The covariate and the two levels that the comparison is between. None if it is of another form."""
    if len(comparison.sides) == 1 and comparison.sides[0].level is not None:
        side = comparison.sides[0]
        return side.covariate, [str(level) for level in side[1:]]

    # Otherwise the contrast must be of one main effect, against the reference, or between two.
    contrast = comparison.contrasts[0]
    terms = [term for term in counts.model.regressors.terms if contrast.coefficients.get(term.name)]
    if len(terms) not in (1, 2):
        return None
    if not all(len(term.parts) == 1 and term.factor == terms[0].factor for term in terms):
        return None
    covariate = terms[0].parts[0][0]
    levels = [str(term.parts[0][1]) for term in terms]
    return covariate, [*levels, *covariate.levels[:1]][:2]
