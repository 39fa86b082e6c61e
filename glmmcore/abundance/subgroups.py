"""Subgroup analysis: the question within each level of `by`, and the test of whether the levels differ.

One model has the question's interaction with `by`. A subgroup's comparison is the whole study's, held at that
level, and the test of heterogeneity is of their differences.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.abundance.config import Config
from glmmcore.abundance.remarks import Remarks
from glmmcore.abundance.study import Covariate, Study
from glmmcore.abundance.tabulate import comparison_rows
from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.compare import compare
from glmmcore.abundance.testing.comparisons import Comparison, compared_means
from glmmcore.abundance.testing.contrasts import coding, difference
from glmmcore.abundance.testing.model import Model, ModelCounts
from glmmcore.abundance.testing.regressors import Regressors
from glmmcore.abundance.testing.results import Results
from glmmcore.abundance.testing.testability import why_not_estimable
from glmmcore.errors import Reason


class Subgroups:
    """The model and the comparisons of a study's subgroups, which `add_to` applies to any outcomes."""

    def __init__(
        self, study: Study, main_model: Model, question: Sequence[Comparison], settings: Config
    ) -> None:
        """`main_model` and `question` are those of the whole study."""
        [self._by] = [covariate for covariate in study.covariates if covariate.column == study.by]
        self._model = Model(
            study,
            _interactions_with(study.by, main_model.regressors),
            settings["slopes"],
            settings["errors"],
            main_model.request.threads,
            main_model.kind,
        )
        # The next two are keyed by a comparison's position in the question.
        self._by_level: dict[int, dict[str, Comparison]] = {}  # by each level that can estimate it
        self._left_out: dict[int, list[Reason]] = {}  # why each other level cannot
        for position, comparison in enumerate(question):
            columns = [side.covariate.column for side in comparison.sides]
            # A user's contrast is of coefficients. It has no sides, and so no subgroups.
            if columns and study.by not in columns:
                self._by_level[position], self._left_out[position] = self._split_by_level(comparison)

    def _split_by_level(self, comparison: Comparison) -> tuple[dict[str, Comparison], list[Reason]]:
        """The comparison within each subgroup that can estimate it, and a reason for each that cannot."""
        by_level = {}
        left_out = []
        for level in self._by.shown_levels:
            within_level = _at_level(comparison, self._by, level)
            if cause := why_not_estimable(self._model, within_level):
                text = f"{self._by.column} {level} is left out of the subgroups, as it has {cause}"
                left_out.append(Reason("left-out", text))
            else:
                by_level[level] = within_level
        return by_level, left_out

    def warnings(self) -> list[str]:
        """A sentence for each distinct reason why a subgroup is left out."""
        texts = [reason.text for left_out in self._left_out.values() for reason in left_out]
        return [f"{text[0].upper()}{text[1:]}." for text in dict.fromkeys(texts)]

    def add_to(self, main_rows: pd.DataFrame, counts: ModelCounts, processes: int) -> pd.DataFrame:
        """`main_rows`, which are the whole study's, and then the subgroups' rows, with `p_heterogeneity`.

        A user's contrast has no subgroups, and nor has a comparison that involves `by` itself.
        """
        positions = []
        levels = []
        comparisons = []
        heterogeneity_tests = {}
        for position, by_level in self._by_level.items():
            for level, comparison in by_level.items():
                positions.append(position)
                levels.append(level)
                comparisons.append(comparison)
            if len(by_level) > 1:
                heterogeneity_tests[position] = _heterogeneity_test(by_level, self._by)
        means = [
            mean for comparison in comparisons for mean in compared_means(self._model.regressors, comparison)
        ]

        counts = counts._replace(model=self._model)  # whose rows are the same
        tested = [*comparisons, *heterogeneity_tests.values(), *means]
        results = compare(self._model, counts, tested, processes=processes)

        rows = comparison_rows(results, comparisons, counts)
        rows["subgroup"] = np.array(levels, dtype=object)[rows["comparison"]]
        rows["comparison"] = np.array(positions, dtype=int)[rows["comparison"]]
        table = pd.concat([main_rows, rows], ignore_index=True)
        return self._with_heterogeneity(table, results, heterogeneity_tests)

    def _with_heterogeneity(
        self, table: pd.DataFrame, results: Results, tests: dict[int, Comparison]
    ) -> pd.DataFrame:
        """The table with `p_heterogeneity` filled in. The whole study's rows say what is left out."""
        remarks = Remarks.of_table(table)
        is_whole_study = table["subgroup"] == ""
        for position, by_level in self._by_level.items():
            in_comparison = table["comparison"] == position
            for reason in self._left_out[position]:
                remarks.add(in_comparison & is_whole_study, reason)
            if position not in tests:
                continue
            # Where both groups of a subgroup lack the type, a test would rest on the added cells alone.
            limits = np.hstack([results.estimate(comparison).limits for comparison in by_level.values()])
            has_test = ~np.isnan(limits).any(axis=1)
            p_values = np.where(has_test, results.column(tests[position], "p_value"), np.nan)
            table.loc[in_comparison, "p_heterogeneity"] = p_values[table.loc[in_comparison, "outcome"]]
            lacks_test = is_whole_study & table["p_value"].notna() & ~has_test[table["outcome"]]
            remarks.add(in_comparison & lacks_test, reasons.NO_HETEROGENEITY)
        return table.assign(reason=remarks.texts, codes=remarks.codes)


def _interactions_with(by: str, regressors: Regressors) -> list[list[str]]:
    """The user's interactions, and that of `by` with every part of the question, the smallest first."""
    interactions = {frozenset(columns): columns for columns in regressors.interactions}
    for covariates in regressors.question_factors.values():
        columns = [covariate.column for covariate in covariates if covariate.column != by]
        for size in range(1, len(columns) + 1):
            for subset in itertools.combinations(columns, size):
                interactions.setdefault(frozenset([*subset, by]), [*subset, by])
    return sorted(interactions.values(), key=len)


def _at_level(comparison: Comparison, by: Covariate, level: str) -> Comparison:
    """The comparison within one subgroup."""
    subgroup = {by.column: coding(by, level)}
    contrasts = tuple(replace(contrast, at=subgroup) for contrast in comparison.contrasts)
    return replace(comparison, table=f"subgroup {level}", contrasts=contrasts)


def _heterogeneity_test(by_level: dict[str, Comparison], by: Covariate) -> Comparison:
    """The joint test that a comparison is the same in each of these subgroups as in the first."""
    first_level, *later_levels = by_level
    comparison = by_level[first_level]
    contrasts = []
    for level in later_levels:
        for contrast in comparison.contrasts:
            differences = {**contrast.differences, by.column: difference(by, level, first_level)}
            contrasts.append(replace(contrast, differences=differences, at={}))
    return Comparison("heterogeneity", comparison.term, tuple(contrasts))
